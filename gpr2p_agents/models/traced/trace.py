"""Traces a step again and again, until it is clear which attributes are its state.

The first pass takes every attribute for a param. One that a step both reads and changes is state
in the next pass, where it may open branches that change more.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.actions import action_box
from gpr2p_agents.models.clone.globals_used import package_of
from gpr2p_agents.models.clone.layers import chain
from gpr2p_agents.models.traced.errors import Line, UntraceableError
from gpr2p_agents.models.traced.factory import TracedFactory
from gpr2p_agents.models.traced.graph.nodes import Graph
from gpr2p_agents.models.traced.graph.program import ParamLayout, Program, program_of
from gpr2p_agents.models.traced.inputs import state
from gpr2p_agents.models.traced.inputs.mirror import Findings, Mirror
from gpr2p_agents.models.traced.inputs.reader import Contents, Reader, Reading
from gpr2p_agents.models.traced.inputs.schemas import Schema
from gpr2p_agents.models.traced.outputs import Outcome, run_step
from gpr2p_agents.models.traced.python.interpreter import Budget, Interpreter
from gpr2p_agents.models.traced.rules.draws import Draw
from gpr2p_agents.models.traced.rules.stand_in_rules import cover_scipy
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.logs import KEEP_BOUNDED, Tail
from gpr2p_agents.models.traced.symbolic.machine import PathEndedError

MAX_STATE = 1000  # numbers
MAX_OBSERVATION = 1000
MAX_INSTRUCTIONS = 20_000
MAX_PASSES = 32
# A state that still grows after the usual passes is given up once they have done this much work.
_USUAL_PASSES, _MAX_GROWTH_WORK = 6, 200_000


@dataclass(frozen=True, eq=False)
class Trace:
    factory: TracedFactory
    for_checks: Program  # the factory's outputs from real generators, and then `long_loop`
    draws: list[Draw]
    reader: Reader
    inputs: np.ndarray  # as they were when it was traced
    gather: Callable[[np.ndarray], np.ndarray]
    guards: Program  # the params, and the conditions on them, that the trace has relied on
    guarded_values: np.ndarray
    draws_globally: bool
    has_open_loop: bool  # one that the trace may not have unrolled far enough

    def read(self, env: Any) -> tuple[Reading, np.ndarray] | None:
        """The env's reading and params; None if the trace does not hold for it."""
        if (reading := self.reader.read(env)) is None:
            return None
        params = self.gather(reading.inputs)
        values = self.guards.run(reading.state, params, None)
        return (reading, params) if values.tobytes() == self.guarded_values.tobytes() else None


def trace(env: Any, space: Any, max_rounds: int, varying: frozenset[str] = frozenset()) -> Trace:
    """Only reads the env. `max_rounds` is the limit on a loop whose length is not known.

    A branch that depends on params alone is followed on its present side only, unless they are in
    one of the `varying` attributes.
    """
    cover_scipy()
    budget, findings = Budget(), Findings(allows_logs=True, varying=varying)
    try:
        return _fixed_point(env, space, findings, budget, max_rounds)
    except UntraceableError:
        if not (findings.logs or findings.tails):
            raise
    # A list that was taken for a log may affect the results. As state, it may prove to be bounded.
    findings = Findings(allows_logs=False, varying=varying)
    return _fixed_point(env, space, findings, budget, max_rounds)


def _fixed_point(
    env: Any, space: Any, findings: Findings, budget: Budget, max_rounds: int
) -> Trace:
    """Repeat passes until one finds no new state."""
    growing: set[str] = set()
    work = 0
    with np.errstate(all="ignore"):
        try:
            for n_passes in range(1, MAX_PASSES + 1):
                attempt = _Pass(env, space, findings, budget, max_rounds)
                try:
                    outcome = attempt.run()
                    growing = attempt.widen_schemas() | attempt.find_state()
                    if not growing and findings.mask_size == len(outcome.mask):
                        return attempt.finish(outcome)
                except (PathEndedError, UntraceableError):
                    # It may have read a list that it had appended to, and so lacked the item.
                    if growing := attempt.find_state() or attempt.find_tails():
                        continue
                    raise
                findings.mask_size, work = len(outcome.mask), work + attempt.work
                if growing and n_passes > _USUAL_PASSES and work > _MAX_GROWTH_WORK:
                    break
        except PathEndedError:
            raise UntraceableError("The step raises for every action", "Reset the env") from None
        except UntraceableError:
            raise
        except Exception as cause:
            raise UntraceableError(f"The step's results are not covered ({cause!r})") from cause
    name = min(growing, default="")
    raise UntraceableError(
        f"`{name}` is read by the step, and grows without limit",
        KEEP_BOUNDED,
        attempt.line_of(name),
    )


