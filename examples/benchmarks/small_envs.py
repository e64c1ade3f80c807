"""Small envs that no preset knows, each with one difficulty, and a good policy to compare with."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.linalg import solve_discrete_are


class Hidden(gym.Wrapper):
    """Does nothing, but no preset or hand-written model matches an env inside it."""


class Timed(gym.Env):
    """Ends after `length` steps. Subclasses give `start` and `move`; the state is `x`."""

    length: int

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.t, self.x = 0, self.start()
        return self.x.copy(), {}

    def step(self, action: Any) -> Any:
        reward = self.move(action)
        self.t += 1
        return self.x.copy(), float(reward), False, self.t >= self.length, {}


class Linear(Timed):
    """x' = Ax + Bu + noise, at the cost xᵀQx + 0.1·uᵀu. `reference` is LQR."""

    length = 60

    def __init__(self, a: Any, b: Any, q: Any, first: Any, bound: float, noise: float) -> None:
        self.a, self.b, self.q, self.first = (np.array(x, float) for x in (a, b, q, first))
        self.noise = noise
        n_states, n_actions = self.b.shape
        self.observation_space = spaces.Box(-np.inf, np.inf, (n_states,), np.float64)
        self.action_space = spaces.Box(-bound, bound, (n_actions,))

    def start(self) -> np.ndarray:
        return self.first.copy()

    def move(self, action: np.ndarray) -> float:
        cost = self.q @ self.x**2 + 0.1 * action @ action
        self.x = self.a @ self.x + self.b @ action
        if self.noise:
            self.x += self.noise * self.np_random.standard_normal(len(self.x))
        return -cost

    def reference(self, x: np.ndarray) -> np.ndarray:
        r = 0.1 * np.eye(self.b.shape[1])
        p = solve_discrete_are(self.a, self.b, np.diag(self.q), r)
        action = -np.linalg.solve(r + self.b.T @ p @ self.b, self.b.T @ p @ self.a @ x)
        return np.clip(action, self.action_space.low, self.action_space.high)


def double_integrator(bound: float, noise: float = 0.0) -> Linear:
    return Linear([[1, 0.1], [0, 1]], [[0], [0.1]], [1, 0.1], [1, 0], bound, noise)


def random_system(seed: int, radius: float, noise: float, bound: float) -> Linear:
    """Four states and two actions. It is unstable if `radius` is above 1."""
    rng = np.random.default_rng(seed)
    a = np.eye(4) + 0.2 * rng.normal(size=(4, 4))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    return Linear(a, 0.3 * rng.normal(size=(4, 2)), np.ones(4), rng.normal(size=4), bound, noise)


class Battery(Timed):
    """Buy and sell up to one unit an hour, and store four, at a noisy price with a daily cycle."""

    length = 48
    observation_space = spaces.Box(0, 48, (2,), np.float64)
    action_space = spaces.Box(-1, 1, (1,))

    def start(self) -> np.ndarray:
        return np.zeros(2)

    def move(self, action: np.ndarray) -> float:
        price = self.price(self.t) + self.np_random.standard_normal()
        flow = min(max(float(action[0]), -self.x[0]), 4 - self.x[0])
        self.x = np.array([self.x[0] + flow, self.t + 1])
        return self.income(price, flow)

    def price(self, hour: int) -> float:
        return 30 - 15 * np.sin(hour * np.pi / 12)

    def income(self, price: float, flow: float) -> float:
        return -price * (flow if flow > 0 else 0.9 * flow)

    def reference(self, x: np.ndarray) -> np.ndarray:
        """By dynamic programming over whole units."""
        values, flows = [0.0] * 5, []
        for hour in reversed(range(int(x[1]), self.length)):
            options = [
                max(
                    (self.income(self.price(hour), flow) + values[level + flow], flow)
                    for flow in (-1, 0, 1)
                    if 0 <= level + flow <= 4
                )
                for level in range(5)
            ]
            values, flows = zip(*options, strict=True)
        return np.float32([flows[round(x[0])]])


