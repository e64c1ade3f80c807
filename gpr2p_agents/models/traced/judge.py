"""Holds a trace to the clone: the same state, action and random numbers must give the same step."""

import contextlib
import random
from typing import Any

import numpy as np

from gpr2p_agents.actions import to_action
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
_WIDE, _USUAL = (
    1e3,
    3.0,
)  # Wider bounds say nothing of the scale, so actions of this size are tried.


class LongLoopError(Exception):
    """A loop has come near the number of rounds that the trace has unrolled."""


class Judge:
    def __init__(self, space: Any) -> None:
        self._space, self._rng = space, np.random.default_rng(0)
        self._layout = make_layout(space)

    def compare(
        self, trace: Trace, simulator: Any, reading: Reading, params: np.ndarray, n_steps: int
    ) -> int:
        """Step both from where the clone is, until its episode ends. Gives the steps taken."""
        for taken in range(1, n_steps + 1):
            mask = reading.state[len(reading.state) - trace.factory.mask_size :] > 0
            if not leaves_a_choice(self._layout, mask):
                return taken
            action = conform(self._layout, self._numbers(), mask)
            results = _traced_step(trace, reading, params, action)
            if results[-1]:
                raise LongLoopError
            after = self._compare_step(trace, simulator, action, results[:-1], reading)
            if after is None:
                return taken
            reading = after
        return n_steps

    def _numbers(self) -> np.ndarray:
        """Often at a bound, where limits and rare branches lie."""
        low, high = self._layout[LOW], self._layout[HIGH]
        centre, is_wide = np.clip(0.0, low, high), high - low > _WIDE
        is_wide &= self._layout[KIND] != CHOICE
        low = np.where(is_wide, np.maximum(low, centre - _USUAL), low)
        high = np.where(is_wide, np.minimum(high, centre + _USUAL), high)
        beyond = np.where(self._layout[KIND] < INTEGER, 0.2 * (high - low), 0.5)
        return self._rng.uniform(low - beyond, high + beyond)

    def _compare_step(
        self, trace: Trace, simulator: Any, action: np.ndarray, results: np.ndarray, before: Reading
    ) -> Reading | None:
        """The clone's next reading, unless the episode is over."""
        factory = trace.factory
        size, n_carried = factory.state_size, factory.state_size - factory.mask_size
        traced_reward, traced_end = results[size : size + 2]
        try:
            observation, reward, terminated, truncated = simulator.step(
                to_action(action, self._space)
            )
        except Exception as error:
            if np.isnan(traced_reward):
                return None
            raise _disagreement(f"the clone raises {error!r}") from error
        _expect("reward", np.array([traced_reward]), np.array([reward]))
        if np.isnan(reward):
            return None
        if traced_end != (TERMINATED if terminated else TRUNCATED if truncated else RUNNING):
            raise _disagreement("one ends the episode")
        seen = numbers_in(observation)
        _expect(
            "observation", results[size + 2 :][: min(len(seen), factory.observation_size)], seen
        )
        if terminated or truncated:
            return None
        after = trace.reader.read(simulator.layers[0])
        if after is None or after.inputs.tobytes() != before.inputs.tobytes():
            raise _disagreement("the step changes something that the trace takes to be fixed")
        _expect("next state", results[:n_carried], after.state[:n_carried])
        after.state[n_carried:] = results[n_carried:size]
        if (mask := real_mask(simulator)) is not None:
            _expect("mask", results[n_carried:size], mask)
        return after


def real_mask(simulator: Any) -> np.ndarray | None:
    mask = simulator.action_mask()
    return None if mask is None else np.array(mask, float)


def _traced_step(trace: Trace, reading: Reading, params: np.ndarray, action: Any) -> np.ndarray:
    """Draws from the clone's own generators, and then winds them back."""
    generators = {draw.generator: reading.objects[draw.generator] for draw in trace.draws}
    saved = [(generator, _position(generator)) for generator in generators.values()]

    def draw(site: int, is_reached: float, *numbers: float) -> np.ndarray:
        call = trace.draws[site]
        if is_reached:
            with contextlib.suppress(ValueError, OverflowError):  # The trace fails there too.
                return call.make(generators[call.generator], numbers)
        return np.zeros(call.size)

    try:
        return trace.audit.run(np.append(reading.state, action), params, draw)
    finally:
        for generator, position in saved:
            _wind_back(generator, position)


def _position(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    is_python = isinstance(generator, random.Random)
    return generator.getstate() if is_python else generator.get_state(legacy=False)


def _wind_back(generator: Any, position: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = position
    elif isinstance(generator, random.Random):
        generator.setstate(position)
    else:
        generator.set_state(position)


def _expect(what: str, traced: np.ndarray, real: np.ndarray) -> None:
    if traced.shape != real.shape:
        raise _disagreement(f"the {what} has {len(traced)} numbers, not {len(real)}")
    if (traced == real).all():
        return
    largest = np.abs(real[np.isfinite(real)]).max(initial=1.0)
    close = np.isclose(traced, real, _RELATIVE, _OF_THE_LARGEST * largest, equal_nan=True)
    if not close.all():
        k = int(np.argmin(close))
        raise _disagreement(f"number {k} of the {what} is {traced[k]:.9g}, not {real[k]:.9g}")


def _disagreement(how: str) -> UntraceableError:
    return UntraceableError(
        f"The traced step differs from the clone's: {how}",
        "Look for a result that hangs on rounding, or for an integer beyond 2**53",
    )
