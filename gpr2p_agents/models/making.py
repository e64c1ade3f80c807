"""From an env's id to the env."""

from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import InputError, MissingModuleError


def make_env(env_id: str, /, **keywords: Any) -> gym.Env:
    """`gym.make`, with an unknown id or argument as a ValueError."""
    try:
        return gym.make(env_id, **keywords)
    except (gym.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
        cause = error.__cause__
        if isinstance(cause, ModuleNotFoundError) and cause.name == "Box2D":
            # Gymnasium's own advice installs a wheel, and so fails wherever ours did not come.
            raise MissingModuleError(
                f"The env {env_id!r} needs Box2D, which gpr2p installs only where it has a wheel. "
                "With a C++ compiler, build it: pip install swig setuptools && "
                "pip install --no-build-isolation box2d-py"
            ) from error
        raise InputError(f"Cannot make the env {env_id!r}: {error}") from error
