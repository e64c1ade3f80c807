"""`learn`, its callbacks and logs, and the policy that it leaves."""

import os
import pickle
import random
import signal
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import (
    CheckpointCallback,
    EvalCallback,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpr2p_agents import CloneError, evaluate, training
from gpr2p_agents import RootParallelMCTSAgent as Agent
from gpr2p_agents.guide_arrays import to_arrays
from gpr2p_agents.models.traced.rules import RULES
from gpr2p_agents.proposers import Candidate
from gpr2p_agents.training import Trainer

DAYS = 6
TEST_STEPS = 256 * DAYS


class Match(gym.Env):
    """Name the number that is shown, for 1; but on the last day, name 0."""

    observation_space = gym.spaces.Box(0, 1, (3,), np.float64)
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return self._show(), {}

    def step(self, action):
        self.day += 1
        reward = float(action == (0 if self.day == DAYS else self.number))
        return self._show(), reward, False, False, {}

    def _show(self):
        self.number = int(self.np_random.integers(3))
        return np.array([self.number == k for k in range(3)], np.float64)


class SelfEnding(Match):
    def step(self, action):
        observation, reward, *_ = super().step(action)
        return observation, reward, self.day == DAYS, False, {}


class Rarely(Match):
    """A long loop after one rare draw, which a trace cannot have unrolled."""

    def step(self, action):
        left = 1000 if self.np_random.random() < 0.001 else 1
        while left > 0:
            left -= 1
        return super().step(action)


class Lock(Match):
    """Each wheel pays a little at its lowest, but all three together pay more at the code."""

    action_space = gym.spaces.MultiDiscrete([2, 3, 4], start=[1, -1, 0])
    CODES = np.array([[2, 1, 3], [2, 0, 1], [2, 1, 2]])

    def step(self, action):
        is_open = np.all(action == self.CODES[self.number])
        reward = 1.0 * is_open + 0.2 * np.sum(action == np.array([1, -1, 0]))
        return self._show(), float(reward), False, False, {}


def match(kind=Match):
    return gym.wrappers.TimeLimit(kind(), DAYS)


def new_agent(env=None, **options):
    defaults = {"seed": 0, "known": "day", "backend": "serial"}
    return Agent(env or match(), **defaults | options)


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=10)


def weights(agent):
    return to_arrays(agent.policy.learned.guide)


@pytest.fixture(scope="module")
def taught():
    return new_agent(step_budget=300).learn(150_000)


def test_the_policy_and_the_search_play_perfectly_after_learning(taught):
    assert 150_000 <= taught.num_timesteps < 155_000
    assert evaluate(taught.policy, match(), 20).returns.tolist() == [DAYS] * 20
    assert taught.evaluate(3).returns.tolist() == [DAYS] * 3
    envs = make_vec_env(match, n_envs=3, seed=0)
    assert evaluate_policy(taught.policy, envs, 12) == (DAYS, 0)


@pytest.mark.parametrize("is_bound", [True, False])
def test_the_policy_knows_the_last_day_in_a_plain_loop(taught, is_bound):
    agent = pickle.loads(pickle.dumps(taught))
    agent.set_env(match())
    env = agent.env if is_bound else match()
    for seed in range(5):
        observation, _ = env.reset(seed=seed)
        for _ in range(DAYS):
            action, _ = agent.policy.predict(observation, deterministic=True)
            observation, reward, *_ = env.step(action)
            assert reward == 1


def test_the_policy_knows_the_last_day_of_an_env_that_ends_itself(tmp_path):
    new_agent(SelfEnding()).learn(150_000).save(tmp_path / "agent.zip")
    policy = Agent.load(tmp_path / "agent.zip", SelfEnding()).policy
    assert evaluate(policy, SelfEnding(), 20).returns.tolist() == [DAYS] * 20
    hurried = Agent.load(tmp_path / "agent.zip", SelfEnding(), time_budget=1e-6)
    with pytest.warns(UserWarning, match="left no time"):
        assert hurried.evaluate(20).returns.tolist() == [DAYS] * 20


def test_the_policy_takes_batches_and_obeys_masks(taught):
    options = {"episode_start": [True] * 3, "deterministic": True}
    assert taught.policy.predict(np.eye(3), **options)[0].tolist() == [0, 1, 2]
    masks = np.eye(3, dtype=bool)[[1, 2, 0]]
    assert taught.policy.predict(np.eye(3), action_masks=masks, **options)[0].tolist() == [1, 2, 0]


