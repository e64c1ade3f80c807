"""Unrolls a loop, and joins the paths that leave it in different rounds."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.python.frames import Frame
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.machine import PathEnd, PathEndedError
from gpr2p_agents.models.traced.symbolic.operators import ADD, LESS, operate
from gpr2p_agents.models.traced.symbolic.scalars import index_node
from gpr2p_agents.models.traced.symbolic.sequences import iterate, truth

SAFETY_FACTOR = 4  # A loop is unrolled to this multiple of the most rounds that it has taken.


class Loop:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._machine = frame, frame.machine
        self._path, self._returns = frame.machine.path, len(frame.returns)
        self.breaks: list[PathEnd] = []
        self.continues: list[PathEnd] = []
        self._exhausted: list[PathEnd] = []

    def rounds_while(self, test: Callable[[], Node]) -> Iterator[None]:
        """Yields once a round. If the test depends on the state, the step fails past a limit."""
        machine, uncertain = self._machine, 0
        while True:
            exits = self._count_exits()
            goes_on = test()
            if goes_on.value is not None:  # A loop of a known length is unrolled to just that.
                goes_on = machine.graph.constant(machine.guard(goes_on))
            machine.branch(goes_on, lambda: None, partial(machine.leave, self._exhausted))
            if uncertain == machine.max_rounds // SAFETY_FACTOR:
                machine.long_loop |= machine.path
            if uncertain == machine.max_rounds:
                machine.fail()
            yield
            uncertain += self._count_exits() > exits

    def items_of(self, source: Any) -> Iterator[Any]:
        machine = self._machine
        if type(source) is not sym.OpenRange:
            yield from iterate(machine, source)
            return
        for end in (source.start, source.stop):
            index_node(machine, end)
        count = machine.call(int, source.start)

        def has_more() -> Any:
            pair = (count, source.stop) if source.step > 0 else (source.stop, count)
            return truth(machine, operate(machine, LESS, *pair))

        for _ in self.rounds_while(has_more):
            yield count
            count = operate(machine, ADD, count, source.step)

    def run(self, rounds: Iterator[None], body: Callable[[], None]) -> None:
        machine = self._machine
        with contextlib.suppress(PathEndedError):
            for _ in rounds:
                path, exits, self.continues = machine.path, self._count_exits(), []
                with contextlib.suppress(PathEndedError):
                    body()
                    machine.leave(self.continues)
                self._join(self.continues, path, is_all=self._count_exits() == exits)
            machine.leave(self._exhausted)

    def finish(self, otherwise: Callable[[], None] | None) -> None:
        """Go on after the loop; `otherwise` is its `else`."""
        if otherwise is None:
            is_all = len(self._frame.returns) == self._returns
            self._join(self.breaks + self._exhausted, self._path, is_all)
            return
        with contextlib.suppress(PathEndedError):
            self._join(self._exhausted, self._path, is_all=False)
            otherwise()
            self._machine.leave(self.breaks)
        self._join(self.breaks, self._path, is_all=False)

    def _count_exits(self) -> int:
        return len(self.breaks) + len(self._exhausted) + len(self._frame.returns)

    def _join(self, ends: list[PathEnd], path: Node, is_all: bool) -> None:
        """`is_all`: no path has left in another way, so `path` holds again after the join."""
        if not is_all:
            path &= self._machine.graph.any(end.condition for end in ends)
        self._machine.join(ends, path)
