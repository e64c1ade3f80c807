"""Stored episodes as scores: means, ranks and paired tests."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import stats

from gpr2p_agents.errors import InputError
from gpr2p_agents.evaluation.episodes import hidden_in
from gpr2p_agents.evaluation.metrics import mean_interval, wilson_interval
from gpr2p_agents.experiments.sweeps.cells import CellKey, score
from gpr2p_agents.experiments.sweeps.store import MANIFEST, Store
from gpr2p_agents.experiments.sweeps.study import Task
from gpr2p_agents.experiments.sweeps.timing import TimedEpisode

SIGNIFICANCE = 0.05
METRIC_LABELS = {"return": "Return", "steps": "Steps to goal", "success": "Success rate"}


@dataclass(frozen=True)
class Comparison:
    """One method against a rival, on one task at one budget, over the seeds that both played."""

    task: Task
    budget: int
    rival: str
    lead: float
    """The mean difference; positive where the method is better."""
    p_value: float
    scaled_leads: dict[int, float]
    """Each seed's difference in standard deviations of the scores, so that tasks can be pooled."""

    @property
    def significant(self) -> bool:
        return self.p_value < SIGNIFICANCE


class Lead(NamedTuple):
    """In standard deviations of a cell's scores, with a 95% interval if there are two seeds."""

    mean: float
    low: float
    high: float
    p_value: float

    def __str__(self) -> str:
        interval = "" if np.isnan(self.low) else f" ({self.low:+.2f} to {self.high:+.2f})"
        return f"{self.mean:+.2f}{interval}"


class Results:
    """The episodes of a folder that its study asks for."""

    def __init__(self, directory: Path) -> None:
        self.store = Store(directory)
        if self.store.study is None:
            raise InputError(
                f"{directory} holds no sweep. Give the folder with the {MANIFEST} that "
                "`gpr2p sweep` or `gpr2p reproduce` wrote."
            )
        self.study = self.store.study

    def episodes(self, task: Task, method: str, budget: int) -> list[TimedEpisode]:
        played = self.store.episodes[CellKey(task.name, method, budget)]
        return [played[seed] for seed in task.seeds if seed in played]

    def hidden(self, task: Task) -> tuple[str, ...]:
        """The attributes that any method read on this task, though no observation shows them."""
        cells = ((method, budget) for method in self.study.method_names for budget in task.budgets)
        return hidden_in(episode for cell in cells for episode in self.episodes(task, *cell))

    def scores(self, task: Task, method: str, budget: int) -> dict[int, float]:
        """By seed; higher is better."""
        return {e.seed: score(e, task.metric) for e in self.episodes(task, method, budget)}

    def interval(self, task: Task, method: str, budget: int) -> tuple[float, float, float]:
        """The metric's mean and 95% interval in its own units; NaN where episodes are too few."""
        scores = list(self.scores(task, method, budget).values())
        if task.metric == "success" and scores:
            return wilson_interval(int(sum(scores)), len(scores))
        values = [-value for value in scores] if task.metric == "steps" else scores
        if len(values) < 2:
            return values[0] if values else np.nan, np.nan, np.nan
        return mean_interval(values)

    def means(self, task: Task, methods: Sequence[str], budget: int) -> dict[str, float]:
        """Mean scores over the seeds that all of `methods` played; empty if there is none."""
        scores = {method: self.scores(task, method, budget) for method in methods}
        seeds = [seed for seed in task.seeds if all(seed in s for s in scores.values())]
        return {m: fmean(scores[m][seed] for seed in seeds) for m in methods} if seeds else {}

    def mrr(self, methods: Sequence[str]) -> dict[str, list[float]]:
        """Mean Reciprocal Rank on each task, then overall. Equal means share the best rank."""
        table: dict[str, list[float]] = {method: [] for method in methods}
        for task in self.study.tasks:
            columns = [means for b in task.budgets if (means := self.means(task, methods, b))]
            for method, row in table.items():
                ranks = [1 + sum(mean > c[method] for mean in c.values()) for c in columns]
                row.append(_mean([1 / rank for rank in ranks]))
        return {method: [*row, _mean(row)] for method, row in table.items()}

    def compare(self, method: str, rivals: Sequence[str]) -> list[Comparison]:
        """`method` against whichever of `rivals` is best, on each task at each budget."""
        comparisons = []
        for task in self.study.tasks:
            for budget in task.budgets:
                if means := self.means(task, [method, *rivals], budget):
                    rival = max(rivals, key=means.__getitem__)
                    ours, theirs = (self.scores(task, name, budget) for name in (method, rival))
                    comparisons.append(_compare(task, budget, rival, ours, theirs))
        return comparisons


def pooled_lead(comparisons: Sequence[Comparison]) -> Lead:
    """The mean of the cells' scaled leads, tested over seeds: a seed's cells share their starts.

    Each cell counts the same, however many seeds it has. If all have the same seeds, a seed's
    value below is its mean lead over the cells.
    """
    cell_means = [fmean(comparison.scaled_leads.values()) for comparison in comparisons]
    pull: dict[int, float] = defaultdict(float)  # of each seed on the mean of the cells
    for comparison, cell_mean in zip(comparisons, cell_means, strict=True):
        weight = 1 / (len(comparison.scaled_leads) * len(comparisons))
        for seed, lead in comparison.scaled_leads.items():
            pull[seed] += weight * (lead - cell_mean)
    mean = fmean(cell_means)
    by_seed = mean + len(pull) * np.array(list(pull.values()))
    _, low, high = mean_interval(by_seed)
    return Lead(mean, low, high, paired_p_value(by_seed))


def paired_p_value(differences: np.ndarray, *, binary: bool = False) -> float:
    """Two-sided. Student's t; for successes or without spread, the sign test (exact McNemar)."""
    wins, losses = int((differences > 0).sum()), int((differences < 0).sum())
    if wins + losses == 0:
        return 1.0
    if binary or np.allclose(differences, differences[0], atol=0):
        return float(stats.binomtest(wins, wins + losses).pvalue)
    return float(stats.ttest_1samp(differences, 0).pvalue)


def _compare(
    task: Task, budget: int, rival: str, ours: Mapping[int, float], theirs: Mapping[int, float]
) -> Comparison:
    seeds = [seed for seed in ours if seed in theirs]
    pairs = np.array([(ours[seed], theirs[seed]) for seed in seeds], dtype=float)
    differences = pairs[:, 0] - pairs[:, 1]
    p_value = paired_p_value(differences, binary=task.metric == "success")
    scaled = dict(zip(seeds, differences / (pairs.std() or 1.0), strict=True))
    return Comparison(task, budget, rival, float(differences.mean()), p_value, scaled)


def _mean(values: list[float]) -> float:
    known = [value for value in values if not np.isnan(value)]
    return fmean(known) if known else np.nan
