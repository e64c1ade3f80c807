"""Gymnasium's Pendulum. The state is (angle, speed)."""

import math
from typing import Any

import numpy as np

from gpr2p_agents.jit import inline
from gpr2p_agents.models.compiled import trig

Floats = tuple[float, ...]

NOISE_SIZE = 0
NANOSECONDS = 2.6  # of one column's step in a full block


@inline
def step(state: Floats, action: Floats, noise: Floats, params: Floats) -> Any:
    angle, speed = state
    gravity_gain, torque_gain, dt, max_speed, max_torque = params
    torque = min(max(action[0], -max_torque), max_torque)
    lean = angle - math.tau * np.rint(angle * (1 / math.tau))
    cost = lean * lean + 0.1 * speed * speed + 0.001 * torque * torque
    speed = (speed + torque_gain * torque) + gravity_gain * trig.sin(angle)
    speed = min(max(speed, -max_speed), max_speed)
    return (angle + speed * dt, speed), -cost, False


def parameters(env: Any) -> Floats:
    gravity_gain = 1.5 * env.g / env.l * env.dt
    return gravity_gain, 3 / (env.m * env.l**2) * env.dt, env.dt, env.max_speed, env.max_torque


def state_from(observation: np.ndarray) -> Floats:
    cosine, sine, speed = observation.tolist()
    return math.atan2(sine, cosine), speed


def observe(state: Floats) -> np.ndarray:
    return np.array([math.cos(state[0]), math.sin(state[0]), state[1]], np.float32)
