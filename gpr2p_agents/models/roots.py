"""Turns states of a clone into root states of one factory: a traced one where it holds for all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.shared import Code
from gpr2p_agents.models.clone.simulator import Blueprint, CloneSimulator, State
from gpr2p_agents.models.surroundings import Surroundings
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.search.protocols import Simulator

if TYPE_CHECKING:
    from gpr2p_agents.models.traced.library import Library
    from gpr2p_agents.models.traced.trace import Trace

_RETRACES = 4  # Each follows both sides of the branches on which the states have disagreed.


class Roots:
    """For states that are not the env's present one. They borrow nothing from it, so they last.

    Which trace is used depends only on these states, and never on the env's own.
    """

    def __init__(self, clone: CloneModel, traces: bool) -> None:
        self._clone = clone
        self.refusal: str | None = None if traces else "The model is the clone."
        self.trace: Trace | None = None  # of the last `convert`
        self.simulator: CloneSimulator
        self.surroundings: Surroundings
        self._pairs: list[tuple[State, Any]] = []  # of the last `convert`: cloned and traced
        self._n_confirmed = 0
        self._built_for: tuple[bytes, bool, Code] | None = None
        self._library: Library | None = None

    @property
    def factory(self) -> Callable[[], Simulator]:
        """For the states of the last `convert`."""
        return self.trace.factory if self.trace else self.simulator.blueprint

    def capture(self, index: int) -> Capture:
        """Read the env, which the clone has vetted, and make `simulator` one for its states."""
        capture = self._clone.capture(index, lend=False)
        vetted = self._clone.factory
        assert isinstance(vetted, Blueprint)
        needed = capture.fingerprint, vetted.global_random, capture.blueprint.code
        if needed != self._built_for:
            blueprint = dataclasses.replace(capture.blueprint, global_random=vetted.global_random)
            self.surroundings = Surroundings(blueprint.code)
            with self.surroundings.borrowed():
                self.simulator, self._built_for = blueprint(), needed
        return capture

    def convert(self, states: Sequence[State], index: int) -> tuple[Any, ...]:
        """The states must all have the same action mask."""
        self.trace = None
        if self.refusal is None:
            try:
                with self._clone.shared(index).protected():
                    self.trace, traced = self._traced(states, index)
                self._pairs = list(zip(states, traced, strict=True))
                return traced
            except UntraceableError as refusal:
                self.refusal = str(refusal)
            finally:
                self.simulator.release()
        return tuple(states)

    def confirm(self, plans: Sequence[np.ndarray], index: int, is_new_episode: bool) -> bool:
        """As `TracedModel.confirm`, from each of the states in turn."""
        if self.trace is None or self._library is None:
            return self._clone.confirm(plans, index, is_new_episode)
        self._n_confirmed += 1
        cloned, traced = self._pairs[self._n_confirmed % len(self._pairs)]
        try:
            with self._clone.shared(index).protected():
                return self._library.confirm(self.simulator, cloned, traced, plans, is_new_episode)
        except UntraceableError as refusal:
            self.refusal = str(refusal)
            return False

    def fall_back(self) -> bool:
        """As `TracedModel.fall_back`."""
        if self.trace is None or self._library is None:
            return False
        if not self._library.unroll_further():
            self.refusal = "A traced step failed in a plan."
        return True

    def _traced(self, states: Sequence[State], index: int) -> tuple["Trace", tuple[Any, ...]]:
        from gpr2p_agents.models.traced.library import Library  # the tracer is slow to import
        from gpr2p_agents.models.traced.model import refuse_native

        simulator = self.simulator
        refuse_native(self._clone.name, simulator.blueprint)
        space = self._clone.row(index)[0].action_space
        if self._library is None or not self._library.serves(space):
            self._library = Library(space)
        example = states[0]
        for _ in range(_RETRACES):
            trace, (numbers, _) = self._library.root(simulator, example)
            mask_rows = slice(len(numbers) - trace.factory.mask_size, None)
            traced = []
            for example in states:
                simulator.restore(example, 0)
                if (found := trace.read(simulator.layers[0])) is None:
                    break
                reading, params = found
                reading.state[mask_rows] = numbers[mask_rows]
                traced.append((reading.state, params))
            else:
                return trace, tuple(traced)
        raise UntraceableError(
            "No one trace holds for all the states that were drawn",
            "Draw only numbers anew, and no sizes or types",
        )
