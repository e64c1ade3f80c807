"""Remembers answers about classes, which packing asks for each object."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")


def per_class(question: Callable[[type], T]) -> Callable[[type], T]:
    return lru_cache(maxsize=1024)(question)
