"""The tree search's `simulate`, from a traced step's `advance`."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpr2p_agents.models.compiled.lanes import stack
from gpr2p_agents.search.protocols import RUNNING, WIDTH
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.search.tree.forest import LANES, Batch


def trial_source(
    advance: Any, sizes: tuple[int, int, int], is_random: bool
) -> Callable[[Batch, np.ndarray], None]:
    """`sizes` are of the state, the action and the whole block, in rows.

    Each lane has its own noise, so a random step is taken for one lane at a time.
    """
    n_state, n_action, n_rows = sizes
    action_row = n_state * WIDTH
    reward_row = action_row + n_action * WIDTH
    end_row, block_size = reward_row + WIDTH, n_rows * WIDTH
    together, stack_rows = 1 if is_random else LANES, block_size // LANES

    def simulate(batch: Batch, params: np.ndarray) -> None:
        rules = batch.rules[0]
        block, left = numba.carray(stack(stack_rows), block_size), stack(1)
        for first in range(0, LANES, together):
            longest = 0
            for column in range(together):
                job = batch.lanes[first + column]
                job.reward, job.tail, job.terminal, job.simulated = 0.0, 0.0, False, 0
                left[column], longest = job.steps, max(longest, job.steps)
                for k in range(n_state):
                    block[k * WIDTH + column] = batch.states[first + column, k]
            discount = 1.0
            for t in range(longest):
                for column in range(together):
                    for d in range(n_action):
                        wanted = batch.offsets[t, d, first + column]
                        action = min(max(wanted, batch.box[0, d]), batch.box[1, d])
                        batch.offsets[t, d, first + column] = action
                        block[action_row + d * WIDTH + column] = action
                        if t == 0:
                            batch.actions[first + column, d] = action
                job = batch.lanes[first]
                advance(block, together, bits_at(job.seed, job.depth + t), params)
                discount, running = 1.0 if t == rules.hold else discount, False
                for column in range(together):
                    if left[column] > 0:
                        job = batch.lanes[first + column]
                        reward = discount * block[reward_row + column]
                        ended = block[end_row + column] != RUNNING
                        left[column] = 0.0 if ended else left[column] - 1.0
                        job.simulated += 1
                        running = running or left[column] > 0
                        if t >= rules.hold:
                            job.tail += reward
                            continue
                        job.reward, job.terminal = job.reward + reward, ended
                        for k in range(n_state):
                            batch.states[first + column, k] = block[k * WIDTH + column]
                if not running:
                    break
                discount *= rules.gamma

    return simulate
