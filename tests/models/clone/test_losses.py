"""What a copy can lose, or share with the real env. The plan is right or refused, and harmless."""

import ctypes
import gc
import mmap
import os
import subprocess
import sys
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import shared_memory

import mujoco
import numpy as np
import psutil
import pytest
from gymnasium.utils import EzPickle
from scipy import stats
from test_clone import PUSH, Walk, assert_clone_follows, bind, rewards

from gpr2p_agents import check_model
from gpr2p_agents.models.clone import CloneError, CloneModel, sandbox

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="rehearsals need a fork")
WORLDS = {}  # as a native library keeps them
SERVER = ThreadPoolExecutor(1)


def play(env, n_steps, act=lambda env: env.step(PUSH)[0]):
    """As the planner does, with PUSH for each decision."""
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    for _ in range(n_steps):
        model.root(observation)
        model.note_action(PUSH)
        observation = act(env)
    return model


class Client:
    def __init__(self):
        self.number = max(WORLDS, default=0) + 1
        WORLDS[self.number] = 0.0

    def push(self, force):
        WORLDS[self.number] += force
        return WORLDS[self.number]


class ClosingClient(Client):
    def __del__(self):
        WORLDS.pop(self.number)


class ReadingClient(ClosingClient):
    """Never changes its world, but frees it, and has its own say in pickling."""

    def push(self, force):
        return WORLDS[self.number]

    def __getstate__(self):
        return vars(self)


def pushed(env):
    return env.client.push(1.0)


@needs_fork
@pytest.mark.parametrize("kind", [Client, ClosingClient, ReadingClient])
def test_a_simulator_behind_a_number_is_refused_and_unharmed(kind):
    env = Walk(pushed, client=kind())
    with pytest.raises(CloneError, match="get_state"):
        bind(env)
    assert not check_model(env).faithful
    gc.collect()
    assert WORLDS[env.client.number] == 0


@needs_fork
def test_with_hooks_each_clone_constructs_the_simulator_behind_a_number():
    class Served(Walk):
        def __init__(self):
            super().__init__(pushed, client=ClosingClient())

        def get_state(self):
            return WORLDS[self.client.number]

        def set_state(self, state):
            WORLDS[self.client.number] = state

    env = Served()
    assert_clone_follows(env, CloneModel(env), env.reset(seed=0)[0], [PUSH] * 3)
    gc.collect()
    assert env.get_state() == 3


def empty_the_world(env):
    return WORLDS.pop("only", 0.0)


@needs_fork
def test_hooks_on_the_one_world_of_a_process_are_refused_before_a_clone_empties_it():
    class Only(Walk):
        def get_state(self):
            return WORLDS["only"]

        def set_state(self, state):
            WORLDS["only"] = state

    env = Only(empty_the_world)
    WORLDS["only"] = 1.0
    try:
        with pytest.raises(CloneError, match="share a simulator"):
            bind(env)
        assert env.get_state() == 1
    finally:
        WORLDS.pop("only", None)


@needs_fork
@pytest.mark.parametrize("by", ["path", "descriptor"])
def test_state_in_a_file_is_refused_and_unharmed(by, tmp_path):
    def by_path(env):
        env.file.write_text(count := str(int(env.file.read_text()) + 1))
        return float(count)

    def by_descriptor(env):
        return float(os.pwrite(env.file, b"%d" % (int(os.pread(env.file, 9, 0)) + 1), 0))

    (path := tmp_path / "count").write_text("0")
    with open(path, "r+") as file, pytest.raises(CloneError, match=r"file.*share"):
        bind(Walk(by_path, file=path) if by == "path" else Walk(by_descriptor, file=file.fileno()))
    assert path.read_text() == "0"


@needs_fork
@pytest.mark.parametrize("kind", ["anonymous", "file"])
def test_mapped_memory_behind_an_address_is_refused_and_unharmed(kind, tmp_path):
    def count(env):
        ctypes.c_double.from_address(env.address).value += 1
        return ctypes.c_double.from_address(env.address).value

    memory = (
        mmap.mmap(-1, 8) if kind == "anonymous" else np.memmap(tmp_path / "m", "u1", "w+", 0, 8)
    )
    cell = np.frombuffer(memory)
    with pytest.raises(CloneError, match="get_state"):
        bind(Walk(count, address=cell.ctypes.data))
    assert cell[0] == 0


