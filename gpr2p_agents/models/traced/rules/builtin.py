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
from gpr2p_agents.models.traced.symbolic.grids import is_known, known, scalar_of
from gpr2p_agents.models.traced.symbolic.logs import is_tail
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge, merge_all
from gpr2p_agents.models.traced.symbolic.operators import ADD, LESS, Operator, operate
from gpr2p_agents.models.traced.symbolic.scalars import native
from gpr2p_agents.models.traced.symbolic.sequences import iterate, truth
from gpr2p_agents.models.traced.symbolic.values import (
    ABSENT,
    Array,
    Bound,
    Cell,
    Dict,
    Function,
    Instance,
    List,
    Number,
    Opaque,
    OpenRange,
    Random,
    Stream,
    Untracked,
    describe,
    is_constant,
    is_number,
    new_list,
    number,
    tuple_like,
)

rule(len)(sequences.length)
rule(setattr, settled=False)(attributes.set_attribute)
rule(object.__setattr__, SimpleNamespace.__setattr__, settled=False)(attributes.set_plain_attribute)
rule(typing.cast, settled=False)(lambda machine, _, value: value)
rule(object.__init__)(lambda machine, instance: None)

_LOGGING = [
    getattr(x, name) for x in (logging, logging.Logger) for name in ("debug", "info", "warning")
]


@rule(print, warnings.warn, gym.logger.warn, *_LOGGING, settled=False)
def _say_nothing(machine: Machine, *_: Any, **__: Any) -> None:
    """A plan has no use for messages."""


@rule(str, repr, format, str.format, str.join, settled=False)
def _text(machine: Machine, value: Any = "", *others: Any, **keywords: Any) -> Any:
    return Opaque("Text that is made in the step")


@rule(SimpleNamespace, settled=False)
def _namespace(machine: Machine, **fields: Any) -> Instance:
    return Instance(SimpleNamespace, cells={name: Cell(value) for name, value in fields.items()})


@rule(next)
def _next(machine: Machine, generated: List, default: Any = ABSENT) -> Any:
    """Of a generator expression, which has been evaluated to a list."""
    items = sequences.contents_of(machine, generated)
    return sequences.present(machine, items[0] if items else default)


@rule(bool, settled=False)
def _bool(machine: Machine, value: Any = False) -> Any:
    return number(truth(machine, value), bool)


@rule(abs, settled=False)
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
    kinds = [set(x.kinds) if type(x) is Number else {type(x)} for x in terms]
    # From Python 3.12 on, `sum` compensates the rounding of floats, but not of NumPy's.
    are_floats = kinds[0] <= {int, float} and all(kind == {float} for kind in kinds[1:])
    if sys.version_info >= (3, 12) and are_floats and len(terms) > 2:
        return machine.call(math.fsum, tuple(terms))
    return reduce(partial(operate, machine, ADD), terms)


