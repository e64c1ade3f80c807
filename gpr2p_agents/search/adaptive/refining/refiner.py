"""Rounds of variations and contests, within one decision's budget and from one to the next."""

import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.refining import blends
from gpr2p_agents.search.adaptive.refining.plans import Plan, Refined, idle_action, reach_of
from gpr2p_agents.search.adaptive.refining.regulator import regulated
from gpr2p_agents.search.adaptive.refining.rounds import VARIATION, Result, Roster, Round
from gpr2p_agents.search.adaptive.refining.scale import Scale
from gpr2p_agents.search.adaptive.refining.variations import FIRST_ONLY, Shape
from gpr2p_agents.search.adaptive.roots import root_statistics
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Spots
from gpr2p_agents.search.protocols import TERMINATED

_CONTESTANTS = 8
_FEWEST_FOR_CONTEST = 8  # trials of a tree. With fewer, the best variation may get no place in it
_FEW_SCENARIOS, _MANY_SCENARIOS = 2, 8
_NEGLIGIBLE = 0.02  # noise in the differences between candidates, relative to those differences
_WARY_CONTESTS = 12  # after noise has mattered, before it is taken for negligible again
_LONGEST_PAUSE = 8  # rounds without the regulator, after it has lost again and again


class Evidence(NamedTuple):
    """The trials behind the root statistics, a row each."""

    actions: np.ndarray
    values: np.ndarray
    trees: np.ndarray
    confirmed: np.ndarray


