"""Saved agents."""

import io
import json
import operator
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents import RootParallelMCTSAgent, evaluate
from gpr2p_agents.aggregators import GPR2P
from gpr2p_agents.proposers import Rollout

NARROW = "GPR2P/NarrowCorridor-v0"
START = np.ones(2, np.float32)


@pytest.fixture
def saved(tmp_path):
    RootParallelMCTSAgent(NARROW, n_trials=20, seed=3).save(path := tmp_path / "agent.json")
    return path


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper", "min_visits": {9: 2}}, {"aggregator": GPR2P(1, 2, 3, 4)}]
)
def test_a_loaded_agent_goes_on_where_the_saved_one_was(tmp_path, options):
    agent = RootParallelMCTSAgent(NARROW, n_trials=20, **options)
    agent.predict(START)
    agent.save(tmp_path / "new" / "agent")
    loaded = RootParallelMCTSAgent.load(tmp_path / "new" / "agent", NARROW)
    assert loaded.settings == agent.settings
    np.testing.assert_equal(vars(loaded.plan(START).statistics), vars(agent.plan(START).statistics))


@pytest.mark.parametrize(("version", "env"), [(1, NARROW), (2, "CartPole-v1")])
def test_a_file_of_an_earlier_format_opens_whole(version, env):
    path = Path(__file__).with_name("data") / f"agent_v{version}.json"
    stored = json.loads(path.read_text())
    assert stored["version"] == version
    settings = RootParallelMCTSAgent.load(path, env).settings
    assert vars(settings).items() >= stored["settings"].items()


def test_proposers_are_saved_by_name_or_as_a_need(saved, tmp_path):
    agent = RootParallelMCTSAgent.load(saved, NARROW, proposers=["rollout", "uct"])
    assert agent.settings.search == "adaptive"
    agent.save(path := tmp_path / "named.json")
    assert RootParallelMCTSAgent.load(path, NARROW).settings == agent.settings
    assert RootParallelMCTSAgent.load(path, NARROW, search="tree").settings.proposers is None
    RootParallelMCTSAgent(NARROW, proposers=["uct", Rollout()]).save(path)
    with pytest.raises(ValueError, match=r"proposers=\.\.\."):
        RootParallelMCTSAgent.load(path, NARROW)
    assert RootParallelMCTSAgent.load(path, NARROW, proposers="uct").settings.proposers == ("uct",)
    with pytest.raises(ValueError, match="proposers is a setting of the adaptive search"):
        RootParallelMCTSAgent(NARROW, proposers="uct", search="tree")


def test_overrides_win(saved):
    assert RootParallelMCTSAgent.load(saved, NARROW, n_trees=2).settings.n_trees == 2
    assert RootParallelMCTSAgent.load(saved, NARROW, time_budget=1).settings.n_trials is None


def test_the_users_code_must_be_passed_again(tmp_path):
    RootParallelMCTSAgent(NARROW, aggregator=lambda *_: [0, 1]).save(path := tmp_path / "a.json")
    with pytest.raises(ValueError, match=r"aggregator=\.\.\."):
        RootParallelMCTSAgent.load(path, NARROW)
    loaded = RootParallelMCTSAgent.load(path, NARROW, aggregator=lambda *_: [1, 0])
    assert loaded.predict(START)[0].tolist() == [1, 0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_loads(saved, encoding):
    saved.write_text(saved.read_text(), encoding, newline="\r\n")
    assert RootParallelMCTSAgent.load(saved, NARROW).seed == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "Upgrade gpr2p"),
        ('"seed": 3,', '"seed": 3', "damaged"),
        ('"n_trials": 20', '"n_trials": -1', "damaged: n_trials"),
        ('"n_trials": 20,', "", "'n_trials' is missing"),
        ('"gpr2p-agent"', '"other"', "not a saved agent"),
        ('"gpr2p_auto"', '"os:abort"', "Unknown aggregator"),
        ('"gpr2p_auto"', '{"class": "os.abort", "fields": {}}', "Unknown aggregator class"),
        ('"model": "auto"', '"model": "os:abort"', "damaged: Unknown model"),
    ],
)
def test_a_damaged_file_is_named_and_runs_no_code(saved, old, new, message):
    saved.write_text(saved.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        RootParallelMCTSAgent.load(saved, NARROW)


def test_another_action_space_is_refused(saved):
    with pytest.raises(ValueError, match="saved for actions"):
        RootParallelMCTSAgent.load(saved, "Pendulum-v1")


def test_a_failed_save_leaves_the_old_file(saved):
    resource = pytest.importorskip("resource")
    before, limits = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    agent = RootParallelMCTSAgent(NARROW)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError):
            agent.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


