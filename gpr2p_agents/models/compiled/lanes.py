"""Turns a model's step function into compiled code that steps many simulations together."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from gpr2p_agents.search.protocols import RUNNING, TERMINATED, WIDTH
from gpr2p_agents.search.streams import bits_at, normal
from gpr2p_agents.search.tree.forest import LANES, Batch


@intrinsic(prefer_literal=True)
def stack(_: Any, rows: Any) -> Any:
    """`rows` × `LANES` zeros on the stack, where LLVM knows that nothing overlaps."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        size = max(rows.literal_value, 1) * LANES
        room = cgutils.alloca_once(builder, context.get_value_type(types.float64), size=size)
        cgutils.memset(builder, room, context.get_constant(types.intp, 8 * size), 0)
        return room

    return types.CPointer(types.float64)(rows), emit


@intrinsic
def _data(_: Any, array: Any) -> Any:
    """A pointer to an array's numbers, which spares each access the test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(types.float64)(array), emit


@intrinsic(prefer_literal=True)
def _gather(_: Any, pointer: Any, start: Any, stride: Any, size: Any) -> Any:
    """The tuple of `size` numbers at pointer[start], pointer[start + stride], ..."""
    result = (
        types.UniTuple(types.float64, size.literal_value) if size.literal_value else types.Tuple(())
    )

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = builder.gep(args[0], [args[1]], inbounds=True)
        places = (k * stride.literal_value for k in range(size.literal_value))
        items = [builder.load(cgutils.gep_inbounds(builder, first, k)) for k in places]
        return context.make_tuple(builder, result, items)

    return result(pointer, types.int64, stride, size), emit


@intrinsic(prefer_literal=True)
def _scatter(_: Any, pointer: Any, start: Any, stride: Any, size: Any, values: Any) -> Any:
    """Store a tuple of `size` numbers at pointer[start], pointer[start + stride], ..."""
    wanted = getattr(size, "literal_value", None)
    if not isinstance(values, types.BaseTuple) or len(values) != wanted:
        raise TypingError(f"expected a tuple of {wanted} numbers, got {values}")

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = builder.gep(args[0], [args[1]], inbounds=True)
        for k, kind in enumerate(values):
            item = context.cast(builder, builder.extract_value(args[4], k), kind, types.float64)
            builder.store(item, cgutils.gep_inbounds(builder, first, k * stride.literal_value))
        return context.get_dummy_value()

    return types.none(pointer, types.int64, stride, size, values), emit


def batch_simulator(
    step: Callable[..., Any], policy: Callable[..., Any] | None, sizes: tuple[int, int, int, int]
) -> Callable[[Batch, np.ndarray], None]:
    """The source of a model's `simulate`; `sizes` are of its state, action, noise and params.

    Each innermost loop runs over the lanes and touches the stack only, so that LLVM turns it into
    vector instructions whenever `step` and `policy` are free of loops and library calls.
    """
    n_state, n_action, n_noise, n_params = sizes

    def simulate(batch: Batch, parameters: np.ndarray) -> None:
        rules = batch.rules[0]
        state, noise, stored = stack(n_state), stack(n_noise), stack(n_params)
        action, base, left, total = stack(n_action), stack(n_action), stack(1), stack(1)
        ended, taken = stack(1), stack(1)
        for k in range(n_params):
            stored[k] = parameters[k]
        params = _gather(stored, 0, 1, n_params)
        for lane in range(LANES):
            left[lane] = batch.lanes[lane].steps
            for k in range(n_state):
                state[k * LANES + lane] = batch.states[lane, k]

        # Equal to LANES, which LLVM must not know: it would unroll the loops, not vectorise them.
        width = len(batch.lanes) & LANES
        t, discount = 0, 1.0
        while t < rules.hold or max(_gather(left, 0, 1, LANES)) > 0:
            for lane in range(LANES):
                job = batch.lanes[lane]
                for k in range(n_noise):
                    position = (job.depth + t) * n_noise + k
                    noise[k * LANES + lane] = normal(bits_at(job.seed, position))
            if policy is not None and (rules.policy_in_tree or t >= rules.hold):
                for lane in range(width):
                    now = _gather(state, lane, LANES, n_state)
                    _scatter(base, lane, LANES, n_action, policy(now, params))
            for d in range(n_action):
                low, high = batch.box[0, d], batch.box[1, d]
                for lane in range(LANES):
                    k = d * LANES + lane
                    action[k] = min(max(base[k] + batch.offsets[t, d, lane], low), high)
                    batch.offsets[t, d, lane] = action[k] - base[k]
            for lane in range(width):
                now, reward, end = _gather(state, lane, LANES, n_state), 0.0, ended[lane]
                running = left[lane] > 0
                if running:
                    now, reward, terminated = step(
                        now,
                        _gather(action, lane, LANES, n_action),
                        _gather(noise, lane, LANES, n_noise),
                        params,
                    )
                    end = 1.0 if terminated else 0.0
                # Idle lanes store too: without AVX-512, a masked store is slow.
                _scatter(state, lane, LANES, n_state, now)
                total[lane] += discount * reward
                taken[lane] += 1.0 if running else 0.0
                ended[lane], left[lane] = end, (left[lane] - 1.0) * (1.0 - end)
            t += 1
            discount *= rules.gamma
            if t == 1:
                for lane in range(LANES):
                    for d in range(n_action):
                        batch.actions[lane, d] = action[d * LANES + lane]
            if t == rules.hold:
                discount = 1.0
                for lane in range(LANES):
                    job = batch.lanes[lane]
                    job.reward, job.terminal, total[lane] = total[lane], ended[lane] > 0, 0.0
                    for k in range(n_state):
                        batch.states[lane, k] = state[k * LANES + lane]
        for lane in range(LANES):
            batch.lanes[lane].tail, batch.lanes[lane].simulated = total[lane], taken[lane]

    return simulate


def block_stepper(
    step: Callable[..., Any], sizes: tuple[int, int, int, int]
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """The source of a model's `Stepper.advance`. The observation's rows repeat the state's."""
    n_state, n_action, n_noise, n_params = sizes
    action_row = n_state * WIDTH
    reward_row = action_row + n_action * WIDTH
    end_row, observation_row = reward_row + WIDTH, reward_row + 2 * WIDTH
    n_drawn = n_noise * WIDTH // LANES

    def advance(block: np.ndarray, seeds: np.ndarray, parameters: np.ndarray) -> None:
        rows, drawn, n = _data(block), stack(n_drawn), min(len(seeds), WIDTH)
        for k in range(n_noise):
            for column in range(n):
                drawn[k * WIDTH + column] = normal(bits_at(seeds[column], k))
        params = _gather(_data(parameters), 0, 1, n_params)
        for column in range(n):
            noise = _gather(drawn, column, WIDTH, n_noise)
            state = _gather(rows, column, WIDTH, n_state)
            action = _gather(rows, action_row + column, WIDTH, n_action)
            after, reward, terminated = step(state, action, noise, params)
            _scatter(rows, column, WIDTH, n_state, after)
            _scatter(rows, observation_row + column, WIDTH, n_state, after)
            rows[reward_row + column] = reward
            rows[end_row + column] = TERMINATED if terminated else RUNNING

    return advance
