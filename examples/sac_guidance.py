"""Plan on top of a half-trained SAC, as rollout policy and value function, and compare the two."""

import gymnasium as gym
import torch
import tyro
from stable_baselines3 import SAC

from gpr2p_agents import RootParallelMCTSAgent, evaluate
from gpr2p_agents.evaluation.metrics import mean_interval


def main(timesteps: int = 3000, episodes: int = 50, steps: int = 200) -> None:
    torch.set_num_threads(1)
    sac = SAC("MlpPolicy", "Pendulum-v1", learning_rate=1e-3, seed=1000).learn(timesteps)
    env = gym.make("Pendulum-v1", max_episode_steps=steps)
    budget = {"n_trees": 2, "n_trials": 12, "horizon": 10, "gamma": sac.gamma, "seed": 0}
    alone = evaluate(sac, env, episodes)
    print(f"SAC alone\n{alone}")
    with RootParallelMCTSAgent(env, **budget) as agent:
        print(f"\nThe search alone\n{agent.evaluate(episodes)}")
    with RootParallelMCTSAgent(env, rollout_policy=sac, value_fn=sac, **budget) as agent:
        guided = agent.evaluate(episodes)
    print(f"\nThe search on SAC\n{guided}")
    gain, low, high = mean_interval(guided.returns - alone.returns)
    print(f"\nGain over SAC: {gain:.1f} (95%: {low:.1f} to {high:.1f})")
    print(f"Better in {(guided.returns > alone.returns).sum()} of {episodes} episodes")


if __name__ == "__main__":
    tyro.cli(main)
