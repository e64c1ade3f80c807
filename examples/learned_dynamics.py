"""Learn Pendulum's dynamics from random play, then swing it up by planning on the network."""

import time

import gymnasium as gym
import numpy as np
import torch
import tyro

from gpr2p_agents import BatchedModel, RootParallelMCTSAgent

SCALE = torch.tensor([1.0, 1.0, 8.0, 2.0])  # of the observation and the action


def random_play(n_steps: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Rows of (observation, action), and of (the observation's change, reward)."""
    env = gym.make("Pendulum-v1", max_episode_steps=25)
    env.action_space.seed(1000)
    observation, _ = env.reset(seed=1000)
    inputs, targets = [], []
    for _ in range(n_steps):
        action = env.action_space.sample()
        following, reward, _, truncated, _ = env.step(action)
        inputs.append([*observation, *action])
        targets.append([*(following - observation), reward])
        observation = env.reset()[0] if truncated else following
    return torch.tensor(np.float32(inputs)), torch.tensor(np.float32(targets))


class Dynamics(torch.nn.Module):
    def __init__(self, targets: torch.Tensor) -> None:
        super().__init__()
        linear, relu = torch.nn.Linear, torch.nn.ReLU
        self.layers = torch.nn.Sequential(
            linear(4, 128), relu(), linear(128, 128), relu(), linear(128, 4)
        )
        self.mean, self.spread = targets.mean(dim=0), targets.std(dim=0)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.mean + self.spread * self.layers(inputs / SCALE)

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> tuple:
        outputs = self(torch.from_numpy(np.concatenate([states, actions], axis=1))).numpy()
        return states + outputs[:, :3], outputs[:, 3], np.zeros(len(states), bool)


def learn(updates: int) -> Dynamics:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    inputs, targets = random_play(20_000)
    network = Dynamics(targets)
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
    for _ in range(updates):
        rows = torch.randint(len(inputs), (256,))
        loss = ((network(inputs[rows]) - targets[rows]) / network.spread).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network


def main(updates: int = 4000, episodes: int = 5, steps: int = 200) -> None:
    began = time.perf_counter()
    network = learn(updates)
    print(f"Learned in {time.perf_counter() - began:.0f} s")
    env = gym.make("Pendulum-v1", max_episode_steps=steps)
    with RootParallelMCTSAgent(env, model=BatchedModel(network.step), seed=0) as agent:
        print(agent.evaluate(episodes))


if __name__ == "__main__":
    tyro.cli(main)
