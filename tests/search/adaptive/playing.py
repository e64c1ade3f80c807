"""Agents, episodes and small envs that the tests of the adaptive search share."""

import decision_envs
import gymnasium as gym
import numpy as np
import small_envs
from gymnasium import spaces

from gpr2p_agents import RootParallelMCTSAgent

ENVS = small_envs.ENVS | decision_envs.ENVS


def agent_for(env, seed=0, **options):
    """On the traced step unless told otherwise, which makes a large budget cheap."""
    return RootParallelMCTSAgent(env, seed=seed, **{"backend": "serial"} | options)


def decisions(agent, steps=10**6):
    """(observation, decision, reward) for each step of an episode, reset with the agent's seed."""
    observation, _ = agent.env.reset(seed=agent.seed)
    played = []
    for step in range(steps):
        decision = agent.plan(observation, episode_start=not step, step=step)
        following, reward, terminated, truncated, _ = agent.env.step(decision.action)
        played.append((observation, decision, reward))
        observation = following
        if terminated or truncated:
            break
    return played


def first_decision(agent):
    return agent.plan(agent.env.reset(seed=agent.seed)[0], episode_start=True)


def episode_return(agent):
    return sum(reward for _, _, reward in decisions(agent))


def episode_regret(agent):
    regret = agent.env.get_wrapper_attr("regret")
    return sum(regret(seen, decision.action) for seen, decision, _ in decisions(agent))


def reference_return(env, seed):
    observation, _ = env.reset(seed=seed)
    total, ended = 0.0, [False]
    while not any(ended):
        observation, reward, *ended, _ = env.step(env.get_wrapper_attr("reference")(observation))
        total += reward
    return total


def simulation_of(env, seed=0, **options):
    """What a proposer is given at an episode's first decision. It has no guide."""
    given = []

    class Spy:
        name = "spy"

        def propose(self, sim):
            given.append(sim)
            yield from ()

    first_decision(agent_for(env, seed, proposers=[Spy()], look_ahead=False, **options))
    return given[0]


class Flat(small_envs.Timed):
    length = 50
    observation_space = action_space = spaces.Box(-1, 1, (1,), np.float64)

    def start(self):
        return np.zeros(1)

    def move(self, action):
        return 0.0


class Sprinter(gym.Env):
    """Speed pays. Above 0.6 it builds up a tilt, which grows by itself until a fall much later."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.speed = self.tilt = 0.0
        return np.zeros(2), {}

    def step(self, action):
        self.speed += 0.1 * (float(action[0]) - self.speed)
        self.tilt = max(1.03 * self.tilt + 0.01 * (self.speed - 0.6), 0.0)
        return np.array([self.speed, self.tilt]), self.speed, self.tilt > 1, False, {}


def sprinter(length=320):
    return gym.wrappers.TimeLimit(Sprinter(), length)
