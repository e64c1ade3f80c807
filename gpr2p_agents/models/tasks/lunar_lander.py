"""The continuous Lunar Lander as one rigid body on two yielding legs: an approximation of Box2D's.

Units are metres, kilograms, seconds and radians, with the origin at the centre of the pad's
surface. The compiled functions are straight-line code, so that a loop over them vectorises.
"""

import math
from typing import Any

import numpy as np

from gpr2p_agents.jit import inline

Floats = tuple[float, ...]

# The state: x, y, vx, vy of the centre of mass; angle, spin, sine and cosine of the angle; the
# ground's last impulse on the right and left foot; steps spent still; the half-width of the ground
# taken to be flat; the shaping potential.
STATE_SIZE = 13
NOISE_SIZE = 2
NANOSECONDS = 18.0  # of one column's step in a full block

DT = 1 / 50
HALF_WIDTH, HALF_HEIGHT = 10.0, 20 / 3  # of the screen: the observation's units of length
OBSERVED_ZERO = 0.6 + 1 / 30  # the hip's height at which the observed y is 0
OBSERVED_SPIN = 20 * DT

# Hull and extended legs together. Offsets are along the hull's axis from the hip, where both legs
# are hinged. The env reports the hip's position, but the velocity of the hull's own centre.
MASS, INERTIA = 4.9589, 0.9123
CENTRE, HULL_CENTRE = 0.0887, 0.1013

# An engine's impulse is its gain times its power times its nozzle's randomly displaced offset.
MAIN_GAIN, MAIN_OFFSET, MAIN_FUEL = 13.0, 4 / 30, 0.3
SIDE_GAIN, SIDE_OFFSET, SIDE_FUEL = 0.6, 12 / 30, 0.03
SIDE_ARM_X, SIDE_ARM_Y = 17 / 30, 14 / 30  # unequal in the env, so the arm varies with the tilt
DISPERSION = 1 / 30
FULL_THRUST = MAIN_GAIN * MAIN_OFFSET / (MASS * DT)  # as an acceleration

# A leg is no spring: a motor of limited torque turns it back to its stop at a fixed rate.
LEG_TORQUE, LEG_RATE = 40.0, 0.3
FOOT_X, FOOT_Y = 0.861, 0.608  # from the hip, with the leg at its stop
SPLAY = 0.56  # how far a foot moves out as the hip sinks by one unit
FRICTION = math.sqrt(0.1 * 0.2)  # Box2D's mix of the ground's and the leg's
GRAZE = 1e-9  # an impulse that counts as contact and moves nothing
SKIN = 0.015  # Box2D keeps touching shapes this far apart
SLOP = 0.005  # and has them touch this much sooner
PLAY = 0.02  # hinges give, so a foot that stands may seem this far off the ground
HULL_X, HULL_Y = 17 / 30, 10 / 30  # the hull's bottom corners
HULL_MARGIN = 0.02  # a near miss counts as a crash, lest the search rely on the model's error

# Beyond the pad the terrain is unobserved. This is the highest that the env can generate.
PAD, TERRAIN_SLOPE, TERRAIN_TOP = 2.0, 0.55, 3.3
ESCAPE_ROOM = 0.5

# Box2D's sleep rule.
STILL_SPEED, STILL_SPIN, STILL_STEPS = 0.01, math.radians(2), 25.0

END_REWARD, CONTACT_REWARD, SHAPING_WEIGHT = 100.0, 10.0, 100.0

# The rollout policy's gains, tuned for return at the default gravity. It leans against the drift:
# where the lander would be after LEAD_TIME.
LEAD_TIME, TILT_GAIN = 1.07, 0.205
TILT_LOW, TILT_PER_HEIGHT = 0.487, 0.0265  # the largest lean
TURN_GAIN, TURN_DAMPING = 23.1, 3.44
MISS_TIME, MISS_FREE, MISS_HEIGHT = 0.647, 0.15, 1.86  # the funnel that it descends into
TOUCHDOWN_SPEED = 1.11
BRAKING = 0.652  # the share of full braking planned for; the rest absorbs the engine's noise
THROTTLE_GAIN, THROTTLE_BIAS, THROTTLE_STEER = 2.67, 1.68, 0.474


