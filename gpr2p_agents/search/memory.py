"""Carries a plan from one decision to the next, but never into another episode."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.models.protocols import Simulator
from gpr2p_agents.search.engine import Harvest
from gpr2p_agents.spaces import numbers_in

_SAMPLES = 6


@dataclass(frozen=True)
class Memory:
    """The last decision for one env."""

    simulator: Simulator  # of that decision: the env may have been rebuilt since
    state: Any
    seen: np.ndarray  # the observation's numbers
    action: Any
    plan_before: np.ndarray
    plan_after: np.ndarray

    def leads_to(self, seen: np.ndarray, stochastic: bool) -> bool:
        """Whether the action could have produced this observation.

        A plain `predict` loop does not say when an episode starts, so the model is asked.
        """
        simulator, outcomes = self.simulator, []
        try:
            for seed in range(_SAMPLES if stochastic else 1):
                simulator.restore(self.state, seed)
                observation, _, terminated, truncated = simulator.step(self.action.copy())
                if not (terminated or truncated):
                    outcomes.append(numbers_in(observation))
        finally:
            getattr(simulator, "release", lambda: None)()
        if not outcomes or not seen.size or any(o.shape != seen.shape for o in outcomes):
            return False
        first = outcomes[0]
        noise = max((_distance(first, other) for other in outcomes[1:]), default=0.0)
        model_error = 0.1 * _distance(first, self.seen) + 1e-6
        return _distance(first, seen) <= 3 * noise + model_error


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    gaps = a - b
    return math.sqrt(gaps @ gaps)


def next_plan(harvest: Harvest) -> np.ndarray:
    """The trees' best plan, moved on one step."""
    plan = harvest.plans[harvest.plan_values.argmax()]
    return np.concatenate([plan[1:], plan[-1:]])
