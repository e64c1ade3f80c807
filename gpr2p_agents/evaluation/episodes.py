"""Plays one episode with anything that has SB3's `predict`."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.errors import RunError
from gpr2p_agents.evaluation.metrics import goal_of
from gpr2p_agents.spaces import split_batch

MAX_EPISODE_STEPS = 1_000_000


@dataclass(frozen=True)
class Episode:
    """Times are in seconds; they and `n_trials` are summed over the episode."""

    seed: int
    total_reward: float
    length: int
    success: bool | None  # None if the env defines no success
    steps_to_goal: int  # the length, if the goal was never reached
    search_time: float
    aggregation_time: float
    decision_time: float
    n_trials: int


def run_episode(policy: Any, env: Any, seed: int, stop_at_goal: bool = False) -> Episode:
    """One episode of deterministic decisions, so that it depends on nothing played before it."""
    env = _FirstEnv(env) if hasattr(env, "env_method") else env
    goal = goal_of(env.unwrapped)
    observation, _ = env.reset(seed=seed)
    total, success, reached_at, state = 0.0, None, None, None
    search = aggregation = deciding = 0.0
    trials = 0
    for length in range(1, MAX_EPISODE_STEPS + 1):
        first, start = length == 1, time.perf_counter()
        if hasattr(policy, "plan"):
            decision = policy.plan(
                observation, episode_start=first, deterministic=True, step=length - 1
            )
            action, trials = decision.action, trials + decision.n_trials
            search += decision.search_time
            aggregation += decision.aggregation_time
        else:
            action, state = policy.predict(
                observation, state=state, episode_start=np.array([first]), deterministic=True
            )
        deciding += time.perf_counter() - start
        observation, reward, terminated, truncated, info = env.step(action)
        total += float(reward)
        if "is_success" in info:  # as in SB3, the last step decides
            success = bool(info["is_success"])
        elif goal is not None:
            success = bool(success or goal(env.unwrapped, terminated))
        reached_at = reached_at or (length if success else None)
        if terminated or truncated or (stop_at_goal and success):
            times = search, aggregation, deciding
            return Episode(seed, total, length, success, reached_at or length, *times, trials)
    raise RunError(f"The episode is past {MAX_EPISODE_STEPS:,} steps; add a TimeLimit wrapper.")


class _FirstEnv:
    """The first env of an SB3 VecEnv, with Gymnasium's interface and unnormalised rewards."""

    unwrapped = None  # it has been reset by the time its last step can be judged

    def __init__(self, venv: Any) -> None:
        self._venv = venv

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        self._venv.seed(seed)
        return self._first(self._venv.reset()), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, dones, infos = self._venv.step(
            np.array([action] * self._venv.num_envs)
        )
        if hasattr(self._venv, "get_original_reward"):
            rewards = self._venv.get_original_reward()
        return self._first(observations), rewards[0], dones[0], False, infos[0]

    def _first(self, observations: Any) -> Any:
        return split_batch(observations, self._venv.observation_space)[0][0]
