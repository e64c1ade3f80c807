"""Plays rollouts on a compiled model, a block at a time."""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from gpr2p_agents.jit import Entry, inline, kernel
from gpr2p_agents.search.adaptive.rollouts.batch import Rollouts, Trajectories, feature_stride
from gpr2p_agents.search.adaptive.rollouts.control import Control, Scratch, record, rule_out, steer
from gpr2p_agents.search.layout import allowed, leaves_a_choice
from gpr2p_agents.search.protocols import ADVANCE, RUNNING, TERMINATED, WIDTH, Stepper
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.spaces import numbers_in


class Block(NamedTuple):
    """Up to `WIDTH` rollouts that step together, a column each. Those that end give theirs up."""

    cells: np.ndarray  # laid out as `Stepper` says
    flat: np.ndarray  # a view of them
    rollouts: np.ndarray  # each column's; unsigned, which spares the tests for negative indices
    seeds: np.ndarray  # each column's, for the next step
    n_observed: int
    feature_stride: int

    @classmethod
    def of(cls, n_rows: int, n_observed: int) -> "Block":
        cells, (rollouts, seeds) = np.zeros((n_rows, WIDTH)), np.zeros((2, WIDTH), np.uint64)
        return cls(cells, cells.ravel(), rollouts, seeds, n_observed, feature_stride(n_observed))


