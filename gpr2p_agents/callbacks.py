"""Runs SB3's callbacks and plain functions, with a call for every simulated step.

SB3 is imported only for a callback of its own, so learning does without torch.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.evaluation.logs import Logger
from gpr2p_agents.models.copies import first_env


class CallbackModel:
    """The agent as a callback's `model`.

    Its `predict` is the policy's. A search is bound to the agent's env, where `EvalCallback` plays
    another, and one evaluation by search would simulate more steps than most runs learn from.
    """

    def __init__(self, agent: Any, logger: Logger, dump_logs: Callable[[], None]) -> None:
        self.agent, self.logger, self.dump_logs = agent, logger, dump_logs

    def __getattr__(self, name: str) -> Any:
        return getattr(self.agent, name)

    @property
    def num_timesteps(self) -> int:
        return self.agent.num_timesteps  # read at every step, and `__getattr__` is slow

    def predict(self, *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
        return self.agent.policy.predict(*arguments, **keywords)

    def save(self, path: str | os.PathLike[str]) -> None:
        """SB3's callbacks count on getting the suffix."""
        self.agent.save(path if Path(path).suffix else f"{path}.zip")

    def get_env(self) -> Any:
        return self._vec_env

    def get_vec_normalize_env(self) -> None:
        return None

    @functools.cached_property
    def _vec_env(self) -> Any:
        from stable_baselines3.common.vec_env import DummyVecEnv

        env = first_env(self.agent.env)  # one, since callbacks multiply steps by `num_envs`
        return DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else env


class Callbacks:
    """Any of None, an SB3 callback, a function `(locals, globals)`, or a list of them."""

    def __init__(self, callback: Any) -> None:
        given = callback if isinstance(callback, list | tuple) else [callback]
        self._given = [item for item in given if item is not None]
        for item in self._given:
            if isinstance(item, type) or not (hasattr(item, "on_step") or callable(item)):
                raise InputTypeError(
                    f"callback holds {item!r}; give SB3 callbacks, or functions of "
                    "(locals, globals) that return False to stop."
                )
        self._objects = [item for item in self._given if hasattr(item, "on_step")]
        self._on_step: list[Callable[[], Any]] = []

    def __bool__(self) -> bool:
        return bool(self._given)

    def start(self, model: CallbackModel, variables: dict[str, Any]) -> None:
        for item in self._objects:
            item.init_callback(model)
            item.on_training_start(variables, {})
        self._on_step = [
            item.on_step if hasattr(item, "on_step") else functools.partial(item, variables, {})
            for item in self._given
        ]

    def step(self) -> bool:
        """Whether to go on. A function that returns nothing does not stop the run."""
        goes_on = True
        for on_step in self._on_step:
            answer = on_step()
            if answer is not None and not answer:
                goes_on = False
        return goes_on

    def tell(self, event: str) -> None:
        for item in self._objects:
            getattr(item, event)()
