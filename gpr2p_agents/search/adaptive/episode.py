"""The search's loop, and what it remembers within one episode.

proposers -> candidates -> comparison -> root statistics, with the guide learning alongside.
"""

import contextlib
import copy
import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.allocation import (
    ALLOCATION,
    Account,
    learner_share,
    proposer_shares,
)
from gpr2p_agents.search.adaptive.budget import OutOfBudgetError
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.disturbances import Disturbances
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.guides.learners import Learner, learner_for
from gpr2p_agents.search.adaptive.lengths import Lengths
from gpr2p_agents.search.adaptive.proposers import Proposer
from gpr2p_agents.search.adaptive.roots import Entry, Row, compare, statistics_of
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation


@dataclass
class EpisodeSettings:
    first_share: float = 0.5
    """Of the episode's budget, for its first decision: what is learned then serves all others."""
    least_first: tuple[float, float] = (3.0, 6.0)
    most_first: float = 160.0
    """That decision's limits, in ordinary decisions' budgets; the least in Python and compiled."""
    most_later: float = 40.0
    """Any other's."""
    comparison_share: float = 0.15
    """Of a decision's budget, at most, under noise."""
    n_probes: int = 4
    probe_depth: int = 1024
    """Of the random rollouts that measure how long the episode lasts."""


EPISODE = EpisodeSettings()


@dataclass
class Tree:
    proposer: Proposer
    account: Account = field(default_factory=Account)
    candidate: Candidate | None = None


@dataclass
class _Idle:
    """Has a tree for the policy or the carried plan, where no proposer improves on them."""

    name: str

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        yield from ()


_STAND_INS = {"policy": "rollout", "plan": "perturbation"}


