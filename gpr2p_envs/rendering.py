"""Pictures of a navigation task: arena, corridor, force field, goal and path."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from PIL import Image, ImageDraw

from gpr2p_envs.dynamics import Layout, Vector, force_at

_PIXELS = 480
_CANVAS = 2 * _PIXELS  # drawn large and scaled down, for smooth edges
_ARROWS = 20


def draw(layout: Layout, path: Sequence[Vector]) -> np.ndarray:
    """An RGB frame of shape (480, 480, 3)."""
    image = _background(layout).copy()
    pen = ImageDraw.Draw(image)
    points = [_pixel(layout, point) for point in path]
    if points:
        pen.line(points, fill="#c2410c", width=5, joint="curve")
        for point in points:
            pen.circle(point, 7, fill="#c2410c")
        pen.circle(points[-1], 14, fill="#1e293b")
    return np.array(image.reduce(2))


@lru_cache(maxsize=4)
def _background(layout: Layout) -> Image.Image:
    image = Image.new("RGB", (_CANVAS, _CANVAS), "#fafaf9")
    pen = ImageDraw.Draw(image)
    scale = _CANVAS / layout.size
    goal = _pixel(layout, (layout.goal_x, layout.goal_y))
    if layout.force > 0:
        entry = _pixel(layout, (layout.entry_x, layout.entry_y))
        bends = [entry, (goal[0], entry[1]), goal]
        pen.line(bends, fill="#bfdbfe", width=round(2 * layout.width * scale))
        for bend in bends:
            pen.circle(bend, layout.width * scale, fill="#bfdbfe")
        ticks = np.arange(1, _ARROWS) * layout.size / _ARROWS
        for position in ((x, y) for x in ticks for y in ticks):
            force_x, force_y = force_at(position, layout)
            _arrow(pen, _pixel(layout, position), complex(force_x, -force_y) / layout.force)
    pen.circle(goal, layout.goal_radius * scale, fill="#22c55e", outline="#15803d", width=4)
    pen.rectangle((0, 0, _CANVAS - 1, _CANVAS - 1), outline="#1e293b", width=6)
    return image


def _arrow(pen: ImageDraw.ImageDraw, centre: Vector, direction: complex) -> None:
    for tail in (-12, 4 + 5j, 4 - 5j):
        ends = [complex(*centre) + direction * offset for offset in (tail, 12)]
        pen.line([(end.real, end.imag) for end in ends], fill="#94a3b8", width=2)


def _pixel(layout: Layout, position: Vector) -> Vector:
    return position[0] / layout.size * _CANVAS, (1 - position[1] / layout.size) * _CANVAS


class Window:
    """Shows frames on the screen. Pygame is imported late, as it is slow and prints a banner."""

    def __init__(self) -> None:
        import pygame

        pygame.display.init()
        pygame.display.set_caption("gpr2p")
        self._pygame = pygame
        self._screen = pygame.display.set_mode((_PIXELS, _PIXELS))
        self._clock = pygame.time.Clock()

    def show(self, frame: np.ndarray, fps: int) -> None:
        self._pygame.surfarray.blit_array(self._screen, frame.swapaxes(0, 1))
        self._pygame.event.pump()
        self._pygame.display.flip()
        self._clock.tick(fps)

    def close(self) -> None:
        self._pygame.display.quit()
