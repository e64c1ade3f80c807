"""The model that plans on an env's traced step, and on its clone where that cannot be trusted."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.library import Library
from gpr2p_agents.models.traced.trace import Trace
from gpr2p_agents.search.protocols import Simulator

_PLAIN_CLONES = ("clone (attributes)", "clone (get_state/set_state)")


class TracedModel:
    """The clone copies the env and vets each observation, also while plans use the trace."""

    def __init__(self, env: Any) -> None:
        self._clone = CloneModel(env)
        self.trace: Trace | None = None  # the one that the last `root` was for
        self.refusal: str | None = None  # why all plans use the clone
        self._library: Library | None = None
        self._simulator: Any = None
        self._root: tuple[Any, Any] = None, None  # the last, as the clone's state and the trace's

    @property
    def name(self) -> str:
        return "traced" if self.trace else self._clone.name

    @property
    def stochastic(self) -> bool:
        return self.trace.factory.program.is_random if self.trace else self._clone.stochastic

    @stochastic.setter
    def stochastic(self, value: bool) -> None:
        """A search of the clone may reach a draw that no check had. A trace knows all its draws."""
        self._clone.stochastic = value

    @property
    def thread_safe(self) -> bool:
        return self.trace is not None or self._clone.thread_safe

    @property
    def factory(self) -> Callable[[], Simulator]:
        return self.trace.factory if self.trace else self._clone.factory

    def __getattr__(self, name: str) -> Any:
        """The clone's optional methods: `note_action`, `fingerprint`, `allow` and the like."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._clone, name)

    def root(self, observation: Any, index: int = 0) -> Any:
        cloned = self._clone.root(observation, index)
        self.trace = None
        # An env that will reset itself ignores the action, which only the clone knows.
        if self.refusal or getattr(cloned, "last_outcome", None):
            return cloned
        try:
            self.trace, state = self._traced_root(cloned, index)
        except UntraceableError as refusal:
            self._refuse(str(refusal))
            return cloned
        self._root = cloned, state
        return state

    def protected(self, index: int, seed: int, has_hooks: bool) -> AbstractContextManager[None]:
        """A traced step cannot reach what the real env shares."""
        return nullcontext() if self.trace else self._clone.protected(index, seed, has_hooks)

    def confirm(self, plans: Sequence[np.ndarray], index: int, is_new_episode: bool) -> bool:
        """Whether the clone agrees on these flat actions (T, D) from the last root.

        If not, the next `root` is for the clone or a better trace, and the search must start anew.
        """
        if self.trace is None or self._library is None:
            return self._clone.confirm(plans, index, is_new_episode)
        try:
            with self._clone.shared(index).protected():
                return self._library.confirm(self._simulator, *self._root, plans, is_new_episode)
        except UntraceableError as refusal:
            self._refuse(str(refusal))
            return False

    def fall_back(self) -> bool:
        """Give up the trace of the last `root`. False if that was for the clone already.

        For a search that meets a reward of NaN, and then starts again. The next `root` unrolls any
        loop further, or else is for the clone, which raises the env's own exception or copes with
        what the trace could not.
        """
        if self.trace is None or self._library is None:
            return False
        if not self._library.unroll_further():
            self._refuse("A traced step failed in a plan.")
        return True

    def _refuse(self, reason: str) -> None:
        self.refusal = reason
        self.trace = self._library = self._simulator = None

    def _traced_root(self, cloned: Any, index: int) -> tuple[Trace, Any]:
        if (blueprint := self._clone.factory) is not getattr(self._simulator, "blueprint", None):
            refuse_native(self._clone.name, blueprint)
            self._simulator = blueprint()
        space = self._clone.row(index)[0].action_space
        if self._library is None or not self._library.serves(space):
            self._library = Library(space)
        with self._clone.shared(index).protected():
            return self._library.root(self._simulator, cloned)


def refuse_native(clone_name: str, blueprint: Any) -> None:
    """Spares building a simulator, which can take seconds, for a step that is not all Python."""
    if clone_name not in _PLAIN_CLONES or any(blueprint.handles):
        raise UntraceableError(
            "The env steps a native simulator",
            "Only Python and NumPy are traced; a `CompiledModel` can stand in for the env",
        )
