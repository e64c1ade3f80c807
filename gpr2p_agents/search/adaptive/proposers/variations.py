"""Random variations of a sequence of actions: of their sizes, their timing, and their order."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW
from gpr2p_agents.search.streams import bits_at, normal, uniform

ADD_CURVE, HOLD, SET_STEP, INSERT, DELETE, SWAP, REVERSE, MOVE, TRANSFER = range(9)
N_KINDS = 9


class Sizes(NamedTuple):
    """The arrays have an entry for each number of an action."""

    usual: np.ndarray  # the height of a curve
    largest: np.ndarray
    idle: np.ndarray
    length: int  # the steps that matter: the episode may end before the sequence does


@kernel
def vary(
    plans: np.ndarray, kinds: np.ndarray, layout: np.ndarray, sizes: Sizes, seed: int
) -> np.ndarray:
    """Change each of `plans` (B, T, D) in place. Gives the curves' heights (B,) over the usual."""
    heights = np.zeros(len(plans))
    for b, plan in enumerate(plans):
        stream, kind = bits_at(seed, b), kinds[b]
        start, stop = _stretch(sizes.length, stream)
        one, other = int(sizes.length * _draw(stream, 2)), int(sizes.length * _draw(stream, 4))
        early, late = min(one, other), max(one, other)
        to_the_end = len(plan) if stop == sizes.length else stop
        if kind == ADD_CURVE:
            heights[b] = _add_curve(plan[start:to_the_end], sizes, stream)
        elif kind == HOLD:
            _hold(plan, start, to_the_end, layout, sizes, stream)
        elif kind == SET_STEP:
            _hold(plan, one, one + 1, layout, sizes, stream)
        elif kind == INSERT:
            _rotate(plan[one:], 1)
            _copy(plan, min(one + 1, len(plan) - 1), one)
            if _draw(stream, 3) < 0.7:
                _hold(plan, one, one + 1, layout, sizes, stream)
        elif kind == DELETE:
            _rotate(plan[one:], -_log_uniform(max(sizes.length // 8, 1), _draw(stream, 3)))
        elif kind == SWAP:
            _swap(plan, early, late)
        elif kind == REVERSE:  # 2-opt
            _reverse(plan[early : late + 1])
        elif kind == TRANSFER:
            _transfer(plan, one, other, layout, stream)
        else:  # or-opt
            steps = _log_uniform(3, _draw(stream, 3))
            _rotate(plan[early : late + 1], steps if one < other else -steps)
    return heights


@inline
def _draw(stream: Any, position: int) -> float:
    return uniform(bits_at(stream, position))


@inline
def _log_uniform(most: int, fraction: float) -> int:
    """From 1 to `most`."""
    return min(int(math.exp(fraction * math.log(most + 1.0))), most)


@inline
def _stretch(length: int, stream: Any) -> tuple[int, int]:
    """Often from the start, since that is what will be acted on, and often to the end."""
    start = 0 if _draw(stream, 1) < 0.35 else int(length * _draw(stream, 2))
    if _draw(stream, 3) < 0.25:
        return start, length
    return start, min(start + _log_uniform(length, _draw(stream, 4)), length)


@inline
def _only_number(size: int, stream: Any) -> int:
    """The one number of the action to vary, or -1 for all."""
    return int(size * _draw(stream, 6)) if _draw(stream, 5) < 0.4 else -1


@kernel
def _add_curve(stretch: np.ndarray, sizes: Sizes, stream: Any) -> float:
    """Piecewise linear between normal knots; constant if they are further apart than it is long."""
    only, fraction = _only_number(stretch.shape[1], stream), _draw(stream, 7)
    factor = 16.0 ** (fraction - 0.5)
    if _draw(stream, 8) < 0.25:  # anything up to the whole range, to leave a local optimum
        factor = (sizes.largest / sizes.usual).max() ** fraction
    spacing = _log_uniform(2 * len(stretch), _draw(stream, 9))
    for d in range(stretch.shape[1]):
        if only not in (-1, d):
            continue
        knots, height = bits_at(stream, 16 + d), min(factor * sizes.usual[d], sizes.largest[d])
        target = height * normal(bits_at(knots, -1))
        for knot in range(0, len(stretch), spacing):
            value = target
            if spacing < len(stretch):
                target = height * normal(bits_at(knots, knot))
            slope = (target - value) / spacing
            for t in range(knot, min(knot + spacing, len(stretch))):
                stretch[t, d] += value
                value += slope
    return factor


@kernel
def _hold(
    plan: np.ndarray, start: int, stop: int, layout: np.ndarray, sizes: Sizes, stream: Any
) -> None:
    """Set a stretch to the idle action, its own mean, a bound, or anything between."""
    only, style = _only_number(layout.shape[1], stream), _draw(stream, 7)
    for d in range(layout.shape[1]):
        if only not in (-1, d):
            continue
        low = max(layout[LOW, d], sizes.idle[d] - 2 * sizes.largest[d])
        high = min(layout[HIGH, d], sizes.idle[d] + 2 * sizes.largest[d])
        fraction = _draw(stream, 16 + d)
        if layout[KIND, d] == CHOICE:
            target = low + math.floor((high - low + 1) * fraction)
        elif style < 0.2:
            target = sizes.idle[d]
        elif style < 0.45:
            target = plan[start:stop, d].mean()
        else:
            target = low + (high - low) * (np.rint(fraction) if style < 0.65 else fraction)
        for t in range(start, stop):
            plan[t, d] = target


@kernel
def _transfer(plan: np.ndarray, one: int, other: int, layout: np.ndarray, stream: Any) -> None:
    """Move an amount to another step or another number, which keeps a total that is limited."""
    source = target = int(plan.shape[1] * _draw(stream, 5))
    if plan.shape[1] > 1 and _draw(stream, 6) < 0.3:
        target, other = int(plan.shape[1] * _draw(stream, 7)), one
    most = min(plan[one, source] - layout[LOW, source], layout[HIGH, target] - plan[other, target])
    share = min(2 * 0.03 ** _draw(stream, 8), 1.0)  # often all, since optima lie at bounds
    amount = share * (most if most < math.inf else abs(plan[one, source]))
    plan[one, source] -= amount
    plan[other, target] += amount


@inline
def _copy(plan: np.ndarray, source: int, target: int) -> None:
    for d in range(plan.shape[1]):
        plan[target, d] = plan[source, d]


@inline
def _swap(plan: np.ndarray, one: int, other: int) -> None:
    for d in range(plan.shape[1]):
        plan[one, d], plan[other, d] = plan[other, d], plan[one, d]


@kernel
def _reverse(stretch: np.ndarray) -> None:
    for t in range(len(stretch) // 2):
        _swap(stretch, t, len(stretch) - 1 - t)


@kernel
def _rotate(stretch: np.ndarray, steps: int) -> None:
    """Later by so many steps; those that fall off the end come first."""
    steps %= len(stretch)
    _reverse(stretch)
    _reverse(stretch[:steps])
    _reverse(stretch[steps:])
