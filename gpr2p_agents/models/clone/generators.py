"""Random generators. A clone never copies one: it gets its own, seeded afresh on each restore."""

import hashlib
import random
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# Stands in for a generator that Gymnasium would create from entropy at its first use.
UNBORN = np.random.default_rng(0)

_KINDS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)


def is_generator(cls: type) -> bool:
    return issubclass(cls, _KINDS) or cls is getattr(sys.modules.get("torch"), "Generator", None)


class Slot(NamedTuple):
    """A generator's place in a state: how to make one like it, but none of its numbers."""

    number: int
    cls: type
    bits: type | None

    @classmethod
    def of(cls, generator: Any, number: int) -> "Slot":
        if isinstance(generator, np.random.Generator):
            return cls(number, np.random.Generator, type(generator.bit_generator))
        if isinstance(generator, random.SystemRandom):
            return cls(number, random.Random, None)
        return cls(number, type(generator), None)

    def reseed(self, generator: Any, seed: int) -> None:
        reseed(generator, seed, f"{self.number}{self.cls.__name__}")


class Generators(dict[Slot, Any]):
    """One simulator's generators, made when a state first names them."""

    def __missing__(self, slot: Slot) -> Any:
        self[slot] = slot.cls(slot.bits(0)) if slot.bits else slot.cls()
        return self[slot]

    def reseed(self, seed: int) -> None:
        for slot, generator in self.items():
            slot.reseed(generator, seed)


def reseed(generator: Any, seed: int, stream: str) -> None:
    """Start the stream of this name; streams of different names or seeds are independent."""
    # Hashing is ten times faster than NumPy's SeedSequence, and this runs once per trial.
    digest = hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=16).digest()
    number = int.from_bytes(digest)
    bits = getattr(generator, "bit_generator", generator)
    if type(bits) is np.random.PCG64:
        bits.state = {
            "bit_generator": "PCG64",
            "state": {"state": number, "inc": 0x5851F42D4C957F2D14057B7EF767814F},
            "has_uint32": 0,
            "uinteger": 0,
        }
    elif isinstance(bits, np.random.BitGenerator):
        bits.state = type(bits)(number).state
    elif isinstance(generator, random.Random):
        generator.seed(number)
    elif hasattr(generator, "manual_seed"):
        generator.manual_seed(number >> 65)
    else:
        generator.seed(np.frombuffer(digest, np.uint32))


def position(generator: Any) -> Any:
    """A value that compares unequal once the generator has been drawn from."""
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        return repr(bits.state)
    if isinstance(generator, random.SystemRandom):
        return None
    if isinstance(generator, random.Random):
        return generator.getstate()
    if hasattr(generator, "manual_seed"):
        return generator.get_state().numpy().tobytes()
    _, key, *rest = generator.get_state()
    return key.tobytes(), rest


def generators_in(owner: Any, depth: int = 3) -> Iterator[Any]:
    """The generators among an object's attributes, and theirs."""
    for value in getattr(owner, "__dict__", {}).values():
        if is_generator(type(value)):
            yield value
        elif depth > 1 and not callable(value) and type(value) is not type(np):
            yield from generators_in(value, depth - 1)


class GlobalGenerators:
    """Borrows the state of `np.random` and `random`, and gives it back as it was."""

    lock = threading.RLock()

    def __init__(self) -> None:
        self._saved: tuple[Any, Any] | None = None

    def borrow(self) -> None:
        if self._saved is None:
            self.lock.acquire()
            self._saved = np.random.get_state(legacy=False), random.getstate()

    def reseed(self, seed: int) -> None:
        self.borrow()
        reseed(np.random, seed, "np.random")
        random.seed(f"{seed}/random")

    def give_back(self, changed: bool = True) -> None:
        if self._saved is not None:
            if changed:
                np.random.set_state(self._saved[0])
                random.setstate(self._saved[1])
            self._saved = None
            self.lock.release()

    @staticmethod
    def position() -> Any:
        return position(np.random), random.getstate()
