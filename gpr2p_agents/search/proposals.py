"""Which actions a trial tries: independent draws (plain UCT), or variations of the tree's plan."""

import math
from typing import Any

import numpy as np

from gpr2p_agents.jit import inline
from gpr2p_agents.search.forest import NONE, Batch, Forest
from gpr2p_agents.search.streams import bits_at, draw, normal, uniform

# Guided widening: after some uniform root actions, the most promising of a few candidates.
_UNGUIDED, _CANDIDATES, _NEIGHBOURS = 5, 4, 64
_SHARPNESS, _CURIOSITY = 16.0, 0.1  # φ on the unit cube; the bonus, in ranges of the returns
_LOG_SMALLEST_STEP = math.log(0.03)  # of step_size


@inline
def propose(forest: Forest, batch: Batch, i: int, lane: int, is_new: bool) -> None:
    """Fill the lane's offsets: the edge's for `hold` steps, then the rollout's."""
    rules = batch.rules[0]
    offset = forest.offsets[i, forest.trees[i].edge]
    if rules.refine:
        _vary_plan(forest, batch, i, lane)
        for d in range(len(offset) if is_new else 0):
            offset[d] = batch.offsets[0, d, lane]
    else:
        _draw_rollout(batch, lane)
        if is_new:
            _draw_action(forest, batch, i, offset)
    for d in range(len(offset)):
        for t in range(min(rules.hold, batch.lanes[lane].steps)):
            batch.offsets[t, d, lane] = offset[d]


@inline
def _draw_rollout(batch: Batch, lane: int) -> None:
    """Uniform actions, or white noise around the rollout policy."""
    rules, job = batch.rules[0], batch.lanes[lane]
    for d in range(batch.box.shape[1]):
        low, width = batch.box[0, d], batch.box[1, d] - batch.box[0, d]
        seed, scale = bits_at(job.seed, -2 - d), 0.5 * width * rules.rollout_noise
        for t in range(1, job.steps):
            bits = bits_at(seed, job.depth + t)
            if rules.has_policy:
                noise = scale * normal(bits) if scale > 0 else 0.0
            elif rules.n_choices:
                noise = low + math.floor(rules.n_choices * uniform(bits))
            else:
                noise = low + width * uniform(bits)
            batch.offsets[t, d, lane] = noise


@inline
def _draw_action(forest: Forest, batch: Batch, i: int, action: Any) -> None:
    """The action of a new edge."""
    rules, tree, box = batch.rules[0], forest.trees[i], batch.box
    count = forest.nodes[i, tree.leaf].count
    if rules.n_choices:  # each node tries every choice once, in turn from a start of its own
        start = math.floor(rules.n_choices * uniform(bits_at(~tree.seed, tree.leaf)))
        action[0] = box[0, 0] + (start + count) % rules.n_choices
        return
    chosen = draw(tree)
    if rules.guide_widening and tree.leaf == 0 and count > _UNGUIDED:
        best = -math.inf
        for _ in range(_CANDIDATES):
            seed = draw(tree)
            _uniform_action(box, seed, action)
            promise = _promise(forest, box, i, action)
            if promise > best:
                best, chosen = promise, seed
    _uniform_action(box, chosen, action)


@inline
def _uniform_action(box: Any, seed: Any, action: Any) -> None:
    for d in range(len(action)):
        action[d] = box[0, d] + (box[1, d] - box[0, d]) * uniform(bits_at(seed, d))


@inline
def _promise(forest: Forest, box: Any, i: int, action: Any) -> float:
    """A kernel regression on the latest root actions, plus a bonus where they are few."""
    root, edges = forest.nodes[i, 0], forest.edges[i]
    total, weight, e = 0.0, 1e-12, edges[root.first].sibling  # the first has no value yet
    for _ in range(min(root.count - 1, _NEIGHBOURS)):
        distance = 0.0
        for d in range(len(action)):
            distance += (
                (action[d] - forest.actions[i, e, d]) / (box[1, d] - box[0, d] + 1e-300)
            ) ** 2
        share = edges[e].visits * math.exp(-_SHARPNESS * distance * min(2 / len(action), 1.0))
        total += share * (edges[e].value - root.lowest)
        weight += share
        e = edges[e].sibling
    return total / weight + _CURIOSITY * (root.highest - root.lowest) / math.sqrt(weight)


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
def learn(forest: Forest, batch: Batch, i: int, lane: int, value: float) -> None:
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
