"""What a plan does late, beyond all first checks, harms nothing and is exact or refused."""

import collections
import copy
import enum
import functools
import itertools
import os
import random
import sys
import time
import types
import weakref
from typing import ClassVar

import cloudpickle
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from test_clone import PUSH, Walk, assert_clone_follows, bind, rewards

from gpr2p_agents import RootParallelMCTSAgent, check_model
from gpr2p_agents.models.clone import CloneError, CloneModel, sandbox

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="rehearsals need a fork")
LATE = 20
STOCK = {"shelf": [collections.Counter(nuts=2)], "seen": {1}}
CONFIG = types.SimpleNamespace(level=1)
GRID, FRAME, TENSOR = np.zeros(3), pd.DataFrame({"x": [0.0]}), torch.zeros(1)
GENERATOR, LAW = np.random.default_rng(0), stats.norm()
LAW.random_state = np.random.default_rng(0)
NUMBERS, TICKETS, VISITS = itertools.count(5), iter([1, 2, 3]), 0
MOVES = gym.spaces.Discrete(9, seed=0)
WORK, CLAIMS = np.zeros(2), weakref.WeakKeyDictionary()


class Team(enum.Enum):
    RED = 1

    def __init__(self, _):
        self.wins = []


class Order:
    n_made = 0

    def __init__(self):
        Order.n_made += 1


def remember(memory=[]):  # noqa: B006 (it is the shared state)
    memory.append(1)


@functools.cache
def vault():
    return []


def count_visit():
    global VISITS
    VISITS += 1


class Late(Walk):
    """Does what its subclass's `event` says, at one step."""

    prizes: ClassVar = collections.deque([10.0])

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, float(self.event() or 0) if self.t == LATE else 0.0, *rest


def late(event, **extras):
    return type("Env", (Late,), {"event": event})(**extras)


def plan(env, **options):
    observation, _ = env.reset(seed=0)
    options = {"n_trees": 1, "n_trials": 2, "horizon": LATE + 1, "backend": "serial"} | options
    with RootParallelMCTSAgent(env, model="clone", preset="paper", gamma=1, **options) as agent:
        return agent.plan(observation)


def set_cell(_):
    FRAME.loc[0, "x"] = 1.0


