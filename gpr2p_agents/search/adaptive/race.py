"""Which strategy suits the env from here? Each plays ahead in simulation, and the best route wins.

The refiner is the default. The others enter only where it has shown a weakness.
"""

import contextlib
import copy
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.bench import Bench, OutOfTimeError
from gpr2p_agents.search.adaptive.explorer import explore
from gpr2p_agents.search.adaptive.learning.pathfinder import Pathfinder
from gpr2p_agents.search.adaptive.refining.plans import idle_action, reach_of
from gpr2p_agents.search.adaptive.refining.refiner import Refiner
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.layout import HIGH, LOW
from gpr2p_agents.search.protocols import RUNNING, TERMINATED

_EXPEDITIONS = 32, 160, 512  # depths. A short one first: a near goal leaves few steps to pay
_SAFE_RACE, _WARY_RACE = 120, 240  # steps; the longer where trials end early
_WORTH_LEARNING = 300  # steps of an episode that must be left
_LOUD_NOISE = 0.1  # how far noise moves the env, relative to how far actions do
_SETTLED = 0.02  # the rewards' recent range, relative to their whole range
_PROBE_STEPS, _PROBES = 8, 6


class Winner(NamedTuple):
    """Both are None if the refiner is to go on as it is."""

    route: Route | None = None  # for the refiner to take over
    pathfinder: Pathfinder | None = None


class Race:
    def __init__(self, bench: Bench, refiner: Refiner, may_learn: bool) -> None:
        self._bench, self._refiner, self._may_learn = bench, refiner, may_learn
        self._gamma = bench.gamma
        self._idle = idle_action(bench.layout)
        self._reach = reach_of(bench.layout, refiner.plan.actions)
        self._leader, self._winner = refiner.best.route, Winner()
        self.learned = False  # whether a pathfinder took part

    def run(self) -> Winner:
        with contextlib.suppress(OutOfTimeError):
            self._run()
        return self._winner

    def _run(self) -> None:
        bench, refiner, gamma = self._bench, self._refiner, self._gamma
        is_loud = bench.noisy and self._noise() > _LOUD_NOISE
        if self._leader.is_success(gamma):
            if not is_loud and self._leader.length > 4:
                self._explore(self._leader.length)  # for a quicker way
            return
        if is_loud and not refiner.is_flat:
            return
        self._explore(_EXPEDITIONS[0])
        if self._leader.is_success(gamma) or bench.steps_left <= _EXPEDITIONS[0]:
            return
        is_dangerous = refiner.early_ends > 0 or self._saw_endings
        length = min(_WARY_RACE if is_dangerous else _SAFE_RACE, bench.steps_left)
        if not refiner.is_flat and self._leader.end == RUNNING:
            self._leader, self._winner = self._rehearse(length), Winner()
            if self._leader.is_success(gamma):
                return
        has_room = not (refiner.is_flat or _has_settled(self._leader))
        can_learn = self._may_learn and not is_loud and bench.steps_left >= _WORTH_LEARNING
        is_long = self._leader.end == TERMINATED or self._leader.end == RUNNING
        if can_learn and has_room and is_long and not bench.compiled:
            self._learn(length)
            return
        for depth in _EXPEDITIONS[1:]:
            if self._leader.is_success(gamma) or not self._explore(depth):
                break
        if can_learn and self._leader.is_failure(gamma) and is_dangerous:
            self._learn(length)

    def _noise(self) -> float:
        """How far noise scatters the features, relative to how far random actions do."""
        bench = self._bench
        actions = self._refiner.plan.actions[:_PROBE_STEPS]
        scenarios = bench.scenarios(_PROBES)
        by_noise = bench.play(actions, seeds=scenarios)[0]
        pushes = self._reach * bench.rng.uniform(-1, 1, (_PROBES, 1, len(self._reach)))
        by_actions = [bench.play(actions + push, seeds=scenarios[:1])[0] for push in pushes]
        t = min(by_noise.lengths.min(), *(played.lengths[0] for played in by_actions))
        with np.errstate(all="ignore"):
            noise = by_noise.features[:, t].std(axis=0)
            control = np.std([played.features[0, t] for played in by_actions], axis=0)
            shares = (noise / (noise + control))[noise + control > 0]
        return float(np.nan_to_num(shares).mean()) if len(shares) else 0.0

    def _explore(self, depth: int) -> bool:
        """Returns whether a deeper expedition could find more."""
        bench = self._bench
        routes = explore(bench, min(depth, bench.steps_left), self._idle, self._reach)
        self._saw_endings = any(route.end == TERMINATED for route in routes)
        until = max(route.length for route in [*routes, self._leader])
        best = max(routes, key=lambda route: self._rank(route, until))
        goes_on = any(route.end == RUNNING for route in routes)
        if bench.noisy:  # each tree has met one scenario, and may have been lucky in it
            played, _ = bench.play(best.actions, seeds=bench.scenarios(_PROBES))
            replays = [Route.of(played, b) for b in range(_PROBES)]
            replays.sort(key=lambda route: route.value(self._gamma, until))
            replay = replays[-2]  # the refiner will have a try at the other scenarios
            best = replay if replay.end != RUNNING else replay._replace(actions=best.actions)
        if self._rank(best, until) > self._rank(self._leader, until):
            self._leader, self._winner = best, Winner(route=best)
        return goes_on

    def _rehearse(self, length: int) -> Route:
        """What the refiner would do, on a fraction of its budget."""
        bench, refiner = self._bench, copy.deepcopy(self._refiner)
        horizon, n_trees = bench.settings.horizon, bench.settings.n_trees
        stride = max(horizon // 3, 1)
        n_trials = max(min(bench.purse.share, 16_000) // (2 * n_trees * horizon), 3)
        route, spot = Route.empty(len(self._idle)), bench.root
        refiner.move_on(0, horizon)
        while route.end == RUNNING and route.length < length:
            for _ in range(2):
                bench.require_time(n_trees * n_trials * horizon)
                refiner.improve(bench, spot, n_trees, n_trials)
            offsets, gains = refiner.plan.offsets[:stride], refiner.plan.gains
            played, spot = bench.play(offsets, start=spot, gains=gains, keep_ends=True)
            route = route.then(Route.of(played, 0))
            refiner.move_on(stride, horizon)
        return route

    def _learn(self, length: int) -> None:
        bench = self._bench
        box = [self._idle - 2 * self._reach, self._idle + 2 * self._reach]
        pathfinder = Pathfinder(bench, np.clip(box, *bench.layout[[LOW, HIGH]]))
        self.learned = True
        pathfinder.extend(bench, bench.root, lead=length)
        until = min(4 * length, bench.steps_left)  # the rate counts most: it is still learning
        if self._rank(pathfinder.route, until) > self._rank(self._leader, until):
            self._leader, self._winner = pathfinder.route, Winner(pathfinder=pathfinder)

    def _rank(self, route: Route, until: int) -> tuple[float, bool, int]:
        """Of equal routes, one that is still open is better, and then one that sees further."""
        return (
            float(f"{route.value(self._gamma, until):.10g}"),
            route.end != TERMINATED,
            route.length,
        )


def _has_settled(route: Route) -> bool:
    """Whether its rewards have come to rest, as a regulator's do, or never moved at all."""
    rewards = route.rewards[:-1] if route.end == TERMINATED else route.rewards
    if len(rewards) < 4:
        return False
    recent = rewards[-len(rewards) // 4 :]
    has_fallen = route.end == TERMINATED and np.ptp(rewards) > 0
    return not has_fallen and bool(np.ptp(recent) <= _SETTLED * np.ptp(rewards))
