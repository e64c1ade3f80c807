"""The paper's procedure, and one stage more.

The paper has grids for the search and for φ, a likelihood fit of the kernel, and a grid for τ. That
chooses φ by score and the length scale without it, so a last grid checks the length scale by score.
"""

import hashlib
import itertools
import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.errors import InputError
from gpr2p_agents.experiments.sweeps.cells import Cell, CellKey, opened, resolve, score
from gpr2p_agents.experiments.sweeps.progress import console
from gpr2p_agents.experiments.sweeps.runner import play_missing
from gpr2p_agents.experiments.sweeps.store import Store
from gpr2p_agents.experiments.sweeps.study import Task
from gpr2p_agents.experiments.sweeps.workers import Workers
from gpr2p_agents.experiments.tuning.kernel import fit_kernel
from gpr2p_agents.models.making import make_env

SEEDS = range(1000, 2000)
"""Apart from the seeds that evaluations use."""

# The aggregators' grids are equally long, so that every method gets the same effort.
_EXPLORATION = (0.25, 1.0, 4.0)  # times the spread of the root values
_ACTION_WIDENING = {"action_widening": (1.0, 2.0, 5.0), "action_widening_power": (0.2, 0.4, 0.7)}
_STATE_WIDENING = {"state_widening": (1.0, 2.0, 4.0), "state_widening_power": (0.1, 0.3, 0.6)}
_PHI = (0.5, 1.5, 4.0, 10.0, 25.0, 100.0)  # for actions in [-1, 1]
_MIN_VISITS = (1, 2, 3, 4, 6, 8)
# Times the fitted length scale, which is first and so wins a tie. As widths, φ's values have the
# same range and spacing.
_LENGTH_SCALE = (1.0, 0.35, 0.6, 1.7, 3.0, 5.0)
_KERNEL_EPISODES, _DECISIONS_PER_EPISODE, _MAX_DECISIONS = 4, 6, 10_000

Keywords = dict[str, Any]
Stages = Literal["all", "paper", "length_scale"]


def tune(task: Task, out: Path, workers: Workers, stages: Stages = "all") -> Keywords:
    """Tune the agent on `task`, save it to `out`, and return the settings that were chosen.

    Episodes are kept in a folder beside `out` until then, so an interrupted run resumes.
    """
    if out.is_dir():
        raise InputError(
            f"{out} is a folder. Name the file to write, such as {out / 'tuned.json'}."
        )
    scratch = out.with_name(f"{out.name}.episodes")
    with make_env(task.env, **task.env_kwargs) as env:
        base = resolve(task, {"n_trials": task.budgets[-1]}, env)
        space = env.action_space
    if stages == "length_scale" and not isinstance(space, gym.spaces.Box):
        raise InputError(f"The actions {space} have no length scale. Leave --stages out.")
    with Store.writing(scratch) as store:
        tuner = _Tuner(task, base, store, workers, chosen={})
        if stages != "length_scale":
            tuner.tune_search()
        if isinstance(space, gym.spaces.Box):
            if stages != "length_scale":
                tuner.tune_aggregators(float(np.mean(space.high - space.low)) / 2)
            if stages != "paper":
                tuner.tune_length_scale()
        else:
            console.print("The actions are not continuous, so only the search is tuned.")
        aggregator = {"aggregator": "gpr2p"} if isinstance(space, gym.spaces.Box) else {}
        with opened(tuner.cell(aggregator), seed=0) as (agent, _):
            agent.save(out)
    shutil.rmtree(scratch, ignore_errors=True)
    return tuner.chosen