CHANGES = {
    "Late.prizes": (lambda self: self.prizes.pop(), lambda: list(Late.prizes)),
    "STOCK": (lambda _: STOCK["shelf"][0].update(nuts=1), lambda: copy.deepcopy(STOCK)),
    "CONFIG": (lambda _: setattr(CONFIG, "level", 2), lambda: CONFIG.level),
    "GRID": (lambda _: np.add.at(GRID, 0, 1), GRID.tolist),
    "FRAME": (set_cell, FRAME.to_dict),
    "TENSOR": (lambda _: TENSOR.add_(1), TENSOR.tolist),
    "GENERATOR": (lambda _: GENERATOR.random(), lambda: GENERATOR.bit_generator.state),
    "LAW": (lambda _: LAW.rvs(), lambda: LAW.random_state.bit_generator.state),
    "NUMBERS": (lambda _: next(NUMBERS), lambda: repr(NUMBERS)),
    "TICKETS": (lambda _: next(TICKETS), TICKETS.__length_hint__),
    "MOVES": (lambda _: MOVES.sample(), lambda: MOVES.np_random.bit_generator.state),
    "vault": (lambda _: vault().append(1), lambda: len(vault())),
    "VISITS": (lambda _: count_visit(), lambda: VISITS),
    "Order.n_made": (lambda _: bool(Order()), lambda: Order.n_made),
    "remember.memory": (lambda _: remember(), lambda: len(remember.__defaults__[0])),
    "Team.RED": (lambda self: self.team.wins.append(1), lambda: len(Team.RED.wins)),
    "CLAIMS": (lambda _: CLAIMS.setdefault(Order, 1), lambda: len(CLAIMS)),
    "os.environ": (lambda _: os.environ.update(WON="1"), lambda: os.getenv("WON")),
    "variables of Late": (lambda _: setattr(Late, "won", 1), lambda: hasattr(Late, "won")),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_late_change_to_shared_state_is_undone_and_refused_by_name(name):
    event, read = CHANGES[name]
    before = read()
    with pytest.raises(CloneError, match=name):
        plan(late(event, team=Team.RED))
    assert read() == before


@pytest.mark.parametrize("use", ["log", "update", "delete"])
def test_a_late_step_leaves_files_as_they_are_and_may_only_log(use, tmp_path):
    def event(_):
        if use == "delete":
            return os.remove(path)
        text = path.read_text() if use == "update" else ""
        with open(path, "w") as file:
            file.write(text + "won")
        np.savetxt(tmp_path / "scores.txt", [1.0])
        np.savez(tmp_path / "scores.npz", [1.0])
        return 1.0

    (path := tmp_path / "ledger").write_text("open")
    if use == "log":
        assert plan(late(event)).statistics.values.tolist() == [1, 1]
    else:
        with pytest.raises(CloneError, match=r"ledger|os\.remove"):
            plan(late(event))
    assert path.read_text() == "open" and list(tmp_path.iterdir()) == [path]


def test_with_hooks_a_late_change_is_undone_with_a_warning():
    hooks = {"get_state": lambda _: None, "set_state": lambda _, state: None}
    env = type("Env", (Late,), {"event": lambda _: count_visit(), **hooks})()
    before = VISITS
    with pytest.warns(RuntimeWarning, match="VISITS"):
        plan(env)
    assert before == VISITS


class Mode:
    pass


def test_what_no_check_can_vouch_for_is_warned_of():
    terrain = np.zeros(5_000_000)
    with pytest.warns(RuntimeWarning, match="`terrain`.*too large"):
        bind(late(lambda _: terrain[0]))
    with pytest.warns(RuntimeWarning, match="set of Mode objects"):
        bind(late(lambda _: 0, modes={Mode(), Mode()}))


IDLE, BUSY, LIMITS = Mode(), Mode(), {"top": 1}


def test_an_attribute_stays_the_global_object_that_it_is():
    def event(self):
        return (self.mode == IDLE) + 2 * (self.mode is not BUSY) + 4 * (self.limits is LIMITS)

    assert plan(late(event, mode=IDLE, limits=LIMITS)).statistics.values.tolist() == [7, 7]


def test_a_global_that_cannot_be_pickled_stays_out_of_the_blueprint(monkeypatch):
    monkeypatch.setattr(IDLE, "pending", (x for x in ()), raising=False)
    model, _, _ = bind(late(lambda _: IDLE is BUSY))
    assert not any(x is IDLE for x in model.factory.parts.out_of_band)
    assert any(x is BUSY for x in model.factory.parts.out_of_band)


@pytest.mark.parametrize(("size", "is_writable"), [(3, False), (50_000, True), (50_000, False)])
def test_an_array_keeps_its_read_only_flag(size, is_writable):
    table = np.zeros(size)
    table.flags.writeable = is_writable
    env = late(lambda self: 1 + self.table.flags.writeable, table=table)
    assert plan(env).statistics.values.tolist() == [1 + is_writable] * 2


def test_a_blueprint_guards_the_process_that_it_is_sent_to():
    model, _, state = bind(late(CHANGES["VISITS"][0]))
    blueprint = cloudpickle.loads(cloudpickle.dumps(model.factory))
    with pytest.raises(CloneError, match="VISITS"), blueprint.protected():
        rewards(blueprint(), state, 0, LATE)


def test_a_cache_may_be_declared_as_the_refusal_says():
    cache = {}
    env = late(lambda self: cache.setdefault(self.t, 1.0))
    with pytest.raises(CloneError, match=r"plan_shared = \('cache',\)"):
        plan(env)
    env.plan_shared = ("cache",)
    assert plan(env).statistics.values.tolist() == [1, 1]


@needs_fork
def test_an_array_that_each_step_fills_first_needs_no_declaration():
    class Working(Walk):
        def step(self, action):
            WORK[:] = self.x[0], action[0]
            return super().step(WORK.sum())

    plan(Working())
    assert not WORK.any()


def test_a_space_that_the_class_holds_is_not_shared():
    class Sampling(Late):
        action_space = gym.spaces.Box(-1, 1, (1,), seed=0)

        def event(self):
            return self.action_space.sample()[0]

    env, expected = Sampling(), copy.deepcopy(Sampling.action_space).sample()
    del env.action_space
    plan(env)
    assert Sampling.action_space.sample() == expected


DRAWS = [stats.uniform.rvs, lambda: torch.rand(1).item(), lambda: sys.modules["random"].random()]


@pytest.mark.parametrize("draw", DRAWS)
def test_a_late_global_draw_neither_takes_nor_foresees_the_programs_numbers(draw):
    def seed():
        np.random.seed(0)
        random.seed(0)
        torch.manual_seed(0)

    seed()
    planned = plan(late(lambda _: draw())).statistics.values
    real = [draw() for _ in range(40)]
    seed()
    assert real == [draw() for _ in range(40)]
    assert not np.isclose(planned[:, None], real, rtol=1e-9).any()


@pytest.mark.parametrize("is_visible", [True, False])
def test_a_late_write_to_a_lent_array_reaches_neither_the_env_nor_other_trials(is_visible):
    def visible(self):
        self.ufunc.at(self.table, 0, 1)
        return self.table[0]

    def hidden(self):
        self.scatter(self.table, 0, 1)
        return self.table[0]

    extras = {"table": np.zeros(50_000), "ufunc": np.add, "scatter": np.add.at}
    env = late(visible if is_visible else hidden, **extras)
    assert plan(env).statistics.values.tolist() == [1, 1]
    assert not env.table.any()


@needs_fork
def test_a_step_that_sleeps_is_rehearsed(monkeypatch):
    class Paced(Walk):
        def step(self, action):
            time.sleep(0.02)
            count_visit()
            return super().step(action)

    monkeypatch.setattr(sandbox, "_IDLE_SECONDS", 0.05)
    assert "VISITS" in check_model(Paced(), n_steps=5).problem


@needs_fork
@pytest.mark.parametrize("fails_by", ["crash", "stall", "deleting"])
def test_no_step_is_taken_here_in_place_of_a_rehearsal_that_fails(fails_by, monkeypatch, tmp_path):
    owner, file = os.getpid(), tmp_path / "order"

    def pay(env):
        if os.getpid() != owner and fails_by != "deleting":
            os._exit(1) if fails_by == "crash" else time.sleep(60)
        file.unlink()

    monkeypatch.setattr(sandbox, "_MAX_IDLE_SECONDS", 0.2)
    file.touch()
    with pytest.raises(CloneError, match="get_state"):
        bind(Walk(pay))
    assert not check_model(Walk(pay)).faithful and file.exists()


@needs_fork
def test_with_hooks_a_crashed_rehearsal_is_reported_and_the_plan_goes_on():
    class Vouched(Walk):
        def get_state(self):
            return None

        def set_state(self, state):
            pass

    owner = os.getpid()
    env = Vouched(lambda _: 0.0 if os.getpid() == owner else os._exit(1))
    with pytest.warns(RuntimeWarning, match="crashed.*replay only"):
        bind(env)
    assert "not compared with the env, since that process crashed" in str(check_model(env))


def shrunk(members, kept):
    found = set(members)
    found.difference_update(list(found)[kept:-kept])
    found.pop()
    return found


@pytest.mark.parametrize(
    "make",
    [
        lambda: [shrunk(range(20), 4)],
        lambda: [shrunk([(i, -1 - i % 2) for i in range(0, 4000, 7)], 50)],  # long, so it is lent
        lambda: [shrunk(map(str, range(99)), 9)],
        lambda: [shrunk(range(0, 900, 9), 9) for _ in range(70)],  # in lent rows
    ],
)
def test_a_set_keeps_its_order_through_copies_and_changes(make):
    def serve(env):
        orders = env.books[0]
        orders.add(env.t * 64)
        return hash((orders.pop(), *orders)) % 1000

    env = Walk(serve, books=make())
    assert_clone_follows(env, CloneModel(env), env.reset(seed=0)[0], [PUSH] * 30)


@pytest.mark.parametrize("recorder", ["RecordEpisodeStatistics", "Monitor"])
def test_a_wrapper_that_reads_episode_statistics_gets_them(recorder, tmp_path):
    from stable_baselines3.common.monitor import Monitor

    class Bonus(gym.Wrapper):
        def step(self, action):
            observation, _, terminated, truncated, info = self.env.step(action)
            return observation, info.get("episode", {"l": 0})["l"], terminated, truncated, info

    env = gym.wrappers.TimeLimit(Walk(), LATE)
    is_monitor, log = recorder == "Monitor", tmp_path / "monitor.csv"
    env = Monitor(env, str(log)) if is_monitor else gym.wrappers.RecordEpisodeStatistics(env)
    _, simulator, state = bind(Bonus(env))
    assert rewards(simulator, state, 0, LATE)[-1] == LATE
    assert len(log.read_text().splitlines()) == 2 if is_monitor else env.episode_count == 0


class Solver:
    def __init__(self):
        self.gain, self.compiled = 2.0, (x for x in ())


def test_a_constant_that_cannot_be_copied_is_shared_as_the_first_remedy_says():
    env = Walk(lambda self: self.a.gain * self.b.gain, a=Solver(), b=Solver())
    with pytest.raises(CloneError, match=r"\)\. If a step never.*plan_constants = \('a', 'b'\)"):
        bind(env)
    env.plan_constants = ("a", "b")
    assert_clone_follows(env, CloneModel(env), env.reset()[0], [PUSH] * 2)
    solver = Solver()
    with pytest.raises(CloneError, match=r"Env\.a"):
        plan(late(lambda self: setattr(self.a, "gain", 0), a=solver, plan_constants="a"))
    assert solver.gain == 2


@pytest.mark.parametrize("where", ["array", "rows", "module"])
def test_one_edited_entry_makes_a_deterministic_call_no_repeat(where):
    class Market(Walk):
        def step(self, action):
            prices = self.array[1] + self.rows[1][0] + GRID[1]
            return self.x.copy(), 1.0 if action == 0 else prices, True, False, {}

    env = Market(array=np.zeros(50_000), rows=[[0.0] for _ in range(99)])
    env.action_space = gym.spaces.Discrete(2)
    observation, _ = env.reset(seed=0)
    agent = RootParallelMCTSAgent(env, model="clone", seed=0, step_budget=100, look_ahead=False)
    assert agent.predict(observation, deterministic=True)[0] == 0
    try:
        {"array": env.array[1:], "rows": env.rows[1], "module": GRID[1:]}[where][0] = 9.0
        assert agent.predict(observation, deterministic=True)[0] == 1
    finally:
        GRID[1] = 0.0
