"""A way to act from the root. T counts steps, D the numbers of an action, F the features."""

from typing import NamedTuple

import numpy as np

FOREVER = 2**40


class Table(NamedTuple):
    """An action for each state that it knows, as a hash table with linear probing."""

    keys: np.ndarray  # (2ⁿ,) uint64; 0 marks an empty slot
    actions: np.ndarray  # (2ⁿ, D)
    by_history: bool  # whether a key stands for the whole episode so far, or for one observation


class Candidate(NamedTuple):
    """Some actions, perhaps with linear feedback, and then the guide's policy.

    `Candidate(actions)` is a plain sequence. With actions of shape (C, T, D) it is a family of C
    candidates, which are played in one batch. A flat action holds the numbers of the space's parts,
    and is moved to the nearest one that the space and the mask allow.
    """

    actions: np.ndarray
    """(T, D). Until the handover, the last one is repeated as needed."""
    gains: np.ndarray | None = None
    """(D, F), or (C, D, F). Until the handover, `gains @ features` is added to each action."""
    handover: int | None = None
    """The step from which the policy acts, plus any of `actions` that are left. By default T."""
    table: Table | None = None
    """Takes the policy's place in the states that it knows."""

    @property
    def length(self) -> int:
        return self.actions.shape[-2]

    def member(self, index: int | np.ndarray) -> "Candidate":
        """One of a family, or some."""
        gains = self.gains if self.gains is None or self.gains.ndim == 2 else self.gains[index]
        return self._replace(actions=self.actions[index], gains=gains)

    def after(self, steps: int) -> "Candidate":
        """What is left of it once so many steps have been taken."""
        handover = self.length if self.handover is None else self.handover
        if handover <= max(self.length, steps):
            actions = self.actions[steps:]
        else:
            actions = self.actions[min(steps, self.length - 1) :]
        return Candidate(actions, self.gains, max(handover - steps, 0), self.table)
