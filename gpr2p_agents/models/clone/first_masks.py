"""The mask of an episode's first state, where only the result of `reset` carried it."""

from functools import partial

import numpy as np

from gpr2p_agents.models.clone import sandbox
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.globals_used import names_in_class
from gpr2p_agents.models.clone.masks import count_flags, reported_mask


def mask_after_reset(capture: Capture) -> np.ndarray | None:
    """Reset a clone with the env's seed, and take its mask if it then equals the env."""
    if capture.blueprint.mask_layer is not None or not _mentions_mask(capture):
        return None
    return sandbox.run_in_fork(partial(_reset_clone, capture))


def _reset_clone(capture: Capture) -> np.ndarray | None:
    simulator = capture.blueprint()
    simulator.restore(capture.state, 0)
    seed = capture.layers[-1]._np_random_seed
    env = simulator.layers[0]
    with sandbox.confined():
        observation, info = env.reset(seed=seed if seed is not None and seed >= 0 else None)
    if capture.differences(simulator):
        return None
    return reported_mask(observation, info, count_flags(env.action_space))


def _mentions_mask(capture: Capture) -> bool:
    return any("action_mask" in names_in_class(type(layer)) for layer in capture.layers)
