"""UCT with single and double progressive widening: select, simulate, expand, back up.

`grow` is compiled for compiled models and interpreted for Python ones; its steps are compiled
either way. Nothing here allocates, so reference counting is off.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.protocols import RULED_OUT
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.search.tree.forest import LANES, NONE, Batch, Forest
from gpr2p_agents.search.tree.proposals import Proposal


class NotFiniteError(ArithmeticError):
    """A simulated return is NaN or plus infinity."""


class Grow(NamedTuple):
    """Two forms of `grow(forest, batch, simulate, params, n_trials) -> steps simulated`."""

    interpreted: Callable[..., int]
    compiled: Any


@functools.cache
def grow_with(proposal: Proposal) -> Grow:
    """The search, with the proposal's functions compiled into it."""
    scenario, propose = proposal.scenario, proposal.propose
    update, learn = proposal.update, proposal.learn

    def grow(forest: Forest, batch: Batch, simulate: Any, params: Any, n_trials: int) -> int:
        """Run `n_trials` more trials in every tree."""
        steps = 0
        for first in range(0, len(forest.trees), LANES):
            for _ in range(n_trials):
                select(forest, batch, first)
                simulate(batch, params)
                steps += expand_and_back_up(forest, batch, first)
        return steps

    def compiled(function: Callable[..., Any]) -> Any:
        function.__qualname__ = f"{function.__name__}_{proposal.name}"  # names its cache file
        return kernel(function, _nrt=False)

    @compiled
    def select(forest: Forest, batch: Batch, first: int) -> None:
        """Walk each tree down to where it grows, and fill its lane with the simulation to run."""
        rules = batch.rules[0]
        for lane in range(LANES):
            i, job = first + lane, batch.lanes[lane]
            job.steps = 0
            if i >= len(forest.trees):
                continue
            tree = forest.trees[i]
            is_new = _descend(forest, i, rules)
            if tree.edge == NONE:
                continue
            job.depth = forest.nodes[i, tree.leaf].depth
            job.steps = rules.horizon - job.depth
            job.seed = scenario(forest, i, rules)
            _copy(forest.states[i, tree.leaf], batch.states[lane])
            propose(forest, batch, i, lane, is_new)
            _hold(forest.offsets[i, tree.edge], batch, lane)

    @compiled
    def expand_and_back_up(forest: Forest, batch: Batch, first: int) -> int:
        """Store each lane's new state as a node, and carry its return up to the root."""
        rules = batch.rules[0]
        discount = rules.gamma**rules.hold
        steps = 0
        for lane in range(min(LANES, len(forest.trees) - first)):
            i = first + lane
            tree = forest.trees[i]
            if tree.edge == NONE:
                back_up(forest, i, tree.leaf, discount)
            else:
                value = back_up(forest, i, _expand(forest, batch, i, lane), discount)
                learn(forest, batch, i, lane, value)
                steps += batch.lanes[lane].simulated
        return steps

    @inline
    def back_up(forest: Forest, i: int, n: int, discount: float) -> float:
        """Update the path from node `n` to the root. Returns the trial's return."""
        node = forest.nodes[i, n]
        value = node.highest  # a leaf has seen one return only: its rollout's
        node.visits += 1
        while node.parent != NONE:
            value = node.reward + discount * value
            edge = forest.edges[i, node.parent]
            edge.visits += 1
            edge.doubt = forest.schedule[edge.visits].doubt
            edge.value = update(edge.value, value, edge.visits)
            node = forest.nodes[i, edge.parent]
            node.visits += 1
            node.lowest, node.highest = min(node.lowest, value), max(node.highest, value)
        return value

    back_up.__qualname__ = f"back_up_{proposal.name}"
    return Grow(interpreted=grow, compiled=compiled(grow))


def _plant(forest: Forest, state: np.ndarray, plans: np.ndarray, seed: int, first: int) -> None:
    """Reduce every tree to its root. The trees are numbers `first` onward of the decision.

    They take the `plans` in turn.
    """
    for i in range(len(forest.trees)):
        tree = forest.trees[i]
        tree.seed = bits_at(seed, first + i)
        tree.draws = tree.n_nodes = tree.n_edges = 0
        tree.plan_value = -math.inf
        _add_node(forest, i, NONE, state, 0)
        plan = plans[(first + i) % len(plans)]
        for t in range(plan.shape[0]):
            for d in range(plan.shape[1]):
                forest.plans[i, t, d] = plan[t, d]


