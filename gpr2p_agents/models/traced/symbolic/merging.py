"""Makes one value of those that two sides of a branch gave."""

from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym

MAX_OPTIONS = 256


def merge(condition: Node, if_true: Any, if_false: Any) -> Any:
    if if_true is if_false or condition.is_constant:
        return if_true if condition.value else if_false
    if _are_alike(if_true, if_false):
        return _merge_alike(condition, if_true, if_false)
    graph = condition.graph
    options = [(~condition & when, value) for when, value in sym.options_of(graph, if_false)]
    for when, value in sym.options_of(graph, if_true):
        for k, (other_when, other) in enumerate(options):
            if value is other or _are_alike(value, other):
                options[k] = (condition & when) | other_when, merge(condition, value, other)
                break
        else:
            options.append((condition & when, value))
    options = [(when, value) for when, value in options if when is not graph.false]
    if len(options) > MAX_OPTIONS:
        raise UntraceableError(
            f"A value may be any of over {MAX_OPTIONS} objects or slices",
            "Read an array of one size at fixed places, such as a window that each step shifts",
        )
    return sym.Choice(options) if len(options) > 1 else options[0][1]


def merge_all(cases: list[tuple[Node, Any]]) -> Any:
    """The value of the first case whose condition holds, or else of the last."""
    result = cases[-1][1]
    for condition, value in reversed(cases[:-1]):
        result = merge(condition, value, result)
    return result


def _are_alike(a: Any, b: Any) -> bool:
    if sym.is_number(a) and sym.is_number(b):
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, tuple):
        return len(a) == len(b)
    return (
        type(a) in (dict, sym.Opaque)
        or (type(a) is sym.Untracked and a.cell.role is b.cell.role)
        or (sym.is_constant(a) and a == b)
    )


def _merge_alike(condition: Node, a: Any, b: Any) -> Any:
    if isinstance(a, tuple):
        return sym.tuple_like(a, [merge(condition, x, y) for x, y in zip(a, b, strict=True)])
    if type(a) is dict:
        merged = {
            key: merge(condition, a.get(key, sym.ABSENT), b.get(key, sym.ABSENT)) for key in a | b
        }
        if [key for key in merged if key in b] != list(b):
            merged = {key: merged[key] for key in b | a}
            if [key for key in merged if key in a] != list(a):
                merged[sym.UNORDERED] = sym.ABSENT
        return merged
    if not sym.is_number(a):
        return a
    graph = condition.graph
    x, y = sym.as_number(graph, a), sym.as_number(graph, b)
    if x.node is y.node and x.kinds == y.kinds:
        return a
    kinds = {
        kind: condition.select(x.kinds.get(kind, graph.false), y.kinds.get(kind, graph.false))
        for kind in x.kinds | y.kinds
    }
    return sym.Number(condition.select(x.node, y.node), kinds)
