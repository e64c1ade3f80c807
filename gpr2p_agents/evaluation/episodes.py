"""Plays one episode with anything that has SB3's `predict`."""

import inspect
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents.errors import RunError
from gpr2p_agents.evaluation.metrics import goal_of
from gpr2p_agents.evaluation.vector_envs import single_env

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
    hidden: tuple[
        str, ...
    ] = ()  # attributes that the policy read, though no observation shows them


def run_episode(
    policy: Any,
    env: Any,
    seed: int,
    stop_at_goal: bool = False,
    on_step: Callable[[int, float], None] | None = None,
) -> Episode:
    """One episode of deterministic decisions, so that it depends on nothing played before it.

    `on_step` is told the steps and the return so far.
    """
    plans = hasattr(policy, "plan")
    keywords = _keywords_of(policy.plan if plans else policy.predict)
    env = single_env(env)
    needs_masks = not plans and "action_masks" in keywords  # A planner asks its own copy.
    asks_env = needs_masks and isinstance(env, gym.Env) and env.has_wrapper_attr("action_masks")
    goal = goal_of(env.unwrapped)
    observation, info = env.reset(seed=seed)
    hidden = _hidden_from(policy) if plans else ()
    total, success, reached_at, state = 0.0, None, None, None
    search = aggregation = deciding = 0.0
    trials = 0
    for length in range(1, MAX_EPISODE_STEPS + 1):
        first, start = length == 1, time.perf_counter()
        mask = info.get("action_mask")
        if mask is None and asks_env:
            mask = env.get_wrapper_attr("action_masks")()
            mask = mask if isinstance(mask, tuple) or np.any(mask) else None  # none may be left
        known = {"step": length - 1 if plans else None, "action_masks": mask}
        extras = {name: x for name, x in known.items() if x is not None and name in keywords}
        if plans:
            decision = policy.plan(observation, episode_start=first, deterministic=True, **extras)
            action, trials = decision.action, trials + decision.n_trials
            search += decision.search_time
            aggregation += decision.aggregation_time
        else:
            starts = np.array([first])
            action, state = policy.predict(
                observation, state=state, episode_start=starts, deterministic=True, **extras
            )
        deciding += time.perf_counter() - start
        observation, reward, terminated, truncated, info = env.step(action)
        total += float(reward)
        if on_step is not None:
            on_step(length, total)
        if "is_success" in info:  # as in SB3, the last step decides
            success = bool(info["is_success"])
        elif goal is not None:
            success = bool(success or goal(env.unwrapped, terminated))
        reached_at = reached_at or (length if success else None)
        if terminated or truncated or (stop_at_goal and success):
            times, steps_to_goal = (search, aggregation, deciding), reached_at or length
            return Episode(seed, total, length, success, steps_to_goal, *times, trials, hidden)
    raise RunError(f"The episode is past {MAX_EPISODE_STEPS:,} steps; add a TimeLimit wrapper.")


def hidden_in(episodes: Iterable[Episode]) -> tuple[str, ...]:
    """The hidden attributes that were read in any of them."""
    return tuple(sorted({name for episode in episodes for name in episode.hidden}))


def _hidden_from(policy: Any) -> tuple[str, ...]:
    """Another kind of policy may well have layers by that name."""
    hidden = getattr(policy, "hidden", ())
    return hidden if isinstance(hidden, tuple) and all(type(x) is str for x in hidden) else ()


def _keywords_of(method: Any) -> set[str]:
    try:
        return set(inspect.signature(method).parameters)
    except (TypeError, ValueError):  # a method that is not written in Python
        return set()