def test_the_policy_finds_what_pays_only_if_all_choices_change_at_once(tmp_path, any_seed):
    new_agent(match(Lock), seed=any_seed).learn(150_000).save(tmp_path / "agent.zip")
    policy = Agent.load(tmp_path / "agent.zip", match(Lock)).policy
    options = {"episode_start": [True] * 3, "deterministic": True}
    assert policy.predict(np.eye(3), **options)[0].tolist() == Lock.CODES.tolist()
    masks = np.tile([1, 1, 1, 1, 0, 1, 1, 1, 1], (3, 1))  # The middle wheel cannot show 1.
    masked = policy.predict(np.eye(3), action_masks=masks, **options)[0]
    assert masked.tolist() == [[1, -1, 0], [2, 0, 1], [1, -1, 0]]


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_the_policy_is_the_one_that_rollouts_play(model, monkeypatch):
    monkeypatch.setattr("gpr2p_agents.training.regulators_guide", lambda _: None)  # it saturates

    class Passive:
        name = "passive"

        def propose(self, sim):
            yield Candidate(sim.plan[:0])

    env = pendulum()
    agent = Agent(env, model=model, proposers=Passive(), backend="serial", seed=0).learn(3000)
    observation, _ = env.reset(seed=1)
    planned = agent.plan(observation).planned_actions[:10]
    assert len(planned) == 10 and np.ptp(planned) > 1e-4
    explored = [agent.policy.predict(observation)[0] for _ in range(20)]
    assert np.ptp(explored) > 0
    for expected in planned:
        action, _ = agent.policy.predict(observation, deterministic=True)
        assert action == pytest.approx(expected, rel=1e-3, abs=1e-5)
        observation, *_ = env.step(action)


def test_there_is_no_policy_before_learning():
    with pytest.raises(AttributeError, match=r"Call agent\.learn"):
        _ = new_agent().policy


@pytest.mark.parametrize("total", [1, 5000, 12_000, 40_000])
def test_the_steps_end_near_the_total_and_add_up(total):
    agent = Agent(pendulum(), seed=0).learn(total)
    first = agent.num_timesteps
    assert total <= first < total + 7500  # a last batch, and fitting a linear law
    assert first + total <= agent.learn(total, reset_num_timesteps=False).num_timesteps
    assert total <= agent.learn(total).num_timesteps < total + 6000


def test_every_simulated_step_is_counted():
    class Counting:
        stochastic, steps = False, 0

        def step(self, state, action, rng):
            Counting.steps += 1
            return state, 0.0, False

    agent = Agent(match(), model=Counting(), backend="serial", seed=0).learn(1500)
    assert agent.num_timesteps == Counting.steps


def test_one_seed_gives_one_guide_whatever_the_backend_and_the_budget():
    expected = weights(new_agent().learn(20_000))
    for options in {"backend": "thread", "n_workers": 2}, {"time_budget": 1e-4}, {"n_trials": 2}:
        with new_agent(**options) as agent:
            np.testing.assert_equal(weights(agent.learn(20_000)), expected)


def test_the_real_env_and_the_global_generators_are_untouched():
    env = match()
    env.reset(seed=3)
    before = pickle.dumps((env, np.random.get_state(), random.getstate()))
    new_agent(env).learn(2000)
    assert pickle.dumps((env, np.random.get_state(), random.getstate())) == before


def test_learning_goes_on_from_a_file_and_keeps_the_better_guide(taught, tmp_path):
    taught.save(tmp_path / "agent.zip")
    agent = Agent.load(tmp_path / "agent", match(), backend="serial")
    assert agent.num_timesteps == taught.num_timesteps
    with pytest.warns(UserWarning, match="too few to test"):
        agent.learn(100)
    np.testing.assert_equal(weights(agent), weights(taught))
    assert evaluate(agent.learn(8000).policy, match(), 20).mean_reward == DAYS


