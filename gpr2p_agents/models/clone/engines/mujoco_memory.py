"""Where an `MjData` and its `MjModel` keep their bytes.

Each is a struct of counts and options, then pointers into one buffer of arrays. `MjData` also has
an arena, in which each step lays out its contacts and constraints anew.
"""

import ctypes
import mmap
import sys
import weakref
import zlib
from typing import Any

import mujoco
import numpy as np

from gpr2p_agents.models.clone.errors import CloneError

# Assets are large, and stay in the blueprint. The rest of the model goes with each state, for envs
# whose step moves a target or changes a mass.
_ASSETS = ("mesh_", "tex_data", "hfield_data", "skin_", "bvh_", "oct_", "names", "paths")
_ONLY_DRAWN = ("tex_data", "skin_", "mesh_texcoord", "mesh_facetexcoord", "mesh_facenormal")
_NOT_STATE = ("plugin_data", "bvh_active")  # pointers, and marks for the viewer
_WORD = 8
_ARENA_USED = slice(5 * _WORD, 6 * _WORD)  # `parena`, the struct's sixth field
_SAMPLED_BYTES = 4096
_LARGE_TEXTURES = 1 << 22

try:
    from mujoco.introspect.structs import STRUCTS
except ImportError as error:
    raise CloneError(
        f"MuJoCo {mujoco.__version__} is too old to be cloned. Install mujoco>=3.3."
    ) from error


def _pointers(struct: str) -> list[str]:
    """The names of the struct's pointers. They stand in one row, from `buffer` on."""
    fields = STRUCTS[struct].fields
    return [field.name for field in fields if type(field.type).__name__ == "PointerType"]


_DATA_POINTERS, _MODEL_POINTERS = _pointers("mjData"), _pointers("mjModel")
_FIRST_IN_ARENA = _DATA_POINTERS.index("contact")
_memories: dict[int, "Memory"] = {}


def memory_of(data: mujoco.MjData) -> "Memory":
    """Valid for as long as `data` lives."""
    if id(data) not in _memories:
        _memories[id(data)] = Memory(data)
        weakref.finalize(data, _memories.pop, id(data))
    return _memories[id(data)]


