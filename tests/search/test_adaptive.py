"""The adaptive search with its defaults, against known optima."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from small_envs import ENVS, Limit, Timed, double_integrator, random_system

from gpr2p_agents import CompiledModel, RootParallelMCTSAgent, evaluate
from gpr2p_agents.evaluation.pictures import plot_plan
from gpr2p_agents.models.tasks import lunar_lander


def agent_for(env, **options):
    return RootParallelMCTSAgent(
        env, **{"model": "clone", "backend": "serial", "seed": 0} | options
    )


def decisions(agent, steps=10**6, seed=0):
    observation, _ = agent.env.reset(seed=seed)
    for _ in range(steps):
        decision = agent.plan(observation)
        observation, reward, terminated, truncated, _ = agent.env.step(decision.action)
        yield decision, reward
        if terminated or truncated:
            return


def reference_return(env):
    observation, _ = env.reset(seed=0)
    total, truncated = 0.0, False
    while not truncated:
        observation, reward, _, truncated, _ = env.step(env.reference(observation))
        total += reward
    return total


@pytest.mark.parametrize(
    "env",
    [
        double_integrator(bound=30, noise=1e-5),
        double_integrator(bound=1e5),
        random_system(7, radius=1.05, noise=0.05, bound=10),
    ],
    ids=["tiny noise", "wide bounds", "unstable and noisy"],
)
def test_a_linear_system_costs_little_more_than_under_lqr(env):
    env.length = 30
    assert agent_for(env).evaluate(1).mean_reward > 1.1 * reference_return(env)


def test_an_inventory_earns_nearly_what_a_base_stock_policy_does():
    env = ENVS["inventory"]()
    assert agent_for(env).evaluate(1).mean_reward > 0.92 * reference_return(env)


def test_no_action_goes_beyond_a_cliff_in_the_reward():
    actions = [decision.action[0] for decision, _ in decisions(agent_for(Limit(gamble=False)))]
    assert max(actions) <= 0.9 and np.mean(actions) > 0.85


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("n_trials", [1, 3, 8])
def test_the_fewest_trials_still_improve_on_idling(n_trials, stochastic):
    options = {"n_trees": 2, "n_trials": n_trials, "horizon": 3, "stochastic": stochastic}
    rewards = [reward for _, reward in decisions(agent_for(Limit(gamble=False), **options))]
    assert np.mean(rewards[20:]) > 0.3


def test_a_gamble_that_loses_on_average_is_left_alone():
    assert agent_for(Limit(gamble=True)).evaluate(1).mean_reward > 28


class LateNoise(Limit):
    def move(self, action):
        self.gamble = self.t >= 20
        return super().move(action) if self.gamble else float(action[0])


def test_noise_is_noticed_in_the_trials_that_meet_it():
    agent = agent_for(LateNoise(gamble=True))
    next(decisions(agent))
    assert agent.stochastic


@pytest.mark.parametrize(("name", "most"), [("lake-4", 6), ("lake-8", 16), ("cliff", 15)])
def test_a_goal_is_found_where_rewards_are_flat(name, most):
    played = list(decisions(agent_for(ENVS[name]())))
    assert len(played) <= most and played[-1][1] == (-1 if name == "cliff" else 1)


def test_on_slippery_ground_each_action_is_near_the_best_by_the_true_table():
    env = ENVS["cliff-slippery"]()
    agent, regrets, state = agent_for(env, model="auto"), [], env.reset(seed=0)[0]
    for _ in range(20):
        decision = agent.plan(state)
        regrets.append(env.values[state].max() - env.values[state, decision.action])
        assert decision.predicted_return == pytest.approx(env.values[state].max(), rel=0.5)
        state = env.step(decision.action)[0]
    assert np.mean(regrets) < 0.2


class Drift(gym.Env):
    """A walker on a line is blown about, and is paid for standing on `goal`."""

    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.goal, self.t = 3, 6, 0
        return self.x, {}

    def action_masks(self):
        return np.array([True, self.x != 3, True])

    def step(self, action):
        assert self.action_masks()[action + 1]
        gust = int(self.np_random.integers(-1, 2)) if self.np_random.random() < 0.5 else 0
        self.x, self.t = min(max(self.x + int(action) + gust, 0), 6), self.t + 1
        return self.x, self.pay(), False, False, {}

    def pay(self):
        return float(self.x == self.goal)


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_a_table_obeys_masks_and_follows_a_goal_that_is_moved(model):
    env = gym.wrappers.TimeLimit(Drift(), 60)
    agent = agent_for(env, model=model, step_budget=600)
    state, _ = env.reset(seed=0)
    for goal in (6, 0, 6):
        env.unwrapped.goal = goal
        for _ in range(3):
            decision = copy.deepcopy(agent).plan(state) if model == "clone" else None
            action = agent.predict(state)[0]
            assert decision is None or len(decision.planned_actions) > 45  # the table's
            assert action == np.sign(goal - state) or state == goal
            state = env.step(action)[0]


def test_no_table_is_used_where_the_observation_hides_what_pays():
    class Shifts(Drift):
        def pay(self):
            return float(self.x == 6 and self.t <= 8) + 0.1 * (self.x == 0)

    agent = agent_for(gym.wrappers.TimeLimit(Shifts(), 40), model="auto")
    assert agent.plan(agent.env.reset(seed=0)[0]).predicted_return < 10  # at most 6 + 3.2


def test_the_first_plan_for_mountain_car_reaches_the_flag_as_predicted():
    env = ENVS["car"]()
    agent = agent_for(env, step_budget=2000)
    decision = agent.plan(env.reset(seed=0)[0])
    steps = [env.step(action) for action in decision.planned_actions]
    rewards = np.array([step[1] for step in steps])
    assert steps[-1][2] and len(steps) < 130
    assert decision.predicted_rewards.tolist() == rewards.tolist()
    discounts = agent.settings.gamma ** np.arange(len(steps))
    assert decision.predicted_return == pytest.approx(rewards @ discounts)
    stairs = plot_plan(agent, decision).axes[0].patches[0].get_data()
    assert stairs.values.tolist() == list(decision.planned_actions)


def test_the_step_budget_holds_on_average():
    played = list(decisions(agent_for(ENVS["battery"](), step_budget=2000)))
    assert 1000 < np.mean([decision.n_steps for decision, _ in played]) <= 2500


def test_explicit_trials_and_horizon_are_obeyed():
    agent = agent_for(double_integrator(3, noise=0.1), n_trees=3, n_trials=10, horizon=7)
    for decision, _ in decisions(agent, steps=3):
        assert decision.n_trials == 30 and len(decision.planned_actions) == 7
        assert set(decision.statistics.trees) == {0, 1, 2}


@pytest.mark.parametrize("name", ["integrator-100", "battery", "car-continuous"])
def test_the_users_aggregator_decides(name):
    agent = agent_for(ENVS[name](), aggregator=lambda *_: [0.125], step_budget=500)
    for decision, _ in decisions(agent, steps=3):
        assert decision.action.tolist() == decision.planned_actions[0].tolist() == [0.125]


def test_a_repeated_call_gives_the_same_action_and_changes_nothing():
    def actions(calls):
        agent = agent_for(env := ENVS["battery"](), step_budget=500)
        observation, _ = env.reset(seed=0)
        for _ in range(4):
            given = [agent.predict(observation, deterministic=True)[0] for _ in range(calls)]
            yield {action.item() for action in given}
            observation, *_ = env.step(given[0])

    assert list(actions(calls=3)) == list(actions(calls=1))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_with_the_episode(duplicate):
    agent = agent_for(double_integrator(3, noise=0.01), step_budget=500)
    list(decisions(agent, steps=3))
    twin = duplicate(agent)
    assert twin.predict(twin.env.x.copy())[0] == agent.predict(agent.env.x.copy())[0]


class Flat(Timed):
    length = 50
    observation_space = action_space = spaces.Box(-1, 1, (1,), np.float64)

    def start(self):
        return np.zeros(1)

    def move(self, action):
        return 0.0


def test_a_search_that_finds_no_difference_says_so_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent_for(Flat(), step_budget=300).evaluate(2)
    assert ["no difference between actions" in str(x.message) for x in caught] == [True]


class Sprinter(gym.Env):
    """Speed pays. Above 0.6 it builds up a tilt, which grows by itself until a fall much later."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.speed = self.tilt = 0.0
        return np.zeros(2), {}

    def step(self, action):
        self.speed += 0.1 * (float(action[0]) - self.speed)
        self.tilt = max(1.03 * self.tilt + 0.01 * (self.speed - 0.6), 0.0)
        return np.array([self.speed, self.tilt]), self.speed, self.tilt > 1, False, {}


