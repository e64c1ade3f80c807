"""What `plan` returns."""

from dataclasses import dataclass
from typing import Any

from gpr2p_agents.aggregators import RootStatistics


@dataclass(frozen=True, eq=False)
class Decision:
    """An action with its evidence. Times are in seconds; counts are summed over the trees."""

    action: Any
    statistics: RootStatistics
    search_time: float
    aggregation_time: float
    n_trials: int
    n_steps: int
