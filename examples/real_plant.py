"""Plan in a simulator, and act on a plant that leaks 60% more than the simulator knows."""

from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent


class Room(gym.Env):
    """A heater is to hold 21 degrees, while the room leaks to 5 degrees outside."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(0, 3, (1,))

    def __init__(self, leak: float) -> None:
        self.leak = leak

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.degrees = 17.0
        return np.array([self.degrees]), {}

    def step(self, action: np.ndarray) -> Any:
        self.degrees += float(action[0]) - self.leak * (self.degrees - 5)
        return np.array([self.degrees]), -((self.degrees - 21) ** 2), False, False, {}


plant, simulator = Room(leak=0.08), Room(leak=0.05)
measured, _ = plant.reset()
simulator.reset(seed=0)
with RootParallelMCTSAgent(simulator, horizon=10, seed=0) as agent:
    for step in range(40):
        simulator.degrees = float(measured[0])  # The agent reads the state from the simulator.
        action = agent.plan(measured, step=step).action  # `step` says that the episode goes on.
        measured, *_ = plant.step(action)
print(f"The room has settled at {measured[0]:.2f} degrees.")
