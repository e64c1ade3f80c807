"""Reads what a Python step returns."""

from typing import Any

import numpy as np

from gpr2p_agents.errors import InputTypeError


def as_reward(reward: Any, source: str) -> float:
    """For a reward that `float` refuses. `source` is who returned it."""
    try:
        return float(np.asarray(reward).item())
    except (TypeError, ValueError):
        raise InputTypeError(
            f"{source} returned the reward {reward!r}, and a plan needs one number. Sum or weigh "
            "its parts, for example with `gymnasium.wrappers.TransformReward`."
        ) from None
