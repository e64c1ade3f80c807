"""`gpr2p sweep`."""

import sys
from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from gpr2p_agents.cli.spread import Spread
from gpr2p_agents.experiments.reports.text import slug


@dataclass(frozen=True)
class Sweep(Spread):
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
