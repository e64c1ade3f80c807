import json
import re
from dataclasses import replace

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.cli.tune import Tune
from gpr2p_agents.experiments.sweeps.runner import resolve_cells
from gpr2p_agents.experiments.sweeps.sweep_file import read_study
from gpr2p_agents.experiments.tuning.kernel import fit_kernel

ENV = "GPR2P/NarrowCorridor-v0"


def decision(actions, values):
    ones = np.ones(len(values), dtype=int)
    return RootStatistics(actions, values, ones, 0 * ones)


def test_the_kernel_fit_finds_the_kernel_behind_the_values():
    rng = np.random.default_rng(0)
    decisions = []
    for _ in range(20):
        actions = rng.uniform(-1, 1, (60, 2))
        values = rng.multivariate_normal(np.zeros(60), (RBF(0.3) + WhiteKernel(0.25))(actions))
        # Each decision has its own level and scale, as in an episode.
        decisions.append(decision(actions, rng.normal(0, 100) + rng.uniform(1, 50) * values))
    fit = fit_kernel(decisions, action_scale=1.0)
    assert fit["length_scale"] == pytest.approx(0.3, rel=0.2)
    assert fit["noise_variance"] / fit["signal_variance"] == pytest.approx(0.25, rel=0.3)


def test_equal_values_give_no_kernel():
    assert fit_kernel([decision(np.linspace(-1, 1, 9)[:, None], np.zeros(9))], 1.0) == {}


@pytest.mark.slow
def test_the_agent_and_a_sweep_load_what_tune_writes(tmp_path, capsys):
    out = tmp_path / "tuned.json"
    assert Tune(ENV, out, "steps", (8, 12), episodes=2, n_trees=3, horizon=6, workers=1).run() == 0
    assert list(tmp_path.iterdir()) == [out]
    episodes = dict(re.findall(r"^(.*): 0/(\d+)$", capsys.readouterr().err, re.MULTILINE))
    assert episodes["Length scale"] == episodes["Similarity merge"] == str(6 * 2 * 2)
    with RootParallelMCTSAgent.load(out, ENV) as agent:
        tuned = agent.settings
    with RootParallelMCTSAgent(ENV, preset="paper") as agent:
        assert tuned.length_scale != agent.settings.length_scale
    assert (tuned.aggregator, tuned.n_trees, tuned.horizon) == ("gpr2p", 3, 6)
    (tmp_path / "sweep.toml").write_text(
        f"budgets = [8]\ntasks.t = {{ env = {json.dumps(ENV)}, settings = 'tuned.json' }}\n"
        "methods.m.aggregator = 'gpr2p_ea'"
    )
    (cell,) = resolve_cells(read_study(tmp_path / "sweep.toml")).values()
    assert cell.keywords["length_scale"] == tuned.length_scale
    assert set(cell.keywords["min_visits"]) == {"8", "12"}


@pytest.mark.slow
def test_the_length_scale_with_the_best_score_is_chosen(tmp_path):
    start, out = tmp_path / "start.json", tmp_path / "out.json"
    with RootParallelMCTSAgent(ENV, preset="paper", length_scale=2.0, n_trials=8) as agent:
        agent.save(start)
        before = agent.settings
    options = {"budgets": (8,), "episodes": 3, "stages": "length_scale", "load": start}
    assert Tune(ENV, out, workers=1, **options).run() == 0

    def total_return(length_scale):
        total = 0.0
        for seed in (1000, 1001, 1002):
            keywords = {"length_scale": length_scale, "seed": seed, "backend": "serial"}
            with RootParallelMCTSAgent.load(start, ENV, **keywords) as agent:
                total += agent.evaluate(1, seed).mean_reward
        return total

    best = max((0.7, 1.2, 2.0, 3.4, 6.0, 10.0), key=total_return)
    with RootParallelMCTSAgent.load(out, ENV) as agent:
        assert agent.settings == replace(before, length_scale=best) != before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"env_id": "Nowhere-v0"}, "Cannot make the env"),
        ({"episodes": 1001}, "at most 1,000"),
        ({"budgets": (0,)}, "a budget must be"),
        ({"env_kwargs": "g=9"}, "JSON object"),
        ({"env_id": "CartPole-v1", "stages": "length_scale"}, "no length scale"),
        ({"workers": 0}, "--workers must be"),
        ({"workers": 1, "scheduler": "unused"}, "Drop --workers"),
    ],
)
def test_bad_options_write_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        Tune(**{"env_id": ENV, "out": tmp_path / "tuned.json"} | options).run()
    assert not list(tmp_path.iterdir())