@inline
def _descend(forest: Forest, i: int, rules: Any) -> bool:
    """Set the tree's `leaf` and `edge`. Returns whether the edge is a new action."""
    tree, nodes, edges = forest.trees[i], forest.nodes[i], forest.edges[i]
    tree.leaf = 0
    while True:
        node = nodes[tree.leaf]
        if node.terminal or node.depth >= rules.horizon:
            tree.edge = NONE
            return False
        if node.count < forest.schedule[node.visits + 1].actions:
            tree.edge = _add_edge(forest, i, tree.leaf)
            return True
        weight = rules.exploration * forest.schedule[node.visits].urge
        if rules.normalize_values:
            weight *= max(node.highest - node.lowest, 1e-9 * abs(node.highest), 1e-300)
        tree.edge = _best_edge(edges, node.first, weight)
        edge = edges[tree.edge]
        if edge.count < forest.schedule[edge.visits + 1].successors:
            return False
        tree.leaf = _least_visited(nodes, edge.first)


@inline
def _best_edge(edges: np.ndarray, first: int, weight: float) -> int:
    """The maximum of Q(s, a) + C·√(2·ln N(s) / N(s, a))."""
    best, best_score, e = first, -math.inf, first
    while e != NONE:
        edge = edges[np.uint64(e)]  # unsigned: no test for a negative index
        score = edge.value + weight * edge.doubt
        if score > best_score:
            best, best_score = e, score
        e = edge.sibling
    return best


@inline
def _least_visited(nodes: np.ndarray, first: int) -> int:
    """Successors are equally likely samples, so each is due the same share of the visits."""
    best, n = first, nodes[first].sibling
    while n != NONE:
        if nodes[n].visits < nodes[best].visits:
            best = n
        n = nodes[n].sibling
    return best


@inline
def _hold(offset: np.ndarray, batch: Batch, lane: int) -> None:
    """Begin the lane's simulation with the edge's own action."""
    for d in range(len(offset)):
        for t in range(min(batch.rules[0].hold, batch.lanes[lane].steps)):
            batch.offsets[t, d, lane] = offset[d]


@inline
def _expand(forest: Forest, batch: Batch, i: int, lane: int) -> int:
    """Add the state that the lane reached below the tree's edge. Returns the new node."""
    job, edge = batch.lanes[lane], forest.trees[i].edge
    if job.reward == -math.inf:
        job.reward, job.tail, job.terminal = RULED_OUT, 0.0, True
    elif job.tail == -math.inf:
        job.tail = RULED_OUT
    if not math.isfinite(job.reward + job.tail):
        raise NotFiniteError
    n = _add_node(forest, i, edge, batch.states[lane], job.depth + batch.rules[0].hold)
    node = forest.nodes[i, n]
    node.reward, node.terminal = job.reward, job.terminal
    node.lowest = node.highest = job.tail
    _copy(batch.actions[lane], forest.actions[i, edge])
    return n


@inline
def _add_node(forest: Forest, i: int, parent: int, state: np.ndarray, depth: int) -> int:
    n = forest.trees[i].n_nodes
    forest.trees[i].n_nodes += 1
    node = forest.nodes[i, n]
    node.parent, node.depth, node.terminal = parent, depth, False
    node.first = node.sibling = NONE
    node.count = node.visits = 0
    node.lowest, node.highest = math.inf, -math.inf
    if parent != NONE:
        _adopt(forest.edges[i, parent], node, n)
    _copy(state, forest.states[i, n])
    return n


@inline
def _add_edge(forest: Forest, i: int, parent: int) -> int:
    e = forest.trees[i].n_edges
    forest.trees[i].n_edges += 1
    edge = forest.edges[i, e]
    edge.parent, edge.first, edge.value = parent, NONE, 0.0
    edge.count = edge.visits = 0
    _adopt(forest.nodes[i, parent], edge, e)
    return e


@inline
def _adopt(parent: Any, child: Any, index: int) -> None:
    child.sibling = parent.first
    parent.first = index
    parent.count += 1


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


def _harvest(forest: Forest, first: int) -> tuple[np.ndarray, ...]:
    """The (actions, values, visits, trees) of all root edges."""
    size = 0
    for i in range(len(forest.trees)):
        size += forest.nodes[i, 0].count
    actions, values = np.empty((size, forest.actions.shape[2])), np.empty(size)
    visits, trees = np.empty(size, np.int64), np.empty(size, np.int64)
    row = 0
    for i in range(len(forest.trees)):
        e = forest.nodes[i, 0].first
        while e != NONE:
            edge = forest.edges[i, e]
            if not math.isfinite(edge.value):  # finite rewards can still overflow
                raise NotFiniteError
            _copy(forest.actions[i, e], actions[row])
            values[row], visits[row], trees[row] = edge.value, edge.visits, first + i
            row, e = row + 1, edge.sibling
    return actions, values, visits, trees


plant = kernel(_plant, _nrt=False)
harvest = kernel(_harvest)
