"""Random numbers from a counter (SplitMix64), so that no generator is shared with anyone."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from gpr2p_agents.jit import inline, kernel

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_BINS = 1024
_TAIL_BINS = 4
_QUANTILES = np.array([0.0] + [NormalDist().inv_cdf(k / _BINS) for k in range(1, _BINS)])


@inline
def bits_at(seed: Any, position: Any) -> Any:
    """64 random bits: entry `position` of the stream `seed`."""
    z = np.uint64(seed) + np.uint64(position + 1) * _STRIDE
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def draw(tree: Any) -> Any:
    """The next 64 bits of a tree's stream."""
    tree.draws += 1
    return bits_at(tree.seed, tree.draws)


@inline
def uniform(bits: Any) -> float:
    """In [0, 1)."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@inline
def normal(bits: Any) -> float:
    """A standard normal: interpolated quantiles in the body, exact sampling in the tails."""
    position = uniform(bits) * _BINS
    k = np.uint64(position)
    if _TAIL_BINS <= position < _BINS - _TAIL_BINS:
        low = _QUANTILES[k]
        return low + (position - k) * (_QUANTILES[k + np.uint64(1)] - low)
    return math.copysign(_tail(bits), position - _TAIL_BINS)


@inline
def _tail(bits: Any) -> float:
    """Marsaglia's rejection method."""
    edge = _QUANTILES[_BINS - _TAIL_BINS]
    position = 0
    while True:
        x = math.sqrt(edge * edge - 2.0 * math.log(1.0 - uniform(bits_at(bits, position))))
        if uniform(bits_at(bits, position + 1)) * x <= edge:
            return x
        position += 2


@kernel
def normals(seed: int, start: int, size: int) -> np.ndarray:
    """Entries `start` onward of a stream of standard normals."""
    out = np.empty(size)
    for k in range(size):
        out[k] = normal(bits_at(seed, start + k))
    return out
