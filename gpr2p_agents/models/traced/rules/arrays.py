"""NumPy's functions that make, convert and rearrange arrays. NumPy itself works out the shapes."""

from functools import partial
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.rules.elementwise import into
from gpr2p_agents.models.traced.rules.registry import numpy_rule, rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.array_indexing import arranged, get_part
from gpr2p_agents.models.traced.symbolic.grids import (
    converted,
    data_of,
    grid_of,
    known,
    mapped,
    nested_grid,
    new_array,
    pack,
    scalar_of,
    store,
)
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import call_real, family, for_each_kind
from gpr2p_agents.models.traced.symbolic.sequences import iterate

_PYTHON_KIND = {"b": bool, "i": int, "f": float}
_VIEWS = (
    "reshape ravel flatten transpose squeeze expand_dims swapaxes moveaxis flip fliplr flipud "
    "atleast_1d atleast_2d broadcast_to diagonal rot90 split array_split roll tile repeat delete"
)


@rule(np.array, np.copy, np.ndarray.copy)
def array(machine: Machine, value: Any, dtype: Any = None, *, copy: Any = True) -> Any:
    dtype = known(machine, dtype)
    if type(value) is sym.Array and (dtype is None or np.dtype(dtype) == value.dtype):
        if not known(machine, copy):
            return value
        return new_array(grid_of(machine, value).flat, value.positions.shape, value.dtype)
    grid = nested_grid(machine, value)
    return pack(machine, grid, as_array=True) if dtype is None else converted(machine, grid, dtype)


@rule(np.asarray, np.asanyarray)
def as_array(machine: Machine, a: Any, dtype: Any = None) -> Any:
    return array(machine, a, dtype, copy=False)


@rule(np.fromiter)
def _from_iterable(machine: Machine, items: Any, dtype: Any) -> Any:
    return array(machine, tuple(iterate(machine, items)), dtype)


@rule(np.ndarray.astype)
def _astype(machine: Machine, value: Any, dtype: Any, *, copy: Any = True) -> Any:
    result = array(machine, value, dtype, copy=copy)
    return scalar_of(machine, result) if sym.is_number(value) else result


