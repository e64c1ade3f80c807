"""Models whose step function Numba compiles into the search."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.errors import NumbaError

from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.jit import kernel
from gpr2p_agents.limits import check_number
from gpr2p_agents.models.compiled.lanes import batch_simulator
from gpr2p_agents.search.streams import normals
from gpr2p_agents.search.tree.forest import SIMULATE
from gpr2p_agents.spaces import numbers_in

Floats = tuple[float, ...]
MAX_TUPLE = 200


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


class Kernels(NamedTuple):
    """A model's functions, compiled for one set of sizes."""

    step: Any
    policy: Any
    simulate: Any


@functools.lru_cache(maxsize=32)
def compile_kernels(step: Any, policy: Any, sizes: tuple[int, int, int, int]) -> Kernels:
    """`sizes` are those of the state, the action, the noise and the params."""
    if max(sizes) > MAX_TUPLE:
        raise InputError(f"A compiled model takes tuples of up to {MAX_TUPLE} numbers: {sizes}.")
    # The disk cache cannot tell when a user's function, or anything it uses, has changed.
    ours = all(f.__module__.startswith("gpr2p_agents.") for f in (step, policy) if f is not None)
    scalar = [f and kernel(getattr(f, "py_func", f), cache=ours) for f in (step, policy)]
    if not ours:
        step, policy = (
            f and numba.njit(forceinline=True, error_model="numpy")(f.py_func) for f in scalar
        )
    source = batch_simulator(step, policy, sizes)
    source.__qualname__ = f"simulate_{step.__module__.rpartition('.')[2]}"  # names its cache file
    simulate = kernel(source, cache=ours, _nrt=not ours)
    try:
        simulate.compile(SIMULATE)
    except NumbaError as error:
        raise InputTypeError(
            f"Numba cannot compile the model (its message is above). step must take four tuples, "
            f"of {sizes} floats, and return (a tuple of {sizes[0]} floats, reward, terminated); "
            f"policy must return a tuple of {sizes[1]} floats."
        ) from error
    address = numba.types.CompileResultWAP(simulate.overloads[SIMULATE.args])
    return Kernels(scalar[0], scalar[1], address)


@dataclass(frozen=True)
class CompiledFactory:
    """What a worker needs to run a compiled model; called, it makes a `Simulator`."""

    model: CompiledModel
    action_size: int
    observation_shape: tuple[int, ...] | None

    def kernels(self, state: tuple[Floats, Floats]) -> Kernels:
        sizes = len(state[0]), self.action_size, self.model.noise_size, len(state[1])
        return compile_kernels(self.model.step, self.model.policy, sizes)

    @property
    def has_policy(self) -> bool:
        return self.model.policy is not None

    def simulate(self, state: tuple[Floats, Floats]) -> Any:
        return self.kernels(state).simulate

    def stepper(self, state: tuple[Floats, Floats]) -> Any:
        raise NotImplementedError

    def __call__(self) -> "CompiledSimulator":
        return CompiledSimulator(self)


class CompiledSimulator:
    """Steps a compiled model from Python, for hooks that Numba cannot call."""

    def __init__(self, factory: CompiledFactory) -> None:
        self._factory, self._model = factory, factory.model

    def restore(self, state: tuple[Floats, Floats], seed: int) -> None:
        self._kernels = self._factory.kernels(state)
        self._state, self._params = state
        self._seed, self._drawn = seed, 0

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        noise: Floats = ()
        if size := self._model.noise_size:
            noise = tuple(normals(self._seed, self._drawn, size).tolist())
            self._drawn += size
        flat = tuple(np.asarray(action, float).ravel().tolist())
        state, reward, terminated = self._kernels.step(self._state, flat, noise, self._params)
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
