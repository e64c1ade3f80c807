"""Keeps a frontier of routes well ahead of the env, and backs up wherever all of them fall."""

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.learning.guide import SEGMENT, Guide
from gpr2p_agents.search.adaptive.learning.lines import Frontier, Lines
from gpr2p_agents.search.adaptive.roots import root_statistics
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.protocols import RUNNING

# Steps ahead of the env: when the frontier is grown again, and how far.
_SAFE_LEAD, _WARY_LEAD = (24, 40), (176, 224)
_SHORT_ROUTE, _ATTEMPTS = 64, 3  # while surprises keep coming: steps, and tries to last so long
_PRACTICE_LENGTH, _PRACTICE_WIDTH = 160, 200
_NARROWEST, _WIDEST = 16, 2400  # children of a frontier
_STRIDE = 16  # steps between the frontiers that are remembered
_RETREAT = 48  # steps, at a first dead end
_SURPRISES_APART = 64  # steps. Closer ones mean that no long route will hold
_PROOF = 32  # steps that the frontier must have gone past an arrival, to be compared with it
_LONGEST = 1000  # steps for which a route's rate is taken to go on


class Pathfinder:
    def __init__(self, bench: Bench, box: np.ndarray) -> None:
        self._box, self._guide = box, Guide(bench, box)
        self.route = Route.empty(box.shape[1])
        self._lines = Lines.of(self.route)
        self._earlier: list[Lines] = []
        self._arrival: Route | None = None
        self._is_stuck = False  # whether `route` leads to a fall
        self._farthest, self._retreat, self._dead_end = 0, _RETREAT, 0
        self._since_surprise, self._is_unsure = _SURPRISES_APART, False

    def practise(self, bench: Bench, steps: float) -> None:
        """Learn, then lay a route.

        Networks can settle on a quick gain that strands them, like a beetle on its back. Their own
        steps then show them nothing better, so new ones get a turn.
        """
        route = self._learn(bench, self._guide, steps)
        if route.has_stalled:
            rival = Guide(bench, self._box)
            if self._learn(bench, rival, steps).value(bench.gamma) > route.value(bench.gamma):
                self._guide = rival
        self._extend(bench, max(self._lead[1], _PRACTICE_LENGTH))

    def move_on(self, bench: Bench, steps: int) -> None:
        self._drop(steps)
        self._check(bench)
        if self._is_unsure:
            self._start_afresh(bench)
            return
        if self._is_stuck and self._can_retry(bench):
            self._back_up(self.route.length)
        elif self.route.end != RUNNING or self.route.length >= self._lead[0]:
            return
        self._extend(bench, self._lead[1])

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

    def _learn(self, bench: Bench, guide: Guide, steps: float) -> Route:
        """From narrow frontiers that start at the root again and again. Gives the last whole route.

        One long frontier would show the networks little but the first gait that it fell into.
        """
        width, limit = min(_PRACTICE_WIDTH, self._width(bench)), bench.steps + steps
        route = self.route
        while bench.steps < limit:
            frontier: Frontier | None = Frontier.at_root(bench)
            while frontier and frontier.lines.length < _PRACTICE_LENGTH and bench.steps < limit:
                frontier, arrival, _ = guide.grow(bench, frontier, width)
                guide.note_progress()
                if frontier is None and arrival is None:
                    guide.note_dead_end()
            if frontier and frontier.lines.length >= _PRACTICE_LENGTH:
                route = frontier.lines.route(0)
        return route

    @property
    def _lead(self) -> tuple[int, int]:
        return _WARY_LEAD if self._guide.can_end else _SAFE_LEAD

    def _width(self, bench: Bench) -> int:
        """More action numbers need more children. Most of the budget is kept for backing up."""
        part = min((bench.layout.shape[1] + 2) / 40, 0.3)
        width = part * bench.purse.share
        if self._is_unsure or self._credit(bench) < width * _RETREAT:
            width = min(width, bench.purse.routine() / _SAFE_LEAD[1])
        return int(np.clip(width, _NARROWEST, _WIDEST))

    def _credit(self, bench: Bench) -> int:
        """A decision may borrow against the steps that the episode is expected to last."""
        expected = min(self._farthest + _WARY_LEAD[0], bench.steps_left)
        return bench.purse.balance + bench.purse.share * expected

    def _can_retry(self, bench: Bench) -> bool:
        return self._credit(bench) > bench.purse.share * _RETREAT

    def _drop(self, steps: int) -> None:
        """Forget the steps that have been taken, and every line that took others."""
        taken, route, arrival = self.route.actions[:steps], self.route, self._arrival
        self.route = route.rest(steps)
        self._lines = self._lines.after(taken) or Lines.of(self.route)
        self._earlier = [rest for lines in self._earlier if (rest := lines.after(taken))]
        is_open = arrival and arrival.length > steps and Lines.of(arrival).after(taken)
        self._arrival = arrival.rest(steps) if arrival and is_open else None
        self._farthest, self._dead_end = max(self._farthest - steps, 0), self._dead_end - steps
        self._since_surprise += steps
        self._is_unsure &= self._since_surprise < _SURPRISES_APART

    def _check(self, bench: Bench) -> None:
        """Play the route again. After a lone surprise, keep only the part well before it."""
        expected = self.route
        self.route, _ = bench.follow(expected.actions)
        tolerance = 0.02 * np.abs(expected.rewards).mean() if expected.length else 0.0
        is_right = np.isclose(
            self.route.rewards, expected.rewards[: self.route.length], rtol=0, atol=tolerance
        )
        if is_right.all() and (self.route.length, self.route.end) == (
            expected.length,
            expected.end if expected.length else RUNNING,
        ):
            return
        holds = self.route.length - 1 if is_right.all() else int(np.argmin(is_right))
        if not self._is_unsure:
            self.route = self.route.head(max(holds - _STRIDE, 0))
        self._lines, self._earlier, self._arrival = Lines.of(self.route), [], None
        self._is_stuck, self._retreat = False, _RETREAT
        self._farthest = self._dead_end = self.route.length
        self._is_unsure, self._since_surprise = self._since_surprise < _SURPRISES_APART, 0

    def _start_afresh(self, bench: Bench) -> None:
        """A short route from the root, at each segment and whenever the last would now end."""
        length = min(_SHORT_ROUTE, self._lead[1])
        if self.route.end == RUNNING and length - SEGMENT < self.route.length <= length:
            return
        for _ in range(_ATTEMPTS):
            frontier: Frontier | None = Frontier.at_root(bench)
            while frontier and frontier.lines.length < length:
                frontier, arrival, fall = self._guide.grow(bench, frontier, self._width(bench))
            if frontier:
                self.route = frontier.lines.route(0)
                break
            if arrival:
                self.route = arrival
                break
            self._guide.note_dead_end()
            if fall and (self.route.end == RUNNING or fall.length > self.route.length):
                self.route = fall
        self._lines, self._earlier = Lines.of(self.route), []
        self._is_stuck = self.route.end != RUNNING and self.route is not arrival

    def _extend(self, bench: Bench, length: int) -> None:
        """Grow the frontier to this length, or until it arrives, or no retry can be afforded."""
        frontier = Frontier.replayed(bench, self._lines)
        while frontier.lines.length < length:
            grown, arrival, fall = self._guide.grow(bench, frontier, self._width(bench))
            arrivals = [route for route in (self._arrival, arrival) if route]
            self._arrival = max(arrivals, key=lambda x: x.value(bench.gamma), default=None)
            if self._arrival and (grown is None or self._has_arrived(bench, grown.lines)):
                self.route, self._is_stuck = self._arrival, False
                return
            if grown is not None:
                frontier = grown
                self._note(frontier.lines)
                continue
            if fall is not None and fall.length >= self.route.length:
                self.route = fall
            self._is_stuck = True
            if not self._can_retry(bench):
                return
            self._back_up(frontier.lines.length)
            frontier = Frontier.replayed(bench, self._lines)
        self.route, self._is_stuck = frontier.lines.route(0), False

    def _has_arrived(self, bench: Bench, lines: Lines) -> bool:
        """Whether the best arrival beats going on."""
        assert self._arrival is not None
        going_on = lines.route(0).value(bench.gamma, until=min(bench.steps_left, _LONGEST))
        is_proven = lines.length >= self._arrival.length + _PROOF
        return is_proven and self._arrival.value(bench.gamma) >= going_on

    def _note(self, lines: Lines) -> None:
        """Take a longer frontier. Until it has passed a fall, the route to that fall is kept."""
        self._lines = lines
        if lines.length % _STRIDE < SEGMENT:
            self._earlier.append(lines)
        if lines.length >= self.route.length:
            self.route, self._is_stuck = lines.route(0), False
        if lines.length > self._farthest:
            self._farthest = lines.length
            self._guide.note_progress()
        if lines.length > self._dead_end + _RETREAT:
            self._retreat = _RETREAT

    def _back_up(self, dead_end: int) -> None:
        """Twice as far as the last time, until the frontier is well past the place of the fall."""
        self._guide.note_dead_end()
        self._earlier = [x for x in self._earlier if x.length <= dead_end - self._retreat]
        self._lines = self._earlier[-1] if self._earlier else Lines.of(self.route.head(0))
        self._dead_end = max(self._dead_end, dead_end)
        self._retreat = 2 * self._retreat if self._retreat < dead_end else _RETREAT
