"""Between Gymnasium's action spaces and the flat float vectors that the search works on.

A flat action holds the numbers of the space's parts, in the space's order. A discrete choice is its
number.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.errors import InputError, InputTypeError

MAX_ACTION_SIZE = 1000
MAX_CHOICES = 10_000
_UNBOUNDED = 1e30  # a larger bound, such as the largest float32, stands for none
_CHOICES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def leaves(space: Any) -> Iterator[Any]:
    """The parts of a space that have no parts themselves."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces:
            yield from leaves(part)
    else:
        yield space


def is_choice(leaf: spaces.Space) -> bool:
    """Whether its numbers name options, which a mask can rule out and no distance relates."""
    return isinstance(leaf, _CHOICES)


def has_distances(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Box) or not any(map(is_choice, leaves(space)))


def leaf_box(leaf: Any) -> np.ndarray:
    """The lowest and highest numbers of one part, shape (2, n)."""
    if isinstance(leaf, spaces.Box):
        box = np.array([leaf.low.ravel(), leaf.high.ravel()], float)
        if leaf.dtype.kind == "i":  # Gymnasium stores an infinite bound as the type's limit
            bounded = [leaf.bounded_below.ravel(), leaf.bounded_above.ravel()]
            box = np.where(bounded, box, [[-np.inf], [np.inf]])
        if not np.abs(box).max(initial=0) < _UNBOUNDED:
            box = np.where(np.abs(box) < _UNBOUNDED, box, np.copysign(np.inf, box))
        return box
    if isinstance(leaf, spaces.MultiBinary):
        return np.repeat([[0.0], [1.0]], np.prod(leaf.shape), axis=1)
    if not is_choice(leaf):
        raise InputTypeError(
            f"The action space {leaf} is not supported. Use Box, Discrete, MultiDiscrete, "
            "MultiBinary, or a Dict or Tuple of them; gymnasium.wrappers.TransformAction can map."
        )
    counts = np.ravel(leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec)
    if counts.max(initial=0) > MAX_CHOICES:
        raise InputError(f"{leaf} has over {MAX_CHOICES} actions; offer fewer, or a Box.")
    first = np.ravel(leaf.start)
    return np.array([first, first + counts - 1], float)


def action_box(space: spaces.Space) -> np.ndarray:
    """The lowest and highest flat action, shape (2, D). Refuses a space that cannot be planned."""
    if isinstance(space, spaces.Box):
        box = leaf_box(space)
    else:
        box = np.concatenate([np.empty((2, 0)), *map(leaf_box, leaves(space))], axis=1)
    if not 0 < box.shape[1] <= MAX_ACTION_SIZE:
        raise InputError(f"An action has {box.shape[1]} numbers; use 1 to {MAX_ACTION_SIZE}.")
    return box


def to_action(flat: np.ndarray, space: Any) -> Any:
    """A flat vector as a member of the space: its structure, dtypes and bounds."""
    if isinstance(space, spaces.Box):
        numbers = flat.reshape(space.shape)
        if space.dtype.kind != "f":
            numbers = np.clip(np.rint(numbers), space.low, space.high)
        action = numbers.astype(space.dtype)
        return np.asarray(np.minimum(np.maximum(action, space.low), space.high))
    if isinstance(space, spaces.Discrete):
        return space.dtype.type(round(flat[0]))
    if is_choice(space):
        return np.rint(flat).reshape(space.shape).astype(space.dtype)
    parts, start = {}, 0
    for key, part in _parts(space).items():
        size = sum(math.prod(leaf.shape) for leaf in leaves(part))
        parts[key] = to_action(flat[start : start + size], part)
        start += size
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values())


def to_actions(flat: np.ndarray, space: Any) -> Any:
    """Rows (T, D) that the space allows, as an array of its members; a list if they have parts."""
    if space.shape is None:
        return [to_action(row, space) for row in flat]
    return flat.astype(space.dtype).reshape(-1, *space.shape)


def flatten(action: Any, space: Any) -> np.ndarray:
    """The inverse of `to_action`. An action that is flat already stays as it is."""
    has_parts = space.shape is None
    if has_parts and isinstance(action, Mapping | tuple) and len(action) == len(space):
        pieces = (flatten(action[key], part) for key, part in _parts(space).items())
        return np.concatenate([np.empty(0), *pieces])
    return np.asarray(action, float).ravel()


def flat_action(action: Any, space: Any, source: str) -> np.ndarray:
    """An action that `source`, the user's code, returned, as a flat vector."""
    try:
        flat = flatten(action, space)
    except (TypeError, ValueError, KeyError):
        flat = np.empty(0)
    if not (np.isfinite(flat).all() and _fits(flat, space)):
        raise InputError(
            f"{source} returned {action!r}; it must return a finite action of {space}."
        )
    return flat


def stack_actions(actions: list[Any], space: Any) -> Any:
    """Single actions as one batch, laid out as Gymnasium's vector envs take it."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return np.array(actions)
    parts = _parts(space).items()
    stacked = {key: stack_actions([x[key] for x in actions], part) for key, part in parts}
    return stacked if isinstance(space, spaces.Dict) else tuple(stacked.values())


def _parts(space: Any) -> dict[Any, Any]:
    return space.spaces if isinstance(space, spaces.Dict) else dict(enumerate(space.spaces))


def _fits(flat: np.ndarray, space: Any) -> bool:
    """Whether it has the right size and names real choices. A box's numbers can be clipped."""
    start = 0
    for leaf in leaves(space):
        size = math.prod(leaf.shape)
        numbers, start = flat[start : start + size], start + size
        if is_choice(leaf) and len(numbers) == size:
            low, high = leaf_box(leaf)
            if (numbers != np.clip(np.rint(numbers), low, high)).any():
                return False
    return start == len(flat)
