"""What `warm_up` does for a time budget. One of a microsecond is too short on any machine."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from combinatorial_envs import Tour
from playing import ENVS
from small_envs import double_integrator, hidden
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from gpr2p_agents import RootParallelMCTSAgent as Agent
from gpr2p_agents import evaluate
from gpr2p_agents.evaluation.pictures import plot_decision

pytestmark = pytest.mark.filterwarnings("ignore:time_budget left no time")
NO_TIME = {"time_budget": 1e-6, "backend": "serial"}


@pytest.mark.slow
def test_episodes_go_on_from_the_head_start_and_leave_it_as_it_is(any_seed):
    env = double_integrator(3, noise=0.01)
    agent = Agent(env, seed=any_seed, **NO_TIME)
    cold = agent.evaluate(2).mean_reward
    agent.warm_up(env.reset(seed=99)[0])
    learner = agent._planner.deadlines.head_start._episode.allocation.learner
    weights = copy.deepcopy(learner.guide.policy.weights)
    first, second = (agent.plan(env.reset(seed=seed)[0]).n_steps for seed in range(2))
    assert first > 100 * second  # The head start's steps are counted, once.
    assert agent.evaluate(2).mean_reward > cold / 3

    agent.predict(env.reset(seed=0)[0])
    own = agent._planner.memory.searches[0]._episode.allocation.learner
    np.testing.assert_equal(own.guide.policy.weights, weights)
    assert not np.shares_memory(own.guide.policy.weights[0], learner.guide.policy.weights[0])


@pytest.mark.slow
@pytest.mark.parametrize("is_same_map", [True, False])
def test_a_head_starts_guide_serves_its_own_puzzle_alone(any_seed, is_same_map):
    env = Tour(8)
    agent = Agent(env, seed=any_seed, **NO_TIME)
    agent.warm_up(env.reset(seed=0)[0])
    agent.predict(env.reset(seed=0 if is_same_map else 1)[0])
    searches = agent._planner.deadlines.head_start, agent._planner.memory.searches[0]
    theirs, own = (x._episode.allocation.learner.guide.policy.weights[-1] for x in searches)
    assert theirs.any()
    assert np.array_equal(own, theirs) == is_same_map


def test_a_head_start_hands_on_the_length_of_episodes_that_have_no_time_limit():
    env = ENVS["cabs"]()  # Random rollouts never last to its end.
    agent = Agent(env, seed=0, **NO_TIME)
    agent.warm_up(env.reset(seed=0)[0])
    agent.predict(env.reset(seed=1)[0])
    assert agent._planner.memory.searches[0]._sim.lengths.limit == 60


def reaches_goal(env, actions):
    twin = copy.deepcopy(env)
    return any(twin.step(action)[2] for action in actions[:190])


@pytest.mark.slow
def test_a_long_plan_outlasts_decisions_that_have_no_time(any_seed):
    env = hidden("MountainCar-v0")()
    agent = Agent(env, seed=any_seed, time_budget=600, step_budget=400_000, backend="serial")
    observation, _ = env.reset(seed=any_seed)
    # At one state, each decision goes on from the last.
    decisions = (agent.plan(observation) for _ in range(100))
    assert any(reaches_goal(env, decision.planned_actions) for decision in decisions)
    agent._planner.deadlines.search_seconds = lambda *_: 0.0
    terminated = truncated = False
    while not (terminated or truncated):
        observation, _, terminated, truncated, _ = env.step(agent.predict(observation)[0])
    assert terminated


def test_a_step_budget_gets_no_head_start_so_its_seeds_repeat():
    def actions(warms_up):
        env = double_integrator(3, noise=0.01)
        agent = Agent(env, seed=0, step_budget=500, time_budget=600, backend="serial")
        observation, _ = env.reset(seed=0)
        if warms_up:
            agent.warm_up(observation)
        return agent.plan(observation, deterministic=True).planned_actions

    np.testing.assert_array_equal(actions(warms_up=True), actions(warms_up=False))


def test_each_env_of_a_batch_has_time_to_search():
    envs = make_vec_env(lambda: double_integrator(3, noise=0.01), 8, seed=0)
    agent = Agent(envs, seed=0, step_budget=500, time_budget=6000, backend="serial")
    agent.predict(envs.reset())
    assert all(x._episode.idle_rounds == 0 for x in agent._planner.memory.searches.values())


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    path = tmp_path_factory.mktemp("learned") / "agent.zip"
    Agent(short_pendulum(), seed=0, backend="serial").learn(20_000).save(path)
    return path


def short_pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=20)


def test_with_no_time_to_copy_the_env_the_policy_acts_alone(learned):
    agent = Agent.load(learned, short_pendulum(), **NO_TIME)
    observation, _ = agent.env.reset(seed=0)
    with pytest.warns(UserWarning, match="learned policy alone"):
        agent.warm_up(observation)
    decision = agent.plan(observation)
    assert (decision.proposer, decision.n_steps) == ("policy", 0)
    assert decision.statistics.visits.tolist() == [0]
    with pytest.raises(ValueError, match="raise time_budget"):
        plot_decision(agent, decision)
    alone = Agent.load(learned, short_pendulum())
    assert (
        agent.evaluate(3).returns.tolist() == evaluate(alone.policy, alone.env, 3).returns.tolist()
    )
    agent.env.action_space = gym.spaces.Box(-1, 1, (1,))
    with pytest.raises(ValueError, match="action space has changed"):
        agent.predict(observation)


@pytest.mark.filterwarnings("ignore:time_budget leaves no time")
def test_the_policy_acts_alone_for_a_batch_too(learned):
    def returns(uses_agent):
        envs = make_vec_env(short_pendulum, 3, seed=0)
        agent = Agent.load(learned, envs, **NO_TIME)
        agent.warm_up(envs.reset())
        return evaluate_policy(agent if uses_agent else agent.policy, envs, 6)

    assert returns(uses_agent=True) == returns(uses_agent=False)


def test_with_time_enough_it_searches_after_warm_up(learned):
    agent = Agent.load(learned, short_pendulum(), time_budget=600, step_budget=500)
    observation, _ = agent.env.reset(seed=0)
    agent.warm_up(observation)
    assert agent.plan(observation).n_steps > 0


@pytest.mark.slow
def test_a_head_start_makes_up_for_a_poor_guide_on_a_traced_env(any_seed):
    """Doing nothing costs 10, and the optimum 0.24."""
    env = ENVS["reward-at-the-end"]()
    agent = Agent(env, seed=any_seed, time_budget=0.1, backend="serial").learn(20_000)
    agent.warm_up(env.reset(seed=0)[0])
    assert agent._planner.deadlines.head_start is not None
    assert agent.plan(env.reset(seed=1)[0]).predicted_return > -1


class Stall(gym.Env):
    """Sells one of three goods a day, if it is in stock. It keeps its own clock, and may close."""

    observation_space, action_space = gym.spaces.Box(0, 1, (3,)), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return self._morning()

    def _morning(self):
        self.prices = self.np_random.random(3).astype(np.float32)
        self.in_stock = np.arange(3) != self.np_random.integers(3)
        return self.prices.copy(), {"action_mask": self.in_stock.copy()}

    def step(self, action):
        reward = float(self.prices[action]) if self.in_stock[action] else -100.0
        self.day += 1
        observation, info = self._morning()
        return observation, reward, self.np_random.random() < 0.05, self.day >= 12, info


@pytest.mark.slow
@pytest.mark.filterwarnings("error:For 20 decisions")
def test_with_no_time_the_policy_still_gets_the_mask_in_info(any_seed, tmp_path):
    Agent(Stall(), seed=any_seed, backend="serial").learn(50_000).save(tmp_path / "agent.zip")
    agent = Agent.load(tmp_path / "agent.zip", Stall(), **NO_TIME)
    with pytest.warns(UserWarning, match="learned policy alone"):
        agent.warm_up(agent.env.reset(seed=0)[0])
    terminated = False
    for seed in range(8):
        (observation, info), state, is_over = agent.env.reset(seed=seed), np.zeros(1, int), False
        while not is_over:
            # With no mask, and word of a new episode only where chance has ended the last one.
            decision = agent.plan(observation, episode_start=terminated)
            told, state = agent.policy.predict(observation, state, None, True, info["action_mask"])
            assert (decision.action, decision.statistics.visits.tolist()) == (told, [1])
            observation, reward, terminated, truncated, info = agent.env.step(decision.action)
            assert reward >= 0
            is_over = terminated or truncated
