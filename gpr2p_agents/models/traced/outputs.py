"""One symbolic call of an env's `step`, from the rows of the action to the nodes of the results."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic.attributes import find_attribute, get_attribute
from gpr2p_agents.models.traced.symbolic.grids import grid_of, new_array, scalar_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.scalars import node_of
from gpr2p_agents.models.traced.symbolic.sequences import entries_of, truth
from gpr2p_agents.models.traced.symbolic.values import (
    ABSENT,
    Array,
    Choice,
    Dict,
    Instance,
    List,
    is_number,
    number,
)
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED

_ARRAY_SPACES = (spaces.Box, spaces.MultiDiscrete, spaces.MultiBinary)


class Outcome(NamedTuple):
    observation: Any
    numbers: list[Node]  # of the observation, in the order of `numbers_in`
    reward: Node
    end: Node
    mask: list[Node]


def action_size(space: Any) -> int:
    if not isinstance(space, (spaces.Discrete, *_ARRAY_SPACES)):
        raise UntraceableError(
            f"Actions of a {type(space).__name__} space are not covered", "Use a Box or Discrete"
        )
    return math.prod(space.shape or ())


def real_action(flat: np.ndarray, space: Any) -> Any:
    """Of the type that `predict` gives."""
    action = flat.astype(space.dtype).reshape(space.shape)
    return action[()] if isinstance(space, spaces.Discrete) else action


def run_step(machine: Machine, env: Instance, space: Any, first_row: int) -> Outcome:
    rows = range(first_row, first_row + action_size(space))
    items = [number(machine.graph.node("row", detail=row), space.dtype.type) for row in rows]
    is_scalar = isinstance(space, spaces.Discrete)
    action = items[0] if is_scalar else new_array(items, space.shape, space.dtype)
    result = machine.call(get_attribute(machine, env, "step"), action)
    if not isinstance(result, tuple) or len(result) != 5:
        raise UntraceableError("The step does not return five values", "Follow Gymnasium's API")
    observation, reward, terminated, truncated, info = result
    going_on = truth(machine, truncated).select(TRUNCATED, RUNNING)
    end = truth(machine, terminated).select(TERMINATED, going_on)
    reward_node = node_of(machine, scalar_of(machine, reward))
    size = int(space.n) if is_scalar else None
    numbers = _observed(machine, observation)
    return Outcome(observation, numbers, reward_node, end, _mask(machine, env, info, size, end))


def _observed(machine: Machine, observation: Any) -> list[Node]:
    numbers = _numbers_in(machine, observation)
    if type(numbers) is Choice:  # such as a window on a table, which is shorter at its end
        numbers = _longest(machine, numbers)
    return [node_of(machine, item) for item in numbers]


def _longest(machine: Machine, numbers: Choice) -> tuple[Any, ...]:
    size = max(len(items) for _, items in numbers.options)
    return merge_all([(when, (*x, *[0.0] * (size - len(x)))) for when, x in numbers.options])


def _numbers_in(machine: Machine, value: Any) -> Any:
    """A tuple of scalars, or a choice of tuples."""

    def flat(settled: Any) -> Any:
        if type(settled) is Dict:
            entries = entries_of(machine, settled)
            settled = tuple(entries[key] for key in sorted(entries, key=str))
        if isinstance(settled, tuple):
            parts = [_numbers_in(machine, part) for part in settled]
            return machine.settle(parts, lambda *rows: sum(rows, ()))
        if type(settled) not in (Array, List) and not is_number(settled):
            raise UntraceableError("The observation is not made of numbers", "Give an array")
        return tuple(grid_of(machine, settled).flat)

    return machine.settle([value], flat)


def _mask(machine: Machine, env: Any, info: Any, size: int | None, end: Node) -> list[Node]:
    """From the outermost `action_masks()`, or else from the info."""
    method = find_attribute(machine, env, "action_masks")
    while method is ABSENT and issubclass(env.cls, gym.Wrapper):
        env = get_attribute(machine, env, "env")
        method = find_attribute(machine, env, "action_masks")
    draws = len(machine.draws)

    def allowed() -> Any:
        if type(method) in (Array, List, Choice):
            return method
        if method is not ABSENT:
            return machine.call(method)
        return machine.call(dict.get, info, "action_mask")

    def flags(mask: Any) -> Any:
        if mask is None:
            return None
        if size is None or grid_of(machine, mask).size != size or len(machine.draws) > draws:
            raise UntraceableError("Masks are covered for Discrete actions", "Give one flag each")
        return tuple(number(truth(machine, x), bool) for x in grid_of(machine, mask).flat)

    mask = machine.branch(end.equals(RUNNING), lambda: machine.each(allowed(), flags), lambda: None)
    if mask is None:
        return []
    everything = (True,) * (size or 0)
    mask = machine.each(mask, lambda option: everything if option is None else option)
    return [truth(machine, flag) for flag in mask]
