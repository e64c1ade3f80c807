"""The user's model that steps a whole batch at once, as a learned network does."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpr2p_agents.actions import flatten
from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.models.shared_noise import SharedNoise
from gpr2p_agents.spaces import Spaces, numbers_in


@dataclass(frozen=True)
class BatchedModel:
    """A `model` whose step takes many states at once.

    Args:
        step: `(states, actions, rng) -> (next_states, rewards, terminated)`. It takes NumPy arrays
            of shape (B, S) and (B, D), and gives arrays or tensors of shape (B, S), (B,) and (B,).
        stochastic: whether it draws random numbers, which must then all come from `rng`.
        state_from: `observation -> state` (S,); by default the observation's numbers.
        observe: `state -> observation`; needed with `state_from` if there are hooks.
    """

    step: Callable[..., Any]
    _: KW_ONLY
    stochastic: bool = False
    state_from: Callable[[Any], Any] | None = None
    observe: Callable[[np.ndarray], Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.step):
            raise InputTypeError(f"step is {self.step!r}; pass a function.")
        if not isinstance(self.stochastic, bool):
            raise InputTypeError(f"stochastic is {self.stochastic!r}; give True or False.")


class BoundBatchedModel:
    """A `BatchedModel` as a `SimulatedModel`."""

    name = "batched user model"
    mutable = True  # the user may train it between decisions

    def __init__(self, model: BatchedModel, spaces: Spaces, has_hooks: bool) -> None:
        if has_hooks and model.state_from is not None and model.observe is None:
            raise InputTypeError(
                "rollout_policy and value_fn take observations, and the BatchedModel has "
                "state_from but not its inverse; pass observe too."
            )
        self.stochastic, self.factory = model.stochastic, BatchedFactory(model, spaces)
        self._state_from, self._dtype = model.state_from, _float_type(spaces.observation)

    def root(self, observation: Any, index: int = 0) -> np.ndarray:
        if self._state_from is None:
            return numbers_in(observation).astype(self._dtype)
        state = _array(self._state_from(observation)).ravel()
        return state.astype(state.dtype if state.dtype.kind == "f" else self._dtype)


class BatchedFactory:
    """Steps batches for the adaptive search; called, it makes a `Simulator` of single states."""

    def __init__(self, model: BatchedModel, spaces: Spaces) -> None:
        self._model, self._spaces = model, spaces
        self._action_type = _float_type(spaces.action)

    def __call__(self) -> "_Simulator":
        return _Simulator(self, self._spaces)

    def new_rng(self, seed: int) -> SharedNoise:
        return SharedNoise(np.random.PCG64(seed))

    def step_batch(
        self, states: np.ndarray, actions: np.ndarray, seeds: np.ndarray, rng: SharedNoise
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rng.scenarios = seeds
        torch = sys.modules.get("torch")
        with torch.no_grad() if torch else contextlib.nullcontext():
            result = self._model.step(states, actions.astype(self._action_type), rng)
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise InputTypeError("The model's step must return (next_states, rewards, terminated).")
        following, rewards, terminated = map(_array, result)
        size = len(states)
        if following.shape != states.shape or rewards.size != size or terminated.size != size:
            raise InputError(
                f"The model's step gave shapes {following.shape}, {rewards.shape} and "
                f"{terminated.shape} for states of shape {states.shape}; give {states.shape}, "
                f"({size},) and ({size},)."
            )
        return following.astype(states.dtype), rewards.ravel(), terminated.ravel().astype(bool)

    def observations(self, states: np.ndarray) -> Any:
        if self._model.observe is not None:
            return [self._model.observe(state) for state in states]
        shape = self._spaces.observation.shape
        fits = shape is not None and np.prod(shape) == states.shape[1]
        return states.reshape(-1, *shape) if shape is not None and fits else states


class _Simulator:
    def __init__(self, factory: BatchedFactory, spaces: Spaces) -> None:
        self._factory, self._space = factory, spaces.action

    def restore(self, state: np.ndarray, seed: int) -> None:
        self._states, self._rng = state[None].copy(), self._factory.new_rng(seed)

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        actions, seeds = flatten(action, self._space)[None], np.zeros(1, np.uint64)
        stepped = self._factory.step_batch(self._states, actions, seeds, self._rng)
        self._states, rewards, terminated = stepped
        observation = self._factory.observations(self._states.copy())[0]
        return observation, float(rewards[0]), bool(terminated[0]), False

    def snapshot(self) -> np.ndarray:
        return self._states[0].copy()


def _array(value: Any) -> np.ndarray:
    return value.detach().cpu().numpy() if hasattr(value, "detach") else np.asarray(value)


def _float_type(space: Any) -> Any:
    """That of the space, so that float32 networks can take the arrays as they are."""
    return space.dtype if getattr(space.dtype, "kind", "") == "f" else np.float64
