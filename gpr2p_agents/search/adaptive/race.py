"""Which strategy suits the env from here? Each plays ahead in simulation, and the best route wins.

The refiner is the default. The others enter only where it has shown a weakness.
"""

import contextlib
import copy
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.bench import Bench, OutOfTimeError
from gpr2p_agents.search.adaptive.budget import STEP_BUDGET
from gpr2p_agents.search.adaptive.evolver import Evolver
from gpr2p_agents.search.adaptive.explorer import explore
from gpr2p_agents.search.adaptive.learning.pathfinder import Pathfinder
from gpr2p_agents.search.adaptive.noise import measure_noise
from gpr2p_agents.search.adaptive.refining.paths import keeping_to
from gpr2p_agents.search.adaptive.refining.plans import idle_action, reach_of
from gpr2p_agents.search.adaptive.refining.refiner import Refiner
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.tabulating.survey import options_of
from gpr2p_agents.search.adaptive.tabulating.tabulator import Tabulator
from gpr2p_agents.search.layout import HIGH, LOW
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED

_EXPEDITIONS = 32, 160, 512  # depths. A short one first: a near goal leaves few steps to pay
_SAFE_RACE, _WARY_RACE = 120, 240  # steps; the longer where trials end early
_WORTH_LEARNING = 300  # steps of an episode that must be left
_SETTLED = 0.02  # the rewards' recent range, relative to their whole range
_NEAR_BEST = 0.2  # their distance from the highest, likewise
_REPLAYS = 6
_FORESIGHT = 0.3  # of the return: what seeing far ahead is worth where the env can end early
_PRACTICE = 64  # decisions' shares that a learner gets to prove itself

Learner = Evolver | Pathfinder | Tabulator
"""A strategy that decides in the refiner's place once it has won."""


class Winner(NamedTuple):
    """Both are None if the refiner is to go on."""

    route: Route | None = None  # for the refiner to take over
    learner: Learner | None = None


