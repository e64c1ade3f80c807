"""Rival routes of one length that start at the root, and how they grow by a segment."""

from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import NO_ACTOR, Played, Spots, Trials, joined
from gpr2p_agents.search.protocols import RUNNING

_STRETCH = 16  # steps that lines must have in common to share a replay of them


class Lines(NamedTuple):
    """Best first. They hold no states, so they outlast a decision and a change to the env."""

    actions: np.ndarray  # (K, L, D)
    rewards: np.ndarray  # (K, L)

    @classmethod
    def of(cls, route: Route) -> "Lines":
        return cls(route.actions[None], route.rewards[None])

    @property
    def length(self) -> int:
        return self.rewards.shape[1]

    def route(self, row: int) -> Route:
        return Route(self.actions[row], self.rewards[row], RUNNING)

    def take(self, rows: np.ndarray) -> "Lines":
        return Lines(self.actions[rows], self.rewards[rows])

    def after(self, taken: np.ndarray) -> "Lines | None":
        """The rest of those that begin with these actions (n, D), if any does."""
        if len(taken) > self.length:
            return None
        rows = np.flatnonzero((self.actions[:, : len(taken)] == taken).all(axis=(1, 2)))
        rest = Lines(self.actions[rows, len(taken) :], self.rewards[rows, len(taken) :])
        return rest if len(rows) else None


class Frontier(NamedTuple):
    """Lines, with the spots at their ends."""

    lines: Lines
    ends: Spots

    @classmethod
    def at_root(cls, bench: Bench) -> "Frontier":
        return cls(Lines.of(Route.empty(bench.layout.shape[1])), bench.root)

    @classmethod
    def replayed(cls, bench: Bench, lines: Lines) -> "Frontier":
        """Play the lines again from the root. It stops short where all of them have ended."""
        frontier, rows = cls.at_root(bench), np.zeros(len(lines.actions), np.int64)
        actions = lines.actions
        for start in range(0, lines.length, _STRETCH):
            stretch = actions[:, start : start + _STRETCH]
            keys = np.column_stack([rows, stretch.reshape(len(rows), -1)])
            _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            longer, is_running = frontier.extended(
                bench, rows[firsts], stretch[firsts], bench.scenarios(1)[0]
            )
            groups = groups.reshape(-1)
            if not is_running.any():
                break
            new_rows, goes_on = np.cumsum(is_running) - 1, is_running[groups]
            frontier, rows, actions = longer, new_rows[groups[goes_on]], actions[goes_on]
        return cls(frontier.lines.take(rows), frontier.ends.take(rows))

    def try_children(
        self,
        bench: Bench,
        parents: np.ndarray,
        noise: np.ndarray,
        actor: np.ndarray,
        scenario: np.uint64,
    ) -> Played:
        """Have the trees play the actor with this noise (B, k, D), from these rows (B,)."""
        n_trees = min(bench.settings.n_trees, len(parents))
        trees = np.arange(len(parents)) * n_trees // len(parents)
        work = _Brood(_trials(self.ends, parents, noise, scenario, actor), trees)
        bench.trials += len(parents)
        return joined(bench.grow(work, n_trees, noise.shape[0] * noise.shape[1]))

    def extended(
        self, bench: Bench, parents: np.ndarray, actions: np.ndarray, scenario: np.uint64
    ) -> tuple["Frontier", np.ndarray]:
        """The children that are still running after these actions (B, k, D), and which they are.

        They are played here, so that workers never have to send states back.
        """
        trials = _trials(self.ends, parents, actions.copy(), scenario)._replace(keep_ends=True)
        played, ends = bench.play_trials(trials)
        is_running = played.ends == RUNNING
        lines = Lines(
            np.concatenate([self.lines.actions[parents], actions], axis=1),
            np.concatenate([self.lines.rewards[parents], played.rewards], axis=1),
        )
        return Frontier(lines.take(is_running), ends.take(is_running)), is_running


class _Brood(NamedTuple):
    """Children, dealt out to the trees in order."""

    trials: Trials
    trees: np.ndarray  # (B,)

    def run(self, engine: AdaptiveEngine, trees: np.ndarray) -> Played:
        return engine.play(self.trials.take(np.isin(self.trees, trees)))[0]


def _trials(
    spots: Spots,
    origins: np.ndarray,
    offsets: np.ndarray,
    scenario: np.uint64,
    actor: np.ndarray = NO_ACTOR,
) -> Trials:
    gains = np.zeros((len(origins), offsets.shape[2], 0))
    return Trials(spots, origins, offsets, gains, np.full(len(origins), scenario), actor)
