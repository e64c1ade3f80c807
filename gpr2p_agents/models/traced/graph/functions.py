"""The operations of a graph that take more than one machine instruction."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gpr2p_agents.jit import inline
from gpr2p_agents.search.streams import bits_at, normal, uniform

MAX_COUNT = 1e8  # of a Poisson mean, or of a binomial's trials

# π/2 in three parts, of which the first two are short enough to be multiplied without rounding.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(1, 9))


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, rounded once."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(types.float64, types.float64, types.float64), emit


@inline
def _series(c: Any, x: float) -> float:
    x2 = x * x
    low = (c[0] + c[1] * x) + x2 * (c[2] + c[3] * x)
    high = (c[4] + c[5] * x) + x2 * (c[6] + c[7] * x)
    return x * (low + (x2 * x2) * high)


@inline
def _sine_after(angle: float, quarter_turns: float) -> float:
    """sin(angle + quarter_turns × π/2).

    Exact to the last digits, unlike `compiled.trig`: an env may well take `int(cos(0))`.
    """
    quarters = np.rint(angle * (2 / math.pi))
    x = ((angle - quarters * _HALF_PI[0]) - quarters * _HALF_PI[1]) - quarters * _HALF_PI[2]
    x = 0.0 if abs(x) > 1.0 and abs(angle) < math.inf else x  # too large to have a phase
    sine, cosine = x + x * _series(_SINE, x * x), 1.0 + _series(_COSINE, x * x)
    quarters += quarter_turns
    quadrant = quarters - 4.0 * np.floor(0.25 * quarters)
    size = cosine if (quadrant == 1.0) | (quadrant == 3.0) else sine
    return -size if quadrant >= 2.0 else size


@inline
def sin(angle: float) -> float:
    return _sine_after(angle, 0.0)


@inline
def cos(angle: float) -> float:
    return _sine_after(angle, 1.0)


@inline
def _divmod(a: float, b: float) -> tuple[float, float]:
    """As Python's: 1.0 / 0.1 rounds up to 10, but 1.0 // 0.1 is 9."""
    quotient = np.floor(a / b)
    rest = a if quotient == 0.0 else _fma(-quotient, b, a)
    too_far = ((rest < 0.0) & (b > 0.0)) | ((rest > 0.0) & (b < 0.0))
    return (quotient - 1.0 if too_far else quotient), (rest + b if too_far else rest)


@inline
def floor_divide(a: float, b: float) -> float:
    return _divmod(a, b)[0]


@inline
def remainder(a: float, b: float) -> float:
    return _divmod(a, b)[1]


@inline
def _to_integer(x: float) -> int:
    return int(x) if abs(x) <= 2.0**53 else 0


@inline
def bitwise_and(a: float, b: float) -> float:
    return np.float64(_to_integer(a) & _to_integer(b))


@inline
def poisson(mean: float, quantile: float) -> float:
    """The inverse of the distribution function, summed from nine deviations below the mean."""
    if not 0.0 < mean <= MAX_COUNT:
        return np.float64(0.0)
    spread = 9.0 * math.sqrt(mean) + 9.0
    count = max(np.floor(mean - spread), 0.0)
    mass = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1.0))
    while quantile >= mass and count < mean + spread:
        quantile -= mass
        count += 1.0
        mass *= mean / count
    return np.float64(count)


@inline
def binomial(trials: float, success: float, quantile: float) -> float:
    """The inverse of the distribution function, summed as for `poisson`."""
    if not (0.0 < success < 1.0 and 0.0 < trials <= MAX_COUNT):
        return np.float64(trials if success >= 1.0 else 0.0)
    mean = trials * success
    spread = 9.0 * math.sqrt(mean * (1.0 - success)) + 9.0
    count = max(np.floor(mean - spread), 0.0)
    ways = math.lgamma(trials + 1.0) - math.lgamma(count + 1.0) - math.lgamma(trials - count + 1.0)
    mass = math.exp(ways + count * math.log(success) + (trials - count) * math.log1p(-success))
    while quantile >= mass and count < min(trials, mean + spread):
        quantile -= mass
        count += 1.0
        mass *= (trials - count + 1.0) / count * success / (1.0 - success)
    return np.float64(count)


@inline
def gamma(shape: float, quantile: float) -> float:
    """Marsaglia and Tsang's rejection method, on a stream that `quantile` seeds."""
    if not (0.0 < shape < math.inf and 0.0 <= quantile < 1.0):
        return np.float64(0.0)
    seed = np.uint64(quantile * 2.0**53)
    boost = (1.0 - uniform(bits_at(seed, 0))) ** (1.0 / shape) if shape < 1.0 else 1.0
    mode = shape + (1.0 if shape < 1.0 else 0.0) - 1.0 / 3.0
    for attempt in range(1, 100):
        z = normal(bits_at(seed, 2 * attempt))
        cube = (1.0 + z / math.sqrt(9.0 * mode)) ** 3
        level = math.log(1.0 - uniform(bits_at(seed, 2 * attempt + 1)))
        if cube > 0.0 and level < 0.5 * z * z + mode * (1.0 - cube + math.log(cube)):
            return np.float64(boost * mode * cube)
    return np.float64(boost * mode)
