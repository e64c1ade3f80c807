"""The default agent on envs that no preset knows, beside a random policy, MPPI and iCEM."""

import itertools
from typing import Any, Literal

import numpy as np
import tyro
from scipy.stats import rankdata
from scores import Policy, interval
from small_envs import ENVS
from timing import row

from gpr2p_agents import RootParallelMCTSAgent, evaluate
from gpr2p_agents.evaluation.episodes import run_episode

Method = Literal["clone", "default", "max", "mppi", "icem", "random", "reference"]
SCORED_BY_STEPS = ("narrow", "wide")
# One setting for all envs each: the best mean rank of `--tune`.
PEERS = {
    "mppi": {"horizon": 15, "sigma": 0.5, "temperature": 0.03},
    "icem": {"horizon": 15, "sigma": 0.5, "iterations": 4},
}
GRIDS: dict[str, dict[str, Any]] = {
    "mppi": {"horizon": (15, 30, 60), "sigma": (0.1, 0.5), "temperature": (0.03, 0.2)},
    "icem": {"horizon": (15, 30, 60), "sigma": (0.1, 0.5), "iterations": (2, 4)},
}


class Counting:
    """Counts the steps that an agent simulates."""

    def __init__(self, agent: RootParallelMCTSAgent) -> None:
        self.agent, self.steps = agent, 0

    def plan(self, observation: Any, step: int | None = None, **options: Any) -> Any:
        decision = self.agent.plan(observation, step=step, **options)
        self.steps += decision.n_steps
        return decision


def make_peer(name: str, env: Any, options: dict[str, Any]) -> Any:
    """On the traced step where there is one: it is held to the clone, and 100 times as fast."""
    from peers import ICEMPeer, MPPIPeer

    return {"mppi": MPPIPeer, "icem": ICEMPeer}[name](env, "auto", **options)


def planned(name: str, env: Any, seeds: range, **options: Any) -> str:
    episodes = []
    with RootParallelMCTSAgent(env, **options) as agent:
        agent.warm_up(env.reset(seed=1000)[0])
        counting = Counting(agent)
        for seed in seeds:
            agent.seed = seed  # or an env with one start would repeat one episode
            episodes.append(run_episode(counting, env, seed))
    decisions = sum(episode.length for episode in episodes)
    milliseconds = 1e3 * sum(episode.decision_time for episode in episodes) / decisions
    return (
        f"{score(name, episodes)}; {counting.steps / decisions:,.0f} steps, {milliseconds:.1f} ms"
    )


def score(name: str, episodes: Any) -> str:
    if name in SCORED_BY_STEPS:
        return interval(np.array([episode.length for episode in episodes]))
    return interval(np.array([episode.total_reward for episode in episodes]))


def cell(name: str, method: Method, seeds: range, backend: str) -> str:
    env = ENVS[name]()
    match method:
        case "clone":
            return planned(name, env, seeds, model="clone", backend=backend)
        case "default":
            return planned(name, env, seeds, backend=backend)
        case "max":
            return planned(name, env, seeds, aggregator="max", backend=backend)
        case "mppi" | "icem":
            policy = make_peer(method, env, PEERS[method])
        case "random":
            env.action_space.seed(0)
            policy = Policy(lambda _: env.action_space.sample())
        case "reference":
            if not hasattr(env, "reference"):
                return ""
            policy = Policy(env.reference)
    return score(name, evaluate(policy, env, len(seeds), seeds.start).episodes)


def tune_peers(peers: list[str], names: tuple[str, ...], episodes: int) -> None:
    for peer in peers:
        grid = GRIDS[peer]
        settings = [dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values())]
        ranks = []
        for env in (ENVS[name]() for name in names):
            results = [evaluate(make_peer(peer, env, x), env, episodes, 1000) for x in settings]
            ranks.append(rankdata([-result.mean_reward for result in results]))
        for options, rank in zip(settings, np.mean(ranks, axis=0), strict=True):
            row(peer, str(options), f"mean rank {rank:.2f}")


def main(
    envs: tuple[str, ...] = tuple(ENVS),
    methods: tuple[Method, ...] = ("clone", "default", "mppi", "icem", "random", "reference"),
    episodes: int = 5,
    first_seed: int = 0,
    backend: str = "auto",
    tune: bool = False,
) -> None:
    """`clone` is the default agent on a clone, `default` has no argument, and `max` has no GP.

    With `--tune`, rank the peers' settings on the tuning seeds instead.
    """
    if tune:
        return tune_peers([name for name in methods if name in GRIDS], envs, episodes)
    seeds = range(first_seed, first_seed + episodes)
    row("Env", *methods)
    for name in envs:
        row(name, *(cell(name, method, seeds, backend) for method in methods))


if __name__ == "__main__":
    tyro.cli(main)