class Episode:
    def __init__(
        self, proposers: list[Proposer], guide: Guide | None, learns: bool, invests: bool
    ) -> None:
        names = [proposer.name for proposer in proposers]
        proposers = proposers + [
            _Idle(name) for name in _STAND_INS if _STAND_INS[name] not in names
        ]
        names = [_STAND_INS.get(proposer.name, proposer.name) for proposer in proposers]
        self._policy_tree, self._plan_tree = map(names.index, _STAND_INS.values())
        self._prototypes, self._guide, self._learns = proposers, guide, learns
        self._invests = invests  # whether the next decision may borrow from those that follow
        self._trees = [Tree(proposer) for proposer in copy.deepcopy(proposers)]
        self._learner: Learner | None = None
        self._learner_account = Account()
        self._lengths, self._later_share, self._risk = Lengths(), 1.0, 0.0
        self.disturbances = Disturbances()
        self.history: list[np.ndarray] = []
        self.rows: list[Row] = []
        self.has_searched = False  # whether the last decision had time for more than comparing
        self._best: Row | None = None
        self._ends_well, self._depth, self._comparison_steps = False, 0, 0.0

    def decide(self, sim: Simulation, steps_left: int) -> RootStatistics:
        budget = sim.budget
        self._prepare(sim, steps_left)
        is_postponed = self._invests and not sim.is_faithful and not self.history
        self._invests &= budget.deadline == math.inf and sim.is_faithful
        self._round(sim, (0.25 if self._invests else self._later_share) * budget.steps)
        while (
            self._invests and (steps := self._first_budget(sim) - budget.spent) > budget.steps / 4
        ):
            budget.expected = budget.spent + steps
            self._round(sim, min(steps, budget.spent))
        if self._invests:
            owed = (budget.spent / budget.steps - 1) / max(self._expected_length(sim) - 1, 1)
            self._later_share = min(max(1 - owed, 1 - EPISODE.first_share), 1.0)
        self._invests, self._risk = is_postponed, sim.risk
        return statistics_of(sim, self.rows, self.best)

    @property
    def best(self) -> Row:
        assert self._best is not None
        return self._best

    def settle_on(self, sim: Simulation, action: np.ndarray) -> Row:
        """Carry on with the best candidate that starts with the aggregator's action."""
        rows = [row for row in (self.best, *self.rows) if np.array_equal(row.actions[0], action)]
        if not rows:
            changed = Candidate(np.vstack([action, self.best.actions[1:]]))
            rows, _ = compare(sim, [Entry(self.best.tree, changed, False)], changed.length, 0)
        self._best = rows[0]
        return self._best

    def proposer_of(self, row: Row) -> str:
        return self._trees[row.tree].proposer.name

    def move_on(self) -> None:
        """The env has taken a step. Only the best candidate still starts at the root."""
        best = self.best
        self.history.append(best.actions[0] if len(best.actions) else self.history[-1])
        self._best = best._replace(candidate=best.candidate.after(1), actions=best.actions[1:])
        for number, tree in enumerate(self._trees):
            tree.candidate = self._best.candidate if number == best.tree else None

    def forget_states(self) -> None:
        """The model has changed, so the states that proposers have saved are of no use."""
        for tree, prototype in zip(self._trees, self._prototypes, strict=True):
            tree.proposer = copy.deepcopy(prototype)
        if self._learner is not None:
            self._learner.forget_states()

    def _prepare(self, sim: Simulation, steps_left: int) -> None:
        sim.resume(self.history, self._lengths, steps_left)
        sim.disturbance[:] = self.disturbances.estimate
        sim.guide, sim.risk = self._guide, 0.9 * self._risk
        if self._best is None and sim.settings.look_ahead:
            measure_length(sim)
        if self._learns and self._learner is None and sim.is_faithful:
            self._learner = learner_for(sim)
        if self._learner is not None:
            sim.guide = self._learner.guide
            sim.observe = functools.partial(self._learner.observe, sim)

    def _round(self, sim: Simulation, steps: float) -> None:
        """Give out so many steps, and compare the candidates that come of them."""
        budget, settings = sim.budget, sim.settings
        if best := self._best:
            sim.best, sim.plan, sim.ends_well = best.candidate, best.actions, self._ends_well
        sim.depth = min(self._depth, sim.reach)
        sim.trusts_guide = self._learner_account.win_rate > 0.3 or self._guide is not None
        deadline, reserve = budget.deadline, EPISODE.comparison_share * sim.noisy
        by_clock = deadline < math.inf and not (settings.step_budget or settings.n_trials)
        if deadline < math.inf:
            seconds = deadline - time.perf_counter()
            fewest = 4 * (max(sim.horizon, sim.best.length) + budget.nominal_steps(2 * CALL))
            budget.deadline -= max(reserve * seconds, min(fewest * budget.pace, seconds / 2))
        if not (self._invests or by_clock):
            budget.limit = EPISODE.most_later * budget.steps
        if settings.n_trials:
            budget.trials_left = settings.n_trees * settings.n_trials
        idle_turns, before = 0, sim.trials
        while True:
            spent = budget.spent
            self._share_out(
                sim, budget.most if by_clock else max(steps - self._comparison_steps, steps / 4)
            )
            idle_turns += budget.spent == spent
            has_more = by_clock or 0 < budget.trials_left < math.inf
            if not has_more or budget.most <= 0 or idle_turns > 8:
                break
        budget.deadline, budget.limit, budget.trials_left = deadline, math.inf, math.inf
        trials, self.has_searched = sim.trials, sim.trials > before
        self._compare(sim, budget.most if by_clock else EPISODE.comparison_share * steps)
        sim.trials = trials if settings.n_trials else sim.trials

    def _share_out(self, sim: Simulation, steps: float) -> None:
        smallest = ALLOCATION.smallest_slice * min(sim.budget.steps, steps)
        if self._learner is not None:
            account = self._learner_account
            # A guide is needed to react to noise, or to see beyond the horizon.
            is_promising = self._invests and (sim.noisy or sim.reach > sim.horizon)
            share = learner_share(1.0 if is_promising else account.win_rate)
            account.earn(share * steps, sim)
            if account.credit >= smallest:
                account.work(sim, self._learner.train)
            steps *= 1 - share
        shares = proposer_shares([tree.account for tree in self._trees], self._invests)
        for number in np.argsort(-shares, kind="stable"):
            tree = self._trees[number]
            tree.account.earn(shares[number] * steps, sim)
            if tree.account.credit >= smallest:
                proposed = tree.account.work(sim, tree.proposer.propose)
                if proposed is not None:
                    tree.candidate = sim.checked(proposed, f"The proposer {tree.proposer.name}")

    def _entries(self, sim: Simulation) -> list[Entry]:
        """The first is the one to beat. The policy and the carried plan always enter."""
        candidates = {k: tree.candidate for k, tree in enumerate(self._trees) if tree.candidate}
        candidates.setdefault(self._policy_tree, Candidate(sim.plan[:0]))
        pairs, best = list(candidates.items()), self._best
        if best and len(sim.plan):
            # What has been found is not given up for less. Under noise, only a long plan holds.
            is_whole = not sim.noisy and (sim.lengths.can_end_early or self._ends_well)
            if is_whole and best.candidate.length < len(sim.plan):
                pairs.append((best.tree, Candidate(sim.plan)))
            elif candidates[best.tree] is not best.candidate and best.candidate.length > (
                sim.horizon if sim.noisy else 1
            ):
                pairs.append((best.tree, best.candidate))
            if len({tree for tree, _ in pairs}) == 1:
                pairs.append((self._plan_tree, Candidate(sim.plan[: sim.horizon])))
        first = best.tree if best and sim.noisy else self._policy_tree
        pairs.sort(key=lambda pair: (pair[0] != first, pair[0]))
        is_learned = sim.guide is not None
        return [Entry(tree, x, is_learned and tree == self._policy_tree) for tree, x in pairs]

    def _compare(self, sim: Simulation, steps: float) -> None:
        entries = self._entries(sim)
        began, depth = sim.budget.spent, max(entry.candidate.length for entry in entries)
        # Where an episode can end early, a depth that has been reached is kept, to see that coming.
        if sim.lengths.can_end_early and not (sim.noisy or self._ends_well):
            depth = max(depth, min(self._depth, sim.reach))
            self._depth = min(depth, sim.budget.steps // 16, 512)
        self.rows, winner = compare(sim, entries, depth, steps)
        self._comparison_steps = sim.budget.spent - began
        self._best = best = self.rows[winner]
        self._trees[best.tree].candidate = best.candidate
        # An early ending counts as a goal only once it has beaten going on.
        lasting = [row for row in self.rows if not row.has_ended and row.value < best.value]
        self._ends_well = best.has_ended and (self._ends_well or bool(lasting))
        # Trees that agree on what to do next share the win.
        leading = self._best.actions[: sim.horizon]
        won = [np.array_equal(row.actions[: sim.horizon], leading) for row in self.rows]
        winners = [entry for entry, has_won in zip(entries, won, strict=True) if has_won]
        for number, tree in enumerate(self._trees):
            tree.account.note(any(entry.tree == number for entry in winners))
        self._learner_account.note(any(entry.is_guided for entry in winners))

    def _expected_length(self, sim: Simulation) -> int:
        if self._ends_well:
            return len(self.best.actions)
        seen = sim.lengths.longest - sim.time
        return min(sim.reach, 2 * seen) if sim.lengths.is_open else seen

    def _first_budget(self, sim: Simulation) -> float:
        share = EPISODE.first_share * self._expected_length(sim)
        return (
            min(max(share, EPISODE.least_first[sim.compiled]), EPISODE.most_first)
            * sim.budget.steps
        )


def measure_length(sim: Simulation) -> None:
    """Random rollouts show whether the env ends its episodes itself, and when."""
    depth = int(min(EPISODE.probe_depth, sim.reach, sim.budget.most / EPISODE.n_probes / 4))
    with contextlib.suppress(OutOfBudgetError):
        scenarios, policy = sim.scenarios(EPISODE.n_probes), Candidate(sim.plan[:0])
        sim.play(policy, max(depth, 1), scenarios, noise=0.5, guided=False).returns(sim.gamma)
