import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from gpr2p_agents.cli.sweep import Sweep
from gpr2p_agents.experiments.sweeps.runner import run_study
from gpr2p_agents.experiments.sweeps.store import Store
from gpr2p_agents.experiments.sweeps.sweep_file import read_study
from gpr2p_agents.experiments.sweeps.workers import open_workers

pytestmark = pytest.mark.slow

# The user's own env and aggregator. A file such as "hang-5" in the folder beside the module makes
# the episode with that seed misbehave.
MODULE = """
import os, signal, time
from pathlib import Path
import gymnasium as gym
import numpy as np

FAULTS = Path(__file__).with_name("faults")

class Line(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if (FAULTS / f"raise-{seed}").exists():
            raise RuntimeError("the sensor is broken")
        if (FAULTS / f"die-{seed}").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        while (FAULTS / f"hang-{seed}").exists():
            (FAULTS / f"hanging-{os.getpid()}").touch()
            time.sleep(0.02)
        self.x = self.np_random.uniform(-3, 3, 1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + action
        return self.x, -abs(float(self.x[0])), False, False, {}

gym.register("Line-v0", Line, max_episode_steps=3)

def mean_action(statistics, action_space):
    return statistics.actions.mean(axis=0)
"""
SWEEP = """
seeds = 8
budgets = [4, 6]
agent = { preset = "paper", n_trees = 2, horizon = 2 }
tasks.line.env = "sweep_line:Line-v0"
methods.gp.aggregator = "gpr2p"
methods.mine.aggregator = "sweep_line:mean_action"
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    (folder / "faults").mkdir()
    (folder / "sweep_line.py").write_text(MODULE)
    (folder / "sweep.toml").write_text(SWEEP)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield folder


@pytest.fixture
def faults(home):
    yield home / "faults"
    for path in (home / "faults").iterdir():
        path.unlink()


@pytest.fixture(scope="module")
def run(home):
    with open_workers(2) as shared:

        def run(out, text=SWEEP, workers=shared, lenders=()):
            (home / "variant.toml").write_text(text)
            return run_study(read_study(home / "variant.toml"), out, workers, lenders)

        yield run


@pytest.fixture(scope="module")
def unbroken(run, home):
    assert run(home / "unbroken") == 0
    assert len(set(scores(home / "unbroken").values())) == 32
    return scores(home / "unbroken")


@pytest.fixture
def finished(home, unbroken, tmp_path):
    """A folder that holds the whole sweep."""
    return shutil.copytree(home / "unbroken", tmp_path / "finished")


def scores(folder):
    episodes = Store(folder).episodes
    return {(*key, seed): e.total_reward for key in episodes for seed, e in episodes[key].items()}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def start(stack, *command, **options):
    process = subprocess.Popen(
        [Path(sys.executable).with_name(command[0]), *map(str, command[1:])], **options
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_leaves_no_worker_and_resumes(run, home, faults, unbroken, tmp_path, stop):
    (faults / "hang-5").touch()
    with ExitStack() as stack:
        command = ["gpr2p", "sweep", home / "sweep.toml", "--out", tmp_path, "--workers", 1]
        sweep = start(stack, *command, stderr=subprocess.PIPE, text=True, start_new_session=True)
        wait_for(lambda: list(faults.glob("hanging-*")) and scores(tmp_path))
        with pytest.raises(OSError, match="Another run is writing"):
            run(tmp_path)
        children = psutil.Process(sweep.pid).children(recursive=True)
        if stop == signal.SIGINT:
            os.killpg(sweep.pid, stop)  # as a terminal does it
            assert sweep.wait(60) == 130
            message = sweep.stderr.read()
            assert "resumes" in message and "Traceback" not in message
        else:
            sweep.kill()
        wait_for(lambda: not any(map(alive, children)))
    assert 0 < len(scores(tmp_path)) < len(unbroken)
    (faults / "hang-5").unlink()
    assert run(tmp_path) == 0
    assert scores(tmp_path) == unbroken
    assert len((tmp_path / "episodes.jsonl").read_text().splitlines()) == len(unbroken)


@pytest.mark.parametrize(
    ("cut", "tail", "n_lost"),
    [
        pytest.param(40, b"", 1, id="in the record"),
        pytest.param(40, b"\n", 1, id="ended by an earlier resume"),
        pytest.param(40, bytes(40), 1, id="zeros after a power cut"),
        pytest.param(1, b"", 0, id="only the line end"),
        pytest.param(0, b'{"ver', 0, id="in the first key"),
    ],
)
def test_a_torn_record_is_dropped_and_played_again(run, unbroken, finished, cut, tail, n_lost):
    records = finished / "episodes.jsonl"
    whole = records.read_bytes()
    records.write_bytes(whole[: len(whole) - cut] + tail)
    assert len(scores(finished)) == len(unbroken) - n_lost
    assert run(finished) == 0
    assert scores(finished) == unbroken
    assert len([json.loads(line) for line in records.read_text().splitlines()]) == len(unbroken)


def test_a_failing_episode_is_named_and_tried_again(run, home, faults, unbroken, tmp_path, capfd):
    (faults / "raise-2").touch()
    assert Sweep(home / "sweep.toml", tmp_path, workers=1).run() == 1
    assert "line, mine, 6 trials, seed 2: RuntimeError: the sensor" in capfd.readouterr().err
    assert "4 of 32 episodes are missing" in (tmp_path / "report.md").read_text()
    (faults / "raise-2").unlink()
    assert run(tmp_path) == 0
    assert scores(tmp_path) == unbroken
    assert not Store(tmp_path).failures


def test_only_the_episode_that_kills_its_worker_fails(run, faults, unbroken, tmp_path):
    (faults / "die-1").touch()
    one_cell = SWEEP.replace("[4, 6]", "[4]").replace("methods.mine", "# ")
    with open_workers(1) as alone:  # it holds two episodes when it dies, one of them innocent
        assert run(tmp_path, one_cell, alone) == 1
    (((_, seed), message),) = Store(tmp_path).failures.items()
    assert seed == 1 and "died" in message
    (faults / "die-1").unlink()
    assert run(tmp_path) == 0  # also: a study may grow
    assert scores(tmp_path) == unbroken


def test_other_settings_never_mix(run, unbroken, finished):
    run(finished, SWEEP.replace("methods.gp", "# "))  # a dropped method is not forgotten
    with pytest.raises(ValueError, match=r"'gp' on 'line'.*length_scale was .*, now 0.123"):
        run(finished, SWEEP + "methods.gp.length_scale = 0.123")
    assert scores(finished) == unbroken


def test_a_setting_that_is_newer_than_the_folder_is_no_change_until_it_is_set(run, finished):
    manifest = json.loads((finished / "sweep.json").read_text())
    for cell in manifest["cells"]:
        del cell["keywords"]["ucb"]
    (finished / "sweep.json").write_text(json.dumps(manifest))
    assert run(finished, SWEEP.replace("seeds = 8", "seeds = 9")) == 0
    with pytest.raises(ValueError, match=r"\(ucb was 0.0, now 2.0\)"):
        run(finished, SWEEP + "methods.gp.ucb = 2")


@pytest.mark.parametrize(
    ("setting", "copied"), [("merge_phi = 9", {"gp"}), ("length_scale = 0.05", set())]
)
def test_an_episode_is_borrowed_only_if_it_would_play_the_same(
    run, finished, tmp_path, setting, copied
):
    text = f"{SWEEP}tasks.line.{setting}".replace("seeds = 8", "seeds = 2")
    assert run(tmp_path / "borrowing", text, lenders=[finished]) == run(tmp_path / "own", text) == 0
    assert scores(tmp_path / "borrowing") == scores(tmp_path / "own")
    ours, theirs = Store(tmp_path / "borrowing").episodes, Store(finished).episodes
    # Only a copy has the same times.
    assert {key.method for key in ours if ours[key][0] == theirs[key][0]} == copied


def test_the_equal_time_budget_is_kept_on_resuming(run, finished):
    text = SWEEP + 'equal_time = { method = "mine", reference = "gp" }'
    assert run(finished, text) == 0
    before = scores(finished)
    assert Store(finished).cells["line", "mine at equal time", 4].keywords["n_trials"] >= 4
    path = finished / "episodes.jsonl"
    records = [json.loads(line) | {"aggregation_cpu_time": 0.05} for line in path.open()]
    path.write_text("".join(json.dumps(record) + "\n" for record in records[:-5]))
    assert run(finished, text) == 0
    assert scores(finished) == before


def test_equal_time_buys_the_trials_that_fit(run, finished):
    path = finished / "episodes.jsonl"
    records = [json.loads(line) for line in path.open()]
    for record in records:  # 1 ms a trial and 10 ms an aggregation: 5 more trials for 2 trees
        record.update(search_cpu_time=1e-3 * record["n_trials"], aggregation_cpu_time=0.01 * 3)
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    run(finished, SWEEP + 'equal_time = { method = "mine", reference = "gp" }')
    assert Store(finished).episodes["line", "mine at equal time", 4][0].n_trials == 9 * 2 * 3


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("report.md", "my notes", "other files"),
        ("sweep.json", '{"version": 99}', "version 99.*Upgrade"),
        ("sweep.json", '{"version": 1, "stu', "damaged"),
    ],
)
def test_a_strange_folder_is_left_alone(run, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        run(tmp_path)
    assert (tmp_path / name).read_text() == text


def test_dask_gives_the_local_scores_when_a_worker_is_killed(home, faults, unbroken, tmp_path):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", tmp_path / "scheduler.json"]
    options = {"env": os.environ | {"PYTHONPATH": str(home)}, "cwd": tmp_path}
    (faults / "hang-3").touch()
    with ExitStack() as stack:
        scheduler = start(stack, "dask", "scheduler", "--port", 0, *local, **options)
        worker = ["dask", "worker", "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path]
        workers = [start(stack, *worker, *local, **options) for _ in range(2)]
        info = tmp_path / "scheduler.json"
        wait_for(lambda: info.exists() and info.read_text().endswith("}"))
        address = json.loads(info.read_text())["address"]
        command = ["gpr2p", "sweep", home / "sweep.toml", "--scheduler", address]
        sweep = start(stack, *command, "--out", tmp_path / "out")
        hanging = wait_for(lambda: [w for w in workers if (faults / f"hanging-{w.pid}").exists()])
        for process in (scheduler, *workers):
            connections = psutil.Process(process.pid).net_connections()
            assert {c.laddr.ip for c in connections if c.status == "LISTEN"} <= {"127.0.0.1"}
        hanging[0].kill()
        (faults / "hang-3").unlink()
        assert sweep.wait(120) == 0
    assert scores(tmp_path / "out") == unbroken
