"""Print timings for docs/speed.md. Name sections to run only those; keep the machine idle."""

import subprocess
import sys
import time
import timeit
import tracemalloc
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from unittest import mock

import gymnasium as gym
import numba
import numpy as np
from gymnasium.wrappers import TimeLimit
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from threadpoolctl import threadpool_limits
from timing import Decider, race, ratio, row

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.aggregators import GPR2P, RootStatistics
from gpr2p_agents.models.tasks.pendulum import parameters
from gpr2p_agents.models.tasks.pendulum import step as pendulum_step


@numba.njit
def bare_loop(torques: np.ndarray, params: tuple) -> float:
    """Rollouts one after the other, on actions that are drawn already."""
    total = 0.0
    for rollout in torques:
        state = (1.0, 0.0)
        for torque in rollout:
            state, reward, _ = pendulum_step(state, (torque,), (), params)
            total += reward
    return total


@numba.njit(nogil=True)
def spin(size: int) -> float:
    total = 0.0
    for i in range(size):
        total += np.sin(i)
    return total


def search() -> None:
    compiled, cloned, plain = Decider(), Decider(model="clone"), Decider(preset="paper")
    ratio("The search on the Gymnasium env / a compiled `predict`", *race(cloned, compiled))
    params = tuple(map(float, parameters(compiled.agent.env.unwrapped)))
    for name, decider in {"`predict`": compiled, '`predict` with `preset="paper"`': plain}.items():
        torques = np.random.default_rng(0).uniform(-2, 2, (decider.plan().n_steps // 30, 30))
        times = race(decider, lambda torques=torques: bare_loop(torques, params))
        ratio(f"{name} / a bare compiled loop of as many steps", *times)
    # A single tree leaves the other vector lanes empty.
    alone = Decider(n_trees=1)
    one, eight = race(alone, compiled)
    ratio("Eight searches of one tree / one search of eight, batched", 8 * one, eight)


def clone() -> None:
    decider, step, inside = Decider(model="clone"), TimeLimit.step, [0.0]

    def timed_step(env: TimeLimit, action: np.ndarray) -> tuple:
        start = time.perf_counter()
        result = step(env, action)
        inside[0] += time.perf_counter() - start
        return result

    decider()
    with mock.patch.object(TimeLimit, "step", timed_step):  # the timer's cost counts against us
        total = timeit.timeit(decider, number=10)
    ratio("Time in `env.step` / `predict` on a clone", inside[0] / 10, total / 10)


def gp() -> None:
    rng, space = np.random.default_rng(0), gym.spaces.Box(-1, 1, (2,), np.float64)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 50)] * 2), axis=-1).reshape(-1, 2)

    def sample(size: int) -> RootStatistics:
        actions = rng.uniform(-1, 1, (size, 2))
        values = rng.normal(size=size) - 2 * np.square(actions - 0.3).sum(axis=1)
        return RootStatistics(actions, values, np.ones(size), np.zeros(size))

    few, many = sample(400), sample(4000)
    for length in (2.61, 0.65):  # the paper's, and about what tuning finds
        ours, kernel = GPR2P(0.284, length, 0.899), ConstantKernel(0.284) * RBF(length)
        theirs = GaussianProcessRegressor(kernel, alpha=0.899, optimizer=None, normalize_y=True)
        their_time, few_time, many_time = race(
            lambda gp=theirs: gp.fit(few.actions, few.values).predict(grid).argmax(),
            lambda gp=ours: gp(few, space),
            lambda gp=ours: gp(many, space),
        )
        ratio(f"scikit-learn on a 50 × 50 grid / GPR2P, l = {length}", their_time, few_time)
        lead = theirs.predict(ours(few, space)[None])[0] - theirs.predict(grid).max()
        row("GPR2P's maximum less the grid's", f"{lead:+.1e}", "")
        ratio(f"GPR2P on 4,000 actions / on 400, l = {length}", many_time, few_time)


