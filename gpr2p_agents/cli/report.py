"""`gpr2p report`."""

from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from gpr2p_agents.cli.output import print_table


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
            print_table(["Method", "MRR"], [[name, f"{row[-1]:.3f}"] for name, row in ranking])
            print(f"Wrote {folder / 'report.md'}")
        return 0
