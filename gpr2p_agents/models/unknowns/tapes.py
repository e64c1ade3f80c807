"""Random numbers that can be changed one at a time, while all the others stay as they were.

The next 624 outputs of a Mersenne Twister are its 624 words of state, each scrambled on its own.
So a tape, which is such a state for each source of random numbers, sets every draw separately.

That fails where a call reads more words than that, or a number of them that depends on their
values, as `poisson` does: all later draws then change with it. So a tape also has a flag for each
call of a `Generator`, which replaces that call's result and nothing else.
"""

import copy
import random
from collections.abc import Callable, Iterable
from functools import partialmethod
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from gpr2p_agents.models.clone.generators import reseed

_WORDS = 624
_GENERATORS, _NUMPY, _PYTHON, _CALLS = SOURCES = range(4)
SEED = len(SOURCES) * _WORDS
"""The place of a tape's last word, which seeds the generators that no tape can stand in for."""


def new_tape(rng: np.random.Generator) -> np.ndarray:
    """One that replaces no call."""
    tape = other_words(rng)
    tape[_CALLS * _WORDS : SEED] = 0
    return tape


def other_words(rng: np.random.Generator) -> np.ndarray:
    """For each place of a tape, a word that changes it."""
    return rng.integers(1, 2**32, size=SEED + 1, dtype=np.uint32)


def by_source(places: np.ndarray) -> list[np.ndarray]:
    return [places[places // _WORDS == source] for source in np.unique(places // _WORDS)]


def sources_of(places: np.ndarray) -> set[int]:
    return set((places[places != SEED] // _WORDS).tolist())


class _Generator(np.random.Generator):
    """Always reads the tape, but for a flagged call gives another generator's result."""

    def __init__(self, bits: np.random.BitGenerator) -> None:
        super().__init__(bits)
        self._taped, self._other = np.random.Generator(bits), np.random.default_rng(0)
        self.flags, self.n_calls = [0] * _WORDS, 0

    def start(self, flags: list[int]) -> None:
        self.flags, self.n_calls = flags, 0
        reseed(self._other, sum(flags), "other")

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        is_flagged = self.flags[min(self.n_calls, _WORDS - 1)]
        self.n_calls += 1
        if not is_flagged:
            return getattr(self._taped, name)(*args, **kwargs)
        unchanged = map(copy.copy, args) if name == "shuffle" else args
        getattr(self._taped, name)(*unchanged, **kwargs)
        return getattr(self._other, name)(*args, **kwargs)


for _name in set(dir(np.random.Generator)) - {"bit_generator", "spawn"}:
    if not _name.startswith("_"):
        setattr(_Generator, _name, partialmethod(_Generator.call, _name))


class TapePlayer:
    """Feeds NumPy's `Generator`s, `np.random` and `random`. The caller guards the last two."""

    def __init__(self) -> None:
        self._bits = np.random.MT19937(0)
        self._generator = _Generator(self._bits)

    def load(self, tape: np.ndarray, sources: Iterable[int] = SOURCES) -> None:
        for source in sources:
            words = tape[source * _WORDS : (source + 1) * _WORDS].tolist()
            if source == _GENERATORS:
                state: Any = {"bit_generator": "MT19937", "state": {"key": words, "pos": 0}}
                self._bits.state = state
            elif source == _NUMPY:
                np.random.set_state(("MT19937", words, 0))  # type: ignore[arg-type]
            elif source == _PYTHON:
                random.setstate((3, (*words, 0), None))
            else:
                self._generator.start(words)

    def used(self, tape: np.ndarray) -> np.ndarray:
        """The places that have been read since all of `tape` was loaded."""
        own: Any = self._bits.state["state"]
        legacy: Any = np.random.get_state()
        python = random.getstate()[1]
        heads = (own["key"][0], own["pos"]), (legacy[1][0], legacy[2]), (python[0], python[-1])
        places = []
        for source, (first_word, position) in enumerate(heads):
            start = source * _WORDS
            has_run_out = first_word != tape[start]  # It then made new words from all the old.
            places.append(start + np.arange(_WORDS if has_run_out else position))
        places.append(_CALLS * _WORDS + np.arange(min(self._generator.n_calls, _WORDS)))
        return np.concatenate(places)

    def connect(self, attributes: dict[str, Any], depth: int = 2) -> None:
        """Put the tape in place of the generators among these values, and their attributes."""
        for name, value in attributes.items():
            kind = type(value)
            if kind is np.random.Generator:
                attributes[name] = self._generator
            elif kind is np.random.RandomState:
                attributes[name] = np.random  # A module's functions are the class's methods.
            elif kind is random.Random:
                attributes[name] = random
            elif (
                depth > 1
                and kind is not _Generator
                and kind.__dictoffset__
                and not _is_shared(value)
            ):
                self.connect(vars(value), depth - 1)

    def take_over(self, modules: Iterable[dict[str, Any]]) -> None:
        """Also feed these modules' generators, and `default_rng(None)` and its like.

        It cannot be undone, so it is only for a process that is thrown away.
        """
        for variables in modules:
            self.connect(variables, depth=1)
        replacements = [
            (np.random, "default_rng", self._generator),
            (np.random, "seed", None),
            (random, "seed", None),
            (seeding, "np_random", (self._generator, 0)),
        ]
        for module, name, result in replacements:
            setattr(module, name, _unless_seeded(getattr(module, name), result))


def _is_shared(value: Any) -> bool:
    """A clone holds the very modules, classes and functions that the real env does."""
    return callable(value) or type(value) is type(np)


def _unless_seeded(original: Callable[..., Any], result: Any) -> Callable[..., Any]:
    def replacement(*args: Any, **kwargs: Any) -> Any:
        is_seeded = any(value is not None for value in (*args, *kwargs.values()))
        return original(*args, **kwargs) if is_seeded else result

    return replacement
