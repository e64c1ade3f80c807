"""One round of trials: each tree plays candidate plans, and variations of the first."""

from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.engine import AdaptiveEngine
from gpr2p_agents.search.adaptive.refining.variations import Shape, vary
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials, joined

VARIATION = -1
_TRIALS_A_SCENARIO = 31  # a plan and 15 pairs: odd, and within one block of a compiled model


class Roster(NamedTuple):
    """A row for each trial, tree after tree."""

    trees: np.ndarray
    scenarios: np.ndarray  # trials with the same number meet the same noise
    candidates: np.ndarray  # the plan to play, or VARIATION

    @classmethod
    def exact(cls, n_trees: int, n_trials: int, n_candidates: int) -> "Roster":
        """Without noise, a candidate is played once. Half of even a tiny round is variations."""
        n_candidates = min(n_candidates, max(n_trees * n_trials // 2, 1))
        trees, slots = np.divmod(np.arange(n_trees * n_trials), n_trials)
        turns = slots * n_trees + trees
        return cls(trees, trees, np.where(turns < n_candidates, turns, VARIATION))

    @classmethod
    def paired(cls, n_trees: int, n_trials: int) -> "Roster":
        """Under noise, a variation is measured against the first plan in the same scenario."""
        trees, slots = np.divmod(np.arange(n_trees * n_trials), n_trials)
        starts = slots % _TRIALS_A_SCENARIO == 0
        return cls(trees, np.cumsum(starts) - 1, np.where(starts, 0, VARIATION))

    @classmethod
    def contest(cls, n_trees: int, n_scenarios: int, n_candidates: int) -> "Roster":
        """Every candidate in every scenario."""
        scenarios, candidates = np.divmod(np.arange(n_scenarios * n_candidates), n_candidates)
        return cls(scenarios * n_trees // n_scenarios, scenarios, candidates)


class Outcome(NamedTuple):
    """A row for each trial of the roster."""

    values: np.ndarray
    offsets: np.ndarray  # (B, H, D)
    kinds: np.ndarray
    heights: np.ndarray  # (B, D)


class Round(NamedTuple):
    start: Spots
    offsets: np.ndarray  # (C, H, D) of the candidates
    gains: np.ndarray  # (C, D, F)
    actions: np.ndarray  # (H, D) that the first candidate expects
    shape: Shape
    roster: Roster
    scenario_seeds: np.ndarray
    seed: int

    def run(self, engine: AdaptiveEngine, trees: np.ndarray) -> tuple[Outcome, Played]:
        roster = self.roster
        rows = slice(*np.searchsorted(roster.trees, [trees[0], trees[-1] + 1]))
        varied = roster.candidates == VARIATION
        numbers = np.where(varied, np.cumsum(varied) - 1, -1)[rows]
        plans = np.maximum(roster.candidates[rows], 0)
        offsets = self.offsets[plans]
        kinds, heights = vary(offsets, self.actions, engine.layout, self.shape, self.seed, numbers)
        gains = self.gains if self.gains.any() else self.gains[:, :, :0]
        trials = Trials(
            spots=self.start,
            origins=np.zeros(len(plans), np.int64),
            offsets=offsets,
            gains=np.ascontiguousarray(gains[plans]),
            seeds=self.scenario_seeds[roster.scenarios[rows]],
        )
        played, _ = engine.play(trials)
        if not self.gains.shape[2]:  # only feedback needs the features, and they can be many
            played = played._replace(features=played.features[:, :, :0])
        return Outcome(played.values(engine.gamma), offsets, kinds, heights), played


class Result(NamedTuple):
    roster: Roster
    outcome: Outcome
    played: Played

    @classmethod
    def of(cls, roster: Roster, shares: list[tuple[Outcome, Played]]) -> "Result":
        outcomes, playeds = zip(*shares, strict=True)
        return cls(roster, joined(list(outcomes)), joined(list(playeds)))

    def advantages(self) -> np.ndarray:
        """Each trial's value less the first plan's, in the same scenario if it was played there."""
        values, firsts = self.outcome.values, np.flatnonzero(self.roster.candidates == 0)
        baselines = np.full(self.roster.scenarios[-1] + 1, values[firsts[0]])
        baselines[self.roster.scenarios[firsts]] = values[firsts]
        return values - baselines[self.roster.scenarios]
