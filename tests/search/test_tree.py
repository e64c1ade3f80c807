"""The search, seen through small models whose right values are known."""

import math

import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents import CompiledModel, RootParallelMCTSAgent

START = np.zeros(1)


class Line(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)


class Counter:
    """The state counts steps. Records every call."""

    def __init__(self, reward=lambda action, rng: 1.0, end=math.inf, stochastic=False):
        self.reward, self.end, self.stochastic, self.calls = reward, end, stochastic, []

    def step(self, state, action, rng):
        self.calls.append((state[0], action[0]))
        return state + 1, self.reward(action[0], rng), state[0] + 1 >= self.end


def plan(model, **options):
    options = {"preset": "paper", "n_trees": 1, "backend": "serial", "seed": 0} | options
    return RootParallelMCTSAgent(Line(), model=model, **options).plan(START)


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize("hold", [1, 2, 3])
def test_values_are_discounted_sums_to_the_horizon(preset, hold):
    options = {"preset": preset, "hold": hold, "horizon": 4, "gamma": 0.5, "n_trials": 200}
    assert plan(Counter(), action_widening=0.5, **options).statistics.values == pytest.approx(1.875)
    guided = plan(Counter(), action_widening=0.5, value_fn=lambda state: 4 * state, **options)
    assert guided.statistics.values == pytest.approx(2.875)


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_a_terminal_state_is_never_stepped_or_valued(preset):
    model = Counter(end=2)
    decision = plan(model, preset=preset, n_trials=300, gamma=1, value_fn=lambda _: 99)
    assert {state for state, _ in model.calls} == {0, 1}
    assert decision.statistics.values == pytest.approx(2)


@pytest.mark.parametrize(("factor", "power", "count"), [(2, 0.5, 20), (5, 0.2, 12), (1, 1, 100)])
def test_actions_widen_with_the_visits(factor, power, count):
    decision = plan(Counter(), n_trials=100, action_widening=factor, action_widening_power=power)
    assert len(decision.statistics.values) == count
    assert decision.statistics.visits.sum() == decision.n_trials == 100


@pytest.mark.parametrize(
    ("stochastic", "override", "count"),
    [(True, None, 10), (False, None, 1), (True, False, 1), (False, True, 10)],
)
def test_successors_widen_only_if_stochastic(stochastic, override, count):
    model = Counter(stochastic=stochastic)
    one_action = {"action_widening": 1, "action_widening_power": 0}
    plan(model, n_trials=100, state_widening=1, stochastic=override, **one_action)
    assert sum(state == 0 for state, _ in model.calls) == count


def test_visits_follow_ucb1():
    bandit = {"horizon": 1, "action_widening": 3, "action_widening_power": 0, "exploration": 0.7}
    statistics = plan(Counter(lambda action, _: action), n_trials=200, **bandit).statistics
    visits = np.ones(3)
    for n in range(3, 200):
        visits[np.argmax(statistics.actions[:, 0] + 0.7 * np.sqrt(2 * np.log(n) / visits))] += 1
    assert statistics.visits.tolist() == visits.tolist()


def test_trees_have_their_own_streams_whatever_their_number():
    few, many = (plan(Counter(), n_trees=n).statistics for n in (2, 9))
    assert len(np.unique(many.actions)) == len(many.actions)
    np.testing.assert_array_equal(many.actions[many.trees < 2], few.actions)


def test_normalised_search_ignores_the_rewards_scale():
    def visits(scale, normalize):
        model = Counter(lambda action, _: scale * action)
        options = {"horizon": 3, "n_trials": 200, "normalize_values": normalize}
        return plan(model, **options).statistics.visits.tolist()

    assert visits(1, True) == visits(1024, True)
    assert visits(1, False) != visits(1024, False)


def test_common_noise_gives_root_actions_the_same_luck():
    model = Counter(lambda _, rng: rng.normal(), stochastic=True)
    flat = {"action_widening": 1, "action_widening_power": 1}
    assert np.ptp(plan(model, common_noise=True, **flat).statistics.values) == 0
    assert np.ptp(plan(model, common_noise=False, **flat).statistics.values) > 1


def test_guided_widening_samples_near_the_best_action():
    def miss(guide):
        model = Counter(lambda action, _: -abs(action - 0.5))
        options = {"horizon": 1, "n_trials": 200, "n_trees": 4, "guide_widening": guide}
        return -plan(model, **options).statistics.values.mean()

    assert miss(True) < 0.7 * miss(False)


def test_the_rollout_policy_acts_after_the_tree():
    model = Counter()
    plan(model, n_trials=1, horizon=3, rollout_noise=0, rollout_policy=lambda state: state / 10)
    assert model.calls[1:] == [(1, 0.1), (2, 0.2)]


