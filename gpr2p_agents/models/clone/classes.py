"""Quick questions about classes, which packing asks for each object."""

import sys
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

T = TypeVar("T")


def per_class(question: Callable[[type], T]) -> Callable[[type], T]:
    """Caches the answer for each class."""
    return lru_cache(maxsize=1024)(question)


def loaded_class(module: str, name: str) -> Any:
    """For `isinstance`, without importing: a module that is not loaded has no instances yet."""
    return getattr(sys.modules.get(module), name, ())
