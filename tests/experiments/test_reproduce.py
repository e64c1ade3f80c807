import csv

import pytest

from gpr2p_agents.cli.reproduce import STUDIES, Reproduce
from gpr2p_agents.experiments.sweeps.runner import resolve_cells
from gpr2p_agents.experiments.sweeps.sweep_file import read_study


@pytest.mark.parametrize(
    ("name", "n_cells"), [("paper", 6 * 4 * 8), ("tuned", 6 * 4 * 9), ("clone", 2 * 8)]
)
def test_the_packaged_studies_resolve(name, n_cells):
    assert len(resolve_cells(read_study(STUDIES / f"{name}.toml"))) == n_cells


@pytest.mark.parametrize("name", ["paper", "tuned"])
def test_all_methods_of_a_task_share_one_search(name):
    searches = {}
    for key, cell in resolve_cells(read_study(STUDIES / f"{name}.toml")).items():
        search = cell.keywords | dict.fromkeys(["aggregator", "n_trees", "n_trials"])
        assert searches.setdefault(key.task, search) == search


@pytest.mark.slow
def test_the_quick_study_writes_every_result(tmp_path):
    assert Reproduce("tuned", quick=True, out=tmp_path).run() == 0
    folder = tmp_path / "tuned-quick"
    with (folder / "episodes.csv").open(newline="", encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == 6 * 2 * 10 * 2
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "### Without GPR2P Auto" in report and "### With GPR2P Auto" in report
    assert "(0.903)" in report and "## Equal time" in report and "Incomplete" not in report
    assert (folder / "claims.md").read_text(encoding="utf-8").count("\n## ") == 9
    assert {path.name for path in folder.glob("*.png")} == {"results.png", "equal_time.png"}
