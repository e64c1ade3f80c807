"""Plays trials on a compiled model, a block at a time."""

import functools
import math
from typing import Any

import numba
import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.networks import actor_output
from gpr2p_agents.search.adaptive.players.steering import feedback
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials, feature_stride
from gpr2p_agents.search.layout import allowed, leaves_a_choice, make_layout, mask_size
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import ADVANCE, RUNNING, TERMINATED, WIDTH, Stepper
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.spaces import numbers_in


class CompiledPlayer:
    drew = False  # a compiled model knows beforehand

    def __init__(self, recipe: Recipe, stepper: Stepper) -> None:
        self._stepper, self._layout = stepper, make_layout(recipe.action_space)
        self._kernel: Any = None

    def root(self, state: Any, observation: Any, mask: np.ndarray | None) -> Spots:
        numbers, params = (np.array(part, float) for part in state)
        seen, size = numbers, self._stepper.observation_size
        if self._stepper.observes:  # The rows have room for the longest, and are padded with zeros.
            seen = np.concatenate([numbers_in(observation), np.zeros(size)])[:size]
        if mask is None:
            mask = np.ones(self._stepper.mask_size and mask_size(self._layout), np.bool_)
        return Spots(numbers[None], seen[None, :: feature_stride(len(seen))], mask[None], params)

    def play(self, trials: Trials) -> tuple[Played, Spots | None]:
        played, stepper, spots = Played.blank(trials), self._stepper, trials.spots
        states, masks = spots.states[trials.origins], spots.masks[trials.origins]
        sizes = stepper.observation_size, feature_stride(stepper.observation_size)
        n_results = 2 + stepper.observation_size + stepper.mask_size
        block = np.zeros((states.shape[1] + self._layout.shape[1] + n_results, WIDTH))
        inputs = trials.offsets, trials.gains, trials.actor, trials.seeds
        arguments = (
            spots.params,
            block,
            block.ravel(),
            sizes,
            self._layout,
            states,
            masks,
            inputs,
            played,
        )
        if self._kernel is None:  # one kernel serves all models, through a function pointer
            pointer = numba.types.FunctionType(ADVANCE)
            self._kernel = _play.compile((pointer, *map(numba.typeof, arguments)))
        self._kernel(stepper.advance, *arguments)
        ends = Spots(states, played.features[:, -1], masks, spots.params)
        return played, ends if trials.keep_ends else None


@functools.partial(kernel, _nrt=False)  # counting references would take most of its time
def _play(
    advance: Any,
    params: np.ndarray,
    block: np.ndarray,
    flat: np.ndarray,
    sizes: tuple[int, int],
    layout: np.ndarray,
    states: np.ndarray,
    masks: np.ndarray,
    inputs: Any,
    played: Played,
) -> None:
    """Leaves each trial's last state and mask in `states` and `masks`. `flat` views `block`."""
    offsets, gains, actor, seeds = inputs
    n_observed, stride = sizes
    n_state, n_action = states.shape[1], layout.shape[1]
    state_rows, action_rows = block[:n_state], block[n_state : n_state + n_action]
    result_rows = block[n_state + n_action :]
    first = 0
    while first < len(seeds):
        n = 1
        while n < WIDTH and first + n < len(seeds) and seeds[first + n] == seeds[first]:
            n += 1
        for k in range(n_state):
            for column in range(n):
                state_rows[k, column] = states[first + column, k]
        for t in range(offsets.shape[1]):
            _act(layout, offsets, gains, actor, masks, played, action_rows, first, n, t)
            advance(flat, n, bits_at(seeds[first], t), params)
            if masks.shape[1]:
                _read_masks(layout, result_rows, n_observed, masks, first, n)
            if not _record(result_rows, stride, played, first, n, t):
                break
        for k in range(n_state):
            for column in range(n):
                states[first + column, k] = state_rows[k, column]
        first += n


@inline
def _act(
    layout: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    actor: np.ndarray,
    masks: np.ndarray,
    played: Played,
    action_rows: np.ndarray,
    first: int,
    n: int,
    t: int,
) -> None:
    """As `steer`, for a block. The common case makes no array views, which are not free."""
    actions, features, ends, no_mask = played.actions, played.features, played.ends, masks[0, :0]
    has_actor, has_masks = len(actor) > 0, masks.shape[1] > 0
    for b in range(first, first + n if has_actor else first):
        actor_output(actor, features[b, t], actions[b, t])
    for d in range(layout.shape[1]):
        for b in range(first, first + n):
            if ends[b] == RUNNING:
                base = (actions[b, t, d] if has_actor else 0.0) + feedback(gains, features, b, t, d)
                if has_masks:
                    action = allowed(layout, d, base + offsets[b, t, d], masks[b])
                else:
                    action = allowed(layout, d, base + offsets[b, t, d], no_mask)
                actions[b, t, d] = action_rows[d, b - first] = action
                offsets[b, t, d] = action - base


@inline
def _read_masks(
    layout: np.ndarray, rows: np.ndarray, n_observed: int, masks: np.ndarray, first: int, n: int
) -> None:
    mask_rows = rows[2 + n_observed :]
    for column in range(n):
        mask = masks[first + column]
        for k in range(len(mask)):
            mask[k] = not len(mask_rows) or mask_rows[k, column] != 0  # else the caller's, once
        if rows[1, column] == RUNNING and not leaves_a_choice(layout, mask):
            rows[1, column] = TERMINATED


@inline
def _record(rows: np.ndarray, stride: int, played: Played, first: int, n: int, t: int) -> bool:
    """Copy a step's results out of the block. Returns whether any trial goes on."""
    rewards, features, lengths, ends = played.rewards, played.features, played.lengths, played.ends
    goes_on = False
    for column in range(n):
        b = first + column
        if ends[b] == RUNNING:
            rewards[b, t], lengths[b] = rows[0, column], t + 1
            ends[b] = TERMINATED if rows[0, column] == -math.inf else int(rows[1, column])
            for f in range(features.shape[2]):
                features[b, t + 1, f] = rows[2 + f * stride, column]
            goes_on |= ends[b] == RUNNING
    return goes_on
