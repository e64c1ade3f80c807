"""Plays the trees' candidates in the same scenarios to the same depth. It alone makes root rows."""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.racing import Standings, successive_halving
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories, joined
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED


@dataclass
class ComparisonSettings:
    confidence: float = 1.5
    """The standard errors by which a candidate must beat the one that it is to replace."""
    fewest_scenarios: int = 4
    """Under noise, unless a deadline leaves no time for them."""
    time_share: float = 0.7
    """Of what a deadline leaves, since the time of a step varies."""
    lasting_margin: float = 0.01
    """Of a paying episode's return, for lasting to its limit. A last dive would gain a little."""
    deepest_kept: int = 512
    kept_share: float = 1 / 16
    """The most depth that is kept up from one decision to the next: in steps, and of the budget."""


SETTINGS = ComparisonSettings()


class Row(NamedTuple):
    """A candidate that has been compared, with its first rollout."""

    tree: int
    candidate: Candidate
    actions: np.ndarray  # (L, D)
    rewards: np.ndarray  # (L,)
    has_ended: bool  # before the episode's limit
    value: float
    visits: int


class Comparison:
    """Of one episode. It carries the best row from one decision to the next."""

    def __init__(self, proposers: list[str]) -> None:
        """The policy and the carried plan always enter, if need be in trees of their own."""
        self.names = list(proposers)
        self.policy_tree = self._tree_of("rollout", otherwise="policy")
        self._plan_tree = self._tree_of("perturbation", otherwise="plan")
        self.rows: list[Row] = []
        self.best: Row | None = None
        self.ends_well = False  # whether the best row reaches a goal
        self.depth = 0  # that the next comparison has at least

    def compare(self, sim: Simulation, candidates: dict[int, Candidate], steps: float) -> None:
        """Of the candidates, by tree. Under noise it may take about so many steps."""
        entries = self._entries(sim, candidates)
        depth = max(min(sim.horizon, sim.reach), *(candidate.length for _, candidate in entries))
        # Where an episode can end early, a depth that has been reached is kept, to see that coming.
        if sim.lengths.can_end_early and not (sim.noisy or self.ends_well):
            depth = max(depth, min(self.depth, sim.reach))
            affordable = int(SETTINGS.kept_share * sim.budget.steps)
            self.depth = min(depth, affordable, SETTINGS.deepest_kept)
        self.rows, standings = _play(sim, entries, depth, steps)
        self.best = best = self.rows[self._winner(sim, standings)]
        # An early ending counts as a goal only once it has beaten going on. One that is punished
        # is giving up, which would cut short the search for a way to go on.
        beats_lasting = any(
            not row.has_ended and row.value < best.value and row.rewards.min() <= best.rewards[-1]
            for row in self.rows
        )
        # Stopping at once would otherwise cut short the very search that could show waiting to pay.
        is_hasty = sim.noisy and len(best.actions) == 1
        self.ends_well = best.has_ended and not is_hasty and (self.ends_well or beats_lasting)

    def play_policy(self, sim: Simulation) -> None:
        self.rows, _ = _play(sim, [(self.policy_tree, Candidate(sim.plan[:0]))], depth=1, steps=0)
        self.best = self.rows[0]

    def winners(self, sim: Simulation) -> set[int]:
        """The best row's tree, and all that agree with it on what to do next."""
        assert self.best is not None
        if sim.noisy and sim.lengths.are_short:  # A few actions in one scenario agree by chance.
            return {self.best.tree}
        leading = self.best.actions[: sim.horizon]
        return {x.tree for x in self.rows if np.array_equal(x.actions[: sim.horizon], leading)}

    def statistics(self, sim: Simulation) -> RootStatistics:
        """A row that seems as good as the best, and has not proved it, is not confirmed."""
        rows, best = self.rows, self.best
        assert best is not None
        return RootStatistics._unchecked(
            np.array([row.actions[0] for row in rows]),
            np.array([row.value for row in rows]),
            np.array([row.visits for row in rows]),
            np.unique([row.tree for row in rows], return_inverse=True)[1] % sim.settings.n_trees,
            exact=not sim.noisy,
            confirmed=np.array([row is best or row.value < best.value for row in rows]),
        )

    def settle_on(self, sim: Simulation, action: np.ndarray) -> Row:
        """Carry on with the best row that starts with the aggregator's action."""
        best = self.best
        assert best is not None
        rows = [row for row in (best, *self.rows) if np.array_equal(row.actions[0], action)]
        if not rows:
            changed = Candidate(np.vstack([action, best.actions[1:]]))
            rows, _ = _play(sim, [(best.tree, changed)], changed.length, steps=0)
        self.best = rows[0]
        return self.best

    def move_on(self) -> None:
        assert self.best is not None
        candidate, actions = self.best.candidate.after(1), self.best.actions[1:]
        self.best = self.best._replace(candidate=candidate, actions=actions)

    def _tree_of(self, name: str, otherwise: str) -> int:
        if name in self.names:
            return self.names.index(name)
        self.names.append(otherwise)
        return len(self.names) - 1

    def _entries(
        self, sim: Simulation, candidates: dict[int, Candidate]
    ) -> list[tuple[int, Candidate]]:
        """(tree, candidate). The first is the one to beat.

        Under noise that is the last winner's, but in a short episode only if it is a table.
        """
        candidates = {self.policy_tree: Candidate(sim.plan[:0])} | candidates
        entries, best = list(candidates.items()), self.best
        if best and len(best.actions):
            # The policy goes on learning, so what it once achieved is kept as plain actions.
            is_whole = sim.lengths.can_end_early and not sim.noisy
            carried = Candidate(best.actions) if is_whole else best.candidate
            # Its tree's new candidate comes first, and so has any lead. It may yet be far worse.
            new = candidates.get(best.tree)
            if new is None or (carried.length and not np.array_equal(new.actions, carried.actions)):
                entries.append((best.tree, carried))
            if all(tree == self.policy_tree for tree, _ in entries):
                entries.append((self._plan_tree, Candidate(best.actions[: sim.horizon])))
        first = self.policy_tree
        if best and sim.noisy and (best.candidate.table or not sim.lengths.are_short):
            first = best.tree
        return sorted(entries, key=lambda entry: (entry[0] != first, entry[0]))

    def _winner(self, sim: Simulation, standings: Standings) -> int:
        """What was learned has met far more scenarios than these, so rivals must cover the risk."""
        is_policy = [row.tree == self.policy_tree and sim.guide is not None for row in self.rows]
        # Where the state is partly unknown, the policy lacks the memory that a table has.
        # A poor policy's own rare losses would outweigh any rival's gain.
        is_credible = sim.is_state_known and sim.trusts_guide
        trusted = [
            k
            for k, row in enumerate(self.rows)
            if row.candidate.table or (is_credible and is_policy[k])
        ]
        # In a short episode the policy's tree has played its root actions to the end.
        has_lead = not is_policy[0] or sim.trusts_guide or sim.lengths.are_short
        confidence = SETTINGS.confidence if has_lead else 0.0
        if sim.noisy and is_policy[0] and sim.trusts_guide and len(standings.returns) < 2:
            return 0  # One scenario, all that a deadline has left, says nothing of its luck.
        return standings.winner(confidence, sim.risk, trusted)


