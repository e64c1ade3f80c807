"""What counts as success on Gymnasium's tasks, and confidence intervals."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Goal = Callable[[Any, bool], bool]
"""Whether the goal holds, given the unwrapped env after a step and that step's `terminated`."""


def _upright(env: Any, terminated: bool) -> bool:
    angle, speed = env.state
    return abs(math.remainder(angle, math.tau)) <= 0.1 and abs(speed) <= 0.5


def _landed(env: Any, terminated: bool) -> bool:
    at_rest = terminated and not env.lander.awake
    return at_rest and env.helipad_x1 <= env.lander.position.x <= env.helipad_x2


_GOALS: dict[str, Goal] = {
    "gymnasium.envs.classic_control.pendulum": _upright,
    "gymnasium.envs.classic_control.continuous_mountain_car": lambda _, terminated: terminated,
    "gymnasium.envs.box2d.lunar_lander": _landed,
}


def goal_of(env: Any) -> Goal | None:
    """The goal of a Gymnasium task that does not report `info["is_success"]` itself."""
    return _GOALS.get(type(env).__module__)


def mean_interval(values: Sequence[float] | np.ndarray) -> tuple[float, float, float]:
    """(mean, low, high): Student's 95% interval, which is NaN for one value."""
    from scipy.special import stdtrit

    n, mean = len(values), float(np.mean(values))
    margin = stdtrit(n - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(n) if n > 1 else math.nan
    return mean, mean - float(margin), mean + float(margin)


def wilson_interval(successes: int, n: int) -> tuple[float, float, float]:
    """(rate, low, high): Wilson's 95% interval."""
    from scipy.stats import binomtest

    interval = binomtest(int(successes), n).proportion_ci(method="wilson")
    return successes / n, float(interval.low), float(interval.high)