@dataclass
class _Tuner:
    task: Task
    base: Cell
    store: Store
    workers: Workers
    chosen: Keywords

    def cell(self, keywords: Keywords) -> Cell:
        return replace(self.base, keywords=self.base.keywords | self.chosen | keywords)

    def tune_search(self) -> None:
        single_tree = {"aggregator": "max", "n_trees": 1}
        decisions = self._decisions(self.task.budgets[:1], n_episodes=2)
        spread = fmean(float(decision.values.std()) for decision in decisions) or 1.0
        grid = {"exploration": [_rounded(spread * f) for f in _EXPLORATION], **_ACTION_WIDENING}
        self._choose("Search", single_tree, self._product(grid))
        with opened(self.cell({"n_trials": 2})) as (agent, env):
            agent.plan(env.reset(seed=SEEDS[0])[0])
            stochastic = agent.stochastic
        if stochastic:
            self._choose("State widening", single_tree, self._product(_STATE_WIDENING))

    def tune_aggregators(self, action_scale: float) -> None:
        for name in ("vote", "merge"):
            candidates = [{f"{name}_phi": _rounded(phi / action_scale**2)} for phi in _PHI]
            self._choose(f"Similarity {name}", {"aggregator": f"similarity_{name}"}, candidates)
        kernel = fit_kernel(self._decisions(self.task.budgets, _KERNEL_EPISODES), action_scale)
        self._keep("Kernel", {name: _rounded(value) for name, value in kernel.items()})
        candidates = [{"min_visits": tau} for tau in _MIN_VISITS]
        merits = self._merits("Threshold", {"aggregator": "gpr2p"}, candidates)
        best = [_MIN_VISITS[_best(merits[:, column])] for column in range(merits.shape[1])]
        self._keep("Threshold", {"min_visits": dict(zip(self.task.budgets, best, strict=True))})

    def tune_length_scale(self) -> None:
        fitted = self.cell({}).keywords["length_scale"]
        candidates = [{"length_scale": _rounded(fitted * factor)} for factor in _LENGTH_SCALE]
        self._choose("Length scale", {"aggregator": "gpr2p"}, candidates)

    def _product(self, grid: dict[str, Any]) -> list[Keywords]:
        """The grid's points, after the preset's own values, which so win a tie."""
        points = [[self.base.keywords[name] for name in grid], *itertools.product(*grid.values())]
        return [dict(zip(grid, point, strict=True)) for point in points]

    def _choose(self, stage: str, fixed: Keywords, candidates: list[Keywords]) -> None:
        """Keep the candidate that is best over all budgets."""
        self._keep(stage, candidates[_best(self._merits(stage, fixed, candidates).mean(axis=1))])

    def _keep(self, stage: str, keywords: Keywords) -> None:
        self.chosen |= keywords
        text = ", ".join(f"{name} = {value}" for name, value in keywords.items())
        console.print(f"{stage}: {text or 'all values are equal, so the preset stays'}")

    def _merits(self, stage: str, fixed: Keywords, candidates: list[Keywords]) -> np.ndarray:
        """Mean score and mean return, of shape (candidates, budgets, 2)."""
        cells, keys = {}, []
        for candidate, budget in itertools.product(candidates, self.task.budgets):
            cell = self.cell(fixed | candidate | {"n_trials": budget})
            # Named by content: a rerun with other options reuses what it can, and mixes nothing.
            digest = hashlib.sha256(json.dumps(asdict(cell), sort_keys=True).encode()).hexdigest()
            keys.append(CellKey(self.task.name, f"{stage} {digest[:16]}", budget))
            cells[keys[-1]] = cell
        self.store.declare(cells)
        seeds = self.task.seeds
        if failures := play_missing(self.store, dict.fromkeys(cells, seeds), self.workers, stage):
            raise InputError(f"Tuning stopped at failed episodes. The first: {failures[0]}")
        episodes = [[self.store.episodes[key][seed] for seed in seeds] for key in keys]
        merits = [[(score(e, self.task.metric), e.total_reward) for e in row] for row in episodes]
        return np.mean(merits, axis=1).reshape(len(candidates), -1, 2)

    def _decisions(self, budgets: Sequence[int], n_episodes: int) -> list[RootStatistics]:
        jobs = [
            (self.cell({"aggregator": "max", "n_trials": budget}), seed)
            for budget in budgets
            for seed in self.task.seeds[:n_episodes]
        ]
        decisions = []
        for index, outcome in sorted(self.workers.run(_collect, jobs), key=lambda pair: pair[0]):
            if isinstance(outcome, str):
                raise InputError(f"Tuning stopped: seed {jobs[index][1]} failed with {outcome}")
            decisions += outcome
        return decisions


def _collect(cell: Cell, seed: int) -> list[RootStatistics]:
    """The root statistics of a few decisions, spread evenly over one episode."""
    decisions = []
    with opened(cell, seed=seed) as (agent, env):
        observation, _ = env.reset(seed=seed)
        for _ in range(_MAX_DECISIONS):
            decision = agent.plan(observation)
            decisions.append(decision.statistics)
            observation, _, terminated, truncated, _ = env.step(decision.action)
            if terminated or truncated:
                break
    return decisions[:: -(-len(decisions) // _DECISIONS_PER_EPISODE)]


def _best(merits: np.ndarray) -> int:
    """The row with the best score; the return breaks a tie, and then the order."""
    return max(range(len(merits)), key=lambda row: tuple(merits[row].round(9)))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
