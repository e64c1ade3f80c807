"""Library functions, written out in the NumPy that has rules. They are traced like a user's."""

import math
from typing import Any

import numpy as np


def average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    a, weights = np.asarray(a), np.asarray(weights)
    weights = weights.astype((weights.ravel()[0] * (a * 1.0)).dtype)
    if weights.shape != a.shape:
        weights = np.moveaxis(np.broadcast_to(weights, np.moveaxis(a, axis, -1).shape), -1, axis)
    assert np.all(np.sum(weights, axis) != 0)
    return np.sum(a * weights, axis) / np.sum(weights, axis)


def ptp(a: Any, axis: Any = None) -> Any:
    return np.max(a, axis) - np.min(a, axis)


def median(a: Any) -> Any:
    ordered = np.sort(np.ravel(a))
    middle = np.mean(ordered[(len(ordered) - 1) // 2 : len(ordered) // 2 + 1])
    return ordered[-1] if np.isnan(ordered[-1]) else middle


def argsort(a: Any, *, kind: Any = None) -> Any:
    """It fails at equal items unless it is to be stable: their order depends on the processor."""
    (size,) = np.shape(a)
    order = np.array(sorted(range(size), key=lambda k: np.inf if np.isnan(a[k]) else a[k]), int)
    if kind not in ("stable", "mergesort"):
        ordered = np.asarray(a)[order]
        assert np.all(ordered[:-1] < ordered[1:])
    return order


def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for k in reversed(range(len(condlist))):
        result = np.where(condlist[k], choicelist[k], result)
    return result


def isin(element: Any, test_elements: Any) -> Any:
    return np.any(np.asarray(element)[..., None] == np.ravel(test_elements), -1)


def flatnonzero(a: Any) -> Any:
    return np.arange(np.size(a))[np.ravel(a) != 0]


def argwhere(a: Any) -> Any:
    return np.indices(np.shape(a)).reshape(np.ndim(a), -1).T[np.ravel(a) != 0]


def nonzero(a: Any) -> Any:
    return tuple(argwhere(a).T)


def unravel_index(indices: Any, shape: Any) -> Any:
    rest, places = np.asarray(indices, np.intp)[()], []
    assert np.all((rest >= 0) & (rest < math.prod(shape)))
    for size in reversed(shape):
        places.append(rest % size)
        rest = rest // size
    return tuple(reversed(places))


def ravel_multi_index(multi_index: Any, dims: Any) -> Any:
    flat = np.intp(0)
    for index, size in zip(multi_index, dims, strict=True):
        assert np.all((np.asarray(index) >= 0) & (np.asarray(index) < size))
        flat = flat * size + np.asarray(index)
    return flat


def fill_diagonal(a: Any, val: Any) -> None:
    n_rows, n_columns = a.shape
    places = np.arange(min(n_rows, n_columns))
    a[places, places] = np.ravel(val)[places % np.size(val)]


def insert(arr: Any, obj: Any, values: Any) -> Any:
    flat = np.ravel(arr)
    assert -len(flat) <= obj <= len(flat)
    return np.concatenate([flat[:obj], np.ravel(values).astype(flat.dtype), flat[obj:]])


def bisect_left(a: Any, x: Any) -> int:
    assert all(a[k - 1] <= a[k] for k in range(1, len(a)))
    return sum(bool(item < x) for item in a)


def bisect_right(a: Any, x: Any) -> int:
    assert all(a[k - 1] <= a[k] for k in range(1, len(a)))
    return sum(not x < item for item in a)


def pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    array = np.asarray(array)
    items = np.concatenate([np.full(1, constant_values, array.dtype), array.ravel()])
    return items[padded_places(array.shape, pad_width, mode)]


def padded_places(shape: Any, pad_width: Any, mode: Any) -> Any:
    """Each element's source, counted from 1; 0 is the constant. This one is run, not traced."""
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise NotImplementedError(f"padding with the mode {mode}")
    return np.pad(np.arange(math.prod(shape)).reshape(shape) + 1, pad_width, mode)


def expit(x: Any) -> Any:
    return 1 / (1 + np.exp(np.negative(x)))


def softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(x - np.max(x, axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def fsum(items: Any) -> float:
    """Neumaier's summation."""
    total = error = 0.0
    for item in map(float, items):
        larger, smaller = (total, item) if abs(total) >= abs(item) else (item, total)
        total = total + item
        error += (larger - total) + smaller
    return total + error if math.isfinite(total) else total


def filtered(function: Any, items: Any) -> Any:
    return [item for item in items if (item if function is None else function(item))]


def reduce(function: Any, items: Any, *initial: Any) -> Any:
    items = [*initial, *items]
    result = items[0]
    for item in items[1:]:
        result = function(result, item)
    return result


def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = (np.asarray(x) for x in ((v, a) if len(v) > len(a) else (a, v)))
    size, padded = len(v), np.pad(a, len(v) - 1)
    full = [np.sum(padded[k : k + size] * v[::-1]) for k in range(len(a) + size - 1)]
    first = {"full": 0, "same": (size - 1) // 2, "valid": size - 1}[mode]
    count = len(a) if mode == "same" else len(full) - 2 * first
    return np.array(full[first : first + count], np.result_type(a.dtype, v.dtype))


def cdist(first: Any, second: Any, metric: str = "euclidean") -> Any:
    gaps = np.asarray(first, float)[:, None] - np.asarray(second, float)
    if metric == "sqeuclidean":
        return np.sum(gaps**2, 2)
    return np.linalg.norm(gaps, {"euclidean": 2, "cityblock": 1, "chebyshev": np.inf}[metric], 2)
