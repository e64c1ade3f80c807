"""`gpr2p evaluate`."""

import ast
import inspect
import itertools
from dataclasses import dataclass, field, fields, make_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from tyro.conf import OmitArgPrefixes, Positional, arg

from gpr2p_agents.agent import RootParallelMCTSAgent
from gpr2p_agents.cli.options import json_object
from gpr2p_agents.errors import InputError
from gpr2p_agents.evaluation.evaluate import evaluate, run_name_of
from gpr2p_agents.limits import check_number
from gpr2p_agents.models.making import make_env
from gpr2p_agents.names import with_imports
from gpr2p_agents.settings import Settings


def _setting_options() -> type:
    """An option for each field of `Settings`, with its docstring. None leaves it to the preset."""
    body = ast.parse(inspect.getsource(Settings)).body[0].body  # type: ignore[attr-defined]
    helps = {
        ast.unparse(line.target): ast.literal_eval(text.value)
        for line, text in itertools.pairwise(body)
        if isinstance(line, ast.AnnAssign)
    }
    options: list[Any] = []
    for item in fields(Settings):
        typed = {"aggregator": str, "min_visits": int, "proposers": tuple[str, ...]}
        kind: Any = typed.get(item.name, item.type)
        about = arg(help=helps[item.name], help_behavior_hint="")
        options.append((item.name, Annotated[kind | None, about], None))
    return make_dataclass("Overrides", options, namespace={"__doc__": "These override the preset."})


if TYPE_CHECKING:
    _Overrides = Any
else:
    _Overrides = _setting_options()


@dataclass(frozen=True)
class Evaluate:
    """Plan some episodes, and print the return, the steps and the time per decision."""

    env_id: Positional[str]
    """A Gymnasium id, or module:id for an env that a module registers."""
    episodes: int = 10
    """Episodes to play."""
    seed: int = 0
    """Episode i is reset with seed + i. It also seeds the agent."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""
    preset: str | None = None
    """tuned (the default) or paper."""
    load: Path | None = None
    """An agent from `gpr2p learn`, `gpr2p tune` or `agent.save`, in place of a preset."""
    policy_only: bool = False
    """Play the loaded agent's learned policy, without a search."""
    model: str | None = None
    """auto (the default), clone, or module:attribute."""
    rollout_policy: str | None = None
    """A function of the observation, as module:attribute."""
    value_fn: str | None = None
    """A function of the observation, as module:attribute."""
    resample: str | None = None
    """How to draw hidden state anew: reset, or a function (env, rng) as module:attribute."""
    known: tuple[str, ...] = ()
    """Attributes that the agent may know, though no observation shows them."""
    backend: str = "auto"
    """auto, serial, thread or process."""
    n_workers: int | None = None
    """Threads or processes."""
    timeout: float = 600.0
    """Seconds to wait for other processes in one decision."""
    tensorboard_log: Path | None = None
    """The folder in which to make a TensorBoard run."""
    gif: Path | None = None
    """Save the first episode as this GIF."""
    plot: Path | None = None
    """Save a picture of one decision of the first episode, such as decision.png."""
    plot_plan: Path | None = None
    """Save a picture of that decision's plan over time, such as plan.png."""
    plot_step: int = 0
    """The step of that decision; the last one if the episode is shorter."""
    settings: OmitArgPrefixes[_Overrides] = field(default_factory=_Overrides)

    def run(self) -> int:
        check_number("--episodes", self.episodes, whole=True, at_least=1)
        check_number("--plot-step", self.plot_step, whole=True, at_least=0)
        env_kwargs = json_object(self.env_kwargs)
        if self.policy_only and (self.gif or self.plot or self.plot_plan):
            raise InputError("Pictures show a search, so leave them out, or --policy-only.")
        if self.gif or self.plot or self.plot_plan:
            from gpr2p_agents.evaluation import pictures, replays

            pictures.prepare_files(self.gif, self.plot, self.plot_plan)
        if self.gif:
            replays.check_renders(self.env_id, env_kwargs)
        with make_env(self.env_id, **env_kwargs) as env, self._agent(env) as agent:
            if self.policy_only:
                return self._evaluate_policy(agent)
            observation, info = env.reset(seed=self.seed)
            agent.warm_up(observation, info.get("action_mask"))
            print(f"{'env':<10} {self.env_id}\n{'model':<10} {agent.model_name}", flush=True)
            if self.gif or self.plot or self.plot_plan:
                self._evaluate_and_draw(agent, env_kwargs)
            else:
                print(agent.evaluate(self.episodes, self.seed), flush=True)
        for path in filter(None, (self.tensorboard_log, self.plot, self.plot_plan, self.gif)):
            print(f"Wrote {path}")
        return 0

    def _evaluate_policy(self, agent: RootParallelMCTSAgent) -> int:
        policy, logs = agent.policy, self.tensorboard_log
        policy.predict(agent.env.reset(seed=self.seed)[0])  # loads compiled code
        print(f"{'env':<10} {self.env_id}", flush=True)
        options: dict[str, Any] = {"tensorboard_log": logs, "run_name": "policy"}
        print(evaluate(policy, agent.env, self.episodes, self.seed, **options))
        return 0

    def _evaluate_and_draw(self, agent: RootParallelMCTSAgent, env_kwargs: dict[str, Any]) -> None:
        from gpr2p_agents.evaluation import pictures, replays

        first = replays.FirstEpisode(agent, self.seed)
        result = evaluate(
            first,
            agent.env,
            self.episodes,
            self.seed,
            tensorboard_log=self.tensorboard_log,
            run_name=run_name_of(agent.settings),
        )
        print(result, flush=True)
        decision = first.decision_at(self.plot_step)
        for path, draw in (self.plot, pictures.plot_decision), (self.plot_plan, pictures.plot_plan):
            if path:
                draw(agent, decision).savefig(path)
        if self.gif:
            first.save_gif(self.env_id, env_kwargs, self.gif)

    def _agent(self, env: Any) -> RootParallelMCTSAgent:
        names = "preset", "model", "rollout_policy", "value_fn", "backend", "n_workers", "timeout"
        given = {name: getattr(self, name) for name in (*names, "seed", "tensorboard_log")}
        given |= vars(self.settings) | {"resample": self.resample, "known": self.known or None}
        keywords = with_imports({name: x for name, x in given.items() if x is not None})
        if self.load is None:
            return RootParallelMCTSAgent(env, **keywords)
        return RootParallelMCTSAgent.load(self.load, env, **keywords)
