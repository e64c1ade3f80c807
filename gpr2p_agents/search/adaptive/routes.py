"""A long sequence of actions with what came of it: the form in which strategies are compared."""

import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.search.adaptive.trials import Played
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING, TERMINATED

_RECENT = 64  # steps, at most, whose mean reward is taken to go on


class Route(NamedTuple):
    actions: np.ndarray  # (L, D)
    rewards: np.ndarray  # (L,)
    end: int  # RUNNING, TERMINATED or TRUNCATED
    features: np.ndarray | None = None  # (L, F) before each action, where feedback needs them

    @classmethod
    def empty(cls, action_size: int) -> "Route":
        return cls(np.empty((0, action_size)), np.empty(0), RUNNING)

    @classmethod
    def of(cls, played: Played, b: int) -> "Route":
        length = played.lengths[b]
        return cls(played.actions[b, :length], played.rewards[b, :length], int(played.ends[b]))

    @property
    def length(self) -> int:
        return len(self.rewards)

    @property
    def rate(self) -> float:
        """The mean reward of its last steps."""
        recent = self.rewards[-min(max(self.length // 2, 1), _RECENT) :]
        return float(recent.mean()) if len(recent) else 0.0

    @property
    def has_stalled(self) -> bool:
        """Whether no step of its last quarter earns the mean of an earlier one."""
        if self.length < 4:
            return False
        *earlier, last = np.array_split(self.rewards, 4)
        return max(quarter.mean() for quarter in earlier) > last.max() + 1e-9 * abs(last.max())

    def then(self, other: "Route") -> "Route":
        actions = np.concatenate([self.actions, other.actions])
        return Route(actions, np.concatenate([self.rewards, other.rewards]), other.end)

    def head(self, length: int) -> "Route":
        if length >= self.length:
            return self
        return Route(self.actions[:length], self.rewards[:length], RUNNING)

    def rest(self, steps: int) -> "Route":
        return Route(self.actions[steps:], self.rewards[steps:], self.end)

    def value(self, gamma: float, until: int = 0) -> float:
        """Its discounted return; if it has not ended, continued at its rate up to step `until`."""
        if self.length and self.rewards[-1] == -math.inf:
            return RULED_OUT * (1 + 1 / self.length)
        more = max(until - self.length, 0) if self.end == RUNNING else 0
        rewards = np.concatenate([self.rewards, np.full(more, self.rate)])
        value = float((rewards * gamma ** np.arange(len(rewards))).sum())
        if not math.isfinite(value):
            raise NanRewardError
        return value

    def is_failure(self, gamma: float) -> bool:
        """Whether it terminates, and going on as before for a while would have been no worse."""
        if self.end != TERMINATED:
            return False
        before = self.head(self.length - 1)
        return self.value(gamma) <= before.value(gamma, until=self.length + 8) and self.length > 1

    def is_success(self, gamma: float) -> bool:
        return self.end == TERMINATED and not self.is_failure(gamma)