@pytest.mark.filterwarnings("ignore:.*too few to test")
def test_short_calls_add_up_to_replace_a_loaded_guide(tmp_path):
    new_agent().learn(1).save(tmp_path / "agent.zip")
    agent = Agent.load(tmp_path / "agent.zip", match(), backend="serial")
    before = weights(agent)[1]["policy_2"]
    for _ in range(10):
        agent.learn(3 * TEST_STEPS)
    assert not np.array_equal(weights(agent)[1]["policy_2"], before)


def test_tests_grow_to_four_rounds_and_short_calls_still_get_them():
    agent = new_agent(model="clone").learn(400 * 5 * DAYS)
    trainer = agent._trainer
    assert [len(test.returns) for test in trainer._best_rounds] == [5] * 4
    before = trainer.tested_at
    with warnings.catch_warnings(action="ignore"):  # of the calls that make no test
        for _ in range(4):
            agent.learn(trainer.test_steps)
    assert trainer.tested_at > before


class Scripted(Trainer):
    """A guide is the list of its returns, round by round."""

    n_rounds = 1

    def _test(self, guide, number):
        return training.Test(np.array([guide[number]]), np.array([1]))


def test_a_guide_that_is_lucky_in_one_round_does_not_become_or_stay_the_best():
    trainer = Scripted(new_agent(env := match())._planner, env, seed=0, guide=None, age=0)
    lucky, steady, luckier, poor = [12, 0, 0], [10, 10, 10], [13, 1, 12], [9, 9, 9]
    for guide in steady, lucky:
        trainer._keep_if_best(guide)
    assert trainer.guide == lucky
    trainer.n_rounds = 3
    played = [len(trainer._keep_if_best(guide).returns) for guide in (steady, luckier, poor)]
    assert trainer.guide == steady and trainer.best_return == 10 and played == [3, 2, 1]


def test_a_failed_trace_falls_back_to_the_clone():
    agent = new_agent(match(Rarely)).learn(8000)
    assert agent.num_timesteps >= 8000 and not agent._trainer._sim.compiled


class Jackpot(Match):
    """Pays on a day that the first checks of a trace do not reach."""

    def step(self, action):
        self.day += 1
        return self._show(), self.prize() if self.day == 70 else 0.0, False, False, {}

    def prize(self):
        return np.tanh(self.day / 35)


def test_a_trace_that_is_wrong_late_in_an_episode_gives_way_to_the_clone(monkeypatch):
    monkeypatch.setitem(RULES, np.tanh, RULES[np.sinh])
    env = gym.wrappers.TimeLimit(Jackpot(), 70)
    trainer = Trainer(new_agent(env)._planner, env, seed=0, guide=None, age=0)
    assert trainer.test().returns == pytest.approx(np.tanh(2))


@pytest.mark.parametrize("source", ["prizes", "tickets"])
def test_learning_leaves_what_the_env_shares_as_it_was_and_refuses(source):
    prizes, tickets = [1.0] * 999, iter([1.0] * 999)

    class Sharing(Jackpot):
        def prize(self):
            return prizes.pop() if source == "prizes" else next(tickets)

    with pytest.raises(CloneError, match=source):
        new_agent(gym.wrappers.TimeLimit(Sharing(), 70)).learn(2000)
    assert len(prizes) == len(list(tickets)) == 999


def test_a_default_tree_gives_way_and_a_chosen_one_is_refused(tmp_path):
    Agent(pendulum(), seed=0).save(path := tmp_path / "default.json")
    direct, loaded = Agent(pendulum(), seed=0).learn(500), Agent.load(path, pendulum()).learn(500)
    assert direct.settings == loaded.settings and direct.settings.search == "adaptive"
    for options in {"search": "tree"}, {"preset": "paper"}, {"exploration": 1.0}:
        (agent := Agent(pendulum(), **options)).save(path)
        for refusing in agent, Agent.load(path, pendulum()):
            with pytest.raises(ValueError, match="need the adaptive search"):
                refusing.learn(500)
            assert refusing.settings.search == "tree"
    assert Agent.load(path, pendulum(), search="adaptive").learn(500).policy


