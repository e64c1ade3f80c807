"""The model whose root is a belief: the env's state, with the unknown drawn anew many times."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.simulator import CloneSimulator, State
from gpr2p_agents.models.roots import Roots
from gpr2p_agents.models.unknowns.history import History
from gpr2p_agents.models.unknowns.hooks import RESET, LayersHook, Resample, layers_hook
from gpr2p_agents.models.unknowns.known import declared_known
from gpr2p_agents.models.unknowns.resets import ResetFilter
from gpr2p_agents.repeats import time_limit_of
from gpr2p_agents.search.protocols import Belief, Simulator

_MAX_STATES, _NATIVE_STATES, _MIN_STATES = 256, 32, 16
_MAX_BYTES = 2**23  # in all the states of a belief


class ResampledModel:
    """Plans on the env's trace if `traces` and one holds for all the states, else on its clone.

    Args:
        resample: a function, "reset", or None for the env's own `plan_resample`.
        known: attributes that "reset" takes from the real episode's start.
    """

    stochastic = True  # Scenarios differ, even if no step draws a number.

    def __init__(
        self,
        env: Any,
        resample: Resample | str | None,
        *,
        seed: int,
        traces: bool = True,
        known: Collection[str] = (),
    ) -> None:
        self._clone, self._seed, self._known = CloneModel(env), seed, known
        self._roots, self.traces = Roots(self._clone, traces), traces
        # Plans are checked against the clone from drawn states, and never from the true one.
        self.confirm, self.fall_back = self._roots.confirm, self._roots.fall_back
        self.hook = None if isinstance(resample, str) else layers_hook(resample)
        self.histories: dict[int, History] = defaultdict(History)
        self._filters: dict[int, ResetFilter] = {}
        self._calls: dict[int, tuple[int | None, int | None]] = {}  # the last step and clock
        self._fingerprints: dict[int, Hashable] = {}
        self._factory: Callable[[], Simulator] | None = None
        self._has_checked_hook = False

    @property
    def name(self) -> str:
        inner = "traced" if self._roots.trace else self._clone.name
        return f"{inner}, resampled" + ("" if self.hook else f" by {RESET}")

    @property
    def thread_safe(self) -> bool:
        return self._roots.trace is not None or self._clone.thread_safe

    @property
    def factory(self) -> Callable[[], Simulator]:
        return self._factory or self._clone.factory

    def __getattr__(self, name: str) -> Any:
        """The clone's optional methods, such as `row` and `allow`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._clone, name)

    def note_call(self, episode_start: bool, step: int | None, index: int = 0) -> None:
        """Record the caller's hints for the next `root`. `step` may count across episodes."""
        last_step, clock = self._calls.get(index, (None, None))
        if episode_start:
            clock = 0
        elif clock is not None and last_step is not None and step == last_step + 1:
            clock += 1
        else:
            clock = None
        self._calls[index] = step, clock

    def note_action(self, action: Any, index: int = 0) -> None:
        self._clone.note_action(action, index)
        self.histories[index].note_action(action)

    def fingerprint(self, index: int = 0) -> Hashable:
        """Of the belief. The true state's would make the search's seed depend on the truth."""
        true: Any = self._clone.fingerprint(index)
        if true is None or index not in self._fingerprints:
            return true
        _, n_edits_of_shared_values = true
        return self._fingerprints[index], n_edits_of_shared_values

    def protected(self, index: int, seed: int, has_hooks: bool) -> AbstractContextManager[None]:
        return nullcontext() if self._roots.trace else self._clone.protected(index, seed, has_hooks)

    def root(self, observation: Any, index: int = 0) -> Belief:
        checked = self._clone.root(observation, index)
        self._factory = self._roots.trace = None
        self._fingerprints.pop(index, None)
        if checked.last_outcome is not None:  # The next step only resets, so nothing is unknown.
            return Belief((checked,))
        capture, history = self._roots.capture(index), self.histories[index]
        simulator, surroundings = self._roots.simulator, self._roots.surroundings
        with surroundings.borrowed():
            history.add(capture, simulator, observation, self._clock(index))
        present, n = capture.state._replace(unreadable=checked.unreadable), _n_states(capture)
        if self.hook is None:
            drawn = self._filter(index).states(simulator, surroundings, present, history, n)
        else:
            rng = np.random.default_rng([self._seed, int.from_bytes(history.digest)])
            is_first = not self._has_checked_hook
            drawn = draw(self._roots, present, self.hook, rng, n, check_hook=is_first)
            self._has_checked_hook = True
        mask = checked.mask if checked.mask is not None else _mask_in(simulator, present)
        states = self._roots.convert([state._replace(mask=mask) for state in drawn], index)
        self._fingerprints[index] = history.digest, hash(drawn[0].values.fingerprint())
        self._factory = self._roots.factory
        return Belief(states)

    def _clock(self, index: int) -> int | None:
        limit = time_limit_of(self._clone.env, index)
        _, told = self._calls.get(index, (None, None))
        return told if limit is None else limit._elapsed_steps

    def _filter(self, index: int) -> ResetFilter:
        if index not in self._filters:
            known = {*self._known, *declared_known(self._clone.row(index)[0])}
            self._filters[index] = ResetFilter(self._seed, known)
        return self._filters[index]


def draw(
    roots: Roots,
    present: State,
    hook: LayersHook,
    rng: np.random.Generator,
    n: int,
    check_hook: bool,
) -> list[State]:
    """`n` states that the hook makes of `present`. `check_hook` refuses changes that they omit."""
    simulator, states = roots.simulator, []
    with roots.surroundings.borrowed():  # The hook may use them, or call code that does.
        roots.surroundings.reseed(int(rng.integers(2**62)))
        try:
            simulator.restore(present, 0)
            before = Capture(simulator.layers[0]).fingerprint if check_hook else None
            for seed in rng.integers(2**62, size=n).tolist():
                simulator.restore(present, seed)
                hook(simulator.layers, rng)
                states.append(simulator.snapshot()._replace(unreadable=present.unreadable))
            if check_hook and Capture(simulator.layers[0]).fingerprint != before:
                raise InputError(
                    "The resample hook changes something that all scenarios share: a space, a "
                    "name in plan_constants, a transition table or a physics engine's shapes. Let "
                    "it set a plain attribute, which the env's step then reads or applies."
                )
        finally:
            simulator.release()
    return states


def _mask_in(simulator: CloneSimulator, state: State) -> np.ndarray | None:
    """The agent is shown the real mask, so it holds in every scenario."""
    try:
        simulator.restore(state, 0)
        return simulator.action_mask()
    finally:
        simulator.release()


def _n_states(capture: Capture) -> int:
    """How many states fit the memory budget. Sizes are rounded, or they would leak the truth."""
    values = capture.state.values
    size = len(values.stream) + sum(
        x.nbytes for x in values.out_of_band if isinstance(x, np.ndarray)
    )
    most = _NATIVE_STATES if capture.engines else _MAX_STATES
    return min(max(_MAX_BYTES >> size.bit_length(), _MIN_STATES), most)
