"""Plan one episode in a plain loop, and look at the evidence for a decision."""

import gymnasium as gym

from gpr2p_agents import RootParallelMCTSAgent

env = gym.make("GPR2P/NarrowCorridor-v0")
with RootParallelMCTSAgent(env, seed=0) as agent:
    obs, _ = env.reset(seed=0)
    decision = agent.plan(obs)
    print(f"{len(decision.statistics.actions)} root actions led to {decision.action}")

    steps, done = 0, False
    while not done:
        action, _ = agent.predict(obs)
        obs, _, terminated, truncated, info = env.step(action)
        steps, done = steps + 1, terminated or truncated
print(f"{steps} steps, success: {info['is_success']}")
