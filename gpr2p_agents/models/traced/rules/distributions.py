"""Each distribution as a formula of uniform and normal noise, which all columns share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from gpr2p_agents.models.traced.graph.functions import MAX_COUNT
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic.machine import Machine


class Distribution(NamedTuple):
    parameters: dict[str, Any]  # NumPy's names, with their defaults; None where there is none
    formula: Callable[..., Node]  # of the machine and the parameters
    kind: type = float


def noise(machine: Machine, operation: str = "uniform") -> Node:
    """A new number from the step's stream: uniform in [0, 1), or standard normal."""
    machine.noise_size += 1
    machine.effects += 1
    return machine.graph.node(operation, detail=machine.noise_size - 1)


def integer(machine: Machine, low: Node, high: Node) -> Node:
    machine.fail_if(~(low < high))
    return low + (noise(machine) * (high - low)).apply("floor")


def _scaled(machine: Machine, standard: Node, scale: Node) -> Node:
    machine.fail_if(scale < 0)
    return scale * standard


def _normal(machine: Machine, loc: Node, scale: Node) -> Node:
    return loc + _scaled(machine, noise(machine, "normal"), scale)


def _uniform(machine: Machine, low: Node, high: Node) -> Node:
    machine.fail_if(~(high - low).is_finite())
    return low + (high - low) * noise(machine)


def _exponential(machine: Machine) -> Node:
    return -(-noise(machine)).apply("log1p")


def _poisson(machine: Machine, mean: Node) -> Node:
    machine.fail_if(~((mean >= 0) & (mean <= MAX_COUNT)))
    return mean.apply("poisson", noise(machine))


def _binomial(machine: Machine, n: Node, p: Node) -> Node:
    machine.fail_if(~((n >= 0) & (n <= MAX_COUNT) & (p >= 0) & (p <= 1)))
    if n is machine.graph.true:
        return noise(machine) < p
    return n.apply("trunc").apply("binomial", p, noise(machine))


def _geometric(machine: Machine, p: Node) -> Node:
    machine.fail_if(~((p > 0) & (p <= 1)))
    return (_exponential(machine) / -(-p).apply("log1p")).apply("floor") + 1


def _gamma(machine: Machine, shape: Node) -> Node:
    machine.fail_if(~(shape >= 0))
    return shape.apply("gamma", noise(machine))


def _beta(machine: Machine, a: Node, b: Node) -> Node:
    return dirichlet(machine, [a, b])[0]


def _triangular(machine: Machine, left: Node, mode: Node, right: Node) -> Node:
    machine.fail_if(~((left <= mode) & (mode <= right) & (left < right)))
    width = right - left
    area = noise(machine) * width
    rising = left + (area * (mode - left)).apply("sqrt")
    falling = right - ((width - area) * (right - mode)).apply("sqrt")
    return (area <= mode - left).select(rising, falling)


def _negative_binomial(machine: Machine, n: Node, p: Node) -> Node:
    odds = (machine.graph.true - p) / p
    machine.fail_if(~((n > 0) & (p > 0) & (p <= 1) & ((n + 50) * odds <= MAX_COUNT / 2)))
    return (_gamma(machine, n) * odds).apply("poisson", noise(machine))


def dirichlet(machine: Machine, alpha: list[Node]) -> list[Node]:
    """In logarithms, since a gamma number of a small shape underflows."""
    machine.fail_if(~machine.graph.all(shape > 0 for shape in alpha))
    logs = [_gamma(machine, a + 1).apply("log") - _exponential(machine) / a for a in alpha]
    largest = functools.reduce(lambda x, y: (x < y).select(y, x), logs)
    split_numbers = [(log - largest).apply("exp") for log in logs]
    total = sum(split_numbers, machine.graph.false)
    return [share / total for share in split_numbers]


def multinomial(machine: Machine, n: Node, chances: list[Node]) -> list[Node]:
    """The last option takes what is left, as in NumPy."""
    counts, chance_left = [], machine.graph.true
    are_chances = machine.graph.all((chance >= 0) & (chance <= 1) for chance in chances)
    add_up = sum(chances[:-1], machine.graph.false) <= 1 + 1e-12
    machine.fail_if(~((n >= 0) & (n <= MAX_COUNT) & are_chances & add_up))
    for chance in chances[:-1]:
        share = (chance < chance_left).select(chance / chance_left, 1.0)
        counts.append(n.apply("binomial", share, noise(machine)))
        n, chance_left = n - counts[-1], chance_left - chance
    return [*counts, n]


def permutation(machine: Machine, size: int) -> list[Node]:
    """The ranks of as many uniform numbers."""
    levels = [noise(machine) for _ in range(size)]
    return [sum((other < level for other in levels), machine.graph.false) for level in levels]


DISTRIBUTIONS = {
    "random": Distribution({}, noise),
    "standard_normal": Distribution({}, lambda machine: noise(machine, "normal")),
    "standard_exponential": Distribution({}, _exponential),
    "uniform": Distribution({"low": 0.0, "high": 1.0}, _uniform),
    "normal": Distribution({"loc": 0.0, "scale": 1.0}, _normal),
    "lognormal": Distribution(
        {"mean": 0.0, "sigma": 1.0}, lambda *arguments: _normal(*arguments).apply("exp")
    ),
    "exponential": Distribution(
        {"scale": 1.0}, lambda machine, scale: _scaled(machine, _exponential(machine), scale)
    ),
    "gamma": Distribution(
        {"shape": None, "scale": 1.0},
        lambda machine, shape, scale: _scaled(machine, _gamma(machine, shape), scale),
    ),
    "beta": Distribution({"a": None, "b": None}, _beta),
    "triangular": Distribution({"left": None, "mode": None, "right": None}, _triangular),
    "negative_binomial": Distribution({"n": None, "p": None}, _negative_binomial, int),
    "poisson": Distribution({"lam": 1.0}, _poisson, int),
    "binomial": Distribution({"n": None, "p": None}, _binomial, int),
    "geometric": Distribution({"p": None}, _geometric, int),
}
