"""Models whose step function Numba compiles into the search."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.limits import check_number
from gpr2p_agents.models.compiled.cost import estimate_nanoseconds
from gpr2p_agents.models.compiled.kernels import MAX_TUPLE, Kernels, kernels_of
from gpr2p_agents.search.protocols import Stepper
from gpr2p_agents.search.streams import normals
from gpr2p_agents.spaces import numbers_in

Floats = tuple[float, ...]


@dataclass(frozen=True)
class CompiledModel:
    """Brings a function that Numba can compile to the compiled path.

    Args:
        step: `(state, action, noise, params) -> (next_state, reward, terminated)`, on tuples of
            floats. `noise` holds `noise_size` standard normals, and is its only randomness.
        params: numbers that `step` and `policy` receive.
        noise_size: above 0, the model counts as stochastic.
        policy: an optional rollout policy, `(state, params) -> action tuple`, also compiled.
        state_from: `observation -> state`, in Python; by default the observation's numbers.
        observe: `state -> observation`, in Python; needed only with `state_from`.
    """

    step: Callable[..., Any]
    _: KW_ONLY
    params: Sequence[float] = ()
    noise_size: int = 0
    policy: Callable[..., Any] | None = None
    state_from: Callable[[Any], Sequence[float]] | None = None
    observe: Callable[[Floats], Any] | None = None

    def __post_init__(self) -> None:
        check_number("noise_size", self.noise_size, whole=True, at_least=0, at_most=MAX_TUPLE)
        if not callable(self.step):
            raise InputTypeError(f"step is {self.step!r}; pass a function.")
        if self.state_from is not None and self.observe is None:
            raise InputTypeError(
                "CompiledModel has state_from but not its inverse; pass observe too."
            )

    def state_of(self, observation: Any) -> Floats:
        if self.state_from is None:
            return tuple(numbers_in(observation).tolist())
        return tuple(map(float, self.state_from(observation)))


@dataclass(frozen=True)
class CompiledFactory:
    """What a worker needs to run a compiled model; called, it makes a `Simulator`."""

    model: CompiledModel
    action_size: int
    observation_shape: tuple[int, ...] | None
    nanoseconds: float | None = None  # of a step, where it has been measured

    def kernels(self, state: tuple[Floats, Floats]) -> Kernels:
        sizes = len(state[0]), self.action_size, self.model.noise_size, len(state[1])
        return kernels_of(self.model.step, self.model.policy, sizes)

    @property
    def has_policy(self) -> bool:
        return self.model.policy is not None

    def simulate(self, state: tuple[Floats, Floats]) -> Any:
        return self.kernels(state).simulate

    def stepper(self, state: tuple[Floats, Floats]) -> Stepper:
        return Stepper(
            advance=self.kernels(state).advance,
            state_size=len(state[0]),
            observation_size=len(state[0]),
            mask_size=0,
            nanoseconds=self.nanoseconds or estimate_nanoseconds(self.model.step),
            observes=False,
        )

    def __call__(self) -> "CompiledSimulator":
        return CompiledSimulator(self)


class CompiledSimulator:
    """Steps a compiled model from Python, for hooks that Numba cannot call."""

    def __init__(self, factory: CompiledFactory) -> None:
        self._factory, self._model = factory, factory.model

    def restore(self, state: tuple[Floats, Floats], seed: int) -> None:
        self._step = self._factory.kernels(state).step
        self._state, self._params = state
        self._seed, self._drawn = seed, 0

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        noise: Floats = ()
        if size := self._model.noise_size:
            noise = tuple(normals(self._seed, self._drawn, size).tolist())
            self._drawn += size
        flat = tuple(np.asarray(action, float).ravel().tolist())
        state, reward, terminated = self._step(self._state, flat, noise, self._params)
        self._state = tuple(map(float, state))
        if self._model.observe is not None:
            return self._model.observe(self._state), reward, terminated, False
        observation = np.array(self._state)
        return observation.reshape(self._factory.observation_shape or -1), reward, terminated, False

    def snapshot(self) -> tuple[Floats, Floats]:
        return self._state, self._params


class BoundCompiledModel:
    """A `CompiledModel` as a `SimulatedModel`. A state is (the state tuple, the params)."""

    def __init__(
        self,
        factory: CompiledFactory,
        params_of: Callable[[int], Sequence[float]],
        task: str | None = None,
    ) -> None:
        self.factory, self._params_of = factory, params_of
        self.task = task  # which of the known tasks it models, if any
        self.name = f"compiled {task or 'user model'}"
        self.stochastic = factory.model.noise_size > 0
        self.has_policy = factory.model.policy is not None

    def root(self, observation: Any, index: int = 0) -> tuple[Floats, Floats]:
        return self.factory.model.state_of(observation), tuple(map(float, self._params_of(index)))

    def rollout_policy(self) -> Callable[[Any], Floats] | None:
        """The model's own rollout policy, if it has one, as a function of the observation."""
        if not self.has_policy:
            return None
        return functools.partial(_act, self.factory, tuple(map(float, self._params_of(0))))


def _act(factory: CompiledFactory, params: Floats, observation: Any) -> Floats:
    state = factory.model.state_of(observation)
    return factory.kernels((state, params)).policy(state, params)