@pytest.mark.parametrize(
    ("model", "hooks", "message"),
    [
        (Counter(lambda *_: math.nan), {}, "The model .* NaN"),
        (Counter(), {"value_fn": lambda _: math.nan}, "value_fn returned nan"),
        (Counter(), {"rollout_policy": lambda _: [math.nan]}, "rollout_policy returned"),
        (Counter(), {"aggregator": lambda *_: [math.nan]}, "The aggregator <lambda> returned"),
    ],
)
def test_nan_names_its_source(model, hooks, message):
    with pytest.raises(ValueError, match=message):
        plan(model, **hooks)


def test_a_plan_is_carried_within_an_episode_and_never_into_the_next():
    env = gym.make("Pendulum-v1")

    def episode(agent, seed):
        observation, actions = env.reset(seed=seed)[0], []
        for _ in range(10):
            actions.append(agent.predict(observation, deterministic=True)[0])
            observation = env.step(actions[-1])[0]
        return np.ravel(actions).tolist()

    def agent(**options):
        return RootParallelMCTSAgent(env, n_trials=10, seed=0, **options)

    used = agent()
    episode(used, seed=1)
    assert episode(used, seed=0) == episode(agent(), seed=0) != episode(agent(carry_plan=False), 0)


def test_a_plan_that_only_just_survives_does_not_lead_to_the_brink():
    def step(state, action, noise, params):
        """A pole on a cart, linearised. Its rail ends at ±1, and each step upright earns 1."""
        x, angle, speed, spin = state
        push = 8.4 * action[0] - 2.9 * angle
        speed, spin = speed + 0.04 * push, spin + 0.04 * (23 * angle - 2.35 * push - 1.6 * spin)
        x, angle = x + 0.04 * speed, angle + 0.04 * spin
        return (x, angle, speed, spin), 1.0, abs(angle) > 0.2 or abs(x) > 1

    env, model = Line(), CompiledModel(step)
    env.action_space = gym.spaces.Box(-3, 3, (1,), np.float64)
    env.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def falls(seed, **options):
        options |= {"search": "tree", "backend": "serial", "seed": seed}
        agent = RootParallelMCTSAgent(env, model=model, **options)
        state = (0.0, 0.01, 0.0, 0.0)
        for _ in range(1000):
            state, _, fell = step(state, agent.predict(np.array(state))[0].tolist(), (), ())
            if fell:
                return True
        return False

    assert sum(falls(seed) for seed in range(12)) <= 1
    assert sum(falls(seed, extend_survival=False) for seed in range(12)) > 1


def test_the_horizon_is_extended_only_while_returns_tie_and_trials_end_early():
    def depths(model, **options):
        options |= {"search": "tree", "horizon": 10, "seed": 0}
        agent = RootParallelMCTSAgent(Line(), model=model, **options)
        found = []
        for position in (0.0, 1.0, 0.0):  # the last starts another episode
            model.calls.clear()
            agent.plan(np.array([position]))
            found.append(max(state for state, _ in model.calls) + 1 - position)
        return found

    class Ledge(Counter):
        def step(self, state, action, rng):
            return *super().step(state, action, rng)[:2], abs(action[0]) > 0.05

    assert depths(Ledge()) == [10, 20, 10]
    assert depths(Ledge(), extend_survival=False) == [10] * 3
    assert depths(Ledge(lambda action, rng: 1 - abs(action))) == [10] * 3
    assert depths(Counter()) == [10] * 3


def test_a_time_budget_replaces_or_caps_the_trials():
    observation = np.array([1, 0, 0], np.float32)
    agent = RootParallelMCTSAgent("Pendulum-v1", time_budget=0.01)
    assert agent.settings.n_trials is None
    assert max(agent.plan(observation).n_trials for _ in range(5)) > 8
    assert plan(Counter(), time_budget=60, n_trials=7).n_trials == 7
    assert plan(Counter(), time_budget=1e-9, n_trees=3).n_trials == 3


def test_a_budget_too_short_for_all_trees_grows_fewer():
    options = {"search": "tree", "time_budget": 1e-9, "backend": "serial"}
    agent = RootParallelMCTSAgent(Line(), model=Counter(), **options)
    assert [agent.plan(START).n_trials for _ in range(3)] == [8, 1, 1]


def test_trees_that_outgrow_their_arrays_lose_nothing():
    def statistics(**budget):
        agent = RootParallelMCTSAgent("Pendulum-v1", n_trees=2, horizon=3, seed=0, **budget)
        return agent.plan(np.array([0, 1, 0], np.float32)).statistics

    timed, counted = statistics(n_trials=20_000, time_budget=600), statistics(n_trials=20_000)
    np.testing.assert_equal(vars(timed), vars(counted))
