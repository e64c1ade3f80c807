"""An env's spaces, and its observations: checked, split from batches and read as numbers."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpr2p_agents.errors import InputError


class Spaces(NamedTuple):
    observation: spaces.Space
    action: spaces.Space


def spaces_of(env: Any) -> Spaces:
    """Those of one env, also where `env` steps several."""
    if isinstance(env, gym.vector.VectorEnv):
        return Spaces(env.single_observation_space, env.single_action_space)
    return Spaces(env.observation_space, env.action_space)


def split_batch(observation: Any, space: spaces.Space) -> tuple[list[Any], bool]:
    """The checked single observations in `observation`, and whether it was a batch."""
    if (
        isinstance(observation, tuple)
        and len(observation) in (2, 5)
        and isinstance(observation[-1], dict)
        and not (isinstance(space, spaces.Tuple) and isinstance(space[-1], spaces.Dict))
    ):
        raise InputError(
            "The observation is the whole tuple from reset() or step(). Unpack it: "
            "obs, info = env.reset()."
        )
    if space.shape is None:
        if isinstance(space, spaces.Dict | spaces.Tuple):
            return _split_parts(observation, space)
        return [observation], False  # text, graphs and sequences have no batched form
    array = np.asarray(observation)
    batched = array.shape != space.shape
    if array.dtype.kind not in "biuf" or (
        batched and (array.shape[1:] != space.shape or array.size == 0)
    ):
        raise InputError(
            f"The observation has shape {array.shape} and dtype {array.dtype}. Pass numbers of "
            f"shape {space.shape}, or a batch of them along a first axis."
        )
    if not np.isfinite(array).all() and (np.isnan(array).any() or _is_bounded(space)):
        raise InputError("The observation holds NaN or infinity. Check the env that produced it.")
    return (list(array) if batched else [array]), batched


def split_starts(episode_start: Any, size: int) -> list[bool]:
    """SB3's `episode_start`, as a flag for each row of a batch."""
    starts = [False] * size if episode_start is None else np.ravel(episode_start).tolist()
    if len(starts) != size:
        raise InputError(f"episode_start has {len(starts)} flags; give {size}, one a row.")
    return starts


def split_masks(masks: Any, size: int) -> list[Any]:
    """sb3-contrib's `action_masks`, as a mask or None for each row of a batch."""
    if masks is None or size == 1:
        return [masks] * size
    if np.ndim(masks) < 2 or len(masks) != size:
        raise InputError(f"action_masks has shape {np.shape(masks)}; give {size} rows.")
    return list(masks)


def _is_bounded(space: spaces.Space) -> bool:
    return not isinstance(space, spaces.Box) or space.is_bounded()


def _split_parts(observation: Any, space: Any) -> tuple[list[Any], bool]:
    named = isinstance(space, spaces.Dict)
    keys = list(space.keys()) if named else list(range(len(space)))
    if named:
        fits = isinstance(observation, Mapping) and set(observation) == set(keys)
    else:
        fits = isinstance(observation, tuple | list) and len(observation) == len(keys)
    if not fits:
        raise InputError(f"The observation lacks the parts of {space}; pass it as the env gave it.")
    columns, batched = zip(*(split_batch(observation[k], space[k]) for k in keys), strict=True)
    if len(set(batched)) > 1 or len(set(map(len, columns))) > 1:
        raise InputError("The observation's parts differ in batch size; batch all of them or none.")
    rows = zip(*columns, strict=True)
    return [dict(zip(keys, row, strict=True)) if named else row for row in rows], batched[0]


def numbers_in(observation: Any) -> np.ndarray:
    """All the numbers of an observation in one new vector."""
    if type(observation) is np.ndarray and observation.dtype.kind in "fiub":
        return observation.astype(float).ravel()
    parts: list[Any] = [()]
    _collect(observation, parts)
    return np.concatenate(parts, axis=None, dtype=float)


def _collect(observation: Any, parts: list[Any]) -> None:
    """A clone's search calls this at every step, so the usual kinds come first."""
    kind = type(observation)
    if kind is float or (kind is np.ndarray and observation.dtype.kind in "fiub"):
        parts.append(observation)
    elif isinstance(observation, tuple):
        for part in observation:
            _collect(part, parts)
    elif kind is dict or isinstance(observation, Mapping):
        for key in sorted(observation, key=str):
            _collect(observation[key], parts)
    elif kind is not str:
        with contextlib.suppress(TypeError, ValueError):
            parts.append(np.array(observation, float))
