"""Rules out lengths that a list of the state cannot reach.

After `if len(window) > 3: window.pop(0)` a list never grows past 3, which shows only when each
length is tried in turn. A *tag* is the row of the state that says which length a list has.
"""

from collections.abc import Sequence

from gpr2p_agents.models.traced.graph.nodes import Node, ancestors
from gpr2p_agents.models.traced.graph.operations import OPERATIONS
from gpr2p_agents.models.traced.symbolic.machine import Machine


def can_hold(machine: Machine, conditions: Sequence[Node]) -> list[bool]:
    """False for each condition that is false for all the values of some tag."""
    nodes = ancestors(conditions, lambda node: node.arguments if node.value is None else ())
    possible = [True] * len(conditions)
    for tag in (node for node in nodes if node in machine.graph.length_tags):
        used: dict[Node, None] = {}
        cases = [_values(nodes, tag, k, used) for k in range(machine.graph.length_tags[tag])]
        for k, condition in enumerate(conditions):
            if all(case[condition] == 0 for case in cases):
                possible[k] = False
                for node in used:
                    machine.guard(node)
    return possible


def _values(
    nodes: list[Node], tag: Node, tag_value: int, used: dict[Node, None]
) -> dict[Node, float | None]:
    """Each node's value for one value of the tag, or None. Adds the params it needs to `used`."""
    values: dict[Node, float | None] = {}
    for node in nodes:
        value = tag.graph.constant(tag_value).value if node is tag else node.value
        if value is None and node.operation in OPERATIONS:
            value = _result(node.operation, [values[x] for x in node.arguments])
            if value is not None:
                used.update(dict.fromkeys(x for x in node.arguments if x.value is not None))
        values[node] = value
    return values


def _result(operation: str, arguments: list[float | None]) -> float | None:
    if operation == "select" and arguments[0] is not None:
        return arguments[1] if arguments[0] else arguments[2]
    if operation == "both" and 0 in arguments:
        return arguments[arguments.index(0)]
    if operation == "either" and 1 in arguments:
        return arguments[arguments.index(1)]
    return None if None in arguments else OPERATIONS[operation].python(*arguments)