def parameters(env: Any) -> Floats | None:
    """(gravity,) of an unwrapped env, or None if the model does not cover its settings."""
    if not env.continuous or env.enable_wind:
        return None
    return (float(env.gravity),)


def state_from(observation: Any) -> Floats:
    """The state behind an observation. The time already spent still is unknown, and taken as 0."""
    x, y, vx, vy, angle, spin, right, left = map(float, observation)
    sine, cosine = math.sin(angle), math.cos(angle)
    hip_x, hip_y, spin = x * HALF_WIDTH, y * HALF_HEIGHT + OBSERVED_ZERO, spin / OBSERVED_SPIN
    swing = (HULL_CENTRE - CENTRE) * spin
    load = 0.5 * MASS * 10.0 * DT  # half the usual weight; it only bounds the next step's friction
    # A lander seen where the terrain might be disproves the worst case. Without room to move, every
    # action would crash and the search could not tell them apart.
    exposed = _may_hit_terrain(hip_x, hip_y - HULL_MARGIN, sine, cosine, PAD)
    return (
        hip_x - CENTRE * sine,
        hip_y + CENTRE * cosine,
        vx / (HALF_WIDTH * DT) + swing * cosine,
        vy / (HALF_HEIGHT * DT) + swing * sine,
        angle,
        spin,
        sine,
        cosine,
        right * load,
        left * load,
        0.0,
        abs(hip_x) + FOOT_X + ESCAPE_ROOM if exposed else PAD,
        _shaping((x, y, vx, vy, angle, spin, right, left)),
    )


def observe(state: Floats) -> np.ndarray:
    """The env's observation of a state."""
    return np.array(_observation(state[:10]), dtype=np.float32)


@inline
def step(
    state: Floats, action: Floats, noise: Floats, params: Floats
) -> tuple[Floats, float, bool]:
    """Give (next state, reward, terminated) for an action in [-1, 1]² and standard normal noise."""
    x, y, vx, vy, angle, spin, sine, cosine, _, _, still, flat, shaping = state
    main = 0.5 + 0.5 * action[0] if action[0] > 0.0 else 0.0
    side = abs(action[1]) if abs(action[1]) > 0.5 else 0.0
    push_x, push_y, twist = _engines(main, side, action[1], noise, sine, cosine)
    vx += push_x * (1 / MASS)
    vy += push_y * (1 / MASS) + params[0] * DT
    spin += twist * (1 / INERTIA)
    vx, vy, spin, right, left = _legs(state, vx, vy, spin)

    x += vx * DT
    y += vy * DT
    angle += spin * DT
    sine, cosine = _turned(sine, cosine, spin * DT)

    hip_x, hip_y = x + CENTRE * sine, y - CENTRE * cosine
    crashed = (
        (hip_y - HULL_Y * abs(cosine) - HULL_X * abs(sine) < SKIN + HULL_MARGIN)
        | (abs(hip_x) >= HALF_WIDTH)
        | _may_hit_terrain(hip_x, hip_y, sine, cosine, flat)
    )
    quiet = (vx * vx + vy * vy <= STILL_SPEED**2) & (abs(spin) <= STILL_SPIN) & (main + side == 0.0)
    still = still + 1.0 if quiet else 0.0
    asleep = still >= STILL_STEPS

    potential = _shaping(_observation((x, y, vx, vy, angle, spin, sine, cosine, right, left)))
    reward = potential - shaping - (MAIN_FUEL * main + SIDE_FUEL * side)
    reward = END_REWARD if asleep else reward
    reward = -END_REWARD if crashed else reward
    after = (x, y, vx, vy, angle, spin, sine, cosine, right, left, still, flat, potential)
    return after, reward, crashed | asleep


