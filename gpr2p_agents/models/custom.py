"""The user's own model in Python: learned dynamics, or an external simulator."""

import copy
import functools
from typing import Any, Protocol

import numpy as np

from gpr2p_agents.errors import InputTypeError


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
        return self._state_from(observation)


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
        self._state, reward, terminated = result
        return self._observe(self._state), reward, terminated, False

    def snapshot(self) -> Any:
        return copy.deepcopy(self._state)
