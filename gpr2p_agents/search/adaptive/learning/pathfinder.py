"""Keeps a route well ahead of the env, leg by leg, and backs up wherever it leads to a fall."""

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.learning.critic import Learner
from gpr2p_agents.search.adaptive.learning.legs import Finding, Leg
from gpr2p_agents.search.adaptive.roots import root_statistics
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Spots, joined
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED

_DEPTH, _ADVANCE = 32, 16  # steps of a leg that are searched, and that are kept
_SAFE_LEAD, _WARY_LEAD = 24, 160  # steps ahead of the env
_WIDTHS = 8, 256
_SAFE_COST, _WARY_COST = 0.35, 0.1  # of a decision's share, for each step that a leg adds
# Falls teach the critics that all is lost, and then only a dive pays. Caution breaks that circle.
_WARIER, _BOLDER, _MOST_CAUTION = 0.12, 0.06, 0.8  # for a repeated fall, for a new leg, and in all
_BONUS = 8  # good rewards
_NOISE = 1.0  # in half widths of the action box


class Pathfinder:
    def __init__(self, bench: Bench, box: np.ndarray) -> None:
        rng = np.random.default_rng(bench.new_seed())
        self._learner = Learner(bench.root.features.shape[1], box, rng)
        self._noise = _NOISE * np.ptp(box, axis=0) / 2
        self.route = Route.empty(box.shape[1])
        self._caution = 0.0
        self._is_wary = False  # until trials end early
        self._farthest, self._retreat = 0, _ADVANCE

    def practise(self, bench: Bench, steps: float) -> None:
        """Lay as long a route as so many steps allow: its last legs show what has been learned."""
        limit, end = bench.steps + steps, bench.root
        while bench.steps < limit and self.route.end == RUNNING:
            end = self._add_leg(bench, end, self._leg_size(bench), may_retry=True)
        self._extend(bench, end)

    def move_on(self, bench: Bench, steps: int) -> None:
        route = self.route
        self.route = Route(route.actions[steps:], route.rewards[steps:], route.end)
        self._farthest = max(self._farthest - steps, 0)
        end = self._check(bench)
        may_retry = self._credit(bench) >= 2 * self._leg_size(bench)
        if may_retry and self._falls(self.route, bench.gamma):
            end = self._back_up(bench)
        self._extend(bench, end)

    def statistics(self, bench: Bench) -> RootStatistics:
        """The route's first action is the one root action: its rivals were pruned steps ago."""
        bench.trials += 1
        return root_statistics(
            actions=self.route.actions[:1],
            values=np.array([self.route.value(bench.gamma)]),
            trees=np.zeros(1, np.int64),
            confirmed=np.ones(1, np.bool_),
            trials=np.array([bench.trials]),
            exact=not bench.random,
        )

    def _check(self, bench: Bench) -> Spots:
        """Play the route again, keep the part that still holds, and give the spot at its end."""
        expected = self.route
        self.route, end = bench.follow(expected.actions)
        tolerance = 0.02 * np.abs(expected.rewards).mean() if expected.length else 0.0
        gaps = np.abs(self.route.rewards - expected.rewards[: self.route.length])
        wrong = np.flatnonzero(~(gaps <= tolerance))
        if len(wrong) or self.route.length < expected.length or self.route.end != expected.end:
            holds = wrong[0] if len(wrong) else self.route.length - 1
            self.route, end = bench.follow(expected.actions[: max(holds - _ADVANCE, 0)])
            self._farthest, self._retreat = self.route.length, _ADVANCE
        return end

    def _extend(self, bench: Bench, end: Spots) -> None:
        """Add legs until the route is far enough ahead, or no more can be afforded."""
        usual = self._leg_size(bench)
        while self.route.end == RUNNING and self.route.length < (
            _WARY_LEAD if self._is_wary else _SAFE_LEAD
        ):
            credit = self._credit(bench)
            in_time = bench.stopwatch.steps_left() / 2  # learning takes time too
            if self.route.length and min(credit, in_time * 4) < usual:
                return
            size = min(usual, in_time, usual if credit >= usual else bench.purse.routine())
            end = self._add_leg(bench, end, size, may_retry=credit >= 2 * usual)

    def _falls(self, route: Route, gamma: float) -> bool:
        """Where steps can pay, only a bonus makes an ending good, however badly it was going."""
        if route.end != TERMINATED:
            return False
        hope = self._learner.good_reward
        return route.is_failure(gamma) or (hope > 0 and route.rewards[-1] < _BONUS * hope)

    def _leg_size(self, bench: Bench) -> float:
        """Where trials end early, most of the budget is kept for backing up."""
        return (
            (_WARY_COST if self._is_wary else _SAFE_COST) * min(bench.purse.share, 8000) * _ADVANCE
        )

    def _credit(self, bench: Bench) -> int:
        """A decision may borrow against the steps that the episode is expected to last."""
        expected = min(self._farthest + 2 * _WARY_LEAD, bench.steps_left)
        return bench.purse.balance + bench.purse.share * expected

    def _add_leg(self, bench: Bench, end: Spots, size: float, may_retry: bool) -> Spots:
        n_trees, gamma = bench.settings.n_trees, bench.gamma
        width = int(np.clip(size / (n_trees * _DEPTH), *_WIDTHS))
        bench.require_time(n_trees * width * _DEPTH)
        networks, scenarios = self._learner.packed(), bench.scenarios(n_trees)
        leg = Leg(
            start=end,
            depth=_DEPTH,
            width=width,
            is_wary=self._is_wary,
            caution=self._caution,
            noise=self._noise,
            networks=networks,
            scenarios=scenarios,
            seed=bench.new_seed(),
        )
        shares = bench.grow(leg, n_trees, n_trees * width * _DEPTH)
        findings: list[Finding] = [finding for share in shares for finding in share]
        bench.trials += n_trees * width
        self._learner.learn(joined([finding.steps for finding in findings]), self._caution)

        endings = [finding.ending for finding in findings if finding.ending is not None]
        ending = max(endings, key=lambda route: route.value(gamma), default=None)
        if ending is not None and ending.end != TRUNCATED:
            self._is_wary = True
        options = [(x.running.value(gamma), x.outlook, x.running) for x in findings if x.running]
        if options:
            value, outlook, running = max(options, key=lambda x: (1 - self._caution) * x[0] + x[1])
            piece = running.head(_ADVANCE)
            # A dive can look good beside the outlook of critics that have learned little yet.
            is_safe = ending is not None and not self._falls(self.route.then(ending), gamma)
            if ending is not None and is_safe and ending.value(gamma) > value + max(outlook, 0.0):
                piece = ending
        else:
            assert ending is not None
            is_fall = self._falls(self.route.then(ending), gamma)
            if is_fall and may_retry and self.route.length:
                return self._back_up(bench)
            piece = ending.head(max(ending.length // 2, 1)) if is_fall else ending
        played, end = bench.play(piece.actions, start=end, keep_ends=True)
        self.route = self.route.then(Route.of(played, 0))
        if self.route.length > self._farthest:
            self._caution = max(self._caution - _BOLDER, 0.0)
            self._farthest, self._retreat = self.route.length, _ADVANCE
        return end

    def _back_up(self, bench: Bench) -> Spots:
        """Twice as far as the last time, until the route has got past the place of the fall."""
        kept = max(self.route.length - self._retreat, 0)
        if self._retreat > _ADVANCE:
            self._caution = min(self._caution + _WARIER, _MOST_CAUTION)
        self._retreat = 2 * self._retreat if 2 * self._retreat < _WARY_LEAD else _ADVANCE
        self.route, end = bench.follow(self.route.actions[:kept])
        return end
