"""From the agent's `env` and `model` arguments to an env and the model to plan on."""

from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.compiled.model import BoundCompiledModel, CompiledFactory, CompiledModel
from gpr2p_agents.models.custom import CustomModel
from gpr2p_agents.models.tasks.matching import match
from gpr2p_agents.names import choose
from gpr2p_agents.search.protocols import SimulatedModel
from gpr2p_agents.spaces import action_box


def make_env(env_id: str, /, **keywords: Any) -> gym.Env:
    """`gym.make`, with an unknown id or argument as a ValueError."""
    try:
        return gym.make(env_id, **keywords)
    except (gym.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
        raise InputError(f"Cannot make the env {env_id!r}: {error}") from error


def resolve_model(env: Any, model: Any) -> SimulatedModel:
    if isinstance(model, CompiledModel):
        size = action_box(env.action_space).shape[1]
        factory = CompiledFactory(model, size, env.observation_space.shape)
        return BoundCompiledModel(factory, lambda _: model.params)
    if not isinstance(model, str):
        return CustomModel(model)
    if choose("model", model, ("auto", "clone")) == "auto" and (compiled := match(env)):
        return compiled
    return CloneModel(env)
