"""What holds of every decision: its rows, its cost, and that a seed repeats it."""

import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from playing import ENVS, Flat, agent_for, decisions, first_decision, sprinter
from small_envs import Limit, double_integrator, hidden
from threadpoolctl import threadpool_limits

from gpr2p_agents import evaluate
from gpr2p_agents.settings import PROPOSERS

KINDS = {name: ENVS[name] for name in ("inventory", "late-jobs", "joint-orders", "lake-8")}
KINDS["sprinter"] = sprinter


def actions_of(agent, steps):
    return [decision.action for _, decision, _ in decisions(agent, steps)]


@pytest.mark.parametrize("name", KINDS)
def test_every_decision_has_rows_from_several_trees_and_takes_one_of_them(name):
    for _, decision, _ in decisions(agent_for(KINDS[name](), step_budget=1000), steps=20):
        statistics = decision.statistics
        assert len(set(statistics.trees)) > 1 and statistics.visits.min() >= 1
        assert statistics.visits.sum() <= decision.n_trials <= decision.n_steps
        assert np.ravel(decision.action).tolist() in statistics.actions.tolist()
        assert np.array_equal(decision.planned_actions[0], decision.action)
        assert decision.proposer in PROPOSERS


@pytest.mark.parametrize("name", ["integrator-100", "battery", "car-continuous"])
def test_the_users_aggregator_decides(name):
    agent = agent_for(ENVS[name](), aggregator=lambda *_: [0.125], step_budget=500)
    for _, decision, _ in decisions(agent, steps=3):
        assert decision.action.tolist() == decision.planned_actions[0].tolist() == [0.125]


def test_the_prediction_is_that_of_the_row_that_the_aggregator_chose():
    def worst(statistics, space):
        return statistics.actions[statistics.values.argmin()]

    agent = agent_for(ENVS["integrator-100"](), aggregator=worst, step_budget=500)
    for _, decision, reward in decisions(agent, steps=5):
        assert decision.action == worst(decision.statistics, None)
        assert decision.predicted_rewards[0] == pytest.approx(reward)


@pytest.mark.parametrize("step_budget", [100, 2000])
@pytest.mark.parametrize("name", ["battery", "joint-orders", "tanks-30", "tour-14"])
def test_the_step_budget_holds_on_average_and_no_later_decision_takes_fifty(name, step_budget):
    steps = [x.n_steps for _, x, _ in decisions(agent_for(ENVS[name](), step_budget=step_budget))]
    assert max(steps[1:]) <= 50 * step_budget
    assert 0.3 * step_budget < np.mean(steps) <= max(1.25 * step_budget, 500)


@pytest.mark.parametrize(("name", "share"), [("tour-14", 0.85), ("joint-orders", 0.5)])
def test_the_first_decision_gets_more_of_the_budget_where_later_ones_learn_nothing(name, share):
    agents = [agent_for(ENVS[name](), seed, step_budget=4000) for seed in range(4)]
    episodes = [[decision.n_steps for _, decision, _ in decisions(agent)] for agent in agents]
    shares = [steps[0] / sum(steps) for steps in episodes]
    assert np.mean(shares) == pytest.approx(share, abs=0.12)


def test_explicit_trials_and_horizon_are_obeyed():
    agent = agent_for(double_integrator(3, noise=0.1), n_trees=3, n_trials=10, horizon=7)
    for _, decision, _ in decisions(agent, steps=3):
        assert decision.n_trials == 30 and len(decision.planned_actions) == 7
        assert {0, 1} <= set(decision.statistics.trees) <= {0, 1, 2}


@pytest.mark.filterwarnings("ignore:time_budget left no time")
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    "options",
    [
        {"step_budget": 1},
        {"time_budget": 1e-6},
        {"time_budget": 0.003},
        {"n_trees": 1, "n_trials": 1},
        {"horizon": 1, "look_ahead": True, "step_budget": 200},
        {"gamma": 0.0, "step_budget": 200},
        {"gamma": 1.0, "step_budget": 200},
        {"carry_plan": False, "step_budget": 200},
        {"stochastic": False, "step_budget": 200},
    ],
    ids=str,
)
def test_extreme_settings_still_give_actions(name, options):
    agent = agent_for(env := KINDS[name](), **options)
    assert all(env.action_space.contains(action) for action in actions_of(agent, 4))


class LateNoise(Limit):
    def move(self, action):
        self.gamble = self.t >= 20
        return super().move(action) if self.gamble else float(action[0])


def test_noise_is_noticed_in_the_trials_that_meet_it():
    agent = agent_for(LateNoise(gamble=True), model="clone", step_budget=500)
    first_decision(agent)
    assert agent.stochastic


