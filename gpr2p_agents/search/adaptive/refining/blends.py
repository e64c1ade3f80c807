"""Candidates that no trial has played: what a round's variations suggest when taken together."""

import numpy as np
from gymnasium import spaces

from gpr2p_agents.aggregators import GPR2PAuto, RootStatistics
from gpr2p_agents.search.adaptive.refining.plans import Plan
from gpr2p_agents.search.adaptive.refining.rounds import VARIATION, Result
from gpr2p_agents.search.adaptive.refining.variations import FIRST_ONLY, OTHER
from gpr2p_agents.search.protocols import RULED_OUT

_MOST_PAIRS = 256
_MOST_FITTED = 96


def best_variations(plan: Plan, result: Result, advantages: np.ndarray, count: int) -> list[Plan]:
    """Those that beat the plan by most, best first."""
    gains = np.where(result.roster.candidates == VARIATION, advantages, 0.0)
    rows = np.argsort(-gains, kind="stable")[:count]
    return [plan.moved(result.outcome.offsets[b] - plan.offsets) for b in rows if gains[b] > 0]


def summed(plan: Plan, variations: list[Plan]) -> Plan:
    """Changes to different stretches of a plan often add up."""
    return plan.moved(np.sum([other.offsets - plan.offsets for other in variations], axis=0))


def ascent(plan: Plan, result: Result, advantages: np.ndarray) -> np.ndarray | None:
    """A change (H, D) up the slope that opposite variations measure, averaged over scenarios.

    Each pair and the plan lie on a parabola. The slopes and curvatures are pooled for each step
    and action number, so that luck in one scenario cancels against luck in another.
    """
    varied = np.flatnonzero(result.roster.candidates == VARIATION)
    ups, downs = varied[: len(varied) - 1 : 2], varied[1::2]
    usable = result.outcome.kinds[ups] != OTHER
    usable &= np.minimum(advantages[ups], advantages[downs]) > RULED_OUT / 2
    ups, downs = ups[usable][:_MOST_PAIRS], downs[usable][:_MOST_PAIRS]
    slopes = (advantages[ups] - advantages[downs]) / 2
    bends = np.maximum(-(advantages[ups] + advantages[downs]), np.abs(slopes))
    if not bends.any():
        return None
    directions = (result.outcome.offsets[ups] - result.outcome.offsets[downs]) / 2
    # A wild variation must not drown the rest, and a tiny one says little.
    weights = 1 / np.maximum(bends, np.median(bends[bends > 0]))
    pull = np.einsum("p,phd->hd", weights * slopes, directions)
    sizes = np.square(directions)
    shares = sizes / (sizes.max(axis=(1, 2), keepdims=True) + 1e-300)
    stiffness = np.einsum("p,phd->hd", weights * bends, shares)
    return pull / np.maximum(stiffness, 0.5)


def gp_choice(plan: Plan, result: Result, advantages: np.ndarray) -> Plan | None:
    """The plan with the first action that a GP over the trees' root actions expects most of."""
    rows = np.flatnonzero((result.outcome.kinds == FIRST_ONLY) & (advantages > RULED_OUT / 2))
    rows = np.append(rows[:_MOST_FITTED], np.flatnonzero(result.roster.candidates == 0)[0])
    actions = result.played.actions[rows, 0]
    if len(rows) < 4 or not advantages[rows].any():
        return None
    # Heights span orders of magnitude, and the GP has one length scale: fit the nearer ones.
    distances = np.abs(actions - actions[-1]).max(axis=1)
    near = distances <= 4 * np.median(distances)
    rows, actions = rows[near], actions[near]
    visits = np.ones(len(rows), np.int64)
    visits[-1] = len(rows)  # the plan's own advantage is zero in every scenario
    columns = actions, advantages[rows], visits, result.roster.trees[rows]
    tried = spaces.Box(actions.min(axis=0), actions.max(axis=0), dtype=np.float64)
    return plan.starting_with(GPR2PAuto()(RootStatistics._unchecked(*columns, exact=False), tried))