class _Pass:
    """One run of the step. Its state is the schemas' numbers, then the mask or one spare row."""

    def __init__(
        self, env: Any, space: Any, findings: Findings, budget: Budget, max_rounds: int
    ) -> None:
        self._findings, self._schemas, self._space = findings, findings.schemas, space
        self._mirror = mirror = Mirror(Graph(), env, findings)
        self._machine = Interpreter(mirror, budget, max_rounds)
        self._machine.env_packages = {package_of(x) for x in map(type, chain(env))} - {"gymnasium"}
        self._state_size = max(mirror.state_size + findings.mask_size, 1)
        _check_size("state", self._state_size, MAX_STATE)

    @property
    def work(self) -> int:
        return self._machine.graph.n_applied

    def run(self) -> Outcome:
        return run_step(self._machine, self._mirror.env, self._space, self._state_size)

    def widen_schemas(self) -> set[str]:
        """Make room for the state's next values. Gives the attributes that got a new layout."""
        grown = set()
        for location, value in self._next_state().items():
            schema = self._schemas[location]
            before = schema.n_layouts
            with self._errors_naming(location):
                state.widen(self._machine, schema, value)
            if location in self._findings.tails and schema.has_tag:
                raise UntraceableError(f"The growing `{location[1]}` is replaced", KEEP_BOUNDED)
            if schema.n_layouts > before:
                grown.add(location[1])
        return grown

    def find_state(self) -> set[str]:
        """Give a schema to each attribute that has turned out to be both read and changed."""
        changed: dict[sym.Location, list[sym.Cell]] = defaultdict(list)
        for cell in self._machine.written:
            if cell.location and cell.location not in self._schemas and self._was_read(cell):
                changed[cell.location].append(cell)
        for location, cells in changed.items():
            if self._is_new_log(location, cells):
                self._findings.logs.add(location)
                continue
            self._findings.logs.discard(location)
            self._schemas[location] = Schema()
            with self._errors_naming(location):
                self._schemas[location].widen_for_real(self._mirror.attributes[location][1])
        return {name for _, name in changed}

    def find_tails(self) -> set[str]:
        """Make state of the last items of each log that this pass needed and did not have."""
        findings, names = self._findings, set()
        for location, size in self._machine.tails.items():
            if size > findings.tails.get(location, -1):
                findings.logs.discard(location)
                findings.tails[location], self._schemas[location] = size, Schema()
                with self._errors_naming(location):
                    tail = Tail(self._mirror.attributes[location][1], size)
                    self._schemas[location].widen_for_real(tail)
                names.add(location[1])
        return names

    def _is_new_log(self, location: sym.Location, changed: list[sym.Cell]) -> bool:
        """Whether the attribute is a list, and its only change is to be appended to."""
        symbol, findings = self._mirror.attributes[location][0].initial, self._findings
        is_list = type(symbol) is sym.List and symbol.cls is list and changed == [symbol.cell]
        return findings.allows_logs and is_list and symbol.cell not in self._machine.contents

    def finish(self, outcome: Outcome) -> Trace:
        machine, mirror = self._machine, self._mirror
        graph, next_state = machine.graph, self._next_state()
        _check_size("observation", len(outcome.numbers), MAX_OBSERVATION)
        if machine.relies_on_order and machine.has_transposed:
            raise UntraceableError(
                "An array is changed after `reshape` or `ravel`, and may have been transposed",
                "Use `flatten`, which always copies",
            )
        rows = [graph.false] * (self._state_size - len(outcome.mask)) + outcome.mask
        for location, value in next_state.items():
            nodes = state.flatten(machine, self._schemas[location], value)
            first = mirror.first_rows[location]
            rows[first : first + len(nodes)] = nodes
        observation_schema = Schema()
        state.widen(machine, observation_schema, outcome.observation)
        observation = state.flatten(machine, observation_schema, outcome.observation)
        reward = machine.failure.select(np.nan, outcome.reward)
        outputs = [*rows, reward, outcome.end, *outcome.numbers, *outcome.mask]

        layout = ParamLayout()
        program = program_of(outputs, layout)
        n_operations = sum(x.size for x in program.instructions)
        _check_size("step", n_operations, MAX_INSTRUCTIONS, "operations")
        factory = TracedFactory(
            program=program,
            without_observation=program_of([*rows, reward, outcome.end], layout),
            with_observation=program_of([*rows, reward, outcome.end, *observation], layout),
            observation_schema=observation_schema,
            state_size=self._state_size,
            action_space=self._space,
            action_size=action_box(self._space).shape[1],
            observation_size=len(outcome.numbers),
            mask_size=len(outcome.mask),
        )
        draws = [draw.node for draw in machine.draws]
        return Trace(
            factory=factory,
            for_checks=program_of([*outputs, machine.long_loop], layout, draws),
            draws=machine.draws,
            reader=Reader(
                reads=mirror.reads,
                input_names=mirror.input_names,
                state_size=self._state_size,
                changed_in_place=self._changed_in_place(next_state),
                needs_c_order=machine.relies_on_order,
            ),
            inputs=np.array(mirror.inputs, float),
            guards=program_of(list(machine.guards), layout),
            guarded_values=np.array(list(machine.guards.values()), float),
            gather=layout.gatherer(),
            draws_globally=mirror.draws_globally,
            has_open_loop=machine.long_loop is not graph.false,
        )

    def line_of(self, name: str) -> Line | None:
        """A line that changes this attribute, for messages."""
        written = self._machine.written.items()
        return next((line for x, line in written if x.location and x.location[1] == name), None)

    @contextlib.contextmanager
    def _errors_naming(self, location: sym.Location) -> Iterator[None]:
        name = location[1]
        try:
            yield
        except UntraceableError as error:
            cause = f"{error.cause}, in `{name}`"
            raise UntraceableError(cause, error.remedy, self.line_of(name)) from None

    def _was_read(self, cell: sym.Cell) -> bool:
        """Whether what the cell held before the step was needed, by this name or by another."""
        if cell.initial is not sym.UNREAD:
            return True
        return cell.role is sym.Role.PARAM and self._mirror.is_read_elsewhere(cell)

    def _next_state(self) -> dict[sym.Location, Any]:
        cells = {location: cell for location, (cell, _) in self._mirror.attributes.items()}
        return {
            location: self._machine.read(cells[location])
            for location in self._mirror.first_rows
            if location in cells and cells[location].initial is not sym.UNREAD
        }

    def _changed_in_place(self, next_state: dict[sym.Location, Any]) -> frozenset[Contents]:
        """The attributes whose containers are changed in place, now or after a step moves them.

        The state is carried as numbers, which loses aliases, so none of these may have two names.
        """
        held: dict[Contents, Counter[Any]] = defaultdict(Counter)
        for location, value in next_state.items():
            for mutable, count in state.mutables_in(self._machine, value).items():
                held[location, _contents_key(mutable)[1]][mutable] = count
        holders = sum(held.values(), Counter())
        changed = {
            _contents_key(cell) for cell in self._machine.written if cell.role is sym.Role.STATE
        }
        for _ in range(len(held)):
            changed |= {_contents_key(x) for part in changed for x in held[part] if x.location}
        for part in changed:
            for mutable in held[part]:
                is_fixed = getattr(mutable, "role", None) in (sym.Role.PARAM, sym.Role.SHARED)
                if holders[mutable] > 1 or is_fixed:
                    raise UntraceableError(
                        f"`{part[0][1]}` is changed in place, and is also known by another name",
                        "Store a copy",
                        self.line_of(part[0][1]),
                    )
        return frozenset(changed | {_contents_key(x) for x in self._machine.copied if x.location})


def _contents_key(mutable: Any) -> Contents:
    return mutable.location, getattr(mutable, "of_array", False)


def _check_size(what: str, size: int, limit: int, unit: str = "numbers") -> None:
    if size > limit:
        raise UntraceableError(f"The {what} has {size:,} {unit}", f"Up to {limit:,} are compiled")
