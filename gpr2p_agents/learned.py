"""What `learn` leaves behind, and whether it fits an env. Compiled code trusts its shapes."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import is_choice, leaves
from gpr2p_agents.errors import InputError
from gpr2p_agents.models.batched import BoundBatchedModel
from gpr2p_agents.models.compiled.model import BoundCompiledModel
from gpr2p_agents.search.adaptive.guides.guide import Guide, n_outputs
from gpr2p_agents.search.adaptive.networks.network import padded
from gpr2p_agents.search.adaptive.rollouts.batch import feature_stride
from gpr2p_agents.search.layout import HIGH, LOW, make_layout
from gpr2p_agents.search.protocols import SimulatedModel
from gpr2p_agents.spaces import Spaces, numbers_in


class Interface(NamedTuple):
    """What a guide reads and gives, in words that a file can hold."""

    observations: str
    actions: str
    features: str  # "the observation", or the state of a model that has one of its own

    @classmethod
    def of(cls, env_spaces: Spaces, model: SimulatedModel) -> "Interface":
        bounds = make_layout(env_spaces.action)[[LOW, HIGH]].tolist()
        return cls(
            observations=_described(env_spaces.observation),
            actions=f"{_described(env_spaces.action)} from {bounds[0]} to {bounds[1]}",
            features=f"the state of the {model.name}" if _has_state(model) else "the observation",
        )


class Learned(NamedTuple):
    guide: Guide
    interface: Interface

    def check_fit(self, env_spaces: Spaces, model: SimulatedModel) -> None:
        own, found = self.interface, Interface.of(env_spaces, model)
        for name in "observations", "actions":
            if getattr(own, name) != getattr(found, name):
                raise InputError(
                    f"The guide was learned for {name} in {getattr(own, name)}, but this env has "
                    f"{getattr(found, name)}. Use an env with its spaces, or make a new agent."
                )
        if own.features != found.features:
            raise InputError(
                f"The guide reads {own.features}, but this env and model give {found.features}. "
                "Use those that it was learned with, or learn with model='clone' for a guide that "
                "reads the observation."
            )
        layout, policy = make_layout(env_spaces.action), self.guide.policy
        sizes = policy.box.shape[1], policy.weights[-1].shape[1]
        if sizes != (layout.shape[1], padded(n_outputs(layout, policy.is_joint))):
            raise InputError(
                f"The guide is damaged: its policy gives no actions of {env_spaces.action}. "
                "Restore its file, or learn again."
            )
        if not _has_state(model):
            n_numbers = count_numbers(env_spaces.observation)
            check_features(self.guide, len(range(0, n_numbers, feature_stride(n_numbers))))


def check_features(guide: Guide, n_features: int) -> None:
    if (expected := len(guide.policy.scaling.mean)) != n_features:
        raise InputError(
            f"The guide reads {expected} numbers, but this env and model give {n_features}. Use "
            "those that it was learned with, or make a new agent."
        )


def features_of(model: SimulatedModel, observation: Any) -> np.ndarray:
    """(F,) what the guide reads in a rollout that meets this observation."""
    if not _has_state(model):
        numbers = numbers_in(observation)
    elif isinstance(model, BoundCompiledModel):
        numbers = np.array(model.factory.model.state_of(observation))
    else:
        numbers = np.array(model.root(observation), float)
    return numbers[:: feature_stride(len(numbers))]


def count_numbers(space: spaces.Space) -> int:
    """Of an observation. Refuses a space whose members differ in size."""
    parts = [leaf for leaf in leaves(space) if not isinstance(leaf, spaces.Text)]
    if any(leaf.shape is None for leaf in parts):
        raise InputError(
            f"A guide reads a fixed count of numbers, and observations of {space} have none. Pad "
            "them with a wrapper, or plan without learn()."
        )
    return sum(math.prod(leaf.shape) for leaf in parts)


def _has_state(model: SimulatedModel) -> bool:
    if isinstance(model, BoundCompiledModel):
        return model.factory.model.state_from is not None
    return isinstance(model, BoundBatchedModel)


def _described(space: Any) -> str:
    """Without a box's bounds and precision, which an altered env may well change."""
    if isinstance(space, spaces.Dict):
        return "{" + ", ".join(f"{key}: {_described(x)}" for key, x in space.spaces.items()) + "}"
    if isinstance(space, spaces.Tuple):
        return "(" + ", ".join(map(_described, space.spaces)) + ")"
    if isinstance(space, spaces.Discrete):
        return f"Discrete({space.n})"
    if isinstance(space, spaces.Box):
        return f"Box{space.shape}"
    return f"Choices{space.shape}" if is_choice(space) else type(space).__name__
