"""`gpr2p learn`."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tyro.conf import Positional

from gpr2p_agents.agent import RootParallelMCTSAgent
from gpr2p_agents.cli.options import json_object
from gpr2p_agents.cli.output import interrupted
from gpr2p_agents.errors import InputError
from gpr2p_agents.files import check_writable
from gpr2p_agents.learning import MAX_TIMESTEPS
from gpr2p_agents.limits import check_number
from gpr2p_agents.models.making import make_env
from gpr2p_agents.names import with_imports


@dataclass(frozen=True)
class Learn:
    """Train a guide on copies of the env, and save the agent for `gpr2p evaluate --load`."""

    env_id: Positional[str]
    """A Gymnasium id, or module:id for an env that a module registers."""
    save: Path
    """The file to write, such as hopper.zip. It is also written at Ctrl-C."""
    timesteps: int = 1_000_000
    """Simulated steps."""
    seed: int | None = None
    """Default: 0, or the loaded agent's."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""
    load: Path | None = None
    """A saved agent to go on from. It may be the file to write."""
    model: str | None = None
    """auto (the default), clone, or module:attribute."""
    resample: str | None = None
    """How to draw hidden state anew: reset, or a function (env, rng) as module:attribute."""
    known: tuple[str, ...] = ()
    """Attributes that the agent may know, though no observation shows them."""
    gamma: float | None = None
    """Discount per step."""
    backend: str = "auto"
    """auto, serial, thread or process."""
    n_workers: int | None = None
    """Threads or processes."""
    tensorboard_log: Path | None = None
    """The folder in which to make a TensorBoard run."""

    def run(self) -> int:
        check_number("--timesteps", self.timesteps, whole=True, at_least=1, at_most=MAX_TIMESTEPS)
        self._check_target()
        names = "model", "resample", "gamma", "backend", "n_workers", "tensorboard_log", "seed"
        given = {name: getattr(self, name) for name in names} | {"known": self.known or None}
        keywords = with_imports({name: x for name, x in given.items() if x is not None})
        build = partial(RootParallelMCTSAgent, seed=0)
        if self.load is not None:
            build = partial(RootParallelMCTSAgent.load, self.load)
        with (
            make_env(self.env_id, **json_object(self.env_kwargs)) as env,
            build(env, **keywords) as agent,
        ):
            began, before = time.perf_counter(), agent.num_timesteps
            try:
                agent.learn(self.timesteps, reset_num_timesteps=not self.load, progress_bar=True)
            except KeyboardInterrupt:
                if agent.num_timesteps == before or not hasattr(agent, "policy"):
                    raise
                return interrupted(f"What was learned is in {self.save}; --load goes on from it.")
            finally:
                if agent.num_timesteps > before and hasattr(agent, "policy"):
                    agent.save(self.save)
            steps, seconds = agent.num_timesteps - before, time.perf_counter() - began
        print(f"Learned for {steps:,} steps in {seconds:.0f} s. Wrote {self.save}")
        return 0

    def _check_target(self) -> None:
        """Before the work, and not after it."""
        goes_on = self.load is not None and self.load.resolve() == self.save.resolve()
        if self.save.exists() and not goes_on:
            raise InputError(
                f"{self.save} exists. Choose another file, or go on from it with --load {self.save}"
            )
        check_writable(self.save)
