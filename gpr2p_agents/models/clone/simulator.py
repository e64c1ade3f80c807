"""A private copy of an env that jumps between saved states."""

import copy
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.models.clone.engines.base import Engine
from gpr2p_agents.models.clone.errors import CloneError
from gpr2p_agents.models.clone.generators import (
    Generators,
    GlobalGenerators,
    generators_in,
    position,
    reseed,
)
from gpr2p_agents.models.clone.loans import Loan
from gpr2p_agents.models.clone.masks import allowed, count_flags, flat_mask, reported_mask
from gpr2p_agents.models.clone.packing import Packed, Packer
from gpr2p_agents.models.clone.shared import Code, SharedState, constructing, refreshed
from gpr2p_agents.models.clone.tables import Table
from gpr2p_agents.models.outcomes import as_reward

Outcome = tuple[Any, float, bool, bool]


class State(NamedTuple):
    """All that a step can change, apart from the random generators."""

    blueprint: int  # the checksum of the blueprint whose parts it names
    names: list[tuple[str, ...]]  # each layer's attributes
    values: Packed  # their values, what `get_state` gave, the engines' states, and aliased rows
    mask: np.ndarray | None = None  # None leaves it to the env's `action_masks()`, if any
    unreadable: tuple[Any, ...] = ()  # for each engine's `assume`
    last_outcome: Outcome | None = None  # if the episode is over, and the next step only resets


@dataclass(eq=False)
class Blueprint:
    """All that a step cannot change. Calling it builds a simulator."""

    parts: Packed  # the layers come first, outermost first
    checksum: int
    handles: tuple[frozenset[str], ...]  # per layer, the attributes that each clone makes itself
    hooks: bool
    code: Code
    global_random: bool = False
    mask_layer: int | None = None  # the outermost with `action_masks`
    tables: list[Table] = field(default_factory=list)  # that other processes get with it
    _shared: SharedState | None = None

    def __call__(self) -> "CloneSimulator":
        with constructing(self.code) if any(self.handles) else nullcontext():
            return CloneSimulator(self)

    def protected(self) -> AbstractContextManager[None]:
        """For a search in a worker process, which has classes and modules of its own."""
        self._shared = refreshed(self._shared, self.code)
        return self._shared.protected()

    def __getstate__(self) -> dict[str, Any]:
        tables = [table.send_ahead() for table in self.tables]
        return vars(self) | {"tables": tables, "_shared": None}


class _RestoredInfo(dict[str, Any]):
    """Takes the place of a step's info after a restore, if the state carried its own mask."""


