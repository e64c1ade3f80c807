"""Traces a step again and again, until it is clear which attributes are its state.

The first pass takes every attribute for a param. One that a step both reads and changes is state
in the next pass, where it may open branches that change more.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpr2p_agents.actions import action_box
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.factory import TracedFactory
from gpr2p_agents.models.traced.graph.nodes import Graph
from gpr2p_agents.models.traced.graph.program import ParamLayout, Program, program_of
from gpr2p_agents.models.traced.inputs import state
from gpr2p_agents.models.traced.inputs.forms import Form
from gpr2p_agents.models.traced.inputs.mirror import Mirror
from gpr2p_agents.models.traced.inputs.reader import Reader, Reading, Spot
from gpr2p_agents.models.traced.outputs import Outcome, run_step
from gpr2p_agents.models.traced.python.interpreter import Budget, Interpreter
from gpr2p_agents.models.traced.rules.compounds import cover_scipy
from gpr2p_agents.models.traced.rules.draws import Draw
from gpr2p_agents.models.traced.symbolic.machine import PathEndedError
from gpr2p_agents.models.traced.symbolic.values import UNREAD, Cell, List, Location, Role

MAX_STATE = 1000  # numbers
MAX_OBSERVATION = 1000
MAX_INSTRUCTIONS = 20_000
MAX_PASSES = 24


@dataclass(frozen=True, eq=False)
class Trace:
    factory: TracedFactory
    audit: Program  # the factory's outputs from real draws, and whether a loop was long
    draws: list[Draw]
    reader: Reader
    gather: Callable[[np.ndarray], np.ndarray]
    guards: Program  # the params, and the conditions on them, that the trace has relied on
    guarded_values: np.ndarray
    draws_globally: bool

    def read(self, env: Any) -> tuple[Reading, np.ndarray] | None:
        """The env's reading and params; None if the trace does not hold for it."""
        if (reading := self.reader.read(env)) is None:
            return None
        params = self.gather(reading.inputs)
        values = self.guards.run(reading.state, params, None)
        return (reading, params) if values.tobytes() == self.guarded_values.tobytes() else None


@dataclass
class _Findings:
    """What one pass leaves to the next."""

    allows_logs: bool
    forms: dict[Location, Form] = field(default_factory=dict)
    logs: set[Location] = field(default_factory=set)  # lists whose items are not followed
    mask_size: int = 0


def trace(env: Any, space: Any, max_rounds: int) -> Trace:
    """Only reads the env. `max_rounds` is the limit on a loop whose length is not known."""
    cover_scipy()
    budget, findings = Budget(), _Findings(allows_logs=True)
    try:
        return _settled(env, space, findings, budget, max_rounds)
    except UntraceableError:
        if not findings.logs:
            raise
    # More than the info depends on some list, which may yet turn out to have a limit.
    return _settled(env, space, _Findings(allows_logs=False), budget, max_rounds)


def _settled(env: Any, space: Any, findings: _Findings, budget: Budget, max_rounds: int) -> Trace:
    growing: set[str] = set()
    with np.errstate(all="ignore"):
        try:
            for _ in range(MAX_PASSES):
                attempt = _Pass(env, space, findings, budget, max_rounds)
                try:
                    outcome = attempt.run()
                except (PathEndedError, UntraceableError):
                    # It may have read a list that it had appended to, and so lacked the item.
                    if growing := attempt.find_state():
                        continue
                    raise
                growing = attempt.widen_forms() | attempt.find_state()
                if not growing and findings.mask_size == len(outcome.mask):
                    return attempt.finish(outcome)
                findings.mask_size = len(outcome.mask)
        except PathEndedError:
            raise UntraceableError("The step raises for every action", "Reset the env") from None
        except UntraceableError:
            raise
        except Exception as cause:
            raise UntraceableError(f"The step's results are not covered ({cause!r})") from cause
    raise UntraceableError(
        f"`{min(growing, default='')}` grows with every step, and the step reads it",
        "Keep it in an array of one size",
    )


