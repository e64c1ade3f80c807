"""A traced step as the searches see it."""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import flatten
from gpr2p_agents.jit import kernel
from gpr2p_agents.models.traced.graph.native import advance_source
from gpr2p_agents.models.traced.graph.program import Program
from gpr2p_agents.models.traced.inputs.schemas import Schema
from gpr2p_agents.models.traced.trials import trial_source
from gpr2p_agents.search.protocols import ADVANCE, TERMINATED, TRUNCATED, WIDTH, Stepper
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.search.tree.forest import SIMULATE

State = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class TracedFactory:
    """Holds only numbers and plain classes, so that it travels to other processes."""

    program: Program  # gives the next state, the reward, the end, the observation and the mask
    without_observation: Program  # gives the state, reward and end alone
    with_observation: Program  # gives those, and then the numbers of `observation_schema`
    observation_schema: Schema
    state_size: int
    action_space: spaces.Space
    action_size: int
    observation_size: int
    mask_size: int  # the last rows of the state repeat the mask

    has_policy = False

    def __call__(self) -> "TracedSimulator":
        return TracedSimulator(self)

    def stepper(self, state: State) -> Stepper:
        return Stepper(
            advance=_pointer(self.advance(self.program), ADVANCE),
            state_size=self.state_size,
            observation_size=self.observation_size,
            mask_size=self.mask_size,
            nanoseconds=self.program.nanoseconds,
            observes=True,
        )

    def simulate(self, state: State) -> Any:
        program = self.without_observation
        source = functools.partial(trial_source, program, self.state_size, self.action_size)
        return _pointer(_compiled(f"simulate_{self._name(program)}", source, SIMULATE), SIMULATE)

    def advance(self, program: Program) -> Any:
        """The machine code of a program, which writes all rows but those of the action."""
        after_action = self.state_size + self.action_size
        rows = [*range(self.state_size), *range(after_action, self.n_rows(program))]
        source = functools.partial(advance_source, program, rows)
        return _compiled(f"advance_{self._name(program)}", source, ADVANCE)

    def outcome(self, results: list[float]) -> tuple[Any, float, bool, bool]:
        """A simulator's step result, from `with_observation`'s outputs after the state."""
        reward, end, *numbers = results
        if math.isnan(reward):  # The step has failed, which ends the search.
            numbers = [0.0] * len(numbers)
        return self.observation_schema.rebuild(numbers), reward, end == TERMINATED, end == TRUNCATED

    def n_rows(self, program: Program) -> int:
        return self.action_size + len(program.outputs)

    def _name(self, program: Program) -> str:
        return f"{program.digest}_{self.state_size}_{self.action_size}"


class TracedSimulator:
    """Steps one column from Python, for hooks that Numba cannot call."""

    def __init__(self, factory: TracedFactory) -> None:
        self._factory, self._is_random = factory, factory.with_observation.is_random
        self._block = np.zeros(factory.n_rows(factory.with_observation) * WIDTH)
        self._seeds = np.zeros(1, np.uint64)
        after_action = factory.state_size + factory.action_size
        column = self._block[::WIDTH]
        self._state, self._action, self._results = np.split(
            column, [factory.state_size, after_action]
        )

    @functools.cached_property
    def _advance(self) -> Any:
        return self._factory.advance(self._factory.with_observation).get_overload(ADVANCE)

    def restore(self, state: State, seed: int) -> None:
        self._state[:], self._params = state
        self._seed, self._steps = seed, 0

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        self._action[:] = flatten(action, self._factory.action_space)
        if self._is_random:
            with np.errstate(over="ignore"):
                self._seeds[0] = bits_at(self._seed, self._steps)
        self._steps += 1
        self._advance(self._block, self._seeds, self._params)
        return self._factory.outcome(self._results.tolist())

    def snapshot(self) -> State:
        return self._state.copy(), self._params

    def action_mask(self) -> np.ndarray | None:
        size = self._factory.mask_size
        return self._state[-size:] > 0 if size else None


_dispatchers: dict[str, Any] = {}
_lock = threading.RLock()


def _compiled(name: str, make_source: Callable[[], Any], signature: Any) -> Any:
    """The name is the cache key, also on disk, so it must cover all that the source uses."""
    with _lock:
        if name not in _dispatchers:
            source = make_source()
            source.__qualname__ = name
            dispatcher = kernel(source)
            dispatcher.compile(signature)
            _dispatchers[name] = dispatcher
        return _dispatchers[name]


def _pointer(dispatcher: Any, signature: Any) -> Any:
    return numba.types.CompileResultWAP(dispatcher.overloads[signature.args])
