"""Checks a trace against the clone, step by step, with the same actions and random numbers."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpr2p_agents.actions import to_action
from gpr2p_agents.models.clone.generators import load, save
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.inputs.reader import Reading
from gpr2p_agents.models.traced.trace import Trace
from gpr2p_agents.search.layout import (
    CHOICE,
    HIGH,
    INTEGER,
    KIND,
    LOW,
    conform,
    leaves_a_choice,
    make_layout,
)
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED
from gpr2p_agents.spaces import numbers_in

# NumPy's float32 sines and matrix products are not rounded as a single operation would be.
_RELATIVE, _OF_THE_LARGEST = 1e-5, 1e-6
_LAST_BITS = 1e-13  # a relative difference that is only the rounding of float64
# Bounds that are wider than `_WIDE` say nothing of an action's scale, so `_USUAL` is tried.
_WIDE, _USUAL = 1e3, 3.0


class LongLoopError(Exception):
    """A loop has come near the number of rounds that the trace has unrolled."""


class StepChecker:
    def __init__(self, space: Any) -> None:
        self._space, self._rng = space, np.random.default_rng(0)
        self.layout = make_layout(space)

    def compare(
        self, trace: Trace, simulator: Any, reading: Reading, params: np.ndarray, actions: Any
    ) -> np.ndarray:
        """Step both from where the clone is. Gives each step's reward and end flag, (T, 2)."""
        size, n_flags, outcomes = trace.factory.state_size, trace.factory.mask_size, []
        masks, given = slice(size - n_flags, size), simulator.action_mask() if n_flags else None
        if given is not None and len(given) != n_flags:
            raise UntraceableError(f"The action mask does not have {n_flags} flags", "Correct it")
        reading.state[masks] = 1.0 if given is None else given
        for numbers in actions:
            mask = reading.state[masks] > 0
            if not leaves_a_choice(self.layout, mask):
                break
            action = conform(self.layout, np.array(numbers, float), mask)
            results = _traced_step(trace, reading, params, action)
            if results[-1]:  # the output for `Machine.long_loop`
                raise LongLoopError
            outcomes.append(results[size : size + 2])
            after = self._compare_step(trace, simulator, action, results[:-1], reading)
            if after is None:
                break
            reading = after
        return np.array(outcomes).reshape(-1, 2)

    def random_actions(self, n: int) -> Iterator[np.ndarray]:
        """Often at a bound, where limits and rare branches lie."""
        low, high, kind = self.layout[[LOW, HIGH, KIND]]
        centre, is_wide = np.clip(0.0, low, high), (high - low > _WIDE) & (kind != CHOICE)
        low = np.where(is_wide, np.maximum(low, centre - _USUAL), low)
        high = np.where(is_wide, np.minimum(high, centre + _USUAL), high)
        beyond = np.where(kind < INTEGER, 0.2 * (high - low), 0.5)
        return (self._rng.uniform(low - beyond, high + beyond) for _ in range(n))

    def _compare_step(
        self, trace: Trace, simulator: Any, action: np.ndarray, results: np.ndarray, before: Reading
    ) -> Reading | None:
        """The clone's next reading, unless the episode is over."""
        factory = trace.factory
        size, n_carried = factory.state_size, factory.state_size - factory.mask_size
        traced_reward, traced_end = results[size : size + 2]
        try:
            outcome = simulator.step(to_action(action, self._space))
        except Exception as error:
            if np.isnan(traced_reward):
                return None
            raise _disagreement(f"the clone raises {error!r}") from error
        observation, reward, terminated, truncated = outcome
        _expect("reward", np.array([traced_reward]), np.array([reward]))
        if np.isnan(reward):
            return None
        if traced_end != (TERMINATED if terminated else TRUNCATED if truncated else RUNNING):
            raise _disagreement("one ends the episode")
        seen = numbers_in(observation)
        n_seen = min(len(seen), factory.observation_size)
        _expect("observation", results[size + 2 :][:n_seen], seen)
        if terminated or truncated:
            return None
        after = trace.reader.read(simulator.layers[0])
        if after is None or after.inputs.tobytes() != before.inputs.tobytes():
            raise _disagreement("the step changes something that the trace takes to be fixed")
        traced, real = results[:n_carried], after.state[:n_carried]
        if not _expect("next state", traced, real):
            # The trace keeps its own last bits, since they may decide a later step's threshold.
            with np.errstate(invalid="ignore"):
                np.copyto(real, traced, where=np.abs(traced - real) <= _LAST_BITS * np.abs(real))
        after.state[n_carried:] = results[n_carried:size]
        if (mask := simulator.action_mask()) is not None:
            _expect("mask", results[n_carried:size], mask.astype(float))
        return after


def _traced_step(trace: Trace, reading: Reading, params: np.ndarray, action: Any) -> np.ndarray:
    """Draws from the clone's own generators, and then winds them back."""
    generators = {draw.generator: reading.objects[draw.generator] for draw in trace.draws}
    saved = [(generator, save(generator)) for generator in generators.values()]

    def draw(site: int, is_reached: float, *numbers: float) -> np.ndarray:
        call = trace.draws[site]
        if is_reached:
            with contextlib.suppress(ValueError, OverflowError):  # The trace fails there too.
                return call.make(generators[call.generator], numbers)
        return np.zeros(call.size)

    try:
        return trace.for_checks.run(np.append(reading.state, action), params, draw)
    finally:
        for generator, position in saved:
            load(generator, position)


def _expect(what: str, traced: np.ndarray, real: np.ndarray) -> bool:
    """Raises unless the two agree. Says whether they do so to the last bit."""
    if traced.shape != real.shape:
        raise _disagreement(f"the {what} has {len(traced)} numbers, not {len(real)}")
    if traced.tobytes() == real.tobytes():
        return True
    largest = np.abs(real[np.isfinite(real)]).max(initial=1.0)
    for k in np.flatnonzero(traced != real):
        a, b = float(traced[k]), float(real[k])
        is_close = math.isclose(a, b, rel_tol=_RELATIVE, abs_tol=_OF_THE_LARGEST * largest)
        if not (is_close or (math.isnan(a) and math.isnan(b))):
            raise _disagreement(f"number {k} of the {what} is {a:.9g}, not {b:.9g}")
    return False


def _disagreement(how: str) -> UntraceableError:
    return UntraceableError(
        f"The traced step differs from the clone's: {how}",
        "Look for a result that hangs on rounding, or for an integer beyond 2**53",
    )
