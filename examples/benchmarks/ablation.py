"""What the default search loses without each proposer, and without the GP, seed by seed."""

from typing import Any

import gate
import tyro
from timing import row

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.settings import PROPOSERS

# For each, envs that it is meant for, and their episodes. `beam` and `linear` are for robots.
CASES = {
    "rollout": {"joint-orders": 5, "seat-prices": 5},
    "perturbation": {"tour-14": 8, "late-jobs": 8},
    "regulator": {"platoon": 3, "tanks-30": 3},
    "long_perturbation": {"car-continuous": 4, "battery": 6},
    "uct": {"tic-tac-toe": 40},
    "novelty": {"car-continuous": 4, "lake-8": 8},
    "tracking": {"narrow": 40},
    "max": {"narrow": 40, "safety-margin": 6, "inventory": 6},
}


def run(name: str, seeds: range, **options: Any) -> gate.Run:
    env = gate.suite(robots=False, held_out=False)[name]()
    with RootParallelMCTSAgent(env, backend="serial", **options) as agent:
        return {seed: gate.play(agent, env, seed, name in gate.SCORED_BY_STEPS) for seed in seeds}


def main(cases: tuple[str, ...] = tuple(CASES), first_seed: int = 0) -> None:
    """`max` stands for `aggregator="max"`, under which no GP is fitted."""
    row("Without", "Env", "Episodes", "Change in the score")
    defaults: dict[tuple[str, int], gate.Run] = {}
    for case in cases:
        others = [name for name in PROPOSERS if name != case]
        options = {"aggregator": "max"} if case == "max" else {"proposers": others}
        for name, episodes in CASES[case].items():
            seeds = range(first_seed, first_seed + episodes)
            if (name, episodes) not in defaults:
                defaults[name, episodes] = run(name, seeds)
            change = gate.gains(run(name, seeds, **options), defaults[name, episodes])
            row(case, name, str(episodes), gate.interval(change))


if __name__ == "__main__":
    tyro.cli(main)
