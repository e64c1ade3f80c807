"""A tree grown breadth first: a frontier of states, each extended by a few short segments."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials
from gpr2p_agents.search.protocols import RUNNING


class Branching(Protocol):
    """How a frontier grows, and which of its children it keeps."""

    def segments(self, n_parents: int, room: int) -> tuple[np.ndarray, np.ndarray]:
        """Each child's parent (B,), and its offsets (B, k, D) for at most `room` steps."""

    def survivors(self, features: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """The children to keep, best first, given their features (B, F) and returns so far."""


class Level(NamedTuple):
    """The children of one frontier."""

    played: Played
    parents: np.ndarray  # rows of the level before
    returns: np.ndarray  # from the tree's root
    kept: np.ndarray  # the rows that form the next frontier, best first
    depth: int  # in steps, at the children's ends


def grow_beam(
    engine: AdaptiveEngine, start: Spots, depth: int, branching: Branching, seed: np.uint64
) -> Iterator[Level]:
    """Level after level, until `depth` steps are reached or no child is left running."""
    frontier, rows, returns, reached = start, np.zeros(1, np.int64), np.zeros(1), 0
    while reached < depth and len(rows):
        origins, offsets = branching.segments(len(rows), depth - reached)
        trials = Trials(
            spots=frontier,
            origins=origins,
            offsets=offsets,
            gains=np.zeros((len(origins), offsets.shape[2], 0)),
            seeds=np.full(len(origins), int(seed) ^ (reached << 8), np.uint64),
            keep_ends=True,
        )
        played, ends = engine.play(trials)
        assert ends is not None
        totals = returns[origins] + engine.gamma**reached * played.values(engine.gamma)
        if np.isnan(totals).any():
            raise NanRewardError
        running = np.flatnonzero(played.ends == RUNNING)
        if len(running):
            running = running[branching.survivors(ends.features[running], totals[running])]
        reached += offsets.shape[1]
        yield Level(played, rows[origins], totals, running, reached)
        frontier, rows, returns = ends.take(running), running, totals[running]


def route_to(levels: list[Level], row: int) -> Route:
    """From the root to a child of the last level."""
    pieces: list[Route] = []
    features: list[np.ndarray] = []
    for level in reversed(levels):
        pieces.insert(0, Route.of(level.played, row))
        features.insert(0, level.played.features[row, : pieces[0].length])
        row = level.parents[row]
    return Route(
        actions=np.concatenate([piece.actions for piece in pieces]),
        rewards=np.concatenate([piece.rewards for piece in pieces]),
        end=pieces[-1].end,
        features=np.concatenate(features),
    )


def best_ending(levels: list[Level]) -> Route | None:
    """The best route that ends the episode; of equals, the longest."""
    best, place = -np.inf, None
    for number, level in enumerate(levels):
        ended = np.flatnonzero(level.played.ends != RUNNING)
        if len(ended) and level.returns[ended].max() >= best:
            row = ended[np.argmax(level.returns[ended])]
            best, place = level.returns[row], (number + 1, row)
    return None if place is None else route_to(levels[: place[0]], place[1])
