"""Measure the Lunar Lander model against the real env, and score its rollout policy there."""

import argparse
import copy
from collections.abc import Iterable
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from scipy.special import ndtri

from gpr2p_agents.models.tasks import lunar_lander as model
from gpr2p_agents.models.tasks.lunar_lander import Floats, policy, step

# From the observation's units to m, m, m/s, m/s, rad and rad/s.
SI = np.array([10, 20 / 3, 5, 7.5, 1, 2.5])
ENGINES_OFF = (-1.0, 0.0)


@dataclass(frozen=True)
class Episode:
    """A real episode of T steps: T + 1 observations, and each step's action, noise and reward."""

    observations: np.ndarray
    actions: list[Floats]
    noises: list[Floats]
    rewards: list[float]

    @property
    def touchdown(self) -> int:
        """The index of the first observation with a leg down, or else of the last one."""
        down = self.observations[:, 6:].any(axis=1)
        return int(down.argmax()) if down.any() else len(self.actions)

    @property
    def rested(self) -> bool:
        return self.rewards[-1] == model.END_REWARD


def play(env: gym.Env, seed: int, params: Floats, cut_height: float = -np.inf) -> Episode:
    """Fly the rollout policy, with the engines off for good once below `cut_height`."""
    observations, actions, noises, rewards = [env.reset(seed=seed)[0]], [], [], []
    twin = copy.deepcopy(env.unwrapped.np_random)  # draws the same engine noise as the env
    cut = done = False
    while not done:
        cut = cut or observations[-1][1] * SI[1] < cut_height
        actions.append(ENGINES_OFF if cut else policy(model.state_from(observations[-1]), params))
        noises.append(tuple(ndtri(twin.random(2)).tolist()))
        observation, reward, terminated, truncated, _ = env.step(np.array(actions[-1]))
        observations.append(observation)
        rewards.append(float(reward))
        done = terminated or truncated
    return Episode(np.array(observations), actions, noises, rewards)


def replay(episode: Episode, start: int, steps: int, params: Floats) -> tuple[Floats, int, float]:
    """The model's last state, step count and last reward under the episode's actions and noise."""
    state, reward = model.state_from(episode.observations[start]), 0.0
    for t in range(start, start + steps):
        recorded = t < len(episode.actions)
        action = episode.actions[t] if recorded else ENGINES_OFF
        noise = episode.noises[t] if recorded else (0.0, 0.0)
        state, reward, terminated = step(state, action, noise, params)
        if terminated:
            return state, t + 1 - start, reward
    return state, steps, reward


def summary(errors: Iterable[float]) -> str:
    median, high = np.percentile(np.abs(list(errors)), [50, 95])
    return f"{median:.2g} / {high:.2g}"


def report_flight(episodes: list[Episode], params: Floats) -> None:
    print("Flight error, median / 95th percentile: position, velocity, angle, spin")
    for steps in (1, 10, 50):
        error = SI * [
            (model.observe(replay(e, t, steps, params)[0]) - e.observations[t + steps])[:6]
            for e in episodes
            for t in range(0, e.touchdown - steps, 10)
        ]
        columns = np.hypot(*error.T[:2]), np.hypot(*error.T[2:4]), *error.T[4:]
        print(f"  {steps:2} steps:", " | ".join(map(summary, columns)))


def report_settling(episodes: list[Episode], params: Floats) -> None:
    print("Settling: share at rest in the model; error in steps to rest, in final x")
    for delay in (-1, 10):
        steps, places = [], []
        rested = [e for e in episodes if e.rested]
        for e in rested:
            state, count, reward = replay(e, e.touchdown + delay, 500, params)
            if reward == model.END_REWARD:
                steps.append(e.touchdown + delay + count - len(e.actions))
                places.append(SI[0] * (model.observe(state)[0] - e.observations[-1, 0]))
        share = len(steps) / len(rested)
        print(f"  from touchdown {delay:+3}: {share:.0%} | {summary(steps)} | {summary(places)}")


def report_drops(env: gym.Env, count: int, params: Floats) -> None:
    outcomes = np.zeros((2, 2), dtype=int)
    for seed, height in enumerate(np.linspace(0.0, 0.3, count)):
        e = play(env, seed, params, cut_height=height)
        reward = replay(e, e.touchdown - 1, 500, params)[2]
        outcomes[int(e.rested), int(reward == model.END_REWARD)] += 1
    print("Engines cut 0 to 0.3 m up: the model's crashes, rests")
    print("  env crashes:", outcomes[0], "\n  env rests:  ", outcomes[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--gravity", type=float, default=-10.0)
    args = parser.parse_args()
    env = gym.make("LunarLanderContinuous-v3", gravity=args.gravity)
    params = model.parameters(env.unwrapped)
    assert params is not None

    episodes = [play(env, seed, params) for seed in range(args.episodes)]
    returns = [sum(e.rewards) for e in episodes]
    landed = [e.rested and abs(e.observations[-1, 0]) * SI[0] < model.PAD for e in episodes]
    print(
        f"Rollout policy: return {np.mean(returns):.1f} (s.d. {np.std(returns):.1f}), "
        f"{np.mean(landed):.1%} landed, {np.mean([len(e.actions) for e in episodes]):.0f} steps"
    )
    report_flight(episodes, params)
    report_settling(episodes, params)
    report_drops(env, 5 * args.episodes, params)


if __name__ == "__main__":
    main()
