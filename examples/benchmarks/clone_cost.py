"""Print what cloning costs, env by env. All times are CPU times from one run.

    python examples/benchmarks/clone_cost.py [NAME ...] [--decisions N] [--step-budget N]

These are routine decisions: settings are the defaults, but for `look_ahead=False`, since looking
ahead can take minutes. A simulator that is not installed is left out.
"""

import argparse
import importlib
import os
import pathlib
import statistics
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.clone.simulator import CloneSimulator

os.environ.setdefault("MUJOCO_GL", "disable")

SIMULATORS: dict[str, tuple[str, dict[str, Any]]] = {
    "Hopper-v5": ("mujoco", {}),
    "BipedalWalker-v3": ("Box2D", {}),
    "dm_control/cartpole-swingup-v0": ("shimmy", {}),
    "dm_control/walker-walk-v0": ("shimmy", {}),
    "PandaPushDense-v3": ("panda_gym", {}),
    "ALE/Breakout-v5": ("ale_py", {}),
    "gym_pusht/PushT-v0": ("gym_pusht", {}),
    "MiniGrid-DoorKey-8x8-v0": ("minigrid", {}),
    "highway-fast-v0": ("highway_env", {}),
    "Cont-CC-PermExDc-v0": ("gym_electric_motor", {}),
    "FetchPush-v4": ("gymnasium_robotics", {}),
    "Meta-World/MT1": ("metaworld", {"env_name": "push-v3"}),
    "Lift": ("robosuite", {}),
}


class Market(gym.Env):
    """Reads a row of its table at each step, and appends one to its history."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(0, 1, (10,), np.float64)

    def __init__(self, n_prices: int = 1000, n_records: int = 0) -> None:
        self.table = np.random.default_rng(0).random((n_prices, 10))
        self.history = [self.record(np.zeros(1), np.zeros(10), 0.0) for _ in range(n_records)]

    def record(self, action: np.ndarray, prices: np.ndarray, reward: float) -> dict[str, Any]:
        return {"action": action, "prices": prices, "reward": reward}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.t = 0
        return self.table[0].copy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.t = (self.t + 1) % len(self.table)
        prices = self.table[self.t].copy()
        reward = float(action[0] * (prices[0] - 0.5))
        self.history.append(self.record(action, prices, reward))
        return prices, reward, False, False, {}


def pendulum(texture_width: int) -> gym.Env:
    source = pathlib.Path(gym.__file__).parent / "envs/mujoco/assets/inverted_pendulum.xml"
    size = f'width="{texture_width}" height="{texture_width}"'
    asset = f'<asset><texture name="t" type="2d" builtin="checker" {size}/></asset><worldbody>'
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "model.xml")
        path.write_text(source.read_text().replace("<worldbody>", asset))
        return gym.make("InvertedPendulum-v5", xml_file=str(path))


LOADS: dict[str, tuple[Callable[[], gym.Env], Callable[[], gym.Env]]] = {
    "200 MB table": (Market, lambda: Market(n_prices=2_500_000)),
    "10,000-row history": (Market, lambda: Market(n_records=10_000)),
    "50 MB texture": (lambda: pendulum(1), lambda: pendulum(4096)),
}


def make(name: str) -> gym.Env:
    package, options = SIMULATORS[name]
    module = importlib.import_module(package)
    if package != "robosuite":
        return gym.make(name, **options)
    blind = {"has_offscreen_renderer": False, "use_camera_obs": False}
    wrappers = importlib.import_module("robosuite.wrappers")
    return wrappers.GymWrapper(module.make(name, robots="Panda", **blind))


class Timer:
    """Sums the time that trials spend in the env's own `step`, and the time that cloning takes."""

    def __init__(self) -> None:
        self.seconds = Counter[str]()
        self._is_running = False
        restore = self.timed("cloning", CloneSimulator.restore)

        def restore_timed(simulator: Any, state: Any, seed: int) -> None:
            restore(simulator, state, seed)
            simulator._advance = self.timed("step", simulator._advance)

        CloneSimulator.restore = restore_timed
        for cls, name in (CloneSimulator, "snapshot"), (CloneModel, "root"):
            setattr(cls, name, self.timed("cloning", getattr(cls, name)))

    def timed(self, account: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if self._is_running:  # The steps of a check count as cloning.
                return function(*arguments)
            self._is_running, start = True, time.thread_time()
            result = function(*arguments)
            self.seconds[account] += time.thread_time() - start
            self._is_running = False
            return result

        return call


class Player:
    """Has made its first decision, which holds the one-off checks."""

    def __init__(self, env: gym.Env, settings: dict[str, Any]) -> None:
        self.env, (self.observation, _) = env, env.reset(seed=0)
        self.agent = RootParallelMCTSAgent(env, model="clone", backend="serial", seed=0, **settings)
        self.decide()

    def decide(self) -> tuple[float, int]:
        start = time.thread_time()
        decision = self.agent.plan(self.observation)
        seconds = time.thread_time() - start
        self.observation, _, terminated, truncated, _ = self.env.step(decision.action)
        if terminated or truncated:
            self.observation, _ = self.env.reset()
        return seconds, decision.n_steps


def print_loads(names: list[str], n_decisions: int, settings: dict[str, Any]) -> None:
    print("| The env also holds | Decision time, against without | Allocated in a decision, MB |")
    print("|---|---:|---:|")
    for name in names:
        light, heavy = (Player(make_env(), settings) for make_env in LOADS[name])
        ratios = [heavy.decide()[0] / light.decide()[0] for _ in range(5 * n_decisions)]
        tracemalloc.start()
        heavy.decide()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(f"| {name} | {statistics.median(ratios):.2f} | {peak / 1e6:.1f} |", flush=True)


def print_shares(names: list[str], n_decisions: int, settings: dict[str, Any]) -> None:
    print("| Env | Steps a decision | Decision, ms | Env's `step` | Cloning | Search |")
    print("|---|---:|---:|---:|---:|---:|")
    timer = Timer()
    for name in names:
        try:
            player = Player(make(name), settings)
        except ImportError:
            continue
        timer.seconds.clear()
        seconds, n_steps = np.mean([player.decide() for _ in range(n_decisions)], axis=0)
        step, cloning = (timer.seconds[x] / n_decisions / seconds for x in ("step", "cloning"))
        shares = " | ".join(f"{share:.0%}" for share in (step, cloning, 1 - step - cloning))
        print(f"| {name} | {n_steps:.0f} | {1e3 * seconds:.0f} | {shares} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*LOADS, *SIMULATORS])
    parser.add_argument("--decisions", type=int, default=3)
    parser.add_argument("--step-budget", type=int)
    arguments = parser.parse_args()
    names, n_decisions = arguments.names, arguments.decisions
    settings = {"look_ahead": False, "step_budget": arguments.step_budget}
    warnings.simplefilter("ignore")
    print_loads([name for name in names if name in LOADS], n_decisions, settings)
    print()
    print_shares([name for name in names if name not in LOADS], n_decisions, settings)


if __name__ == "__main__":
    main()
