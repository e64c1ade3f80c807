"""The attributes that the user declares known, such as a map or a price list."""

from collections.abc import Collection, Iterable
from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.models.clone import layers


def known_names(value: Any, what: str = "known") -> tuple[str, ...]:
    """From None, one name or several."""
    if value is None or isinstance(value, str):
        return () if value is None else (value,)
    names = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"{what} is {value!r}; give names of attributes, as in ('prices',).")
    return names


def declared_known(env: gym.Env) -> tuple[str, ...]:
    """The `plan_known` of the env and of its wrappers."""
    declared = (getattr(layer, "plan_known", None) for layer in layers.chain(env))
    return tuple(name for value in declared for name in known_names(value, "plan_known"))


def check_known(env: gym.Env, known: Collection[str]) -> None:
    """Refuse a misspelt name. The env must have been reset, which creates many attributes."""
    chain = layers.chain(env)
    for what, names in ("known", known), ("plan_known", declared_known(env)):
        for name in names:
            if not any(hasattr(layer, name) for layer in chain):
                public = [x for x in vars(chain[-1]) if not x.startswith("_")]
                raise InputError(
                    f"{what} names {name!r}, which is not an attribute of the env or of its "
                    f"wrappers. The env has: {', '.join(public)}."
                )
