"""Evaluate with TensorBoard logs, save the agent, and load it with a time budget."""

from gpr2p_agents import RootParallelMCTSAgent

with RootParallelMCTSAgent("Pendulum-v1", n_trials=60, seed=0, tensorboard_log="runs") as agent:
    print(agent.evaluate(n_eval_episodes=3, seed=0))
    agent.save("runs/pendulum.json")

with RootParallelMCTSAgent.load("runs/pendulum.json", "Pendulum-v1", time_budget=0.005) as agent:
    print(agent.evaluate(n_eval_episodes=1))
