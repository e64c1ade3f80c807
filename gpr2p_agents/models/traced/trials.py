"""The tree search's `simulate`, from a traced step's program."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpr2p_agents.models.compiled.lanes import stack
from gpr2p_agents.models.traced.graph.native import columns_of
from gpr2p_agents.models.traced.graph.program import Instruction, Program
from gpr2p_agents.search.protocols import RUNNING
from gpr2p_agents.search.streams import bits_at, normal, uniform
from gpr2p_agents.search.tree.forest import LANES, Batch


def trial_source(
    program: Program, n_state: int, n_action: int
) -> Callable[[Batch, np.ndarray], None]:
    """The program gives the next state, the reward and the end.

    The block has a column for each lane. Its rows are the state, action, reward, end and noise.
    """
    reward_row = n_state + n_action
    end_row, noise_row = reward_row + 1, reward_row + 2
    program, noise = _with_noise_in_rows(program, noise_row)
    step = columns_of(program, [*range(n_state), reward_row, end_row], LANES)
    n_noise, n_rows = len(noise), noise_row + len(noise)
    positions = np.array([draw.detail for draw in noise], np.int64)
    is_normal = np.array([draw.operation == "normal" for draw in noise], np.bool_)

    def simulate(batch: Batch, params: np.ndarray) -> None:
        rules = batch.rules[0]
        block = numba.carray(stack(n_rows), n_rows * LANES)
        left, total, taken, ended = stack(1), stack(1), stack(1), stack(1)
        for lane in range(LANES):
            left[lane] = batch.lanes[lane].steps
            for k in range(n_state):
                block[k * LANES + lane] = batch.states[lane, k]

        # Equal to LANES, which LLVM must not know: it would unroll the loops, not vectorise them.
        width = len(batch.lanes) & LANES
        t, discount, running = 0, 1.0, True
        while running or t < rules.hold:
            for k in range(n_noise):
                for lane in range(LANES):
                    job = batch.lanes[lane]
                    bits = bits_at(bits_at(job.seed, job.depth + t), positions[k])
                    drawn = normal(bits) if is_normal[k] else uniform(bits)
                    block[(noise_row + k) * LANES + lane] = drawn
            for d in range(n_action):
                low, high = batch.box[0, d], batch.box[1, d]
                for lane in range(LANES):
                    action = min(max(batch.offsets[t, d, lane], low), high)
                    batch.offsets[t, d, lane] = block[(n_state + d) * LANES + lane] = action
                    if t == 0:
                        batch.actions[lane, d] = action
            step(block, width, np.uint64(0), params)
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


def _with_noise_in_rows(program: Program, first_row: int) -> tuple[Program, list[Instruction]]:
    """Each lane has its own noise. Read from rows, it leaves the lanes free to step together."""
    instructions, noise = list(program.instructions), list[Any]()
    for place, instruction in enumerate(instructions):
        if instruction.operation in ("uniform", "normal"):
            instructions[place] = Instruction("row", (), first_row + len(noise))
            noise.append(instruction)
    return Program(tuple(instructions), program.outputs), noise
