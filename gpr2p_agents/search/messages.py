"""What passes between a search and the workers that grow its trees."""

import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, Self

from gymnasium import spaces

from gpr2p_agents.search.hooks import BatchedHook
from gpr2p_agents.search.protocols import BatchedSimulators, CompiledSimulators, Hook, Simulator
from gpr2p_agents.settings import Settings


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that stays the same between decisions. Workers keep the engine that it builds."""

    build_engine: Callable[["Recipe", Any], "Engine"]  # from the recipe and its first task
    settings: Settings
    random: bool  # whether the model is known to draw random numbers
    action_space: spaces.Space
    factory: Callable[[], Simulator]
    policy: Hook | None
    value: Hook | None
    thread_safe: bool
    mutable: bool  # whether the user may change a part in place, as by training it
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def stochastic(self) -> bool:
        """Whether to plan for randomness: the user's word, or else the model's."""
        return self.random if self.settings.stochastic is None else self.settings.stochastic

    @cached_property
    def compiled(self) -> bool:
        no_hooks = self.policy is None and self.value is None
        return no_hooks and isinstance(self.factory, CompiledSimulators)

    @cached_property
    def batched(self) -> bool:
        has_network = isinstance(self.policy, BatchedHook) or isinstance(self.value, BatchedHook)
        return has_network or isinstance(self.factory, BatchedSimulators)


class Task(Protocol):
    """Work for trees `first` to `first + n_trees`. A pool shares it out by changing those two."""

    @property
    def first(self) -> int: ...

    @property
    def n_trees(self) -> int: ...

    @property
    def seconds(self) -> float | None:
        """The time allowed, under a time budget."""

    @property
    def size(self) -> int:
        """How much work it is, in any unit that holds for all tasks of a recipe."""

    def _replace(self, *, first: int, n_trees: int) -> Self: ...


class Result(Protocol):
    """What came of a task. It depends on the task alone, not on the worker."""

    @property
    def steps(self) -> int:
        """How many steps were simulated."""


class Engine(Protocol):
    def run(self, task: Any, cancel: threading.Event | None = None) -> Any:
        """The task's `Result`. Once `cancel` is set, nobody reads it."""


Runner = Callable[[Recipe, Any], Sequence[Any]]
"""Runs a task on some workers. Gives the results of its shares, in the order of the trees."""
