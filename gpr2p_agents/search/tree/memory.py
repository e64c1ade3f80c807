"""Carries a plan from one decision to the next, but never into another episode."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.search.protocols import Simulator
from gpr2p_agents.search.tree.harvest import Harvest
from gpr2p_agents.search.tree.survival import only_survival_counts
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import numbers_in

_SAMPLES = 6


class Start(NamedTuple):
    """The plans that a decision's trees take in turn, and whether only survival counts."""

    plans: np.ndarray  # (P, horizon, D)
    surviving: bool


@dataclass(frozen=True)
class Memory:
    """The last decision for one env."""

    factory: Callable[[], Simulator]  # of that decision: the env may have been rebuilt since
    state: Any
    seen: np.ndarray  # the observation's numbers
    action: Any
    before: Start
    after: Start

    def leads_to(self, seen: np.ndarray, simulator: Simulator, stochastic: bool) -> bool:
        """Whether the action could have produced this observation.

        A plain `predict` loop does not say when an episode starts, so the model is asked.
        """
        outcomes = []
        try:
            for seed in range(_SAMPLES if stochastic else 1):
                simulator.restore(self.state, seed)
                observation, _, terminated, truncated = simulator.step(copy.copy(self.action))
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


def next_start(harvest: Harvest, fresh: np.ndarray, settings: Settings) -> Start:
    """The trees' best plan, moved on one step. Every fourth tree starts from `fresh` instead."""
    surviving = settings.extend_survival and only_survival_counts(harvest)
    best = harvest.plans[harvest.plan_values.argmax()]
    plans = np.empty((4, settings.longest_horizon if surviving else settings.horizon, len(fresh)))
    kept = best[1 : plans.shape[1] + 1]
    plans[:, : len(kept)], plans[:, len(kept) :] = kept, best[-1]
    plans[1] = fresh  # a carried plan may be in a rut, or only just safe
    return Start(plans, surviving)
