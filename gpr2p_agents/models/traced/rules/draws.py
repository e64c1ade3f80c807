"""The methods of random generators.

Each draw is recorded twice: as a formula of noise for plans, and as a call of the real method, so
that the trace can be given the very numbers that the clone will draw.
"""

import itertools
import random
from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.rules import distributions
from gpr2p_agents.models.traced.rules.distributions import DISTRIBUTIONS, noise
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import (
    converted,
    data_of,
    known,
    mapped,
    objects,
    pack,
)
from gpr2p_agents.models.traced.symbolic.indexing import get_item, set_item
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import call_real, cast, node_of
from gpr2p_agents.models.traced.symbolic.sequences import iterate, length


class Draw(NamedTuple):
    """One call of a generator's method in the step."""

    node: Node  # its arguments: whether the call is reached, and then the parameters
    generator: int  # its place among the objects that are read from the env
    shapes: list[tuple[int, ...]]  # of the parameters
    call: Callable[..., Any]  # of the real generator and the parameters
    size: int

    def make(self, generator: Any, numbers: Sequence[float]) -> np.ndarray:
        parameters, rest = [], np.array(numbers)
        for shape in self.shapes:
            count = int(np.prod(shape))
            parameters.append(rest[:count].reshape(shape)[()])
            rest = rest[count:]
        return np.array(self.call(generator, *parameters), float).ravel()


def method_of(generator: sym.Random, name: str) -> sym.Bound:
    methods = _PYTHON_METHODS if generator.cls is random.Random else _NUMPY_METHODS
    if name not in methods or not hasattr(generator.cls, name):
        raise UntraceableError(
            f"The generator's `{name}` is not covered", f"Use one of {', '.join(sorted(methods))}"
        )
    return sym.Bound(sym.Rule(methods[name]), (generator,))


def _record(
    machine: Machine,
    generator: sym.Random,
    call: Callable[..., Any],
    parameters: list[np.ndarray],
    formulas: np.ndarray,
    kind: type,
) -> np.ndarray:
    """Record one call of a generator's method. Gives the grid of the drawn numbers."""
    graph = machine.graph
    numbers = [node_of(machine, item) for grid in parameters for item in grid.flat]
    node = graph.node("draw", [machine.path, *numbers], detail=len(machine.draws))
    shapes = [grid.shape for grid in parameters]
    machine.draws.append(Draw(node, generator.place, shapes, call, formulas.size))
    drawn = [graph.node("drawn", [x, node], detail=k) for k, x in enumerate(formulas.flat)]
    return objects([sym.number(x, kind) for x in drawn], formulas.shape)


def _sample(
    machine: Machine,
    generator: sym.Random,
    call: Callable[..., Any],
    formula: Callable[..., Node],
    parameters: Sequence[Any],
    *,
    size: Any = None,
    kind: type = float,
) -> Any:
    grids = [data_of(machine, parameter) for parameter in parameters]
    shape = call_real(machine, np.broadcast_shapes, *(grid.shape for grid in grids))
    shape = shape if size is None else np.broadcast_shapes(size)
    spread = [call_real(machine, np.broadcast_to, grid, shape) for grid in grids]
    formulas = mapped(
        lambda _, *items: formula(machine, *(node_of(machine, item) for item in items)),
        np.empty(shape),
        *spread,
    )
    exact_kind = float if np.dtype(kind).kind == "f" else int
    grid = _record(machine, generator, call, grids, formulas, exact_kind)
    if size is None and not shape:
        return cast(machine, grid[()], kind)
    return converted(machine, grid, kind)


def _named(
    name: str, machine: Machine, generator: sym.Random, *arguments: Any, **keywords: Any
) -> Any:
    distribution = DISTRIBUTIONS[name]
    names = [*distribution.parameters, "size"]
    given = dict(zip(names[: len(arguments)], arguments, strict=True)) | keywords
    size = known(machine, given.pop("size", None))
    options = {"dtype": known(machine, given.pop("dtype"))} if "dtype" in given else {}
    parameters = [given.pop(key, default) for key, default in distribution.parameters.items()]
    if given:
        raise UntraceableError(f"`{name}` is given {', '.join(given)}", "Leave that out")

    def call(real: Any, *values: Any) -> Any:
        values = (values[0].astype(int), values[1]) if name == "binomial" else values
        return getattr(real, name)(*values, size=size, **options)

    is_single = np.dtype(options.get("dtype", float)) == np.float32 and size is not None
    kind = np.float32 if is_single else distribution.kind
    return _sample(machine, generator, call, distribution.formula, parameters, size=size, kind=kind)