@needs_fork
def test_a_step_that_runs_a_program_is_refused_unless_it_is_declared_stateless(tmp_path):
    def run(env):
        return subprocess.call(["touch", tmp_path / "ran"])

    class Stateless(Walk):
        def get_state(self):
            return None

        def set_state(self, state):
            pass

    with pytest.raises(CloneError, match=r"another program.*can return None"):
        bind(Walk(run))
    assert not (tmp_path / "ran").exists()
    _, simulator, state = bind(Stateless(lambda _: subprocess.call(["false"])))
    assert rewards(simulator, state, 0, 1) == [1]


def served(env):
    return SERVER.submit(pushed, env).result()


@needs_fork
def test_a_simulator_in_a_thread_is_refused_and_unharmed(monkeypatch):
    monkeypatch.setattr(sandbox, "_IDLE_SECONDS", 0.3)
    env = Walk(served, client=Client())
    env.reset(seed=0)
    env.step(PUSH)
    with pytest.raises(CloneError, match="another thread"):
        bind(env)
    assert WORLDS[env.client.number] == 1


@needs_fork
def test_a_log_does_not_hide_what_the_step_shares(tmp_path):
    def log_and_push(env):
        with open(tmp_path / "log", "a") as log:
            print("step", file=log)
        return pushed(env)

    env = Walk(log_and_push, client=Client())
    with pytest.raises(CloneError, match="get_state"):
        bind(env)
    assert WORLDS[env.client.number] == 0 and not (tmp_path / "log").exists()


def test_shared_memory_is_refused():
    block = shared_memory.SharedMemory(create=True, size=8)
    try:
        with pytest.raises(CloneError, match=r"Walk\.block"):
            bind(Walk(block=block))
    finally:
        block.close()
        block.unlink()


class ByArguments(EzPickle):
    def __init__(self):
        EzPickle.__init__(self)
        self.goal = self.visits = 0


class WithLock:
    def __init__(self):
        self.lock, self.goal, self.visits = threading.Lock(), 0, 0

    def __getstate__(self):
        return {"saved": True}

    def __setstate__(self, state):
        self.__init__()


class ByReduce:
    goal = visits = 0

    def __reduce__(self):
        return ByReduce, ()


@pytest.mark.parametrize("kind", [ByArguments, WithLock, ByReduce])
def test_what_a_parts_own_pickling_drops_is_copied(kind):
    def pay(env):
        env.task.visits += 1
        return env.task.goal * env.task.visits

    env = Walk(pay, task=kind())
    env.task.goal = 5
    assert_clone_follows(env, CloneModel(env), env.reset(seed=0)[0], [PUSH] * 3)


class Forwarder:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


@pytest.mark.parametrize("refer", [weakref.ref, weakref.proxy, Forwarder])
def test_references_and_views_lead_to_the_clones_own_objects(refer):
    def pay(env):
        env.task.visits += 1
        env.counts[env.t] = 10
        task = env.link() if isinstance(env.link, weakref.ref) else env.link
        return task.visits + sum(env.view)

    task, counts = ByReduce(), {}
    env = Walk(pay, task=task, link=refer(task), counts=counts, view=counts.values())
    assert_clone_follows(env, CloneModel(env), env.reset(seed=0)[0], [PUSH] * 3)


class Forgetful:
    """Has no `__dict__` to be copied instead."""

    __slots__ = ("wind",)

    def __init__(self):
        self.wind = 0.0

    def __reduce__(self):
        return Forgetful, ()


@needs_fork
@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("matters", [True, False])
def test_a_loss_that_starts_late_is_an_error_that_names_the_attribute(noise, matters):
    def change_weather(env):
        env.weather.wind = float(env.t >= 5)
        return env.step(PUSH)[0]

    def pay(env):
        return matters * env.weather.wind + noise * env.np_random.normal()

    env = Walk(pay, weather=Forgetful())
    with pytest.raises(CloneError, match=r"Walk\.weather\.wind"):
        play(env, 12, change_weather)
    assert 5 < env.t < 10


