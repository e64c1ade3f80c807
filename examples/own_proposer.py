"""Give the search a rule of thumb as a proposer. It is used wherever it beats the others."""

from collections import Counter
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.proposers import Candidate, Simulation


class Swings:
    """Full force one way and then the other, at random rhythms."""

    name = "swings"

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        steps, best = np.arange(min(150, sim.reach)), -np.inf
        while True:  # The search stops asking when this proposer's share of the budget is spent.
            size = sim.batch_size(len(steps))
            periods, phases = sim.rng.uniform(40, 120, (size, 1)), sim.rng.random((size, 1))
            pushes = np.sign(np.sin(2 * np.pi * (steps / periods + phases)))
            family = Candidate(pushes[:, :, None])  # (candidates, steps, numbers of an action)
            returns = sim.returns(family, len(steps)).mean(axis=0)
            if returns.max() > best:
                best, candidate = returns.max(), family.member(returns.argmax())
            yield candidate


env = gym.Wrapper(gym.make("MountainCarContinuous-v0"))  # wrapped, so that no preset helps
proposers = [Swings(), "perturbation"]
with RootParallelMCTSAgent(env, proposers=proposers, step_budget=4000, seed=0) as agent:
    observation, _ = env.reset(seed=0)
    total, winners, done = 0.0, Counter(), False
    while not done:
        decision = agent.plan(observation)
        observation, reward, terminated, truncated, _ = env.step(decision.action)
        total, done = total + reward, terminated or truncated
        winners[decision.proposer] += 1
print(f"Return {total:.1f}; the actions came from {dict(winners)}")