def _integers(
    machine: Machine,
    generator: sym.Random,
    low: Any,
    high: Any = None,
    size: Any = None,
    dtype: Any = None,
    endpoint: Any = False,
) -> Any:
    is_legacy = generator.cls is np.random.RandomState
    size, extra = known(machine, size), int(known(machine, endpoint))
    kind = (int if is_legacy else np.int64) if dtype is None else known(machine, dtype)
    kind = kind if kind in (int, bool) else np.dtype(kind).type

    def call(real: Any, low: Any, high: Any) -> Any:
        method = real.randint if is_legacy else real.integers
        return method(low.astype(int), high.astype(int) + extra, size, kind)

    def formula(machine: Machine, low: Node, high: Node) -> Node:
        return distributions.integer(machine, low.apply("trunc"), high.apply("trunc") + extra)

    ends = (0, low) if high is None else (low, high)
    return _sample(machine, generator, call, formula, ends, size=size, kind=kind)


def _choice(
    machine: Machine,
    generator: sym.Random,
    a: Any,
    size: Any = None,
    replace: Any = True,
    p: Any = None,
) -> Any:
    size = known(machine, size)
    count = a if sym.is_number(a) else length(machine, a)
    if not known(machine, replace):
        if p is not None or size is None:
            raise UntraceableError("`choice` without replacement needs a size, and no weights")
        index = _distinct(machine, generator, known(machine, count), size)
    elif p is None:
        index = _integers(machine, generator, count, size=size, dtype=int)
    else:
        index = _weighted_index(
            machine, generator, known(machine, count), size, data_of(machine, p)
        )
    return index if sym.is_number(a) else get_item(machine, machine.call(np.asarray, a), index)


def _weighted_index(machine: Machine, generator: sym.Random, count: int, size: Any, p: Any) -> Any:
    graph, weights = machine.graph, [node_of(machine, item) for item in p.flat]
    if p.shape != (count,):
        machine.fail()
    totals = list(itertools.accumulate(weights))
    is_single = np.float32 in sym.as_number(graph, p[0]).kinds
    slack = np.sqrt(np.finfo(np.float32 if is_single else float).eps).item()  # as in NumPy
    machine.fail_if(~(abs(totals[-1] - 1) <= slack) | graph.any(x < 0 for x in weights))

    def formula(_: Any) -> Node:
        level = noise(machine) * totals[-1]
        return sum((total <= level for total in totals[:-1]), graph.false)

    def call(real: Any, weights: np.ndarray) -> Any:
        return real.choice(count, size, p=weights / weights.sum())

    formulas = mapped(formula, np.empty(() if size is None else size))
    return pack(machine, _record(machine, generator, call, [p], formulas, int))


def _multivariate_normal(
    machine: Machine, generator: sym.Random, mean: Any, cov: Any, size: None = None
) -> Any:
    covariance, centre = np.array(known(machine, cov), float), data_of(machine, mean)
    if size is not None:
        raise UntraceableError("`multivariate_normal` is given a size", "Draw one at a time")
    variances, axes = np.linalg.eigh(covariance)
    standard = [noise(machine, "normal") for _ in centre]
    formulas = [
        sum((z * weight for z, weight in zip(standard, row, strict=True)), node_of(machine, item))
        for item, row in zip(centre, axes * np.sqrt(np.abs(variances)), strict=True)
    ]

    def call(real: Any, mean: np.ndarray) -> Any:
        return real.multivariate_normal(mean, covariance)

    return _vector(machine, generator, call, [centre], formulas, np.float64)


def _vector(
    machine: Machine,
    generator: sym.Random,
    call: Callable[..., Any],
    parameters: list[np.ndarray],
    formulas: list[Node],
    kind: type = np.int64,
) -> Any:
    drawn = _record(machine, generator, call, parameters, objects(formulas), kind)
    return converted(machine, drawn, kind)


