"""Replays plans on the clone, since a search reaches states that random actions do not.

A clone's step costs as much as thousands of traced ones, so not all of each plan is replayed at
once. A plan that meets an ending or a reward unlike all that have been checked is replayed up to
there before it is acted on. Besides, each decision checks a random action, and a few more steps of
a recent plan. Under a deadline, a replay that runs out of time goes on at the next decisions.
"""

import itertools
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numba
import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.models.traced.factory import State
from gpr2p_agents.models.traced.step_checker import StepChecker
from gpr2p_agents.models.traced.trace import Trace
from gpr2p_agents.search.layout import conform
from gpr2p_agents.search.protocols import ADVANCE, RULED_OUT, RUNNING, WIDTH
from gpr2p_agents.search.streams import bits_at

_JUMP = 0.05  # A reward is new if this share of the checked range lies between it and them all.
_NOISY_JUMP = 0.5  # With noise, this share of each checked reward is added to that distance.
_NOISY_TRIES = 4  # to meet a new outcome again, with the clone's own random numbers
# In traced operations: each decision's budget for routine replay, and a replayed step's fixed cost.
_ROUTINE_WORK, _WORK_OF_A_STEP = 2200, 500

Replay = tuple[Any, np.ndarray]  # a clone's state, and the actions to take from it