def test_a_repeated_call_gives_the_same_action_and_changes_nothing():
    def actions(calls):
        agent = agent_for(env := ENVS["battery"](), model="clone", step_budget=300)
        observation, _ = env.reset(seed=0)
        for _ in range(4):
            given = [agent.predict(observation, deterministic=True)[0] for _ in range(calls)]
            yield {action.item() for action in given}
            observation, *_ = env.step(given[0])

    assert list(actions(calls=3)) == list(actions(calls=1))


TARGET = {"action": 0.5}


class Aim(Flat):
    plan_shared = ("TARGET",)  # so no fingerprint shows an edit to it

    def move(self, action):
        return -abs(action[0] - TARGET["action"])


@pytest.mark.parametrize("time_budget", [None, 60.0])
def test_a_repeated_call_decides_anew_once_the_rewards_have_changed(time_budget, monkeypatch):
    options = {"step_budget": 600, "horizon": 2, "time_budget": time_budget}
    agent = agent_for(env := Aim(), model="clone", **options)
    observation, _ = env.reset(seed=0)
    assert agent.predict(observation, deterministic=True)[0] > 0
    monkeypatch.setitem(TARGET, "action", -0.5)
    assert agent.predict(observation, deterministic=True)[0] < 0


@pytest.mark.parametrize("model", ["auto", "clone"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_with_the_episode(duplicate, model):
    agent = agent_for(double_integrator(3, noise=0.01), model=model, step_budget=300)
    decisions(agent, steps=3)
    ours, theirs = (x.plan(x.env.x.copy(), step=3) for x in (agent, duplicate(agent)))
    np.testing.assert_array_equal(ours.planned_actions, theirs.planned_actions)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "backend"),
    [
        ("inventory", "clone", "process"),
        ("lake-8", "clone", "thread"),
        ("sprinter", "clone", "process"),
        ("joint-orders", "auto", "thread"),
        ("sprinter", "auto", "thread"),
    ],
)
def test_every_backend_gives_the_serial_actions(name, model, backend):
    def actions(backend):
        options = {"model": model, "backend": backend, "n_workers": 2, "step_budget": 200}
        with agent_for(KINDS[name](), **options) as agent:
            return actions_of(agent, 8)

    np.testing.assert_array_equal(actions(backend), actions("serial"))


@pytest.mark.parametrize("name", ["platoon", "linear-unstable"])
def test_the_number_of_blas_threads_changes_nothing(name):
    def actions(threads):
        with threadpool_limits(threads, user_api="blas"):
            return actions_of(agent_for(ENVS[name](), step_budget=3000), 5)

    np.testing.assert_array_equal(actions(1), actions(2))


@pytest.mark.parametrize("name", ["battery", "seat-prices"])
def test_nothing_passes_from_one_episode_to_the_next(name):
    agent = agent_for(env := ENVS[name](), step_budget=300)
    second = evaluate(agent, env, 2, seed=0).returns[1]
    assert second == evaluate(agent_for(env, step_budget=300), env, 1, seed=1).returns[0]


@pytest.mark.slow
def test_planning_never_imports_torch():
    script = """
import sys
from gpr2p_agents import RootParallelMCTSAgent
for env_id, model in ("CartPole-v1", "auto"), ("Pendulum-v1", "clone"):
    agent = RootParallelMCTSAgent(env_id, model=model, step_budget=100, backend="serial")
    agent.plan(agent.env.reset(seed=0)[0])
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def flat_warnings(agent, episodes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent.evaluate(episodes)
    return sum("no difference between actions" in str(x.message) for x in caught)


def test_a_search_that_finds_no_difference_says_so_once():
    assert flat_warnings(agent_for(Flat(), step_budget=300), 2) == 1


class PaidAtTheEnd(Flat):
    length = 100

    def move(self, action):
        self.x = self.x + action / 100
        return self.x[0] if self.t == 99 else 0.0


class PaidAtTheStart(Flat):
    """Like a knapsack that is soon full: no larger budget would find more."""

    def move(self, action):
        return action[0] if self.t < 3 else 0.0


@pytest.mark.parametrize(
    "make",
    [
        ENVS["online-knapsack"],
        hidden("CartPole-v1", max_episode_steps=80),
        ENVS["car"],
        PaidAtTheEnd,
        PaidAtTheStart,
    ],
)
def test_flat_rewards_are_not_reported_where_actions_matter(make):
    assert flat_warnings(agent_for(make(), step_budget=1000), 1) == 0


class Fragile(Flat):
    """Its step fails in a state that only a search will reach."""

    def move(self, action):
        self.x = self.x + action
        if self.x[0] > 25:
            raise RuntimeError("the spring has snapped")
        return self.x[0]


def test_a_traced_step_that_fails_in_a_plan_gives_the_envs_own_error():
    with pytest.raises(RuntimeError, match="snapped"):
        agent_for(Fragile()).evaluate(1)
