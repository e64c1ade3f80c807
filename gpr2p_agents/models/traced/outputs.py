"""One symbolic call of an env's `step`, from the rows of the action to the nodes of the results."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.attributes import find_attribute, get_attribute
from gpr2p_agents.models.traced.symbolic.grids import grid_of, new_array, scalar_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.scalars import node_of
from gpr2p_agents.models.traced.symbolic.sequences import entries_of, truth
from gpr2p_agents.search.layout import make_layout, mask_size
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED


class Outcome(NamedTuple):
    observation: Any
    numbers: list[Node]  # of the observation, in the order of `numbers_in`
    reward: Node
    end: Node
    mask: list[Node]


def run_step(machine: Machine, env: sym.Instance, space: Any, first_row: int) -> Outcome:
    action = _action(machine, space, itertools.count(first_row))
    result = machine.call(get_attribute(machine, env, "step"), action)
    if not isinstance(result, tuple) or len(result) != 5:
        raise UntraceableError("The step does not return five values", "Follow Gymnasium's API")
    observation, reward, terminated, truncated, info = result
    going_on = truth(machine, truncated).select(TRUNCATED, RUNNING)
    end = truth(machine, terminated).select(TERMINATED, going_on)
    reward_node = node_of(machine, scalar_of(machine, reward))
    numbers = _observed(machine, observation)
    mask = _mask(machine, env, observation, info, mask_size(make_layout(space)), end)
    return Outcome(observation, numbers, reward_node, end, mask)


def _action(machine: Machine, space: Any, rows: Iterator[int]) -> Any:
    """A symbolic action, with the structure and the types that `predict` gives."""
    if isinstance(space, spaces.Dict):
        parts = {key: _action(machine, part, rows) for key, part in space.items()}
        return sym.Dict(sym.Cell(parts))
    if isinstance(space, spaces.Tuple):
        return tuple(_action(machine, part, rows) for part in space)
    kind = space.dtype.type
    if kind not in sym.NUMBER_KINDS:
        raise UntraceableError(f"Actions of type {space.dtype} are not covered", "Use float32")
    nodes = [machine.graph.node("row", detail=next(rows)) for _ in range(math.prod(space.shape))]
    items = [sym.number(x.apply("single") if kind is np.float32 else x, kind) for x in nodes]
    return items[0] if isinstance(space, spaces.Discrete) else new_array(items, space.shape, kind)


def _observed(machine: Machine, observation: Any) -> list[Node]:
    numbers = _numbers_in(machine, observation)
    if type(numbers) is sym.Choice:  # such as a window on a table, which is shorter at its end
        size = max(len(items) for _, items in numbers.options)
        padded = [(when, items + (0.0,) * (size - len(items))) for when, items in numbers.options]
        numbers = merge_all(padded)
    return [node_of(machine, item) for item in numbers]


def _numbers_in(machine: Machine, value: Any) -> Any:
    """A tuple of scalars, or a choice of tuples."""

    def flat(option: Any) -> Any:
        if type(option) is sym.Dict:
            entries = entries_of(machine, option)
            option = tuple(entries[key] for key in sorted(entries, key=str))
        if isinstance(option, tuple):
            parts = [_numbers_in(machine, part) for part in option]
            return machine.split_all(parts, lambda *rows: sum(rows, ()))
        if type(option) not in (sym.Array, sym.List) and not sym.is_number(option):
            raise UntraceableError("The observation is not made of numbers", "Give an array")
        return tuple(grid_of(machine, option).flat)

    return machine.split_all([value], flat)


def _mask(
    machine: Machine, env: Any, observation: Any, info: Any, size: int, end: Node
) -> list[Node]:
    """From the outermost `action_masks()`, or else the info, or else the observation."""
    method = find_attribute(machine, env, "action_masks")
    while method is sym.ABSENT and issubclass(env.cls, gym.Wrapper):
        env = get_attribute(machine, env, "env")
        method = find_attribute(machine, env, "action_masks")
    draws = len(machine.draws)

    def allowed() -> Any:
        if type(method) in (sym.Array, sym.List, sym.Choice):
            return method
        if method is not sym.ABSENT:
            return machine.call(method)
        is_summary = isinstance(info, sym.Untracked | sym.Tally)
        mask = None if is_summary else machine.call(dict.get, info, "action_mask")
        return machine.split(
            mask, lambda x: machine.split(observation, observed) if x is None else x
        )

    def observed(option: Any) -> Any:
        mask = entries_of(machine, option).get("action_mask") if type(option) is sym.Dict else None
        return machine.split(mask, lambda x: None if x is None or numbers_of(x) is None else x)

    def numbers_of(mask: Any) -> tuple[Any, ...] | None:
        """None unless there is one for each option."""
        if type(mask) is sym.Dict:
            mask = tuple(entries_of(machine, mask).values())
        items = _numbers_in(machine, machine.call(tuple, mask) if type(mask) is sym.List else mask)
        return None if type(items) is sym.Choice or len(items) != size else items

    def flags(mask: Any) -> Any:
        if mask is None:
            return None
        if len(machine.draws) > draws:
            raise UntraceableError("The action mask is drawn at random", "Draw it in the step")
        if (items := numbers_of(mask)) is None:
            raise UntraceableError(
                f"The action mask does not have {size} flags", "Give one for each option"
            )
        return tuple(sym.number(truth(machine, item), bool) for item in items)

    is_running = end.equals(RUNNING)
    mask = machine.branch(is_running, lambda: machine.split(allowed(), flags), lambda: None)
    if mask is None:
        return []
    everything = (True,) * size
    mask = machine.split(mask, lambda option: everything if option is None else option)
    return [truth(machine, flag) for flag in mask]
