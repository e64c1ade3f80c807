"""The user's own model in Python: learned dynamics, or an external simulator."""

import copy
import functools
import sys
from typing import Any, Protocol

import numpy as np

from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.models.outcomes import as_reward


class Model(Protocol):
    """What `model=` accepts besides a `CompiledModel`.

    Two methods are optional. `state_from(observation)` gives the state, which is otherwise the
    observation itself; `observe(state)` is its inverse, and is needed whenever it is defined.
    """

    stochastic: bool

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> tuple[Any, float, bool]:
        """(next state, reward, terminated), with all randomness drawn from `rng`."""


class CustomModel:
    """A `Model` as a `SimulatedModel`."""

    mutable = True  # the user may train it between decisions

    def __init__(self, model: Any) -> None:
        self.name = type(model).__name__
        if isinstance(model, type) or not callable(getattr(model, "step", None)):
            raise InputTypeError(
                f"model is {model!r}. Pass 'auto', 'clone', a CompiledModel, or an object with "
                "step(state, action, rng) -> (next_state, reward, terminated)."
            )
        if not isinstance(getattr(model, "stochastic", None), bool):
            raise InputTypeError(
                f"The model {self.name} needs an attribute stochastic: True or False."
            )
        if hasattr(model, "state_from") and not hasattr(model, "observe"):
            raise InputTypeError(
                f"The model {self.name} has state_from; define its inverse, observe."
            )
        self.stochastic: bool = model.stochastic
        self.factory = functools.partial(_Simulator, model)
        self._state_from = getattr(model, "state_from", copy.deepcopy)

    def root(self, observation: Any, index: int = 0) -> Any:
        return _detached(self._state_from(observation))


class _Simulator:
    """Copies states in and out, so that a model may change them in place."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._observe = getattr(model, "observe", lambda state: state)

    def restore(self, state: Any, seed: int) -> None:
        self._state, self._rng = copy.deepcopy(state), np.random.default_rng(seed)

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        result = self._model.step(self._state, action, self._rng)
        if not isinstance(result, tuple) or len(result) != 3:
            raise InputTypeError("The model's step must return (next_state, reward, terminated).")
        self._state, reward, terminated = _detached(result)
        if not isinstance(reward, float):
            reward = as_reward(reward, "The model's step")
        return _detached(self._observe(self._state)), reward, bool(terminated), False

    def snapshot(self) -> Any:
        return copy.deepcopy(self._state)


def _detached(value: Any) -> Any:
    """Without torch's record of gradients, which cannot be copied and would grow with each step.

    `no_grad` around the step would break a model that differentiates inside it.
    """
    torch = sys.modules.get("torch")
    if torch is None or type(value) is np.ndarray:
        return value
    if isinstance(value, torch.Tensor):
        return value.detach()
    if type(value) is dict:
        return {key: _detached(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_detached, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_detached, value))
    if hasattr(value, "__dict__") and not isinstance(value, type):
        tracked = {k: x.detach() for k, x in vars(value).items() if getattr(x, "grad_fn", None)}
        vars(value).update(tracked)
    return value
