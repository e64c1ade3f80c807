"""Action masks, flat as sb3-contrib lays them out, and the actions that our checks take."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.search.layout import make_layout, mask_size

_WIDE = 1e3  # Bounds farther apart than this mean "no limit", and say nothing of the scale.


def flat_mask(mask: Any) -> np.ndarray | None:
    """A new vector of booleans, from one mask or from a tuple or dict of them."""
    if mask is None:
        return None
    if isinstance(mask, Mapping):
        mask = tuple(mask.values())
    if isinstance(mask, tuple | list) and any(x is None or not np.isscalar(x) for x in mask[:1]):
        parts = [part for x in mask if (part := flat_mask(x)) is not None]
        return np.concatenate(parts) if parts else None
    return np.array(mask, bool).ravel()


def reported_mask(observation: Any, info: Any, n_flags: int) -> np.ndarray | None:
    """The "action_mask" of the info, or else that of the observation if it has `n_flags` flags."""
    if isinstance(info, dict) and info.get("action_mask") is not None:
        return flat_mask(info["action_mask"])
    if n_flags and isinstance(observation, Mapping):
        mask = flat_mask(observation.get("action_mask"))
        if mask is not None and len(mask) == n_flags:
            return mask
    return None


def count_flags(space: Any) -> int:
    """The length of a flat mask for this action space."""
    return mask_size(make_layout(space))


def sample_actions(space: Any, n: int) -> list[Any]:
    space = _narrowed(copy.deepcopy(space))  # The user's own space has a random stream too.
    space.seed(0)
    return [space.sample() for _ in range(n)]


def _narrowed(space: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, _narrowed(part)) for key, part in space.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(_narrowed, space))
    if not isinstance(space, spaces.Box) or space.dtype.kind == "b":
        return space
    low, high = space.low.astype(float), space.high.astype(float)
    is_wide, centre = high / 2 - low / 2 > _WIDE / 2, np.clip(0.0, low, high)
    low = np.where(is_wide, np.maximum(low, centre - 1), low).astype(space.dtype)
    high = np.where(is_wide, np.minimum(high, centre + 1), high).astype(space.dtype)
    return spaces.Box(low, high, space.shape, space.dtype.type)


def allowed(action: Any, space: Any, mask: np.ndarray | None, seed: int) -> Any:
    """`action` with each masked choice replaced by another. None if some choice has none left."""
    if mask is None:
        return action
    remaining = mask.tolist()
    stuck = False

    def choose(choice: int, n: int) -> int:
        nonlocal stuck
        own = remaining[:n]
        del remaining[:n]
        if len(own) < n or own[choice]:
            return choice
        open_choices = [i for i, is_open in enumerate(own) if is_open]
        stuck |= not open_choices
        return open_choices[(choice + seed) % len(open_choices)] if open_choices else choice

    def amend(action: Any, space: Any) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: amend(action[key], part) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(map(amend, action, space))
        if isinstance(space, spaces.Discrete):
            return space.start + choose(int(action - space.start), int(space.n))
        if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
            start = getattr(space, "start", 0)
            sizes = np.broadcast_to(getattr(space, "nvec", 2), action.shape)
            chosen = list(map(choose, (action - start).ravel().tolist(), sizes.ravel().tolist()))
            return (np.reshape(chosen, action.shape) + start).astype(space.dtype)
        return action

    amended = amend(action, space)
    return None if stuck else amended
