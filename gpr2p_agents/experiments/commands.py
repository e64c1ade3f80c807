"""The options of `gpr2p sweep`, `report`, `reproduce`, `tune` and `compare`.

Each `run` returns the exit code, and imports what it needs, so that `--help` stays quick.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from gpr2p_agents.experiments.options import json_object
from gpr2p_agents.experiments.reports.text import slug
from gpr2p_agents.experiments.sweeps.study import Metric, Study, Task
from gpr2p_agents.limits import check_number

STUDIES = Path(__file__).with_name("studies")


@dataclass(frozen=True, kw_only=True)
class _Spread:
    workers: int | None = None
    """Processes that play episodes. Default: one for each core."""
    scheduler: str | None = None
    """Address of a Dask scheduler, whose workers then play the episodes."""

    def _run_studies(self, studies: dict[Path, Study]) -> int:
        from gpr2p_agents.experiments.sweeps.runner import run_study
        from gpr2p_agents.experiments.sweeps.workers import open_workers

        missing = 0
        with open_workers(self.workers, self.scheduler) as workers:
            for directory, study in studies.items():
                try:
                    missing += run_study(study, directory, workers)
                except KeyboardInterrupt:
                    return _interrupted("The same command resumes.")
                Report(directory).run()
        if missing:
            print(f"Episodes missing: {missing}. The same command retries them.", file=sys.stderr)
        return 1 if missing else 0


@dataclass(frozen=True)
class Sweep(_Spread):
    """Play every method of a sweep file on every task, budget and seed, and write the report."""

    file: Positional[Path]
    """The sweep, in TOML."""
    out: Path | None = None
    """Folder for the results; a run into the same one resumes. Default: runs/FILE."""

    def run(self) -> int:
        from gpr2p_agents.experiments.sweeps.sweep_file import read_study

        study = read_study(self.file)
        # Modules beside the file can be named in it. Local workers inherit the path.
        sys.path.append(str(self.file.resolve().parent))
        return self._run_studies({self.out or Path("runs", slug(self.file.stem)): study})


@dataclass(frozen=True)
class Report:
    """Draw a sweep's figures and tables again from its stored episodes."""

    directory: Positional[Path]
    """The folder of a sweep, finished or not, or a folder of such folders."""

    def run(self) -> int:
        from gpr2p_agents.experiments.reports.report import write_report
        from gpr2p_agents.experiments.sweeps.store import MANIFEST

        found = self.directory.glob(MANIFEST), self.directory.glob(f"*/{MANIFEST}")
        folders = [path.parent for path in list(found[0]) or sorted(found[1])]
        for folder in folders or [self.directory]:
            results = write_report(folder)
            mrr = results.mrr([method.name for method in results.study.methods])
            ranking = sorted(mrr.items(), key=lambda item: -item[1][-1])
            _print_table(["Method", "MRR"], [[name, f"{row[-1]:.3f}"] for name, row in ranking])
            print(f"Wrote {folder / 'report.md'}")
        return 0


@dataclass(frozen=True)
class Reproduce(_Spread):
    """Run the paper's study: six tasks, four budgets and eight methods."""

    study: Literal["both", "paper", "tuned", "clone"] = "both"
    """With the paper's parameter table, with every method tuned, or both. clone is the slow
    check of Lunar Lander's compiled model against Box2D."""
    quick: bool = False
    """Two seeds and two budgets: shows that everything runs, and proves nothing."""
    out: Path = Path("runs/reproduce")
    """Gets a folder for each study; a run into the same one resumes."""

    def run(self) -> int:
        from gpr2p_agents.experiments.sweeps.sweep_file import read_study

        studies = {}
        for name in ["paper", "tuned"] if self.study == "both" else [self.study]:
            study = read_study(STUDIES / f"{name}.toml")
            if self.quick:
                tasks = [replace(t, seeds=t.seeds[:2], budgets=t.budgets[:2]) for t in study.tasks]
                study = replace(study, title=f"{study.title} (quick)", tasks=tasks)
            studies[self.out / (f"{name}-quick" if self.quick else name)] = study
        return self._run_studies(studies)


