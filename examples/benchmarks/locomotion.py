"""The default agent on robots, each under a wrapper that hides it. An episode takes minutes."""

from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np
import tyro
from small_envs import Hidden
from timing import row

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.settings import PROPOSERS

ROBOTS = "Hopper-v5", "Walker2d-v5", "HalfCheetah-v5", "Ant-v5", "BipedalWalker-v3", "Swimmer-v5"


def all_but(*names: str) -> list[str]:
    """The built-in proposers, without these."""
    if unknown := set(names) - set(PROPOSERS):
        raise SystemExit(f"No proposer is called {min(unknown)!r}. Choose from {PROPOSERS}.")
    return [name for name in PROPOSERS if name not in names]


def play(env: Any, seed: int, noise: float, **options: Any) -> None:
    """One episode. `noise` is added to each action, unknown to the agent, in half widths."""
    space, rng = env.action_space, np.random.default_rng(seed)
    total, steps, seconds, winners = 0.0, [], [], Counter[str]()
    with RootParallelMCTSAgent(env, seed=seed, **options) as agent:
        observation, _ = env.reset(seed=seed)
        terminated = truncated = False
        while not (terminated or truncated):
            decision = agent.plan(observation, deterministic=True, step=len(steps))
            push = noise * (space.high - space.low) / 2 * rng.standard_normal(space.shape)
            action = np.clip(decision.action + push, space.low, space.high).astype(space.dtype)
            observation, reward, terminated, truncated, _ = env.step(action)
            total += reward
            steps.append(decision.n_steps)
            winners[decision.proposer] += 1
            seconds.append(decision.search_time + decision.aggregation_time)
    row(
        env.spec.id,
        str(seed),
        f"{total:,.1f}",
        f"{len(steps)}, {'terminated' if terminated else 'truncated'}",
        f"{np.mean(steps):,.0f}",
        f"{max(steps[1:], default=0):,}",
        f"{np.mean(seconds):.2f}",
        f"{max(seconds):.0f}",
        ", ".join(f"{name} {n / len(steps):.0%}" for name, n in winners.most_common(2)),
    )


def main(
    envs: tuple[str, ...] = ROBOTS,
    seeds: tuple[int, ...] = (500,),
    noise: float = 0.0,
    steps: int | None = None,
    step_budget: int | None = None,
    backend: str = "auto",
    without: tuple[str, ...] = (),
) -> None:
    """An id may name its package, as in shimmy:dm_control/walker-walk-v0. `steps` cuts episodes.

    `without` names proposers to leave out.
    """
    proposers = all_but(*without)
    costs = "Steps a decision", "Most after the first", "s a decision", "Slowest"
    row("Env", "Seed", "Return", "Length", *costs, "Proposers")
    for env_id in envs:
        for seed in seeds:
            env = Hidden(gym.make(env_id, max_episode_steps=steps))
            play(env, seed, noise, step_budget=step_budget, backend=backend, proposers=proposers)


if __name__ == "__main__":
    tyro.cli(main)
