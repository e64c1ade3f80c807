"""The default agent, planning in a simulator and acting on a plant that differs from it."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import tyro
from timing import row

from gpr2p_agents import RootParallelMCTSAgent


class Room(gym.Env):
    """A heater holds a room at 21 degrees, while it leaks to 5 degrees outside."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(0, 3, (1,))

    def __init__(self, leak: float = 0.05, noise: float = 0.0) -> None:
        self.leak, self.noise = leak, noise

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(15, 20)])
        return self.state.copy(), {}

    def step(self, action: np.ndarray) -> Any:
        self.state = self.state + action[0] - self.leak * (self.state - 5)
        if self.noise:
            self.state += self.noise * self.np_random.normal()
        return self.state.copy(), -float((self.state[0] - 21) ** 2), False, False, {}


def run(simulator: gym.Env, plant: gym.Env, seed: int, **options: Any) -> np.ndarray:
    """The plant's observations. Before each decision the simulator is set to its state."""
    observations, done = [plant.reset(seed=seed)[0]], False
    simulator.reset(seed=seed)
    with RootParallelMCTSAgent(simulator, seed=seed, backend="serial", **options) as agent:
        while not done:
            simulator.unwrapped.state = np.array(plant.unwrapped.state)
            action, _ = agent.predict(observations[-1])
            simulator.step(action)
            if hasattr(simulator.unwrapped, "steps_beyond_terminated"):
                simulator.unwrapped.steps_beyond_terminated = None
            observation, _, terminated, truncated, _ = plant.step(action)
            observations.append(observation)
            done = terminated or truncated
    return np.array(observations)


def altered_cartpole(name: str, factor: float) -> gym.Env:
    env = gym.make("CartPole-v1")
    cart = env.unwrapped
    setattr(cart, name, factor * getattr(cart, name))
    cart.total_mass, cart.polemass_length = (
        cart.masspole + cart.masscart,
        cart.masspole * cart.length,
    )
    return env


def room(leak: float, noise: float) -> gym.Env:
    return gym.wrappers.TimeLimit(Room(leak, noise), 100)


def main(episodes: int = 10, first_seed: int = 0) -> None:
    warnings.filterwarnings("ignore", "The real steps keep missing")
    seeds = range(first_seed, first_seed + episodes)

    def each(measure: Callable[[int], float]) -> str:
        results = [measure(seed) for seed in seeds]
        return f"mean {np.mean(results):.3f}, from {min(results):.3f} to {max(results):.3f}"

    for noise in 0.0, 0.1:
        offsets = each(lambda s, x=noise: run(room(0.05, x), room(0.08, x), s)[-30:].mean() - 21)
        row(f"Room, 60% more leak, noise {noise}", f"off its set point: {offsets}")
    for name, factor in itertools.product(("force_mag", "masscart", "length"), (0.8, 1.2)):
        plant = altered_cartpole(name, factor)
        lengths = each(lambda s, x=plant: len(run(gym.make("CartPole-v1"), x, s)) - 1)
        row(f"CartPole, {name} × {factor}", f"steps: {lengths}")


if __name__ == "__main__":
    tyro.cli(main)
