"""Products of arrays, and linear systems."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.rules.registry import rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import (
    converted,
    data_of,
    known,
    mapped,
    objects,
    pack,
    symbolic,
)
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import compute, node_of


@dataclass(slots=True)
class _Term:
    """A scalar with operators, which lets NumPy's own code for arrays of objects do the algebra."""

    machine: Machine
    value: Any

    def _with(self, ufunc: Any, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        operand = other.value if isinstance(other, _Term) else other
        return _Term(self.machine, compute(self.machine, ufunc, self.value, operand))

    def __add__(self, other: Any) -> Any:
        return self._with(np.add, other)

    def __sub__(self, other: Any) -> Any:
        return self._with(np.subtract, other)

    def __mul__(self, other: Any) -> Any:
        return self._with(np.multiply, other)

    def __neg__(self) -> Any:
        return _Term(self.machine, compute(self.machine, np.negative, self.value))

    def conjugate(self) -> Any:
        return self

    __radd__, __rmul__ = __add__, __mul__


def _algebra(function: Any, arrays: int, machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    """The first `arrays` arguments are data, and the others are options."""
    terms = [mapped(partial(_Term, machine), data_of(machine, x)) for x in arguments[:arrays]]
    options = {name: known(machine, value) for name, value in keywords.items()}
    result = function(*terms, *known(machine, arguments[arrays:]), **options)
    grid = np.asarray(result, object)
    return pack(machine, mapped(lambda x: x.value if isinstance(x, _Term) else x, grid))


_OF_TWO: Any = (np.dot, np.ndarray.dot, np.matmul, np.inner, np.vdot, np.outer, np.cross, np.kron)
for _function in (*_OF_TWO, np.tensordot, np.polyval):
    rule(_function)(partial(_algebra, _function, 2))
for _function in (np.trace, np.ndarray.trace, np.diff):
    rule(_function)(partial(_algebra, _function, 1))


@rule(np.einsum)
def _einsum(machine: Machine, subscripts: str, *operands: Any) -> Any:
    return _algebra(
        partial(np.einsum, known(machine, subscripts)), len(operands), machine, *operands
    )


def _eliminate(machine: Machine, rows: list[list[Node]]) -> None:
    """Gauss-Jordan elimination with partial pivoting, in place. Fails if it is singular."""
    for k in range(len(rows)):
        for below in range(k + 1, len(rows)):
            swap = abs(rows[below][k]) > abs(rows[k][k])
            pairs = list(zip(rows[k], rows[below], strict=True))
            rows[k] = [swap.select(lower, upper) for upper, lower in pairs]
            rows[below] = [swap.select(upper, lower) for upper, lower in pairs]
        pivot = rows[k][k]
        machine.fail_if(pivot.equals(0))
        rows[k] = [entry / pivot for entry in rows[k]]
        for other, row in enumerate(rows):
            if other != k:
                rows[other] = [x - row[k] * y for x, y in zip(row, rows[k], strict=True)]


def _solved(machine: Machine, a: sym.Array, b: sym.Array) -> sym.Array:
    """The solution of a x = b."""
    size, dtype = len(a.positions), np.result_type(a.dtype, b.dtype)
    dtype = dtype if dtype.kind == "f" else np.dtype(float)
    right = data_of(machine, b)
    table = np.hstack([data_of(machine, a).reshape(size, size), right.reshape(size, -1)])
    rows = [[node_of(machine, item) for item in row] for row in table]
    _eliminate(machine, rows)
    solution = [sym.number(entry, float) for row in rows for entry in row[size:]]
    return converted(machine, objects(solution, right.shape), dtype)


@rule(np.linalg.solve)
def _solve(machine: Machine, a: Any, b: Any) -> Any:
    arrays = [machine.call(np.asarray, value) for value in (a, b)]
    return machine.split_all(arrays, partial(_solved, machine))


@rule(np.linalg.inv)
def _invert(machine: Machine, a: Any) -> Any:
    return _solve(machine, a, symbolic(np.eye(len(data_of(machine, a)), dtype=bool)))