def test_with_a_guide_a_known_task_is_an_env_like_any_other(tmp_path):
    agent, unknown = (Agent(env, seed=0) for env in (pendulum(), gym.Wrapper(pendulum())))
    assert agent.model_name == "compiled pendulum"
    np.testing.assert_equal(weights(agent.learn(500)), weights(unknown.learn(500)))
    agent.save(tmp_path / "agent.zip")
    for guided in agent, Agent.load(tmp_path / "agent.zip", pendulum()):
        guided.predict(guided.env.reset(seed=0)[0])
        assert guided.model_name == "traced" and guided.settings == unknown.settings


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"value_fn": lambda _: 0.0}, [100], "would take its place"),
        ({}, [0], "total_timesteps is 0"),
        ({}, [2.5], "whole number"),
        ({}, [100, CheckpointCallback], "callback holds"),
        ({}, [100, None, 0], "log_interval is 0"),
    ],
)
def test_bad_arguments_are_refused(options, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        new_agent(**options).learn(*arguments)


def test_another_env_keeps_the_guide_or_is_refused():
    agent = Agent(pendulum(), seed=0).learn(1e3)
    expected, other = weights(agent), gym.make("Pendulum-v1", g=5.0)
    agent.set_env(other)
    with pytest.raises(ValueError, match=r"learned for observations in Box\(3,\)"):
        agent.set_env("MountainCarContinuous-v0")
    assert agent.env is other and agent.settings.search == "adaptive"
    np.testing.assert_equal(weights(agent), expected)


@pytest.mark.filterwarnings("error::UserWarning")
def test_sb3s_callbacks_count_simulated_steps_and_tensorboard_has_its_tags(tmp_path, capsys):
    checkpoints = CheckpointCallback(10_000, tmp_path / "models")
    options = {"eval_freq": 15_000, "best_model_save_path": tmp_path, "log_path": tmp_path}
    evaluations = EvalCallback(Monitor(match()), verbose=0, **options)
    agent = new_agent(tensorboard_log=tmp_path / "logs")
    agent.learn(30_000, [checkpoints, evaluations], progress_bar=True)
    assert "100%" in capsys.readouterr().err
    names = sorted(path.name for path in (tmp_path / "models").iterdir())
    assert names == [f"rl_model_{n}0000_steps.zip" for n in (1, 2, 3)]
    assert Agent.load(tmp_path / "models" / names[0], match()).num_timesteps == 10_000
    assert Agent.load(tmp_path / "best_model.zip", match()).policy
    assert evaluations.evaluations_timesteps == [15_000, 30_000]

    agent.learn(10_000, reset_num_timesteps=False)
    (run,) = (tmp_path / "logs").iterdir()
    events = EventAccumulator(str(run)).Reload()
    assert run.name == "GPR2P_1" and events.Scalars("time/fps")[-1].step == agent.num_timesteps
    assert [x.step for x in events.Scalars("eval/mean_reward")] == [15_000, 30_000]
    assert events.Scalars("eval/mean_reward")[-1].value == pytest.approx(
        evaluations.last_mean_reward
    )
    assert {x.value for x in events.Scalars("rollout/ep_len_mean")} == {DAYS}
    returns = [x.value for x in events.Scalars("rollout/ep_rew_mean")]
    assert events.Scalars("rollout/best_ep_rew_mean")[-1].value == max(returns)


def test_a_callback_stops_the_run():
    agent = new_agent().learn(10**9, lambda variables, _: variables["self"].num_timesteps < 4000)
    assert 4000 <= agent.num_timesteps < 7000 + TEST_STEPS
    stop = StopTrainingOnRewardThreshold(0.0)
    agent.learn(10**9, EvalCallback(Monitor(match()), stop, eval_freq=3000, verbose=0))
    assert 3000 <= agent.num_timesteps < 6000 + 3 * TEST_STEPS


def test_ctrl_c_keeps_what_was_learned():
    def press(variables, _):
        if variables["self"].num_timesteps == 150_000:
            os.kill(os.getpid(), signal.SIGINT)

    agent, handler = new_agent(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            agent.learn(10**9, press)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert evaluate(agent.policy, match(), 20).mean_reward == DAYS
    assert agent.learn(8000).num_timesteps >= 8000


@pytest.mark.slow
def test_learning_never_imports_torch(tmp_path):
    code = (
        "import sys; from gpr2p_agents import RootParallelMCTSAgent as Agent;"
        "agent = Agent('Pendulum-v1', tensorboard_log='logs').learn(500, lambda *_: True);"
        "agent.save('a.zip'); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