class Prices(dict):
    tax = 0

    def __reduce__(self):
        return Prices, (dict(self),)


class Weights(np.ndarray):
    tax = 0


@needs_fork
@pytest.mark.parametrize("make", [Prices, lambda: np.zeros(2).view(Weights)])
def test_a_lost_attribute_of_a_container_is_named(make):
    env = Walk(lambda self: self.part.tax, part=make())
    env.part.tax = 3
    with pytest.raises(CloneError, match=r"Walk\.part\.tax"):
        bind(env)


def other_action(env):
    return env.step(-PUSH)[0]


def edit(env):
    env.x += 1
    return env.step(PUSH)[0]


def reset(env):
    return env.reset()[0]


@pytest.mark.parametrize("act", [other_action, edit, reset])
def test_a_user_who_always_interferes_is_not_blamed(act):
    def pay(env):
        env.stamp = time.time()
        return env.x[0] + env.np_random.normal()

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert play(Walk(pay), 14, act).stochastic


SEEDED = {
    "spawned from a sequence": lambda env: np.random.default_rng(env.seeds.spawn(1)[0]).random(),
    "spawned from a generator": lambda env: env.np_random.spawn(1)[0].random(),
}


@pytest.mark.parametrize("source", SEEDED)
def test_held_seeds_foretell_nothing(source):
    env, twin = (Walk(SEEDED[source], seeds=np.random.SeedSequence(0)) for _ in range(2))
    model, simulator, state = bind(env)
    planned = rewards(simulator, state, 0) + rewards(simulator, state, 1)
    twin.reset(seed=0)
    real = [env.step(PUSH)[1] for _ in range(5)]
    assert real == [twin.step(PUSH)[1] for _ in range(5)]
    assert model.stochastic and len({*planned, *real}) == 15


@pytest.mark.parametrize("also", [lambda: 0.0, lambda: np.random.normal()])
def test_a_scipy_law_on_the_global_generator_is_planned_and_foretells_nothing(also):
    np.random.seed(0)
    env = Walk(lambda self: self.demand.rvs() + also(), demand=stats.norm())
    model, simulator, state = bind(env)
    planned = rewards(simulator, state, 0)
    real = [env.step(PUSH)[1] for _ in range(5)]
    np.random.seed(0)
    assert real == [np.random.normal() + also() for _ in range(5)]
    assert model.stochastic and not {*planned} & {*real}


SLIDER = """<mujoco><option><flag {}/></option><worldbody><geom type="plane" size="9 9 1"/>
<body pos="0 0 1"><joint name="j" type="slide" axis="1 0 0" damping="20"/><geom size=".05"/></body>
<body pos="2 0 .1"><freejoint/><geom type="box" size=".1 .1 .1"/></body></worldbody>
<actuator><motor joint="j"/></actuator></mujoco>"""


class Servo(Walk):
    def __init__(self, flags=""):
        super().__init__(model=mujoco.MjModel.from_xml_string(SLIDER.format(flags)), target=0.0)
        self.data = mujoco.MjData(self.model)

    def control(self, model, data):
        data.ctrl[0] = 200 * (self.target - data.qpos[0])

    def step(self, action):
        self.target = float(action[0])
        self.data.qfrc_applied[0] = 1e12 * (action[0] > 0.9)
        mujoco.mj_step(self.model, self.data, 25)
        unstable = self.data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number
        return self.data.qpos.copy(), float(unstable), False, False, {}


def test_a_mujoco_callback_reads_the_clone_during_a_plan_and_the_env_after_it():
    env, twin = Servo(), Servo()
    mujoco.set_mjcb_control(env.control)
    try:
        model, simulator, state = bind(env)
        simulator.restore(state, 0)
        planned = [simulator.step(PUSH)[0] for _ in range(3)]
        simulator.release()
        assert env.target == 0 and not model.thread_safe
        np.testing.assert_equal([env.step(PUSH)[0] for _ in range(3)], planned)
    finally:
        mujoco.set_mjcb_control(None)
    assert planned[-1][0] > 0.1 > twin.step(PUSH)[0][0]


