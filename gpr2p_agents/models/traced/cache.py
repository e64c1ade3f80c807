"""The traces of one env: which of them holds now, and when another is needed."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpr2p_agents.actions import action_box, is_choice, leaf_box, leaves
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.factory import State
from gpr2p_agents.models.traced.inputs.reader import Reading
from gpr2p_agents.models.traced.plan_checker import PlanChecker
from gpr2p_agents.models.traced.python.loops import SAFETY_FACTOR
from gpr2p_agents.models.traced.step_checker import LongLoopError, StepChecker
from gpr2p_agents.models.traced.trace import Trace, trace
from gpr2p_agents.search.layout import KIND

FIRST_CHECK = 64  # steps compared with the clone before a trace is used
MAX_TRACES = 12  # that are kept, and that may be made in quick succession
_DECISIONS_PER_TRACE = 10  # Tracing more often than this costs more than it saves.
_MIN_ROUNDS, _MAX_ROUNDS = 16, 256


class TraceCache:
    """Reads only the clone's copy of the env, never the user's own."""

    def __init__(self, space: Any, first_check: int = FIRST_CHECK) -> None:
        self._space, self._step_checker, self._first_check = space, StepChecker(space), first_check
        self._structure = _structure(space)
        self._plan_checker: PlanChecker | None = None
        self._traces: list[Trace] = []  # the one in use comes first
        self._n_traced = self._n_decisions = self._n_restored = 0
        self._max_rounds = _MIN_ROUNDS
        self._varying: frozenset[str] | None = frozenset()  # None once tracing with them failed

    def root(self, simulator: Any, cloned: Any) -> tuple[Trace, State]:
        """The trace that holds for a state of the clone, and that state in its terms."""
        self._n_decisions += 1
        while True:
            with self._checking(simulator):
                return self._checked(simulator, cloned)

    def confirm(self, simulator: Any, cloned: Any, state: State, *request: Any) -> bool:
        """`PlanChecker.check` from the last root. False if the plans call for another trace."""
        parts, checker = (self._traces[0], self._step_checker, simulator), self._plan_checker
        if checker is None or (checker.trace, checker.step_checker, checker.simulator) != parts:
            checker = self._plan_checker = PlanChecker(*parts)
        with self._checking(simulator):
            checker.check(cloned, state, *request)
            return True
        return False

    def serves(self, space: Any) -> bool:
        """Whether the traces hold for this action space too, as they do if only bounds differ."""
        if _structure(space) != self._structure:
            return False
        if not np.array_equal(action_box(space), self._step_checker.layout[:KIND]):
            self._space, self._step_checker = space, StepChecker(space)
        return True

    @contextlib.contextmanager
    def _checking(self, simulator: Any) -> Iterator[None]:
        """Turns errors into refusals. A long loop only ends the block, so the caller retries."""
        try:
            yield
        except LongLoopError:
            if not self.unroll_further():
                raise UntraceableError(
                    "A loop whose length depends on the state takes over "
                    f"{_MAX_ROUNDS // SAFETY_FACTOR} rounds",
                    "Write it as `for ... in range(n)`, with `break`",
                ) from None
        except UntraceableError:
            raise
        except Exception as cause:  # If it is the env's own, the clone will raise it again.
            raise UntraceableError(f"The trace cannot be checked ({cause!r})") from cause
        finally:
            simulator.release()

    def _checked(self, simulator: Any, cloned: Any) -> tuple[Trace, State]:
        """Find a trace that holds, or make one and compare it with the clone on random actions."""
        self._restore(simulator, cloned)
        found, n_steps = self._find(simulator), 0
        if found is None:
            found, n_steps = self._add(simulator), self._first_check
        (reading, params), current = found, self._traces[0]
        state = reading.state  # `compare` fills in its mask
        while True:
            actions = self._step_checker.random_actions(n_steps)
            outcomes = self._step_checker.compare(current, simulator, reading, params, actions)
            n_steps -= len(outcomes) or 1
            if n_steps <= 0:
                return current, (state, params)
            self._restore(simulator, cloned)  # The episode has ended.
            reading, _ = _read(current, simulator)

    def _restore(self, simulator: Any, cloned: Any) -> None:
        self._n_restored += 1
        simulator.restore(cloned, self._n_restored)

    def _find(self, simulator: Any) -> tuple[Reading, np.ndarray] | None:
        for k, candidate in enumerate(self._traces):
            if found := candidate.read(simulator.layers[0]):
                self._traces.insert(0, self._traces.pop(k))
                return found
        return None

    def _add(self, simulator: Any) -> tuple[Reading, np.ndarray]:
        self._n_traced += 1
        if self._n_traced > MAX_TRACES + self._n_decisions // _DECISIONS_PER_TRACE:
            raise UntraceableError(
                "The env keeps changing in ways that each need a trace of their own",
                "Change only numbers between decisions, and no sizes or types",
            )
        new = self._trace(simulator.layers[0])
        # Unless the clone knows of them, a comparison would draw the user's own next numbers.
        if new.draws_globally and not simulator.blueprint.global_random:
            raise UntraceableError("The step draws from a global generator", "Use `self.np_random`")
        self._traces = [new, *self._traces][:MAX_TRACES]
        return _read(new, simulator)

    def _trace(self, env: Any) -> Trace:
        """Attributes that have changed may do so again, so try both sides of branches on them."""
        if self._varying is not None and self._traces:
            last = self._traces[0]
            self._varying |= last.reader.changes(env, last.inputs)
        if self._varying:
            try:
                return trace(env, self._space, self._max_rounds, self._varying)
            except UntraceableError:
                self._varying = None
        return trace(env, self._space, self._max_rounds)

    def unroll_further(self) -> bool:
        """Allow loops more rounds from the next trace on. False if that can change nothing."""
        has_loop = bool(self._traces) and self._traces[0].has_open_loop
        if not has_loop or self._max_rounds >= _MAX_ROUNDS:
            return False
        self._max_rounds *= SAFETY_FACTOR
        self._traces.clear()
        return True


def _structure(space: Any) -> list[Any]:
    return [
        (type(x), x.shape, x.dtype, is_choice(x) and leaf_box(x).tolist()) for x in leaves(space)
    ]


def _read(current: Trace, simulator: Any) -> tuple[Reading, np.ndarray]:
    """Read the state that the trace was made from. Only aliases or strides can prevent that."""
    if (found := current.read(simulator.layers[0])) is None:
        raise UntraceableError(
            "The step changes an array or a list in place that is also known by another name, or "
            "that is not in C's order",
            "Store a copy",
        )
    return found
