"""A batch of rollouts, and what came of it.

B counts rollouts, H their steps, D the numbers of an action, F the features of an observation, and
M the flags of a mask.
"""

import math
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.rollouts.control import Control
from gpr2p_agents.search.protocols import RULED_OUT

MAX_FEATURES = 512
Rows = TypeVar("Rows", "States", "Trajectories")


def feature_stride(n_numbers: int) -> int:
    """The features of a large observation, such as an image, are every n-th of its numbers."""
    return 1 if n_numbers <= MAX_FEATURES else -(-n_numbers // MAX_FEATURES) | 1  # odd: all colours


class States(NamedTuple):
    """States that rollouts can start from, a row each."""

    data: np.ndarray  # in the model's own form
    features: np.ndarray  # (n, F)
    masks: np.ndarray  # (n, M); M is 0 without discrete choices
    times: np.ndarray  # (n,) the steps since the episode began
    worlds: np.ndarray  # (n,) rows of a compiled model's params

    def take(self, rows: np.ndarray) -> "States":
        """`rows` are numbers, not flags."""
        return States(*[column.take(rows, axis=0) for column in self])


class Rollouts(NamedTuple):
    starts: States
    params: np.ndarray  # (worlds, P) of a compiled model
    origins: np.ndarray  # (B,) rows of `starts`
    seeds: np.ndarray  # (B,) uint64; rollouts with equal seeds meet the same noise
    pushes: np.ndarray  # (B, H, D) disturbances that the model adds to actions; H = 0 for none
    control: Control
    depth: int
    record: bool  # whether to keep each step's features and mask
    keep: bool  # whether the last states are to be played on from

    def take(self, rows: slice) -> "Rollouts":
        control = self.control
        control = control._replace(
            members=control.members[rows], noise=control.noise[rows], seed=control.seed + rows.start
        )
        columns = {name: getattr(self, name)[rows] for name in ("origins", "seeds", "pushes")}
        return self._replace(control=control, **columns)


class Trajectories(NamedTuple):
    """Past a rollout's length, rewards are zero and all else is undefined."""

    actions: np.ndarray  # (B, H, D)
    rewards: np.ndarray  # (B, H)
    lengths: np.ndarray  # (B,)
    previews: np.ndarray  # (B,) the steps that a shield took beside those
    ends: np.ndarray  # (B,) RUNNING, TERMINATED or TRUNCATED
    tails: np.ndarray  # (B,) the user's value of the last state, or 0
    features: np.ndarray  # (B, H + 1, F) from the start on, if recorded; else (B, 0, F)
    masks: np.ndarray  # (B, H + 1, M) likewise
    last: States

    @classmethod
    def blank(cls, rollouts: Rollouts) -> "Trajectories":
        """Its last states are the first ones, until it is played."""
        size, depth = len(rollouts.origins), rollouts.depth
        last = rollouts.starts.take(rollouts.origins)
        n_recorded = depth + 1 if rollouts.record else 0
        return cls(
            actions=np.empty((size, depth, rollouts.control.layout.shape[1])),
            rewards=np.zeros((size, depth)),
            lengths=np.zeros(size, np.int64),
            previews=np.zeros(size, np.int64),
            ends=np.zeros(size, np.int64),
            tails=np.zeros(size),
            features=np.empty((size, n_recorded, last.features.shape[1])),
            masks=np.empty((size, n_recorded, last.masks.shape[1]), np.bool_),
            last=last,
        )

    def returns(self, gamma: float, later: np.ndarray | None = None) -> np.ndarray:
        """Discounted, with any `later` values of the last states. It refuses NaN among the rewards.

        The later a rollout is ruled out, the less bad it counts.
        """
        later = np.zeros(len(self.tails)) if later is None else later
        return _discounted(self.rewards, self.lengths, self.tails, later, float(gamma))


class Engine(Protocol):
    """Plays rollouts on one kind of model."""

    drew: bool
    """Whether any rollout so far has drawn a random number."""

    def starts(self, state: Any, observation: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """A model's state as (its row of `States.data`, its observation's numbers, its params)."""

    def play(self, rollouts: Rollouts) -> Trajectories:
        """`last.times` is left to the caller."""


def joined(parts: list[Rows]) -> Rows:
    """Row after row."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])._make(
        joined(list(column)) if isinstance(column[0], States) else np.concatenate(column)
        for column in zip(*parts, strict=True)
    )


@kernel
def _discounted(
    rewards: np.ndarray, lengths: np.ndarray, tails: np.ndarray, later: np.ndarray, gamma: float
) -> np.ndarray:
    returns = np.empty(len(lengths))
    for b in range(len(lengths)):
        total, discount = 0.0, 1.0
        for t in range(lengths[b]):
            total, discount = total + discount * rewards[b, t], gamma * discount
        total += discount * tails[b]
        if lengths[b] and rewards[b, lengths[b] - 1] == -math.inf:
            total = RULED_OUT * (1.0 + 1.0 / lengths[b])
        if not math.isfinite(total):
            raise NanRewardError
        returns[b] = total + discount * later[b]
    return returns
