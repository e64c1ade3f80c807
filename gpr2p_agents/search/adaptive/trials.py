"""Trials, as the strategies ask for them and the players play them.

B counts trials, H steps, D the numbers of an action and F the features of an observation.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.jit import kernel
from gpr2p_agents.search.protocols import RULED_OUT

MAX_FEATURES = 512
NO_ACTOR = np.zeros(0, np.float32)


def feature_stride(n_numbers: int) -> int:
    """The features of a large observation, such as an image, are every n-th of its numbers."""
    return 1 if n_numbers <= MAX_FEATURES else -(-n_numbers // MAX_FEATURES) | 1  # odd: all colours


class Spots(NamedTuple):
    """States that trials can start from. They are valid within one decision."""

    states: np.ndarray  # (n, ...) in the player's own form
    features: np.ndarray  # (n, F)
    masks: np.ndarray  # (n, M); M is 0 without masks
    params: Any = None  # of a compiled model

    def take(self, rows: Any) -> "Spots":
        return Spots(self.states[rows], self.features[rows], self.masks[rows], self.params)

    def then(self, other: "Spots") -> "Spots":
        return self._replace(
            states=np.concatenate([self.states, other.states]),
            features=np.concatenate([self.features, other.features]),
            masks=np.concatenate([self.masks, other.masks]),
        )


class Trials(NamedTuple):
    """A step's action is its offset + gains · features + the actor's or the user's policy."""

    spots: Spots
    origins: np.ndarray  # (B,) rows of `spots`
    offsets: np.ndarray  # (B, H, D); playing changes them to what the space and masks allowed
    gains: np.ndarray  # (B, D, F), or (B, D, 0) for none
    seeds: np.ndarray  # (B,) uint64; trials with equal seeds meet the same noise
    actor: np.ndarray = NO_ACTOR
    keep_ends: bool = False

    def take(self, rows: np.ndarray) -> "Trials":
        return self._replace(
            origins=self.origins[rows],
            offsets=self.offsets[rows],
            gains=self.gains[rows],
            seeds=self.seeds[rows],
        )


class Played(NamedTuple):
    """Past a trial's length, rewards are zero, and actions and features undefined."""

    actions: np.ndarray  # (B, H, D)
    rewards: np.ndarray  # (B, H)
    features: np.ndarray  # (B, H + 1, F) from the start on
    lengths: np.ndarray  # (B,)
    ends: np.ndarray  # (B,) RUNNING, TERMINATED or TRUNCATED
    tails: np.ndarray  # (B,) the user's value of the last state, or 0

    @classmethod
    def blank(cls, trials: Trials) -> "Played":
        size, horizon, _ = trials.offsets.shape
        features = np.empty((size, horizon + 1, trials.spots.features.shape[1]))
        features[:, 0] = trials.spots.features[trials.origins]
        return cls(
            actions=np.empty(trials.offsets.shape),
            rewards=np.zeros((size, horizon)),
            features=features,
            lengths=np.zeros(size, np.int64),
            ends=np.zeros(size, np.int64),
            tails=np.zeros(size),
        )

    def take(self, rows: Any) -> "Played":
        return Played._make(column[rows] for column in self)

    def values(self, gamma: float) -> np.ndarray:
        """Discounted returns. The later a trial is ruled out, the less bad it counts."""
        values = _discounted(self.rewards, self.lengths, self.tails, gamma)
        if not np.isfinite(values).all():
            raise NanRewardError
        return values


class Player(Protocol):
    drew: bool
    """Whether any trial so far has drawn a random number."""

    def root(self, state: Any, observation: Any, mask: np.ndarray | None) -> Spots:
        """The model's state as the one spot of a decision."""

    def play(self, trials: Trials) -> tuple[Played, Spots | None]:
        """With `keep_ends`, also the spot that each trial reached; undefined where it ended."""


@kernel
def _discounted(
    rewards: np.ndarray, lengths: np.ndarray, tails: np.ndarray, gamma: float
) -> np.ndarray:
    values = np.empty(len(lengths))
    for b in range(len(lengths)):
        value = tails[b]
        for t in range(lengths[b] - 1, -1, -1):
            value = rewards[b, t] + gamma * value
        if lengths[b] and rewards[b, lengths[b] - 1] == -math.inf:
            value = RULED_OUT * (1.0 + 1.0 / lengths[b])
        values[b] = value
    return values


def joined(parts: list[Any]) -> Any:
    """Named tuples of arrays as one, row after row."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])._make(map(np.concatenate, zip(*parts, strict=True)))
