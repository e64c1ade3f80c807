"""Random generators. A clone never copies one: it gets its own, seeded afresh on each restore."""

import contextlib
import ctypes
import hashlib
import random
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

# Stands in for a generator that Gymnasium would create from entropy at its first use.
UNSEEDED = np.random.default_rng(0)

_MT19937_BYTES = 625 * 4  # its key and its position


class _Spawner(ISpawnableSeedSequence):
    """What `Generator.spawn` draws on. Unlike a `SeedSequence`, it takes no time to reseed."""

    def __init__(self, unseeded: bool = False) -> None:
        self.unseeded = unseeded  # whether its generator stands for UNSEEDED
        self.entropy = self.n_children_spawned = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return np.random.SeedSequence(self.entropy).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        keys = range(self.n_children_spawned, self.n_children_spawned + n_children)
        self.n_children_spawned += n_children
        return [np.random.SeedSequence(self.entropy, spawn_key=(key,)) for key in keys]


_SEEDS = (np.random.SeedSequence, _Spawner)
_KINDS = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.RandomState,
    random.Random,
    *_SEEDS,
)


def is_generator(cls: type) -> bool:
    return issubclass(cls, _KINDS) or cls is getattr(sys.modules.get("torch"), "Generator", None)


class Slot(NamedTuple):
    """Stands for a generator in a state: it says how to make one, and holds no random state."""

    number: int
    cls: type
    bits: type | None

    @classmethod
    def of(cls, generator: Any, number: int) -> "Slot":
        if isinstance(generator, np.random.Generator):
            seeds = generator.bit_generator.seed_seq
            if generator is UNSEEDED or getattr(seeds, "unseeded", False):
                return UNSEEDED_SLOT
            return cls(number, np.random.Generator, type(generator.bit_generator))
        if isinstance(generator, random.SystemRandom):
            return cls(number, random.Random, None)
        return cls(number, type(generator), None)

    def reseed(self, generator: Any, seed: int) -> None:
        reseed(generator, seed, f"{self.number}{self.cls.__name__}")


UNSEEDED_SLOT = Slot(-1, np.random.Generator, np.random.PCG64)


class Generators(dict[Slot, Any]):
    """One simulator's generators, made when a state first names them."""

    def __missing__(self, slot: Slot) -> Any:
        is_unseeded = slot == UNSEEDED_SLOT
        self[slot] = slot.cls(slot.bits(_Spawner(is_unseeded))) if slot.bits else slot.cls()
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
    if isinstance(bits, np.random.BitGenerator) and isinstance(bits.seed_seq, _SEEDS):
        _set_seeds(bits.seed_seq, number, (), 0)
    if type(bits) is np.random.PCG64:
        bits.state = {
            "bit_generator": "PCG64",
            "state": {"state": number, "inc": 0x5851F42D4C957F2D14057B7EF767814F},
            "has_uint32": 0,
            "uinteger": 0,
        }
    elif isinstance(bits, np.random.BitGenerator):
        bits.state = type(bits)(number).state
    elif isinstance(generator, _SEEDS):
        _set_seeds(generator, number, (), 0)
    elif isinstance(generator, random.Random):
        generator.seed(number)
    elif hasattr(generator, "manual_seed"):
        generator.manual_seed(number >> 65)
    else:
        generator.seed(np.frombuffer(digest, np.uint32))


def position(generator: Any) -> Any:
    """A value that compares unequal once the generator has been drawn from. It is quick to get."""
    bits = getattr(generator, "bit_generator", None) or getattr(generator, "_bit_generator", None)
    bits = bits or generator
    if isinstance(bits, np.random.BitGenerator):
        spawned = getattr(bits.seed_seq, "n_children_spawned", 0)
        if type(bits) is np.random.MT19937:
            return ctypes.string_at(bits.ctypes.state_address, _MT19937_BYTES), spawned
        return bits.state if type(bits) is np.random.PCG64 else repr(bits.state), spawned
    state = save(generator)
    return state.numpy().tobytes() if hasattr(generator, "manual_seed") else state


