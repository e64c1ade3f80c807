"""A cell is one method on one task at one budget. Here it is resolved, and played."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
from threadpoolctl import threadpool_limits

from gpr2p_agents.agent import RootParallelMCTSAgent
from gpr2p_agents.errors import InputError
from gpr2p_agents.evaluation.episodes import Episode, run_episode
from gpr2p_agents.experiments.sweeps.study import Metric, Task
from gpr2p_agents.experiments.sweeps.timing import TimedAgent, TimedEpisode
from gpr2p_agents.models.making import make_env
from gpr2p_agents.names import CODE_KEYWORDS, with_imports
from gpr2p_agents.saving import read_agent

SEARCH_REVISION = 3
"""Raise it when the same settings and seed give another episode, so that folders never mix them."""

_warm: set[str] = set()


class CellKey(NamedTuple):
    task: str
    method: str
    budget: int


@dataclass(frozen=True)
class Cell:
    """All that a worker needs, as JSON data. It names no file, so it plays on any machine."""

    env: str
    env_kwargs: dict[str, Any]
    metric: Metric
    keywords: dict[str, Any]
    """The agent's, with every setting spelled out: a changed preset shows as a changed cell."""
    time_of: str | None = None
    """The method whose aggregation time set this cell's trials, in the equal-time study."""
    search_revision: int = SEARCH_REVISION


def resolve(task: Task, keywords: dict[str, Any], env: gym.Env) -> Cell:
    """The cell of `task` with these keywords on top. Builds the agent, to find mistakes early."""
    keywords = task.keywords | keywords
    if task.settings is not None:
        keywords.pop("preset", None)  # the file holds every setting, so it takes the preset's place
        keywords, history, _ = read_agent(task.settings, env.action_space, keywords)
        if history.learned is not None:
            raise InputError(
                f"{task.settings} holds a learned guide, and a cell holds settings only. Use a "
                "file that was saved before learn(), or gpr2p evaluate --load."
            )
        del keywords["seed"]
    with RootParallelMCTSAgent(env, backend="serial", **with_imports(keywords)) as agent:
        settings = vars(agent.settings)
    named = {k: v for k, v in keywords.items() if k not in settings or k in CODE_KEYWORDS}
    return Cell(task.env, task.env_kwargs, task.metric, json.loads(json.dumps(settings | named)))


@contextmanager
def opened(cell: Cell, **overrides: Any) -> Iterator[tuple[RootParallelMCTSAgent, gym.Env]]:
    """A new agent and env, so that no episode depends on what its worker played before."""
    keywords = with_imports(cell.keywords) | overrides
    with (
        make_env(cell.env, **cell.env_kwargs) as env,
        RootParallelMCTSAgent(env, backend="serial", **keywords) as agent,
    ):
        yield agent, env


def play(cell: Cell, seed: int) -> TimedEpisode:
    if cell.search_revision != SEARCH_REVISION:
        raise InputError("This worker's gpr2p has another search. Install one version everywhere.")
    _warm_up(cell, seed)
    # After the warm-up, which may have loaded another BLAS.
    with threadpool_limits(1), opened(cell, seed=seed) as (agent, env):
        timed = TimedAgent(agent)
        episode = run_episode(timed, env, seed, stop_at_goal=cell.metric == "steps")
    if not math.isfinite(episode.total_reward):
        raise InputError(f"The episode's return is {episode.total_reward}.")
    if cell.metric == "success" and episode.success is None:
        raise InputError(f"{cell.env} gives no info['is_success']. Use the metric 'return'.")
    return timed.add_times(episode)


def score(episode: Episode, metric: Metric) -> float:
    """The metric, signed so that higher is better: steps count negatively."""
    if metric == "steps":
        return -episode.steps_to_goal
    return float(bool(episode.success)) if metric == "success" else episode.total_reward


def _warm_up(cell: Cell, seed: int) -> None:
    """Keep compilation and imports out of the measured times, once in each process."""
    kind = repr([cell.env, *(cell.keywords.get(key) for key in CODE_KEYWORDS)])
    if kind not in _warm:
        with opened(cell, n_trials=4, n_trees=2) as (agent, env):
            agent.warm_up(env.reset(seed=seed)[0])
        _warm.add(kind)
