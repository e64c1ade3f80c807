"""Finds far rewards, and ways to stay alive, by keeping the states that lie farthest apart."""

import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.beam import (
    Level,
    best_ending,
    grow_beam,
    route_to,
)
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine
from gpr2p_agents.search.adaptive.novelty import farthest_apart
from gpr2p_agents.search.adaptive.refining.plans import MAX_FEEDBACK_SIZE
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Spots
from gpr2p_agents.search.layout import CHOICE, KIND
from gpr2p_agents.search.protocols import RUNNING, TERMINATED
from gpr2p_agents.search.streams import bits_at, normal, uniform

_HOLDS = (4, 1, 8, 2, 4, 1, 6, 3)  # tree by tree: no one time scale suits every env
_FINE_HOLDS = 1, 1
_CHILDREN = 4
_STRENGTHS = np.array([0.3, 1.0, 1.0, 3.0])  # of random actions, in widths of the box
_HEIRS, _NUDGE = 0.6, 0.15  # their share of children that act one step; in widths of the box
_MOST_LISTED = 8  # a single choice with no more options than this is tried in full
_LEVELS = 128, 1536  # children of a level in all trees together: the fewest and the most
_NARROWEST = 16  # in one tree
_REMEMBERED = 2**14  # states of one tree


def explore(bench: Bench, depth: int, box: np.ndarray, finely: bool = False) -> list[Route]:
    """Each tree's best route that ends, and its best that is still running at `depth`.

    `finely` gives all the effort to two trees that change their action often.
    """
    holds = _FINE_HOLDS if finely else _HOLDS
    n_trees = min(bench.settings.n_trees, len(holds)) if finely else bench.settings.n_trees
    level = int(np.clip(bench.purse.share // 10, *_LEVELS)) * (2 if finely else 1)
    width = max(level // n_trees, _NARROWEST)
    size = n_trees * width * depth
    bench.require_time(size)
    scenarios, seed = bench.scenarios(n_trees), bench.new_seed()
    work = _Expedition(bench.root, depth, width, holds, box, scenarios, seed)
    bench.trials += n_trees * width
    return [route for share in bench.grow(work, n_trees, size) for route in share]


class _Expedition(NamedTuple):
    start: Spots
    depth: int
    width: int
    holds: tuple[int, ...]
    box: np.ndarray
    scenarios: np.ndarray
    seed: int

    def run(self, engine: AdaptiveEngine, trees: np.ndarray) -> list[Route]:
        return [route for tree in trees for route in self._grow(engine, tree)]

    def _grow(self, engine: AdaptiveEngine, tree: int) -> list[Route]:
        rng = np.random.default_rng([self.seed, tree])
        hold = self.holds[tree % len(self.holds)]
        spreading = _Spreading(engine.layout, self.box, hold, self.width, rng)
        levels: list[Level] = []
        finished, last_depth = -np.inf, self.depth
        for level in grow_beam(engine, self.start, self.depth, spreading, self.scenarios[tree]):
            played = level.played
            spreading.parent_actions = played.actions[level.kept, -1]
            few = played.features[:, :, :MAX_FEEDBACK_SIZE].copy()  # all that a plan can react to
            levels.append(level._replace(played=played._replace(features=few)))
            finished = level.returns[played.ends == TERMINATED].max(initial=finished)
            if finished > level.returns[played.ends == RUNNING].max(initial=-np.inf):
                last_depth = min(last_depth, level.depth + level.depth // 4 + 4)
            else:  # it may have been a last gain before a fall
                last_depth = self.depth
            if level.depth >= last_depth:
                break
        routes = [route_to(levels, levels[-1].kept[0])] if len(levels[-1].kept) else []
        ending = best_ending(levels)
        return routes if ending is None else [*routes, ending]


class _Spreading:
    """Holds random actions, and keeps some children for their return and the rest for novelty."""

    def __init__(
        self, layout: np.ndarray, box: np.ndarray, hold: int, width: int, rng: np.random.Generator
    ) -> None:
        self._box, self._hold, self._width, self._rng = box, hold, width, rng
        self._is_choice = layout[KIND] == CHOICE
        self._options = None
        if self._is_choice.tolist() == [True] and np.ptp(box) < _MOST_LISTED:
            self._options = np.arange(box[0, 0], box[1, 0] + 1)[:, None]
        self._children = _CHILDREN if self._options is None else len(self._options)
        self.parent_actions = np.empty((0, box.shape[1]))  # (n, D) that led to the frontier
        self._visits = np.zeros(_REMEMBERED, np.uint64), np.zeros(_REMEMBERED)

    def segments(self, n_parents: int, room: int) -> tuple[np.ndarray, np.ndarray]:
        if self._options is not None:
            origins = np.repeat(np.arange(n_parents), self._children)
            actions = np.tile(self._options, (n_parents, 1))
        else:
            origins = np.arange(self._width) % n_parents
            heirs = _HEIRS / self._hold if len(self.parent_actions) else 0.0
            seed = self._rng.integers(2**62)
            actions = _held_actions(
                self.parent_actions, self._width, heirs, self._box, self._is_choice, seed
            )
        return origins, np.repeat(actions[:, None], min(self._hold, room), axis=1)

    def survivors(self, features: np.ndarray, returns: np.ndarray) -> np.ndarray:
        order = np.lexsort((self._rng.random(len(returns)), -returns))
        count = max(self._width // self._children, 2)
        is_fresh = _improvements(features[order].view(np.uint64), returns[order], *self._visits)
        order = order[is_fresh] if is_fresh.any() else order
        return order[farthest_apart(features[order], max(count // 4, 1), count)[0]]


@kernel
def _held_actions(
    parents: np.ndarray, size: int, heirs: float, box: np.ndarray, is_choice: np.ndarray, seed: int
) -> np.ndarray:
    """Often at a bound, which moves a system fastest; sometimes gentle.

    The share `heirs` go on much as their parents did: a narrow way is rarely hit twice.
    """
    actions = np.empty((size, box.shape[1]))
    for b in range(size):
        stream = bits_at(seed, b)
        is_heir = uniform(bits_at(stream, 0)) < heirs
        strength = _STRENGTHS[int(len(_STRENGTHS) * uniform(bits_at(stream, 1)))]
        for d in range(box.shape[1]):
            low, high, bits = box[0, d], box[1, d], bits_at(stream, 2 + d)
            if is_choice[d]:
                action = low + math.floor(uniform(bits) * (high - low + 1))
            elif is_heir:
                action = parents[b % len(parents), d] + _NUDGE * (high - low) * normal(bits)
            else:
                action = (low + high) / 2 + strength * (uniform(bits) - 0.5) * (high - low)
            actions[b, d] = min(max(action, low), high)
    return actions


@kernel
def _improvements(
    states: np.ndarray, returns: np.ndarray, keys: np.ndarray, bests: np.ndarray
) -> np.ndarray:
    """Which rows are in a state where no earlier child has had as high a return.

    `keys` and `bests` are a hash table, in which a state replaces any other of its slot.
    """
    is_better = np.zeros(len(states), np.bool_)
    for b in range(len(states)):
        key = np.uint64(1)
        for bits in states[b]:
            key = bits_at(key ^ bits, 0)
        slot = key % np.uint64(len(keys))
        if keys[slot] != key or returns[b] > bests[slot]:
            is_better[b], keys[slot], bests[slot] = True, key, returns[b]
    return is_better
