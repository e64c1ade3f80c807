"""Compare your own aggregator with built-in ones, on the same starts."""

import numpy as np
from gymnasium.spaces import Box

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.aggregators import GPR2P, RootStatistics


def elite_mean(statistics: RootStatistics, action_space: Box) -> np.ndarray:
    """The mean of the ten best actions, weighted by their visits."""
    elite = np.argsort(statistics.values)[-10:]
    return np.average(statistics.actions[elite], axis=0, weights=statistics.visits[elite])


for name, aggregator in {"mine": elite_mean, "max": "max", "GP": GPR2P(length_scale=0.65)}.items():
    options = {"aggregator": aggregator, "n_trials": 60, "seed": 0}
    with RootParallelMCTSAgent("GPR2P/NarrowCorridor-v0", **options) as agent:
        print(f"{name}: {agent.evaluate(20).lengths.mean():.1f} steps")
