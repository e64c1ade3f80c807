"""`extend_survival`: while only survival counts, plans are longer and their variations gentler."""

import numpy as np

from gpr2p_agents.search.tree.harvest import Harvest
from gpr2p_agents.settings import Settings

_SMOOTHNESS, _STEP = 4, 0.5  # at most; of step_size


def only_survival_counts(harvest: Harvest) -> bool:
    """Whether trials tend to end early, with returns that mostly tie."""
    if harvest.steps > 0.75 * harvest.plans.shape[1] * harvest.visits.sum():
        return False
    return 2 * len(np.unique(harvest.values)) <= len(harvest.values)


def variation_shape(settings: Settings, surviving: bool) -> tuple[int, float]:
    """(smoothness, step_size). What can fall over survives short, gentle variations more often."""
    if surviving:
        return min(settings.smoothness, _SMOOTHNESS), settings.step_size * _STEP
    return settings.smoothness, settings.step_size
