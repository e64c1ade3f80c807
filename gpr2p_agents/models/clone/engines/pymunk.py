"""pymunk. Its pickles rebuild a space, and this adds what they lose.

Since each restore builds the space anew, a step may add and remove bodies.
"""

from collections.abc import Iterator
from typing import Any

import pymunk
from pymunk._chipmunk_cffi import lib
from pymunk._pickle import PickleMixin

from gpr2p_agents.models.clone.classes import per_class
from gpr2p_agents.models.clone.engines import pymunk_memory as memory
from gpr2p_agents.models.clone.engines.base import Engine, Recipe
from gpr2p_agents.models.clone.own_pickling import blank

_HANDLER = getattr(pymunk, "CollisionHandler", ())


class PymunkEngine(Engine):
    name = "pymunk"

    def __init__(self, native: Any = None, env: Any = None) -> None:
        memory.check_layout()
        self._in_use: list[Any] = []  # the spaces of the last restore
        self._unpacked: list[Any] = []  # those of the restore that is under way

    def __reduce__(self) -> Recipe:
        return PymunkEngine, ()

    def set(self, state: None) -> None:
        if not self._unpacked:
            return
        # A space that is collected calls its `separate` handlers, which would reach the clone.
        for space in self._in_use:
            for handler in space._handlers.values():
                if handler._separate is not None:
                    handler._reset()
        self._in_use, self._unpacked = self._unpacked, []

    def adopt(self, space: Any) -> None:
        self._unpacked.append(space)

    def owns(self, obj: Any) -> bool:
        return isinstance(obj, PickleMixin | _HANDLER)

    def rebuild(self, obj: Any) -> Recipe | None:
        if isinstance(obj, _HANDLER):
            space = obj._space
            key = next(key for key, handler in space._handlers.items() if handler is obj)
            return _handler, (space, key)
        if isinstance(obj, pymunk.Space):
            data = {key: handler.data for key, handler in obj._handlers.items()}
            state = self, _pickled(obj), data, memory.read(obj)
            return blank, (type(obj),), state, None, None, _set_space
        if isinstance(obj, pymunk.Body):
            cls = vars(type(obj)).get("_unordered", type(obj))
            return _body, (cls,), obj.__getstate__()
        if isinstance(obj, pymunk.Poly):
            polygon = obj.__getstate__(), list(map(tuple, obj.get_vertices()))
            return blank, (type(obj),), polygon, None, None, _set_polygon
        return None


def _pickled(space: Any) -> dict[str, Any]:
    """The space's own pickle without its contacts. Shapes keep their ids, which contacts use."""
    state, steps = space.__getstate__(), []
    for name, value in state["special"]:
        if name == "shapes":
            for shape in value:
                steps += [("shapeIDCounter", shape._hashid), ("shapes", [shape])]
        elif name != "arbiters":
            steps.append((name, value))
    return state | {"special": steps}


def _handler(space: Any, key: Any) -> Any:
    return space._handlers[key]


def _set_space(space: Any, state: tuple[Any, ...]) -> None:
    engine, pickled, data, hidden = state
    engine.adopt(space)
    space.__setstate__(pickled)
    for key, contents in data.items():
        space._handlers[key]._data = contents
    memory.write(space, hidden)


def _set_polygon(polygon: Any, state: tuple[Any, list[Any]]) -> None:
    pickled, corners = state
    polygon.__setstate__(pickled)  # which may start from another corner; contacts go by number
    lib.cpPolyShapeSetVertsRaw(polygon._shape, len(corners), corners)


class _Shapes(set[Any]):
    """A body's shapes in a fixed order, so that a sum over them is the same in every clone."""

    def __iter__(self) -> Iterator[Any]:
        return iter(sorted(super().__iter__(), key=lambda shape: shape._id))


def _body(cls: type) -> Any:
    return blank(_with_ordered_shapes(cls))


@per_class
def _with_ordered_shapes(cls: type) -> type:
    shapes = property(lambda body: _Shapes(body._shapes))
    return type(cls.__name__, (cls,), {"shapes": shapes, "_unordered": cls})
