"""The paper's trials: every action is drawn on its own, and a value is a mean return."""

import math
from typing import Any

from gpr2p_agents.jit import inline
from gpr2p_agents.search.streams import bits_at, draw, normal, uniform
from gpr2p_agents.search.tree.forest import Batch, Forest
from gpr2p_agents.search.tree.proposals.proposal import Proposal

# Guided widening: after some uniform root actions, the most promising of a few candidates.
_UNGUIDED, _CANDIDATES, _NEIGHBOURS = 5, 4, 64
_SHARPNESS, _CURIOSITY = 16.0, 0.1  # φ on the unit cube; the bonus, in ranges of the returns


@inline
def _scenario(forest: Forest, i: int, rules: Any) -> Any:
    tree = forest.trees[i]
    if not rules.common_noise:
        return draw(tree)
    edge = forest.edges[i, tree.edge]
    while edge.parent != 0:
        edge = forest.edges[i, forest.nodes[i, edge.parent].parent]
    return bits_at(tree.seed, -2 - edge.visits)  # the k-th visits of all root actions share it


@inline
def _propose(forest: Forest, batch: Batch, i: int, lane: int, is_new: bool) -> None:
    _draw_rollout(batch, lane)
    if is_new:
        _draw_action(forest, batch, i, forest.offsets[i, forest.trees[i].edge])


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
    if rules.n_choices:  # each node tries every choice once, from a start of its own
        start = math.floor(rules.n_choices * uniform(bits_at(~tree.seed, tree.leaf)))
        action[0] = box[0, 0] + (start + count * _stride(rules.n_choices)) % rules.n_choices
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
def _stride(n_choices: int) -> int:
    """Steps of this size reach every choice, and spread the first few evenly: the golden ratio."""
    stride = max(int(0.382 * n_choices), 1)
    while math.gcd(stride, n_choices) > 1:
        stride += 1
    return stride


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
def _mean(value: float, sample: float, visits: int) -> float:
    return value + (sample - value) / visits


@inline
def _learn_nothing(forest: Forest, batch: Batch, i: int, lane: int, value: float) -> None:
    pass


INDEPENDENT = Proposal(
    name="independent",
    keeps_plan=False,
    scenario=_scenario,
    propose=_propose,
    update=_mean,
    learn=_learn_nothing,
)
