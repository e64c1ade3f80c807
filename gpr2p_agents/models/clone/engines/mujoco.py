"""The state of a MuJoCo simulation, copied byte for byte.

Positions and velocities are not enough. The solver starts from its last accelerations, envs read
derived quantities that lag one integration step behind, and dm_control begins a step with the
constraints that the last one left. So all of `MjData` is copied, and the model's parameters.
"""

import contextlib
import copy
import re
import threading
import weakref
from dataclasses import dataclass
from typing import Any, ClassVar

import mujoco
import numpy as np

from gpr2p_agents.models.clone.classes import per_class
from gpr2p_agents.models.clone.engines.base import Engine, Recipe, Shared
from gpr2p_agents.models.clone.engines.mujoco_memory import free_textures, memory_of
from gpr2p_agents.models.clone.globals_used import step_methods
from gpr2p_agents.models.clone.packing import view

_CALLBACKS = {
    name: (getattr(mujoco, f"get_mjcb_{name}"), getattr(mujoco, f"set_mjcb_{name}"))
    for name in ("control", "passive", "sensor", "contactfilter", "act_dyn", "act_gain", "act_bias")
}
_READINGS = ("time", "qpos", "qvel", "act", "ctrl", "mocap_pos", "userdata", "sensordata")
_NAMED_VIEW = re.compile(r"_Mj(Data|Model)(\w+)Views")  # as from `data.body("hand")`
_STRUCTS = {"data": ("contact", "warning", "solver", "timer"), "model": ("opt", "stat", "vis")}


@dataclass(slots=True)
class _Saved(Shared):
    data: list[bytes]
    parameters: list[bytes]
    time: float
    bookkeeping: list[bytes]  # counts, warnings and timers
    arena: bytes  # contacts and constraints
    arena_offsets: np.ndarray

    def fingerprint(self) -> bytes:
        # The rest follows from these, or differs between equal states: timers, and padding.
        return b"".join([*self.data, *self.parameters, self.time.hex().encode()])


@dataclass(slots=True)
class _Source(Shared):
    """The real model, from which each clone copies its own."""

    model: mujoco.MjModel
    assets: bytes
    keeps_textures: bool

    def fingerprint(self) -> bytes:
        return self.assets + bytes([self.keeps_textures])


