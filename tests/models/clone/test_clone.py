"""The clone model and its simulators, without a search.

Worker processes import this file, so Stable-Baselines3 is imported only where it is used.
"""

import contextlib
import copy
import random
import socket
import subprocess
import sys
import threading

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from gpr2p_agents.models.clone import CloneError, CloneModel, WrongObservationError

PUSH = np.array([0.7], np.float32)
SHARED_GENERATOR = np.random.default_rng(0)


class Walk(gym.Env):
    """Moves along a line. It is paid its position, or what `pay` says."""

    def __init__(self, pay=None, **extras):
        self.action_space = gym.spaces.Box(-1, 1, (1,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.pay = pay
        vars(self).update(extras)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(size=1)
        self.t = 0
        return self.x.copy(), {}

    def step(self, action):
        self.x += action
        self.t += 1
        return self.x.copy(), self.pay(self) if self.pay else self.x[0], False, False, {}


class Hooked(Walk):
    """Keeps its position behind a lock, and saves its random stream with it."""

    class Native:
        def __init__(self):
            self.lock, self.x = threading.Lock(), 0.0

    def __init__(self, noise=0.0):
        super().__init__(native=self.Native(), noise=noise, gain=1.0)

    def get_state(self):
        return self.native.x, self.np_random.bit_generator.state

    def set_state(self, state):
        self.np_random = np.random.default_rng()
        self.native.x, self.np_random.bit_generator.state = state

    def step(self, action):
        self.native.x += self.gain * float(action[0])
        luck = self.noise and self.np_random.normal()
        return np.array([self.native.x]), self.native.x + luck, False, False, {}


def bind(env, seed=0):
    model = CloneModel(env)
    observation, _ = env.reset(seed=seed)
    state = model.root(observation)
    return model, model.factory(), state


def rewards(simulator, state, seed, n=5):
    simulator.restore(state, seed)
    try:
        return [simulator.step(PUSH)[1] for _ in range(n)]
    finally:
        simulator.release()


def assert_clone_follows(env, model, observation, actions):
    state = model.root(observation)
    simulator = model.factory()
    rewards(simulator, state, 3)
    simulator.restore(state, 0)
    for action in actions:
        cloned = copy.deepcopy(simulator.step(action))
        simulator.restore(simulator.snapshot(), 0)
        real = env.step(action)[:4]
        np.testing.assert_equal(cloned, real)
    return real[0]


class Fatigue(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.spent = {"effort": []}

    def step(self, action):
        self.spent["effort"].append(abs(action[0]))
        return self.env.step(action / (1 + sum(self.spent["effort"])))


def with_running_total(env):
    total = 0.0

    def accumulate(reward):
        nonlocal total
        total += reward
        return total

    return wrappers.TransformReward(env, accumulate)


WRAPPERS = {
    "rescale": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "clip": wrappers.ClipAction,
    "reward": lambda env: wrappers.TransformReward(env, lambda r: r * env.unwrapped.state[0]),
    "closure": with_running_total,
    "normalize": wrappers.NormalizeObservation,
    "normalize reward": wrappers.NormalizeReward,
    "stack": lambda env: wrappers.FrameStackObservation(env, 3),
    "both": lambda env: wrappers.NormalizeObservation(wrappers.FrameStackObservation(env, 2)),
    "time": wrappers.TimeAwareObservation,
    "dict": lambda env: wrappers.TimeAwareObservation(env, flatten=False),
    "delay": lambda env: wrappers.DelayObservation(env, 2),
    "skip": wrappers.MaxAndSkipObservation,
    "own": Fatigue,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_apply_inside_the_plan_with_their_state(name):
    env = WRAPPERS[name](gym.make("Pendulum-v1"))
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    for _ in range(3):
        observation = assert_clone_follows(env, model, observation, [PUSH, 0.2 * PUSH, PUSH])
    assert not model.stochastic


@pytest.mark.parametrize("name", WRAPPERS)
def test_observations_of_another_env_are_refused(name):
    env, other = (WRAPPERS[name](gym.make("Pendulum-v1")) for _ in range(2))
    model = CloneModel(env)
    env.reset(seed=0)
    observation, _ = other.reset(seed=1)
    with pytest.raises(WrongObservationError, match=r"agent\.set_env\(env\)"):
        model.root(observation)
        assert name in ("delay", "skip")  # These forget what they gave, so it takes a step or two.
        for _ in range(2):
            model.root(other.step(PUSH)[0])


def test_another_env_is_noticed_even_if_the_observation_cannot_be_recomputed():
    class Opaque(Walk):
        def step(self, action):
            observation, *rest = super().step(action)
            return np.sin(observation), *rest

    model, *_ = bind(Opaque())
    other = Opaque()
    other.reset(seed=0)
    with pytest.raises(WrongObservationError, match="has not moved"):
        model.root(other.step(PUSH)[0])


def test_unusual_but_honest_observations_are_accepted():
    class BlindAtTimes(Walk):
        def reset(self, **options):
            return 0 * super().reset(**options)[0], {}

        def step(self, action):
            observation, *rest = super().step(action)
            return observation * (self.t != 20), *rest

    class Stateless(Walk):
        def step(self, action):
            return self.observation_space.sample(), 0.0, False, False, {}

    for env in BlindAtTimes(), Stateless():
        model, *_ = bind(env)
        for _ in range(22):
            model.root(env.step(PUSH)[0])


@pytest.mark.parametrize(
    "make", [lambda: gym.make("Hopper-v5"), lambda: gym.make("LunarLander-v3").unwrapped, Walk]
)
def test_an_env_that_was_never_reset_is_refused(make):
    env = make()
    with pytest.raises(ValueError, match=r"(?i)reset.*set_env"):
        CloneModel(env).root(env.observation_space.sample())


def test_changes_between_decisions_reach_the_plan():
    env = wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: reward)
    model = CloneModel(env)
    observation = assert_clone_follows(env, model, env.reset(seed=0)[0], [PUSH])
    factory = model.factory
    env.unwrapped.g = 2.0
    env.func = lambda reward: 3 * reward
    observation = assert_clone_follows(env, model, observation, [PUSH] * 3)
    assert model.factory is factory
    env.env = Fatigue(env.env)
    assert_clone_follows(env, model, observation, [PUSH] * 3)


def test_views_and_aliases_stay_linked():
    env = Walk(lambda self: self.view[0] + self.box["x"][0] + self.inner.step(PUSH)[1])
    observation, _ = env.reset(seed=0)
    env.view, env.box, env.inner = env.x[:1], {"x": env.x}, gym.make("InvertedPendulum-v5")
    env.inner.reset(seed=0)
    assert_clone_follows(env, CloneModel(env), observation, [PUSH] * 8)


def test_dict_observations_and_matrix_actions_work():
    class Grid(gym.Env):
        action_space = gym.spaces.Box(
            np.zeros((2, 3)), np.arange(1.0, 7).reshape(2, 3), dtype=float
        )
        observation_space = gym.spaces.Dict(
            total=gym.spaces.Box(0, np.inf, (2, 3), float), t=gym.spaces.Discrete(99)
        )

        def _get_obs(self):
            return {"total": self.total.copy(), "t": self.t}

        def reset(self, *, seed=None, options=None):
            self.total, self.t = np.zeros((2, 3)), 0
            return self._get_obs(), {}

        def step(self, action):
            action *= 2
            self.total, self.t = self.total + action, self.t + 1
            return self._get_obs(), self.total.sum(), False, False, {}

    env = Grid()
    _, simulator, state = bind(env)
    action = np.ones((2, 3))
    simulator.restore(state, 0)
    assert [simulator.step(action)[1] for _ in range(2)] == [12, 24]
    with pytest.raises(WrongObservationError):
        CloneModel(env).root({"total": np.zeros((2, 3)), "t": 4})


def test_time_limit_truncates_inside_the_plan():
    env = gym.make("Pendulum-v1", max_episode_steps=4)
    model, simulator, _ = bind(env)
    simulator.restore(model.root(env.step(PUSH)[0]), 0)
    assert [simulator.step(PUSH)[3] for _ in range(3)] == [False, False, True]


def test_recorders_never_fire_from_a_plan(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    env = gym.make("Pendulum-v1", render_mode="rgb_array", max_episode_steps=3)
    video = wrappers.RecordVideo(env, str(tmp_path / "video"), lambda _: True)
    statistics = wrappers.RecordEpisodeStatistics(video)
    env = Monitor(wrappers.ClipAction(statistics), str(tmp_path / "log"))
    _, simulator, state = bind(env)
    assert len(rewards(simulator, state, 0, 3)) == 3
    assert (len(video.recorded_frames), statistics.episode_count, env.total_steps) == (1, 0, 0)
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2
    assert not list((tmp_path / "video").iterdir())
    video.recorded_frames.clear()


@pytest.mark.parametrize("env_id", ["CartPole-v1", "LunarLander-v3", "BipedalWalker-v3"])
def test_a_clone_of_an_env_with_a_window_does_not_render(env_id, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    with gym.make(env_id, render_mode="human") as env:
        _, simulator, state = bind(env)
        simulator.restore(state, 0)
        simulator.step(env.action_space.sample())
        assert simulator.layers[-1].screen is None
        assert env.unwrapped.screen is not None


def test_a_recorder_with_its_own_step_must_say_whether_to_skip_it():
    class Bonus(wrappers.RecordEpisodeStatistics):
        def step(self, action):
            return super().step(action)

    with pytest.raises(CloneError, match=r"Bonus.*plan_skip"):
        bind(Bonus(Walk()))
    Bonus.plan_skip = True
    assert [type(layer) for layer in bind(Bonus(Walk()))[1].layers] == [Walk]


def noisy(generator):
    return lambda _: generator.random()


SOURCES = {
    "np_random": lambda: Walk(lambda self: self.np_random.random()),
    "its seed": lambda: Walk(lambda self: random.Random(self.np_random_seed + self.t).random()),
    "nested": lambda: Walk(lambda self: self.a["b"].random(), a={"b": np.random.default_rng(0)}),
    "Philox": lambda: Walk(noisy(np.random.Generator(np.random.Philox(0)))),
    "RandomState": lambda: Walk(noisy(np.random.RandomState(0))),
    "Random": lambda: Walk(noisy(random.Random(0))),
    "space": lambda: Walk(lambda self: self.action_space.sample()[0]),
    "lambda's global": lambda: Walk(lambda _: SHARED_GENERATOR.random()),
    "np.random": lambda: Walk(lambda _: np.random.random()),
    "random": lambda: Walk(lambda _: random.random()),
    "np.random, unseen": lambda: Walk(noisy(np.random)),
    "hooks": lambda: Hooked(noise=1.0),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_of_randomness_is_reseeded(source):
    def real_rewards(plan):
        np.random.seed(0)
        random.seed(0)
        SHARED_GENERATOR.bit_generator.state = np.random.PCG64(0).state
        env = SOURCES[source]()
        env.action_space.seed(0)
        observation, _ = env.reset(seed=77)
        planned = plan(env, observation)
        return [env.step(PUSH)[1] for _ in range(5)], planned

    def plan(env, observation):
        model = CloneModel(env)
        state, simulator = model.root(observation), model.factory()
        assert model.stochastic
        assert model.thread_safe == (source not in ("np.random", "random", "np.random, unseen"))
        first, second = rewards(simulator, state, 0), rewards(simulator, state, 2**63 - 1)
        assert first == rewards(simulator, state, 0) == rewards(model.factory(), state, 0)
        return first + second

    real, planned = real_rewards(plan)
    assert real == real_rewards(lambda *_: None)[0]
    assert len({*real, *planned}) == 15


def test_randomness_that_starts_late_is_noticed():
    env = Walk(lambda self: self.np_random.random() if self.t > 25 else 0.0)
    model, *_ = bind(env)
    assert not model.stochastic
    for _ in range(25):
        model.root(env.step(PUSH)[0])
    assert model.stochastic


def test_global_draws_beyond_the_first_check_leave_the_callers_state_alone():
    class Late(Walk):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, np.random.normal() if self.t > 25 else 0.0, *rest

    _, simulator, state = bind(Late())
    np.random.seed(0)
    assert rewards(simulator, state, 1, 30) == rewards(simulator, state, 1, 30)
    assert np.random.random() == np.random.RandomState(0).random()


def test_a_generator_shared_with_the_real_env_is_refused():
    class Sharing(Walk):
        def step(self, action):
            return super().step(action * (SHARED_GENERATOR.random() < 0.999))

    with pytest.raises(CloneError, match=r"SHARED_GENERATOR.*self\.np_random"):
        bind(Sharing())


def test_state_outside_the_env_is_refused():
    class Counting(Walk):
        calls = 0

        def step(self, action):
            Counting.calls += 1
            return super().step(action * Counting.calls)

    with pytest.raises(CloneError, match="cannot be cloned faithfully"):
        bind(Counting())


def test_an_error_in_the_envs_step_is_passed_on():
    with pytest.raises(ZeroDivisionError):
        bind(Walk(lambda _: 1 / 0))


def test_uncopyable_attributes_are_named_with_a_remedy_that_works(tmp_path):
    with socket.socket() as unconnected, open(tmp_path / "log", "w") as file:
        for thing in threading.Lock(), unconnected, file:
            env = Walk(links={"out": [thing]})
            with pytest.raises(
                CloneError, match=r"Walk\.links\['out'\]\[0\].*plan_omit.*get_state"
            ):
                bind(env)
            env.plan_omit = ("links",)
            assert_clone_follows(env, CloneModel(env), env.reset()[0], [PUSH] * 2)
    with pytest.raises(CloneError, match=r"names 'lnks'"):
        bind(Walk(plan_omit="lnks"))


def test_an_env_that_pickles_itself_makes_its_own_lock():
    class Locked(Walk):
        def __getstate__(self):
            return {name: value for name, value in vars(self).items() if name != "lock"}

        def __setstate__(self, state):
            vars(self).update(state, lock=threading.Lock())

        def step(self, action):
            with self.lock:
                return super().step(action)

    env = Locked(lock=threading.Lock())
    assert_clone_follows(env, CloneModel(env), env.reset()[0], [PUSH] * 3)


def test_constants_stay_out_of_the_state_and_may_change_between_decisions():
    env = Walk(lambda self: self.table[self.t], table=np.ones(10**4), plan_constants=("table",))
    model, simulator, state = bind(env)
    assert len(cloudpickle.dumps(state)) < 5000
    env.table[1] = 7
    state = model.root(env.x)
    assert rewards(model.factory(), state, 0, 2) == [7, 1]
    with pytest.raises(CloneError, match="factory"):
        simulator.restore(state, 0)


def test_hooks_carry_the_state_and_attributes_still_apply():
    env = Fatigue(Hooked())
    model = CloneModel(env)
    observation = assert_clone_follows(env, model, env.reset(seed=0)[0], [PUSH] * 2)
    env.unwrapped.gain = 5.0
    assert_clone_follows(env, model, observation, [PUSH] * 2)
    assert model.name == "clone (get_state/set_state)"


def test_hooks_that_lose_state_are_refused():
    class Forgetful(Hooked):
        def set_state(self, state):
            pass

    with pytest.raises(CloneError, match="cannot be cloned faithfully"):
        bind(Forgetful())


@pytest.mark.parametrize("wrap", [lambda env: env, WRAPPERS["dict"]])
def test_each_row_of_a_normalized_vec_env_is_planned_from_its_own_state(wrap):
    from stable_baselines3.common import vec_env
    from stable_baselines3.common.monitor import Monitor

    makers = [lambda g=g: Monitor(wrap(gym.make("Pendulum-v1", g=g))) for g in (2.0, 10.0, 20.0)]
    env = vec_env.VecNormalize(vec_env.VecCheckNan(vec_env.DummyVecEnv(makers)))
    model, actions = CloneModel(env), np.tile(PUSH, (3, 1))
    env.seed(0)
    env.reset()
    for _ in range(5):
        batch, *_ = env.step(actions)
    env.training = False

    def row(batch, index):
        return {k: v[index] for k, v in batch.items()} if isinstance(batch, dict) else batch[index]

    outcomes = []
    for index in range(3):
        state, simulator = model.root(row(batch, index), index), model.factory()
        simulator.restore(state, 0)
        outcomes.append(simulator.step(PUSH))
    with pytest.raises(WrongObservationError, match="row 0"):
        model.root(row(batch, 1), 0)
    with pytest.raises(WrongObservationError, match="has 3 env"):
        model.root(row(batch, 1), 3)
    batch, real_rewards, *_ = env.step(actions)
    for index, (observation, reward, *_) in enumerate(outcomes):
        np.testing.assert_equal(observation, row(batch, index))
        assert reward == pytest.approx(real_rewards[index])


def test_vector_envs_out_of_reach_are_refused():
    from stable_baselines3.common import vec_env

    def make():
        return gym.make("Pendulum-v1")

    with pytest.raises(CloneError, match=r"VecExtractDictObs.*Gymnasium equivalent"):
        timed = vec_env.DummyVecEnv([lambda: WRAPPERS["dict"](make())])
        CloneModel(vec_env.VecExtractDictObs(timed, "obs"))
    with pytest.raises(CloneError, match=r"NormalizeReward.*wrappers="):
        CloneModel(wrappers.vector.NormalizeReward(gym.vector.SyncVectorEnv([make])))
    with pytest.raises(CloneError, match=r"CartPoleVectorEnv.*vectorization_mode='sync'"):
        CloneModel(gym.make_vec("CartPole-v1", 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_envs_in_other_processes_are_refused():
    from stable_baselines3.common import vec_env

    with (
        contextlib.closing(gym.vector.AsyncVectorEnv([Walk], context="fork")) as env,
        pytest.raises(CloneError, match=r"AsyncVectorEnv.*SyncVectorEnv"),
    ):
        CloneModel(env)
    env = vec_env.SubprocVecEnv([Walk], start_method="fork")
    try:
        with pytest.raises(CloneError, match=r"SubprocVecEnv.*DummyVecEnv"):
            CloneModel(env)
    finally:
        env.close()


@pytest.mark.slow
def test_a_scripts_globals_are_cloned_and_no_engine_is_imported():
    script = """
import sys, gymnasium as gym, numpy as np, pytest
from gpr2p_agents.models.clone import CloneError, CloneModel

env = gym.make("Pendulum-v1")
env = gym.wrappers.TransformReward(env, lambda _: env.unwrapped.state[1])
model = CloneModel(env)
state, simulator = model.root(env.reset(seed=0)[0]), model.factory()
simulator.restore(state, 0)
planned = [simulator.step(np.ones(1))[1] for _ in range(3)]
assert planned == [env.step(np.ones(1))[1] for _ in range(3)]
assert not {"torch", "stable_baselines3", "mujoco", "Box2D"} & set(sys.modules)

class Careless(gym.RewardWrapper):
    def reward(self, reward):
        return env.unwrapped.state[1]

env = Careless(env)
with pytest.raises(CloneError, match="global variable `env`"):
    CloneModel(env).root(env.reset()[0])
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
