"""dm_control's `Physics`, a MuJoCo simulation with name tables that take milliseconds to build."""

from typing import Any

import mujoco
import numpy as np
from dm_control.mjcf.physics import Binding, SynchronizingArrayWrapper
from dm_control.mujoco import wrapper

from gpr2p_agents.models.clone.engines.base import Recipe
from gpr2p_agents.models.clone.engines.mujoco import MujocoEngine

# What a copy makes for itself. Any other attribute, such as `legacy_step`, goes with the state.
_OWN = {"_data", "_named", "_contexts", "_contexts_lock", "_bindings"}
_OWN |= {"_warnings", "_warnings_before", "_new_warnings"}


class DmControlEngine(MujocoEngine):
    name = "dm_control"

    def __init__(self, physics: Any, env: Any = None) -> None:
        super().__init__(physics.data.ptr, env)
        self.physics = physics

    def __reduce__(self) -> Recipe:
        return _build_copy, (type(self.physics), self.model)

    def reduce(self, obj: Any) -> Recipe | None:
        if obj is self.physics:
            return getattr, (self, "physics")
        for name in ("data", "model", "named"):
            if obj is getattr(self.physics, name):
                return getattr, (self.physics, name)
        return super().reduce(obj)

    def rebuild(self, obj: Any) -> Recipe | None:
        if isinstance(obj, Binding):  # without its caches, which point into this simulation
            return Binding, (obj._physics, obj._namespace, obj._named_index)
        if isinstance(obj, SynchronizingArrayWrapper):  # a reading, which refuses to be pickled
            return np.array, (np.array(obj),)
        return None

    def owns(self, obj: Any) -> bool:
        return isinstance(obj, Binding) or super().owns(obj)

    def get(self) -> Any:
        attributes = {name: x for name, x in vars(self.physics).items() if name not in _OWN}
        return super().get(), attributes

    def set(self, state: Any) -> None:
        simulation, attributes = state
        super().set(simulation)
        vars(self.physics).update(attributes)


def _build_copy(cls: Any, model: mujoco.MjModel) -> DmControlEngine:
    physics = cls.__new__(cls)
    physics.__setstate__(wrapper.MjData(wrapper.MjModel(model)))
    return DmControlEngine(physics)
