"""`contains` of Gymnasium's spaces, which many steps assert."""

from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.models.traced.rules.registry import rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.attributes import get_attribute
from gpr2p_agents.models.traced.symbolic.grids import grid_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import node_of


@rule(spaces.Discrete.contains)
def _in_discrete(machine: Machine, space: Any, x: Any) -> Any:
    if type(x) is sym.Array and not x.positions.ndim:
        x = grid_of(machine, x)[()]
    if not sym.is_number(x):
        return False
    scalar, dtype = sym.as_number(machine.graph, x), get_attribute(machine, space, "dtype")
    is_integer = machine.graph.any(
        when
        for kind, when in scalar.kinds.items()
        if issubclass(kind, int) or (issubclass(kind, np.integer) and np.can_cast(kind, dtype))
    )
    start, n = (node_of(machine, get_attribute(machine, space, name)) for name in ("start", "n"))
    return sym.number(is_integer & (scalar.node >= start) & (scalar.node < start + n), bool)