def save(generator: Any) -> Any:
    """For `load`. It must never go into a state, from which a plan would see the future."""
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        return bits.state
    if isinstance(generator, _SEEDS):
        entropy = np.asarray(generator.entropy).tolist()
        return entropy, getattr(generator, "spawn_key", ()), generator.n_children_spawned
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    is_torch = hasattr(generator, "manual_seed")
    return generator.get_state() if is_torch else generator.get_state(legacy=False)


def load(generator: Any, saved: Any) -> None:
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        bits.state = saved
    elif isinstance(generator, _SEEDS):
        _set_seeds(generator, *saved)
    elif isinstance(generator, random.Random):
        generator.setstate(saved or generator.getstate())
    else:
        with contextlib.suppress(ValueError):  # a RandomState on other bits than the usual
            generator.set_state(saved)


def _set_seeds(seeds: Any, entropy: Any, spawn_key: tuple[int, ...], n_spawned: int) -> None:
    if isinstance(seeds, _Spawner):
        seeds.entropy, seeds.n_children_spawned = entropy, n_spawned
    else:  # Its attributes are read-only.
        np.random.SeedSequence.__init__(
            seeds, entropy, spawn_key=spawn_key, n_children_spawned=n_spawned
        )


def generators_in(owner: Any, depth: int = 3) -> Iterator[Any]:
    """The generators among an object's attributes, and theirs."""
    for value in getattr(owner, "__dict__", {}).values():
        if is_generator(type(value)):
            yield value
        elif depth > 1 and not callable(value) and type(value) is not type(np):
            yield from generators_in(value, depth - 1)


def global_generators() -> list[Any]:
    """Those behind the functions of `np.random`, of `random` and, once it is imported, of torch."""
    found = [np.random.random.__self__, random.random.__self__]  # type: ignore[attr-defined]
    of_torch = getattr(sys.modules.get("torch"), "default_generator", None)
    return found if of_torch is None else [*found, of_torch]


def is_global(generator: Any) -> bool:
    return any(generator is known for known in global_generators())


class GlobalGenerators:
    """Borrows the state of the global generators, and gives it back as it was."""

    lock = threading.RLock()

    def __init__(self) -> None:
        self._saved: list[Any] | None = None

    def borrow(self) -> None:
        if self._saved is None:
            self.lock.acquire()
            self._saved = self.save()

    def reseed(self, seed: int) -> None:
        self.borrow()
        for number, generator in enumerate(global_generators()):
            reseed(generator, seed, f"global{number}")

    def give_back(self, changed: bool = True) -> None:
        if self._saved is not None:
            if changed:
                self.load(self._saved)
            self._saved = None
            self.lock.release()

    @staticmethod
    def position() -> list[Any]:
        return list(map(position, global_generators()))

    @staticmethod
    def save() -> list[Any]:
        return list(map(save, global_generators()))

    @staticmethod
    def load(saved: list[Any]) -> None:
        for generator, state in zip(global_generators(), saved, strict=False):
            load(generator, state)


class _Diversion:
    """While any search runs, the global generators give numbers that the real env will never get.

    The first search to start saves their state, and the last to end puts it back.
    """

    def __init__(self) -> None:
        self._n_searches = 0
        self._saved: list[Any] = []

    @contextlib.contextmanager
    def __call__(self, seed: int) -> Iterator[None]:
        with GlobalGenerators.lock:
            if not self._n_searches:
                self._saved = GlobalGenerators.save()
                for number, generator in enumerate(global_generators()):
                    reseed(generator, seed, f"search{number}")
            self._n_searches += 1
        try:
            yield
        finally:
            with GlobalGenerators.lock:
                self._n_searches -= 1
                if not self._n_searches:
                    GlobalGenerators.load(self._saved)


divert_global_generators = _Diversion()