@dataclass(frozen=True)
class Tune(_Spread):
    """Tune plain UCT and the aggregators to an env by the paper's procedure."""

    env_id: Positional[str]
    """A Gymnasium id, or module:id for an env that a module registers."""
    out: Path | None = None
    """The settings file to write. Default: the env's id and .json."""
    metric: Metric = "return"
    """What to optimise; the return breaks ties."""
    budgets: tuple[int, ...] = (15, 30, 60, 120)
    """Trials per tree. The threshold is tuned for each, all else for their mean."""
    episodes: int = 32
    """For each candidate and budget, from seed 1000 on; at most 1000."""
    n_trees: int = 8
    """Trees per decision."""
    horizon: int | None = None
    """Steps simulated per trial. Default: the preset's. It is not tuned."""
    gamma: float | None = None
    """Discount. Default: the preset's. It is not tuned."""
    model: Literal["auto", "clone"] = "auto"
    """auto takes a compiled model where one matches the env."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""

    def run(self) -> int:
        from gpr2p_agents.experiments.sweeps.sweep_file import check_budgets
        from gpr2p_agents.experiments.sweeps.workers import open_workers
        from gpr2p_agents.experiments.tuning.procedure import SEEDS, tune

        check_number("--episodes", self.episodes, whole=True, at_least=1, at_most=len(SEEDS))
        given = {name: getattr(self, name) for name in ("n_trees", "horizon", "gamma", "model")}
        task = Task(
            name=self.env_id,
            env=self.env_id,
            env_kwargs=json_object(self.env_kwargs),
            metric=self.metric,
            budgets=check_budgets(self.budgets),
            seeds=list(SEEDS[: self.episodes]),
            settings=None,
            keywords={"preset": "paper"} | {k: v for k, v in given.items() if v is not None},
        )
        out = self.out or Path(f"{slug(self.env_id)}.json")
        with open_workers(self.workers, self.scheduler) as workers:
            try:
                tune(task, out, workers)
            except KeyboardInterrupt:
                return _interrupted("The same command resumes.")
        print(f"Wrote {out}. Use it with: gpr2p evaluate {self.env_id} --load {out}")
        return 0


@dataclass(frozen=True)
class Compare:
    """Train Stable-Baselines3 agents, and evaluate them and the planner on the same seeds."""

    env_id: Positional[str]
    """A Gymnasium id, or module:id for an env that a module registers."""
    baselines: tuple[Literal["sac", "ppo", "td3"], ...] = ("sac", "ppo")
    """What to train. With none, the planner stands beside the Zoo's quoted figures."""
    timesteps: int | None = None
    """Training steps. Default: the Zoo's, else 100,000 for PPO and 20,000 for the others."""
    episodes: int = 20
    """Episodes of each evaluation, from 2 to 1000."""
    checkpoints: int = 10
    """Evaluations along each learning curve, at most 100."""
    seed: int = 0
    """The first episode's seed; it also seeds the planner and the training."""
    load: Path | None = None
    """Settings for the planner, from `gpr2p tune` or `agent.save`."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""
    out: Path | None = None
    """A new or empty folder. Default: a numbered one in runs/compare."""

    def run(self) -> int:
        from functools import partial

        from gymnasium.spaces import Box

        from gpr2p_agents.agent import RootParallelMCTSAgent as Agent
        from gpr2p_agents.experiments.baselines.comparison import Comparison
        from gpr2p_agents.experiments.baselines.curves import HEADER
        from gpr2p_agents.models.resolve import make_env

        check_number("--episodes", self.episodes, whole=True, at_least=2, at_most=1000)
        check_number("--checkpoints", self.checkpoints, whole=True, at_least=1, at_most=100)
        check_number("--seed", self.seed, whole=True, at_least=0, at_most=10**9)
        if self.timesteps is not None:
            check_number("--timesteps", self.timesteps, whole=True, at_least=1, at_most=10**9)
        if self.baselines and find_spec("stable_baselines3") is None:
            raise ImportError("Training needs Stable-Baselines3: pip install 'gpr2p[sb3]'")
        make = partial(make_env, self.env_id, **json_object(self.env_kwargs))
        with make() as env:
            if not isinstance(env.action_space, Box) and set(self.baselines) - {"ppo"}:
                raise ValueError("SAC and TD3 need continuous actions. Use --baselines ppo.")
            build = Agent if self.load is None else partial(Agent.load, self.load)
            with build(env, seed=self.seed) as agent:
                out = self._new_folder()
                seeds = range(self.seed, self.seed + self.episodes)
                comparison = Comparison(self.env_id, make, seeds, out)
                comparison.add_planner(agent, env)
        try:
            for algorithm in dict.fromkeys(self.baselines):
                # Training seeds its envs from this on, so it must not meet the evaluation's starts.
                comparison.add_baseline(algorithm, self.timesteps, self.checkpoints, seeds.stop)
        except KeyboardInterrupt:
            return _interrupted(f"The agents that finished are in {out}.")
        _print_table(HEADER, comparison.rows())
        print(f"Wrote {out / 'comparison.md'}. Curves: tensorboard --logdir {out / 'tensorboard'}")
        return 0

    def _new_folder(self) -> Path:
        numbered = (Path("runs", "compare", f"{slug(self.env_id)}_{n}") for n in count(1))
        out = self.out or next(path for path in numbered if not path.exists())
        if out.exists() and any(out.iterdir()):
            raise ValueError(f"{out} is not empty, and two comparisons would mix. Choose another.")
        (out / "tensorboard").mkdir(parents=True)  # fails for the second of two runs at once
        return out


def _interrupted(advice: str) -> int:
    print(f"Interrupted. {advice}", file=sys.stderr)
    return 130


def _print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = [Column(name, justify="right" if i else "left") for i, name in enumerate(header)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, width=None if sys.stdout.isatty() else 160).print(table)
