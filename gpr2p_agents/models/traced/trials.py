"""The tree search's `simulate`, from a traced step's program."""

from collections.abc import Callable

import numba
import numpy as np

from gpr2p_agents.models.compiled.lanes import stack
from gpr2p_agents.models.traced.graph.native import columns_of
from gpr2p_agents.models.traced.graph.program import Program
from gpr2p_agents.search.protocols import RUNNING
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.search.tree.forest import LANES, Batch


def trial_source(
    program: Program, n_state: int, n_action: int
) -> Callable[[Batch, np.ndarray], None]:
    """The program gives the next state, the reward and the end.

    The block has a column for each lane. Its rows are the state, action, reward and end.
    """
    reward_row = n_state + n_action
    end_row, n_rows, is_random = reward_row + 1, reward_row + 2, program.is_random
    step = columns_of(program, [*range(n_state), reward_row, end_row], LANES)

    def simulate(batch: Batch, params: np.ndarray) -> None:
        rules = batch.rules[0]
        block = numba.carray(stack(n_rows), n_rows * LANES)
        left, total, taken, ended = stack(1), stack(1), stack(1), stack(1)
        for lane in range(LANES):
            left[lane] = batch.lanes[lane].steps
            for k in range(n_state):
                block[k * LANES + lane] = batch.states[lane, k]

        # LANES of them, which LLVM must not know: it would unroll the loops, not vectorise them.
        seeds = numba.carray(stack(1), len(batch.lanes) & LANES).view(np.uint64)
        t, discount, running = 0, 1.0, True
        while running or t < rules.hold:
            for lane in range(LANES if is_random else 0):
                job = batch.lanes[lane]
                seeds[lane] = bits_at(job.seed, job.depth + t)
            for d in range(n_action):
                low, high = batch.box[0, d], batch.box[1, d]
                for lane in range(LANES):
                    action = min(max(batch.offsets[t, d, lane], low), high)
                    batch.offsets[t, d, lane] = block[(n_state + d) * LANES + lane] = action
                    if t == 0:
                        batch.actions[lane, d] = action
            step(block, seeds, params)
            running = False
            for lane in range(LANES):
                if left[lane] > 0:
                    total[lane] += discount * block[reward_row * LANES + lane]
                    taken[lane] += 1.0
                    ended[lane] = block[end_row * LANES + lane]
                    left[lane] = left[lane] - 1.0 if ended[lane] == RUNNING else 0.0
                    running |= left[lane] > 0
                    if t < rules.hold:
                        for k in range(n_state):
                            batch.states[lane, k] = block[k * LANES + lane]
            t += 1
            discount *= rules.gamma
            if t == rules.hold:
                discount = 1.0
                for lane in range(LANES):
                    job = batch.lanes[lane]
                    job.reward, job.terminal, total[lane] = total[lane], ended[lane] != RUNNING, 0.0
        for lane in range(LANES):
            batch.lanes[lane].tail, batch.lanes[lane].simulated = total[lane], taken[lane]

    return simulate
