"""Plays rollouts on a compiled model, a block at a time."""

import functools
import math
from typing import Any

import numba
import numpy as np

from gpr2p_agents.jit import Entry, inline, kernel
from gpr2p_agents.search.adaptive.rollouts.batch import Rollouts, Trajectories, feature_stride
from gpr2p_agents.search.adaptive.rollouts.control import Control, Scratch, record, steer
from gpr2p_agents.search.layout import allowed, leaves_a_choice
from gpr2p_agents.search.protocols import ADVANCE, RUNNING, TERMINATED, WIDTH, Stepper
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.spaces import numbers_in


class CompiledEngine:
    drew = False  # a compiled model knows beforehand

    def __init__(self, stepper: Stepper, action_size: int) -> None:
        self._stepper = stepper
        n_results = 2 + stepper.observation_size + stepper.mask_size
        self._block = np.zeros((stepper.state_size + action_size + n_results, WIDTH))
        self._sizes = stepper.observation_size, feature_stride(stepper.observation_size)
        # One kernel serves all models, through a function pointer.
        self._play = Entry(_play, numba.types.FunctionType(ADVANCE))

    def starts(self, state: Any, observation: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        numbers, params = (np.array(part, float) for part in state)
        seen, size = numbers, self._stepper.observation_size
        if self._stepper.observes:  # The rows have room for the longest, and are padded with zeros.
            seen = np.concatenate([numbers_in(observation), np.zeros(size)])[:size]
        return numbers, seen, params

    def play(self, rollouts: Rollouts) -> Trajectories:
        played, control, block = Trajectories.blank(rollouts), rollouts.control, self._block
        model = rollouts.params, block, block.ravel(), self._sizes
        scratch = Scratch.of(control, WIDTH)
        seeds = rollouts.seeds * self._stepper.is_random  # Only equal ones step together.
        self._play(self._stepper.advance, model, control, scratch, seeds, rollouts.pushes, played)
        return played


@functools.partial(kernel, _nrt=False)  # counting references would take most of its time
def _play(
    advance: Any,
    model: Any,
    control: Control,
    scratch: Scratch,
    seeds: np.ndarray,
    pushes: np.ndarray,
    played: Trajectories,
) -> None:
    params, block, flat, sizes = model  # `flat` views `block`
    states, worlds, masks = played.last.data, played.last.worlds, played.last.masks
    actions, ends = played.actions, played.ends
    n_state, n_action, depth = states.shape[1], actions.shape[2], actions.shape[1]
    is_watched = control.gains.shape[2] > 0 or played.features.shape[1] > 0
    for first in range(0, len(seeds), WIDTH):
        stop = min(first + WIDTH, len(seeds))
        for k in range(n_state):
            for b in range(first, stop):
                block[k, b - first] = states[b, k]
        for t in range(depth):
            steer(control, scratch, played, first, stop, t)
            for d in range(n_action):
                for b in range(first, stop):
                    block[n_state + d, b - first] = actions[b, t, d]
                for b in range(first, stop if pushes.shape[1] else first):
                    pushed = actions[b, t, d] + pushes[b, t, d]
                    block[n_state + d, b - first] = allowed(control.layout, d, pushed, masks[b])
            b = first
            while b < stop:  # Neighbours that meet the same noise take their step together.
                n, is_running = 1, ends[b] == RUNNING
                while b + n < stop and seeds[b + n] == seeds[b] and worlds[b + n] == worlds[b]:
                    n, is_running = n + 1, is_running or ends[b + n] == RUNNING
                if is_running:
                    advance(flat[b - first :], n, bits_at(seeds[b], t), params[worlds[b]])
                b += n
            is_observed = is_watched or t + 1 >= min(control.handover, depth)
            results = block[n_state + n_action :]
            if not _read(results, sizes, control.layout, is_observed, played, first, stop, t):
                break
        if played.features.shape[1]:
            for b in range(first, stop):
                record(played, b, b + 1, played.lengths[b])
        for k in range(n_state):
            for b in range(first, stop):
                states[b, k] = block[k, b - first]


@inline
def _read(
    rows: np.ndarray,
    sizes: tuple[int, int],
    layout: np.ndarray,
    is_observed: bool,
    played: Trajectories,
    first: int,
    stop: int,
    t: int,
) -> bool:
    """Copy a step's results out of the block. Returns whether any rollout goes on."""
    (n_observed, stride), goes_on = sizes, False
    features, masks, ends = played.last.features, played.last.masks, played.ends
    n_flags = len(rows) - 2 - n_observed
    for b in range(first, stop):
        if ends[b] != RUNNING:
            continue
        column = b - first
        played.rewards[b, t], played.lengths[b] = rows[0, column], t + 1
        ends[b] = TERMINATED if rows[0, column] == -math.inf else int(rows[1, column])
        if is_observed or ends[b] != RUNNING:
            for f in range(features.shape[1]):
                features[b, f] = rows[2 + f * stride, column]
        if n_flags:
            for m in range(n_flags):
                masks[b, m] = rows[2 + n_observed + m, column] != 0
            if ends[b] == RUNNING and not leaves_a_choice(layout, masks[b]):
                ends[b] = TERMINATED
        elif t == 0:  # a mask that the caller gave holds for one step
            for m in range(masks.shape[1]):
                masks[b, m] = True
        goes_on |= ends[b] == RUNNING
    return goes_on
