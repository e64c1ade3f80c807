"""Plans with `resample` on five problems whose best honest play is known.

python examples/benchmarks/unknowns.py [blackjack walk reverting tiger cart] [--scale 0.1]
"""

import argparse
import functools
import math
import time
import warnings

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.evaluation.metrics import mean_interval

CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}


def add_card(total, has_ace, card):
    """A hand is its sum, and whether an ace in it counts as 11."""
    hard = total - 10 * has_ace + card
    has_ace = (has_ace or card == 1) and hard <= 11
    return hard + 10 * has_ace, has_ace


@functools.cache
def stick_value(player, dealer, has_ace):
    if dealer >= 17:
        return 1.0 if dealer > 21 else float(np.sign(player - dealer))
    return sum(p * stick_value(player, *add_card(dealer, has_ace, c)) for c, p in CARDS.items())


@functools.cache
def action_values(player, shown, has_ace, natural=False):
    """Of (stick, hit) in Blackjack-v1, where a natural beats all but the dealer's natural."""
    stick = stick_value(player, *add_card(0, False, shown))
    if natural:
        stick = 1 - {1: CARDS[10], 10: CARDS[1]}.get(shown, 0)
    hit = 0.0
    for card, p in CARDS.items():
        total, ace = add_card(player, has_ace, card)
        hit += p * (-1.0 if total > 21 else max(action_values(total, shown, ace)))
    return stick, hit


def blackjack(seeds, settings):
    env, losses, n_swayed = gym.make("Blackjack-v1"), [], 0
    with RootParallelMCTSAgent(env, resample="reset", **settings) as agent:
        for seed in seeds:
            observation, _ = env.reset(seed=seed)
            loss, first, done = 0.0, True, False
            while not done:
                action = agent.plan(observation, episode_start=first, deterministic=True).action
                if first:  # the same hand, over another hole card
                    hole = env.unwrapped.dealer[1]
                    env.unwrapped.dealer[1] = 10 if hole < 7 else 5
                    other = agent.plan(observation, episode_start=True, deterministic=True).action
                    n_swayed += int(other != action)
                    env.unwrapped.dealer[1] = hole
                    agent.plan(observation, episode_start=True, deterministic=True)
                player, shown, has_ace = observation
                values = action_values(player, shown, bool(has_ace), first and player == 21)
                loss += max(values) - values[int(action)]
                observation, _, done, _, _ = env.step(action)
                first = False
            losses.append(loss)
    return (
        f"loses {interval(losses, 4)} a hand against the best policy (target: 0.01); "
        f"the hole card changed {n_swayed} first actions"
    )


class Market(gym.Env):
    """The price keeps a share `memory` of its distance from 0, and moves by a standard normal."""

    DAYS = 30
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(3)  # short, flat, long

    def __init__(self, memory):
        self.memory = memory

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prices, self.day = np.zeros(self.DAYS + 1), 0
        self.plan_resample(self.np_random)
        return self.prices[:1].copy(), {}

    def step(self, action):
        self.day += 1
        profit = (int(action) - 1) * (self.prices[self.day] - self.prices[self.day - 1])
        return np.array([self.prices[self.day]]), float(profit), self.day == self.DAYS, False, {}

    def plan_resample(self, rng):
        for day, shock in enumerate(rng.normal(size=self.DAYS - self.day), self.day):
            self.prices[day + 1] = self.memory * self.prices[day] + shock


def walk(seeds, settings):
    with RootParallelMCTSAgent(Market(memory=1.0), **settings) as agent:
        returns = agent.evaluate(len(seeds), seeds[0]).returns
    return f"return {interval(returns)} (target: an interval that holds 0)"


def reverting(seeds, settings, memory=0.7):
    """The best position is against the price's sign, and expects (1 - memory) |price|."""
    env, expected, best = Market(memory), 0.0, 0.0
    with RootParallelMCTSAgent(env, **settings) as agent:
        for seed in seeds:
            observation, _ = env.reset(seed=seed)
            for day in range(env.DAYS):
                action = agent.plan(observation, step=day, deterministic=True).action
                expected += (int(action) - 1) * (memory - 1) * observation[0]
                best += (1 - memory) * abs(observation[0])
                observation, *_ = env.step(action)
    variances = (1 - memory ** (2 * np.arange(env.DAYS))) / (1 - memory**2)
    optimum = (1 - memory) * np.sqrt(2 * variances / math.pi).sum()
    return (
        f"expects {expected / best:.1%} of what the best policy does at the same prices "
        f"(target: 95%); the optimum is {optimum:.2f}"
    )


