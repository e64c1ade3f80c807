"""The model that plans on an env's traced step, and on its clone where that cannot be trusted."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.roots import Roots
from gpr2p_agents.models.traced.trace import Trace
from gpr2p_agents.search.protocols import Simulator


class TracedModel:
    """The clone copies the env and checks each observation, also while plans use the trace."""

    def __init__(self, env: Any) -> None:
        self._clone = CloneModel(env)
        self._roots = Roots(self._clone, traces=True)
        self.confirm, self.fall_back = self._roots.confirm, self._roots.fall_back

    @property
    def trace(self) -> Trace | None:
        """The one that the last `root` was for."""
        return self._roots.trace

    @property
    def refusal(self) -> str | None:
        """Why all plans use the clone."""
        return self._roots.refusal

    @property
    def name(self) -> str:
        return "traced" if self.trace else self._clone.name

    @property
    def stochastic(self) -> bool:
        return self._roots.is_random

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
        return self._roots.convert_present(self._clone.root(observation, index), index)

    def protected(self, index: int, seed: int, has_hooks: bool) -> AbstractContextManager[None]:
        """A traced step cannot reach what the real env shares."""
        return nullcontext() if self.trace else self._clone.protected(index, seed, has_hooks)