@inline
def policy(state: Floats, params: Floats) -> Floats:
    """Lean toward the pad, fall freely, brake late, and cut the engines on touchdown."""
    x, y, vx, vy, angle, spin, sine, _, right, left = state[:10]
    height = max(y - (CENTRE + FOOT_Y + SKIN), 0.0)

    drift = x + LEAD_TIME * vx
    tilt = _clip(TILT_GAIN * drift, TILT_LOW + TILT_PER_HEIGHT * height)
    side = _clip(TURN_GAIN * (angle - tilt) + TURN_DAMPING * spin, 1.0)

    # Descend as fast as braking allows, toward a floor that rises away from the pad's centre.
    room = height - MISS_HEIGHT * max(abs(x + MISS_TIME * vx) - MISS_FREE, 0.0)
    braking = BRAKING * (FULL_THRUST + params[0])
    descent = math.sqrt(TOUCHDOWN_SPEED**2 + 2.0 * braking * max(room, 0.0)) + min(room, 0.0)
    # Thrust also steers, when the lander leans the right way; in weak gravity it would only climb.
    steer = THROTTLE_STEER * -params[0] * sine * drift
    main = _clip(THROTTLE_BIAS - THROTTLE_GAIN * (vy + descent) + steer, 1.0)

    down = right + left > 0.0
    return (-1.0 if down else main, 0.0 if down else side)


@inline
def _engines(
    main: float, side: float, direction: float, noise: Floats, sine: float, cosine: float
) -> tuple[float, float, float]:
    """The engines' impulse in the world's axes, and its moment about the centre of mass."""
    along, across = DISPERSION * _uniform(noise[0]), DISPERSION * _uniform(noise[1])
    main_x = main * (MAIN_GAIN * across)
    main_y = main * (MAIN_GAIN * (MAIN_OFFSET + 2.0 * along))
    side_x = side * (SIDE_GAIN * (3.0 * across + (SIDE_OFFSET if direction > 0 else -SIDE_OFFSET)))
    side_y = side * (SIDE_GAIN * along)
    twist = (
        CENTRE * main_x
        - (SIDE_ARM_X - CENTRE) * sine * (sine * side_x + cosine * side_y)
        - (SIDE_ARM_Y - CENTRE) * cosine * (cosine * side_x - sine * side_y)
    )
    push_x, push_y = main_x + side_x, main_y + side_y
    return cosine * push_x - sine * push_y, sine * push_x + cosine * push_y, twist


@inline
def _legs(
    state: Floats, vx: float, vy: float, spin: float
) -> tuple[float, float, float, float, float]:
    """Velocities after the ground has pushed on the feet, and its upward impulse on each."""
    _, y, _, last_vy, _, _, sine, cosine, right, left = state[:10]
    # Both legs swing about the hip, so feet on the ground are equally far out whatever the tilt.
    hip = y - CENTRE * cosine - SKIN
    height = min(hip, FOOT_X)  # the bound keeps the unused figures of a flight finite
    reach = FOOT_X + SPLAY * (FOOT_Y - height)
    per_reach = 1.0 / reach

    # Friction is bounded by the last step's load, which spares an iteration. The feet slide apart
    # as the hip sinks, and then their frictions cancel.
    slide = last_vy * (height * per_reach)
    drag_right = _clip(-0.5 * MASS * (vx - slide), FRICTION * right)
    drag_left = _clip(-0.5 * MASS * (vx + slide), FRICTION * left)
    vx += (drag_right + drag_left) * (1 / MASS)
    spin += (drag_right + drag_left) * (y * (1 / INERTIA))

    depth = FOOT_Y * cosine - hip
    rise_right, most_right = _leg(depth - FOOT_X * sine, right, reach, -height * drag_right)
    rise_left, most_left = _leg(depth + FOOT_X * sine, left, reach, height * drag_left)
    need_right = rise_right - vy - spin * reach
    need_left = rise_left - vy + spin * reach

    # For two bounded impulses, clamping the free solution and then each in turn is exact.
    turning = reach * reach * (1 / INERTIA)
    per_own = 1.0 / (1 / MASS + turning)
    coupling = (1 / MASS - turning) * per_own
    free = (0.25 * MASS) * (need_right + need_left)
    free += (0.25 * INERTIA * per_reach * per_reach) * (need_right - need_left)
    right = min(max(free, 0.0), most_right)
    left = min(max(need_left * per_own - coupling * right, 0.0), most_left)
    right = min(max(need_right * per_own - coupling * left, 0.0), most_right)
    vy += (right + left) * (1 / MASS)
    spin += (right - left) * (reach * (1 / INERTIA))
    return vx, vy, spin, right, left


