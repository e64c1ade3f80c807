"""What the action space allows, as a table that compiled code can read."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import is_choice, leaf_box, leaves
from gpr2p_agents.errors import InputError
from gpr2p_agents.jit import inline, kernel

# The table's rows. It has a column for each number of a flat action.
LOW, HIGH, KIND, MASK_START = range(4)
DOUBLE, SINGLE, INTEGER, CHOICE = range(4)  # the kinds
NO_MASK = np.zeros(0, np.bool_)


def make_layout(space: spaces.Space) -> np.ndarray:
    columns, mask_start = [], 0
    for leaf in leaves(space):
        if is_choice(leaf):
            kind = CHOICE
        elif leaf.dtype.kind != "f":
            kind = INTEGER
        else:
            kind = SINGLE if leaf.dtype == np.float32 else DOUBLE
        for low, high in leaf_box(leaf).T:
            columns.append((low, high, kind, mask_start))
            mask_start += high - low + 1 if kind == CHOICE else 0
    return np.array(columns, float).T.copy()


def centre_of(layout: np.ndarray) -> np.ndarray:
    """The middle of each number's range; if it is unbounded, its point nearest to zero."""
    with np.errstate(invalid="ignore"):
        middle = (layout[LOW] + layout[HIGH]) / 2
    return np.where(np.isfinite(middle), middle, np.clip(0.0, layout[LOW], layout[HIGH]))


def half_widths_of(layout: np.ndarray, largest: np.ndarray | float = 1.0) -> np.ndarray:
    """Of each number's range; if it is unbounded, twice the `largest` number in use."""
    half = (layout[HIGH] - layout[LOW]) / 2
    return np.where(np.isfinite(half), half, 2 * np.maximum(largest, 1.0))


def mask_size(layout: np.ndarray) -> int:
    """A mask has a flag for each option of each choice in turn, as in sb3-contrib."""
    return sum(option_counts(layout))


def option_counts(layout: np.ndarray, least_kind: int = CHOICE) -> list[int]:
    """Of each number; 0 unless it is a choice or, given that kind, an integer."""
    counts = np.where(layout[KIND] >= least_kind, layout[HIGH] - layout[LOW] + 1, 0)
    return np.minimum(counts, 2.0**62).astype(np.int64).tolist()


def checked_mask(mask: Any, layout: np.ndarray, source: str) -> np.ndarray:
    """The flat mask of a state in which an action must be taken."""
    if isinstance(mask, tuple):  # Gymnasium's form for MultiDiscrete
        mask = np.concatenate([np.ravel(part) for part in mask])
    flags, size = np.array(mask, np.bool_).ravel(), mask_size(layout)
    if flags.size != size:
        raise InputError(
            f"{source} has {flags.size} flags; give {size}, one for each option of each discrete "
            "choice in the action space."
        )
    if not leaves_a_choice(layout, flags):
        raise InputError(f"{source} allows no action. Allow one, or end the episode there.")
    return flags


def env_mask(mask: Any, layout: np.ndarray) -> np.ndarray | None:
    """None if it allows nothing: many envs end only at the step after the last choice."""
    if mask is None or not np.any(mask):
        return None
    return checked_mask(mask, layout, "The env's action mask")


@kernel
def leaves_a_choice(layout: np.ndarray, mask: np.ndarray) -> bool:
    for d in range(layout.shape[1] if len(mask) else 0):
        start, count = int(layout[MASK_START, d]), int(layout[HIGH, d] - layout[LOW, d]) + 1
        if layout[KIND, d] == CHOICE and not mask[start : start + count].any():
            return False
    return True


@inline
def allowed(layout: np.ndarray, d: int, number: float, mask: np.ndarray) -> float:
    """The nearest value that number `d` of an action may have. The mask may be empty."""
    number = min(max(number, layout[LOW, d]), layout[HIGH, d])
    kind = layout[KIND, d]
    if kind == SINGLE:
        return float(np.float32(number))
    if kind == DOUBLE:
        return number
    number = np.rint(number)
    if kind == INTEGER or not len(mask):
        return number
    return _nearest_option(layout, d, number, mask)


@inline
def _nearest_option(layout: np.ndarray, d: int, number: float, mask: np.ndarray) -> float:
    low, start = layout[LOW, d], int(layout[MASK_START, d])
    if mask[start + int(number - low)]:
        return number
    nearest, distance = number, math.inf
    for option in range(int(layout[HIGH, d] - low) + 1):
        if mask[start + option] and abs(low + option - number) < distance:
            nearest, distance = low + option, abs(low + option - number)
    return nearest


@kernel
def conform(layout: np.ndarray, action: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The nearest flat action that the space and the mask allow."""
    nearest = np.empty(len(action))
    for d in range(len(action)):
        nearest[d] = allowed(layout, d, action[d], mask)
    return nearest


@kernel
def conform_rows(layout: np.ndarray, actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """`conform` for each of `actions` (A, D), in place; with a mask each, or one for all."""
    for a, row in enumerate(actions):
        for d, number in enumerate(conform(layout, row, masks[min(a, len(masks) - 1)])):
            row[d] = number  # Assigning a slice takes seconds to compile.
    return actions


def all_actions(layout: np.ndarray, most: int) -> np.ndarray | None:
    """Every action (A, D), the last number changing fastest; None if there are more than `most`."""
    counts = option_counts(layout, INTEGER)
    if not 0 < math.prod(counts) <= most:
        return None
    return layout[LOW] + np.arange(math.prod(counts))[:, None] // _strides(counts) % counts


def places_of(layout: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """(..., 1) of these choices among `all_actions`."""
    return (actions - layout[LOW]) @ _strides(option_counts(layout))[:, None]


def one_choice(layout: np.ndarray) -> np.ndarray:
    """The layout of a choice among `all_actions`."""
    return np.array([[0], [math.prod(option_counts(layout)) - 1], [CHOICE], [0]], float)


def _strides(counts: list[int]) -> np.ndarray:
    return math.prod(counts) // np.cumprod(counts)
