"""Plays several episodes, and sums them up."""

import contextlib
import functools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.evaluation.episodes import Episode, hidden_in, run_episode
from gpr2p_agents.evaluation.logs import ScalarLog, log_episodes, new_run
from gpr2p_agents.evaluation.metrics import mean_interval
from gpr2p_agents.evaluation.progress import episode_progress
from gpr2p_agents.limits import check_number
from gpr2p_agents.settings import Settings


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

    @property
    def hidden(self) -> tuple[str, ...]:
        """What plans read though no observation showed it. If any, the scores are too high."""
        return hidden_in(self.episodes)

    def __str__(self) -> str:
        def spread(values: np.ndarray) -> str:
            mean, low, high = mean_interval(values)
            return f"{mean:.2f}" + (f" (95%: {low:.2f} to {high:.2f})" if len(values) > 1 else "")

        rows = {"episodes": len(self.episodes), "return": spread(self.returns)}
        rows["steps"] = spread(self.lengths)
        if len(self.successes):
            rows["successes"] = f"{self.successes.sum()} of {len(self.successes)}"
        rows["decision"] = f"{1000 * self.seconds_per_decision:.2f} ms"
        if self.hidden:
            rows["return"] = f"{rows['return']} *"
            rows["* hidden"] = f"plans read {', '.join(self.hidden)}, which no observation shows"
        return "\n".join(f"{name:<10} {value}" for name, value in rows.items())


def run_name_of(settings: Settings) -> str:
    return settings.aggregator if isinstance(settings.aggregator, str) else "custom"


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
    check_number("n_eval_episodes", n_eval_episodes, whole=True, at_least=1)
    seed = check_number("seed", seed, whole=True, at_least=0)
    episodes = []
    log = None if tensorboard_log is None else ScalarLog(new_run(tensorboard_log, run_name))
    with log or contextlib.nullcontext(), episode_progress(n_eval_episodes, env) as show:
        for number in range(n_eval_episodes):
            on_step = functools.partial(show, number)
            episodes.append(run_episode(policy, env, seed + number, on_step=on_step))
            if log is not None:
                log_episodes(log, episodes, len(episodes))
    return Evaluation(tuple(episodes))
