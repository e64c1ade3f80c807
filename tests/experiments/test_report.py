import csv
import math

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpr2p_agents.cli.report import Report
from gpr2p_agents.evaluation.episodes import Episode
from gpr2p_agents.experiments.reports.claims import claims
from gpr2p_agents.experiments.reports.results import (
    Comparison,
    Results,
    paired_p_value,
    pooled_lead,
)
from gpr2p_agents.experiments.sweeps.cells import Cell, CellKey
from gpr2p_agents.experiments.sweeps.store import Store
from gpr2p_agents.experiments.sweeps.study import Claim, Method, Study, Task

STEPS = np.array([20, 35, 28, 41, 22, 30, 37, 25])
JITTER = np.array([1, -1, 0, 2, -2, 1, 0, -1])


def stored(folder, steps, *, claimed=(), metric="steps", task="task"):
    """A folder in which each method took `steps[method][budget - 1][seed]` steps."""
    budgets = list(range(1, len(next(iter(steps.values()))) + 1))
    tasks = [Task(task, "Env-v0", {}, metric, budgets, list(range(8)), None, {})]
    methods = [Method(name, {}, 1, name == "new", []) for name in steps]
    keys = [CellKey(task, name, budget) for name in steps for budget in budgets]
    with Store.writing(folder) as store:
        study = Study(task, tasks, methods, list(claimed), None)
        store.declare(dict.fromkeys(keys, Cell("Env-v0", {}, metric, {})), study)
        for key in keys:
            for seed, n in enumerate(map(int, steps[key.method][key.budget - 1])):
                episode = Episode(
                    seed=seed,
                    total_reward=-float(n),
                    length=n,
                    success=n < 30,
                    steps_to_goal=n,
                    search_time=0.2,
                    aggregation_time=0.1,
                    decision_time=0.4,
                    n_trials=n,
                )
                store.add(key, seed, episode)
    return Results(folder)


def test_fewer_steps_rank_higher_and_ties_share_the_best_rank(tmp_path):
    steps = {"a": [STEPS, STEPS], "b": [STEPS[::-1], STEPS + 1], "c": [STEPS + 1, STEPS + 2]}
    mrr = stored(tmp_path, steps).mrr(list(steps))
    assert {name: row[-1] for name, row in mrr.items()} == pytest.approx(
        {"a": 1, "b": (1 + 1 / 2) / 2, "c": 1 / 3}
    )


def test_missing_hard_seeds_do_not_improve_a_rank(tmp_path):
    results = stored(tmp_path, {"whole": [STEPS], "partial": [STEPS[:1] + 1]})
    assert results.mrr(["whole", "partial"])["whole"][-1] == 1


def test_success_rates_get_wilson_intervals(tmp_path):
    results = stored(tmp_path, {"a": [STEPS]}, metric="success")
    margin = 0.5 * 1.959964 / math.sqrt(8 + 1.959964**2)  # Wilson's formula at a rate of one half
    expected = (0.5, 0.5 - margin, 0.5 + margin)
    assert results.interval(results.study.tasks[0], "a", 1) == pytest.approx(expected)


def test_paired_tests():
    # Student's distribution has closed forms for one and two degrees of freedom.
    t = 2.0  # the mean is 2 and its standard error 1
    assert paired_p_value(np.array([1.0, 3.0])) == pytest.approx(1 - 2 / math.pi * math.atan(t))
    t = -2 * math.sqrt(3)  # the mean is −2 and its standard error 1 / √3
    expected = 1 - abs(t) / math.sqrt(t**2 + 2)
    assert paired_p_value(np.array([-1.0, -2.0, -3.0])) == pytest.approx(expected)
    assert paired_p_value(np.array([1, 1, 1, 0, 0]), binary=True) == pytest.approx(2 / 2**3)
    assert paired_p_value(np.zeros(5)) == paired_p_value(np.ones(1)) == 1


def cell_with(leads):
    return Comparison(None, 1, "rival", 0.0, 1.0, dict(enumerate(leads)))


