"""PyBullet, through a `BulletClient`. Each copy has a physics server of its own.

A world cannot be read back into the calls that built it, so the copy takes the client of a newly
constructed env. Poses, velocities and contacts come from Bullet's own file format.
"""

import os
import tempfile
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import pybullet
from pybullet_utils.bullet_client import BulletClient

from gpr2p_agents.models.clone.constructing import Constructor
from gpr2p_agents.models.clone.engines.base import Engine, Recipe, Shared
from gpr2p_agents.models.clone.errors import CloneError
from gpr2p_agents.models.clone.members import reachable

# The keywords of `changeDynamics`, by their place in the answer of `getDynamicsInfo`.
_DYNAMICS = {
    0: "mass",
    1: "lateralFriction",
    2: "localInertiaDiagonal",
    5: "restitution",
    6: "rollingFriction",
    7: "spinningFriction",
}
_PARAMETERS = ("fixedTimeStep", "numSubSteps", "numSolverIterations")
_MOVES_LINKS = ("stepSimulation", "resetJointState", "resetBasePosition", "restoreState")
_NEAR = 0.05  # metres
_REMOTE = (pybullet.SHARED_MEMORY, pybullet.TCP, pybullet.UDP)
_Link = tuple[int, int]


@dataclass(slots=True)
class _Saved(Shared):
    world: bytes
    parameters: dict[str, Any]
    dynamics: dict[_Link, tuple[Any, ...]]
    links: dict[_Link, tuple[Any, ...]]
    motion: dict[str, Any]

    def fingerprint(self) -> bytes:  # The file has padding that differs between equal states.
        return repr((self.parameters, self.dynamics, self.motion)).encode()


