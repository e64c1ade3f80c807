"""The state of the Box2D worlds of LunarLander and BipedalWalker, copied bit for bit."""

import ctypes
import pickle
from dataclasses import dataclass
from typing import Any

import Box2D

from gpr2p_agents.models.clone.classes import loaded_class
from gpr2p_agents.models.clone.engines import box2d_memory as memory
from gpr2p_agents.models.clone.engines.base import Engine, Shared
from gpr2p_agents.models.clone.engines.box2d_memory import address, walk, write
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError

_CALLBACKS = (Box2D.b2ContactListener, Box2D.b2RayCastCallback)
_SETTINGS = ("warmStarting", "continuousPhysics", "subStepping", "autoClearForces")
_MODULES = {
    "LunarLander": "gymnasium.envs.box2d.lunar_lander",
    "BipedalWalker": "gymnasium.envs.box2d.bipedal_walker",
}


def supported(env: Any) -> bool:
    return any(isinstance(env, loaded_class(module, name)) for name, module in _MODULES.items())


@dataclass(slots=True)
class _Saved(Shared):
    plain: list[bytes]  # of the moving bodies and the joints
    boxes: list[bytes]
    contacts: list[tuple[tuple[int, int], int, bytes]]  # the fixtures, the flags and the manifold

    def fingerprint(self) -> bytes:
        return b"".join([*self.plain, *self.boxes, *(manifold for *_, manifold in self.contacts)])


