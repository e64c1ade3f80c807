"""From the agent's `model` argument to the model to plan on."""

from collections.abc import Collection
from typing import Any

from gpr2p_agents.actions import action_box
from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.compiled.model import BoundCompiledModel, CompiledFactory, CompiledModel
from gpr2p_agents.models.custom import CustomModel
from gpr2p_agents.models.tasks.matching import match
from gpr2p_agents.models.unknowns.hooks import Resample, has_own_hook
from gpr2p_agents.models.unknowns.model import ResampledModel
from gpr2p_agents.names import choose
from gpr2p_agents.search.protocols import SimulatedModel


def resolve_model(env: Any, model: Any, has_guide: bool = False) -> SimulatedModel:
    """A guide needs the env's observation and clock, which a known task's compiled model lacks."""
    if isinstance(model, CompiledModel):
        size = action_box(env.action_space).shape[1]
        factory = CompiledFactory(model, size, env.observation_space.shape)
        return BoundCompiledModel(factory, lambda _: model.params)
    if not isinstance(model, str):
        return CustomModel(model)
    if choose("model", model, ("auto", "clone")) == "clone":
        return CloneModel(env)
    if not has_guide and (known := match(env)):
        return known
    from gpr2p_agents.models.traced.model import TracedModel  # the tracer is slow to import

    return TracedModel(env)


def resampled_model(
    env: Any, model: Any, resample: Resample | str | None, known: Collection[str], seed: int
) -> ResampledModel | None:
    """None if nothing is to be drawn anew. A built-in compiled model would ignore the draws."""
    if not isinstance(model, str):
        if resample is not None:
            raise InputError(
                "resample draws anew in copies of the env, and your own model never reads the "
                "env. Leave out one of them; a model can draw what is unknown in its step."
            )
        return None
    if resample is None and not has_own_hook(env):
        return None
    traces = choose("model", model, ("auto", "clone")) == "auto"
    return ResampledModel(env, resample, seed=seed, traces=traces, known=known)
