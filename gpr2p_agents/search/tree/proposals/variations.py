"""Refinement: a trial varies the tree's best plan, and a value is the best return found."""

import math
from typing import Any

import numpy as np

from gpr2p_agents.jit import inline
from gpr2p_agents.search.streams import bits_at, draw, normal, uniform
from gpr2p_agents.search.tree.forest import NONE, Batch, Forest
from gpr2p_agents.search.tree.proposals.proposal import Proposal

_LOG_SMALLEST_STEP = math.log(0.03)  # of step_size


@inline
def _scenario(forest: Forest, i: int, rules: Any) -> Any:
    """One for the whole tree: the best of many returns would otherwise be the luckiest."""
    return bits_at(forest.trees[i].seed, -2)


@inline
def _propose(forest: Forest, batch: Batch, i: int, lane: int, is_new: bool) -> None:
    _vary_plan(forest, batch, i, lane)
    offset = forest.offsets[i, forest.trees[i].edge]
    for d in range(len(offset) if is_new else 0):
        offset[d] = batch.offsets[0, d, lane]


@inline
def _vary_plan(forest: Forest, batch: Batch, i: int, lane: int) -> None:
    """The plan plus a piecewise linear curve, of a random height, knot spacing and length."""
    rules, tree, job = batch.rules[0], forest.trees[i], batch.lanes[lane]
    plan = forest.plans[i, job.depth :]
    height = rules.step_size * math.exp(_LOG_SMALLEST_STEP * uniform(draw(tree)))
    if forest.nodes[i, 0].visits == 0:
        height = 0.0
    spacing = 1 + int(rules.smoothness * uniform(draw(tree)))
    length = spacing if uniform(draw(tree)) < 0.5 else job.steps
    for d in range(batch.box.shape[1]):
        scale = 0.5 * height * (batch.box[1, d] - batch.box[0, d])
        offsets, planned = batch.offsets[:, d, lane], plan[:, d]
        value, t = scale * normal(draw(tree)), 0
        while t < job.steps:
            target = scale * normal(draw(tree)) if t + spacing < length else 0.0
            slope = (target - value) / spacing
            end = min(t + spacing, job.steps) if t < length else job.steps
            for u in range(np.uint64(t), np.uint64(end)):  # unsigned: no test for a negative index
                offsets[u] = planned[u] + value
                value += slope
            value, t = target, end


@inline
def _learn(forest: Forest, batch: Batch, i: int, lane: int, value: float) -> None:
    """Make the trial just run the tree's plan, if it is the best so far."""
    tree, job, plan = forest.trees[i], batch.lanes[lane], forest.plans[i]
    if value <= tree.plan_value:
        return
    tree.plan_value = value
    for d in range(plan.shape[1]):
        for t in range(job.steps):
            plan[job.depth + t, d] = batch.offsets[t, d, lane]
        node = forest.nodes[i, tree.leaf]
        while node.parent != NONE:
            offset = forest.offsets[i, node.parent, d]
            node = forest.nodes[i, forest.edges[i, node.parent].parent]
            for t in range(node.depth, node.depth + batch.rules[0].hold):
                plan[t, d] = offset


@inline
def _best(value: float, sample: float, visits: int) -> float:
    return max(value, sample) if visits > 1 else sample


VARIATIONS = Proposal(
    name="variations",
    keeps_plan=True,
    scenario=_scenario,
    propose=_propose,
    update=_best,
    learn=_learn,
)
