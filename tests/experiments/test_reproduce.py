import csv
import shutil

import pytest

from gpr2p_agents.cli import reproduce
from gpr2p_agents.cli.reproduce import STUDIES, Reproduce
from gpr2p_agents.experiments.sweeps.runner import resolve_cells
from gpr2p_agents.experiments.sweeps.sweep_file import read_study


@pytest.mark.parametrize(
    ("name", "n_cells"),
    [
        ("paper", 6 * 4 * 8),
        ("tuned", 6 * 4 * 9),
        ("equal", 6 * 4 * 9),
        ("units", 3 * 4 * 18),
        ("clone", 2 * 8),
    ],
)
def test_the_packaged_studies_resolve(name, n_cells):
    assert len(resolve_cells(read_study(STUDIES / f"{name}.toml"))) == n_cells


@pytest.mark.parametrize("name", ["paper", "tuned", "equal"])
def test_all_methods_of_a_task_share_one_search(name):
    searches = {}
    for key, cell in resolve_cells(read_study(STUDIES / f"{name}.toml")).items():
        search = cell.keywords | dict.fromkeys(["aggregator", "n_trees", "n_trials"])
        assert searches.setdefault(key.task, search) == search


def test_the_two_tunings_differ_in_the_length_scale_alone():
    tuned, equal = (resolve_cells(read_study(STUDIES / f"{n}.toml")) for n in ("tuned", "equal"))
    assert tuned.keys() == equal.keys()
    for key, cell in tuned.items():
        assert cell.keywords | {"length_scale": 0} == equal[key].keywords | {"length_scale": 0}


def test_other_units_change_the_gp_and_merge_alike():
    cells = resolve_cells(read_study(STUDIES / "units.toml"))
    for k in (0.5, 1, 2, 3, 4, 6):
        gp, ea, merge = (
            cells["Wide Corridor", f"{name}, k = {k}", 15].keywords
            for name in ("GPR2P", "EA", "Merge")
        )
        # A distance of 1 here is one of k in the paper's box, where l = 2.61 and φ = 1.
        assert 1 / gp["length_scale"] == 1 / ea["length_scale"] == pytest.approx(k / 2.61)
        assert merge["merge_phi"] == k**2


@pytest.mark.slow
def test_the_quick_study_writes_every_result(tmp_path, monkeypatch):
    studies = shutil.copytree(STUDIES, tmp_path / "studies")
    text = (studies / "paper.toml").read_text(encoding="utf-8")
    short = text.replace("\nenv = ", "\nenv_kwargs.max_episode_steps = 3\nenv = ")
    (studies / "paper.toml").write_text(short, encoding="utf-8")
    monkeypatch.setattr(reproduce, "STUDIES", studies)
    assert Reproduce("tuned", quick=True, out=tmp_path, workers=1).run() == 0
    folder = tmp_path / "tuned-quick"
    with (folder / "episodes.csv").open(newline="", encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == 6 * 2 * 10 * 2
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "### Without GPR2P Auto" in report and "### With GPR2P Auto" in report
    assert "(0.903)" in report and "## Equal time" in report and "Incomplete" not in report
    assert (folder / "claims.md").read_text(encoding="utf-8").count("\n## ") == 9
    assert {path.name for path in folder.glob("*.png")} == {"results.png", "equal_time.png"}
