"""The mask of an episode's first state, where only the result of `reset` carried it."""

import types
from functools import partial

import numpy as np

from gpr2p_agents.models.clone import sandbox
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.masks import count_flags, reported_mask
from gpr2p_agents.models.clone.per_class import per_class


def mask_after_reset(capture: Capture) -> np.ndarray | None:
    """That of a clone reset with the env's own seed, if this leaves it just as the env is now."""
    classes = map(type, capture.layers)
    if capture.blueprint.mask_layer is not None or not any(map(_mentions_mask, classes)):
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


@per_class
def _mentions_mask(cls: type) -> bool:
    methods = (member for base in cls.__mro__ for member in vars(base).values())
    codes = (method.__code__ for method in methods if isinstance(method, types.FunctionType))
    constants = (constant for code in codes for constant in code.co_consts)
    return any("action_mask" in (x if type(x) is tuple else (x,)) for x in constants)
