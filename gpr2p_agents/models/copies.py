"""A private copy of an env, which can be reset at will."""

import copy
import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone import layers, vec_envs
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.masks import flat_mask, reported_mask
from gpr2p_agents.models.surroundings import Surroundings


class PrivateCopy:
    """The env need not have been reset. The caller borrows its `surroundings` to use it."""

    def __init__(self, env: gym.Env) -> None:
        capture = Capture(env, before_reset=True)
        self.is_native = bool(capture.engines) or any(capture.blueprint.handles)
        self._state, self.surroundings = capture.state, Surroundings(capture.blueprint.code)
        with self.surroundings.borrowed():  # A constructor may run.
            self.simulator = dataclasses.replace(capture.blueprint, global_random=False)()
            self.simulator.restore(self._state, 0)
            self.simulator.release()
        self.env: gym.Env = self.simulator.layers[0]

    def rewind(self, seed: int) -> None:
        """Prepare a reset that depends on no earlier one, with generators that start at `seed`."""
        if self.is_native:  # A reset may have destroyed the bodies that the saved state names.
            self.simulator.reseed(seed)
        else:
            self.simulator.restore(self._state, seed)


def first_env(env: Any) -> gym.Env:
    """The env itself, or the first of a vector env, without the vector's own wrappers."""
    return vec_envs.unwrap(env)[0].envs[0] if vec_envs.is_vec_env(env) else env


def reset(env: gym.Env, seed: int | None, n_flags: int) -> tuple[Any, np.ndarray | None]:
    """Gives the first observation and mask. `n_flags` is the length of a mask for this env."""
    observation, info = env.reset(seed=seed)
    return copy.deepcopy(observation), shown_mask(env, observation, info, n_flags)


def shown_mask(env: gym.Env, observation: Any, info: Any, n_flags: int) -> np.ndarray | None:
    """From the outermost `action_masks`, or else the info, or else the observation."""
    chain = layers.chain(env)
    if (place := layers.mask_layer(chain)) is None:
        return reported_mask(observation, info, n_flags)
    masks = chain[place].action_masks
    return flat_mask(masks() if callable(masks) else masks)