class _Client(BulletClient):
    """Reports the saved link states until something moves.

    After a step, Bullet reports links where they were one substep earlier, but not after a restore.
    """

    saved_links: dict[_Link, tuple[Any, ...]]

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)
        if name.startswith(_MOVES_LINKS):
            found = partial(self._moving, found)
        if name != "disconnect":
            setattr(self, name, found)
        return found

    def _moving(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        self.saved_links = {}
        return function(*args, **kwargs)

    def getLinkState(
        self,
        bodyUniqueId: int,
        linkIndex: int,
        computeLinkVelocity: int = 0,
        computeForwardKinematics: int = 0,
    ) -> Any:
        if computeForwardKinematics:
            self.saved_links = {k: v for k, v in self.saved_links.items() if k[0] != bodyUniqueId}
        if saved := self.saved_links.get((bodyUniqueId, linkIndex)):
            return saved if computeLinkVelocity else saved[:6]
        options = computeLinkVelocity, computeForwardKinematics, self._client
        return pybullet.getLinkState(bodyUniqueId, linkIndex, *options)

    def getLinkStates(self, bodyUniqueId: int, linkIndices: Any, *args: Any, **kwargs: Any) -> Any:
        return tuple(self.getLinkState(bodyUniqueId, i, *args, **kwargs) for i in linkIndices)


class BulletEngine(Engine):
    name = "PyBullet"
    blind_spot = (
        "A snapshot does not hold PyBullet's motor targets, pending forces or damping. If those "
        "change, keep them in attributes and set them in each step, before `stepSimulation`."
    )

    def __init__(self, client: Any, env: Any) -> None:
        self.client, self._env = client, env  # A copy's env would disconnect if it were dropped.
        self._bodies = [client.getBodyUniqueId(i) for i in range(client.getNumBodies())]
        self._links = [(b, i) for b in self._bodies for i in range(-1, client.getNumJoints(b))]
        self._counts = client.getNumBodies(), client.getNumConstraints()

    def __reduce__(self) -> Recipe:
        if self.client.getConnectionInfo()["connectionMethod"] in _REMOTE:
            raise CloneError(
                "The env's PyBullet client is connected to a server in another process, which its "
                "clones would step too. Connect with `pybullet.DIRECT` or `pybullet.GUI`."
            )
        clients = (x for x in reachable(self._env) if isinstance(x, BulletClient))
        number = next((i for i, client in enumerate(clients) if client is self.client), None)
        if number is None:
            raise CloneError(
                "A PyBullet client is held by a wrapper or a closure only, so a clone cannot "
                "construct its own. Keep it in an attribute of the env."
            )
        return _build_copy, (Constructor.of(self._env), number, self.structure())

    def structure(self) -> str:
        """What a state does not hold, and a copy must have from its constructor."""
        client = self.client
        shapes = list(map(self._shapes, self._links))
        ids = map(client.getConstraintUniqueId, range(client.getNumConstraints()))
        return repr((self._links, shapes, [client.getConstraintInfo(i) for i in ids]))

    def reduce(self, obj: Any) -> Recipe | None:
        return (getattr, (self, "client")) if obj is self.client else None

    def get(self) -> _Saved:
        client = self.client
        if (client.getNumBodies(), client.getNumConstraints()) != self._counts:
            raise CloneError(
                "The env's step adds or removes PyBullet bodies or constraints, which a restore "
                "cannot undo. Create them all in the constructor, or pass your own `model=`."
            )
        with tempfile.NamedTemporaryFile(suffix=".bullet", delete=False) as file:
            client.saveBullet(file.name)
            world = file.read()
        os.remove(file.name)
        link_state, dynamics = client.getLinkState, client.getDynamicsInfo
        return _Saved(
            world=world,
            parameters=client.getPhysicsEngineParameters(),
            dynamics={link: dynamics(*link) for link in self._links},
            links={link: link_state(*link, 1) for link in self._links if link[1] >= 0},
            motion=self.readings(),
        )

    def set(self, state: _Saved) -> None:
        client = self.client
        client.setPhysicsEngineParameter(**{key: state.parameters[key] for key in _PARAMETERS})
        client.setGravity(*(state.parameters[f"gravityAcceleration{axis}"] for axis in "XYZ"))
        for link, wanted in state.dynamics.items():
            if client.getDynamicsInfo(*link) != wanted:
                for place, keyword in _DYNAMICS.items():  # one by one: a mass resets the inertia
                    client.changeDynamics(*link, **{keyword: wanted[place]})
        # Bullet would keep contacts from the last trial, so the bodies are moved apart first.
        for number, body in enumerate(self._bodies):
            client.resetBasePositionAndOrientation(body, (0, 0, 1e3 * (number + 1)), (0, 0, 0, 1))
        client.performCollisionDetection()
        with tempfile.NamedTemporaryFile(suffix=".bullet", delete=False) as file:
            file.write(state.world)
        try:
            client.restoreState(fileName=file.name)
        finally:
            os.remove(file.name)
        client.saved_links = state.links

    def readings(self) -> dict[str, Any]:
        client, found = self.client, {}
        for body in self._bodies:
            pose = client.getBasePositionAndOrientation(body)
            velocity = client.getBaseVelocity(body)
            joints = client.getJointStates(body, range(client.getNumJoints(body))) or ()
            found[f"PyBullet body {body}"] = pose, velocity, [joint[:2] for joint in joints]
        return found

    def caveat(self) -> str | None:
        if not self._may_touch():
            return None
        return (
            "Where PyBullet bodies touch, plans depart from the env: Bullet cannot save the order "
            "in which it finds and solves contacts. Call "
            "`setPhysicsEngineParameter(deterministicOverlappingPairs=1)` on the env's client, "
            "which fixes that order and makes such steps rare."
        )

    def _may_touch(self) -> bool:
        """Near counts too, since a contact may begin and end within one step of the env."""
        client = self.client
        near = (
            point
            for first, second in combinations(self._bodies, 2)
            for point in client.getClosestPoints(first, second, _NEAR)
        )
        links = (link for point in near for link in ((point[1], point[3]), (point[2], point[4])))
        has_mass = (client.getDynamicsInfo(*link)[0] > 0 for link in links)
        return bool(client.getContactPoints()) or any(has_mass)

    def _shapes(self, link: _Link) -> Any:
        try:
            return self.client.getCollisionShapeData(*link)
        except pybullet.error:  # a body in maximal coordinates
            return None


def _build_copy(constructor: Constructor, number: int, structure: str) -> BulletEngine:
    env = constructor.build(reset=True)
    clients = [x for x in reachable(env) if isinstance(x, BulletClient)]
    engine = BulletEngine(clients[number], env) if number < len(clients) else None
    if engine is None or engine.structure() != structure:
        raise CloneError(
            f"A new {type(env).__name__} has other PyBullet bodies, shapes or constraints than "
            "this one, so it cannot stand in for it. Make the env with `gym.make` or record its "
            "arguments with `EzPickle`, and build the same bodies in every episode."
        )
    engine.client.__class__, engine.client.saved_links = _Client, {}
    engine.client.setPhysicsEngineParameter(deterministicOverlappingPairs=1, enableFileCaching=0)
    return engine