@rule(np.full)
def _full(machine: Machine, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    spread = machine.call(np.broadcast_to, array(machine, fill_value, dtype), shape)
    return machine.call(np.array, spread)


@rule(np.full_like)
def _full_like(machine: Machine, a: Any, fill_value: Any, dtype: Any = None) -> Any:
    def fill(model: sym.Array) -> Any:
        wanted = model.dtype if dtype is None else dtype
        return _full(machine, model.positions.shape, fill_value, wanted)

    return machine.split(as_array(machine, a), fill)


rule(np.zeros_like, np.empty_like)(lambda machine, a, dtype=None: _full_like(machine, a, 0, dtype))
rule(np.ones_like)(lambda machine, a, dtype=None: _full_like(machine, a, 1, dtype))
rule(np.empty)(lambda machine, *sizes, **keywords: machine.call(np.zeros, *sizes, **keywords))
rule(np.shape)(lambda machine, a: nested_grid(machine, a).shape)
rule(np.ndim)(lambda machine, a: nested_grid(machine, a).ndim)
rule(np.size)(lambda machine, a: nested_grid(machine, a).size)
rule(np.isscalar)(lambda machine, a: sym.is_number(a) or isinstance(a, str | bytes))
rule(np.ndarray.fill)(lambda machine, a, value: store(machine, a, a.positions, value))
rule(np.copyto)(lambda machine, dst, src: store(machine, dst, dst.positions, src))


@numpy_rule("take")
def _take(machine: Machine, a: Any, indices: Any) -> Any:
    flat = machine.call(np.ravel, a)
    return machine.split(flat, lambda option: get_part(machine, option, (indices,)))


def _view(function: Any, machine: Machine, a: Any, *arguments: Any, **keywords: Any) -> Any:
    options = {name: known(machine, value) for name, value in keywords.items()}
    given = known(machine, arguments)
    if {"K", "A"} & {x.upper() for x in (*given, *options.values()) if type(x) is str}:
        raise UntraceableError("The order of elements in memory is asked for", "Use order='C'")

    def rearrange(source: sym.Array) -> Any:
        result = call_real(machine, function, source.positions, *given, **options)
        if isinstance(result, list):
            return sym.new_list(arranged(machine, source, part) for part in result)
        view = arranged(machine, source, result)
        machine.has_transposed |= _is_transposed(result)
        if function.__name__ in ("reshape", "ravel") and np.squeeze(source.positions).ndim > 1:
            machine.reshaped |= {source.cell, view.cell}
        return view

    if function in (np.atleast_1d, np.atleast_2d) and arguments:
        raise UntraceableError(f"`{function.__name__}` is given several arrays", "Pass one")
    return machine.split(as_array(machine, a), rearrange)


def _is_transposed(positions: np.ndarray) -> bool:
    strides = np.abs(np.squeeze(positions).strides)
    return bool(np.any(np.diff(strides) > 0))


for _name in _VIEWS.split():
    for _owner in (np, np.ndarray):
        if _function := getattr(_owner, _name, None):
            rule(_function)(partial(_view, _function))


def _join(
    function: Any, machine: Machine, arrays: Any, *axis: Any, dtype: Any = None, **keywords: Any
) -> Any:
    out = keywords.pop("out", None)
    options = {name: known(machine, value) for name, value in keywords.items()}
    wanted = known(machine, dtype)

    def join(*parts: Any) -> Any:
        grids = [data_of(machine, part) for part in parts]
        grid = call_real(machine, function, grids, *known(machine, axis), **options)
        return pack(machine, grid) if wanted is None else converted(machine, grid, wanted)

    return into(machine, out, machine.split_all(list(iterate(machine, arrays)), join))


for _function in (np.concatenate, np.stack, np.vstack, np.hstack, np.dstack, np.column_stack):
    rule(_function)(partial(_join, _function))


@rule(type(np.r_).__getitem__)
def _concatenator(machine: Machine, which: Any, key: Any) -> Any:
    """`np.r_[...]` and `np.c_[...]`."""
    parts = key if isinstance(key, tuple) else (key,)
    if which.cls is type(np.c_):
        return _join(np.column_stack, machine, parts)
    if which.cls is not type(np.r_) or any(map(sym.is_constant, parts)):
        raise UntraceableError("`np.r_` is given a directive", "Use `np.concatenate`")
    return pack(machine, np.concatenate([np.atleast_1d(grid_of(machine, x)) for x in parts]))


@rule(np.append)
def _append(machine: Machine, arr: Any, values: Any, axis: Any = None) -> Any:
    return _join(np.concatenate, machine, (arr, values), axis)


def _with_zeros(function: Any, machine: Machine, a: Any, k: Any = 0) -> Any:
    """NumPy fills an array of objects with the integer 0. False instead promotes no type."""
    if function is np.diag and nested_grid(machine, a).ndim == 2:
        return _view(np.diagonal, machine, a, k)
    grid = call_real(machine, function, data_of(machine, a), known(machine, k))
    return pack(machine, mapped(lambda x: False if type(x) is int else x, grid))


for _function in (np.diag, np.triu, np.tril):
    rule(_function)(partial(_with_zeros, _function))


@rule(np.ndarray.item)
def _item(machine: Machine, value: Any) -> Any:
    item = scalar_of(machine, value)
    if sym.is_constant(item):
        return item.item()
    return for_each_kind(
        machine, item, lambda node, kind: sym.number(node, _PYTHON_KIND[family(kind)])
    )


@rule(np.ndarray.tolist)
def _to_list(machine: Machine, value: Any) -> Any:
    if type(value) is sym.Array and value.positions.ndim:
        return sym.new_list([_to_list(machine, row) for row in iterate(machine, value)])
    return _item(machine, value)