class Refiner:
    """Holds the best plan so far. A decision calls `improve` once or more, then `statistics`."""

    def __init__(self, bench: Bench, has_policy: bool, uses_gp: bool) -> None:
        self._idle, self._uses_gp = idle_action(bench.layout), uses_gp
        first = np.tile(self._idle, (bench.settings.horizon, 1))
        self.plan = Plan.of_actions(first, 0 if has_policy else bench.root.features.shape[1])
        if has_policy:
            self.plan = self.plan._replace(offsets=np.zeros(first.shape))
        self._pending: list[Plan] = []  # candidates that wait for the next round
        self._scale = Scale(bench.layout)
        self._wary = _WARY_CONTESTS
        self._pause = self._paused = 0
        self._regulated: list[Plan] = []
        self.best: Refined
        self.trial_length = float(len(first))  # the mean, lately
        self.gained = False  # whether the last call found a better plan
        self.is_flat = False  # whether all its trials were worth the same
        self.early_ends = 0.0  # the share of its trials that terminated

    def move_on(self, steps: int, horizon: int) -> None:
        """Drop the plan's first steps. Staying as it was is a candidate too: tasks often repeat."""
        waiting = [plan.window(steps, horizon) for plan in self._pending]
        self._pending = [*waiting, self.plan.window(0, horizon)] if steps else waiting
        self.plan, self._regulated = self.plan.window(steps, horizon), []

    def adopt(self, route: Route, horizon: int) -> None:
        plan = Plan.of_actions(route.actions, self.plan.gains.shape[1])
        self.plan, self._pending, self._regulated = plan.window(0, horizon), [], []
        self.trial_length = route.length

    def try_plans(self, bench: Bench, rivals: list[Plan]) -> bool:
        """Whether one of them replaced the plan, in a contest."""
        plans = [self.plan, *(rival.window(0, len(self.plan.offsets)) for rival in rivals)]
        n_trees = min(bench.settings.n_trees, 2 * _MANY_SCENARIOS)
        roster = Roster.contest(n_trees, 2 * _MANY_SCENARIOS, len(plans))
        bench.require_time(len(roster.trees) * len(self.plan.offsets))
        result = self._play(bench, bench.root, plans, roster)
        means = result.outcome.values.reshape(-1, len(plans)).mean(axis=0)
        winner = int(np.argmax(means))
        self._keep(result, np.flatnonzero(roster.candidates == winner))
        return winner > 0

    def improve(self, bench: Bench, start: Spots, n_trees: int, n_trials: int) -> np.ndarray:
        """Play about `n_trials` trials in each tree, exactly so if the user has set their number.

        Returns the trials of each tree.
        """
        if not bench.noisy or (bench.settings.n_trials and n_trials < _FEWEST_FOR_CONTEST):
            roster = Roster.exact(n_trees, n_trials, 1 + len(self._pending))
            if bench.noisy:  # one scenario for all is then the fairest comparison
                roster = roster._replace(scenarios=np.zeros_like(roster.scenarios))
            result = self._play(bench, start, [self.plan, *self._pending], roster)
            if bench.noisy and bench.settings.n_trials is None:  # it has just drawn its first
                self._confirm(bench, start, result, n_trees, _MANY_SCENARIOS, _CONTESTANTS)
            else:
                self._take_best(bench, result)
            return np.bincount(roster.trees)
        n_scenarios, n_contestants = self._contest_size(bench, n_trees, n_trials)
        left = n_trials - -(-n_scenarios * n_contestants // n_trees)
        if bench.settings.n_trials is None:
            left = max(left | 1, 3)  # the plan, and whole pairs
        result = self._play(bench, start, [self.plan], Roster.paired(n_trees, left))
        judged = self._confirm(bench, start, result, n_trees, n_scenarios, n_contestants)
        return left + judged

    def statistics(self, trials: np.ndarray, exact: bool) -> RootStatistics:
        return root_statistics(*self._evidence, trials=trials, exact=exact)

    def settle_on(self, action: np.ndarray) -> None:
        """Keep the best plan that starts with the aggregator's action."""
        if not np.array_equal(action, self.best.plan.actions[0]):
            result = self._last
            rows = np.flatnonzero((result.played.actions[:, 0] == action).all(axis=1))
            if len(rows):
                self._keep(result, rows[[np.argmax(result.outcome.values[rows])]])
            else:
                self.plan = self.plan.starting_with(action)

    def _contest_size(self, bench: Bench, n_trees: int, n_trials: int) -> tuple[int, int]:
        """(scenarios, candidates). The fewer scenarios disagree, the fewer are needed."""
        if bench.settings.n_trials is not None:
            return n_trees * max(n_trials // (4 * _CONTESTANTS), 1), min(
                n_trials // 2, _CONTESTANTS
            )
        total = n_trees * n_trials
        wanted = max(_MANY_SCENARIOS, int(0.4 * total / _CONTESTANTS))
        n_scenarios = min(wanted if self._wary else _FEW_SCENARIOS, max(total // 8, 1))
        return n_scenarios, min(max(total // (2 * n_scenarios), 2), _CONTESTANTS)

    def _play(self, bench: Bench, start: Spots, plans: list[Plan], roster: Roster) -> Result:
        horizon = len(self.plan.offsets)
        length = min(horizon, max(math.ceil(1.2 * self.trial_length), 1), bench.steps_left)
        reach = reach_of(bench.layout, self.plan.actions)
        self._shape: Shape = self._scale.shape(reach, self._idle, length)
        self._plans = plans
        work = Round(
            start=start,
            offsets=np.array([plan.offsets for plan in plans]),
            gains=np.array([plan.gains for plan in plans]),
            actions=self.plan.actions,
            shape=self._shape,
            roster=roster,
            scenario_seeds=bench.scenarios(roster.scenarios[-1] + 1),
            seed=bench.new_seed(),
        )
        shares = bench.grow(work, int(roster.trees[-1]) + 1, len(roster.trees) * horizon)
        bench.trials += len(roster.trees)
        self._last = result = Result.of(roster, shares)
        return result

    def _study(self, bench: Bench, result: Result, advantages: np.ndarray) -> list[Plan]:
        """Learn from a round's variations. Returns the regulator's candidates, unless it rests."""
        self._scale.learn(self._shape, result.outcome.heights, advantages)
        played = result.played
        self.is_flat = not advantages.any()
        self.early_ends = float(np.mean(played.ends == TERMINATED))
        self._paused -= 1
        if self._paused > 0:
            return []
        self._pause = self._paused = min(2 * self._pause + 1, _LONGEST_PAUSE)
        return regulated(self.plan, result, advantages, bench.gamma)

    def _take_best(self, bench: Bench, result: Result) -> None:
        plan, values, advantages = self.plan, result.outcome.values, result.advantages()
        best = int(np.argmax(values))  # the plan itself comes first, and so wins a tie
        self.gained = bool(advantages[best] > 1e-9 * abs(values[best]))
        self._note_winner(result.roster.candidates[best])
        self._regulated = self._study(bench, result, advantages)
        winners = blends.best_variations(plan, result, advantages, 3)
        self._pending = [*self._regulated]
        if len(winners) > 1:
            self._pending.append(blends.summed(plan, winners))
        if (change := blends.ascent(plan, result, advantages)) is not None:
            self._pending.append(plan.moved(change))
        self._keep(result, np.array([best]))
        confirmed = values == values[best]
        if len(plan.offsets) > 2 * bench.settings.horizon:  # ties may be going nowhere
            confirmed = np.arange(len(values)) == best
        self._evidence = Evidence(
            result.played.actions[:, 0], values, result.roster.trees, confirmed
        )

    def _confirm(
        self,
        bench: Bench,
        start: Spots,
        found: Result,
        n_trees: int,
        n_scenarios: int,
        n_contestants: int,
    ) -> np.ndarray:
        """Let what `found` suggests compete under fresh noise. Returns each tree's trials."""
        advantages = found.advantages()
        plans = self._contestants(bench, found, advantages)
        plans = (plans * n_contestants if bench.settings.n_trials else plans)[:n_contestants]
        result = found
        if plans:
            n_trees = min(n_trees, n_scenarios)
            roster = Roster.contest(n_trees, n_scenarios, len(plans))
            result = self._play(bench, start, plans, roster)
        table = result.outcome.values[result.roster.candidates != VARIATION]
        table = table.reshape(-1, max(len(plans), 1))
        means, gaps = table.mean(axis=0), table - table[:, :1]
        winner = int(np.argmax(means))
        self.gained = bool(means[winner] - means[0] > 1e-9 * abs(means[0]))
        if (gaps.std(axis=0) > _NEGLIGIBLE * np.abs(gaps.mean(axis=0)).max()).any():
            self._wary = _WARY_CONTESTS
        else:
            self._wary = max(self._wary - _WARY_CONTESTS // 3, 0)
        self._note_winner(winner)
        self._pending = []
        self._keep(result, np.flatnonzero(result.roster.candidates == winner))

        candidates = result.roster.candidates
        judged, tried = candidates != VARIATION, found.outcome.kinds == FIRST_ONLY
        tried |= found.roster.candidates == 0
        self._evidence = Evidence(
            actions=np.vstack([result.played.actions[judged, 0], found.played.actions[tried, 0]]),
            values=np.append(means[candidates[judged]], means[0] + advantages[tried]),
            trees=np.append(result.roster.trees[judged], found.roster.trees[tried]),
            confirmed=np.append(np.ones(judged.sum(), bool), np.zeros(tried.sum(), bool)),
        )
        counts = np.bincount(result.roster.trees, minlength=found.roster.trees[-1] + 1)
        return counts if plans else 0 * counts

    def _contestants(self, bench: Bench, found: Result, advantages: np.ndarray) -> list[Plan]:
        """The most promising first: a small budget has no room for all."""
        self._plans = [self.plan]
        plan = self.plan.as_played(
            found.outcome.offsets, found.played, np.flatnonzero(found.roster.candidates == 0)
        )
        self.plan = plan
        self._regulated = self._study(bench, found, advantages)
        winners = blends.best_variations(plan, found, advantages, 4)
        change = blends.ascent(plan, found, advantages)
        plans = [plan, *self._regulated, *winners[:1]]
        if change is not None:
            plans.append(plan.moved(change))
        if self._uses_gp and (choice := blends.gp_choice(plan, found, advantages)):
            plans.append(choice)
        plans += self._pending[-1:]
        if len(winners) > 1 and not self._wary:
            plans.append(blends.summed(plan, winners[:3]))
        if change is not None:
            plans.append(plan.moved(0.3 * change))
        if plan.gains.any():
            plans.append(plan.with_gains(plan.gains * bench.rng.choice([0.0, 0.6, 1.5])))
        return plans + winners[1:]

    def _note_winner(self, candidate: int) -> None:
        if candidate > 0 and any(self._plans[candidate] is plan for plan in self._regulated):
            self._pause = self._paused = 0

    def _keep(self, result: Result, rows: np.ndarray) -> None:
        """Make the plan that these trials played the best so far."""
        plan = self._plans[max(result.roster.candidates[rows[0]], 0)]
        if len(rows) == 1:
            plan = plan._replace(offsets=result.outcome.offsets[rows[0]])
        self.plan = plan.as_played(result.outcome.offsets, result.played, rows)
        values = result.outcome.values[rows]
        typical = rows[np.argsort(values)[len(rows) // 2]]
        self.best = Refined(self.plan, float(values.mean()), Route.of(result.played, typical))
        lengths = result.played.lengths
        self.trial_length = float(max(lengths[rows].max(), lengths.mean()))
