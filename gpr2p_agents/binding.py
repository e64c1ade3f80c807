"""An env with the model and the hooks that plan for it, from which planners are made."""

from collections.abc import Collection
from typing import Any

from gpr2p_agents.errors import InputError
from gpr2p_agents.learned import count_numbers
from gpr2p_agents.models.batched import BatchedModel, BoundBatchedModel
from gpr2p_agents.models.compiled.model import BoundCompiledModel
from gpr2p_agents.models.hooks import as_policy, as_value
from gpr2p_agents.models.resolve import resampled_model, resolve_model
from gpr2p_agents.models.tasks.matching import match
from gpr2p_agents.planner import Planner
from gpr2p_agents.pools import Pool
from gpr2p_agents.presets import Situation, resolve_settings
from gpr2p_agents.search.hooks import BatchedHook
from gpr2p_agents.search.protocols import SimulatedModel
from gpr2p_agents.spaces import spaces_of


class Binding:
    """`parts` are the agent's arguments `model`, `rollout_policy`, `value_fn` and `resample`.

    With a guide, a known task is an env like any other: it has no model or preset of its own.
    """

    def __init__(
        self, env: Any, parts: dict[str, Any], known: Collection[str], seed: int, has_guide: bool
    ) -> None:
        self._arguments = env, parts, known, seed
        self.env, self.spaces = env, spaces_of(env)
        self._policy, self._value = as_policy(parts["rollout_policy"]), as_value(parts["value_fn"])
        hooks, choice = (self._policy, self._value), parts["model"]
        has_hooks = any(hook is not None for hook in hooks)
        self.resampled = resampled_model(env, choice, parts["resample"], known, seed)
        self.model: SimulatedModel
        if self.resampled is not None:
            self.model = self.resampled
        elif isinstance(choice, BatchedModel):
            self.model = BoundBatchedModel(choice, self.spaces, has_hooks)
        else:
            self.model = resolve_model(env, choice, has_guide)
        self.reads_env = isinstance(choice, str) and not isinstance(self.model, BoundCompiledModel)
        # A clone of a known task, or a hook on it, keeps the task's preset and rollout policy.
        may_be_task = isinstance(choice, str) and self.resampled is None and not has_guide
        task = match(env) if may_be_task else None
        self._compiled = self.model if isinstance(self.model, BoundCompiledModel) else task
        self._situation = Situation(
            space=self.spaces.action,
            task=task.task if task else None,
            compiled=self._compiled is self.model and not has_hooks,
            has_network=any(isinstance(hook, BatchedHook) for hook in hooks),
            has_compiled_policy=self._compiled is not None and self._compiled.has_policy,
            has_hooks=has_hooks,
            resamples=self.resampled is not None,
        )

    def for_guide(self) -> "Binding":
        """The binding that a guide is trained and used on."""
        return self if self._situation.task is None else Binding(*self._arguments, has_guide=True)

    def planner(
        self, preset: str, explicit: dict[str, Any], pool: Pool, has_guide: bool
    ) -> Planner:
        """A learned guide takes the place of a model's own rollout policy."""
        if has_guide:
            self._check_takes_guide()
        situation = self._situation._replace(has_guide=has_guide)
        settings, policy = resolve_settings(preset, situation, explicit), self._policy
        runs_its_own = situation.compiled and settings.search == "tree"
        if self._compiled is not None and policy is None and not (runs_its_own or has_guide):
            policy = self._compiled.rollout_policy()
        return Planner(settings, self.env, self.model, policy, self._value, pool)

    def _check_takes_guide(self) -> None:
        if self._situation.has_hooks:
            raise InputError(
                "The guide from learn() is a policy and a value, and rollout_policy and value_fn "
                "would take its place. Leave them out, or plan with them and without learn()."
            )
        count_numbers(self.spaces.observation)