class CloneSimulator:
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self.generators = Generators()
        self.engines: list[Engine]
        self._parts, self.engines = blueprint.parts.unpack([], self.generators)
        self._index = {id(part): i for i, part in enumerate(self._parts)}
        self.layers = self._parts[: len(blueprint.handles)]
        self._outer, self._base = self.layers[0], self.layers[-1]
        self._globals = GlobalGenerators() if blueprint.global_random else None
        self._makes_generators = blueprint.hooks or any(blueprint.handles)
        self._watched: list[Any] = []
        self._positions: list[Any] = []
        self._observation: Any = None  # with the info, of the last step since a restore
        self._info: Any = None
        self._loans: list[Loan] = []
        self._history: list[tuple[Any, ...]] = []  # the calls since a restore that took loans

    def restore(self, state: State, seed: int) -> None:
        if state.blueprint != self.blueprint.checksum:
            raise CloneError(
                "This state is of an env that was built differently. "
                "Read the model's `factory` after each call of `root`."
            )
        self._loans = [loan for loan in state.values.loans.values() if not loan.withdrawn]
        if self._loans:
            self._history = []
            self._retry_with_copies(self._restore, state, seed)
        else:
            self._restore(state, seed)

    def reseed(self, seed: int) -> None:
        if self._loans:
            self._history.append((self._reseed, seed))
        self._reseed(seed)

    def step(self, action: Any) -> Outcome:
        return self._retry_with_copies(self._step, action) if self._loans else self._step(action)

    def snapshot(self) -> State:
        rows = [
            {k: v for k, v in vars(layer).items() if k not in handles} if handles else vars(layer)
            for layer, handles in zip(self.layers, self.blueprint.handles, strict=True)
        ]
        hook_state = self._base.get_state() if self.blueprint.hooks else None
        physics = [engine.get() for engine in self.engines]
        values = [list(row.values()) for row in rows], hook_state, physics, None
        return State(
            blueprint=self.blueprint.checksum,
            names=[tuple(row) for row in rows],
            values=Packer(self._index, self.engines).pack(values),
            mask=None if self._asks_for_mask() else self.action_mask(),
        )

    def action_mask(self) -> np.ndarray | None:
        """The flat mask of the current state, or None if it has none."""
        if self._asks_for_mask():
            ask = self._ask_for_mask
            return self._retry_with_copies(ask) if self._loans else ask()
        return reported_mask(self._observation, self._info, self._n_flags)

    def allowed(self, action: Any, seed: int) -> Any:
        """`action`, or another if the current mask forbids it. None if the mask leaves none."""
        return allowed(action, self._outer.action_space, self.action_mask(), seed)

    def mark(self) -> None:
        """Count draws from here on."""
        self._positions = self._current_positions()

    def drew(self) -> bool:
        """Whether any generator has been drawn from since the last restore."""
        return self._current_positions() != self._positions

    def release(self) -> None:
        """End a search: give back the process-wide state that it borrowed."""
        if self._globals:
            self._globals.give_back()
        for engine in self.engines:
            engine.release()

    def _restore(self, state: State, seed: int) -> None:
        values, hook_state, physics, _ = state.values.unpack(self._parts, self.generators)
        for layer, names, row, handles in zip(
            self.layers, state.names, values, self.blueprint.handles, strict=True
        ):
            # Python looks up attributes fastest under interned names, which pickling loses.
            fresh = dict(zip(map(sys.intern, names), row, strict=True))
            if handles:
                fresh.update({k: v for k, v in vars(layer).items() if k in handles})
            layer.__dict__ = fresh
        self._set_engines(physics)
        if self.blueprint.hooks:
            self.generators.reseed(seed)  # in case `set_state` copies one
            if self._globals:
                self._globals.borrow()
            self._base.set_state(hook_state)
            self._set_engines(physics)  # again, since `set_state` may have set them less exactly
        for engine, unreadable in zip(self.engines, state.unreadable, strict=False):
            engine.set_unreadable(unreadable)
        self._observation = None
        self._info = None if state.mask is None else _RestoredInfo(action_mask=state.mask)
        self._advance = self._outer.step
        if state.last_outcome is not None:
            self._advance = partial(_repeat_outcome, state.last_outcome)
            self._info = _RestoredInfo()
        self._reseed(seed)

    def _set_engines(self, physics: list[Any]) -> None:
        for engine, engine_state in zip(self.engines, physics, strict=True):
            engine.set(engine_state)

    def _reseed(self, seed: int) -> None:
        self.generators.reseed(seed)
        self._base._np_random_seed = seed
        if self._globals:
            self._globals.reseed(seed)
        self._watched = list(self.generators.values())
        if self._makes_generators:  # `set_state` may have made some, or a handle holds them
            found = [generator for layer in self.layers for generator in generators_in(layer)]
            for number, generator in enumerate(found):
                reseed(generator, seed, f"own{number}")
            self._watched += found
        if self.blueprint.hooks and hasattr(self._base, "reseed"):
            self._base.reseed(seed)
        self.mark()

    def _current_positions(self) -> list[Any]:
        found = list(map(position, self._watched))
        return [*found, GlobalGenerators.position()] if self._globals else found

    def _step(self, action: Any) -> Outcome:
        # Some envs clip or scale their action in place, or keep it.
        if type(action) is np.ndarray:
            action = action.copy()
        elif isinstance(action, dict | tuple | list):
            action = copy.deepcopy(action)
        try:
            observation, reward, terminated, truncated, self._info = self._advance(action)
        except ValueError as error:  # raised here, or in a wrapper
            if "(expected 5, got 4)" not in str(error):
                raise
            raise InputTypeError(
                f"{type(self._base).__name__}.step returns four values, as in the old Gym. Return "
                "Gymnasium's five: (observation, reward, terminated, truncated, info)."
            ) from error
        self._observation = observation
        if isinstance(reward, float | int | np.floating):
            return observation, float(reward), bool(terminated), bool(truncated)
        reward = as_reward(reward, f"{type(self._base).__name__}.step")
        return observation, reward, bool(terminated), bool(truncated)

    @cached_property
    def _n_flags(self) -> int:
        return count_flags(self._outer.action_space)

    def _asks_for_mask(self) -> bool:
        return self.blueprint.mask_layer is not None and type(self._info) is not _RestoredInfo

    def _ask_for_mask(self) -> np.ndarray | None:
        masks = self.layers[self.blueprint.mask_layer or 0].action_masks
        return flat_mask(masks() if callable(masks) else masks)

    def _retry_with_copies(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call while the clone holds values that are only lent to it.

        An error may mean that the env wrote to one, or needed a true list. So one loan after
        another is replaced by a copy, and the calls since the restore are repeated, until the error
        goes away. Loans of the kind that the error points to go first, and small ones before large.
        """
        self._history.append((call, *arguments))
        try:
            return call(*arguments)
        except Exception as error:
            failure = error
        blames_table = "read-only" in str(failure)
        suspects = sorted(self._loans, key=lambda x: (isinstance(x, Table) != blames_table, x.size))
        for loan in suspects:
            loan.withdrawn = True
            try:
                results = [call(*arguments) for call, *arguments in self._history]
            except Exception as error:
                failure = error
            else:
                return results[-1]
        for loan in suspects:  # The error is the env's own.
            loan.withdrawn = False
        raise failure


def _repeat_outcome(outcome: Outcome, action: Any) -> tuple[Any, ...]:
    return *outcome, _RestoredInfo()