def _play(
    sim: Simulation, entries: list[tuple[int, Candidate]], depth: int, steps: float
) -> tuple[list[Row], Standings]:
    budget, firsts = sim.budget, list[Trajectories]()
    cost = sum(sim.cost(candidate, depth) for _, candidate in entries)
    # Steps that cost less than the calls are not worth saving, and a long plan would be lost.
    calls = len(entries) * budget.nominal_steps(CALL)
    if cost > (affordable := max(SETTINGS.time_share * max(budget.most, budget.kept), calls)):
        depth = max(int(depth * affordable / cost), 1)

    def returns(alive: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        with contextlib.nullcontext() if firsts else budget.unhurried():
            batches = [sim.play(entries[k][1], depth, scenarios) for k in alive]
        firsts.extend([] if firsts else batches)
        return _values(sim, joined(batches), depth).reshape(len(alive), -1).T

    fewest = SETTINGS.fewest_scenarios if budget.deadline == math.inf else 1
    steps = max(SETTINGS.time_share * steps, fewest * cost)
    standings = successive_halving(sim, returns, len(entries), steps, cost / len(entries), depth)
    values, visits = standings.returns[:, 0].mean() + standings.gains()[0], standings.visits
    rows = [
        Row(
            tree=tree,
            candidate=candidate,
            actions=played.actions[0, : played.lengths[0]],
            rewards=played.rewards[0, : played.lengths[0]],
            has_ended=played.ends[0] == TERMINATED,
            value=values[k],
            visits=visits[k],
        )
        for k, ((tree, candidate), played) in enumerate(zip(entries, firsts, strict=True))
    ]
    return rows, standings


def _values(sim: Simulation, played: Trajectories, depth: int) -> np.ndarray:
    """Beyond the depth stands the guide's value, once its policy has proved itself.

    Beyond what that value sees, all that go on get one and the same: their usual reward, for as
    long as episodes last. That only weighs going on against ending.
    """
    values, lasts = sim.trusted_values(played), played.ends != TERMINATED
    if not sim.settings.look_ahead or lasts.all() or not lasts.any():
        return values
    length = played.lengths[lasts].min()
    usual = np.median(played.rewards[lasts, length - max(length // 4, 1) : length].mean(axis=1))
    seen = depth + (1 / (1 - sim.guide.value.discount) if sim.guide and sim.trusts_guide else 0)
    later = sim.gamma ** np.arange(min(seen, sim.expected_steps), sim.expected_steps)
    values += (played.ends == RUNNING) * usual * later.sum()
    margin = SETTINGS.lasting_margin * (sim.time + length) * max(usual, 0.0)
    return values + (played.ends == TRUNCATED) * margin
