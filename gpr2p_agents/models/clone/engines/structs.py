"""Declares a simulator's C structs."""

import ctypes
from typing import Any


def struct(name: str, /, **fields: Any) -> Any:
    return type(name, (ctypes.Structure,), {"_fields_": list(fields.items())})