class MujocoEngine(Engine):
    name = "MuJoCo"
    blind_spot = (
        "A snapshot does not hold MuJoCo's meshes and height fields. If a step changes one, keep "
        "its numbers in an attribute and write them to the model at the start of each step. If a "
        "step reads a texture, keep `model.tex_data` in an attribute."
    )

    def __init__(self, data: mujoco.MjData, env: Any = None) -> None:
        self.data, self.model = data, data.model
        self.memory = memory_of(data)
        self.thread_safe = not _callbacks()  # A process has one set of them.
        # A plan never renders, so copies do without textures unless the env may read them.
        self._keeps_textures = _names_textures(type(env))
        self._parameters: list[bytes] = []
        self._user_callbacks: dict[str, Any] | None = None  # saved during a search

    def __reduce__(self) -> Recipe:
        return _build_copy, (self.model,)

    def reduce(self, obj: Any) -> Recipe | None:
        if obj is self.data:
            return getattr, (self, "data")
        if obj is self.model:
            source = _Source(obj, self.memory.assets_checksum(), self._keeps_textures)
            return _copy_model, (source,)
        if isinstance(obj, np.ndarray) and obj.size:
            for number, block in enumerate(self.memory.blocks):
                if 0 <= (offset := obj.ctypes.data - block.ctypes.data) < block.size:
                    self._keeps_textures |= np.may_share_memory(obj, self.model.tex_data)
                    return _view, (self, number, offset, obj.shape, obj.strides, obj.dtype)
        return self._reduce_view(obj) if type(obj).__module__ == "mujoco._structs" else None

    def _reduce_view(self, obj: Any) -> Recipe | None:
        """The bindings give the same object for the same view, for as long as it lives."""
        if match := _NAMED_VIEW.fullmatch(type(obj).__name__):
            owner, kind = match[1].lower(), match[2].lower()
            with contextlib.suppress(IndexError):  # a view of another, larger model
                if _named_view(self, owner, kind, obj.id) is obj:
                    self._keeps_textures |= kind == "texture"
                    return _named_view, (self, owner, kind, obj.id)
        for owner, names in _STRUCTS.items():
            for name in names:
                if _struct(self, owner, name) is obj:
                    return _struct, (self, owner, name)
        return None

    def get(self) -> tuple[_Saved, dict[str, Any]]:
        memory = self.memory
        parameters = list(map(bytes, memory.parameters))
        if parameters != self._parameters:  # States share one copy while it does not change.
            self._parameters = parameters
        saved = _Saved(
            data=list(map(bytes, memory.data)),
            parameters=self._parameters,
            time=self.data.time,
            bookkeeping=list(map(bytes, memory.bookkeeping)),
            arena=bytes(memory.arena[: self.data.parena]),
            arena_offsets=memory.arena_offsets(),
        )
        return saved, _callbacks()

    def set(self, state: tuple[_Saved, dict[str, Any]]) -> None:
        saved, callbacks = state
        memory = self.memory
        pieces = memory.data + memory.parameters + memory.bookkeeping
        sources = saved.data + saved.parameters + saved.bookkeeping
        for piece, source in zip(pieces, sources, strict=True):
            piece[:] = source
        memory.arena[: len(saved.arena)] = saved.arena
        memory.point_into_arena(saved.arena_offsets)
        if self._user_callbacks is None:
            _WarningFilter.begin(self)
            self._user_callbacks = _callbacks()
        if callbacks or self._user_callbacks:
            _install(callbacks)  # copies, which read the clone's attributes

    def release(self) -> None:
        if self._user_callbacks is not None:
            if _callbacks() != self._user_callbacks:
                _install(self._user_callbacks)
            self._user_callbacks = None
            _WarningFilter.end(self)

    def readings(self) -> dict[str, Any]:
        return {f"MjData.{name}": getattr(self.data, name) for name in _READINGS}


class _WarningFilter:
    """Keeps the warnings of unstable trials out of the terminal and MUJOCO_LOG.TXT."""

    _lock = threading.Lock()
    _searching: ClassVar[weakref.WeakSet[MujocoEngine]] = weakref.WeakSet()
    _handler: Any = None  # the caller's

    @classmethod
    def begin(cls, engine: MujocoEngine) -> None:
        with cls._lock:
            cls._searching.add(engine)
            if (handler := mujoco.get_mju_user_warning()) is not _ignore:
                cls._handler = handler
                mujoco.set_mju_user_warning(_ignore)

    @classmethod
    def end(cls, engine: MujocoEngine) -> None:
        with cls._lock:
            cls._searching.discard(engine)
            if not cls._searching:
                mujoco.set_mju_user_warning(cls._handler)


def _ignore(message: str) -> None:
    pass


def _callbacks() -> dict[str, Any]:
    return {name: found for name, (get, _) in _CALLBACKS.items() if (found := get()) is not None}


def _install(callbacks: dict[str, Any]) -> None:
    for name, (_, install) in _CALLBACKS.items():
        install(callbacks.get(name))


def _copy_model(source: _Source) -> mujoco.MjModel:
    model = copy.copy(source.model)
    if not source.keeps_textures:
        free_textures(model)
    return model


@per_class
def _names_textures(cls: type) -> bool:
    names = {name for method in step_methods(cls) for name in method.__code__.co_names}
    return not names.isdisjoint({"tex_data", "tex", "texture"})


def _build_copy(model: mujoco.MjModel) -> MujocoEngine:
    return MujocoEngine(mujoco.MjData(model))


def _view(engine: MujocoEngine, block: int, *layout: Any) -> np.ndarray:
    return view(engine.memory.blocks[block], *layout)


def _named_view(engine: MujocoEngine, owner: str, kind: str, number: int) -> Any:
    return _struct(engine, owner, kind)(number)


def _struct(engine: MujocoEngine, owner: str, name: str) -> Any:
    return getattr(getattr(engine, owner), name)
