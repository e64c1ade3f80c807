"""The learned policy and value, as rollouts use them and as files hold them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.networks.network import (
    Layers,
    activations,
    first_outputs,
    size_of,
)
from gpr2p_agents.search.layout import HIGH, LOW, centre_of, half_widths_of, option_counts

N_CLOCKS = 2
"""The inputs that tell the time left. They follow the features, and are 0 far from the end."""

CLOCK_SPAN = 256
_INPUT_LIMIT = 8.0  # standard deviations


class Scaling(NamedTuple):
    """From features (F,) and the steps left to a network's inputs."""

    mean: np.ndarray  # (F,)
    factor: np.ndarray  # (F,)
    span: float  # the steps left from which on the clocks run


class Policy(NamedTuple):
    """The outputs are a number for each continuous action number, and a logit for each option."""

    scaling: Scaling
    weights: Layers  # empty if nothing has been learned: all outputs are then 0
    box: np.ndarray  # (3, D): the action for an output of 0, the range of actions, the noise
    is_joint: bool = False  # whether the logits are one for each whole action, as in `all_actions`

    @classmethod
    def idle(cls, layout: np.ndarray) -> "Policy":
        """Its action is zero where the space holds that, else the middle."""
        nothing = np.zeros((0, 0), np.float32)
        scaling = Scaling(np.zeros(0), np.zeros(0), 1.0)
        nearest, half = np.clip(0.0, layout[LOW], layout[HIGH]), half_widths_of(layout)
        action = np.where(nearest != 0, centre_of(layout), nearest)
        return cls(scaling, (nothing, nothing, nothing), np.array([action, half, half]))

    @property
    def n_weights(self) -> int:
        return size_of(self.weights)


class Value(NamedTuple):
    """rate × (discounted steps left) + scale × a network's output."""

    networks: tuple[Layers, ...]  # the lowest counts
    rate: float
    scale: float
    discount: float
    takes_actions: bool = False  # whether they also read the policy's action

    def of(self, inputs: np.ndarray, left: np.ndarray) -> np.ndarray:
        outputs = functools.reduce(np.minimum, (first_outputs(x, inputs) for x in self.networks))
        return self.rate * duration(left, self.discount) + self.scale * outputs


class Guide(NamedTuple):
    policy: Policy
    value: Value
    episode_limit: int | None = None  # at which `learn` has seen the env end its episodes itself
    risk: float = 0.0  # the worst rare loss of one action against another that it has met lately
    shield: float = -math.inf  # its policy avoids any action that ends the episode with less reward

    def values(self, features: np.ndarray, left: np.ndarray) -> np.ndarray:
        """(B,) of states with these features (B, F) and steps left (B,)."""
        inputs = encoded(self.policy.scaling, features, left)
        if self.value.takes_actions:
            means = activations(self.policy.weights, inputs)[-1][:, : self.policy.box.shape[1]]
            inputs = np.concatenate([inputs, np.tanh(means)], axis=1)
        return self.value.of(inputs, left)

    @property
    def n_value_weights(self) -> int:
        own = sum(map(size_of, self.value.networks))
        return own + self.value.takes_actions * self.policy.n_weights


class Standardiser:
    """The running mean and spread of the features."""

    def __init__(self, n_features: int, span: float) -> None:
        self._sums, self._count, self._span = np.zeros((2, n_features)), 0, float(span)
        self.scaling = Scaling(np.zeros(n_features), np.ones(n_features), self._span)
        self._is_frozen = False

    def add(self, features: np.ndarray) -> None:
        if not self._is_frozen:
            self._count += len(features)
            mean, factor = _standardise(features, self._sums, self._count)
            self.scaling = Scaling(mean, factor, self._span)

    def freeze(self, scaling: Scaling) -> None:
        self.scaling, self._is_frozen = scaling, True


@kernel
def duration(left: np.ndarray, discount: float) -> np.ndarray:
    """The sum of the discounts over the steps left."""
    sums, decay = np.empty(len(left)), math.log(max(discount, 1e-300))
    for b, steps in enumerate(left):
        is_repeat = b > 0 and steps == left[b - 1]  # as it mostly is
        sums[b] = sums[b - 1] if is_repeat else -math.expm1(steps * decay) / (1 - discount)
    return sums


def n_outputs(layout: np.ndarray, is_joint: bool = False) -> int:
    """A joint policy has none unless the action consists of choices."""
    counts = option_counts(layout)
    return math.prod(counts) if is_joint else sum(count or 1 for count in counts)


@inline
def encode(scaling: Scaling, features: np.ndarray, left: float, inputs: np.ndarray) -> None:
    n = len(features)
    for f in range(n):
        score = (features[f] - scaling.mean[f]) * scaling.factor[f]
        inputs[f] = 0.0 if math.isnan(score) else min(max(score, -_INPUT_LIMIT), _INPUT_LIMIT)
    inputs[n] = 2.0 * max(1.0 - left / scaling.span, 0.0)
    inputs[n + 1] = 2.0 * max(1.0 - left / 16.0, 0.0) ** 2


@kernel
def encoded(scaling: Scaling, features: np.ndarray, left: np.ndarray) -> np.ndarray:
    inputs = np.empty((len(features), features.shape[1] + N_CLOCKS), np.float32)
    for b in range(len(features)):
        encode(scaling, features[b], left[b], inputs[b])
    return inputs


@kernel
def _standardise(
    features: np.ndarray, sums: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    for row in features:
        for f, number in enumerate(row):
            if abs(number) < 1e100:
                sums[0, f] += number
                sums[1, f] += number * number
    mean = sums[0] / count
    spread = np.sqrt(np.maximum(sums[1] / count - mean * mean, 0.0))
    spreads = np.sort(spread[spread > 1e-6 * np.abs(mean)])
    n = len(spreads)
    # A feature that has hardly varied yet must not swamp the others once it does.
    floor = 0.03 * ((spreads[(n - 1) // 2] + spreads[n // 2]) / 2) if n else 1.0
    return mean, 1 / (spread + floor)
