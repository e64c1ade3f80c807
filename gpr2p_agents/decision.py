"""What `plan` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpr2p_agents.aggregators import RootStatistics


@dataclass(frozen=True, eq=False)
class Decision:
    """An action with its evidence. Times are in seconds; counts are of the whole search."""

    action: Any
    statistics: RootStatistics
    search_time: float
    aggregation_time: float
    n_trials: int
    n_steps: int
    planned_actions: Any = field(default=(), kw_only=True)
    """The actions that the search expects to take, from `action` on."""
    predicted_return: float = field(default=np.nan, kw_only=True)
    """Their discounted return; under noise, the mean over the scenarios that were played.
    The adaptive search adds its estimate of what follows them."""
    predicted_rewards: np.ndarray | None = field(default=None, kw_only=True)
    """One for each planned action, in a typical scenario. The tree search keeps none."""
    proposer: str = field(default="uct", kw_only=True)
    """The one whose candidate the action came from, or was made from by the aggregator."""