class PlanChecker:
    """For one trace. Its methods raise what `StepChecker.compare` raises."""

    def __init__(self, trace: Trace, step_checker: StepChecker, simulator: Any) -> None:
        self.trace, self.step_checker, self.simulator = trace, step_checker, simulator
        self._checked = np.empty((0, 2))  # rewards, each with its end flag
        self._routine: Replay | None = None
        self._unfinished: Replay | None = None  # of something new, cut short by the deadline
        self._n_seeds, self._deadline = 0, np.inf
        self._play: Any = None
        self._routine_steps = _ROUTINE_WORK / (_WORK_OF_A_STEP + len(trace.for_checks.instructions))
        self._steps_due = 0.0  # A slow step is replayed only every few decisions.

    def check(
        self, cloned: Any, state: State, plans: Sequence[np.ndarray], is_new: bool, seconds: float
    ) -> None:
        """`cloned` and `state` are one root. `plans[0]` was chosen. `is_new`: an episode began."""
        self._deadline = time.perf_counter() + seconds
        if is_first := is_new or not len(self._checked):
            self._checked, self._routine = np.empty((0, 2)), None
            self._replay_and_mark(cloned, plans[0])
        else:
            self._replay(cloned, plans[0], most=1)
            if self._unfinished:
                self._replay_and_mark(*self._unfinished)
        for plan in plans:
            if not self._unfinished and self._has_time():
                self._replay_new_outcomes(cloned, plan, self._predict(state, plan))
        if self._has_time():
            self._replay(cloned, np.array([*self.step_checker.random_actions(1)]), most=1)
        n_steps, self._steps_due = divmod(self._steps_due + self._routine_steps, 1)
        if n_steps and not is_first and self._has_time():
            start, actions = self._routine or (cloned, plans[0])
            self._routine = self._rest(actions, self._replay(start, actions, int(n_steps)))

    def _replay_new_outcomes(self, cloned: Any, plan: np.ndarray, outcomes: np.ndarray) -> None:
        for _ in range(_NOISY_TRIES if self.trace.factory.program.is_random else 1):
            if self._unfinished or not len(new := np.flatnonzero(self._are_new(outcomes))):
                return
            self._replay_and_mark(cloned, plan[: new[-1] + 1])
        if not self._unfinished:
            self._mark_checked(outcomes)  # Or a rare outcome would be replayed at every decision.

    def _replay_and_mark(self, cloned: Any, actions: np.ndarray) -> None:
        self._mark_checked(outcomes := self._replay(cloned, actions, len(actions)))
        self._unfinished = None if self._has_time() else self._rest(actions, outcomes)

    def _rest(self, actions: np.ndarray, outcomes: np.ndarray) -> Replay | None:
        """What is left of the replay that has just given these outcomes."""
        goes_on = 0 < len(outcomes) < len(actions) and outcomes[-1, 1] == RUNNING
        return (self.simulator.snapshot(), actions[len(outcomes) :]) if goes_on else None

    def _has_time(self) -> bool:
        return time.perf_counter() < self._deadline

    def _replay(self, cloned: Any, actions: np.ndarray, most: int) -> np.ndarray:
        """Compare up to `most` steps. The first is taken even after the deadline."""
        self._n_seeds += 1
        self.simulator.restore(cloned, self._n_seeds)
        if (found := self.trace.read(self.simulator.layers[0])) is None:
            return np.empty((0, 2))  # The user has changed a table that an earlier state borrows.
        in_time = itertools.takewhile(lambda _: self._has_time(), actions[1:most])
        taken = itertools.chain(actions[:1], in_time)
        return self.step_checker.compare(self.trace, self.simulator, *found, taken)

    def _predict(self, state: State, plan: np.ndarray) -> np.ndarray:
        """The rewards and end flags (T, 2) of the compiled step."""
        factory = self.trace.factory
        block = np.zeros(factory.n_rows(factory.program) * WIDTH)
        actions = np.array(plan, float, order="C")
        layout = self.step_checker.layout
        arguments = block, *state, layout, factory.mask_size, actions, self._n_seeds
        if self._play is None:  # One kernel serves all traces, through a function pointer.
            play = _play.compile((numba.types.FunctionType(ADVANCE), *map(numba.typeof, arguments)))
            self._play = partial(play, factory.stepper(state).advance)
        return self._play(*arguments)

    def _are_new(self, outcomes: np.ndarray) -> np.ndarray:
        rewards, ends = _finite(outcomes).T
        known_rewards, known_ends = self._checked.T
        usual = known_rewards[np.abs(known_rewards) < -RULED_OUT]
        tolerance = _JUMP * np.ptp(usual) + 1e-5 * np.abs(usual).max() if len(usual) else 0.0
        scatter = _NOISY_JUMP * np.abs(known_rewards) * self.trace.factory.program.is_random
        is_near = np.abs(rewards[:, None] - known_rewards) <= tolerance + scatter
        return ~(is_near & (ends[:, None] == known_ends)).any(axis=1)

    def _mark_checked(self, outcomes: np.ndarray) -> None:
        """Record outcomes as checked. One that is near a recorded one is not stored."""
        outcomes = _finite(outcomes)
        while len(outcomes := outcomes[self._are_new(outcomes)]):
            self._checked = np.vstack([self._checked, outcomes[np.abs(outcomes[:, 0]).argmax()]])


def _finite(outcomes: np.ndarray) -> np.ndarray:
    return np.where(np.abs(outcomes) < -RULED_OUT, outcomes, RULED_OUT)


@kernel
def _play(
    advance: Any,
    block: np.ndarray,
    state: np.ndarray,
    params: np.ndarray,
    layout: np.ndarray,
    mask_size: int,
    actions: np.ndarray,
    seed: int,
) -> np.ndarray:
    column, outcomes = block[::WIDTH], np.empty((len(actions), 2))
    n_state, reward_row = len(state), len(state) + actions.shape[1]
    seeds = np.empty(1, np.uint64)
    for k in range(n_state):
        column[k] = state[k]
    for t in range(len(actions)):
        action = conform(layout, actions[t], column[n_state - mask_size : n_state] > 0)
        for k in range(len(action)):
            column[n_state + k] = action[k]
        seeds[0] = bits_at(seed, t)
        advance(block, seeds, params)
        outcomes[t, 0], outcomes[t, 1] = column[reward_row], column[reward_row + 1]
        if outcomes[t, 1] != RUNNING or np.isnan(outcomes[t, 0]):
            return outcomes[: t + 1]
    return outcomes
