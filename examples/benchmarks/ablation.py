"""What the default search loses without each proposer, and without the GP, seed by seed."""

from typing import Any

import gate
import gymnasium as gym
import numpy as np
import small_envs
import tyro
from locomotion import all_but
from timing import row

from gpr2p_agents import RootParallelMCTSAgent

# For each, envs that it is meant for, and their episodes.
CASES = {
    "rollout": {"joint-orders": 10, "cabs": 6},
    "perturbation": {"power-allocation": 8, "late-jobs": 8},
    "regulator": {"stores": 5, "tanks-30": 10},
    "long_perturbation": {"car-continuous": 12, "battery": 20},
    "uct": {"tic-tac-toe": 40},
    "dynamic_programming": {"assignment": 8, "lot-sizing": 6},
    "novelty": {"car-continuous": 12, "maze": 12},
    "tracking": {"narrow": 150},
    "linear": {"cheetah-60": 8, "acrobot": 20},
    "max": {"narrow": 40, "safety-margin": 12, "inventory": 12},
}


class Maze(small_envs.Timed):
    """A point in a winding passage of four lanes. Only a step in the last lane pays."""

    length = 120
    observation_space = gym.spaces.Box(0, 10, (2,), np.float64)
    action_space = gym.spaces.Box(-0.5, 0.5, (2,))

    def start(self) -> np.ndarray:
        return self.np_random.uniform(0.2, 0.8, 2)

    def move(self, action: np.ndarray) -> float:
        x, y = np.clip(self.x + action, 0.0, [10.0, 3.99])
        wall = max(np.floor(y), np.floor(self.x[1]))
        is_at_gap = x > 9 if wall % 2 == 1 else x < 1
        if np.floor(y) == np.floor(self.x[1]) or is_at_gap:
            self.x = np.array([x, y])
        return float(self.x[1] >= 3)


ENVS = gate.suite(robots=False, held_out=False) | {
    "maze": Maze,
    "cheetah-60": small_envs.hidden("HalfCheetah-v5", max_episode_steps=60),
}


def run(name: str, seeds: range, **options: Any) -> gate.Run:
    env = ENVS[name]()
    with RootParallelMCTSAgent(env, backend="serial", **options) as agent:
        return {seed: gate.play(agent, env, seed, name in gate.SCORED_BY_STEPS) for seed in seeds}


def main(
    cases: tuple[str, ...] = tuple(CASES), first_seed: int = 0, most_episodes: int = 150
) -> None:
    """`max` stands for `aggregator="max"`, under which no GP is fitted."""
    row("Without", "Env", "Episodes", "Change in the score")
    defaults: dict[tuple[str, int], gate.Run] = {}
    for case in cases:
        options = {"aggregator": "max"} if case == "max" else {"proposers": all_but(case)}
        for name, wanted in CASES[case].items():
            episodes = min(wanted, most_episodes)
            seeds = range(first_seed, first_seed + episodes)
            if (name, episodes) not in defaults:
                defaults[name, episodes] = run(name, seeds)
            change = gate.gains(run(name, seeds, **options), defaults[name, episodes])
            row(case, name, str(episodes), gate.interval(change))


if __name__ == "__main__":
    tyro.cli(main)
