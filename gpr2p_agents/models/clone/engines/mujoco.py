"""The state of a MuJoCo simulation.

Positions and velocities are not enough. The solver starts from its last accelerations, and envs
read derived quantities (Ant: the torso's position) that lag one integration step behind, so that
`mj_forward` cannot recompute them. The whole of `MjData`'s main buffer is copied instead.
"""

import ctypes
from functools import lru_cache
from typing import Any

import mujoco
import numpy as np

from gpr2p_agents.models.clone.packing import view

# Meshes, textures and height fields stay in the blueprint; the rest of the model is small enough
# to go with each state, for envs whose step moves a target or changes a mass.
_ASSETS = ("mesh_", "tex_", "hfield_", "skin_", "bvh_", "oct_", "names", "paths")
_OPTIONS = ("timestep", "gravity", "wind", "magnetic", "density", "viscosity")
_LAZY = ("flg_energypos", "flg_energyvel", "flg_subtreevel", "flg_rnepost")
_SCALARS = ("time", "energy", "ncon", *_LAZY)


class MujocoEngine:
    def __init__(self, data: mujoco.MjData) -> None:
        self.data, self.model = data, data.model
        self.buffers = [
            _buffer(data.qpos, data.nbuffer),
            _buffer(self.model.qpos0, self.model.nbuffer),
        ]
        data_spans, model_spans = _spans(data)
        self._data = [self.buffers[0][span] for span in data_spans]
        self._model = [self.buffers[1][span] for span in model_spans]
        self._scalars = [(self.model.opt, name) for name in _OPTIONS]
        self._scalars += [(data, name) for name in _SCALARS if hasattr(data, name)]
        self._parameters = b""

    def __reduce__(self) -> tuple[Any, ...]:
        return _twin, (self.model,)

    def reduce(self, obj: Any) -> tuple[Any, ...] | None:
        if obj is self.data:
            return getattr, (self, "data")
        if isinstance(obj, np.ndarray) and obj.size:
            for which, buffer in enumerate(self.buffers):
                if 0 <= (offset := obj.ctypes.data - buffer.ctypes.data) < buffer.size:
                    return _view, (self, which, offset, obj.shape, obj.strides, obj.dtype)
        return None

    def get(self) -> tuple[bytes, bytes, list[Any]]:
        parameters = b"".join(self._model)  # type: ignore[arg-type]
        if parameters != self._parameters:  # States share one copy while it does not change.
            self._parameters = parameters
        scalars = [getattr(owner, name) for owner, name in self._scalars]
        scalars = [x.tolist() if isinstance(x, np.ndarray) else x for x in scalars]
        return b"".join(self._data), self._parameters, scalars  # type: ignore[arg-type]

    def set(self, state: tuple[bytes, bytes, list[Any]]) -> None:
        data, parameters, scalars = state
        _write(self._model, parameters)
        _write(self._data, data)
        for (owner, name), value in zip(self._scalars, scalars, strict=True):
            setattr(owner, name, value)
        self.data.nefc = 0
        if self.data.ncon:  # Contacts lie outside the buffer. They follow from the poses in it.
            mujoco.mj_collision(self.model, self.data)


def _twin(model: mujoco.MjModel) -> MujocoEngine:
    return MujocoEngine(mujoco.MjData(model))


def _view(engine: MujocoEngine, which: int, *layout: Any) -> np.ndarray:
    return view(engine.buffers[which], *layout)


def _buffer(first: np.ndarray, size: int) -> np.ndarray:
    """The block in which MuJoCo lays out a struct's arrays, given the first of them."""
    return np.asarray((ctypes.c_uint8 * size).from_address(first.ctypes.data))


def _write(pieces: list[np.ndarray], source: bytes) -> None:
    start = 0
    for piece in pieces:
        piece[:] = np.frombuffer(source, np.uint8, piece.size, start)
        start += piece.size


@lru_cache(maxsize=16)
def _spans(data: mujoco.MjData) -> tuple[list[slice], list[slice]]:
    # `plugin_data` holds pointers.
    return _runs(data, data.qpos, ("plugin_data",)), _runs(data.model, data.model.qpos0, _ASSETS)


def _runs(struct: Any, first: np.ndarray, without: tuple[str, ...]) -> list[slice]:
    """The stretches of the struct's buffer that hold its arrays, apart from those named."""
    fields = []
    for name in dir(struct):
        array = None if name.startswith("_") else getattr(struct, name)
        if isinstance(array, np.ndarray) and array.size and not array.flags.owndata:
            start = array.ctypes.data - first.ctypes.data
            if 0 <= start <= struct.nbuffer - array.nbytes:
                fields.append((start, start + array.nbytes, name.startswith(without)))
    runs: list[slice] = []
    joined = False
    for start, stop, left_out in sorted(fields):
        if not left_out:
            runs.append(slice(runs.pop().start if joined else start, stop))
        joined = not left_out
    return runs