class _Pass:
    """The block's state is the numbers of the forms, and then the mask or else one spare row."""

    def __init__(
        self, env: Any, space: Any, findings: _Findings, budget: Budget, max_rounds: int
    ) -> None:
        self._findings, self._forms, self._space = findings, findings.forms, space
        self._mirror = mirror = Mirror(Graph(), env, findings.forms, findings.logs)
        self._machine = Interpreter(mirror, budget, max_rounds)
        self._state_size = max(mirror.state_size + findings.mask_size, 1)
        _check_size("state", self._state_size, MAX_STATE)

    def run(self) -> Outcome:
        return run_step(self._machine, self._mirror.env, self._space, self._state_size)

    def widen_forms(self) -> set[str]:
        """Admit the state's next values. Gives the attributes that needed another layout."""
        grown = set()
        for location, value in self._next_state().items():
            form = self._forms[location]
            before = form.n_layouts
            with _naming(location):
                state.admit(self._machine, form, value)
            if form.n_layouts > before:
                grown.add(location[1])
        return grown

    def find_state(self) -> set[str]:
        """Give a form to each attribute that has turned out to be both read and changed."""
        changed: dict[Location, list[Cell]] = defaultdict(list)
        for cell in self._machine.written:
            if cell.location and cell.location not in self._forms and self._was_read(cell):
                changed[cell.location].append(cell)
        for location, cells in changed.items():
            if self._is_new_log(location, cells):
                self._findings.logs.add(location)
                continue
            self._findings.logs.discard(location)
            self._forms[location] = Form()
            with _naming(location):
                self._forms[location].admit_real(self._mirror.attributes[location][1])
        return {name for _, name in changed}

    def _is_new_log(self, location: Location, changed: list[Cell]) -> bool:
        """Whether the attribute is a list, and its only change is to be appended to."""
        twin, findings = self._mirror.attributes[location][0].initial, self._findings
        is_list = type(twin) is List and twin.cls is list and changed == [twin.cell]
        return findings.allows_logs and is_list and twin.cell not in self._machine.contents

    def finish(self, outcome: Outcome) -> Trace:
        machine, mirror = self._machine, self._mirror
        graph, next_state = machine.graph, self._next_state()
        _check_size("observation", len(outcome.numbers), MAX_OBSERVATION)
        rows = [graph.false] * (self._state_size - len(outcome.mask)) + outcome.mask
        for location, value in next_state.items():
            nodes = state.flatten(machine, self._forms[location], value)
            first = mirror.first_rows[location]
            rows[first : first + len(nodes)] = nodes
        observation_form = Form()
        state.admit(machine, observation_form, outcome.observation)
        observation = state.flatten(machine, observation_form, outcome.observation)
        reward = machine.fault.select(np.nan, outcome.reward)
        outputs = [*rows, reward, outcome.end, *outcome.numbers, *outcome.mask]

        layout = ParamLayout()
        program = program_of(outputs, layout)
        _check_size("step", len(program.instructions), MAX_INSTRUCTIONS, "operations")
        factory = TracedFactory(
            program=program,
            blind=program_of([*rows, reward, outcome.end], layout),
            observing=program_of([*rows, reward, outcome.end, *observation], layout),
            observation_form=observation_form,
            state_size=self._state_size,
            action_space=self._space,
            action_size=action_box(self._space).shape[1],
            observation_size=len(outcome.numbers),
            mask_size=len(outcome.mask),
        )
        in_place = self._changed_in_place(next_state)
        return Trace(
            factory=factory,
            audit=program_of(
                [*outputs, machine.long_loop], layout, [x.node for x in machine.draws]
            ),
            draws=machine.draws,
            reader=Reader(mirror.reads, mirror.n_inputs, self._state_size, in_place),
            guards=program_of(list(machine.guards), layout),
            guarded_values=np.array(list(machine.guards.values()), float),
            gather=layout.gatherer(),
            draws_globally=mirror.draws_globally,
        )

    def _was_read(self, cell: Cell) -> bool:
        """Whether what the cell held before the step was needed, by this name or by another."""
        if cell.initial is not UNREAD:
            return True
        return cell.role is Role.PARAM and self._mirror.is_read_elsewhere(cell)

    def _next_state(self) -> dict[Location, Any]:
        cells = {location: cell for location, (cell, _) in self._mirror.attributes.items()}
        return {
            location: self._machine.read(cells[location])
            for location in self._mirror.first_rows
            if location in cells and cells[location].initial is not UNREAD
        }

    def _changed_in_place(self, next_state: dict[Location, Any]) -> frozenset[Spot]:
        """Where arrays, or other containers, are changed: now or after they have moved on.

        The state is carried as numbers, so none of those may be known by two names.
        """
        held: dict[Spot, Counter[Any]] = defaultdict(Counter)
        for location, value in next_state.items():
            for mutable, count in state.mutables_in(self._machine, value).items():
                held[location, _spot_of(mutable)[1]][mutable] = count
        holders = sum(held.values(), Counter())
        changed = {_spot_of(cell) for cell in self._machine.written if cell.role is Role.STATE}
        for _ in range(len(held)):
            changed |= {_spot_of(x) for spot in changed for x in held[spot] if x.location}
        for spot in changed:
            for mutable in held[spot]:
                is_fixed = getattr(mutable, "role", None) in (Role.PARAM, Role.SHARED)
                if holders[mutable] > 1 or is_fixed:
                    raise UntraceableError(
                        f"`{spot[0][1]}` is changed in place, and is also known by another name",
                        "Store a copy",
                    )
        return frozenset(changed)


def _spot_of(mutable: Any) -> Spot:
    return mutable.location, getattr(mutable, "of_array", False)


@contextlib.contextmanager
def _naming(location: Location) -> Iterator[None]:
    try:
        yield
    except UntraceableError as error:
        raise UntraceableError(f"{error.cause}, in `{location[1]}`", error.remedy) from None


def _check_size(what: str, size: int, limit: int, unit: str = "numbers") -> None:
    if size > limit:
        raise UntraceableError(f"The {what} has {size:,} {unit}", f"Up to {limit:,} are compiled")