def test_the_pooled_lead_is_tested_over_seeds_and_not_over_episodes():
    lead = pooled_lead([cell_with([0, 3, 2]), cell_with([2, 1, 4])])  # by seed: 1, 2 and 3
    margin = 4.303 / math.sqrt(3)  # from a table of Student's t, for two degrees of freedom
    assert lead == pytest.approx((2, 2 - margin, 2 + margin, 1 - math.sqrt(12 / 14)), abs=1e-3)


def test_a_cell_with_fewer_seeds_counts_as_much_as_another():
    assert pooled_lead([cell_with([0, 2] * 10), cell_with([-4, -6])]).mean == pytest.approx(-2)


@pytest.mark.parametrize(
    ("leads", "row"),
    [
        ((5, 5), "| a | holds | 2 / 0 / 0 | 2 | 0 |"),
        ((15, -3), "| a | holds on the whole | 1 / 0 / 1 | 1 | 1 |"),
        ((0, 0), "| a | not shown | 0 / 2 / 0 | 0 | 0 |"),
        ((-5, 0), "| a | reversed | 0 / 1 / 1 | 0 | 1 |"),
    ],
)
def test_verdicts_follow_the_evidence(tmp_path, leads, row):
    steps = {"a": [STEPS, STEPS], "b": [STEPS + JITTER + lead for lead in leads]}
    results = stored(tmp_path, steps, claimed=[Claim("a wins", "beats", ["a"], "b")])
    assert row in "\n".join(claims(results))


def test_an_extra_method_is_ranked_apart_and_met_with_the_best_of_each_cell(tmp_path):
    steps = {
        "a": [STEPS + 9, STEPS + 1, STEPS + 1],
        "b": [STEPS - 5 + JITTER, STEPS + 9, STEPS + 9],
        "new": [STEPS, STEPS, STEPS],
    }
    claimed = [Claim("1", "ranks_first", ["a"], None), Claim("2", "never_worse", ["new"], None)]
    page = "\n".join(claims(stored(tmp_path, steps, claimed=claimed)))
    assert "| a | Without new | holds | 1 |" in page
    assert "| a | With new | does not hold | 3 |" in page
    assert "new: **does not hold**. Of 3 cells" in page and "1: -5.00 on b" in page


def test_names_stay_text_and_a_second_report_replaces_the_first(tmp_path):
    names = ["=1+1", "../../out", r"$\oops$ | <b>[/red]", "_out"]
    folder = tmp_path / "sweep"
    stored(folder, {name: [STEPS, STEPS + 1] for name in names}, task="../$x^$")
    assert Report(folder).run() == Report(tmp_path).run() == 0
    assert [path.name for path in tmp_path.iterdir()] == ["sweep"]
    with (folder / "episodes.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4 * 2 * 8
    assert (rows[0]["method"], rows[0]["total_reward"]) == ("'=1+1", "-20.0")
    assert r"| \$\\oops\$ \| \<b\>\[/red\] |" in (folder / "report.md").read_text()
    assert (folder / "results.png").read_bytes().startswith(b"\x89PNG")
    runs = list(folder.glob("tensorboard/*/*"))
    assert len(runs) == 4
    points = EventAccumulator(str(runs[0])).Reload().Scalars("eval/mean_reward")
    assert [(p.step, p.value) for p in points] == [(1, -STEPS.mean()), (2, -STEPS.mean() - 1)]


def test_a_sweep_that_has_just_begun_can_be_reported(tmp_path):
    claimed = [Claim(test, test, ["a"], "b") for test in ("beats", "ranks_first", "never_worse")]
    stored(tmp_path, {"a": [STEPS[:1]], "b": [[]]}, claimed=claimed)
    assert Report(tmp_path).run() == 0
    assert "15 of 16 episodes are missing" in (tmp_path / "claims.md").read_text()


def test_refuses_a_folder_without_a_sweep_and_newer_records(tmp_path):
    with pytest.raises(ValueError, match="holds no sweep"):
        Report(tmp_path).run()
    stored(tmp_path, {"a": [STEPS]})
    (tmp_path / "episodes.jsonl").write_text('{"version": 99}\n')
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        Report(tmp_path).run()
