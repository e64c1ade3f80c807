"""`gpr2p tune`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from gpr2p_agents.cli.options import json_object
from gpr2p_agents.cli.output import interrupted
from gpr2p_agents.cli.spread import Spread
from gpr2p_agents.experiments.reports.text import slug
from gpr2p_agents.experiments.sweeps.study import Metric, Task
from gpr2p_agents.limits import check_number


@dataclass(frozen=True)
class Tune(Spread):
    """Tune plain UCT and the aggregators to an env."""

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
    n_trees: int | None = None
    """Trees per decision. Default: 8."""
    horizon: int | None = None
    """Steps simulated per trial. Default: the preset's. It is not tuned."""
    gamma: float | None = None
    """Discount. Default: the preset's. It is not tuned."""
    model: Literal["auto", "clone"] | None = None
    """Default: auto, which takes a compiled model where one matches the env."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""
    stages: Literal["all", "paper", "length_scale"] = "all"
    """paper is the paper's procedure, which fits the GP's length scale by likelihood alone.
    length_scale checks it by score, as φ is chosen. all does one and then the other."""
    load: Path | None = None
    """Start from this settings file, in place of the paper's preset and the defaults above."""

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
            settings=None if self.load is None else str(self.load),
            keywords={"preset": "paper"} | {k: v for k, v in given.items() if v is not None},
        )
        out = self.out or Path(f"{slug(self.env_id)}.json")
        with open_workers(self.workers, self.scheduler) as workers:
            try:
                tune(task, out, workers, self.stages)
            except KeyboardInterrupt:
                return interrupted("The same command resumes.")
        print(f"Wrote {out}. Use it with: gpr2p evaluate {self.env_id} --load {out}")
        return 0
