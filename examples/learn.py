"""Learn a guide, save it, and play with its policy alone and with a search of 2 ms."""

from gpr2p_agents import RootParallelMCTSAgent, evaluate

with RootParallelMCTSAgent("CartPole-v1", seed=0, tensorboard_log="runs") as agent:
    agent.learn(1_000_000, progress_bar=True)
    agent.save("runs/cartpole.zip")

with RootParallelMCTSAgent.load("runs/cartpole.zip", "CartPole-v1", time_budget=0.002) as agent:
    print("The policy alone", evaluate(agent.policy, agent.env, 3), sep="\n")
    agent.warm_up(agent.env.reset(seed=0)[0])
    print("The search", agent.evaluate(1), sep="\n")
