"""Which envs compile unchanged, what their steps cost, and how long the first action takes.

All times are processor time on one core, so that other work on the machine counts for little.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import gate
import numpy as np
from small_envs import ENVS, hidden
from timing import row

from gpr2p_agents import RootParallelMCTSAgent

TASKS = ENVS | {"teleporter": hidden("gpr2p_envs:GPR2P/RandomTeleporter-v0")}
HAND_WRITTEN = ("pendulum", "car-continuous", "teleporter", "wide", "narrow")
TIMED = ("cartpole", "acrobot", "car", *HAND_WRITTEN)
STARTED = ("pendulum", "cartpole", "acrobot", "car", "car-continuous", "narrow")
TREE = {"search": "tree", "n_trials": 500, "horizon": 50}
TURNS, FEWEST_DECISIONS = 3, 100


class Player:
    """An agent in its own running episode."""

    def __init__(self, env: Any, decisions: int, **options: Any) -> None:
        self.env, self.decisions = env, decisions
        self.agent = RootParallelMCTSAgent(env, backend="serial", seed=0, **options)
        self.observation, _ = env.reset(seed=0)
        self.turn()  # traces, compiles or loads

    def turn(self) -> float:
        """The nanoseconds of whole decisions, for each step that they simulate."""
        seconds, steps = 0.0, 0
        for _ in range(self.decisions):
            start = time.process_time()
            decision = self.agent.plan(self.observation)
            seconds, steps = seconds + time.process_time() - start, steps + decision.n_steps
            self.observation, _, terminated, truncated, _ = self.env.step(decision.action)
            if terminated or truncated:
                self.observation, _ = self.env.reset()
        return 1e9 * seconds / steps

    def episodes(self) -> float:
        """The same for whole episodes, after one in which the remaining code is loaded."""
        gate.play(self.agent, self.env, seed=0, by_steps=False)
        played: list[gate.Episode] = []
        while sum(x.decisions for x in played) < FEWEST_DECISIONS:
            played.append(gate.play(self.agent, self.env, seed=1 + len(played), by_steps=False))
        return 1e9 * sum(x.cpu_seconds for x in played) / sum(x.steps for x in played)


def coverage() -> None:
    models: dict[str, list[str]] = {}
    for name, make in TASKS.items():
        env = make()
        with RootParallelMCTSAgent(env, n_trials=2, horizon=2, backend="serial") as agent:
            agent.predict(env.reset(seed=0)[0])
            models.setdefault(agent.model_name, []).append(name)
    for model, names in models.items():
        print(f"{model}: {', '.join(names)}")


def step_costs() -> None:
    for title, options in {"The default agent": {}, "The tree search": TREE}.items():
        print(title)
        row("Env", "Traced, ns", "Clone, ns", "Clone / traced", "Traced / hand-written")
        for name in TIMED:
            compare_costs(name, options)


def compare_costs(name: str, options: dict[str, Any]) -> None:
    """The clone gets a fixed horizon and some 4,000 steps, or a decision would take seconds."""
    make, decisions = TASKS[name], 1 if options else 8
    for_clone = {"horizon": 30, "model": "clone"} | ({**options, "n_trials": 10} if options else {})
    players = [Player(make(), decisions, **options), Player(make(), 1, **for_clone)]
    if name in HAND_WRITTEN:
        players.append(Player(make().env, decisions, **options))
    turns = [[player.turn() for player in players] for _ in range(TURNS)]
    traced, clone, *by_hand = map(median, zip(*turns, strict=True))
    slowdown = f"{traced / by_hand[0]:.1f}" if by_hand else ""
    row(name, f"{traced:,.0f}", f"{clone:,.0f}", f"{clone / traced:.0f}", slowdown)


def against_tree() -> None:
    """Over whole episodes, so that the default's long first decision counts as it should."""
    row("Env", "The default, ns a step", "The tree search", "Ratio")
    for name in TIMED:
        players = Player(TASKS[name](), 1), Player(TASKS[name](), 20, **TREE)
        turns = [(players[0].episodes(), players[1].turn()) for _ in range(TURNS)]
        default, tree = map(median, zip(*turns, strict=True))
        row(name, f"{default:,.0f}", f"{tree:,.0f}", f"{default / tree:.1f}")


def first_actions() -> None:
    """In a cache of its own, from which the traced steps are deleted before each env."""
    with tempfile.TemporaryDirectory() as cache:
        seconds = first_action("narrow", cache)["seconds"]
        print(f"With nothing cached, as after installing: {seconds:.1f} s")
        row("Env", "Cold, s", "Warm, s", "Of which imports, s", "Same plan")
        for name in STARTED:
            for file in Path(cache).rglob("native.advance_*"):
                file.unlink()
            cold, warm = first_action(name, cache), first_action(name, cache)
            times = (f"{x:.1f}" for x in (cold["seconds"], warm["seconds"], warm["imports"]))
            row(name, *times, "yes" if cold["plan"] == warm["plan"] else "no")


def first_action(name: str, cache: str) -> dict[str, Any]:
    """The seconds that a new process takes, imports included, and the actions that it plans."""
    variables = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--act", name]
    done = subprocess.run(command, env=variables, capture_output=True, check=True)
    return json.loads(done.stdout)


def act(name: str) -> None:
    imports, env = time.process_time(), TASKS[name]()
    with RootParallelMCTSAgent(env, backend="serial", seed=0) as agent:
        decision = agent.plan(env.reset(seed=0)[0])
        seconds, plan = time.process_time(), np.asarray(decision.planned_actions).tolist()
    print(json.dumps({"seconds": seconds, "imports": imports, "plan": plan}))


PARTS = {"coverage": coverage, "steps": step_costs, "tree": against_tree, "start": first_actions}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--act", choices=TASKS, help="only take a first action in this env")
    arguments = parser.parse_args()
    if arguments.act:
        act(arguments.act)
    else:
        for part in arguments.parts:
            PARTS[part]()
            print()
