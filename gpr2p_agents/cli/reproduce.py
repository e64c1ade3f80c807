"""`gpr2p reproduce`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from gpr2p_agents import experiments
from gpr2p_agents.cli.spread import Spread

STUDIES = Path(experiments.__file__).with_name("studies")
_GROUPS = {"all": ["paper", "tuned", "equal", "units"], "both": ["paper", "tuned"]}


@dataclass(frozen=True)
class Reproduce(Spread):
    """Run the paper's study: six tasks, four budgets and eight methods."""

    study: Literal["all", "both", "paper", "tuned", "equal", "units", "clone"] = "all"
    """paper uses the paper's parameter table, tuned its tuning procedure, and equal a length scale
    that is checked by score as well. units reads the table in other action units. all is these
    four, and both the first two. clone checks Lunar Lander's compiled model against Box2D."""
    quick: bool = False
    """Two seeds and two budgets: shows that everything runs, and proves nothing."""
    out: Path = Path("runs/reproduce")
    """Gets a folder for each study; a run into the same one resumes."""

    def run(self) -> int:
        from gpr2p_agents.experiments.sweeps.sweep_file import read_study

        studies = {}
        for name in _GROUPS.get(self.study, [self.study]):
            study = read_study(STUDIES / f"{name}.toml")
            if self.quick:
                tasks = [replace(t, seeds=t.seeds[:2], budgets=t.budgets[:2]) for t in study.tasks]
                study = replace(study, title=f"{study.title} (quick)", tasks=tasks)
            studies[self._folder(name)] = study
        # The studies have many cells in common, and each is played once.
        return self._run_studies(studies, lenders=[self._folder(name) for name in _GROUPS["all"]])

    def _folder(self, name: str) -> Path:
        return self.out / (f"{name}-quick" if self.quick else name)