def workers() -> None:
    def limit(seconds: float, executor: Executor) -> tuple[Callable, Callable]:
        """Arithmetic that shares nothing and lasts about `seconds`: whole, and in two halves."""
        size = int(1e6 * seconds / min(timeit.repeat(lambda: spin(10**6), number=1)))
        return (
            lambda: executor.submit(spin, size).result(),
            lambda: list(executor.map(spin, [size // 2] * 2)),
        )

    for name, options in {
        "thread": {"n_trials": 1000},
        "process": {"env_id": "Hopper-v5", "n_trials": 20},
    }.items():
        one, two = (Decider(backend=name, n_workers=n, **options) for n in (1, 2))
        with one.agent, two.agent, ThreadPoolExecutor(2) as executor:
            times = race(one, two, *limit(*race(one), executor), rounds=15, seconds=0.3)
        ratio(f"One {name} / two, {options}", *times[:2])
        ratio("The machine's limit: as long a bare loop, whole / in halves", *times[2:])


def auto() -> None:
    cases = [("auto", n) for n in (2, 15, 120, 1000, 5000)] + [("clone", n) for n in (1, 10, 60)]
    for model, n_trials in cases:
        names = "auto", "serial", "thread", "process"
        deciders = [Decider(model=model, n_trials=n_trials, backend=name) for name in names]
        race(deciders[0], rounds=1, seconds=2 if model == "clone" else 0.1)  # lets it settle
        own, *fixed = race(*deciders, rounds=7)
        best = names[1 + fixed.index(min(fixed))]
        ratio(f"auto / {best}, model={model!r}, 8 × {n_trials}", own, min(fixed))
        for decider in deciders:
            decider.agent.close()


def scaling() -> None:
    def memory(**options: int) -> int:
        tracemalloc.start()
        Decider(**options)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    for options in ({"n_trees": 80}, {"horizon": 300}):
        ratio(f"Time with {options} / without", *race(Decider(**options), Decider()))
        row("The same for memory", f"{memory(**options) / memory():.2f}", "")
    for power in (0.5, 1):
        large, small = (Decider(n_trials=n, action_widening_power=power) for n in (1200, 120))
        times = np.array(race(large, small)) / [large.plan().n_steps, small.plan().n_steps]
        detail = f"{1e9 * times[0]:.1f} ns / {1e9 * times[1]:.1f} ns"
        row(
            f"Time per step at 1,200 trials / at 120, α = {power}",
            f"{times[0] / times[1]:.2f}",
            detail,
        )
    # With one step a trial, nearly all that grows with the root's actions is the selection.
    fixed = {"horizon": 1, "n_trials": 20_000, "action_widening_power": 0, "aggregator": "max"}
    wide, narrow = race(*(Decider(action_widening=n, **fixed) for n in (210, 10)))
    row("Selection, per action compared", "", f"{1e9 * (wide - narrow) / (160_000 * 200):.1f} ns")


def deadline() -> None:
    for env_id in (
        "Pendulum-v1",
        "GPR2P/NarrowCorridor-v0",
        "LunarLanderContinuous-v3",
        "Hopper-v5",
    ):
        env, times = gym.make(env_id), []
        with RootParallelMCTSAgent(env, time_budget=0.02, seed=0) as agent:
            observation, _ = env.reset(seed=0)
            for _ in range(501):
                start = time.perf_counter()
                action, _ = agent.predict(observation)
                times.append(1e3 * (time.perf_counter() - start))
                observation, _, terminated, truncated, _ = env.step(action)
                observation = env.reset()[0] if terminated or truncated else observation
        middle, high = np.percentile(times[1:], [50, 99])
        detail = f"median {middle:.1f} ms, 99th percentile {high:.1f} ms"
        row(f"`time_budget=0.02` on {env_id}: 99th percentile / budget", f"{high / 20:.2f}", detail)


def start() -> None:
    code = (
        "from gpr2p_agents import RootParallelMCTSAgent as Agent;"
        "Agent('GPR2P/NarrowCorridor-v0').predict([1, 1])"
    )
    (seconds,) = race(lambda: subprocess.run([sys.executable, "-c", code], check=True), rounds=5)
    row("A new process to its first action and exit, warm cache", "", f"{seconds:.2f} s")


def mujoco() -> None:
    from mujoco import MjData, mj_getState, mjtState, rollout

    decider = Decider("Hopper-v5", n_trials=20)
    env, steps = decider.agent.env.unwrapped, decider.plan().n_steps
    state, data = np.empty(1 + env.model.nq + env.model.nv), MjData(env.model)
    mj_getState(env.model, env.data, state, mjtState.mjSTATE_FULLPHYSICS)
    controls = np.random.default_rng(0).uniform(-0.3, 0.3, (160, round(steps / 160), 3))
    controls = np.repeat(controls, env.frame_skip, axis=1)
    times = race(decider, lambda: rollout.rollout(env.model, data, state, controls))
    ratio("`predict` on Hopper / as many steps in `mujoco.rollout`", *times)


if __name__ == "__main__":
    sections = search, clone, gp, workers, auto, scaling, deadline, start, mujoco
    row("Measure", "Ratio", "Times")
    row("---", "---:", "---")
    with threadpool_limits(1):
        for section in sections:
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
