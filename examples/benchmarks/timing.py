"""Timing for the benchmarks: rivals take turns, so that a slow spell falls on all alike."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import gymnasium as gym

from gpr2p_agents import RootParallelMCTSAgent


def race(*rivals: Callable[[], Any], rounds: int = 9, seconds: float = 0.1) -> list[float]:
    """Each rival's median seconds per call."""
    samples: list[list[float]] = [[] for _ in rivals]
    for turn in range(rounds + 1):
        for rival, sample in zip(rivals, samples, strict=True):
            start, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - start < seconds:
                rival()
                calls += 1
            if turn:  # the first loads and compiles
                sample.append((time.perf_counter() - start) / calls)
    return [median(sample) for sample in samples]


class Decider:
    """An agent that decides on one observation, again and again."""

    def __init__(self, env_id: str = "Pendulum-v1", **options: Any) -> None:
        env = gym.make(env_id)
        self.observation, _ = env.reset(seed=0)
        defaults = {"n_trees": 8, "n_trials": 120, "horizon": 30, "backend": "serial", "seed": 0}
        self.agent = RootParallelMCTSAgent(env, **defaults | options)

    def __call__(self) -> Any:
        return self.agent.predict(self.observation)

    def plan(self) -> Any:
        return self.agent.plan(self.observation)


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def ratio(measure: str, first: float, second: float) -> None:
    row(measure, f"{first / second:.2f}", f"{1e3 * first:.3g} ms / {1e3 * second:.3g} ms")