class Inventory(Timed):
    """Order at 2, sell at 4 to a Poisson demand of 5, and pay 0.2 for what is left overnight."""

    length = 40
    observation_space = spaces.Box(0, 1000, (1,), np.float64)
    action_space = spaces.Box(0, 20, (1,))

    def start(self) -> np.ndarray:
        return np.zeros(1)

    def move(self, action: np.ndarray) -> float:
        stock = self.x[0] + float(action[0])
        sold = min(stock, self.np_random.poisson(5))
        self.x = np.array([stock - sold])
        return 4 * sold - 2 * float(action[0]) - 0.2 * self.x[0]

    def reference(self, x: np.ndarray) -> np.ndarray:
        return np.float32(np.maximum(8 - x, 0))


class Limit(Timed):
    """The reward is the action, up to 0.9. Beyond, it is -1, or a gamble that loses on average."""

    length = 40
    observation_space = spaces.Box(0, 40, (1,), np.float64)
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, gamble: bool) -> None:
        self.gamble = gamble

    def start(self) -> np.ndarray:
        return np.zeros(1)

    def move(self, action: np.ndarray) -> float:
        self.x, load = self.x + 1, float(action[0])
        if not self.gamble:
            return (load if load <= 0.9 else -1.0) + 1e-6 * self.np_random.standard_normal()
        if load <= 0.9:
            return load
        return 3.0 if self.np_random.random() < 0.3 else -10.0

    def reference(self, x: np.ndarray) -> np.ndarray:
        return np.float32([0.8999])


class Solved(Hidden):
    """One of Gymnasium's toy text envs. `reference` is value iteration on its true table."""

    def __init__(self, env_id: str, **keywords: Any) -> None:
        super().__init__(gym.make(env_id, **keywords))
        table = self.unwrapped.P
        best = np.zeros(len(table))
        for _ in range(self.spec.max_episode_steps):
            self.values = np.array(
                [
                    [sum(p * (r + best[to] * (not ends)) for p, to, r, ends in x) for x in row]
                    for row in (table[state].values() for state in range(len(table)))
                ]
            )
            best = self.values.max(axis=1)

    def reference(self, state: int) -> int:
        return int(self.values[state].argmax())


def hidden(env_id: str, **keywords: Any) -> Any:
    return lambda: Hidden(gym.make(env_id, **keywords))


ENVS = {
    "integrator-3-noisy": lambda: double_integrator(3, 1e-6),
    "integrator-10-noisy": lambda: double_integrator(10, 1e-6),
    "integrator-100": lambda: double_integrator(100),
    "integrator-1e6": lambda: double_integrator(1e6),
    "linear-stable": lambda: random_system(1, radius=0.95, noise=0.1, bound=5),
    "linear-marginal": lambda: random_system(2, radius=1.0, noise=0.02, bound=10),
    "linear-unstable": lambda: random_system(3, radius=1.1, noise=0.05, bound=20),
    "battery": Battery,
    "inventory": Inventory,
    "limit": lambda: Limit(gamble=False),
    "gamble": lambda: Limit(gamble=True),
    "lake-4": hidden("FrozenLake-v1", is_slippery=False),
    "lake-8": hidden("FrozenLake8x8-v1", is_slippery=False),
    "cliff": hidden("CliffWalking-v1", max_episode_steps=100),
    "lake-4-slippery": lambda: Solved("FrozenLake-v1"),
    "lake-8-slippery": lambda: Solved("FrozenLake8x8-v1"),
    "cliff-slippery": lambda: Solved("CliffWalkingSlippery-v1", max_episode_steps=200),
    "narrow": hidden("gpr2p_envs:GPR2P/NarrowCorridor-v0"),
    "wide": hidden("gpr2p_envs:GPR2P/WideCorridor-v0"),
    "car-continuous": hidden("MountainCarContinuous-v0"),
    "car": hidden("MountainCar-v0"),
    "acrobot": hidden("Acrobot-v1"),
    "lander": hidden("LunarLanderContinuous-v3"),
    "pendulum": hidden("Pendulum-v1"),
    "cartpole": hidden("CartPole-v1"),
}
