"""Planning on a learned network and with an SB3 model: the cost, and the score beside MPPI."""

import itertools
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from pytorch_mppi import MPPI
from scores import interval
from stable_baselines3 import SAC
from timing import Decider, race, ratio, row

from gpr2p_agents import BatchedModel, RootParallelMCTSAgent, evaluate

sys.path.append(str(Path(__file__).parents[1]))
from learned_dynamics import learn


class NetworkMPPI:
    """The network gives the next state and the reward in one call, so the state holds the cost."""

    def __init__(self, network: Any, **options: Any) -> None:
        self._network, self._options = network, options

    def predict(self, observation: Any, episode_start: Any, **_: Any) -> tuple[Any, None]:
        if episode_start[0]:
            torch.manual_seed(0)
            options, bound = dict(self._options), torch.tensor([2.0])
            sigma = torch.tensor([[options.pop("sigma") ** 2]])
            self._mppi = MPPI(
                self._step, lambda x, _: x[:, 3], 4, sigma, u_min=-bound, u_max=bound, **options
            )
        with torch.no_grad():
            return self._mppi.command(torch.tensor([*observation, 0.0])).numpy(), None

    def _step(self, states: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        outputs = self._network(torch.cat([states[:, :3], actions], dim=1))
        return torch.cat([states[:, :3] + outputs[:, :3], -outputs[:, 3:]], dim=1)


def cost(network: Any) -> None:
    decider = Decider(model=BatchedModel(network.step), n_trials=20, search="adaptive")
    decider()
    states, actions = np.zeros((160, 3), np.float32), np.zeros((160, 1), np.float32)
    n_calls = round(decider.plan().n_steps / len(states))

    def bare() -> None:
        with torch.no_grad():
            for _ in range(n_calls):
                network.step(states, actions, None)

    ratio("`predict`, 8 × 20 trials / as many steps in batches of 160", *race(decider, bare))


def guidance() -> None:
    sac = SAC("MlpPolicy", "Pendulum-v1", buffer_size=1, seed=0)
    hooks = {"rollout_policy": sac, "value_fn": sac, "n_trials": 20}
    times = race(Decider(search="tree", **hooks), Decider(**hooks), rounds=3)
    ratio("SAC as both hooks, called for each observation / in batches", *times)


def scores(network: Any, episodes: int, tuning_episodes: int) -> None:
    """MPPI is tuned over 8 settings, and gets the samples that take as long as our default."""
    env = gym.make("Pendulum-v1")
    with RootParallelMCTSAgent(env, model=BatchedModel(network.step), seed=0) as agent:
        agent.warm_up(env.reset(seed=0)[0])
        ours = agent.evaluate(episodes)
    grid = itertools.product((15, 30), (0.5, 1.5), (0.1, 1.0))
    settings = [{"horizon": h, "sigma": sigma, "lambda_": t} for h, sigma, t in grid]

    def play(options: dict[str, Any], steps: float, n_episodes: int, seed: int) -> Any:
        peer = NetworkMPPI(network, num_samples=int(steps / options["horizon"]), **options)
        return evaluate(peer, env, n_episodes, seed)

    best = max(settings, key=lambda x: play(x, 4000, tuning_episodes, 1000).mean_reward)
    steps = 4000.0
    for _ in range(3):
        steps *= ours.seconds_per_decision / play(best, steps, 1, 1000).seconds_per_decision
    theirs = play(best, steps, episodes, 0)
    for name, result in {"gpr2p": ours, f"MPPI {best}, {steps:.0f} steps": theirs}.items():
        row(name, interval(result.returns), f"{1e3 * result.seconds_per_decision:.1f} ms")
    row("gpr2p less MPPI, seed by seed", interval(ours.returns - theirs.returns), "")


def main(episodes: int = 20, tuning_episodes: int = 3) -> None:
    network = learn(updates=4000)
    cost(network)
    guidance()
    if episodes:
        scores(network, episodes, tuning_episodes)


if __name__ == "__main__":
    tyro.cli(main)