def _extreme(
    largest: bool, machine: Machine, *items: Any, key: Any = None, default: Any = ABSENT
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
def sort(machine: Machine, items: Any, *, key: Any = None, reverse: Any = False) -> List:
    """Swaps neighbours, which keeps equal items in order."""
    pairs = [(x if key is None else machine.call(key, x), x) for x in iterate(machine, items)]
    for end in range(1, len(pairs)):
        for k in range(end, 0, -1):
            left, right = pairs[k - 1], pairs[k]
            scores = (left[0], right[0]) if known(machine, reverse) else (right[0], left[0])
            swap = truth(machine, operate(machine, LESS, *scores))
            pairs[k - 1], pairs[k] = merge(swap, right, left), merge(swap, left, right)
    return new_list(item for _, item in pairs)


@rule(any)
def _any(machine: Machine, items: Any) -> Any:
    return number(machine.graph.any(truth(machine, x) for x in iterate(machine, items)), bool)


@rule(all)
def _all(machine: Machine, items: Any) -> Any:
    return number(machine.graph.all(truth(machine, x) for x in iterate(machine, items)), bool)


@rule(range)
def _range(machine: Machine, *ends: Any) -> Any:
    if is_known(machine, ends):
        return native(machine, range, *known(machine, ends))
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    return OpenRange(scalar_of(machine, start), scalar_of(machine, stop), known(machine, step))


@rule(zip)
def _zip(machine: Machine, *columns: Any, strict: Any = False) -> Stream:
    return Stream(zip(*(iterate(machine, x) for x in columns), strict=known(machine, strict)))


@rule(enumerate)
def _enumerate(machine: Machine, items: Any, start: Any = 0) -> Stream:
    return Stream(enumerate(iterate(machine, items), known(machine, start)))


@rule(reversed)
def _reversed(machine: Machine, items: Any) -> Stream:
    if type(items) not in (Array, List):
        return Stream(reversed(list(iterate(machine, items))))
    positions = reversed(range(sequences.length(machine, items)))
    return Stream(list(iterate(machine, items))[k] for k in positions)


@rule(map)
def _map(machine: Machine, function: Any, *columns: Any) -> Stream:
    rows = zip(*(iterate(machine, column) for column in columns), strict=False)
    return Stream(machine.call(function, *row) for row in rows)


@rule(itertools.product)
def _product(machine: Machine, *columns: Any, repeat: Any = 1) -> Stream:
    streams = (iterate(machine, column) for column in columns)
    return Stream(itertools.product(*streams, repeat=known(machine, repeat)))


@rule(itertools.combinations)
def _combinations(machine: Machine, items: Any, size: Any) -> Stream:
    return Stream(itertools.combinations(iterate(machine, items), known(machine, size)))


@rule(itertools.chain)
def _chain(machine: Machine, *parts: Any) -> Stream:
    return Stream(item for part in parts for item in iterate(machine, part))


@rule(time.time, time.perf_counter, time.monotonic, time.process_time)
def _clock(machine: Machine) -> Untracked:
    return Untracked("The clock's time", Cell())


@rule(getattr, settled=False)
def _getattr(machine: Machine, value: Any, name: str, default: Any = ABSENT) -> Any:
    found = attributes.find_attribute(machine, value, known(machine, name))
    return sequences.present(machine, sequences.or_else(machine, found, default))


@rule(hasattr)
def _hasattr(machine: Machine, value: Any, name: str) -> Any:
    found = attributes.find_attribute(machine, value, known(machine, name))
    return number(sequences.presence(machine, found), bool)


@rule(type)
def _type(machine: Machine, value: Any) -> Any:
    if type(value) is Number:
        return merge_all([(when, kind) for kind, when in value.kinds.items()])
    if is_tail(value):
        return list
    if type(value) in (Instance, List, Dict, Random):
        return value.cls
    if type(value) is Array:
        return np.ndarray
    if is_number(value) or is_constant(value) or isinstance(value, tuple | range):
        return type(value)
    raise UntraceableError(f"{describe(value)} is asked for its type")


@rule(isinstance)
def _isinstance(machine: Machine, value: Any, classes: Any) -> Any:
    return machine.each(_type(machine, value), lambda cls: issubclass(cls, classes))


@rule(callable)
def _callable(machine: Machine, value: Any) -> bool:
    if type(value) is Instance:
        return machine.class_attribute(value.cls, "__call__") is not ABSENT
    if type(value) in (Number, Array, List, Dict):
        return False
    return type(value) in (Function, Bound) or callable(value) or callable(known(machine, value))


@rule(copy.copy)
def shallow_copy(machine: Machine, value: Any) -> Any:
    if type(value) is Array:
        return machine.call(np.array, value)
    if type(value) is List:
        return List(Cell(machine.read(value.cell)), value.cls, value.maxlen)
    if type(value) is Dict:
        return Dict(Cell(machine.read(value.cell)), value.cls)
    if is_number(value) or is_constant(value) or isinstance(value, tuple):
        return value
    raise UntraceableError(f"{describe(value)} is copied", "Construct a new one")


@rule(copy.deepcopy)
def _deep_copy(machine: Machine, whole: Any) -> Any:
    """A real copy keeps a part that is held twice as one part, which a trace does not follow."""
    seen: set[Cell] = set()

    def copied(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple_like(value, [machine.settle([item], copied) for item in value])
        result = shallow_copy(machine, value)
        if type(value) in (Array, List, Dict) and value is not whole:
            if value.cell in seen:
                raise UntraceableError("`deepcopy` meets one part twice", "Copy each part")
            seen.add(value.cell)
            machine.copied[value.cell] = None
        if type(result) is List:
            result.cell.initial = copied(sequences.contents_of(machine, value))
        elif type(result) is Dict:
            entries = machine.call(tuple, machine.call(dict.items, value))
            result.cell.initial = {key: machine.settle([item], copied) for key, item in entries}
        return result

    return copied(whole)
