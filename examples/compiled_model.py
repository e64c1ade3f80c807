"""Bring your own step function to the compiled path."""

import gymnasium as gym
import numpy as np

from gpr2p_agents import CompiledModel, RootParallelMCTSAgent


def step(state: tuple, action: tuple, noise: tuple, params: tuple) -> tuple[tuple, float, bool]:
    """A cart on a rail is to stop at 0. Numba compiles this."""
    (position, speed), (dt,) = state, params
    speed += dt * action[0]
    position += dt * speed
    return (position, speed), -abs(position), False


class Cart(gym.Env):
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.state = (3.0, 0.0)
        return np.array(self.state), {}

    def step(self, action: np.ndarray) -> tuple:
        self.state, reward, terminated = step(self.state, tuple(action.tolist()), (), (0.1,))
        return np.array(self.state), reward, terminated, False, {}


env = gym.wrappers.TimeLimit(Cart(), 60)
model = CompiledModel(step, params=[0.1])
with RootParallelMCTSAgent(env, model=model, n_trials=200, seed=0) as agent:
    agent.evaluate(1)
print(f"the cart stops at {env.unwrapped.state[0]:.3f}")
