"""Python's built-in functions."""

import copy
import itertools
import logging
import math
import operator
import sys
import time
import typing
import warnings
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.rules.registry import rule
from gpr2p_agents.models.traced.symbolic import attributes, sequences
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import is_known, known, scalar_of
from gpr2p_agents.models.traced.symbolic.logs import is_tail
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge, merge_all
from gpr2p_agents.models.traced.symbolic.operators import ADD, LESS, Operator, operate
from gpr2p_agents.models.traced.symbolic.scalars import call_real
from gpr2p_agents.models.traced.symbolic.sequences import iterate, truth

rule(len)(sequences.length)
rule(setattr, takes_choices=True)(attributes.set_attribute)
rule(object.__setattr__, SimpleNamespace.__setattr__, takes_choices=True)(
    attributes.set_plain_attribute
)
rule(typing.cast, takes_choices=True)(lambda machine, _, value: value)
rule(object.__init__)(lambda machine, instance: None)

_LOGGING = [
    getattr(x, name) for x in (logging, logging.Logger) for name in ("debug", "info", "warning")
]


@rule(print, warnings.warn, gym.logger.warn, *_LOGGING, takes_choices=True)
def _ignore_message(machine: Machine, *_: Any, **__: Any) -> None:
    """A plan has no use for messages."""


@rule(str, repr, format, str.format, str.join, takes_choices=True)
def _text(machine: Machine, value: Any = "", *others: Any, **keywords: Any) -> Any:
    return sym.Opaque("Text that is made in the step")


@rule(SimpleNamespace, takes_choices=True)
def _namespace(machine: Machine, **fields: Any) -> sym.Instance:
    cells = {name: sym.Cell(value) for name, value in fields.items()}
    return sym.Instance(SimpleNamespace, cells=cells)


@rule(next)
def _next(machine: Machine, generated: sym.List, default: Any = sym.ABSENT) -> Any:
    """Of a generator expression, which has been evaluated to a list."""
    items = sequences.contents_of(machine, generated)
    return sequences.present(machine, items[0] if items else default)


@rule(bool, takes_choices=True)
def _bool(machine: Machine, value: Any = False) -> Any:
    return sym.number(truth(machine, value), bool)


@rule(abs, takes_choices=True)
def _abs(machine: Machine, value: Any) -> Any:
    return operate(machine, Operator(operator.abs, np.absolute), value)


@rule(pow)
def _pow(machine: Machine, base: Any, exponent: Any) -> Any:
    return operate(machine, Operator(operator.pow, np.power), base, exponent)


@rule(divmod)
def _divmod(machine: Machine, a: Any, b: Any) -> Any:
    quotient = operate(machine, Operator(operator.floordiv, np.floor_divide), a, b)
    return quotient, operate(machine, Operator(operator.mod, np.remainder), a, b)


@rule(sum)
def _sum(machine: Machine, items: Any, start: Any = 0) -> Any:
    terms = [start, *iterate(machine, items)]
    kinds = [set(x.kinds) if type(x) is sym.Number else {type(x)} for x in terms]
    # From Python 3.12 on, `sum` compensates the rounding of floats, but not of NumPy's.
    are_floats = kinds[0] <= {int, float} and all(kind == {float} for kind in kinds[1:])
    if sys.version_info >= (3, 12) and are_floats and len(terms) > 2:
        return machine.call(math.fsum, tuple(terms))
    return reduce(partial(operate, machine, ADD), terms)


def _extreme(
    largest: bool, machine: Machine, *items: Any, key: Any = None, default: Any = sym.ABSENT
) -> Any:
    """Keeps the earlier item unless a later one compares better, which NaN never does."""
    candidates = list(iterate(machine, items[0])) if len(items) == 1 else items
    if not candidates:
        return sequences.present(machine, default)
    scores = [x if key is None else machine.call(key, x) for x in candidates]
    best, best_score = candidates[0], scores[0]
    for candidate, score in zip(candidates[1:], scores[1:], strict=True):
        pair = (best_score, score) if largest else (score, best_score)
        is_better = truth(machine, operate(machine, LESS, *pair))
        best, best_score = merge(is_better, candidate, best), merge(is_better, score, best_score)
    return best


rule(max)(partial(_extreme, True))
rule(min)(partial(_extreme, False))


@rule(sorted)
def sort(machine: Machine, items: Any, *, key: Any = None, reverse: Any = False) -> sym.List:
    """Swaps neighbours, which keeps equal items in order."""
    pairs = [(x if key is None else machine.call(key, x), x) for x in iterate(machine, items)]
    for end in range(1, len(pairs)):
        for k in range(end, 0, -1):
            left, right = pairs[k - 1], pairs[k]
            scores = (left[0], right[0]) if known(machine, reverse) else (right[0], left[0])
            swap = truth(machine, operate(machine, LESS, *scores))
            pairs[k - 1], pairs[k] = merge(swap, right, left), merge(swap, left, right)
    return sym.new_list(item for _, item in pairs)


@rule(any)
def _any(machine: Machine, items: Any) -> Any:
    return sym.number(machine.graph.any(truth(machine, x) for x in iterate(machine, items)), bool)


@rule(all)
def _all(machine: Machine, items: Any) -> Any:
    return sym.number(machine.graph.all(truth(machine, x) for x in iterate(machine, items)), bool)