class Tiger(gym.Env):
    """Kaelbling, Littman and Cassandra (1998). Opening a door ends the episode."""

    STEPS, ACCURACY, LISTEN = 10, 0.85, 2
    observation_space = gym.spaces.Discrete(3)  # heard on the left, on the right, or nothing
    action_space = gym.spaces.Discrete(3)  # open the left door, the right door, or listen

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tiger = int(self.np_random.integers(2))
        return 2, {}

    def step(self, action):
        if action != self.LISTEN:
            return 2, -100.0 if action == self.tiger else 10.0, True, False, {}
        is_right = self.np_random.random() < self.ACCURACY
        return self.tiger if is_right else 1 - self.tiger, -1.0, False, False, {}


@functools.cache
def tiger_values(lead, steps_left):
    """Of each action, when the tiger has been heard `lead` times more often on the left."""
    if steps_left == 0:
        return (0.0,)
    left = 1 / (1 + ((1 - Tiger.ACCURACY) / Tiger.ACCURACY) ** lead)
    hears_left = left * Tiger.ACCURACY + (1 - left) * (1 - Tiger.ACCURACY)
    after = [max(tiger_values(lead + change, steps_left - 1)) for change in (1, -1)]
    listen = -1 + hears_left * after[0] + (1 - hears_left) * after[1]
    return 10 - 110 * left, 10 - 110 * (1 - left), listen


def tiger(seeds, settings):
    """The optimum less the exact losses is the expected return, without the doors' luck."""
    env, losses = gym.wrappers.TimeLimit(Tiger(), Tiger.STEPS), []
    with RootParallelMCTSAgent(env, resample="reset", **settings) as agent:
        for seed in seeds:
            observation, _ = env.reset(seed=seed)
            loss, lead = 0.0, 0
            for steps_left in range(Tiger.STEPS, 0, -1):
                action = agent.predict(observation)[0]
                values = tiger_values(lead, steps_left)
                loss += max(values) - values[int(action)]
                observation, _, has_opened, _, _ = env.step(action)
                if has_opened:
                    break
                lead += 1 if observation == 0 else -1
            losses.append(loss)
    optimum = max(tiger_values(0, Tiger.STEPS))
    shares = 100 * (1 - np.array(losses) / optimum)
    return f"expects {interval(shares, 1)}% of the optimum, {optimum:.2f} (target: 90%)"


class Cart(gym.Env):
    """Is paid for each step by how near it is to a wall. The brakes' strength is not observed."""

    WALL, SECONDS, STEPS = 10.0, 0.2, 40
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, brakes):
        self.brakes = brakes

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.speed = 0.0, 2.0
        return np.array([self.position, self.speed]), {}

    def step(self, action):
        push = float(action[0])
        acceleration = 2 * push * (self.brakes if push < 0 else 1.0)
        self.speed = max(self.speed + self.SECONDS * acceleration, 0.0)
        self.position += self.SECONDS * self.speed
        crashed = self.position >= self.WALL
        reward = -1000.0 if crashed else self.position / self.WALL
        return np.array([self.position, self.speed]), reward, crashed, False, {}


def nominal_brakes(env, rng):
    env.brakes = 1.0


def unsure_brakes(env, rng):
    env.brakes = rng.uniform(0.7, 1.3)


def cart(seeds, settings):
    lines = []
    for resample in (nominal_brakes, unsure_brakes):
        returns = []
        for brakes in np.linspace(0.7, 1.3, len(seeds)).tolist():
            env = gym.wrappers.TimeLimit(Cart(brakes), Cart.STEPS)
            with RootParallelMCTSAgent(env, resample=resample, **settings) as agent:
                returns.append(agent.evaluate(1, seeds[0]).mean_reward)
        safe = [value for value in returns if value > 0]
        lines.append(
            f"{resample.__name__}: {len(returns) - len(safe)} of {len(returns)} crash, the others "
            f"earn {np.mean(safe) if safe else math.nan:.1f}"
        )
    return "; ".join(lines) + " (target: none with unsure_brakes)"


def interval(values, digits=2):
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*mean_interval(values), d=digits)


EPISODES = {blackjack: 500, walk: 30, reverting: 20, tiger: 200, cart: 7}

if __name__ == "__main__":
    problems = {problem.__name__: problem for problem in EPISODES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(problems), help=", ".join(problems))
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of episodes")
    parser.add_argument("--seed", type=int, default=0, help="of the agent and the first episode")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "For .* decisions, the search has found no difference")
    for name in arguments.problems:
        n, began = max(round(EPISODES[problems[name]] * arguments.scale), 2), time.perf_counter()
        result = problems[name](range(arguments.seed, arguments.seed + n), {"seed": arguments.seed})
        print(f"{name}, {n} episodes, {time.perf_counter() - began:.0f} s: {result}", flush=True)
