"""Weak references and dict views, which pickle refuses. A copy refers to its target's copy."""

import gc
import weakref
from collections import OrderedDict
from typing import Any

from gpr2p_agents.models.clone.engines.base import Recipe

_VIEWS = {
    type(getattr(mapping, name)()): name
    for mapping in (dict[Any, Any](), OrderedDict[Any, Any]())
    for name in ("keys", "values", "items")
}
KINDS = frozenset({weakref.ref, *weakref.ProxyTypes, *_VIEWS})


def recipe(reference: Any) -> Recipe:
    cls = type(reference)
    if cls in _VIEWS:
        (mapping,) = gc.get_referents(reference)
        return _view, (mapping, _VIEWS[cls])
    if cls is weakref.ref:
        return _weak, (reference(), False)
    try:
        target = reference.__repr__.__self__  # A proxy hands out its target's methods.
    except ReferenceError:
        target = None
    return _weak, (target, True)


def _view(mapping: Any, name: str) -> Any:
    return getattr(mapping, name)()


def _weak(target: Any, as_proxy: bool) -> Any:
    """It lives for as long as something else in the clone holds the target."""
    if target is None:
        target = set()  # dies at once
    return weakref.proxy(target) if as_proxy else weakref.ref(target)