@rule(range)
def _range(machine: Machine, *ends: Any) -> Any:
    if is_known(machine, ends):
        return call_real(machine, range, *known(machine, ends))
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    return sym.OpenRange(scalar_of(machine, start), scalar_of(machine, stop), known(machine, step))


@rule(zip)
def _zip(machine: Machine, *columns: Any, strict: Any = False) -> sym.Stream:
    return sym.Stream(zip(*(iterate(machine, x) for x in columns), strict=known(machine, strict)))


@rule(enumerate)
def _enumerate(machine: Machine, items: Any, start: Any = 0) -> sym.Stream:
    return sym.Stream(enumerate(iterate(machine, items), known(machine, start)))


@rule(reversed)
def _reversed(machine: Machine, items: Any) -> sym.Stream:
    if type(items) not in (sym.Array, sym.List):
        return sym.Stream(reversed(list(iterate(machine, items))))
    positions = reversed(range(sequences.length(machine, items)))
    return sym.Stream(list(iterate(machine, items))[k] for k in positions)


@rule(map)
def _map(machine: Machine, function: Any, *columns: Any) -> sym.Stream:
    rows = zip(*(iterate(machine, column) for column in columns), strict=False)
    return sym.Stream(machine.call(function, *row) for row in rows)


@rule(itertools.product)
def _product(machine: Machine, *columns: Any, repeat: Any = 1) -> sym.Stream:
    streams = (iterate(machine, column) for column in columns)
    return sym.Stream(itertools.product(*streams, repeat=known(machine, repeat)))


@rule(itertools.combinations)
def _combinations(machine: Machine, items: Any, size: Any) -> sym.Stream:
    return sym.Stream(itertools.combinations(iterate(machine, items), known(machine, size)))


@rule(itertools.chain)
def _chain(machine: Machine, *parts: Any) -> sym.Stream:
    return sym.Stream(item for part in parts for item in iterate(machine, part))


@rule(time.time, time.perf_counter, time.monotonic, time.process_time)
def _clock(machine: Machine) -> sym.Untracked:
    return sym.Untracked("The clock's time", sym.Cell())


@rule(getattr, takes_choices=True)
def _getattr(machine: Machine, value: Any, name: str, default: Any = sym.ABSENT) -> Any:
    found = attributes.find_attribute(machine, value, known(machine, name))
    return sequences.present(machine, sequences.or_else(machine, found, default))


@rule(hasattr)
def _hasattr(machine: Machine, value: Any, name: str) -> Any:
    found = attributes.find_attribute(machine, value, known(machine, name))
    return sym.number(sequences.presence(machine, found), bool)


@rule(type)
def _type(machine: Machine, value: Any) -> Any:
    if type(value) is sym.Number:
        return merge_all([(when, kind) for kind, when in value.kinds.items()])
    if is_tail(value):
        return list
    if type(value) in (sym.Instance, sym.List, sym.Dict, sym.Random):
        return value.cls
    if type(value) is sym.Array:
        return np.ndarray
    if sym.is_number(value) or sym.is_constant(value) or isinstance(value, tuple | range):
        return type(value)
    raise UntraceableError(f"{sym.describe(value)} is asked for its type")


@rule(isinstance)
def _isinstance(machine: Machine, value: Any, classes: Any) -> Any:
    return machine.split(_type(machine, value), lambda cls: issubclass(cls, classes))


@rule(callable)
def _callable(machine: Machine, value: Any) -> bool:
    if type(value) is sym.Instance:
        return machine.class_attribute(value.cls, "__call__") is not sym.ABSENT
    if type(value) in (sym.Number, sym.Array, sym.List, sym.Dict):
        return False
    is_function = type(value) in (sym.Function, sym.Bound)
    return is_function or callable(value) or callable(known(machine, value))


@rule(copy.copy)
def shallow_copy(machine: Machine, value: Any) -> Any:
    if type(value) is sym.Array:
        return machine.call(np.array, value)
    if type(value) is sym.List:
        return sym.List(sym.Cell(machine.read(value.cell)), value.cls, value.maxlen)
    if type(value) is sym.Dict:
        return sym.Dict(sym.Cell(machine.read(value.cell)), value.cls)
    if sym.is_number(value) or sym.is_constant(value) or isinstance(value, tuple):
        return value
    raise UntraceableError(f"{sym.describe(value)} is copied", "Construct a new one")


@rule(copy.deepcopy)
def _deep_copy(machine: Machine, original: Any) -> Any:
    """A real copy keeps a part that is held twice as one part, which a trace does not follow."""
    seen: set[sym.Cell] = set()

    def copied(value: Any) -> Any:
        if isinstance(value, tuple):
            return sym.tuple_like(value, [machine.split_all([item], copied) for item in value])
        result = shallow_copy(machine, value)
        if type(value) in (sym.Array, sym.List, sym.Dict) and value is not original:
            if value.cell in seen:
                raise UntraceableError("`deepcopy` meets one part twice", "Copy each part")
            seen.add(value.cell)
            machine.copied[value.cell] = None
        if type(result) is sym.List:
            result.cell.initial = copied(sequences.contents_of(machine, value))
        elif type(result) is sym.Dict:
            entries = machine.call(tuple, machine.call(dict.items, value))
            result.cell.initial = {key: machine.split_all([item], copied) for key, item in entries}
        return result

    return copied(original)
