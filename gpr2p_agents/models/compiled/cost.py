"""A rough cost of a user's step function, counted from its code so that seeds repeat."""

import dis
import inspect
from typing import Any

_CALL_OVERHEAD = 2.0
_NANOSECONDS = {"BINARY_OP": 0.3, "COMPARE_OP": 0.3, "CALL": 4.0}
_ASSUMED_ITERATIONS = 10  # of the code in a function that has a loop


def estimate_nanoseconds(step: Any) -> float:
    """Of one call of `step`, with the global functions that it names."""
    return _CALL_OVERHEAD + _cost(step, callers=())


def _cost(function: Any, callers: tuple[Any, ...]) -> float:
    function = getattr(function, "py_func", function)
    if not inspect.isfunction(function) or function in callers:
        return 0.0
    total, has_loop = 0.0, False
    for instruction in dis.get_instructions(function):
        total += _NANOSECONDS.get(instruction.opname, 0.0)
        has_loop = has_loop or "BACKWARD" in instruction.opname
        if instruction.opname == "LOAD_GLOBAL":
            total += _cost(function.__globals__.get(instruction.argval), (*callers, function))
    return total * (_ASSUMED_ITERATIONS if has_loop else 1)
