"""Plan on a learned model: linear dynamics, fitted to random steps of the real env."""

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent

GOAL = np.array([9.0, 7.0])


class Learned:
    stochastic = True

    def __init__(self, actions: np.ndarray, moves: np.ndarray) -> None:
        self.gain = np.linalg.lstsq(actions, moves)[0]
        self.noise = np.std(moves - actions @ self.gain)

    def step(
        self, state: np.ndarray, action: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float, bool]:
        state = state + action @ self.gain + rng.normal(0, self.noise, 2)
        distance = float(np.linalg.norm(state - GOAL))
        return state, -distance, distance < 0.5


env = gym.make("GPR2P/RandomTeleporter-v0")
env.action_space.seed(0)
actions = np.array([env.action_space.sample() for _ in range(100)])
positions = [env.reset(seed=0)[0]] + [env.step(action)[0] for action in actions]
model = Learned(actions, np.diff(positions, axis=0))

with RootParallelMCTSAgent(env, model=model, horizon=3, seed=0) as agent:
    print(agent.evaluate(3))
