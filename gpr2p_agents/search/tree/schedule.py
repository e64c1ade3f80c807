"""Progressive widening, and UCT's square roots, as a table over the visit count."""

import numpy as np

from gpr2p_agents.search.tree.forest import SCHEDULE
from gpr2p_agents.settings import Settings


def make_schedule(
    settings: Settings, capacity: int, n_choices: int, stochastic: bool
) -> np.ndarray:
    """For trees of up to `capacity` trials. All `n_choices` discrete actions are open at once."""
    visits = np.maximum(np.arange(capacity + 2.0), 1)

    def widening(factor: float, power: float) -> np.ndarray:
        return np.clip(factor * visits**power + 1e-9, 1, capacity + 1)  # the cast floors it

    actions = widening(settings.action_widening, settings.action_widening_power)
    successors = widening(settings.state_widening, settings.state_widening_power)
    schedule = np.empty(len(visits), SCHEDULE)
    schedule["actions"] = n_choices or actions
    schedule["successors"] = successors if stochastic else 1
    schedule["urge"], schedule["doubt"] = np.sqrt(2 * np.log(visits)), visits**-0.5
    return schedule
