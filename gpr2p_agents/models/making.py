"""From an env's id to the env."""

from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import InputError


def make_env(env_id: str, /, **keywords: Any) -> gym.Env:
    """`gym.make`, with an unknown id or argument as a ValueError."""
    try:
        return gym.make(env_id, **keywords)
    except (gym.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
        raise InputError(f"Cannot make the env {env_id!r}: {error}") from error
