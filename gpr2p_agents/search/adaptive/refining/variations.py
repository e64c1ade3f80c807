"""Variations of a plan: a random curve added to it, a stretch set to one action, a step moved."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW
from gpr2p_agents.search.streams import bits_at, normal, uniform

FIRST_ONLY, CURVE, OTHER = range(3)  # the kinds of variation
_FIRST_ONLY_SHARE, _SETTING_SHARE, _MOVING_SHARE = 0.12, 0.12, 0.08
_CHOICE_SETTING_SHARE = 0.5  # options are not ordered, so they are more often set than added to
_ONE_NUMBER_SHARE = 0.3
_STEADY_SHARE = 0.3  # of settings, which hold one action throughout


class Shape(NamedTuple):
    """What a round's variations are drawn from. The arrays have an entry an action number."""

    scale: np.ndarray  # the usual height of a curve
    reach: np.ndarray  # the largest
    idle: np.ndarray
    length: int  # the steps of the plan that matter
    wide_share: float  # of curves whose height is anywhere from the scale to the reach


@kernel
def vary(
    offsets: np.ndarray,
    actions: np.ndarray,
    layout: np.ndarray,
    shape: Shape,
    seed: int,
    numbers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Vary each row of `offsets` (B, H, D), whose plan expects `actions`, unless its number is -1.

    Variations 2k and 2k + 1 add the same curve with opposite signs. Returns each row's kind, and
    the heights of its curve (B, D), which are 0 where it has none.
    """
    kinds, heights = np.full(len(numbers), OTHER), np.zeros((len(numbers), layout.shape[1]))
    setting = _CHOICE_SETTING_SHARE if (layout[KIND] == CHOICE).any() else _SETTING_SHARE
    for b, number in enumerate(numbers):
        if number < 0:
            continue
        pair, own = bits_at(seed, number // 2), bits_at(~seed, number)
        sign, pick = 1.0 - 2.0 * (number % 2), _draw(pair, 0)
        if pick < setting:
            _set_stretch(offsets[b], actions, layout, shape, own)
        elif pick < setting + _MOVING_SHARE:
            _move_steps(offsets[b], shape.length, own)
        else:
            kinds[b] = FIRST_ONLY if pick > 1 - _FIRST_ONLY_SHARE else CURVE
            start, stop = (0, 1) if kinds[b] == FIRST_ONLY else _stretch(shape.length, pair)
            stop = offsets.shape[1] if kinds[b] == CURVE and stop == shape.length else stop
            _draw_heights(heights[b], shape, pair)
            _add_curve(offsets[b], heights[b], sign, start, stop, pair)
    return kinds, heights


@inline
def _draw(seed: Any, position: int) -> float:
    return uniform(bits_at(seed, position))


@inline
def _log_uniform(most: int, fraction: float) -> int:
    """From 1 to `most`."""
    return min(int(math.exp(fraction * math.log(most + 1.0))), most)


@inline
def _stretch(length: int, seed: Any) -> tuple[int, int]:
    start = 0 if _draw(seed, 1) < 0.35 else int(length * _draw(seed, 2))
    if _draw(seed, 3) < 0.25:
        return start, length
    return start, min(start + _log_uniform(length, _draw(seed, 4)), length)


@inline
def _only_number(size: int, seed: Any) -> int:
    """The one action number to vary, or -1 for all."""
    return int(size * _draw(seed, 6)) if _draw(seed, 5) < _ONE_NUMBER_SHARE else -1


@inline
def _draw_heights(heights: np.ndarray, shape: Shape, seed: Any) -> None:
    only, fraction = _only_number(len(heights), seed), _draw(seed, 7)
    width = _draw(seed, 8) / shape.wide_share
    for d in range(len(heights)):
        scale, reach = shape.scale[d], shape.reach[d]
        if reach == 0 or only not in (-1, d):
            continue
        if width < 0.3:
            heights[d] = reach * 0.1**fraction
        elif width < 1:
            heights[d] = scale * (reach / scale) ** fraction
        else:
            heights[d] = min(scale * 16.0 ** (fraction - 0.5), reach)


@inline
def _add_curve(
    offsets: np.ndarray, heights: np.ndarray, sign: float, start: int, stop: int, seed: Any
) -> None:
    """Piecewise linear between normal knots; constant if they are further apart than it is long."""
    spacing = _log_uniform(2 * (stop - start), _draw(seed, 9))
    for d in range(len(heights)):
        if heights[d] == 0:
            continue
        stream, height = bits_at(seed, 16 + d), sign * heights[d]
        target = height * normal(bits_at(stream, -1))
        for knot in range(start, stop, spacing):
            value = target
            if spacing < stop - start:
                target = height * normal(bits_at(stream, knot))
            slope = (target - value) / spacing
            for t in range(knot, min(knot + spacing, stop)):
                offsets[t, d] += value
                value += slope


@inline
def _set_stretch(
    offsets: np.ndarray, actions: np.ndarray, layout: np.ndarray, shape: Shape, seed: Any
) -> None:
    """To the idle action, to that of another step, to a bound or to anything between."""
    start, stop = _stretch(shape.length, seed)
    if _draw(seed, 8) < _STEADY_SHARE:
        start, stop = 0, shape.length
    stop = len(offsets) if stop == shape.length else stop
    only, style = _only_number(layout.shape[1], seed), _draw(seed, 7)
    for d in range(layout.shape[1]):
        if only not in (-1, d):
            continue
        low = max(layout[LOW, d], shape.idle[d] - 2 * shape.reach[d])
        high = min(layout[HIGH, d], shape.idle[d] + 2 * shape.reach[d])
        fraction = _draw(seed, 16 + d)
        if layout[KIND, d] == CHOICE:
            target = low + math.floor((high - low + 1) * fraction)
        elif style < 0.25:
            target = shape.idle[d]
        elif style < 0.45:
            target = actions[int(shape.length * _draw(seed, 9)), d]
        else:
            target = low + (high - low) * (np.rint(fraction) if style < 0.65 else fraction)
        for t in range(start, stop):
            offsets[t, d] += target - actions[t, d]


@inline
def _move_steps(offsets: np.ndarray, length: int, seed: Any) -> None:
    """Leave out some steps, or repeat the steps before some point from there on, as in a gait."""
    start, _ = _stretch(length, seed)
    last = len(offsets) - 1
    if _draw(seed, 5) < 0.4:
        lag = -_log_uniform(max(length // 8, 1), _draw(seed, 6))
    else:
        start = max(int(length * math.sqrt(_draw(seed, 2))), 1)
        lag = 1 + int(start * _draw(seed, 6))
    if _draw(seed, 7) < 0.3:  # put the rest off by a step, or bring it forward
        for t in range(last, start, -1):
            offsets[t] = offsets[t - 1]
        return
    for t in range(start, last + 1):
        for d in range(offsets.shape[1]):
            offsets[t, d] = offsets[min(t - lag, last), d]
