from pathlib import Path

import pytest

from gpr2p_agents.experiments.sweeps.runner import resolve_cells
from gpr2p_agents.experiments.sweeps.sweep_file import read_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "sweep.toml"
TEXT = EXAMPLE.read_text()


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "sweep.toml"
    path.write_text(text, encoding=encoding)
    return read_study(path)


def test_a_method_overrides_its_task_and_a_task_the_agent_table(tmp_path):
    text = TEXT.replace("n_trees = 8", "n_trees = 3\nlength_scale = 2.0").replace(
        'aggregator = "max"', 'aggregator = "max"\nlength_scale = 9.0\nbudget_factor = 8'
    )
    cells = resolve_cells(read(tmp_path, text))
    assert cells["Pendulum", "GPR2P", 15].keywords["length_scale"] == 2.0
    assert cells["Corridor", "GPR2P", 15].keywords["length_scale"] == 0.65
    keywords = cells["Corridor", "Max", 15].keywords
    assert (keywords["length_scale"], keywords["n_trees"], keywords["n_trials"]) == (9.0, 3, 120)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reads_files_as_windows_saves_them(tmp_path, encoding):
    assert read(tmp_path, TEXT.replace("\n", "\r\n"), encoding) == read_study(EXAMPLE)


def test_extends_merges_tables(tmp_path):
    (tmp_path / "base.toml").write_text(TEXT)
    study = read(tmp_path, 'extends = "base.toml"\nseeds = [7, 3]\ntasks.Corridor.horizon = 5')
    assert [task.seeds for task in study.tasks] == [[3, 7], [3, 7]]
    assert study.tasks[1].keywords.items() >= {"horizon": 5, "length_scale": 0.65}.items()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budgets =", "budget =", "Unknown key 'budget'. Did you mean 'budgets'"),
        ("length_scale", "lenght_scale", "task 'Corridor'.*Did you mean 'length_scale'"),
        ("n_trees", "n_trials", "Use 'budgets'"),
        ("version = 1", "version = 2\nnovelty = 1", "version 2.*Upgrade"),
        ("version = 1", 'extends = "sweep.toml"', "cannot itself have 'extends'"),
        ("version = 1", "version = = 1", "not valid TOML.*line 3"),
        ("seeds = 10", "seeds = 0", "'seeds' must be a whole number"),
        ("seeds = 10", "seeds = true", "'seeds' must be a whole number"),
        ("seeds = 10", "seeds = [-1]", "a seed must be"),
        ("seeds = 10", "seeds = 2026-01-01", "Dates"),
        ("seeds = 10", "seeds = 100000", "1,200,000 episodes; the limit"),
        ("[15, 60]", "[]", "'budgets' must list"),
        ('"steps"', '"step"', "Did you mean 'steps'"),
        ('env = "Pendulum-v1"', "", "task 'Pendulum': 'env' is missing"),
        ('"Pendulum-v1"', '"Pendulm-v1"', "Cannot make the env 'Pendulm-v1'"),
        ('aggregator = "gpr2p"', "", "method 'GPR2P': 'aggregator' is missing"),
        ('"similarity_merge"', '"similarity_marge"', "method 'Merge'.*'similarity_merge'"),
        ('than = "Merge"', 'than = "Marge"', "claim .*Did you mean 'Merge'"),
        ("[methods.Max]", '[methods."a\\nb"]', "printable"),
        ("n_trees = 8", "n_trees = 0", "n_trees"),
    ],
)
def test_a_mistake_is_named_before_anything_is_played(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        resolve_cells(read(tmp_path, TEXT.replace(old, new, 1)))
