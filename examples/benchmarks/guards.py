"""What share of a default decision the guards take, and how they keep a deadline.

`root` reads the env and checks the clone and the trace at its present state; `replay` holds the
chosen plan to the clone. All are medians over decisions, in milliseconds.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from control_envs import Platoon
from small_envs import ENVS
from timing import row

from gpr2p_agents import RootParallelMCTSAgent

TASKS = {"pendulum": ENVS["pendulum"], "acrobot": ENVS["acrobot"], "platoon": Platoon}


def milliseconds(env: Any, decisions: int, **options: Any) -> dict[str, list[float]]:
    """Of each decision, and of the guards within it."""
    times = defaultdict(list)

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            times[name].append(1e3 * (time.perf_counter() - start))
            return result

        return call

    with RootParallelMCTSAgent(env, backend="serial", seed=0, **options) as agent:
        observation, _ = env.reset(seed=0)
        agent.warm_up(observation)
        model: Any = agent._planner.model
        model.root, model.confirm = timed("root", model.root), timed("replay", model.confirm)
        plan = timed("decision", agent.plan)
        for _ in range(decisions):
            observation, _, terminated, truncated, _ = env.step(plan(observation).action)
            if terminated or truncated:
                observation, _ = env.reset()
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--decisions", type=int, default=100)
    parser.add_argument("--time-budget", type=float, default=0.01)
    options = parser.parse_args()
    row("env", "decision", "root", "replay", "replay / decision", "p99 / time budget")
    for name in options.envs:
        times = milliseconds(TASKS[name](), options.decisions)
        decision, root, replay = (np.median(times[x]) for x in ("decision", "root", "replay"))
        hurried = milliseconds(TASKS[name](), options.decisions, time_budget=options.time_budget)
        overrun = np.percentile(hurried["decision"], 99) / (1e3 * options.time_budget)
        row(name, *(f"{x:.2f}" for x in (decision, root, replay, replay / decision, overrun)))


if __name__ == "__main__":
    main()