@inline
def _leg(depth: float, load: float, reach: float, bracing: float) -> tuple[float, float]:
    """The least upward speed that a leg allows the hull above its foot, and its largest impulse.

    `depth` is how far underground the straight leg would end; `bracing` is friction's moment.
    """
    # A bent leg straightens at its motor's rate. A foot in the air may close its gap, and in the
    # step of its impact Box2D stops only the leg: the hull feels it a step later.
    rise = min(max(depth, 0.0) * (1 / DT), LEG_RATE * reach)
    most = (LEG_TORQUE * DT + bracing) * (1.0 / reach)
    touching = depth > (-PLAY if load > 0.0 else -SLOP)
    return (rise if touching else depth * (1 / DT)), (most if touching else GRAZE)


@inline
def _may_hit_terrain(hip_x: float, hip_y: float, sine: float, cosine: float, flat: float) -> bool:
    """Whether a foot is beyond the flat ground, and lower than the terrain there can be."""
    overhang = abs(hip_x) + FOOT_X - flat
    lowest = hip_y - FOOT_Y * abs(cosine) - FOOT_X * abs(sine) - SKIN
    return (overhang > 0.0) & (lowest < min(TERRAIN_SLOPE * overhang, TERRAIN_TOP))


@inline
def _observation(body: Floats) -> Floats:
    x, y, vx, vy, angle, spin, sine, cosine, right, left = body
    swing = (HULL_CENTRE - CENTRE) * spin
    return (
        (x + CENTRE * sine) * (1 / HALF_WIDTH),
        (y - CENTRE * cosine - OBSERVED_ZERO) * (1 / HALF_HEIGHT),
        (vx - swing * cosine) * (HALF_WIDTH * DT),
        (vy - swing * sine) * (HALF_HEIGHT * DT),
        angle,
        spin * OBSERVED_SPIN,
        1.0 if right > 0.0 else 0.0,
        1.0 if left > 0.0 else 0.0,
    )


@inline
def _shaping(observation: Floats) -> float:
    x, y, vx, vy, angle, _, right, left = observation
    error = math.sqrt(x * x + y * y) + math.sqrt(vx * vx + vy * vy) + abs(angle)
    return CONTACT_REWARD * (right + left) - SHAPING_WEIGHT * error


@inline
def _turned(sine: float, cosine: float, turn: float) -> tuple[float, float]:
    """Sine and cosine after one step's small turn, which is cheaper than computing them anew."""
    square = turn * turn
    s = turn - turn * square * (1 / 6)
    c = 1.0 - square * (0.5 - square * (1 / 24))
    return sine * c + cosine * s, cosine * c - sine * s


@inline
def _uniform(normal: float) -> float:
    """A standard normal made uniform on [-1, 1]: a fit to erf(z / √2), within 0.003."""
    z = _clip(normal, 2.8)
    z2 = z * z
    return z * ((0.7889475 - 0.1167546 * z2) + z2 * z2 * (0.01152197 - 0.00046819 * z2))


@inline
def _clip(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)
