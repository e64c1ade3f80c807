"""Folders that earlier runs of gpr2p wrote."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gpr2p_agents.cli.report import Report
from gpr2p_agents.cli.sweep import Sweep
from gpr2p_agents.experiments.sweeps.cells import play
from gpr2p_agents.experiments.sweeps.store import Store
from gpr2p_agents.experiments.sweeps.torn import drop_torn_lines

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(DATA / "sweep_v1", tmp_path / "old")


def resume(folder):
    return Sweep(folder / "sweep.toml", folder, workers=1).run()


def test_a_folder_of_format_1_opens_whole_and_says_that_the_search_has_changed(old, capsys):
    records = (old / "episodes.jsonl").read_bytes()
    for _ in range(2):  # the first run writes the manifest in today's format
        assert resume(old) == 0
        assert "search has changed" in capsys.readouterr().err
    assert (old / "episodes.jsonl").read_bytes() == records
    assert "search has changed" in (old / "report.md").read_text(encoding="utf-8")
    with (old / "episodes.csv").open(newline="", encoding="utf-8") as file:
        assert [int(row["length"]) for row in csv.DictReader(file)] == [11, 15, 10, 11, 10, 14]


@pytest.mark.parametrize(
    ("name", "text", "replacement"),
    [
        ("sweep.toml", "seeds = 2", "seeds = 3"),
        ("sweep.toml", "claims.", 'methods.max.aggregator = "max"\nclaims.'),
        ("episodes.jsonl", '"n_trials": 2016}\n', '"n_tri'),
    ],
)
def test_no_episode_joins_those_of_an_earlier_search(old, name, text, replacement):
    (old / name).write_text((old / name).read_text().replace(text, replacement))
    episodes = Store(old).episodes
    with pytest.raises(ValueError, match=r"search has changed.*new folder"):
        resume(old)
    assert Store(old).episodes == episodes
    assert (old / "sweep.json").read_bytes() == (DATA / "sweep_v1" / "sweep.json").read_bytes()
    assert Report(old).run() == 0


def test_the_search_still_plays_the_episodes_of_its_revision(tmp_path, capsys):
    """If they differ, raise `SEARCH_REVISION`, and store this sweep again under a new name."""
    folder = shutil.copytree(DATA / "sweep_v3", tmp_path / "stored")
    assert resume(folder) == 0
    assert "changed" not in capsys.readouterr().err
    (cell,) = Store(folder).cells.values()
    for line in (folder / "episodes.jsonl").read_text().splitlines():
        stored = json.loads(line)
        assert play(cell, stored["seed"]).total_reward == pytest.approx(stored["total_reward"])


def test_a_folder_of_format_2_opens_whole(tmp_path, capsys):
    folder = shutil.copytree(DATA / "sweep_v2", tmp_path / "stored")
    assert resume(folder) == 0
    assert "search has changed" in capsys.readouterr().err
    assert [len(episodes) for episodes in Store(folder).episodes.values()] == [3]


def test_playing_leaves_the_blas_threads_as_they_were():
    (cell,) = Store(DATA / "sweep_v3").cells.values()
    with threadpool_limits(2):
        before = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        play(cell, 0)
        after = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    assert after.items() >= before.items()


def test_text_that_is_no_record_is_not_deleted(tmp_path):
    path = tmp_path / "episodes.jsonl"
    path.write_bytes(b'my own note\n{"version": 2, "ta')
    drop_torn_lines(path)
    assert path.read_bytes() == b"my own note\n"
