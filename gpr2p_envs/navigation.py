"""The Gymnasium class behind the three navigation tasks."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_envs.dynamics import Layout, Vector, move
from gpr2p_envs.rendering import Window, draw


class NavigationEnv(gym.Env[np.ndarray, np.ndarray]):
    """Reach a goal with noisy steps, through a force field that helps only inside a corridor.

    ## Actions
    `Box(-1, 1, (2,))`: a step, scaled to length 1 if longer. It is turned by N(0, `turn_std`²)
    radians and multiplied by N(1, `gain_std`²); then the force at the old position is added.

    ## Observations
    The position (x, y) in [0, `size`]², which is the whole state.

    ## Rewards
    Minus the distance from the new position to the goal.

    ## Start
    Uniform in the square `start`².

    ## End
    Terminated within `goal_radius` of the goal, with `info["is_success"]`. The registered ids are
    truncated after 100 steps.

    ## Arguments
    The corridor holds the points within `width` of the path from `entry` along x, then along y to
    `goal`. The force has length `force`; it points along x in the first leg, at the goal in the
    second (also where they overlap), and away from the goal outside.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        render_mode: str | None = None,
        *,
        size: float = 10.0,
        start: Vector = (0.5, 1.5),
        goal: Vector = (9.0, 7.0),
        goal_radius: float = 0.5,
        entry: Vector = (1.0, 1.0),
        width: float = 1.0,
        force: float = 0.5,
        turn_std: float = 0.2,
        gain_std: float = 0.2,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f"render_mode is {render_mode!r}; use 'human', 'rgb_array' or None.")
        for name, pair in {"start": start, "goal": goal, "entry": entry}.items():
            if np.shape(pair) != (2,) or not all(0 <= value <= size for value in pair):
                raise ValueError(f"{name} is {pair}; give two numbers from 0 to size ({size}).")
        numbers = (size, *goal, goal_radius, *entry, width, force, turn_std, gain_std)
        self.layout = Layout(*map(float, numbers))
        for name, value in self.layout._asdict().items():
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} is {value}; give a finite number, zero or more.")
        self.start = sorted(start)
        self.render_mode = render_mode
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float32)
        self.observation_space = gym.spaces.Box(0.0, size, (2,), np.float32)
        self.position = np.zeros(2, np.float32)
        self._path: list[Vector] = []
        self._window: Window | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._path = []
        x, y = self.np_random.uniform(self.start[0], self.start[1], size=2)
        return self._arrive((x, y)), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if np.shape(action) != (2,) or not math.isfinite(action[0] + action[1]):
            raise ValueError(f"The action is {action!r}; give two finite numbers.")
        angle_noise, gain_noise = self.np_random.standard_normal(2).tolist()
        angle = self.layout.turn_std * angle_noise
        position, reward, reached = move(
            (float(self.position[0]), float(self.position[1])),
            (float(action[0]), float(action[1])),
            (math.cos(angle), math.sin(angle)),
            1.0 + self.layout.gain_std * gain_noise,
            self.layout,
        )
        return self._arrive(position), reward, reached, False, {"is_success": reached}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        frame = draw(self.layout, self._path)
        if self.render_mode == "rgb_array":
            return frame
        self._window = self._window or Window()
        self._window.show(frame, self.metadata["render_fps"])
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def _arrive(self, position: Vector) -> np.ndarray:
        self.position = np.array(position, np.float32)
        if self.render_mode is not None:
            self._path.append(position)
        if self.render_mode == "human":
            self.render()
        return self.position.copy()
