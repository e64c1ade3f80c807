"""Plays episodes with anything that has SB3's `predict`."""

import contextlib
import os
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.experiments.logs import ScalarLog, log_episodes, new_run
from gpr2p_agents.experiments.metrics import goal_of, mean_interval
from gpr2p_agents.limits import check_number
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


@dataclass(frozen=True)
class Evaluation:
    """The episodes of one evaluation, in the order of their seeds."""

    episodes: tuple[Episode, ...]

    @property
    def returns(self) -> np.ndarray:
        return np.array([episode.total_reward for episode in self.episodes])

    @property
    def lengths(self) -> np.ndarray:
        return np.array([episode.length for episode in self.episodes])

    @property
    def successes(self) -> np.ndarray:
        """One flag an episode; empty if the env defines no success."""
        flags = [episode.success for episode in self.episodes]
        return np.array(flags if set(flags) != {None} else [], bool)

    @property
    def mean_reward(self) -> float:
        return float(self.returns.mean())

    @property
    def std_reward(self) -> float:
        return float(self.returns.std())

    @property
    def seconds_per_decision(self) -> float:
        return float(sum(episode.decision_time for episode in self.episodes) / self.lengths.sum())

    def __str__(self) -> str:
        def spread(values: np.ndarray) -> str:
            mean, low, high = mean_interval(values)
            return f"{mean:.2f}" + (f" (95%: {low:.2f} to {high:.2f})" if len(values) > 1 else "")

        rows = {"episodes": len(self.episodes), "return": spread(self.returns)}
        rows["steps"] = spread(self.lengths)
        if len(self.successes):
            rows["successes"] = f"{self.successes.sum()} of {len(self.successes)}"
        rows["decision"] = f"{1000 * self.seconds_per_decision:.2f} ms"
        return "\n".join(f"{name:<10} {value}" for name, value in rows.items())


def evaluate(
    policy: Any,
    env: Any,
    n_eval_episodes: int = 10,
    seed: int = 0,
    *,
    tensorboard_log: str | os.PathLike[str] | None = None,
    run_name: str = "evaluation",
) -> Evaluation:
    """Play episode i from `env.reset(seed=seed + i)`, with progress shown on a terminal.

    The TensorBoard run gets the means so far after each episode.
    """
    from rich.console import Console
    from rich.progress import track

    check_number("n_eval_episodes", n_eval_episodes, whole=True, at_least=1)
    seed = check_number("seed", seed, whole=True, at_least=0)
    console, episodes = Console(stderr=True), []
    seeds: Any = range(seed, seed + n_eval_episodes)
    if console.is_terminal or console.is_jupyter:
        seeds = track(seeds, "Evaluating", console=console, transient=True)
    log = None if tensorboard_log is None else ScalarLog(new_run(tensorboard_log, run_name))
    with log or contextlib.nullcontext():
        for episode_seed in seeds:
            episodes.append(run_episode(policy, env, episode_seed))
            if log is not None:
                log_episodes(log, episodes, len(episodes))
    return Evaluation(tuple(episodes))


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
            decision = policy.plan(observation, episode_start=first, deterministic=True)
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
    raise RuntimeError(f"The episode is past {MAX_EPISODE_STEPS:,} steps; add a TimeLimit wrapper.")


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
