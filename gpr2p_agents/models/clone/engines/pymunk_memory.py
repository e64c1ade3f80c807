"""What a step of Chipmunk 7 depends on and pymunk's pickles lose, as laid out on 64-bit machines.

That is the velocities that push overlapping bodies apart, the joints' last impulses, which contacts
are current, and the trees of bounding boxes, whose shape decides the order of contacts.
"""

import ctypes
from ctypes import c_uint8, c_uint32, c_void_p
from functools import cache
from typing import Any, NamedTuple

import pymunk
from pymunk._chipmunk_cffi import ffi, lib

from gpr2p_agents.models.clone.engines.structs import struct
from gpr2p_agents.models.clone.errors import CloneError

# fmt: off
_Space = struct(
    "Space", _=c_uint8 * 136, static=c_void_p, dynamic=c_void_p, joints=c_void_p, touching=c_void_p,
)
_Tree = struct(
    "Tree", _=c_void_p * 2, static=c_void_p, dynamic=c_void_p, leaves=c_void_p * 2, root=c_void_p,
    pools=c_void_p * 3, stamp=c_uint32,
)
# A leaf has a shape, and keeps its stamp in `a` and its first pair in `b`.
_Node = struct("Node", shape=c_void_p, box=c_uint8 * 32, parent=c_void_p, a=c_void_p, b=c_void_p)
_Pair = struct("Pair", a=c_void_p * 3, b=c_void_p * 3, id=c_uint32)  # previous, leaf, next
# fmt: on

# Stretches without pointers, as (offset, size).
_MOTION, _BIAS = (16, 168), (192, 24)  # of a body
_SPACE, _FIRST_ARBITER = 216, 232  # where a body points to them
_JOINT_SIZES = {
    pymunk.PinJoint: 112,
    pymunk.SlideJoint: 120,
    pymunk.PivotJoint: 128,
    pymunk.GrooveJoint: 184,
    pymunk.RotaryLimitJoint: 40,
    pymunk.RatchetJoint: 48,
    pymunk.GearJoint: 48,
    pymunk.SimpleMotor: 24,
}
_JOINT_START = 104


class Hidden(NamedTuple):
    plain: list[bytes]
    nodes: list[tuple[Any, ...]]  # each pointer as a number: 0 for none, then shapes, nodes, pairs
    pairs: list[tuple[Any, ...]]
    trees: list[tuple[int, int]]  # root and stamp
    arbiters: list[tuple[int, int, bytes, bytes]]  # two shapes, the struct, and its contacts
    n_touching: int  # These arbiters come first. The others have just separated.


def read(space: Any) -> Hidden:
    if any(body.is_sleeping for body in space.bodies):
        raise CloneError(
            "A pymunk body is asleep, which cannot be copied. Keep bodies awake with "
            "`space.sleep_time_threshold = float('inf')`."
        )
    trees = _trees(space)
    nodes = [node for tree in trees for node in _nodes(tree)]
    pairs = {address: pair for node in nodes if node.shape for address, pair in _pairs(node)}
    shapes = [_address(shape._shape) for shape in space.shapes]
    addresses = [None, *shapes, *map(ctypes.addressof, nodes), *pairs]
    number = {address: i for i, address in enumerate(addresses)}
    saved_nodes = []
    for node in nodes:
        a = (node.a or 0) & 0xFFFFFFFF if node.shape else number[node.a]
        links = number[node.shape], number[node.parent], a, number[node.b]
        saved_nodes.append((bytes(node.box), *links))
    array = _touching(space)
    touching = [ffi.cast("cpArbiter *", array.arr[i]) for i in range(array.num)]
    parted = [arbiter for arbiter in space._get_arbiters() if arbiter not in touching]
    return Hidden(
        arbiters=[
            (
                number[_address(arbiter.a)],
                number[_address(arbiter.b)],
                bytes(ffi.buffer(arbiter)),
                bytes(ffi.buffer(arbiter.contacts, arbiter.count * ffi.sizeof("struct cpContact"))),
            )
            for arbiter in touching + parted
        ],
        n_touching=len(touching),
        plain=[ctypes.string_at(*stretch) for stretch in _plain(space)],
        nodes=saved_nodes,
        pairs=[(pair.id, [number[x] for x in (*pair.a, *pair.b)]) for pair in pairs.values()],
        trees=[(number[tree.root], tree.stamp) for tree in trees],
    )


