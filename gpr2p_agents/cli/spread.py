"""The options of the commands that spread episodes over workers."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gpr2p_agents.cli.output import interrupted
from gpr2p_agents.cli.report import Report
from gpr2p_agents.experiments.sweeps.study import Study


@dataclass(frozen=True, kw_only=True)
class Spread:
    workers: int | None = None
    """Processes that play episodes. Default: one for each core."""
    scheduler: str | None = None
    """Address of a Dask scheduler, whose workers then play the episodes."""

    def _run_studies(self, studies: dict[Path, Study], lenders: Sequence[Path] = ()) -> int:
        from gpr2p_agents.experiments.sweeps.runner import run_study
        from gpr2p_agents.experiments.sweeps.workers import open_workers

        missing = 0
        with open_workers(self.workers, self.scheduler) as workers:
            for directory, study in studies.items():
                others = [lender for lender in lenders if lender != directory]
                try:
                    missing += run_study(study, directory, workers, others)
                except KeyboardInterrupt:
                    return interrupted("The same command resumes.")
                Report(directory).run()
        if missing:
            print(f"Episodes missing: {missing}. The same command retries them.", file=sys.stderr)
        return 1 if missing else 0
