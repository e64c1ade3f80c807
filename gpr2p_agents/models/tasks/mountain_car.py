"""Gymnasium's continuous Mountain Car. The state is the observation: (position, velocity)."""

from typing import Any

from gpr2p_agents.jit import inline
from gpr2p_agents.models.compiled import trig

Floats = tuple[float, ...]

NOISE_SIZE = 0
NANOSECONDS = 3.5  # of one column's step in a full block


@inline
def step(state: Floats, action: Floats, noise: Floats, params: Floats) -> Any:
    position, velocity = state
    min_force, max_force, left, right, max_speed, power, goal_position, goal_velocity = params
    force = min(max(action[0], min_force), max_force)
    velocity = (velocity + power * force) - 0.0025 * trig.cos(3.0 * position)
    velocity = min(max(velocity, -max_speed), max_speed)
    position = min(max(position + velocity, left), right)
    velocity = 0.0 if (position <= left) & (velocity < 0.0) else velocity
    arrived = (position >= goal_position) & (velocity >= goal_velocity)
    return (position, velocity), (100.0 if arrived else 0.0) - 0.1 * action[0] * action[0], arrived


@inline
def policy(state: Floats, params: Floats) -> Floats:
    """The paper's rollout heuristic: push the way the car moves. The search adds the noise."""
    return (1.0 if state[1] >= 0.0 else -1.0,)


def parameters(env: Any) -> Floats:
    limits = env.min_action, env.max_action, env.min_position, env.max_position, env.max_speed
    return *limits, env.power, env.goal_position, env.goal_velocity
