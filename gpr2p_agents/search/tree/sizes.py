"""The limit on the memory of a decision's trees."""

import functools
from typing import Any

import cloudpickle

from gpr2p_agents.errors import InputError
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.tree.forest import forest_bytes
from gpr2p_agents.settings import Settings

MAX_BYTES = 2 * 2**30


def check_size(settings: Settings, action_size: int, state_bytes: int) -> int:
    """Refuse trees past the memory limit. Returns the most trials that a tree may have."""
    size = functools.partial(
        forest_bytes, settings.n_trees, settings.longest_horizon, state_bytes, action_size
    )
    needed = size(settings.n_trials or 1)
    if needed > MAX_BYTES:
        raise InputError(
            f"The trees would need {needed / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. Lower n_trees, n_trials or horizon."
        )
    return settings.n_trials or (MAX_BYTES - size(0)) // (size(1) - size(0))


def state_bytes(state: Any, recipe: Recipe) -> int:
    """Roughly what a tree spends on storing one state."""
    if recipe.compiled:
        return 8 * len(state[0])
    try:
        return len(cloudpickle.dumps(state)) + 200
    except Exception:  # a state that cannot be pickled can still be planned on in this process
        return 1000
