"""`gpr2p compare`."""

from dataclasses import dataclass
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from gpr2p_agents.cli.options import json_object
from gpr2p_agents.cli.output import interrupted, print_table
from gpr2p_agents.errors import InputError, MissingModuleError
from gpr2p_agents.experiments.reports.text import slug
from gpr2p_agents.limits import check_number
from gpr2p_agents.names import with_imports


@dataclass(frozen=True)
class Compare:
    """Train the planner and Stable-Baselines3 agents, and evaluate all on the same seeds."""

    env_id: Positional[str]
    """A Gymnasium id, or module:id for an env that a module registers."""
    baselines: tuple[Literal["sac", "ppo", "td3"], ...] = ("sac", "ppo")
    """What to train. With none, the planner stands beside the Zoo's quoted figures."""
    timesteps: int | None = None
    """Training steps. Default: the Zoo's, else 100,000 for PPO and 20,000 for the others."""
    learn_timesteps: int | None = None
    """Simulated steps of the planner's `learn`; 0 for none. Default: --timesteps, or 1,000,000."""
    episodes: int = 20
    """Episodes of each evaluation, from 2 to 1000."""
    checkpoints: int = 10
    """Evaluations along each learning curve, at most 100."""
    seed: int = 0
    """The first episode's seed; it also seeds the planner and the training."""
    load: Path | None = None
    """The planner, from `gpr2p tune` or `agent.save`. One that has a guide learns no more."""
    resample: str | None = None
    """How to draw hidden state anew: reset, or a function (env, rng) as module:attribute."""
    known: tuple[str, ...] = ()
    """Attributes that the agent may know, though no observation shows them."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""
    out: Path | None = None
    """A new or empty folder. Default: a numbered one in runs/compare."""

    def run(self) -> int:
        from functools import partial

        from gymnasium.spaces import Box

        from gpr2p_agents.agent import RootParallelMCTSAgent as Agent
        from gpr2p_agents.experiments.baselines.comparison import Comparison
        from gpr2p_agents.experiments.baselines.curves import HEADER
        from gpr2p_agents.models.making import make_env

        check_number("--episodes", self.episodes, whole=True, at_least=2, at_most=1000)
        check_number("--checkpoints", self.checkpoints, whole=True, at_least=1, at_most=100)
        check_number("--seed", self.seed, whole=True, at_least=0, at_most=10**9)
        if self.timesteps is not None:
            check_number("--timesteps", self.timesteps, whole=True, at_least=1, at_most=10**9)
        steps = self.learn_timesteps
        if steps is None:
            steps = (self.timesteps or 1_000_000) if self.baselines else 0
        check_number("--learn-timesteps", steps, whole=True, at_least=0, at_most=10**10)
        if self.baselines and find_spec("stable_baselines3") is None:
            raise MissingModuleError(
                "Training needs Stable-Baselines3: pip install stable-baselines3"
            )
        make = partial(make_env, self.env_id, **json_object(self.env_kwargs))
        with make() as env:
            if not isinstance(env.action_space, Box) and set(self.baselines) - {"ppo"}:
                raise InputError("SAC and TD3 need continuous actions. Use --baselines ppo.")
            build = Agent if self.load is None else partial(Agent.load, self.load)
            unknowns = with_imports({"resample": self.resample, "known": self.known or None})
            with build(env, seed=self.seed, **unknowns) as agent:
                out = self._new_folder()
                seeds = range(self.seed, self.seed + self.episodes)
                comparison = Comparison(self.env_id, make, seeds, out)
                comparison.add_planner(agent, env)
                try:
                    if steps and not hasattr(agent, "policy"):
                        comparison.add_learning(agent, env, steps, self.checkpoints)
                except KeyboardInterrupt:
                    return interrupted(f"The agents that finished are in {out}.")
        try:
            for algorithm in dict.fromkeys(self.baselines):
                # Training seeds its envs from this on, so it must not meet the evaluation's starts.
                comparison.add_baseline(algorithm, self.timesteps, self.checkpoints, seeds.stop)
        except KeyboardInterrupt:
            return interrupted(f"The agents that finished are in {out}.")
        print_table(HEADER, comparison.rows())
        for note in comparison.notes():
            print(note)
        print(f"Wrote {out / 'comparison.md'}. Curves: tensorboard --logdir {out / 'tensorboard'}")
        return 0

    def _new_folder(self) -> Path:
        numbered = (Path("runs", "compare", f"{slug(self.env_id)}_{n}") for n in count(1))
        out = self.out or next(path for path in numbered if not path.exists())
        if out.exists() and any(out.iterdir()):
            raise InputError(f"{out} is not empty, and two comparisons would mix. Choose another.")
        (out / "tensorboard").mkdir(parents=True)  # fails for the second of two runs at once
        return out
