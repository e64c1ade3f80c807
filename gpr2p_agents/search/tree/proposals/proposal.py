"""The part of the tree search that can be swapped: how a trial is proposed and backed up."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Proposal(NamedTuple):
    """Four functions, marked `@inline`, that UCT calls for tree `i` of a forest."""

    name: str
    keeps_plan: bool
    """Whether each tree has a best plan: offsets to the rollout policy, in the tree too."""
    scenario: Callable[..., Any]
    """(forest, i, rules) -> the seed of the trial's noise."""
    propose: Callable[..., None]
    """(forest, batch, i, lane, is_new): fill the lane's offsets, and those of a new edge."""
    update: Callable[[float, float, int], float]
    """(an edge's value, the trial's return, the visits with it) -> the edge's new value."""
    learn: Callable[..., None]
    """(forest, batch, i, lane, the trial's return): called after the backup."""
