"""The agent's interface: predict, evaluate, logs and bad input."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpr2p_agents import RootParallelMCTSAgent, evaluate
from gpr2p_agents.settings import AGGREGATORS

NARROW = "GPR2P/NarrowCorridor-v0"
START = np.ones(2, np.float32)


def corridor_agent(**options):
    return RootParallelMCTSAgent(NARROW, **{"n_trials": 60, "seed": 0} | options)


@pytest.mark.parametrize("preset", ["tuned", "paper"])
@pytest.mark.parametrize("aggregator", AGGREGATORS[:-1])
def test_one_observation_gives_one_action_and_a_batch_a_batch(aggregator, preset):
    agent = corridor_agent(aggregator=aggregator, preset=preset)
    action, state = agent.predict(START, state="kept")
    assert agent.env.action_space.contains(action) and action.dtype == np.float32
    assert state == "kept"
    assert agent.predict(np.array([START] * 3))[0].shape == (3, 2)
    assert agent.predict(START[None])[0].shape == (1, 2)


@pytest.mark.parametrize("env_id", [NARROW, "Pendulum-v1"])
def test_only_deterministic_calls_repeat(env_id):
    agent = RootParallelMCTSAgent(env_id, n_trials=30, aggregator="max")
    observation, _ = agent.env.reset(seed=0)

    def values(**options):
        return agent.plan(observation, **options).statistics.values.tolist()

    assert values(deterministic=True) == values(deterministic=True)
    assert values() != values()


def test_the_users_aggregator_gets_every_trees_statistics():
    seen = []
    agent = corridor_agent(n_trees=3, aggregator=lambda s, space: seen.append(s) or [0.5, 7])
    decision = agent.plan(START)
    assert decision.action.tolist() == [0.5, 1]
    assert seen == [decision.statistics]
    assert np.bincount(seen[0].trees, seen[0].visits).tolist() == [60, 60, 60]


def test_the_paper_preset_is_the_papers_table_unless_overridden():
    settings = RootParallelMCTSAgent(
        "Pendulum-v1", preset="Paper", n_trials=30, merge_phi=3
    ).settings
    assert (settings.action_widening_power, settings.length_scale) == (0.12, 2.5)
    assert (settings.threshold, settings.merge_phi, settings.refine) == (4, 3, False)


def test_sb3_evaluates_the_agent_on_other_envs():
    envs = make_vec_env(NARROW, n_envs=3, seed=0)
    _, lengths = evaluate_policy(corridor_agent(), envs, 6, return_episode_rewards=True)
    assert np.mean(lengths) < 16


def test_a_plain_loop_plays_the_episode_that_evaluate_plays():
    agent = RootParallelMCTSAgent(
        gym.make("Pendulum-v1", max_episode_steps=30), n_trials=20, seed=0
    )
    result, returns = agent.evaluate(2, seed=5), [0, 0]
    for episode in range(2):
        observation, _ = agent.env.reset(seed=5 + episode)
        for _ in range(30):
            action, _ = agent.predict(observation, deterministic=True)
            observation, reward, *_ = agent.env.step(action)
            returns[episode] += reward
    assert result.returns == pytest.approx(returns)


def test_tensorboard_reads_back_sb3s_tags(tmp_path):
    result = corridor_agent(tensorboard_log=tmp_path, aggregator="gpr2p").evaluate(3)
    events = EventAccumulator(str(tmp_path / "gpr2p_1")).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert last["eval/mean_reward"] == pytest.approx(result.mean_reward)
    assert last["eval/mean_ep_length"] == pytest.approx(result.lengths.mean())
    assert last["eval/success_rate"] == result.successes.mean() == 1
    assert min(last["time/search_ms"], last["time/aggregation_ms"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "least"),
    [
        ("GPR2P/RandomTeleporter-v0", -55),
        ("GPR2P/WideCorridor-v0", -50),
        (NARROW, -70),
        ("Pendulum-v1", -140),
        ("MountainCarContinuous-v0", 96),
        ("LunarLanderContinuous-v3", 260),
    ],
)
def test_the_defaults_solve_the_six_tasks(env_id, least):
    with RootParallelMCTSAgent(env_id, seed=0) as agent:
        result = agent.evaluate(3)
    assert result.successes.all() and result.mean_reward > least


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["CartPole-v1", "InvertedPendulum-v5"])
def test_a_small_budget_balances_a_pole(env_id):
    options = {"step_budget": 400, "backend": "serial", "seed": 0}
    with RootParallelMCTSAgent(gym.make(env_id, max_episode_steps=80), **options) as agent:
        assert agent.evaluate(1).mean_reward == 80


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_an_sb3_model_serves_as_rollout_policy_and_value(algorithm):
    import torch

    model = algorithm("MlpPolicy", "Pendulum-v1", seed=0, device="cpu")
    hooks = {"rollout_policy": model, "value_fn": model}
    agent = RootParallelMCTSAgent("Pendulum-v1", n_trees=1, n_trials=1, horizon=1, gamma=1, **hooks)
    observation, _ = agent.env.reset(seed=0)
    decision = agent.plan(observation)
    assert decision.action == pytest.approx(model.predict(observation, deterministic=True)[0])
    after, reward, *_ = agent.env.step(decision.action)
    with torch.no_grad():
        seen = torch.tensor(after[None])
        if algorithm is PPO:
            value = model.policy.predict_values(seen).item()
        else:
            value = min(model.critic(seen, model.actor(seen, deterministic=True))).item()
    assert decision.statistics.values[0] == pytest.approx(reward + value, abs=1e-4)
    assert len(evaluate(model, gym.make("Pendulum-v1", max_episode_steps=2), 3).returns) == 3


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (np.ones(3), r"shape \(3,\)"),
        (np.ones((0, 2)), "shape"),
        ("ab", "Pass numbers"),
        (np.array([1, np.nan]), "NaN"),
        ((START, {}), "obs, info = env.reset"),
    ],
)
def test_a_bad_observation_is_refused(observation, message):
    with pytest.raises(ValueError, match=message):
        corridor_agent().predict(observation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aggregator": "gp2p"}, "Did you mean 'gpr2p'"),
        ({"aggregator": "majority_vote"}, "needs discrete actions"),
        ({"n_trails": 5}, "Did you mean 'n_trials'"),
        ({"preset": "fast"}, "Unknown preset"),
        ({"backend": "threads"}, "Did you mean 'thread'"),
        ({"model": "exact"}, "Unknown model"),
        ({"n_trials": 0}, "n_trials is 0"),
        ({"n_trees": -1}, "n_trees is -1"),
        ({"n_trees": 2.5}, "whole number"),
        ({"time_budget": 0}, "time_budget is 0"),
        ({"gamma": np.nan}, "gamma is nan"),
        ({"n_trials": 10**8}, "GiB"),
        ({"value_fn": 3}, "value_fn is 3"),
    ],
)
def test_a_bad_argument_is_refused_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        corridor_agent(**options)


@pytest.mark.parametrize(
    ("space", "message"),
    [(gym.spaces.Box(0, np.inf, (2,)), "unbounded"), (gym.spaces.Text(2), "not supported")],
)
def test_a_bad_action_space_is_refused(space, message):
    env = gym.make(NARROW)
    env.action_space = space
    with pytest.raises((ValueError, TypeError), match=message):
        RootParallelMCTSAgent(env, preset="paper")


def test_planning_and_logging_never_import_torch(tmp_path):
    code = (
        "import sys; from gpr2p_agents import RootParallelMCTSAgent as Agent;"
        f"Agent('{NARROW}', tensorboard_log='logs').evaluate(1); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
