"""Play the default agent on the tuning seeds, and compare it with a stored run, seed by seed."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import decision_envs
import gymnasium as gym
import held_out_envs
import numpy as np
import small_envs
import tyro
from locomotion import ROBOTS
from scipy.stats import sem, t
from timing import row

from gpr2p_agents import RootParallelMCTSAgent

STORED = Path(__file__).with_name("gate.json")
VERSION = 1
# An env without noise has an interval of zero, so a change below this share of its score is a tie.
TIE = 1e-3
LATE = 1.2
SCORED_BY_STEPS = ("narrow", "wide")
# More episodes where they are short or noisy. The others get `FEWEST_EPISODES`.
FEWEST_EPISODES = 3
EPISODES = {
    "linear-stable": 5,
    "linear-marginal": 5,
    "linear-unstable": 5,
    "battery": 8,
    "inventory": 10,
    "gamble": 8,
    "lake-4-slippery": 15,
    "lake-8-slippery": 10,
    "cliff-slippery": 10,
    "narrow": 30,
    "wide": 30,
    "car-continuous": 4,
    "car": 5,
    "acrobot": 6,
    "pendulum": 4,
    "joint-orders": 10,
    "late-jobs": 8,
    "two-desks": 6,
    "seat-prices": 10,
    "platoon": 5,
    "tanks-10": 8,
    "tanks-30": 6,
    "tanks-100": 5,
    "tour-14": 10,
    "knapsack-200": 8,
    "tic-tac-toe": 100,
    "safety-margin": 8,
    "own-ending": 5,
    "machine-repair": 10,
    "online-knapsack": 15,
    "perishables": 6,
    "assignment": 8,
    "orienteering": 10,
    "polling": 6,
    "shut-the-box": 20,
    "power-allocation": 5,
    "lot-sizing": 6,
    "american-put": 15,
    "lead-time": 10,
    "stores": 5,
    "vats": 5,
    "set-points": 5,
    "cabs": 6,
    "bins": 6,
    "lift": 8,
} | dict.fromkeys(held_out_envs.ENVS, 10)


@dataclass(frozen=True)
class Episode:
    score: float
    """The return; on the corridors, minus the steps."""
    regret: float | None
    """The summed expected loss of the actions, where the env knows it."""
    decisions: int
    steps: int
    """Simulated, by all decisions."""
    most_steps: int
    """Simulated by the largest decision after the first."""
    cpu_seconds: float
    late: int = 0
    """The decisions that took over `LATE` times a time budget."""


Run = dict[int, Episode]  # by seed


def suite(robots: bool, held_out: bool) -> dict[str, Callable[[], gym.Env]]:
    if held_out:
        return held_out_envs.ENVS
    quick = small_envs.ENVS | decision_envs.ENVS
    # Box2D cannot be traced, so the lander is as slow as a robot.
    slow = {"lander": quick.pop("lander")} | {name: small_envs.hidden(name) for name in ROBOTS}
    return slow if robots else quick


def method_of(env: gym.Env, name: str) -> Any:
    try:
        return env.get_wrapper_attr(name)
    except AttributeError:
        return None


def play(agent: RootParallelMCTSAgent, env: gym.Env, seed: int, by_steps: bool) -> Episode:
    agent.seed = seed  # or an env with one start would repeat one episode
    regret_of = method_of(env, "regret")
    observation, info = env.reset(seed=seed)
    total, regret, cpu_seconds, done = 0.0, 0.0, 0.0, False
    steps: list[int] = []
    late, allowed = 0, LATE * (agent.settings.time_budget or np.inf)
    while not done:
        start, began = time.process_time(), time.perf_counter()
        decision = agent.plan(
            observation,
            episode_start=not steps,
            deterministic=True,
            action_masks=info.get("action_mask"),
            step=len(steps),
        )
        late += time.perf_counter() - began > allowed
        cpu_seconds += time.process_time() - start
        steps.append(int(decision.n_steps))
        if regret_of:
            regret += regret_of(observation, decision.action)
        observation, reward, terminated, truncated, info = env.step(decision.action)
        total, done = total + float(reward), terminated or truncated
    return Episode(
        score=-len(steps) if by_steps else total,
        regret=float(regret) if regret_of else None,
        decisions=len(steps),
        steps=sum(steps),
        most_steps=max(steps[1:], default=0),
        cpu_seconds=round(cpu_seconds, 4),
        late=late,
    )


def reference_return(env: gym.Env, seed: int) -> float:
    reference = method_of(env, "reference")
    observation, _ = env.reset(seed=seed)
    total, done = 0.0, False
    while not done:
        observation, reward, terminated, truncated, _ = env.step(reference(observation))
        total, done = total + float(reward), terminated or truncated
    return total


def mean_and_margin(values: Any) -> tuple[float, float]:
    """The margin is half of Student's 95% interval, and NaN for one value."""
    margin = t.ppf(0.975, len(values) - 1) * sem(values) if len(values) > 1 else np.nan
    return float(np.mean(values)), float(margin)


def interval(values: Any) -> str:
    mean, margin = mean_and_margin(values)
    return f"{mean:.5g} ± {margin:.3g}"


def loss(env: gym.Env, run: Run) -> str:
    """What an episode loses against the reference, also as a share of the reference's return."""
    if not method_of(env, "reference"):
        return ""
    best = [reference_return(env, seed) for seed in run]
    losses = [
        reference - episode.score if episode.regret is None else episode.regret
        for reference, episode in zip(best, run.values(), strict=True)
    ]
    mean, margin = mean_and_margin(losses)
    share = f" ({mean / abs(np.mean(best)):.1%})" if np.mean(best) else ""
    return f"{mean:.3g} ± {margin:.2g}{share}"