def sprinter():
    return gym.wrappers.TimeLimit(Sprinter(), 320)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [ENVS["inventory"], ENVS["lake-8"], sprinter], ids=["noise", "exploring", "learning"]
)
def test_every_backend_gives_the_serial_actions(make):
    def actions(backend):
        with agent_for(make(), backend=backend, n_workers=2, step_budget=300) as agent:
            return [decision.action for decision, _ in decisions(agent, steps=8)]

    np.testing.assert_array_equal(actions("process"), actions("serial"))


def test_nothing_passes_from_one_episode_to_the_next():
    agent = agent_for(env := ENVS["battery"](), step_budget=300)
    second = evaluate(agent, env, 2, seed=0).returns[1]
    assert second == evaluate(agent_for(env, step_budget=300), env, 1, seed=1).returns[0]


@pytest.mark.slow
def test_a_fall_far_beyond_the_horizon_is_avoided():
    near = agent_for(sprinter(), step_budget=500, look_ahead=False).evaluate(1)
    far = agent_for(sprinter(), step_budget=500).evaluate(1)
    assert near.lengths[0] < 150 and far.lengths[0] == 320
    assert far.mean_reward > 0.9 * 0.6 * 320


@pytest.mark.slow
def test_after_a_push_the_route_is_planned_afresh():
    agent = agent_for(env := sprinter(), step_budget=500)
    list(decisions(agent, steps=60))
    env.unwrapped.speed, env.unwrapped.tilt = 0.6, 0.11  # only braking at once wins this back
    observation, ended = np.array([0.6, 0.11]), [False, False]
    while not any(ended):
        decision = agent.plan(observation)
        observation, reward, *ended, _ = env.step(decision.action)
        assert decision.predicted_rewards[0] == reward
    assert ended == [False, True]


