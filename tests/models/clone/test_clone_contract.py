"""Clones of Gymnasium's own envs, held bit for bit to the real ones."""

import copy

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.box2d.bipedal_walker import BipedalWalkerHeuristics
from gymnasium.envs.box2d.lunar_lander import heuristic

from gpr2p_agents.models.clone import CloneError, CloneModel, WrongObservationError

pytestmark = pytest.mark.filterwarnings("ignore:.*out of date")

FAMILIES = (".classic_control.", ".box2d.", ".mujoco.")
REGISTERED = [
    env_id
    for env_id, spec in gym.registry.items()
    if any(family in str(spec.entry_point) for family in FAMILIES)
]


def follow(env, simulator, state, observation, policy, n_steps):
    """Step the env and its clone with the same random numbers; give the env's last outcome."""
    simulator.restore(state, 1)
    env.unwrapped.np_random = copy.deepcopy(simulator.layers[-1].np_random)
    for _ in range(n_steps):
        action = policy(observation)
        outcome = env.step(action)[:4]
        np.testing.assert_equal(simulator.step(action), outcome)
        observation = outcome[0]
        if any(outcome[2:]):
            break
    return outcome


def wander(simulator, state, space):
    simulator.restore(state, 99)
    for _ in range(20):
        if any(simulator.step(space.sample())[2:]):
            break


@pytest.mark.parametrize("env_id", REGISTERED)
def test_clone_matches_the_registered_env_whatever_it_did_before(env_id):
    try:
        env = gym.make(env_id)
    except ImportError as error:
        pytest.skip(f"Gymnasium cannot make it: {error}")
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    if env_id.startswith("CarRacing"):
        with pytest.raises(CloneError, match=r"CarRacing\.world.*get_state"):
            model.root(observation)
        return
    env.action_space.seed(0)
    for n_steps in (5, 15, 200):
        state = cloudpickle.loads(cloudpickle.dumps(model.root(observation)))
        simulator = cloudpickle.loads(cloudpickle.dumps(model.factory))()
        wander(simulator, state, env.action_space)
        observation, _, *ended = follow(
            env, simulator, state, observation, lambda _: env.action_space.sample(), n_steps
        )
        if any(ended):
            observation, _ = env.reset()
    assert model.stochastic == env_id.startswith("LunarLander")
    with pytest.raises(WrongObservationError, match="set_env"):
        model.root(env.reset(seed=1)[0] + 0.01)


@pytest.mark.parametrize("env_id", ["Hopper-v5", "Ant-v5", "Humanoid-v5"])
def test_mujoco_cloned_in_contact_is_exact_for_200_steps(env_id):
    env = gym.make(env_id, terminate_when_unhealthy=False)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(40):
        observation, *_ = env.step(env.action_space.sample())
    while not env.unwrapped.data.ncon:
        observation, *_ = env.step(env.action_space.sample())
    model = CloneModel(env)
    state, simulator = model.root(observation), model.factory()
    wander(simulator, state, env.action_space)
    simulator.restore(state, 0)
    np.testing.assert_equal(simulator.layers[-1].data.contact.pos, env.unwrapped.data.contact.pos)
    follow(env, simulator, state, observation, lambda _: env.action_space.sample(), 200)
    assert simulator.layers[-1].data.time == env.unwrapped.data.time


def test_mujoco_parameters_changed_between_decisions_reach_the_plan():
    env = gym.make("Hopper-v5")
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    model.root(observation)
    env.unwrapped.model.opt.gravity[2] = -3
    env.unwrapped.model.opt.integrator = 0
    env.unwrapped.model.body_mass[2] *= 4
    env.unwrapped.frame_skip = 2
    state = model.root(observation)
    follow(env, model.factory(), state, observation, lambda _: np.full(3, 0.1), 30)


def test_mujoco_views_and_a_step_that_changes_the_model_are_cloned():
    class Heavier(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.tip = env.unwrapped.data.body("fingertip").xpos
            self.speeds = env.unwrapped.data.qvel[:2]

        def step(self, action):
            self.unwrapped.model.dof_armature[0] *= 1.1
            observation, _, *rest = self.env.step(action)
            return observation, self.tip[0] + self.speeds[0], *rest

    env = Heavier(gym.make("Reacher-v5"))
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    state, simulator = model.root(observation), model.factory()
    wander(simulator, state, env.action_space)
    follow(env, simulator, state, observation, lambda _: np.full(2, 0.5), 30)


@pytest.mark.parametrize("options", [{}, {"enable_wind": True}, {"render_mode": "rgb_array"}])
def test_lander_is_exact_through_touchdown_and_falls_asleep_on_time(options):
    env = gym.make("LunarLanderContinuous-v3", **options)
    model = CloneModel(env)
    observation, _ = env.reset(seed=1)
    ended, on_the_ground = False, 0
    while not ended:
        on_the_ground += bool(observation[6] or observation[7])
        state, simulator = model.root(observation), model.factory()
        wander(simulator, state, env.action_space)
        observation, reward, ended, truncated = follow(
            env, simulator, state, observation, lambda seen: heuristic(env, seen), 11
        )
        assert not truncated
        if env.render_mode:
            env.render()
    assert reward == 100  # It slept for 25 steps, so the timer ran across at least two clones.
    assert on_the_ground >= 2


@pytest.mark.parametrize("env_id", ["BipedalWalker-v3", "BipedalWalkerHardcore-v3"])
def test_walker_is_exact_while_walking_in_a_reused_world(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    env.step(np.ones(4))
    model = CloneModel(env)
    observation, _ = env.reset(seed=2)
    policy = BipedalWalkerHeuristics().step_heuristic
    for _ in range(6):
        state, simulator = model.root(observation), model.factory()
        wander(simulator, state, env.action_space)
        observation, _, *ended = follow(env, simulator, state, observation, policy, 60)
        if any(ended):
            break
    assert env.unwrapped.hull.position.x > 6


def test_box2d_changes_between_decisions_reach_the_plan():
    env = gym.make("LunarLander-v3")
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    model.root(observation)
    env.unwrapped.world.gravity = (1, -6)
    env.unwrapped.lander.mass *= 2
    env.unwrapped.lander.linearDamping = 0.3
    for fixture in env.unwrapped.moon.fixtures:
        fixture.friction = 0.9
    state = model.root(observation)
    assert follow(env, model.factory(), state, observation, lambda _: 0, 500)[2]
