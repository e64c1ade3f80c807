"""One file for each simulator whose state lies outside Python."""

import importlib

from gpr2p_agents.models.clone.classes import loaded_class, per_class
from gpr2p_agents.models.clone.engines.base import Engine

# The module and class by which a simulator is recognised, and our module and class for it.
_ENGINES = (
    ("mujoco", "MjData", "mujoco", "MujocoEngine"),
    ("dm_control.mujoco.engine", "Physics", "dm_control", "DmControlEngine"),
    ("Box2D", "b2World", "box2d", "Box2DEngine"),
    ("pybullet_utils.bullet_client", "BulletClient", "pybullet", "BulletEngine"),
    ("ale_py", "ALEInterface", "ale", "AleEngine"),
    ("pymunk._pickle", "PickleMixin", "pymunk", "PymunkEngine"),
)


@per_class
def engine_for(cls: type) -> type[Engine] | None:
    """The engine for objects of this class. No simulator is imported to find out."""
    for package, native, module, engine in _ENGINES:
        if issubclass(cls, loaded_class(package, native)):
            return getattr(importlib.import_module(f"{__name__}.{module}"), engine)
    return None
