"""Grow the trees of a MuJoCo env in threads, processes or your executor: the action is the same."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym

from gpr2p_agents import RootParallelMCTSAgent

env = gym.make("Hopper-v5")
obs, _ = env.reset(seed=0)
with ThreadPoolExecutor(2) as executor:
    for backend in ("serial", "thread", "process", executor):
        with RootParallelMCTSAgent(env, backend=backend, n_workers=2, n_trials=5, seed=0) as agent:
            print(agent.predict(obs)[0])
