"""Plan in an env whose simulator cannot be copied, through `get_state` and `set_state`."""

import sqlite3
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent, check_model


class Tank(gym.Env):
    """Fill a leaking tank to 5. Its level is in a database, as it might be in a C simulator."""

    def __init__(self) -> None:
        self.action_space = gym.spaces.Box(0.0, 1.0, (1,))
        self.observation_space = gym.spaces.Box(0.0, 10.0, (1,))
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        self.database.execute("CREATE TABLE tank AS SELECT 0.0 AS level")

    def get_state(self) -> float:
        return self.database.execute("SELECT level FROM tank").fetchone()[0]

    def set_state(self, state: float) -> None:
        self.database.execute("UPDATE tank SET level = ?", (state,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.set_state(0.0)
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        level = 0.9 * self.get_state() + float(action[0])
        self.set_state(level)
        return np.array([level], np.float32), -abs(level - 5), False, False, {}


env = Tank()
observation, _ = env.reset(seed=0)
print(check_model(env))

with RootParallelMCTSAgent(env, n_trees=4, n_trials=30, horizon=3, seed=0) as agent:
    for _ in range(20):
        action, _ = agent.predict(observation)
        observation, *_ = env.step(action)
print(f"level after 20 steps: {observation[0]:.2f}")
