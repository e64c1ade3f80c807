"""A private copy of an env that jumps between saved states."""

import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.clone.errors import CloneError
from gpr2p_agents.models.clone.generators import (
    Generators,
    GlobalGenerators,
    generators_in,
    reseed,
)
from gpr2p_agents.models.clone.packing import Engine, Packed, Packer


class State(NamedTuple):
    """All that a step can change, apart from the random generators."""

    blueprint: int  # the checksum of the blueprint whose parts it names
    names: list[tuple[str, ...]]  # each layer's attributes
    values: Packed  # their values, the engines' states, and what `get_state` gave


@dataclass(frozen=True, eq=False)
class Blueprint:
    """All that a step cannot change. Calling it builds a simulator."""

    parts: Packed  # the layers come first, outermost first
    checksum: int
    handles: tuple[frozenset[str], ...]  # per layer, the attributes that each clone makes itself
    hooks: bool
    global_random: bool = False

    def __call__(self) -> "CloneSimulator":
        return CloneSimulator(self)


class CloneSimulator:
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self.generators = Generators()
        self._engines: list[Engine]
        caller = GlobalGenerators()
        if any(blueprint.handles):  # A constructor will run, and may draw from them.
            caller.borrow()
        try:
            self._parts, self._engines = blueprint.parts.unpack([], self.generators)
        finally:
            caller.give_back()
        self._index = {id(part): i for i, part in enumerate(self._parts)}
        self.layers = self._parts[: len(blueprint.handles)]
        self._outer, self._base = self.layers[0], self.layers[-1]
        self._globals = GlobalGenerators() if blueprint.global_random else None

    def restore(self, state: State, seed: int) -> None:
        if state.blueprint != self.blueprint.checksum:
            raise CloneError(
                "This state is of an env that was built differently. "
                "Read the model's `factory` after each call of `root`."
            )
        values, own, physics = state.values.unpack(self._parts, self.generators)
        for layer, names, row, handles in zip(
            self.layers, state.names, values, self.blueprint.handles, strict=True
        ):
            # Python looks up attributes fastest under interned names, which pickling loses.
            fresh = dict(zip(map(sys.intern, names), row, strict=True))
            if handles:
                fresh.update({k: v for k, v in vars(layer).items() if k in handles})
            layer.__dict__ = fresh
        for engine, engine_state in zip(self._engines, physics, strict=True):
            engine.set(engine_state)
        if self.blueprint.hooks:
            self.generators.reseed(seed)  # in case `set_state` copies one
            if self._globals:
                self._globals.borrow()
            self._base.set_state(own)
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        self.generators.reseed(seed)
        self._base._np_random_seed = seed
        if self._globals:
            self._globals.reseed(seed)
        for number, generator in enumerate(self._unpacked_generators()):
            reseed(generator, seed, f"own{number}")
        if self.blueprint.hooks and hasattr(self._base, "reseed"):
            self._base.reseed(seed)

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        if type(action) is np.ndarray:  # Some envs clip or scale it in place, or keep it.
            action = action.copy()
        observation, reward, terminated, truncated, _ = self._outer.step(action)
        return observation, float(reward), bool(terminated), bool(truncated)

    def snapshot(self) -> State:
        rows = [
            {k: v for k, v in vars(layer).items() if k not in handles} if handles else vars(layer)
            for layer, handles in zip(self.layers, self.blueprint.handles, strict=True)
        ]
        own = self._base.get_state() if self.blueprint.hooks else None
        packed = pack_values(Packer(self._index, self._engines), rows, own)
        return State(self.blueprint.checksum, [tuple(row) for row in rows], packed)

    def release(self) -> None:
        """End a search: give the caller's global random state back, if it was borrowed."""
        if self._globals:
            self._globals.give_back()

    def all_generators(self) -> list[Any]:
        return [*self.generators.values(), *self._unpacked_generators()]

    def _unpacked_generators(self) -> list[Any]:
        """Those that no state mentions: `set_state` may have made them, or a handle holds them."""
        if self.blueprint.hooks or any(self.blueprint.handles):
            return [generator for layer in self.layers for generator in generators_in(layer)]
        return []


def pack_values(packer: Packer, rows: list[dict[str, Any]], own: Any) -> Packed:
    physics = _Physics(packer.engines) if packer.engines or packer.adopts else ()
    return packer.pack(([list(row.values()) for row in rows], own, physics))


class _Physics:
    """Reads the engines only when its turn comes, since packing the attributes may find more."""

    def __init__(self, engines: Any) -> None:
        self.engines = engines

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([engine.get() for engine in self.engines],)
