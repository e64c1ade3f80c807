"""The comparison of the trees' candidates, which alone makes the root statistics."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.comparison import CONFIDENCE, Standings, successive_halving
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories, joined
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.protocols import RUNNING, TERMINATED

_FEWEST_SCENARIOS = 4
_TIME_SHARE = 0.7  # of what a deadline leaves, since the time of a step varies


class Entry(NamedTuple):
    tree: int
    candidate: Candidate
    is_guided: bool  # whether it is the learned policy, but for one action at most


class Row(NamedTuple):
    """A candidate that has been compared, with its first rollout."""

    tree: int
    candidate: Candidate
    actions: np.ndarray  # (L, D)
    rewards: np.ndarray  # (L,)
    has_ended: bool  # before the episode's limit
    value: float = 0.0
    visits: int = 1


def compare(
    sim: Simulation, entries: list[Entry], depth: int, steps: float
) -> tuple[list[Row], int]:
    """Play all to the same depth, with the guide's value beyond. Gives their rows and the winner.

    The first entry wins unless another proves better.
    """
    budget, rows = sim.budget, list[Row]()
    depth = max(min(sim.horizon, sim.reach), depth)
    cost = sum(sim.cost(entry.candidate, depth) for entry in entries)
    if cost > _TIME_SHARE * budget.most:
        depth = max(int(depth * _TIME_SHARE * budget.most / cost), 1)

    def play(alive: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        with contextlib.nullcontext() if rows else budget.unhurried():
            batches = [sim.play(entries[k].candidate, depth, scenarios) for k in alive]
        if not rows:
            rows.extend(map(_row, entries, batches))
        played = joined(batches)
        return _values(sim, played, depth).reshape(len(alive), -1).T

    n_scenarios = max(
        _TIME_SHARE * steps / cost, _FEWEST_SCENARIOS if budget.deadline == math.inf else 1
    )
    standings = successive_halving(sim, play, len(entries), n_scenarios * len(entries))
    values, visits = standings.returns[:, 0].mean() + standings.gains()[0], standings.visits
    rows = [row._replace(value=values[k], visits=visits[k]) for k, row in enumerate(rows)]
    # The learned policy has met far more scenarios than these, so its rivals must cover the risk.
    handicaps = [sim.risk * (not entry.is_guided) for entry in entries] / visits
    confidence = CONFIDENCE * (sim.trusts_guide or not entries[0].is_guided)
    return rows, Standings(standings.returns - handicaps).winner(confidence=confidence)


def _row(entry: Entry, played: Trajectories) -> Row:
    steps = slice(played.lengths[0])
    actions, rewards = played.actions[0, steps], played.rewards[0, steps]
    return Row(entry.tree, entry.candidate, actions, rewards, played.ends[0] == TERMINATED)


def _values(sim: Simulation, played: Trajectories, depth: int) -> np.ndarray:
    """Beyond the depth stands the guide's value, once its policy has proved itself.

    Beyond what that value sees, all that go on get one and the same: their usual reward, for as
    long as episodes last. That only weighs going on against ending.
    """
    values, is_running = sim.trusted_values(played), played.ends == RUNNING
    if not sim.settings.look_ahead or is_running.all() or not is_running.any():
        return values
    usual = np.median(played.rewards[is_running, -max(depth // 4, 1) :].mean(axis=1))
    seen = depth + (1 / (1 - sim.guide.value.discount) if sim.guide and sim.trusts_guide else 0)
    end = min(sim.reach, 2 * (sim.lengths.longest - sim.time))
    return values + is_running * usual * (sim.gamma ** np.arange(min(seen, end), end)).sum()


def statistics_of(sim: Simulation, rows: list[Row], winner: Row) -> RootStatistics:
    """A row that seems as good as the winner, and has not proved it, is not confirmed."""
    return RootStatistics._unchecked(
        np.array([row.actions[0] for row in rows]),
        np.array([row.value for row in rows]),
        np.array([row.visits for row in rows]),
        np.array([row.tree % sim.settings.n_trees for row in rows]),
        exact=not sim.noisy,
        confirmed=np.array([row is winner or row.value < winner.value for row in rows]),
    )