class Box2DEngine(Engine):
    """Bodies, fixtures and joints are numbered alike in the env's world and in its copy."""

    name = "Box2D"
    optional = True
    omitted = ("fd_polygon", "fd_edge", "terrain_poly", "cloud_poly", "drawlist", "particles")
    constants = ("terrain", "terrain_x", "terrain_y", "sky_polys")

    def __init__(self, world: Any, env: Any) -> None:
        if not supported(env) or world is not getattr(env, "world", world):
            raise pickle.PicklingError(
                "of Box2D worlds, only LunarLander's and BipedalWalker's can be copied"
            )
        self.env, self.world = env, world
        # Exhaust particles exist for the picture only, and never touch the lander.
        particles = {address(body) for body in getattr(env, "particles", None) or ()}
        self.bodies = [body for body in world.bodies if address(body) not in particles]
        self.joints = world.joints
        memory.check_layout(world, self.joints[0])
        self._manager = world.contactManager
        self._raw_manager = memory.Manager.from_address(address(self._manager))
        self._number = {
            address(x): i for xs in (self.bodies, self.joints) for i, x in enumerate(xs)
        }
        raw = [memory.Body.from_address(address(body)) for body in self.bodies]
        self._moving = [body for body in raw if body.motion[0] != Box2D.b2_staticBody]
        self._raw_joints = [memory.Joint.from_address(address(joint)) for joint in self.joints]
        fixtures = [fixture for body in raw for fixture in walk(memory.Fixture, body.fixtures)]
        if any(fixture.n_proxies != 1 for fixture in fixtures) or any(
            not isinstance(joint, Box2D.b2RevoluteJoint) for joint in self.joints
        ):
            raise CloneError(
                "The env's Box2D world has chain shapes, inactive bodies or joints that are not "
                f"revolute, which cannot be copied: {USE_HOOKS}."
            )
        # New contacts are ordered by proxy id, and a new world hands the ids out in rising order.
        self._fixtures = sorted(fixtures, key=lambda x: memory.Proxy.from_address(x.proxy).id)
        self._fixture_number = {ctypes.addressof(x): i for i, x in enumerate(self._fixtures)}
        moving = set(map(ctypes.addressof, self._moving))
        self._proxies = [
            memory.Proxy.from_address(x.proxy) for x in self._fixtures if x.body in moving
        ]
        fields = [field for x in self._moving for field in (x.motion, x.mass_and_sleep)]
        fields += [joint.own for joint in self._raw_joints]
        self._plain = [memoryview(field).cast("B") for field in fields]
        self._aabb = Box2D.b2AABB()
        self._raw_aabb = memory.Node.from_address(address(self._aabb)).box
        self._counts = world.bodyCount, world.jointCount, world.proxyCount

    def __reduce__(self) -> tuple[Any, ...]:
        bodies = [
            (body.type, (0, 0), 0) if body.type else (body.type, tuple(body.position), body.angle)
            for body in self.bodies
        ]
        fixtures = []
        for x in self._fixtures:
            kind = ctypes.c_int32.from_address(x.shape + 8).value  # after the vtable pointer
            shape = ctypes.string_at(x.shape + 8, memory.SHAPES[kind][1])
            surface = bytes(x.material), bytes(x.filter)
            fixtures.append(
                (self._number[x.body], kind, bytearray(shape), *map(bytearray, surface))
            )
        joints = [
            (self._number[raw.a], self._number[raw.b], joint.collideConnected)
            for raw, joint in zip(self._raw_joints, self.joints, strict=True)
        ]
        settings = {name: getattr(self.world, name) for name in _SETTINGS}
        settings["gravity"] = tuple(self.world.gravity)
        sleep, listener = self.world.GetAllowSleeping(), self.world.contactListener
        return _build_copy, (self.env, settings, sleep, listener, bodies, fixtures, joints)

    def reduce(self, obj: Any) -> tuple[Any, ...] | None:
        if obj is self.world:
            return getattr, (self, "world")
        if isinstance(obj, Box2D.b2Body | Box2D.b2Joint) and address(obj) in self._number:
            kind = "bodies" if isinstance(obj, Box2D.b2Body) else "joints"
            return _item, (self, kind, self._number[address(obj)])
        for base in _CALLBACKS:
            if isinstance(obj, base):
                return _callback, (type(obj), base)
        return None

    def get(self) -> tuple[Any, ...]:
        env, world = self.env, self.world
        if (world.bodyCount, world.jointCount, world.proxyCount) != self._counts:
            raise CloneError(f"The env's step adds or removes Box2D bodies or joints: {USE_HOOKS}.")
        boxes = [bytes(self._node(proxy).box) for proxy in self._proxies]
        contacts = [(pair, x.flags, bytes(x.manifold)) for pair, x in self._contacts().items()]
        # The envs keep Python attributes, such as `ground_contact`, on Box2D's objects.
        main = env.lander if hasattr(env, "lander") else env.hull
        tags = [
            (x, {k: v for k, v in vars(x).items() if k != "this" and type(v) is not Box2D.b2Vec2})
            for x in (main, *env.legs, *getattr(env, "lidar", ()), world.contactListener)
        ]
        return _Saved(list(map(bytes, self._plain)), boxes, contacts), tags

    def set(self, state: tuple[Any, ...]) -> None:
        saved, tags = state
        self._set_boxes(saved.boxes)
        self._set_contacts(saved.contacts)
        for field, data in zip(self._plain, saved.plain, strict=True):
            field[:] = data
        for tagged, values in tags:
            vars(tagged).update(values)

    def _node(self, proxy: Any) -> Any:
        offset = proxy.id * ctypes.sizeof(memory.Node)
        return memory.Node.from_address(self._raw_manager.nodes + offset)

    def _contacts(self) -> dict[tuple[int, int], Any]:
        number = self._fixture_number
        return {
            (number[x.a], number[x.b]): x
            for x in walk(memory.Contact, self._raw_manager.contacts)
            if x.a in number and x.b in number
        }

    def _set_boxes(self, boxes: list[bytes]) -> None:
        broad_phase = self._manager.broadPhase
        for proxy, box in zip(self._proxies, boxes, strict=True):
            if bytes(self._node(proxy).box) != box:
                # Box2D pads the box and makes room in its tree; shrinking the leaf then is safe.
                write(self._raw_aabb, box)
                broad_phase.MoveProxy(proxy.id, self._aabb, (0, 0))
            broad_phase.TouchProxy(proxy.id)
            write(self._node(proxy).box, box)

    def _set_contacts(self, saved: list[tuple[tuple[int, int], int, bytes]]) -> None:
        wanted = {pair for pair, _, _ in saved}
        left_over = [x for pair, x in self._contacts().items() if pair not in wanted]
        if left_over:
            by_address = {address(contact): contact for contact in self.world.contacts}
            for contact in left_over:
                contact.flags = 0  # so that the listener's `EndContact` is not called
                self._manager.Destroy(by_address[ctypes.addressof(contact)])
        self._manager.FindNewContacts()
        found = self._contacts()
        ordered = []
        for pair, flags, manifold in saved:
            # A pair that is not found has separated, and the next step would begin by dropping it.
            if (contact := found.pop(pair, None)) is not None:
                contact.flags = flags
                write(contact.manifold, manifold)
                ordered.append(contact)
        # The solver takes contacts in the order of these lists, newest first.
        ordered = [*found.values(), *ordered]
        self._raw_manager.contacts = memory.link(ordered)
        edges: dict[int, list[Any]] = {}
        for contact in ordered:
            edges.setdefault(contact.edge_b.other, []).append(contact.edge_a)
            edges.setdefault(contact.edge_a.other, []).append(contact.edge_b)
        for body, its_edges in edges.items():
            memory.Body.from_address(body).contacts = memory.link(its_edges)


def _build_copy(
    env: Any,
    settings: dict[str, Any],
    sleep: bool,
    listener: Any,
    bodies: list[Any],
    fixtures: list[Any],
    joints: list[Any],
) -> Box2DEngine:
    world = Box2D.b2World(doSleep=sleep)
    for name, value in settings.items():
        setattr(world, name, value)
    world.contactListener = listener
    # Warm starting scales by the previous time step, which is 1/50 s in both envs.
    world.Step(1 / 50, 1, 1)
    made = [world.CreateBody(type=k, position=xy, angle=angle) for k, xy, angle in bodies]
    for body, kind, geometry, material, filter_data in fixtures:
        shape = memory.SHAPES[kind][0]()
        write(address(shape) + 8, bytes(geometry))
        fixture = memory.Fixture.from_address(address(made[body].CreateFixture(shape=shape)))
        write(fixture.material, bytes(material))
        write(fixture.filter, bytes(filter_data))
    for a, b, collide in joints:
        world.CreateRevoluteJoint(bodyA=made[a], bodyB=made[b], collideConnected=collide)
    return Box2DEngine(world, env)


def _item(engine: Box2DEngine, kind: str, number: int) -> Any:
    return getattr(engine, kind)[number]


def _callback(cls: Any, base: Any) -> Any:
    callback = cls.__new__(cls)
    base.__init__(callback)
    return callback
