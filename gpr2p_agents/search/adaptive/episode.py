"""What the adaptive search knows within one episode, and how it spends a decision."""

import contextlib

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.bench import Bench, OutOfTimeError
from gpr2p_agents.search.adaptive.budget import Purse
from gpr2p_agents.search.adaptive.evolver import Evolver
from gpr2p_agents.search.adaptive.race import Learner, Race
from gpr2p_agents.search.adaptive.refining.refiner import Refiner
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.sizes import RoundSizes
from gpr2p_agents.search.protocols import RUNNING

_FIRST_EFFORT = 3.0  # shares, for the decision that has no plan to start from
_LEAST_EFFORT = 1 / 16  # while a long plan holds and nothing improves it
_FIRST_PAUSE = 8  # decisions between races; three times as many after each that changes nothing
_SHORTEST_LEAD = 96  # steps of a long plan that does not end the episode, before it is renewed
_LONE_STRETCH = 4 / 3  # of the horizon, on a model too inexact for long routes to rescue the plan
_RELIEF_PAUSE = 24  # decisions between the refiner's attempts to finish in the evolver's place


class Episode:
    def __init__(self, purse: Purse, has_policy: bool, uses_gp: bool, may_borrow: bool) -> None:
        self.purse = purse
        self._has_policy, self._uses_gp = has_policy, uses_gp
        self._refiner: Refiner | None = None
        self._learner: Learner | None = None
        self._steps_taken = 0  # since the last decision
        self._reach = 0  # steps of a long plan that the refiner has taken over
        self._effort = _FIRST_EFFORT if may_borrow else 1.0
        self._next_race, self._pause = 0 if may_borrow else _FIRST_PAUSE, _FIRST_PAUSE
        self._may_learn = True
        self._was_failing = self._surviving = False
        self.age = 0
        self.route: Route
        self.value = 0.0
        self.is_flat = False

    def move_on(self) -> None:
        self.age += 1
        self._steps_taken += 1
        self._reach = max(self._reach - 1, 0)

    def decide(self, bench: Bench) -> RootStatistics:
        self.purse.earn()
        steps, self._steps_taken = self._steps_taken, 0
        if self._learner is not None:
            with contextlib.suppress(OutOfTimeError):
                self._learner.move_on(bench, steps)
            if self._is_relieved(bench, self._learner):
                self._learner, steps = None, 0
            elif self._learner.route.length:
                return self._follow(bench, self._learner)
        refiner = self._refiner = self._refiner or Refiner(bench, self._has_policy, self._uses_gp)
        refiner.move_on(steps, self._horizon(bench))
        races = bench.settings.look_ahead and not self._has_policy and self._learner is None
        races &= bench.is_faithful or self.age > 0  # a real step shows how good the model is
        is_due = races and self.age >= self._next_race
        trials = self._refine(bench, refiner, time_share=0.5 if is_due else 1.0)
        if races and (is_due or self._is_in_trouble(bench, refiner)):
            trials += self._race(bench, refiner)
            if self._learner is not None:
                self._refiner = None
                return self._follow(bench, self._learner)
        self.route, self.value = refiner.best.route, refiner.best.value
        has_rivals = trials.sum() > 1
        self.is_flat = has_rivals and refiner.is_flat and not self.route.is_success(bench.gamma)
        return refiner.statistics(trials, exact=not (bench.random or bench.noisy))

    def commit(self, action: np.ndarray) -> None:
        if self._refiner is not None:
            self._refiner.settle_on(action)
            self.route, self.value = self._refiner.best.route, self._refiner.best.value
            if self._learner is not None:  # it had nothing to offer this once
                self._refiner = None

    def _horizon(self, bench: Bench) -> int:
        settings = bench.settings
        if settings.look_ahead:
            stretch = 1.0 if bench.is_faithful else _LONE_STRETCH
        else:
            stretch = 2.0 if self._surviving and settings.extend_survival else 1.0
        return max(round(stretch * settings.horizon), self._reach)

    def _refine(self, bench: Bench, refiner: Refiner, time_share: float = 1.0) -> np.ndarray:
        """Spend the decision's routine budget. Returns each tree's trials."""
        sizes = RoundSizes(bench, self._effort * self.purse.routine(), time_share)
        trials, gained = np.zeros(bench.settings.n_trees, np.int64), False
        while size := sizes.next(len(refiner.plan.offsets), refiner.trial_length):
            played = refiner.improve(bench, bench.root, *size)
            trials[: len(played)] += played
            gained |= refiner.gained
        holds = self._reach > 0 and not gained
        self._effort = max(min(self._effort, 1.0) / 2, _LEAST_EFFORT) if holds else 1.0
        route = refiner.best.route
        self._surviving = refiner.early_ends > 0.25 and not np.ptp(
            route.rewards[:-1] if route.length > 1 else route.rewards
        )
        if self._reach and route.is_success(bench.gamma):
            self._reach = _with_slack(route, bench.gamma)
        return trials

    def _is_relieved(self, bench: Bench, learner: Learner) -> bool:
        """Whether a new refiner takes over. A law that comes near a goal often cannot finish."""
        if not isinstance(learner, Evolver) or self.age % _RELIEF_PAUSE:
            return False
        refiner = Refiner(bench, self._has_policy, self._uses_gp)
        refiner.move_on(0, _SHORTEST_LEAD)
        self._refine(bench, refiner)
        route, rival = refiner.best.route, learner.route.value(bench.gamma)
        if not (route.is_success(bench.gamma) and refiner.best.value > rival):
            return False
        self._refiner, self._reach = refiner, _with_slack(route, bench.gamma)
        self._next_race = self.age + self._reach
        return True

    def _is_in_trouble(self, bench: Bench, refiner: Refiner) -> bool:
        """Whether the best plan has begun to fail, or a long one is running out."""
        route = refiner.best.route
        was_failing, self._was_failing = self._was_failing, route.is_failure(bench.gamma)
        runs_out = 0 < self._reach < _SHORTEST_LEAD and route.end == RUNNING
        can_pay = self.purse.balance > -self.purse.share * route.length
        return can_pay and (runs_out or (self._was_failing and not was_failing))

    def _race(self, bench: Bench, refiner: Refiner) -> np.ndarray | int:
        """Returns the trials of each tree that went into taking over the winner's route."""
        if self.purse.balance < -self.purse.share * max(_FIRST_EFFORT, refiner.best.route.length):
            return 0
        is_failing = refiner.best.route.is_failure(bench.gamma)
        may_learn = bench.is_faithful and (self._may_learn or is_failing)
        race = Race(bench, refiner, may_learn)
        winner = race.run()
        self._may_learn &= not race.learned
        self._learner = winner.learner
        self._pause = 3 * self._pause if winner.route is None else _FIRST_PAUSE
        self._next_race = self.age + self._pause
        if winner.route is None:
            if refiner.best.route.end == RUNNING:
                self._reach = 0
            return self._refine(bench, refiner) if race.changed_plan else 0
        if winner.route.end == RUNNING:
            self._next_race = self.age + max(winner.route.length - _SHORTEST_LEAD, _FIRST_PAUSE)
        self._reach, self._effort = _with_slack(winner.route, bench.gamma), 0.5
        refiner.adopt(winner.route, self._horizon(bench))
        return self._refine(bench, refiner)

    def _follow(self, bench: Bench, learner: Learner) -> RootStatistics:
        self.route, self.value = learner.route, learner.route.value(bench.gamma)
        self.is_flat = False
        return learner.statistics(bench)


def _with_slack(route: Route, gamma: float) -> int:
    """Its length, and room for noise to delay an arrival."""
    return route.length + (2 + route.length // 16 if route.is_success(gamma) else 0)
