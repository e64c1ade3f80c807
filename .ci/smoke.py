"""What breaks first on another Python: the command, copying an env, workers and compiled code."""

import platform
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent


class Line(gym.Env):
    """The reward is highest at the origin, and the start is to its right."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.position = np.array([5.0])
        return self.position, {}

    def step(self, action: np.ndarray) -> tuple:
        self.position = self.position + action
        return self.position, -abs(float(self.position[0])), False, False, {}


def first_action(env: gym.Env, backend: str) -> np.ndarray:
    # Plain UCT with Max needs next to no compilation.
    small = {"preset": "paper", "aggregator": "max", "n_trees": 2, "n_trials": 20, "horizon": 1}
    with RootParallelMCTSAgent(env, model="clone", backend=backend, seed=0, **small) as agent:
        return agent.predict(env.reset(seed=0)[0])[0]


def main() -> None:
    command = Path(sys.executable).with_name("gpr2p")
    assert "reproduce" in subprocess.check_output([command, "--help"], text=True)
    action = first_action(Line(), "serial")
    assert action[0] < -0.5, f"{action} does not head for the origin."
    assert first_action(Line(), "process") == action
    if find_spec("Box2D"):
        with gym.make("LunarLanderContinuous-v3") as env:
            assert first_action(env, "serial") in env.action_space
    print(f"Python {platform.python_version()}: passed")


if __name__ == "__main__":
    main()