class Memory:
    def __init__(self, data: mujoco.MjData) -> None:
        model = data.model
        counts_start = data.solver_niter.ctypes.data  # What comes before is the solver's log.
        data_head = _head(data, search_from=counts_start)
        model_head = _head(model, search_from=model._address)
        data_pointers = _pointers_after(data_head, len(_DATA_POINTERS))
        model_pointers = _pointers_after(model_head, len(_MODEL_POINTERS))
        self._arena_start = int(data_pointers[_DATA_POINTERS.index("arena")])
        self._arena_pointers = data_pointers[_FIRST_IN_ARENA:]
        if data_head[_ARENA_USED].view(np.int64)[0] != data.parena:
            raise _unknown_layout()

        data_buffer = _block(int(data_pointers[0]), data.nbuffer)
        model_buffer = _block(int(model_pointers[0]), model.nbuffer)
        data_arrays = _spans(_DATA_POINTERS[2:_FIRST_IN_ARENA], data_pointers[2:], data_buffer)
        model_arrays = _spans(_MODEL_POINTERS[1:], model_pointers[1:], model_buffer)
        self.blocks = [data_buffer, model_buffer, data_head, model_head]
        self.data = _runs(data_buffer, data_arrays, without=_NOT_STATE)
        self.parameters = [model_head.data, *_runs(model_buffer, model_arrays, without=_ASSETS)]
        self.bookkeeping = [
            data_head[_ARENA_USED].data,
            data_head[counts_start - data._address :].data,
        ]
        self.arena = _block(self._arena_start, data.narena).data

        sizes = [getattr(model, x.name, 0) for x in STRUCTS["mjModel"].fields if x.name[0] == "n"]
        self._sizes = repr([size for size in sizes if isinstance(size, int)]).encode()
        self._assets = {
            name: model_buffer[span.start : span.start + _size(getattr(model, name, b""))]
            for name, span in model_arrays.items()
            if name.startswith(_ASSETS)
        }

    def assets_checksum(self) -> bytes:
        """A checksum of the assets, which states do not carry. Textures are only sampled."""
        checksum = 0
        for name, asset in self._assets.items():
            if name.startswith(_ONLY_DRAWN):
                asset = asset[:: asset.size // _SAMPLED_BYTES | 1].copy()
            checksum = zlib.crc32(asset.data, checksum)
        return self._sizes + checksum.to_bytes(4)

    def arena_offsets(self) -> np.ndarray:
        """Where the arena's arrays begin. Negative for those that this step did not need."""
        return self._arena_pointers - self._arena_start

    def point_into_arena(self, offsets: np.ndarray) -> None:
        np.multiply(offsets + self._arena_start, offsets >= 0, out=self._arena_pointers)


def free_textures(model: mujoco.MjModel) -> None:
    """Give the pages of its textures back to the system. They then read as zeros."""
    start = model.tex_data.ctypes.data
    first_page = start + -start % mmap.PAGESIZE
    size = (start + model.tex_data.nbytes - first_page) // mmap.PAGESIZE * mmap.PAGESIZE
    if sys.platform == "linux" and size >= _LARGE_TEXTURES:
        address, length = ctypes.c_void_p(first_page), ctypes.c_size_t(size)
        ctypes.CDLL(None).madvise(address, length, mmap.MADV_DONTNEED)


def _block(address: int, size: int) -> np.ndarray:
    return np.frombuffer(memoryview((ctypes.c_uint8 * size).from_address(address)), np.uint8)


def _size(array: Any) -> int:
    return array.nbytes if isinstance(array, np.ndarray) else len(array)


def _head(struct: Any, search_from: int) -> np.ndarray:
    """The struct up to its pointers, of which the first is the address of the first array."""
    first_array = struct.qpos if isinstance(struct, mujoco.MjData) else struct.qpos0
    start = search_from - search_from % _WORD
    for address in range(start, start + 8192, _WORD):
        if ctypes.c_int64.from_address(address).value == first_array.ctypes.data:
            return _block(struct._address, address - struct._address)
    raise _unknown_layout()


def _pointers_after(head: np.ndarray, n: int) -> np.ndarray:
    return _block(head.ctypes.data + head.size, n * _WORD).view(np.int64)


def _spans(names: list[str], pointers: np.ndarray, buffer: np.ndarray) -> dict[str, slice]:
    """Each array's stretch of the buffer, with the padding after it."""
    starts = (pointers[: len(names)] - buffer.ctypes.data).tolist()
    if not 0 <= min(starts) <= max(starts) <= buffer.size:
        raise _unknown_layout()
    ordered = sorted(zip(starts, names, strict=True), key=lambda pair: pair[0])
    stops = [start for start, _ in ordered[1:]] + [buffer.size]
    return {name: slice(start, stop) for (start, name), stop in zip(ordered, stops, strict=True)}


def _runs(buffer: np.ndarray, spans: dict[str, slice], without: tuple[str, ...]) -> list[Any]:
    """The buffer in as few pieces as can be, apart from the arrays named."""
    runs: list[slice] = []
    for name, span in spans.items():
        if span.start < span.stop and not name.startswith(without):
            joins = bool(runs) and runs[-1].stop == span.start
            runs.append(slice(runs.pop().start if joins else span.start, span.stop))
    return [buffer[run].data for run in runs]


def _unknown_layout() -> CloneError:
    return CloneError(
        f"MuJoCo {mujoco.__version__} lays out this model's memory in an unknown way, so its state "
        "cannot be copied. Install a version from 3.3 to 4.2, or pass your own `model=`."
    )
