"""The user's way of drawing the unknown anew: `resample=`, or the env's `plan_resample`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.models.clone import CloneError, layers
from gpr2p_agents.models.copies import first_env
from gpr2p_agents.names import choose

Resample = Callable[[Any, np.random.Generator], None]
"""`(env, rng) -> None`, where `env` is the clone without its wrappers."""

LayersHook = Callable[[list[Any], np.random.Generator], None]
"""The same, of all the clone's layers, outermost first."""

RESET = "reset"
HOOK_TO_WRITE = """\
    def resample(env, rng):  # env is a copy of yours, without its wrappers
        env.secret = rng.normal()  # draw anew all that is unknown, and keep what has been seen

    agent = RootParallelMCTSAgent(env, resample=resample)"""


def checked_resample(resample: Any) -> Resample | str | None:
    if resample is None or isinstance(resample, str):
        return None if resample is None else choose("resample", resample, [RESET])
    try:
        inspect.signature(resample).bind(None, None)
    except TypeError:
        raise InputTypeError(
            f"resample is {resample!r}; pass 'reset', or a function (env, rng) -> None."
        ) from None
    except ValueError:  # a function that is not written in Python
        pass
    return resample


def has_own_hook(env: Any) -> bool:
    """Whether the env, a wrapper of it or the first env of a vector env has `plan_resample`."""
    try:
        return bool(_own_hooks(layers.chain(first_env(env))))
    except CloneError:  # Its envs are out of reach.
        return False


def layers_hook(resample: Resample | None) -> LayersHook:
    """With None, it calls each `plan_resample`, from the env outwards."""

    def hook(chain: list[Any], rng: np.random.Generator) -> None:
        if resample is not None:
            resample(chain[-1], rng)
        else:
            for method in _own_hooks(chain):
                method(rng)

    return hook


def _own_hooks(chain: list[Any]) -> list[Any]:
    # Not `getattr`: a wrapper that forwards attributes would call the inner env's a second time.
    owners = (x for x in reversed(chain) if inspect.getattr_static(x, "plan_resample", None))
    return [owner.plan_resample for owner in owners]