def _dirichlet(machine: Machine, generator: sym.Random, alpha: Any) -> Any:
    def call(real: Any, alpha: np.ndarray) -> Any:
        return real.dirichlet(alpha)

    grid = data_of(machine, alpha)
    formulas = distributions.dirichlet(machine, [node_of(machine, item) for item in grid])
    return _vector(machine, generator, call, [grid], formulas, np.float64)


def _multinomial(machine: Machine, generator: sym.Random, n: Any, pvals: Any) -> Any:
    def call(real: Any, n: Any, chances: np.ndarray) -> Any:
        return real.multinomial(int(n), chances)

    grids = [data_of(machine, n), data_of(machine, pvals)]
    chances = [node_of(machine, item) for item in grids[1]]
    formulas = distributions.multinomial(machine, node_of(machine, n), chances)
    return _vector(machine, generator, call, grids, formulas)


def _distinct(machine: Machine, generator: sym.Random, count: int, size: int) -> Any:
    if not 0 <= size <= count:
        machine.fail()
    call = methodcaller("choice", count, size, replace=False)
    return _vector(machine, generator, call, [], distributions.permutation(machine, count)[:size])


def _permutation(machine: Machine, generator: sym.Random, x: Any) -> Any:
    count = known(machine, x if sym.is_number(x) else length(machine, x))
    call = methodcaller("permutation", count)
    order = _vector(machine, generator, call, [], distributions.permutation(machine, count))
    return order if sym.is_number(x) else get_item(machine, machine.call(np.asarray, x), order)


def _shuffle(machine: Machine, generator: sym.Random, x: Any) -> None:
    order = _permutation(machine, generator, length(machine, x))
    if type(x) is sym.Array:
        shuffled = get_item(machine, x, order)
    else:
        shuffled = tuple(get_item(machine, x, k) for k in iterate(machine, order))
    set_item(machine, x, slice(None), shuffled)


def _of_shape(name: str, machine: Machine, generator: sym.Random, *shape: Any) -> Any:
    return _named(name, machine, generator, size=shape or None)


def _python(name: str, like: str, machine: Machine, generator: sym.Random, *parameters: Any) -> Any:
    def call(real: random.Random, *values: Any) -> Any:
        return getattr(real, name)(*map(float, values))

    return _sample(machine, generator, call, DISTRIBUTIONS[like].formula, parameters)


def _python_integer(extra: int, machine: Machine, generator: sym.Random, *ends: Any) -> Any:
    def call(real: random.Random, low: Any, high: Any) -> int:
        return real.randrange(int(low), int(high) + extra)

    def formula(machine: Machine, low: Node, high: Node) -> Node:
        return distributions.integer(machine, low, high + extra)

    return _sample(machine, generator, call, formula, ends if ends[1:] else (0, *ends), kind=int)


def _python_choice(machine: Machine, generator: sym.Random, seq: Any) -> Any:
    return get_item(machine, seq, _python_integer(0, machine, generator, length(machine, seq)))


_NUMPY_METHODS: dict[str, Callable[..., Any]] = {
    **{name: partial(_named, name) for name in DISTRIBUTIONS},
    "integers": _integers,
    "randint": _integers,
    "choice": _choice,
    "multivariate_normal": _multivariate_normal,
    "dirichlet": _dirichlet,
    "multinomial": _multinomial,
    "permutation": _permutation,
    "shuffle": _shuffle,
    "random_sample": partial(_named, "random"),
    "rand": partial(_of_shape, "random"),
    "randn": partial(_of_shape, "standard_normal"),
}
_PYTHON_METHODS: dict[str, Callable[..., Any]] = {
    "random": partial(_python, "random", "random"),
    "uniform": partial(_python, "uniform", "uniform"),
    "gauss": partial(_python, "gauss", "normal"),
    "normalvariate": partial(_python, "normalvariate", "normal"),
    "randrange": partial(_python_integer, 0),
    "randint": partial(_python_integer, 1),
    "choice": _python_choice,
}