@pytest.mark.slow
def test_under_unknown_action_noise_short_routes_are_laid_afresh():
    agent, rng = agent_for(env := sprinter(), step_budget=500), np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    for step in range(40):
        decision = agent.plan(observation, step=step)
        action = np.clip(decision.action + rng.normal(0, 0.3), 0, 1).astype(np.float32)
        observation, reward, terminated, _, _ = env.step(action)
        assert not terminated
    assert 60 < len(decision.planned_actions) <= 64 and reward > 0.3


class Tiring(Sprinter):
    """Running pays for 60 steps, and then next to nothing."""

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return super().reset()

    def step(self, action):
        observation, speed, *rest = super().step(action)
        self.age += 1
        return observation, speed * (1.0 if self.age < 60 else 0.1), *rest


@pytest.mark.slow
def test_only_a_practice_that_stalls_is_repeated():
    steady, stalling = (
        next(decisions(agent_for(gym.wrappers.TimeLimit(kind(), 1000), step_budget=500)))[0].n_steps
        for kind in (Sprinter, Tiring)
    )
    assert stalling - steady == pytest.approx(64 * 500, rel=0.4)


class Runner(Sprinter):
    """A fall costs much, the finish line pays nothing, and every step costs a little."""

    def reset(self, *, seed=None, options=None):
        self.distance = 0.0
        return super().reset()

    def step(self, action):
        observation, speed, has_fallen, _, _ = super().step(action)
        self.distance += speed
        reward = -100.0 if has_fallen else speed - 0.05
        return observation, reward, has_fallen or self.distance > 330, False, {}


@pytest.mark.slow
def test_a_finish_line_without_a_prize_is_not_taken_for_a_fall():
    env = gym.wrappers.TimeLimit(Runner(), 1000)
    result = agent_for(env, step_budget=500).evaluate(1)
    assert result.lengths[0] < 700 and result.mean_reward > 290


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1003, 1007])
def test_a_lander_without_a_rollout_policy_comes_to_rest(seed):
    """A feedback law brings it down, but then keeps firing the engines."""
    env = gym.make("LunarLanderContinuous-v3", max_episode_steps=600)
    model = CompiledModel(
        lunar_lander.step,
        params=lunar_lander.parameters(env.unwrapped),
        noise_size=lunar_lander.NOISE_SIZE,
        state_from=lunar_lander.state_from,
        observe=lunar_lander.observe,
    )
    result = agent_for(env, model=model, step_budget=4000).evaluate(1, seed)
    assert result.lengths[0] < 600 and result.mean_reward > 200


class Fragile(Flat):
    """Its step fails in a state that only a search will reach."""

    def move(self, action):
        self.x = self.x + action
        if self.x[0] > 25:
            raise RuntimeError("the spring has snapped")
        return self.x[0]


def test_a_traced_step_that_fails_in_a_plan_gives_the_envs_own_error():
    with pytest.raises(RuntimeError, match="snapped"):
        agent_for(Fragile(), model="auto").evaluate(1)
