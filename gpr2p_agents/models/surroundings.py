"""What a copy's `reset` shares with the real env: global generators, and variables of its code."""

import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpr2p_agents.models.clone.generators import (
    GlobalGenerators,
    divert_global_generators,
    is_generator,
    load,
    position,
    reseed,
    save,
)
from gpr2p_agents.models.clone.shared import Code, SharedState, is_users, refreshed


class Surroundings:
    """The clone guards only what a step can reach, and a reset may reach more."""

    def __init__(self, code: Code) -> None:
        classes = [base for cls in code.layers for base in cls.__mro__]
        classes = [cls for cls in classes if is_users(cls, code.layers)]
        members = (member for cls in classes for member in vars(cls).values())
        methods = [member for member in members if isinstance(member, types.FunctionType)]
        self._wider = code._replace(held=(*code.held, *methods))
        self.modules = list({id(x.__globals__): x.__globals__ for x in methods}.values())
        variables = [x for names in (*self.modules, *map(vars, classes)) for x in names.values()]
        self._generators = [x for x in variables if is_generator(type(x))]
        self._globals = GlobalGenerators()
        self._shared: SharedState | None = None

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Whatever is done to them inside is undone."""
        self._shared = shared = refreshed(self._shared, self._wider)
        saved = [(generator, save(generator)) for generator in self._generators]
        outer, self._globals = self._globals, GlobalGenerators()  # These blocks may be nested.
        self._globals.borrow()
        try:
            yield
        finally:
            for generator, state in saved:
                load(generator, state)
            for change in shared.changes():
                # The state of a copy's own simulator may lie anywhere, and has to last.
                if change.is_generator or not shared.code.own_simulators:
                    change.put_back()
            self._globals.give_back()
            self._globals = outer

    @contextmanager
    def protected(self, seed: int) -> Iterator[None]:
        """Around steps: as in a search, a change is undone and raises a `CloneError`."""
        self._shared = shared = refreshed(self._shared, self._wider)
        with divert_global_generators(seed), shared.protected():
            yield

    def reseed(self, seed: int) -> None:
        """Only while they are borrowed."""
        self._globals.reseed(seed)
        for number, generator in enumerate(self._generators):
            reseed(generator, seed, f"shared{number}")

    def position(self) -> list[Any]:
        """Compares unequal once one of the generators has been drawn from."""
        return [GlobalGenerators.position(), *map(position, self._generators)]
