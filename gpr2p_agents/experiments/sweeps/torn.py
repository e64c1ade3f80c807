"""Removing what a crash has left of a half-written record."""

import json
import os
from pathlib import Path

_RECORD_START = b'{"version": '


def drop_torn_lines(path: Path) -> None:
    """Leave whole lines only, so that any reader of JSON lines can open the file."""
    old = path.read_bytes() if path.exists() else b""
    new = b"".join(line + b"\n" for line in old.split(b"\n") if not _is_torn(line))
    if new != old:
        draft = path.with_name(f".{path.name}.tmp")
        with draft.open("wb") as file:
            file.write(new)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def _is_torn(line: bytes) -> bool:
    """Only the start of a record counts: text of any other kind is not ours to delete."""
    line = line.strip(b"\0\r")  # a power cut can leave zeros where the data should be
    try:
        json.loads(line)
    except ValueError:
        return line.startswith(_RECORD_START) or _RECORD_START.startswith(line)
    return False
