"""The model that plans in clones of the env that it is bound to."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from gpr2p_agents.errors import RunError
from gpr2p_agents.models.clone import fidelity, layers, masks, observers, rehearsal, vec_envs
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.errors import CloneError, WrongObservationError
from gpr2p_agents.models.clone.first_masks import mask_after_reset
from gpr2p_agents.models.clone.forecasts import Forecast, ForecastResult, Mismatches
from gpr2p_agents.models.clone.generators import GlobalGenerators, divert_global_generators
from gpr2p_agents.models.clone.loans import Lender, Loan
from gpr2p_agents.models.clone.shared import SharedState, saved_array
from gpr2p_agents.models.clone.simulator import Blueprint, CloneSimulator, State
from gpr2p_agents.models.clone.tables import Table
from gpr2p_agents.search.protocols import Simulator

T = TypeVar("T")

# Steps checked before the first decision, and before a later one whose forecast was wrong.
_FIRST_CHECK, _LATER_CHECK = 16, 3
_MAX_BYTES_COMPARED = 8 << 20  # of lent arrays, around each search


@dataclass
class _EnvRecord:
    """What is remembered of one env between decisions."""

    lender: Lender = field(default_factory=Lender)
    mismatches: Mismatches = field(default_factory=Mismatches)
    handles: frozenset[str] = frozenset()  # attributes that each clone constructs for itself
    fingerprint: bytes = b""  # of the blueprint
    simulator: CloneSimulator | None = None
    classes: tuple[type, ...] = ()
    reader: observers.Reader | None = None
    tables: list[Table] = field(default_factory=list)
    loans: list[Loan] = field(default_factory=list)  # of the last capture
    shared: SharedState | None = None
    scratch: frozenset[str] = frozenset()  # shared arrays that are only working memory
    search_wrote: bool = False  # to a lent array; the search must then be run again
    checksums: list[Any] | None = None  # of lent and shared values, which captures only sample
    n_edits: int = 0  # changes that only those checksums have shown
    contents: list[Any] | None = None  # of the env at the last decision
    observation: Any = None
    forecast: Forecast | None = None
    result: ForecastResult | None = None  # of the step that led to the last decision
    given_mask: np.ndarray | None = None  # by the caller
    observed_mask: np.ndarray | None = None  # in the observation
    may_be_reset: bool = False  # since the last forecast, and its mask has not been looked for

    def note(self, result: ForecastResult | None) -> None:
        self.result, self.may_be_reset = result, result is None or bool(result.wrong)


class CloneModel:
    """Simulates a `gymnasium.Env` with its wrappers, or the envs of a vector env."""

    def __init__(self, env: Any) -> None:
        self._batched = vec_envs.is_vec_env(env)
        if not self._batched and not isinstance(env, gym.Env):
            raise CloneError(
                f"A {type(env).__name__} cannot be cloned. Pass one `gymnasium.Env`, or several in "
                "a SyncVectorEnv or a Stable-Baselines3 DummyVecEnv."
            )
        self.env = env
        envs = vec_envs.unwrap(env)[0].envs if self._batched else [env]
        self._records = [_EnvRecord() for _ in envs]
        self._blueprint: Blueprint | None = None
        self._global_random = False
        self._thread_safe = True
        self._actions: list[Any] = []
        self._space: Any = None
        self._warned: set[str] = set()
        self.name = "clone"
        self.stochastic = False

    @property
    def thread_safe(self) -> bool:
        """False if the env uses something of which a process has one, such as `np.random`."""
        return self._thread_safe and not self._global_random

    @property
    def factory(self) -> Callable[[], Simulator]:
        if self._blueprint is None:
            raise RunError("The simulators are known only after a call of `root`.")
        return self._blueprint

    def allow(self, mask: Any, index: int = 0) -> None:
        """Make this the mask of the following roots. With None, the env's own holds."""
        self._record(index).given_mask = masks.flat_mask(mask)

    def note_action(self, action: Any, index: int = 0) -> None:
        if forecast := self._record(index).forecast:
            forecast.action = copy.deepcopy(action)

    def is_newly_edited(self, index: int = 0) -> bool:
        """Whether the last forecast was wrong and the one before it was not."""
        record = self._record(index)
        return bool(record.result and record.result.wrong) and record.mismatches.in_a_row == 1

    def fingerprint(self, index: int = 0) -> Hashable:
        record = self._record(index)
        return (record.contents[0], record.n_edits) if record.contents else None

    def shared(self, index: int) -> SharedState:
        """What clones share with the env, as it was at the last `root`."""
        shared = self._record(index).shared
        assert shared is not None
        return shared

    def look_for_edits(self, index: int = 0) -> None:
        """Make `fingerprint` tell of any change to lent or shared values since the last look."""
        record = self._record(index)
        checksums = [record.shared, *(loan.checksum() for loan in record.loans)]
        record.n_edits += record.checksums not in (None, checksums)
        record.checksums = checksums

    @contextlib.contextmanager
    def protected(self, index: int, seed: int, has_hooks: bool) -> Iterator[None]:
        """Around a search from the last root: undoes what it does to the real env's surroundings.

        Raises a `CloneError` if a step has changed shared state. `has_hooks` says whether code of
        the user's runs besides the env's, which may also draw from the global generators.
        """
        record = self._record(index)
        lent = [table.array for table in record.tables if not table.withdrawn]
        is_small = sum(array.nbytes for array in lent) <= _MAX_BYTES_COMPARED
        arrays = [saved_array("", array) for array in lent if is_small and array.flags.writeable]
        try:
            with divert_global_generators(seed), self.shared(index).protected():
                before = GlobalGenerators.position()
                yield
                self._global_random |= not has_hooks and GlobalGenerators.position() != before
        finally:
            written = [saved for saved in arrays if not saved.is_intact()]
            for saved in written:
                saved.put_back()
            record.search_wrote = bool(written)
            record.lender.lends_arrays &= not written

    def confirm(
        self, plans: Sequence[np.ndarray], index: int, is_new_episode: bool, seconds: float = np.inf
    ) -> bool:
        """Whether the last search can be acted on. If not, the next root is for a better model."""
        return not self._record(index).search_wrote

    def root(self, observation: Any, index: int = 0) -> State:
        """Capture the env, run the checks that are due, and give the state to plan from."""
        record, sub_env = self._record(index), self._sub_env(index)
        if not layers.was_reset(sub_env.env):
            raise WrongObservationError("that env has never been reset")
        if self._batched and not observers.matches(observation, sub_env.observation):
            raise WrongObservationError(f"row {index} of that vector env last gave another")
        capture = first_capture = self.capture(index)
        if sub_env.awaits_reset:
            record.forecast = record.result = None
            record.contents = self._contents(capture)
            record.observation = copy.deepcopy(observation)
            self._publish(capture, record)
            return capture.state._replace(last_outcome=(observation, 0.0, True, False))

        record.observed_mask = None
        if isinstance(observation, Mapping) and capture.blueprint.mask_layer is None:
            n_flags = masks.count_flags(capture.layers[0].action_space)
            record.observed_mask = masks.reported_mask(observation, None, n_flags)
        classes = tuple(map(type, capture.layers))
        contents = self._contents(capture)
        is_first, has_moved = classes != record.classes, contents != record.contents
        record.classes = ()  # After a refusal, the next call starts from the first check.
        if is_first:
            record.note(None)
            capture, replay = self._first_check(capture, index)
        elif has_moved:
            capture = self._later_check(capture, index, observation)
        simulator = self._simulator(capture, record)
        was_predicted = has_moved and not is_first and record.result and not record.result.wrong
        # A correct forecast has compared the observation already.
        if not self._batched and not (was_predicted and record.observation is not None):
            # This may call `reset` in a clone, whose changes are undone without a refusal.
            try:
                with divert_global_generators(0):
                    if is_first:
                        record.reader = observers.find_reader(simulator, replay)
                        record.observation = None
                    state = self._root_state(capture, record)
                    self._check_observation(observation, record, state, has_moved)
            finally:
                capture.shared.undo()
        if any(loan.withdrawn for loan in capture.state.values.loans.values()):
            capture = self.capture(index)
        is_current = capture is first_capture and not is_first
        record.contents = contents if is_current else self._contents(capture)
        for caveat in capture.caveats():
            self._warn(caveat)
        record.classes, record.observation = classes, copy.deepcopy(observation)
        state = self._root_state(capture, record)
        record.forecast = Forecast(capture, self._publish(capture, record), state)
        return state

    def row(self, index: int) -> tuple[gym.Env, Any]:
        """One env and, if it is a row of a vector env, its last observation."""
        self._record(index)
        sub_env = self._sub_env(index)
        return sub_env.env, sub_env.observation

    def capture(self, index: int, lend: bool = True) -> Capture:
        """One env as it is now, read with all that has been learned about it."""
        record = self._record(index)
        capture = Capture(
            self._sub_env(index).env,
            lender=record.lender if lend else None,
            handles=record.handles,
            shared=record.shared,
            scratch=record.scratch,
        )
        record.shared, record.loans = capture.shared, list(capture.state.values.loans.values())
        return capture

    def rehearse(
        self, capture: Capture, index: int, n: int, first_action: Any = None
    ) -> tuple[Capture, rehearsal.Finding]:
        """Rehearse, and capture again for as long as that shows a better way to copy the env."""
        record = self._records[index]
        actions = self._sampled_actions(capture, n)
        if first_action is not None:
            actions = [first_action] * _LATER_CHECK + actions
        while True:
            finding = rehearsal.rehearse(capture, self._root_state(capture, record), actions)
            if not (finding.handles or finding.scratch or finding.writes_to_tables):
                return capture, finding
            record.handles |= finding.handles
            record.scratch |= finding.scratch
            record.lender.lends_arrays &= not finding.writes_to_tables
            capture = self.capture(index)

    def replay(
        self, capture: Capture, index: int, n: int
    ) -> tuple[CloneSimulator, fidelity.Replay]:
        """Replay `n` steps in a clone, and learn from them which random numbers the env uses."""
        record, actions = self._records[index], self._sampled_actions(capture, n)

        def attempt() -> tuple[CloneSimulator, fidelity.Replay]:
            simulator = self._simulator(capture, record)
            with capture.shared.protected():
                state = self._root_state(capture, record)
                return simulator, fidelity.replay(simulator, state, actions)

        (simulator, replay), drew = _detecting_global_draws(attempt)
        # A single draw could be a constructor's or another thread's, so try twice more.
        is_first_draw = drew and not self._global_random
        if is_first_draw and all(_detecting_global_draws(attempt)[1] for _ in range(2)):
            self._global_random = True
            simulator, replay = attempt()
        self.stochastic |= replay.stochastic
        self.name = f"clone ({capture.method})"
        self._thread_safe = capture.thread_safe
        return simulator, replay

    def _record(self, index: int) -> _EnvRecord:
        if not 0 <= index < len(self._records):
            raise WrongObservationError(
                f"it is row {index} of a batch, and the agent has {len(self._records)} env(s)"
            )
        return self._records[index]

    def _sub_env(self, index: int) -> vec_envs.SubEnv:
        if self._batched:
            return vec_envs.row(self.env, index)
        return vec_envs.SubEnv(self.env, None, layers.awaits_reset(self.env))

    def _contents(self, capture: Capture) -> list[Any]:
        self._global_random |= capture.blueprint.global_random
        contents = capture.contents()
        return [*contents, GlobalGenerators.position()] if self._global_random else contents

    def _root_state(self, capture: Capture, record: _EnvRecord) -> State:
        # Looking for a reset's mask forks the process, which takes milliseconds.
        if record.may_be_reset and record.given_mask is None and record.observed_mask is None:
            record.may_be_reset = False
            if (mask := mask_after_reset(capture)) is not None:
                record.result = ForecastResult(wrong=[], mask=mask)
        result = record.result or ForecastResult(wrong=[])
        by_precedence = record.given_mask, result.mask, record.observed_mask
        mask = next((mask for mask in by_precedence if mask is not None), None)
        return capture.state._replace(mask=mask, unreadable=result.unreadable)

    def _sampled_actions(self, capture: Capture, n: int) -> list[Any]:
        space = capture.layers[0].action_space
        if space != self._space or n > len(self._actions):
            self._space = copy.deepcopy(space)
            self._actions = masks.sample_actions(space, max(n, _FIRST_CHECK))
        return self._actions[:n]

    def _first_check(self, capture: Capture, index: int) -> tuple[Capture, fidelity.Replay]:
        if not rehearsal.is_trusted(capture):
            capture, finding = self.rehearse(capture, index, _FIRST_CHECK)
            self._act_on(finding, self._records[index].mismatches)
        return capture, self._replay_or_refuse(capture, index, _FIRST_CHECK)

    def _later_check(self, capture: Capture, index: int, observation: Any) -> Capture:
        """Check the last forecast. If it was wrong or there is none, check the clone again."""
        record = self._records[index]
        record.note(None)
        if (forecast := record.forecast) is not None and forecast.action is not None:
            with capture.shared.protected():
                check = partial(forecast.check, capture, observation)
                result, drew_globally = _detecting_global_draws(check)
            record.note(result)
            self.stochastic |= result.drew
            is_trusted = rehearsal.is_trusted(capture)
            is_suspect = record.mismatches.calls_for_rehearsal(result, is_trusted)
            if not result.wrong and not drew_globally:
                return capture
            if is_suspect:
                capture, finding = self.rehearse(capture, index, _FIRST_CHECK, forecast.action)
                self._act_on(finding, record.mismatches)
            elif is_trusted and record.mismatches.is_lasting and not result.ended:
                return capture  # A plant that always differs would pay for a replay at each step.
        self._replay_or_refuse(capture, index, _LATER_CHECK)
        return capture

    def _replay_or_refuse(self, capture: Capture, index: int, n: int) -> fidelity.Replay:
        _, replay = self.replay(capture, index, n)
        if replay.caveat:
            self._warn(replay.caveat)
        elif replay.error > 0:
            raise fidelity.replay_error(replay.error, capture.engines)
        return replay

    def _act_on(self, finding: rehearsal.Finding, mismatches: Mismatches) -> None:
        lasting = sorted(mismatches.lasting) if mismatches.is_lasting else []
        if finding.refusal:
            raise finding.refusal
        if differing := [name for name in finding.differing if name in lasting]:
            raise rehearsal.mismatch_error(differing[:3])
        if finding.warning:
            self._warn(finding.warning)
        if finding.caveat:
            self._warn(finding.caveat)
        elif lasting and finding.not_compared and not self.stochastic:
            self._warn(
                f"The env keeps departing from the plan's prediction, in {', '.join(lasting[:3])}. "
                "Unless you change the env or the agent's actions, its clone is not faithful."
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _simulator(self, capture: Capture, record: _EnvRecord) -> CloneSimulator:
        """A simulator for the checks. While the blueprint is equal, it stays the same object."""
        self._global_random |= capture.blueprint.global_random
        for known in (record, *self._records):
            simulator = known.simulator
            if (
                simulator is not None
                and known.fingerprint == capture.fingerprint
                and simulator.blueprint.global_random == self._global_random
            ):
                # The contents are equal, but the old parts may point to replaced meshes.
                simulator.blueprint.parts = capture.blueprint.parts
                break
        else:
            simulator = dataclasses.replace(capture.blueprint, global_random=self._global_random)()
        record.fingerprint, record.simulator = capture.fingerprint, simulator
        return simulator

    def _publish(self, capture: Capture, record: _EnvRecord) -> CloneSimulator:
        """Set the factory. It is a new one if other processes need tables that they lack."""
        simulator = self._simulator(capture, record)
        tables = [x for x in capture.state.values.loans.values() if isinstance(x, Table)]
        record.tables, earlier = tables, record.tables
        is_new = bool(tables) and not (earlier and simulator.blueprint.tables)
        if is_new or any(table.missed_by_blueprint and table in earlier for table in tables):
            all_tables = [table for other in self._records for table in other.tables]
            simulator.blueprint = dataclasses.replace(simulator.blueprint, tables=all_tables)
        for table in tables:
            table.begin_decision(in_blueprint=table in simulator.blueprint.tables)
        self._blueprint = simulator.blueprint
        self._thread_safe = capture.thread_safe
        return simulator

    def _check_observation(
        self, observation: Any, record: _EnvRecord, state: State, has_moved: bool
    ) -> None:
        simulator, last = record.simulator, record.observation
        assert simulator is not None
        is_library_code = observers.is_library_env(simulator)
        # The reader is a guess. In the user's own code it may be wrong for states that no replay
        # has met, so there it counts at the first decision only.
        if record.reader and (is_library_code or last is None):
            expected = observers.observe(simulator, state, record.reader)
            if (
                expected is not None
                and not observers.matches(observation, expected)
                and (is_library_code or observers.holds_at_reset(simulator, state, record.reader))
            ):
                raise WrongObservationError("that env is in a state that gives another observation")
        if (
            not has_moved
            and last is not None
            and not state.values.loans  # A change inside a lent value is not seen.
            and not observers.matches(observation, last)
            and not observers.varies_in_place(simulator, state, self._actions, last)
        ):
            raise WrongObservationError("that env has not moved since the last, different one")


def _detecting_global_draws(function: Callable[[], T]) -> tuple[T, bool]:
    """Its result, and whether it drew from the global generators, which are put back."""
    watch = GlobalGenerators()
    watch.borrow()
    before = watch.position()
    try:
        result = function()
    finally:
        drew = watch.position() != before
        watch.give_back(changed=drew)
    return result, drew
