"""The user's rollout policy and value function, as the search calls them."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from gpr2p_agents.errors import InputError


@runtime_checkable
class BatchedHook(Protocol):
    """A hook that is much cheaper for each observation when it gets many, as a network is."""

    def __call__(self, observation: Any) -> Any: ...

    def batch(self, observations: Sequence[Any]) -> np.ndarray:
        """Flat actions (B, D), or values (B,)."""


def checked_value(result: Any) -> float:
    """What `value_fn` returned, as a number."""
    value = np.asarray(result.detach() if hasattr(result, "detach") else result, float)
    if value.size != 1 or not np.isfinite(value).all():
        raise InputError(f"value_fn returned {value}; it must return one finite number.")
    return value.item()
