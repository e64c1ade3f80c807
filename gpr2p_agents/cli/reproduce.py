"""`gpr2p reproduce`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from gpr2p_agents import experiments
from gpr2p_agents.cli.spread import Spread

STUDIES = Path(experiments.__file__).with_name("studies")


@dataclass(frozen=True)
class Reproduce(Spread):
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
