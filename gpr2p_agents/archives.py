"""A zip file of one JSON document and `.npy` arrays. Nothing in it is ever unpickled."""

import io
import math
import os
import tokenize
import zipfile
import zlib

import numpy as np

from gpr2p_agents.errors import InputError

MAX_BYTES, MAX_MEMBERS = 2**26, 64
"""Packed or unpacked."""
DOCUMENT = "agent.json"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError),  # of a zip
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # of an array's header
)


def is_archive(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"PK"


def packed(document: str, arrays: dict[str, np.ndarray]) -> bytes:
    """Equal contents give equal bytes."""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), document)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), (1, 0), False)
    if data.tell() > MAX_BYTES:
        raise InputError("The guide takes over 64 MiB, so it cannot be saved. Offer fewer actions.")
    return data.getvalue()


def unpacked(path: str | os.PathLike[str]) -> tuple[str, dict[str, np.ndarray]]:
    """The document, and the arrays by name."""
    if os.path.getsize(path) > MAX_BYTES:
        raise InputError(f"{path} is over 64 MiB, so it is not a saved agent. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            members = _contents(archive)
        document = members.pop(DOCUMENT).decode("utf-8-sig")
        return document, {name.removesuffix(".npy"): _array(name, x) for name, x in members.items()}
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or not a saved agent: {str(error).rstrip('.')}. Pass a file from "
            "save() or gpr2p learn."
        ) from None


def _contents(archive: zipfile.ZipFile) -> dict[str, bytes]:
    members, names = archive.infolist(), archive.namelist()
    if DOCUMENT not in names:
        raise InputError(f"it has no {DOCUMENT}")
    if len(names) > min(MAX_MEMBERS, len(set(names))):
        raise InputError(f"it has over {MAX_MEMBERS} members, or one of them twice")
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError("it unpacks to over 64 MiB")
    contents = {}
    for member in members:
        # Only these stop unpacking at the size that is asked for, and a declared size may be false.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{member.filename} is compressed in an unusual way")
        with archive.open(member) as file:
            contents[member.filename] = file.read(member.file_size + 1)
    return contents


def _array(name: str, data: bytes) -> np.ndarray:
    """NumPy's own reader would first allocate whatever the header asks for."""
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) != (1, 0):
        raise InputError(f"{name} is not in version 1 of NumPy's format")
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind != "f":
        raise InputError(f"{name} holds {dtype}, not floats")
    if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise InputError(f"{name} is not as long as its header says")
    array = np.frombuffer(file.read(), dtype).reshape(shape, order="F" if is_fortran else "C")
    return np.array(array, dtype.newbyteorder("="), order="C")