class Race:
    def __init__(self, bench: Bench, refiner: Refiner, may_learn: bool) -> None:
        self._bench, self._refiner, self._may_learn = bench, refiner, may_learn
        self._gamma = bench.gamma
        idle = idle_action(bench.layout)
        self._reach = reach_of(bench.layout, refiner.plan.actions)
        limits = bench.layout[[LOW, HIGH]]
        self._box = np.clip([idle - 2 * self._reach, idle + 2 * self._reach], *limits)
        self._leader, self._winner = refiner.best.route, Winner()
        self._is_dangerous = refiner.early_ends > 0  # whether trials have been seen to terminate
        self.learned = False  # whether a learner took part
        self.changed_plan = False  # whether the refiner has another plan than before

    def run(self) -> Winner:
        with contextlib.suppress(OutOfTimeError):
            noise = measure_noise(self._bench, self._refiner.plan.actions, self._reach)
            if noise.moves_env and (tabulator := self._tabulate()):
                return Winner(learner=tabulator)
            needs_feedback = noise.is_loud and not self._refiner.is_flat
            if needs_feedback:
                self._find_path()
                if self._bench.steps_left < _WORTH_LEARNING:
                    return self._winner  # nothing else suits such noise
            if not self._leader.is_success(self._gamma):
                self._look_further(self._may_learn, can_explore=not needs_feedback)
            elif self._leader.length > 4 and not noise.is_loud:
                self._explore(self._leader.length)  # for a quicker way
        return self._winner

    def _tabulate(self) -> Tabulator | None:
        bench, options = self._bench, options_of(self._bench.layout)
        if options is None:
            return None
        tabulator = Tabulator(options)
        return tabulator if tabulator.beats(bench, self._refiner.plan.actions) else None

    def _find_path(self) -> None:
        """Under loud noise no sequence of actions holds for long, unless feedback keeps to it."""
        bench, refiner = self._bench, self._refiner
        if refiner.plan.gains.size:
            depth = min(bench.settings.horizon, bench.steps_left)
            routes = explore(bench, depth, self._box, finely=True)
            routes.sort(key=lambda route: self._rank(route, depth))
            self.changed_plan = refiner.try_plans(bench, keeping_to(bench, routes[-2:], self._box))
            self._leader = refiner.best.route

    def _look_further(self, can_learn: bool, can_explore: bool) -> None:
        bench, refiner, gamma = self._bench, self._refiner, self._gamma
        if can_explore:
            self._explore(_EXPEDITIONS[0])
        if self._leader.is_success(gamma) or bench.steps_left <= _EXPEDITIONS[0]:
            return
        if not refiner.is_flat and self._leader.end == RUNNING:
            rehearsal = self._leader = self._rehearse()
            # Where only survival counts, the refiner may drift to a brink that this one has missed.
            survives = self._is_dangerous and rehearsal.end != TERMINATED and not bench.noisy
            is_worth_keeping = survives and not np.ptp(rehearsal.rewards)
            self._winner = Winner(route=rehearsal if is_worth_keeping else None)
        can_learn &= bench.steps_left >= _WORTH_LEARNING and self._leader.end != TRUNCATED
        # A rehearsal under noise is one sample: a landing that it just makes is not to be trusted.
        if self._leader.is_success(gamma) and not (bench.noisy and can_learn):
            return
        has_room = not (refiner.is_flat or _has_settled(self._leader))
        if can_learn and has_room and not bench.compiled:
            self._learn()
            return
        if has_room and not self._may_learn:
            return  # blind actions would lose as a learner has, or win by the model's errors
        for depth in _EXPEDITIONS[1:] if can_explore else ():
            if self._leader.is_success(gamma) or not self._explore(depth):
                break
        is_open = has_room and not self._leader.is_success(gamma)
        if can_learn and (is_open or (self._leader.is_failure(gamma) and self._is_dangerous)):
            self._learn()

    @property
    def _length(self) -> int:
        is_long = self._is_dangerous or (self._may_learn and self._refiner.plan.gains.size)
        return min(_WARY_RACE if is_long else _SAFE_RACE, self._bench.steps_left)

    def _explore(self, depth: int) -> bool:
        """Returns whether a deeper expedition could find more."""
        bench = self._bench
        routes = explore(bench, min(depth, bench.steps_left), self._box)
        self._is_dangerous |= any(route.end == TERMINATED for route in routes)
        # One step more, or a route that has not arrived would tie with one that just has.
        until = 1 + max(route.length for route in [*routes, self._leader])
        best = max(routes, key=lambda route: self._rank(route, until))
        goes_on = any(route.end == RUNNING for route in routes)
        if bench.noisy:  # each tree has met one scenario, and may have been lucky in it
            played, _ = bench.play(best.actions, seeds=bench.scenarios(_REPLAYS))
            replays = [Route.of(played, b) for b in range(_REPLAYS)]
            replays.sort(key=lambda route: route.value(self._gamma, until))
            # The refiner can mend a near miss, but not a crash.
            crashes = any(route.is_failure(self._gamma) for route in replays)
            replay = replays[1 if crashes else -2]
            best = replay if replay.end != RUNNING else replay._replace(actions=best.actions)
        if self._rank(best, until) > self._rank(self._leader, until) and self._is_credible(best):
            self._leader, self._winner = best, Winner(route=best)
        return goes_on

    def _is_credible(self, route: Route) -> bool:
        """An inexact model drifts, so only a goal or a first reward is worth a long route."""
        return self._bench.is_faithful or self._refiner.is_flat or route.is_success(self._gamma)

    def _rehearse(self) -> Route:
        """What the refiner would do, on a fraction of its budget."""
        bench, refiner = self._bench, copy.deepcopy(self._refiner)
        horizon, n_trees = bench.settings.horizon, bench.settings.n_trees
        stride = max(horizon // 3, 1)
        n_trials = max(min(bench.purse.share, 16_000) // (2 * n_trees * horizon), 3)
        route, spot = Route.empty(len(self._reach)), bench.root
        refiner.move_on(0, horizon)
        while route.end == RUNNING and route.length < self._length:
            for _ in range(2):
                bench.require_time(n_trees * n_trials * horizon)
                refiner.improve(bench, spot, n_trees, n_trials)
                self._is_dangerous |= refiner.early_ends > 0
            offsets, gains = refiner.plan.offsets[:stride], refiner.plan.gains
            played, spot = bench.play(offsets, start=spot, gains=gains, keep_ends=True)
            route = route.then(Route.of(played, 0))
            refiner.move_on(stride, horizon)
        return route

    def _learn(self) -> None:
        """A linear law needs few features. Where it may fall, a checked route is safer."""
        bench, self.learned = self._bench, True
        steps = _PRACTICE * min(bench.purse.share, 2 * STEP_BUDGET)
        learner: Evolver | Pathfinder
        if self._refiner.plan.gains.size and (bench.noisy or not self._is_dangerous):
            learner = Evolver(bench, self._box)
            learner.evolve(bench, steps)
            until = max(learner.route.length, self._leader.length)
        else:
            learner = Pathfinder(bench, self._box)
            learner.practise(bench, steps)
            until = min(4 * self._length, bench.steps_left)  # its rate counts: it is still learning
        value, rival = (x.value(self._gamma, until) for x in (learner.route, self._leader))
        if self._is_dangerous and not learner.route.is_failure(self._gamma):
            rival -= _FORESIGHT * abs(rival)
        if value > rival:
            self._leader, self._winner = learner.route, Winner(learner=learner)

    def _rank(self, route: Route, until: int) -> tuple[float, bool, int]:
        """Of equal routes, one that is still open is better, and then one that sees further."""
        return (
            float(f"{route.value(self._gamma, until):.10g}"),
            route.end != TERMINATED,
            route.length,
        )


def _has_settled(route: Route) -> bool:
    """Whether its rewards have come to rest at their best, as a regulator's do, or never moved."""
    rewards = route.rewards[:-1] if route.end == TERMINATED else route.rewards
    if len(rewards) < 4:
        return False
    recent = rewards[-len(rewards) // 4 :]
    has_fallen = route.end == TERMINATED and np.ptp(rewards) > 0
    is_steady = np.ptp(recent) <= _SETTLED * np.ptp(rewards)
    is_near_best = rewards.max() - recent.max() <= _NEAR_BEST * np.ptp(rewards)
    return not has_fallen and bool(is_steady and is_near_best)
