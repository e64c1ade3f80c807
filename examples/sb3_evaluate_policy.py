"""Pass the agent to Stable-Baselines3's `evaluate_policy`, on several envs at once."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from gpr2p_agents import RootParallelMCTSAgent

envs = make_vec_env("GPR2P/WideCorridor-v0", n_envs=4, seed=0)
with RootParallelMCTSAgent(envs, seed=0) as agent:
    mean, deviation = evaluate_policy(agent, envs, n_eval_episodes=8)
print(f"return {mean:.1f} ± {deviation:.1f}")
