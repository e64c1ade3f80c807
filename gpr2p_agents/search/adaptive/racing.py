"""Plays candidates on the same fresh scenarios. Close rivals get more of them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.budget import OutOfBudgetError
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.protocols import RULED_OUT

_FEWEST_SCENARIOS = 3
_MOST_NUMBERS = 2**22  # of a round, whose rollouts take room for the whole depth
_RARE = 20.0  # median absolute deviations, or 13 standard deviations of a normal distribution


class Standings:
    """Of C candidates. The first is the one to beat, and is played in every scenario."""

    def __init__(self, returns: np.ndarray) -> None:
        """`returns` (N, C) are NaN from where a candidate was dropped."""
        self.returns = np.asfortranarray(returns)
        self.visits = _visits(self.returns.T)

    def gains(self, over: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Each one's mean gain over a rival in the scenarios that both met, and its error."""
        return _gains(self.returns.T, self.visits, int(over))

    @property
    def risk(self) -> float:
        """The most that one scenario has taken from a candidate's usual gain, if that is rare.

        Ordinary noise is no risk, however loud: the standard errors allow for it.
        """
        return _risk(self.returns.T, self.visits)

    def winner(self, confidence: float, risk: float = 0.0, trusted: Sequence[int] = (0,)) -> int:
        """The first, unless another is better by so many standard errors.

        N scenarios miss what happens once in N, so all but the `trusted` are charged `risk` / N.
        Against a rival that has escaped such a loss of the first, the means alone decide.
        """
        gains, errors = self.gains()
        visits, rounding = self.visits, 1e-12 * np.abs(self.returns[:, 0]).max()
        charges = risk / visits
        charges[list(trusted)] = 0.0
        needs_proof = ~self._have_escaped(risk)
        gains -= needs_proof * (charges - charges[0])
        is_proven = gains > needs_proof * confidence * errors + rounding
        is_proven &= visits == visits[is_proven].max(initial=0)
        return int(np.argmax(np.where(is_proven, gains, 0.0)))

    def _have_escaped(self, risk: float) -> np.ndarray:
        """One such scenario swells a standard error as much as the mean, so it never is proof."""
        if not risk or len(self.returns) < _FEWEST_SCENARIOS:
            return np.zeros(self.returns.shape[1], np.bool_)
        gains, changes = self.returns - self.returns[:, :1], self.returns - self.returns[0]
        # Ordinary are a rival's least gain, and the changes in its own return.
        ordinary = np.maximum(np.abs(np.fmin.reduce(gains)), np.fmax.reduce(np.abs(changes)))
        return np.fmax.reduce(gains) > np.maximum(risk / 2, _RARE * ordinary)


def successive_halving(
    sim: Simulation,
    play: Callable[[np.ndarray, np.ndarray], np.ndarray],
    count: int,
    steps: float,
    cost: float,
    depth: int,
) -> Standings:
    """Drop the worse half round by round, and all that are clearly behind (Karnin et al., 2013).

    `play(rows, scenarios)` gives the returns (N, len(rows)) of some of `count` candidates.
    It takes about so many `steps`. `cost` is a guess at one rollout's, until that has been seen.
    """
    alive, n_rounds = np.arange(count), max(min(math.ceil(math.log2(count)), 4), 2)
    played, budget = np.zeros((count, 0)), sim.budget
    n_rollouts, end = max(min(steps / cost, budget.trials_left), count), budget.spent + steps
    for rounds_left in range(n_rounds, 0, -1):
        # The first round is the smallest, since it often settles the matter.
        share = n_rollouts / (rounds_left + 2 * (rounds_left == n_rounds)) / len(alive)
        size = max(int(share), _FEWEST_SCENARIOS) if sim.noisy else 1
        fitting = min(n_rollouts, _MOST_NUMBERS / (depth * (sim.layout.shape[1] + 1)))
        size = max(min(size, int(fitting / len(alive))), 1)
        returns, before = np.full((count, size), np.nan), budget.spent
        try:
            returns[alive] = play(alive, sim.scenarios(size)).T
        except OutOfBudgetError:
            if rounds_left == n_rounds:
                raise
            break
        played = np.concatenate([played, returns], axis=1)
        standings = Standings(played.T)
        cost = min(cost, (budget.spent - before) / (size * len(alive)))
        n_rollouts = min((end - budget.spent) / cost, budget.trials_left)
        if not sim.noisy:
            break
        leader, *others = alive[np.argsort(-played[alive].sum(axis=1), kind="stable")].tolist()
        gains, errors = standings.gains(over=leader)
        is_close = gains + 3 * errors + sim.risk / played.shape[1] > 0
        close = [rival for rival in others if is_close[rival]]
        if played.shape[1] >= _FEWEST_SCENARIOS and not close:
            break
        n_kept = max(count >> (n_rounds - rounds_left + 1), 2)
        alive = np.array(sorted({0, leader, *close[:n_kept]}))
        if n_rollouts < len(alive):
            break
    return standings


def compare_family(
    sim: Simulation, family: Candidate, depth: int, steps: float, valued: bool = True
) -> Standings:
    """Of a family's members, in about so many steps. `valued` adds the guide's value."""

    def play(rows: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        played = sim.play(family.member(rows), depth, scenarios)
        returns = sim.values(played) if valued else played.returns(sim.gamma)
        return returns.reshape(len(scenarios), -1)

    count, cost = len(family.actions), sim.cost(family, depth, valued)
    steps = max(steps, cost * count * (1 + 2 * sim.noisy))
    return successive_halving(sim, play, count, steps, cost, depth)


@kernel
def _visits(returns: np.ndarray) -> np.ndarray:
    """In these three, `returns` has a row for each candidate."""
    visits = np.zeros(len(returns), np.int64)
    for c, own in enumerate(returns):
        while visits[c] < len(own) and not math.isnan(own[visits[c]]):
            visits[c] += 1
    return visits


@kernel
def _gains(returns: np.ndarray, visits: np.ndarray, over: int) -> tuple[np.ndarray, np.ndarray]:
    means, errors = np.empty(len(returns)), np.empty(len(returns))
    for c, own in enumerate(returns):
        n = min(visits[c], visits[over])
        gains = own[:n] - returns[over, :n]
        # Few scenarios tell little of the spread; this is close to Student's correction.
        means[c], errors[c] = gains.mean(), math.sqrt(gains.var() / max(n - 3, 0.4))
    return means, errors


@kernel
def _risk(returns: np.ndarray, visits: np.ndarray) -> float:
    risk = 0.0
    for c in range(1, len(returns)):
        n, worst, n_ordinary = visits[c], 0.0, 0
        gains = returns[c, :n] - returns[0, :n]
        losses = np.partition(gains, n // 2)[n // 2] - gains
        for loss in losses:
            worst = max(worst, loss if loss < -1e-10 * RULED_OUT else 0.0)
        for loss in losses:
            n_ordinary += _RARE * abs(loss) < worst
        risk = max(risk, worst if n_ordinary > n // 2 else 0.0)
    return risk