class CompiledEngine:
    drew = False  # a compiled model knows beforehand

    def __init__(self, stepper: Stepper, action_size: int) -> None:
        self._stepper, n_observed = stepper, stepper.observation_size
        n_rows = stepper.state_size + action_size + 2 + n_observed + stepper.mask_size
        self._blocks = Block.of(n_rows, n_observed), Block.of(n_rows, n_observed)
        # One kernel serves all models, through a function pointer.
        self._play = Entry(_play, numba.types.FunctionType(ADVANCE))

    def starts(self, state: Any, observation: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        numbers, params = (np.array(part, float) for part in state)
        seen, size = numbers, self._stepper.observation_size
        if self._stepper.observes:  # The rows have room for the longest, and are padded with zeros.
            seen = np.concatenate([numbers_in(observation), np.zeros(size)])[:size]
        return numbers, seen, params

    def play(self, rollouts: Rollouts) -> Trajectories:
        played, control = Trajectories.blank(rollouts), rollouts.control
        model = rollouts.params, rollouts.seeds, rollouts.pushes
        scratch = Scratch.of(control, WIDTH)
        self._play(self._stepper.advance, self._blocks, model, control, scratch, played)
        return played


@functools.partial(kernel, _nrt=False)  # counting references would take most of its time
def _play(
    advance: Any, blocks: Any, model: Any, control: Control, scratch: Scratch, played: Trajectories
) -> None:
    (params, seeds, pushes), block, cells = model, blocks[0], blocks[0].cells
    states, masks = played.last.data, played.last.masks
    n_state, (size, depth, n_action) = states.shape[1], played.actions.shape
    is_watched = control.gains.shape[2] > 0 or played.features.shape[1] > 0
    for first in range(0, size, WIDTH):
        running = block.rollouts[: size - first]
        for column in range(len(running)):
            running[column] = first + column
            for k in range(n_state):
                cells[k, column] = states[first + column, k]
        for t in range(depth):
            is_shielded, undecided = control.shield > -math.inf and t >= control.handover, running
            while len(undecided):
                steer(control, scratch, played, undecided, t)
                if not is_shielded:
                    break
                count = _preview(advance, blocks, model, control, played, undecided, t)
                undecided = blocks[1].rollouts[:count]
            for d in range(n_action):
                row, actions = cells[n_state + d], played.actions[:, t, d]
                for column, b in enumerate(running):
                    row[column] = actions[b]
                    if pushes.shape[1]:
                        pushed = actions[b] + pushes[b, t, d]
                        row[column] = allowed(control.layout, d, pushed, masks[b])
            for column, b in enumerate(running):
                block.seeds[column] = bits_at(seeds[b], t)
            _step(advance, block, params, played.last.worlds, running)
            is_observed = is_watched or t + 1 >= min(control.handover, depth)
            any_ended = _read(block, control.layout, is_observed, is_shielded, played, running, t)
            if any_ended or t + 1 == depth:
                running = running[: _retire(cells, played, running, t + 1)]
                if not len(running):
                    break


@inline
def _step(
    advance: Any, block: Block, params: np.ndarray, worlds: np.ndarray, rows: np.ndarray
) -> None:
    """These rollouts, which fill the first columns. Neighbours with equal params step together."""
    start, n = 0, len(rows)
    for stop in range(1 if len(params) > 1 else n, n + 1):
        world = worlds[rows[start]]
        if stop == n or worlds[rows[stop]] != world:
            advance(block.flat[start:], block.seeds[start:stop], params[world])
            start = stop


@functools.partial(kernel, _nrt=False)
def _preview(
    advance: Any, blocks: Any, model: Any, control: Control, played: Any, rows: np.ndarray, t: int
) -> int:
    """Try the actions under other noise. The spare block lists the so many that are ruled out."""
    (block, spare), (params, seeds, _), n_state = blocks, model, played.last.data.shape[1]
    column = n_undecided = 0
    for k, b in enumerate(rows):
        while block.rollouts[column] != b:
            column += 1
        for number in range(n_state):
            spare.cells[number, k] = block.cells[number, column]
        spare.cells[n_state, k], spare.seeds[k] = played.actions[b, t, 0], bits_at(~seeds[b], t)
        played.previews[b] += 1
    _step(advance, spare, params, played.last.worlds, rows)
    for k, b in enumerate(rows):
        reward, end = spare.cells[n_state + 1, k], spare.cells[n_state + 2, k]
        if end == TERMINATED and reward < control.shield and rule_out(control, played, b, t):
            spare.rollouts[n_undecided] = b
            n_undecided += 1
    return n_undecided


@inline
def _read(
    block: Block,
    layout: np.ndarray,
    is_observed: bool,
    is_shielded: bool,
    played: Trajectories,
    running: np.ndarray,
    t: int,
) -> bool:
    """Copy a step's results out of the block. Says whether any rollout has ended."""
    features, masks, ends = played.last.features, played.last.masks, played.ends
    results = block.cells[played.last.data.shape[1] + layout.shape[1] :]
    rewards, flags, any_ended = played.rewards[:, t], results[2 + block.n_observed :], False
    for column, b in enumerate(running):
        rewards[b] = results[0, column]
        end = TERMINATED if results[0, column] == -math.inf else int(results[1, column])
        if len(flags):
            for m in range(len(flags)):
                masks[b, m] = flags[m, column] != 0
            if end == RUNNING and not leaves_a_choice(layout, masks[b]):
                end = TERMINATED
        elif t == 0 or is_shielded:  # The caller's mask, or a shield's, holds for one step.
            for m in range(masks.shape[1]):
                masks[b, m] = True
        if is_observed or end != RUNNING:
            for f in range(features.shape[1]):
                features[b, f] = results[2 + f * block.feature_stride, column]
        if end != RUNNING:
            ends[b], any_ended = end, True
    return any_ended


@inline
def _retire(cells: np.ndarray, played: Trajectories, running: np.ndarray, length: int) -> int:
    """Save the rollouts that are over, and move the others to the left. Gives their number."""
    states, n_kept = played.last.data, 0
    for column, b in enumerate(running):
        if played.ends[b] == RUNNING and length < played.rewards.shape[1]:
            for k in range(states.shape[1]):
                cells[k, n_kept] = cells[k, column]
            running[n_kept] = b
            n_kept += 1
        else:
            played.lengths[b] = length
            for k in range(states.shape[1]):
                states[b, k] = cells[k, column]
            if played.features.shape[1]:
                record(played, b, length)
    return n_kept
