"""What the search asks of a clone: masks, draws, fingerprints, and any space or vector env."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common import vec_env
from test_clone import PUSH, WRAPPERS, Walk, bind, rewards

from gpr2p_agents import RootParallelMCTSAgent, check_model
from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.custom import CustomModel


class Keys(gym.Env):
    """Allows one action, which is random, and tells it in `info` only."""

    action_space = observation_space = spaces.Discrete(5, start=2)

    def deal(self):
        self.key = int(self.np_random.integers(5))
        return {"action_mask": (np.arange(5) == self.key).astype(np.int8)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 2, self.deal()

    def step(self, action):
        assert action == self.key + 2, "a masked action"
        return 2, 0.0, False, False, self.deal()


class Asked(gym.Wrapper):
    def action_masks(self):
        return [i == self.unwrapped.key for i in range(5)]


@pytest.mark.parametrize("make", [Keys, lambda: Asked(Keys())])
def test_masks_hold_at_roots_in_checks_and_across_snapshots(make):
    assert check_model(make(), n_steps=20).faithful
    env = make()
    model = CloneModel(env)
    observation, info = env.reset(seed=0)
    for _ in range(8):
        model.root(observation)
        state, simulator = model.root(observation), model.factory()
        simulator.restore(state, 0)
        assert simulator.action_mask().tolist() == info["action_mask"].tolist()
        simulator.step(action := env.unwrapped.key + 2)
        later = simulator.snapshot()
        simulator.restore(state, 1)
        simulator.restore(later, 1)
        assert simulator.action_mask().argmax() == simulator.layers[-1].key
        model.note_action(action)
        observation, *_, info = env.step(action)


def test_a_first_mask_is_found_once_the_caller_stops_giving_it():
    model = CloneModel(env := Keys())
    observation, info = env.reset(seed=0)
    for given in info["action_mask"], None:
        model.allow(given)
        assert model.root(observation).mask.tolist() == info["action_mask"].tolist()


def test_the_callers_mask_is_that_of_the_root_only():
    env = gym.make("CartPole-v1")
    model, simulator, _ = bind(env)
    model.allow([False, True])
    observation = env.step(0)[0]
    simulator.restore(model.root(observation), 0)
    assert simulator.action_mask().tolist() == [False, True]
    simulator.step(1)
    assert simulator.action_mask() is None
    model.allow(None)
    simulator.restore(model.root(observation), 0)
    assert simulator.action_mask() is None


def test_checks_take_any_action_space_and_a_reward_of_minus_infinity():
    class Mixed(Walk):
        def action_masks(self):
            return np.array([0, 1, 1, 0, 0, 1, 0], bool)

        def step(self, action):
            assert action["choices"][0].tolist() == [1, 0] and action["choices"][1][0] == 0
            action["wide"] *= 2
            self.x = self.x + np.exp(action["wide"]) + action["free"]
            return self.x, -np.inf if action["free"] > 0 else 0.0, False, False, {}

    env = Mixed()
    env.action_space = spaces.Dict(
        choices=spaces.Tuple([spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(1)]),
        free=spaces.Box(-np.inf, np.inf, (1,)),
        wide=spaces.Box(-1e6, 1e6, (1,)),
    )
    with np.errstate(over="raise"):
        assert check_model(env, n_steps=20).faithful
        bind(env)


@pytest.mark.parametrize(
    "draw",
    [lambda env: env.np_random.random(), lambda env: env.old.rand(), lambda _: np.random.rand()],
)
def test_a_draw_is_noticed_in_the_trial_that_makes_it(draw):
    env = Walk(lambda self: self.t == 25 and draw(self), old=np.random.RandomState(0))
    _, simulator, state = bind(env)
    for n_steps, drew in ((24, False), (25, True), (1, False)):
        simulator.restore(state, 0)
        for _ in range(n_steps):
            simulator.step(PUSH)
        assert simulator.drew() == drew
    simulator.release()


@pytest.mark.parametrize("env_id", ["CartPole-v1", "Hopper-v5", "BipedalWalker-v3"])
def test_the_fingerprint_changes_with_the_state_only(env_id):
    env = gym.make(env_id).unwrapped
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    model.root(observation)
    first = model.fingerprint()
    env.np_random.random()
    model.root(observation)
    assert model.fingerprint() == first
    model.root(env.step(env.action_space.sample())[0])
    assert model.fingerprint() != first


def test_rewards_and_steps_of_other_forms():
    class Old(Walk):
        def step(self, action):
            return self.x, 0.0, False, {}

    _, simulator, state = bind(Walk(lambda _: np.array([2.0])))
    assert rewards(simulator, state, 0, 1) == [2]
    with pytest.raises(InputTypeError, match=r"Walk\.step returned the reward array"):
        bind(Walk(lambda _: np.ones(2)))
    with pytest.raises(InputTypeError, match=r"Old\.step returns four values"):
        bind(gym.wrappers.TimeLimit(Old(), 9))


def test_a_torch_model_may_track_gradients():
    class Learned:
        stochastic, gain = False, torch.tensor([2.0], requires_grad=True)

        def step(self, state, action, rng):
            state = self.gain * torch.as_tensor(state)
            return state, -state, False

    simulator = CustomModel(Learned()).factory()
    simulator.restore(np.ones(1), 0)
    simulator.step(PUSH)
    simulator.restore(simulator.snapshot(), 0)
    observation, reward, *_ = simulator.step(PUSH)
    assert (np.asarray(observation).tolist(), reward) == ([4], -4)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_rows_of_a_sync_vector_env_are_foretold_through_their_resets(mode):
    makers = [lambda n=n: gym.make("Pendulum-v1", max_episode_steps=n) for n in (2, 3)]
    envs = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    model = CloneModel(gym.wrappers.vector.RecordEpisodeStatistics(envs))
    observations, _ = envs.reset(seed=0)
    for _ in range(8):
        planned = []
        for index, observation in enumerate(observations):
            state = model.root(observation, index)
            planned += rewards(model.factory(), state, 0, 1)
            model.note_action(PUSH, index)
        observations, real, *_ = envs.step(np.tile(PUSH, (2, 1)))
        assert planned == real.tolist()
    with RootParallelMCTSAgent(envs, n_trees=1, n_trials=2, horizon=2, model="clone") as agent:
        assert envs.action_space.contains(agent.predict(observations)[0])


@pytest.mark.parametrize("wrap", [lambda env: env, WRAPPERS["dict"]])
@pytest.mark.parametrize("order", ["first", "last"])
def test_vec_frame_stack_applies_in_a_plan(wrap, order):
    inner = vec_env.DummyVecEnv([lambda: wrap(gym.make("Pendulum-v1"))] * 2)
    env = vec_env.VecFrameStack(inner, 3, order)

    def second(batch):
        return {k: v[1] for k, v in batch.items()} if isinstance(batch, dict) else batch[1]

    env.reset()
    model, actions = CloneModel(env), np.tile(PUSH, (2, 1))
    state, simulator = model.root(second(env.step(actions)[0]), 1), model.factory()
    simulator.restore(state, 0)
    for _ in range(4):
        np.testing.assert_equal(simulator.step(PUSH)[0], second(env.step(actions)[0]))
