"""Box2D 2.3's C++ objects, as laid out on 64-bit machines.

The Python binding hides much of what the next step depends on: the sleep timer, the impulses that
warm-start the solver, the order of contacts and the broad phase's boxes. Stretches without pointers
are declared as plain bytes, since they are only ever copied whole.
"""

import ctypes
from collections.abc import Iterator
from ctypes import c_float, c_int32, c_uint8, c_void_p
from typing import Any

import Box2D

from gpr2p_agents.models.clone.engines.structs import struct
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError

# fmt: off
Body = struct(
    "Body", motion=c_uint8 * 88, world=c_void_p, prev=c_void_p, next=c_void_p, fixtures=c_void_p,
    n_fixtures=c_int32, joints=c_void_p, contacts=c_void_p, mass_and_sleep=c_uint8 * 32,
)
Fixture = struct(
    "Fixture", density=c_float, next=c_void_p, body=c_void_p, shape=c_void_p, material=c_uint8 * 8,
    proxy=c_void_p, n_proxies=c_int32, filter=c_uint8 * 7,
)
Proxy = struct("Proxy", box=c_float * 4, fixture=c_void_p, child=c_int32, id=c_int32)
Node = struct("Node", box=c_uint8 * 16, proxy=c_void_p, links=c_int32 * 4)
Joint = struct(
    "Joint", links=c_void_p * 12, a=c_void_p, b=c_void_p, _=c_void_p * 2, own=c_uint8 * 160,
)
Edge = struct("Edge", other=c_void_p, contact=c_void_p, prev=c_void_p, next=c_void_p)
Contact = struct(
    "Contact", _=c_void_p, flags=c_int32, prev=c_void_p, next=c_void_p, edge_a=Edge, edge_b=Edge,
    a=c_void_p, b=c_void_p, children=c_int32 * 2, manifold=c_uint8 * 84,
)
Manager = struct(
    "Manager", root=c_int32, nodes=c_void_p, tree=c_int32 * 6, n_proxies=c_int32, moved=c_void_p,
    capacity=c_int32, n_moved=c_int32, pairs=c_void_p * 3, contacts=c_void_p, n_contacts=c_int32,
)
# fmt: on

# By type number: the class, and the size of what follows its table of virtual functions.
SHAPES = {
    0: (Box2D.b2CircleShape, 16),
    1: (Box2D.b2EdgeShape, 42),
    2: (Box2D.b2PolygonShape, 20 + 16 * Box2D.b2_maxPolygonVertices),
}


def address(obj: Any) -> int:
    return int(obj.this)


def write(field: Any, data: bytes) -> None:
    ctypes.memmove(field, data, len(data))


def walk(kind: Any, first: int | None) -> Iterator[Any]:
    """The items of a linked list."""
    while first:
        item = kind.from_address(first)
        first = item.next
        yield item


def link(items: list[Any]) -> int | None:
    """Make a doubly linked list of the items, and give its head."""
    addresses = [None, *map(ctypes.addressof, items), None]
    for item, before, after in zip(items, addresses, addresses[2:], strict=False):
        item.prev, item.next = before, after
    return addresses[1]


def check_layout(world: Any, joint: Any) -> None:
    """Compare the declarations above with the binding's own answers, before following a pointer."""
    body = joint.bodyB
    fixture = body.fixtures[0]
    raw_body, raw_fixture = Body.from_address(address(body)), Fixture.from_address(address(fixture))
    raw_joint = Joint.from_address(address(joint))
    manager = Manager.from_address(address(world.contactManager))
    if not (
        Box2D.__version__.startswith("2.3.")
        and ctypes.sizeof(c_void_p) == 8
        and raw_body.world == address(world)
        and raw_body.fixtures == address(fixture)
        and c_float.from_buffer(raw_body.mass_and_sleep).value == body.mass
        and raw_fixture.body == raw_joint.b == address(body)
        and c_float.from_buffer(raw_fixture.material).value == fixture.friction
        and c_float.from_buffer(raw_joint.own, 56).value == joint.upperLimit
        and (manager.n_proxies, manager.n_contacts) == (world.proxyCount, world.contactCount)
        and all(
            Contact.from_address(address(contact)).b == address(contact.fixtureB)
            for contact in world.contacts[:1]
        )
    ):
        raise CloneError(
            f"This build of Box2D ({Box2D.__version__}) lays out its memory in an unknown way, so "
            f"its state cannot be copied. Install box2d==2.3.10 (64-bit), or {USE_HOOKS}."
        )