def write(space: Any, hidden: Hidden) -> None:
    """Restore the saved state in a newly unpickled space, whose tree has another order."""
    for (start, size), data in zip(_plain(space), hidden.plain, strict=True):
        ctypes.memmove(start, data, size)
    trees = _trees(space)
    present = [node for tree in trees for node in _nodes(tree)]
    leaves = {node.shape: node for node in present if node.shape}
    branches = [node for node in present if not node.shape]
    shapes = [None, *(_address(shape._shape) for shape in space.shapes)]
    nodes = [leaves[shapes[shape]] if shape else branches.pop() for _, shape, *_ in hidden.nodes]
    pairs = space._restored_pairs = (_Pair * len(hidden.pairs))()  # Chipmunk frees only its own.
    address = [*shapes, *map(ctypes.addressof, nodes), *map(ctypes.addressof, pairs)]
    for node, (box, shape, parent, a, b) in zip(nodes, hidden.nodes, strict=True):
        ctypes.memmove(node.box, box, len(box))
        node.parent, node.a, node.b = address[parent], a if shape else address[a], address[b]
    for pair, (identity, links) in zip(pairs, hidden.pairs, strict=True):
        pointers = [address[link] for link in links]
        pair.id, pair.a[:], pair.b[:] = identity, pointers[:3], pointers[3:]
    for tree, (root, stamp) in zip(trees, hidden.trees, strict=True):
        tree.root, tree.stamp = address[root], stamp
    _write_arbiters(space, hidden)


def _write_arbiters(space: Any, hidden: Hidden) -> None:
    shapes = [None, *(shape._shape for shape in space.shapes)]
    arbiters = space._restored_arbiters = ffi.new("cpArbiter[]", len(hidden.arbiters))
    for number, (a, b, fields, contacts) in enumerate(hidden.arbiters):
        arbiter = arbiters + number
        ffi.memmove(arbiter, fields, len(fields))
        arbiter.a, arbiter.body_a = shapes[a], lib.cpShapeGetBody(shapes[a])
        arbiter.b, arbiter.body_b = shapes[b], lib.cpShapeGetBody(shapes[b])
        arbiter.thread_a = arbiter.thread_b = ffi.NULL, ffi.NULL
        arbiter.data, arbiter.contacts = ffi.NULL, lib.cpContactArrAlloc(arbiter.count)
        ffi.memmove(arbiter.contacts, contacts, len(contacts))
        lib.cpSpaceAddCachedArbiter(space._space, arbiter)  # which also takes it to be touching
        if number < hidden.n_touching:
            _link(arbiter, arbiter.body_a)
            _link(arbiter, arbiter.body_b)
    _touching(space).num = hidden.n_touching


def _link(arbiter: Any, body: Any) -> None:
    """Put the arbiter first in the list that `Body.each_arbiter` reads."""

    def thread(of: Any) -> Any:
        return of.thread_a if of.body_a == body else of.thread_b

    first = ffi.cast("cpArbiter **", _address(body) + _FIRST_ARBITER)
    thread(arbiter).next = first[0]
    if first[0]:
        thread(first[0]).prev = arbiter
    first[0] = arbiter


def _touching(space: Any) -> Any:
    return ffi.cast("cpArray *", _Space.from_address(_address(space._space)).touching)


def _address(pointer: Any) -> int:
    return int(ffi.cast("uintptr_t", pointer))


def _plain(space: Any) -> list[tuple[int, int]]:
    bodies = [_address(body._body) for body in space.bodies]
    found = [(body + offset, size) for body in bodies for offset, size in (_MOTION, _BIAS)]
    for joint in space.constraints:
        sizes = (size for cls, size in _JOINT_SIZES.items() if isinstance(joint, cls))
        found.append((_address(joint._constraint) + _JOINT_START, next(sizes, 0)))
    return found


def _trees(space: Any) -> list[Any]:
    raw = _Space.from_address(_address(space._space))
    trees = [_Tree.from_address(raw.static), _Tree.from_address(raw.dynamic)]
    if any(tree._[0] != _tree_class() for tree in trees):
        raise CloneError(
            "A pymunk space with a spatial hash cannot be copied. Leave out `use_spatial_hash`."
        )
    return trees


def _nodes(tree: Any) -> list[Any]:
    nodes = [_Node.from_address(tree.root)] if tree.root else []
    for node in nodes:
        if not node.shape:
            nodes += [_Node.from_address(node.a), _Node.from_address(node.b)]
    return nodes


def _pairs(leaf: Any) -> list[tuple[int, Any]]:
    found, address = [], leaf.b
    while address:
        found.append((address, pair := _Pair.from_address(address)))
        address = pair.a[2] if pair.a[1] == ctypes.addressof(leaf) else pair.b[2]
    return found


@cache
def _tree_class() -> int:
    space = pymunk.Space()
    return _Tree.from_address(_Space.from_address(_address(space._space)).static)._[0]


@cache
def check_layout() -> None:
    """Compare the declarations above with the binding's own answers, in a space of our own."""
    if pymunk.version.startswith("6.11.") and ctypes.sizeof(c_void_p) == 8:
        space, body = pymunk.Space(), pymunk.Body(mass=3, moment=1)
        space.add(body, shape := pymunk.Circle(body, 1))
        if c_void_p.from_address(_address(body._body) + _SPACE).value == _address(space._space):
            static, dynamic = _trees(space)
            are_linked = static.dynamic == ctypes.addressof(dynamic)
            if are_linked and _nodes(dynamic)[0].shape == _address(shape._shape):
                return
    raise CloneError(
        f"This build of pymunk ({pymunk.version}) lays out its memory in an unknown way, so its "
        "state cannot be copied. Install pymunk==6.11.1 (64-bit), or pass your own `model=`."
    )
