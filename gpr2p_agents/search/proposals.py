"""Which actions a trial tries: independent draws (plain UCT), or variations of the tree's plan."""

import math
from typing import Any

from gpr2p_agents.jit import inline
from gpr2p_agents.search.forest import NONE, Batch, Forest
from gpr2p_agents.search.streams import bits_at, draw, normal, uniform


@inline
def propose(forest: Forest, batch: Batch, i: int, lane: int, is_new: bool) -> None:
    """Fill the lane's offsets: the edge's for `hold` steps, then the rollout's."""
    rules, tree = batch.rules[0], forest.trees[i]
    if rules.refine:
        _vary_plan(forest, batch, i, lane)
    else:
        _draw_independently(forest, batch, i, lane)
    offset = forest.offsets[i, tree.edge]
    for d in range(len(offset)):
        if is_new:
            offset[d] = batch.offsets[0, d, lane]
        for t in range(min(rules.hold, batch.lanes[lane].steps)):
            batch.offsets[t, d, lane] = offset[d]


@inline
def _draw_independently(forest: Forest, batch: Batch, i: int, lane: int) -> None:
    """Uniform actions, or white noise around the rollout policy."""
    rules, tree, steps = batch.rules[0], forest.trees[i], batch.lanes[lane].steps
    for d in range(batch.box.shape[1]):
        low, width, seed = batch.box[0, d], batch.box[1, d] - batch.box[0, d], draw(tree)
        batch.offsets[0, d, lane] = low + width * uniform(draw(tree))
        scale = 0.5 * width * rules.rollout_noise
        for t in range(1, steps):
            if rules.has_policy:
                noise = scale * normal(bits_at(seed, t)) if scale > 0 else 0.0
            elif rules.n_choices:
                noise = low + math.floor(rules.n_choices * uniform(bits_at(seed, t)))
            else:
                noise = low + width * uniform(bits_at(seed, t))
            batch.offsets[t, d, lane] = noise
    if rules.n_choices:  # each node tries every choice once, in turn from a start of its own
        start = math.floor(rules.n_choices * uniform(bits_at(~tree.seed, tree.leaf)))
        choice = (start + forest.nodes[i, tree.leaf].count) % rules.n_choices
        batch.offsets[0, 0, lane] = batch.box[0, 0] + choice


@inline
def _vary_plan(forest: Forest, batch: Batch, i: int, lane: int) -> None:
    """The plan plus a piecewise linear curve, of a random height, knot spacing and length."""
    rules, tree, job = batch.rules[0], forest.trees[i], batch.lanes[lane]
    plan = forest.plans[i, job.depth :]
    height = rules.step_size * rules.x0 ** uniform(draw(tree))
    if forest.nodes[i, 0].visits == 0:
        height = 0.0
    spacing = 1 + int(rules.smoothness * uniform(draw(tree)))
    length = spacing if uniform(draw(tree)) < rules.x1 else job.steps
    for d in range(batch.box.shape[1]):
        scale = 0.5 * height * (batch.box[1, d] - batch.box[0, d])
        value, t = scale * normal(draw(tree)), 0
        while t < job.steps:
            target = scale * normal(draw(tree)) if t + spacing < length else 0.0
            slope = (target - value) / spacing
            end = min(t + spacing, job.steps) if t < length else job.steps
            for u in range(t, end):
                batch.offsets[u, d, lane] = plan[u, d] + value
                value += slope
            value, t = target, end


@inline
def learn(forest: Forest, batch: Batch, i: int, lane: int, value: float) -> None:
    """Move the tree's plan toward the trial just run, if that did well."""
    rules, tree, job = batch.rules[0], forest.trees[i], batch.lanes[lane]
    rate = _learning_rate(tree, rules, forest.nodes[i, 0].visits, value)
    if rate == 0.0:
        return
    plan = forest.plans[i]
    for d in range(plan.shape[1]):
        for t in range(job.steps if rate == 1.0 else job.simulated):
            plan[job.depth + t, d] += rate * (batch.offsets[t, d, lane] - plan[job.depth + t, d])
        node = forest.nodes[i, tree.leaf]
        while node.parent != NONE:
            offset = forest.offsets[i, node.parent, d]
            node = forest.nodes[i, forest.edges[i, node.parent].parent]
            for t in range(node.depth, node.depth + rules.hold):
                plan[t, d] += rate * (offset - plan[t, d])


@inline
def _learning_rate(tree: Any, rules: Any, trials: int, value: float) -> float:
    if not rules.stochastic:
        if value <= tree.plan_value:
            return 0.0
        tree.plan_value = value
        return 1.0
    # One lucky return proves little, so the plan takes a small step, by how unusual the return is.
    surprise = value - tree.mean
    score = surprise / tree.spread if trials > 4 and tree.spread > 0 else 0.0
    weight = max(1.0 / trials, 0.05)
    tree.mean += weight * surprise
    if trials > 1:
        tree.spread += weight * (abs(surprise) - tree.spread)
    tree.plan_value = tree.mean
    return min(rules.x2 * max(score - rules.x3, 0.0), 0.5)
