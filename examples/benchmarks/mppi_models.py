"""pytorch-mppi as a policy, with batched torch dynamics of the two benchmark tasks."""

import math
from functools import partial
from typing import Any

import gymnasium as gym
import torch
from pytorch_mppi import MPPI


def pendulum(state: torch.Tensor, action: torch.Tensor) -> torch.Tensor:
    angle, speed = state.unbind(1)
    speed = (speed + 0.75 * angle.sin() + 0.15 * action[:, 0]).clamp(-8, 8)
    return torch.stack([angle + 0.05 * speed, speed], 1)


def pendulum_cost(state: torch.Tensor, action: torch.Tensor) -> torch.Tensor:
    lean = (state[:, 0] + math.pi) % math.tau - math.pi
    return lean**2 + 0.1 * state[:, 1] ** 2 + 0.001 * action[:, 0] ** 2


def corridor(state: torch.Tensor, action: torch.Tensor, noisy: bool) -> torch.Tensor:
    """The state is the position and its cost, which stays zero once the goal has been reached."""
    x, y, cost = state.unbind(1)
    u, v = (action / action.norm(dim=1, keepdim=True).clamp(min=1)).unbind(1)
    if noisy:
        turn, gain = 0.2 * torch.randn(2, len(x))
        cosine, sine = (1 + gain) * turn.cos(), (1 + gain) * turn.sin()
        u, v = cosine * u - sine * v, sine * u + cosine * v
    in_second = torch.hypot(x - 9, y - y.clamp(1, 7)) <= 0.3
    in_first = (torch.hypot(x - x.clamp(1, 9), y - 1) <= 0.3) & ~in_second
    push = torch.where(in_second, -0.5, 0.5) / torch.hypot(x - 9, y - 7).clamp(min=1e-9)
    x = (x + u + torch.where(in_first, 0.5, push * (x - 9))).clamp(0, 10)
    y = (y + v + torch.where(in_first, 0.0, push * (y - 7))).clamp(0, 10)
    return torch.stack([x, y, torch.hypot(x - 9, y - 7) * (cost > 0.5)], 1)


class MPPIPolicy:
    def __init__(
        self, env: Any, budget: int, horizon: int, sigma: float, lambda_: float, noisy: bool = False
    ) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(0)
        self._swings = env.spec.id == "Pendulum-v1"
        space: gym.spaces.Box = env.action_space
        if self._swings:
            model = pendulum, pendulum_cost, 2
        else:
            model = partial(corridor, noisy=noisy), lambda state, _: state[:, 2], 3
        self._mppi = MPPI(
            *model,
            noise_sigma=sigma**2 * torch.eye(*space.shape),
            num_samples=budget,
            horizon=horizon,
            lambda_=lambda_,
            u_max=torch.tensor(space.high),
        )

    @torch.inference_mode()
    def predict(self, observation: Any, episode_start: Any, **_: Any) -> tuple[Any, None]:
        if episode_start:
            self._mppi.U = torch.zeros_like(self._mppi.U)
        numbers = observation.tolist()
        state = [math.atan2(numbers[1], numbers[0]), numbers[2]] if self._swings else [*numbers, 1]
        return self._mppi.command(torch.tensor(state)).numpy(), None