def test_an_unstable_trial_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gc.collect()  # of other tests' simulators that were never released
    env = Servo()
    _, simulator, state = bind(env)
    simulator.restore(state, 0)
    assert simulator.step(np.ones(1))[1] == 1
    assert rewards(simulator, state, 0, 1) == [0]
    assert not list(tmp_path.iterdir())
    env.step(np.ones(1))
    assert "unstable" in (tmp_path / "MUJOCO_LOG.TXT").read_text()


def test_held_mujoco_views_lead_to_the_clones_own_simulation():
    class Viewing(Servo):
        def step(self, action):
            self.options.gravity[0] += action[0]
            self.ball.size[0] += 0.01
            super().step(action)
            seen = [*self.joint.qvel, self.model.geom_size[1, 0], len(self.contacts)]
            return np.array(seen), 0.0, False, False, {}

    env = Viewing()
    env.joint, env.contacts = env.data.joint("j"), env.data.contact
    env.ball, env.options = env.model.geom(1), env.model.opt
    assert_clone_follows(env, CloneModel(env), env.reset()[0], [PUSH] * 3)


def test_a_step_that_digs_in_a_height_field_is_refused_with_a_remedy_that_works():
    field = '<asset><hfield name="h" nrow="4" ncol="4" size="9 9 1 1"/></asset><worldbody>'
    ground = SLIDER.format("").replace("<worldbody>", field)
    ground = ground.replace('type="plane" size="9 9 1"', 'type="hfield" hfield="h"')

    class Digging(Walk):
        def __init__(self, keeps_heights):
            super().__init__(model=mujoco.MjModel.from_xml_string(ground), heights=np.zeros(16))
            self.data, self.keeps_heights = mujoco.MjData(self.model), keeps_heights

        def step(self, action):
            if self.keeps_heights:
                self.model.hfield_data[:] = self.heights
            self.model.hfield_data[:] += 0.01
            self.heights[:] = self.model.hfield_data
            mujoco.mj_step(self.model, self.data, 5)
            return self.data.qpos.copy(), 0.0, False, False, {}

    with pytest.raises(CloneError, match=r"height fields.*start of each step"):
        bind(Digging(keeps_heights=False))
    env = Digging(keeps_heights=True)
    assert_clone_follows(env, CloneModel(env), env.reset()[0], [PUSH] * 3)


class Textured(Walk):
    def __init__(self, pay=None):
        texture = '<texture type="2d" name="t" builtin="flat" width="2048" height="2048"/>'
        source = SLIDER.format("").replace("<worldbody>", f"<asset>{texture}</asset><worldbody>")
        super().__init__(pay, model=mujoco.MjModel.from_xml_string(source))
        self.data = mujoco.MjData(self.model)


class ColourSensor(Textured):
    def step(self, action):
        return self.x, float(self.model.tex_data[10**6]), False, False, {}


@pytest.mark.skipif(sys.platform != "linux", reason="pages are given back on Linux only")
def test_clones_do_not_each_hold_a_texture():
    env = Textured()
    model, *_ = bind(env)
    before = psutil.Process().memory_info().rss
    simulators = [model.factory() for _ in range(8)]
    grown = psutil.Process().memory_info().rss - before
    assert grown < len(simulators) * env.model.tex_data.nbytes / 4
    assert env.model.tex_data.all()


@pytest.mark.parametrize("by", ["name", "view"])
def test_a_step_may_read_a_texture(by):
    env = ColourSensor() if by == "name" else Textured(lambda self: float(self.texels[10**6]))
    if by == "view":
        env.texels = env.model.tex_data
    _, simulator, state = bind(env)
    assert rewards(simulator, state, 0, 1) == [env.step(PUSH)[1]] != [0]


def test_sleeping_mujoco_bodies_are_cloned():
    env = Servo(flags='sleep="enable"')
    model = CloneModel(env)
    observation, _ = env.reset()
    for _ in range(4):
        observation = assert_clone_follows(env, model, observation, [PUSH] * 5)
    assert env.data.tree_asleep[1] >= 0
    env.data.qvel[3] = 1
    assert_clone_follows(env, model, observation, [PUSH] * 5)