def gains(run: Run, stored: Run) -> list[float]:
    """How much better `run` is on each seed that both have; by regret, if there is one."""
    pairs = [(run[seed], stored[seed]) for seed in run if seed in stored]
    if any(new.regret is None or old.regret is None for new, old in pairs):
        return [new.score - old.score for new, old in pairs]
    return [old.regret - new.regret for new, old in pairs]


def verdict(run: Run, stored: Run) -> str:
    differences = gains(run, stored)
    if len(differences) < 2:
        return "not compared"
    mean, margin = mean_and_margin(differences)
    # The median, so that one disaster in the stored run does not widen the tie.
    tie = TIE * np.median([abs(episode.score) for episode in stored.values()])
    if abs(mean) <= max(margin, tie):
        return "level"
    return "better" if mean > 0 else "WORSE"


def read(path: Path) -> dict[str, Run]:
    if not path.exists():
        return {}
    content = json.loads(path.read_text("utf-8"))
    if content.get("version") != VERSION:
        sys.exit(f"{path} has version {content.get('version')}; this gate reads {VERSION}.")
    return {
        name: {int(seed): Episode(**fields) for seed, fields in run.items()}
        for name, run in content["envs"].items()
    }


def write(path: Path, name: str, run: Run) -> None:
    """Replace one env's run, and keep the others. Each env gets one line, for short diffs."""
    lines = [
        f"{json.dumps(env)}: {json.dumps({seed: asdict(x) for seed, x in episodes.items()})}"
        for env, episodes in (read(path) | {name: run}).items()
    ]
    path.write_text(f'{{"version": {VERSION}, "envs": {{\n' + ",\n".join(lines) + "\n}}\n", "utf-8")


def mean_seconds(run: Run) -> float:
    """Of a decision."""
    return sum(x.cpu_seconds for x in run.values()) / sum(x.decisions for x in run.values())


def measure(
    env: gym.Env,
    seeds: range,
    by_steps: bool,
    cpu_limit: float,
    learn: int,
    options: dict[str, Any],
) -> tuple[Run, str]:
    """The episodes, and the name of the model that they were planned on."""
    run: Run = {}
    with RootParallelMCTSAgent(env, **{"backend": "serial", "seed": 0} | options) as agent:
        if learn:
            agent.learn(learn)
        agent.warm_up(env.reset(seed=seeds[0])[0])
        for seed in seeds:
            run[seed] = play(agent, env, seed, by_steps)
            if sum(episode.cpu_seconds for episode in run.values()) > cpu_limit:
                break
        return run, agent.model_name


def report(name: str, model: str, env: gym.Env, run: Run, stored: Run) -> None:
    episodes = run.values()
    decisions = sum(episode.decisions for episode in episodes)
    differences = gains(run, stored)
    row(
        name,
        model,
        str(len(run)),
        interval([episode.score for episode in episodes]),
        loss(env, run),
        f"{sum(episode.steps for episode in episodes) / decisions:,.0f}",
        f"{max(episode.most_steps for episode in episodes):,}",
        f"{1e3 * mean_seconds(run):.1f}",
        f"{sum(episode.late for episode in episodes) / decisions:.1%}",
        interval(differences) if differences else "",
        verdict(run, stored),
    )


def main(
    envs: tuple[str, ...] = (),
    episodes: int | None = None,
    first_seed: int = 1000,
    save: Path | None = None,
    against: Path = STORED,
    options: str = "{}",
    deadline: bool = False,
    learn: int = 0,
    robots: bool = False,
    held_out: bool = False,
    cpu_limit: float = float("inf"),
) -> None:
    """Exits with 1 if an env is worse than in the stored run, beyond the 95% interval.

    An env that is no worse still fails once in 40 runs, so play a failure on more seeds.

    Args:
        envs: names from any suite; by default, all of one suite.
        episodes: for each env; by default, as many as make the quick suite take ten minutes.
        first_seed: tuning seeds start at 1000, and published scores at 0.
        save: store the run in this file, which keeps its other envs.
        against: the stored run to compare with.
        options: the agent's keywords, as JSON.
        deadline: give each env a time budget of its mean decision in the stored run.
        learn: the steps to learn for, before an env's episodes.
        robots: play the robots and the lander instead, which takes hours.
        held_out: play the envs that are kept aside from tuning instead.
        cpu_limit: start no further episode of an env that has used so many seconds.
    """
    known = suite(False, False) | suite(True, False) | suite(False, True)
    if unknown := [name for name in envs if name not in known]:
        sys.exit(f"Unknown envs: {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    if against != STORED and not against.exists():
        sys.exit(f"There is no stored run at {against}.")
    stored, keywords, worse = read(against), json.loads(options), []
    costs = "Steps a decision", "Most after the first", "CPU ms a decision", "Late"
    row("Env", "Model", "Episodes", "Score", "Loss", *costs, "Gain on the stored run", "Verdict")
    for name in envs or suite(robots, held_out):
        seeds = range(first_seed, first_seed + (episodes or EPISODES.get(name, FEWEST_EPISODES)))
        by_steps = name in SCORED_BY_STEPS
        if deadline:
            if name not in stored:
                sys.exit(f"{against} has no run of {name} to take a deadline from. Save one first.")
            keywords["time_budget"] = mean_seconds(stored[name])
        run, model = measure(known[name](), seeds, by_steps, cpu_limit, learn, keywords)
        report(name, model, known[name](), run, stored.get(name, {}))
        if save:
            write(save, name, run)
        if verdict(run, stored.get(name, {})) == "WORSE":
            worse.append(name)
    if worse:
        sys.exit(f"Worse than the stored run: {', '.join(worse)}")


if __name__ == "__main__":
    tyro.cli(main)