GUIDED = Path(__file__).with_name("data") / "agent_v3.zip"


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def altered(path, name, change, source=GUIDED):
    """A copy of the stored agent with one member changed; None drops it."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            data = old.read(member)
            if member == name:
                data = change(np.load(io.BytesIO(data)) if name.endswith(".npy") else data)
            if data is not None:
                new.writestr(member, npy(data) if isinstance(data, np.ndarray) else data)
    return path


def test_a_file_of_format_3_holds_a_policy_that_still_balances_and_is_saved_unchanged(tmp_path):
    agent = RootParallelMCTSAgent.load(GUIDED, "CartPole-v1")
    assert evaluate(agent.policy, agent.env, 3).mean_reward > 400
    agent.save(tmp_path / "again.zip")
    with np.load(GUIDED) as old, np.load(tmp_path / "again.zip") as new:
        before, after = (json.loads(file["agent.json"])["guide"] for file in (old, new))
        optional = {"risk": 0.0, "is_joint": False, "shield": None}
        assert after == before | optional
        for name in set(old) - {"agent.json"}:
            np.testing.assert_array_equal(new[name], old[name], strict=True)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("agent.json", lambda _: None, "no agent.json"),
        ("agent.json", lambda x: x.replace(b'"guide"', b'"other"'), "'guide' is missing"),
        ("agent.json", lambda x: x.replace(b'"span": ', b'"span": -'), "span is -"),
        ("agent.json", lambda x: x.replace(b'_actions": false', b'_actions": true'), "shape"),
        ("agent.json", lambda x: x + b" " * 2**20, "over 1 MiB"),
        ("mean.npy", lambda _: None, "'mean' is missing"),
        ("mean.npy", lambda _: bytes(2**26), "unpacks to over 64 MiB"),
        ("mean.npy", lambda x: x.astype(object), "not floats"),
        ("mean.npy", lambda x: npy(x).replace(b"(4,), }" + b" " * 9, b"(4000000000,), }"), "long"),
        ("factor.npy", lambda x: x[1:], "'factor' has the shape"),
        ("box.npy", lambda x: np.hstack([x, x]), "gives no actions"),
        ("policy_0.npy", lambda x: x.astype(float), "holds float64"),
        ("policy_1.npy", lambda x: x[:-1], "'policy_1' has the shape"),
        ("policy_2.npy", lambda x: x[:, :2], "no multiple of 16"),
        ("policy_2.npy", lambda x: np.hstack([x, x]), "gives no actions"),
        ("value0_2.npy", lambda x: x * np.nan, "NaN"),
    ],
)
def test_a_damaged_guide_is_refused(tmp_path, name, change, message):
    with pytest.raises(ValueError, match=message):
        RootParallelMCTSAgent.load(altered(tmp_path / "a.zip", name, change), "CartPole-v1")


def test_a_guide_that_gives_continuous_actions_a_logit_each_is_refused(tmp_path):
    agent = RootParallelMCTSAgent("Pendulum-v1", seed=0).learn(1000)
    agent.save(tmp_path / "good.zip")
    flip = operator.methodcaller("replace", b'"is_joint": false', b'"is_joint": true')
    path = altered(tmp_path / "bad.zip", "agent.json", flip, tmp_path / "good.zip")
    with pytest.raises(ValueError, match="gives no actions"):
        RootParallelMCTSAgent.load(path, "Pendulum-v1")


def test_a_cut_or_garbled_zip_file_is_refused(tmp_path):
    data, path = GUIDED.read_bytes(), tmp_path / "a.zip"
    for damaged in data[:3], data[:-30], data[:5000] + bytes(300) + data[5300:]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            RootParallelMCTSAgent.load(path, "CartPole-v1")


def test_a_guide_is_refused_for_other_observations_and_for_the_tree_search():
    with pytest.raises(ValueError, match=r"learned for observations in Box\(4,\)"):
        RootParallelMCTSAgent.load(GUIDED, gym.make("Blackjack-v1"))
    with pytest.raises(ValueError, match="need the adaptive search"):
        RootParallelMCTSAgent.load(GUIDED, "CartPole-v1", search="tree")
