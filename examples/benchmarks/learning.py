"""Scores after `learn`, of the policy alone and of the search at deadlines; and a step's cost."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import tyro
from locomotion import all_but
from threadpoolctl import threadpool_limits
from timing import row

from gpr2p_agents import RootParallelMCTSAgent as Agent
from gpr2p_agents.evaluation.metrics import mean_interval
from gpr2p_agents.experiments.reports.text import slug


@dataclass(frozen=True)
class Options:
    envs: tuple[str, ...] = ("Hopper-v5",)
    """An id may name its package, as in shimmy:dm_control/walker-walk-v0."""
    seeds: tuple[int, ...] = (0,)
    """Of the training."""
    steps: int = 2_000_000
    deadlines: tuple[float, ...] = (20.0,)
    """In milliseconds."""
    episodes: int = 5
    first_seed: int = 500
    noise: float = 0.0
    """Added to each action, unknown to the agent, in half widths of the box."""
    without: tuple[str, ...] = ()
    """Proposers that the search leaves out. The training is the same."""
    model: str = "auto"
    """With clone, Lunar Lander is simulated by Box2D, and not by its compiled model."""
    backend: str = "serial"
    n_workers: int | None = None
    folder: Path = Path("runs/learning")
    """A file that is there is used again."""
    against_sac: bool = False
    """Only time a step of learn and one of SB3's SAC, each on one thread."""
    sac_steps: int = 2000


def learned(env_id: str, seed: int, options: Options) -> tuple[Path, float]:
    """The agent's file, and the seconds that it took to learn."""
    path = options.folder / f"{slug(env_id)}_{options.model}_{options.steps}_{seed}.zip"
    timing = path.with_suffix(".json")
    if not path.exists():
        pool = {"backend": options.backend, "n_workers": options.n_workers}
        logs = options.folder / "tensorboard"
        with Agent(env_id, model=options.model, seed=seed, tensorboard_log=logs, **pool) as agent:
            began = time.perf_counter()
            agent.learn(options.steps, tb_log_name=path.stem, progress_bar=True)
            timing.write_text(json.dumps({"seconds": time.perf_counter() - began}))
            agent.save(path)
    return path, json.loads(timing.read_text())["seconds"] if timing.exists() else np.nan


def play(policy: Any, env: gym.Env, seed: int, noise: float) -> tuple[float, bool, list[float]]:
    """The return, whether the episode ended before its time, and each decision's seconds."""
    space, rng = env.action_space, np.random.default_rng(seed)
    observation, info = env.reset(seed=seed)
    total, seconds, state, terminated, truncated = 0.0, [], None, False, False
    while not (terminated or truncated):
        began = time.perf_counter()
        action, state = policy.predict(
            observation, state, [not seconds], True, info.get("action_mask")
        )
        seconds.append(time.perf_counter() - began)
        if noise:
            push = noise * (space.high - space.low) / 2 * rng.standard_normal(space.shape)
            action = np.clip(action + push, space.low, space.high).astype(space.dtype)
        observation, reward, terminated, truncated, info = env.step(action)
        total += float(reward)
    return total, terminated and not truncated, seconds


def score(path: Path, env_id: str, deadline: float | None, options: Options) -> list[str]:
    """Without a deadline, of the policy alone."""
    keywords: dict[str, Any] = {"backend": options.backend, "n_workers": options.n_workers}
    if options.without:
        keywords["proposers"] = all_but(*options.without)
    with Agent.load(path, env_id, time_budget=deadline and deadline / 1000, **keywords) as agent:
        observation, info = agent.env.reset(seed=options.first_seed)
        agent.policy.predict(observation)
        if deadline:
            agent.warm_up(observation, info.get("action_mask"))
        policy = agent if deadline else agent.policy
        seeds = range(options.first_seed, options.first_seed + options.episodes)
        episodes = [play(policy, agent.env, seed, options.noise) for seed in seeds]
    returns, falls, seconds = zip(*episodes, strict=True)
    mean, low, high = mean_interval(returns)
    return [
        f"search, {deadline:g} ms" if deadline else "policy",
        f"{mean:,.1f}",
        f"{low:,.1f} to {high:,.1f}",
        f"{min(returns):,.1f}",
        f"{sum(falls)} of {len(falls)}",
        f"{1000 * np.percentile(np.concatenate(seconds), 99):.2f}",
    ]


def time_against_sac(env_id: str, options: Options) -> None:
    import torch
    from stable_baselines3 import SAC

    torch.set_num_threads(1)
    with threadpool_limits(1), gym.make(env_id) as env:
        with Agent(env, model=options.model, backend="serial", seed=0) as agent:
            agent.learn(10_000)  # loads compiled code
            began = time.perf_counter()
            agent.learn(options.steps)
            ours = (time.perf_counter() - began) / agent.num_timesteps
        is_dict = isinstance(env.observation_space, gym.spaces.Dict)
        sac = SAC("MultiInputPolicy" if is_dict else "MlpPolicy", env, seed=0, device="cpu")
        sac.learn(200)  # Its first hundred steps make no updates.
        began = time.perf_counter()
        sac.learn(options.sac_steps, reset_num_timesteps=False)
        theirs = (time.perf_counter() - began) / options.sac_steps
    row(env_id, f"{1e6 * ours:,.1f}", f"{1e6 * theirs:,.0f}", f"1/{theirs / ours:.0f}")


def main(options: Options) -> None:
    if options.against_sac:
        row("Env", "µs a step of learn", "µs a step of SAC", "Ratio")
        row(*["---"] * 4)
        for env_id in options.envs:
            time_against_sac(env_id, options)
        return
    scores = "Return", "95% interval", "Worst", "Falls", "99th percentile, ms"
    row("Env", "Seed", "Agent", *scores, "Learning, s")
    row(*["---"] * 9)
    for env_id in options.envs:
        for seed in options.seeds:
            path, seconds = learned(env_id, seed, options)
            for deadline in None, *options.deadlines:
                row(env_id, str(seed), *score(path, env_id, deadline, options), f"{seconds:.0f}")


if __name__ == "__main__":
    main(tyro.cli(Options, description=__doc__))
