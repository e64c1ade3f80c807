"""The navigation dynamics, on plain floats so that the env runs them and Numba compiles them."""

import math
from typing import NamedTuple

Vector = tuple[float, float]


class Layout(NamedTuple):
    """The numbers of a task. The corridor runs along x to the corner, then along y to the goal."""

    size: float
    goal_x: float
    goal_y: float
    goal_radius: float
    entry_x: float
    entry_y: float
    width: float
    force: float
    turn_std: float
    gain_std: float


def force_at(position: Vector, layout: Layout) -> Vector:
    """Along x in the corridor's first leg, to the goal in its second, and away from it outside."""
    x, y = position
    _, goal_x, goal_y, _, entry_x, entry_y, width, force, _, _ = layout
    past_x = x - min(max(x, min(entry_x, goal_x)), max(entry_x, goal_x))
    past_y = y - min(max(y, min(entry_y, goal_y)), max(entry_y, goal_y))
    away_x, away_y = x - goal_x, y - goal_y
    in_first = past_x * past_x + (y - entry_y) * (y - entry_y) <= width * width
    in_second = past_y * past_y + away_x * away_x <= width * width
    distance = max(math.sqrt(away_x * away_x + away_y * away_y), 1e-12)
    scale = (-force if in_second else force) / distance
    along_x = in_first & (not in_second)
    return (
        math.copysign(force, goal_x - entry_x) if along_x else scale * away_x,
        0.0 if along_x else scale * away_y,
    )


def move(
    position: Vector, action: Vector, turn: Vector, gain: float, layout: Layout
) -> tuple[Vector, float, bool]:
    """One step, as (position, reward, reached). `turn` is the (cosine, sine) of the noise angle."""
    size, goal_x, goal_y, goal_radius, _, _, _, _, _, _ = layout
    scale = gain / max(math.sqrt(action[0] * action[0] + action[1] * action[1]), 1.0)
    step_x = scale * (turn[0] * action[0] - turn[1] * action[1])
    step_y = scale * (turn[1] * action[0] + turn[0] * action[1])
    force_x, force_y = force_at(position, layout)
    x = min(max(position[0] + step_x + force_x, 0.0), size)
    y = min(max(position[1] + step_y + force_y, 0.0), size)
    distance = math.sqrt((x - goal_x) * (x - goal_x) + (y - goal_y) * (y - goal_y))
    return (x, y), -distance, distance <= goal_radius
