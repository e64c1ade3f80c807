"""The three navigation tasks, compiled from the env's own dynamics. The state is the position."""

from typing import Any

from gpr2p_agents.jit import inline
from gpr2p_agents.models.compiled import trig
from gpr2p_envs.dynamics import force_at, move

NOISE_SIZE = 2
NANOSECONDS = 7.0  # of one column's step in a full block

inline(force_at)
inline(move)


@inline
def step(state: Any, action: Any, noise: Any, params: Any) -> Any:
    turn_std, gain_std = params[-2], params[-1]
    angle = turn_std * noise[0]
    turn = trig.cos(angle), trig.sin(angle)
    return move(state, action, turn, 1.0 + gain_std * noise[1], params)


def parameters(env: Any) -> tuple[float, ...]:
    return env.layout
