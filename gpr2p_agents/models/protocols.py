"""What the search needs from a model that runs in Python."""

from collections.abc import Callable
from typing import Any, Protocol


class Simulator(Protocol):
    """A private, steppable stand-in for the env. One thread uses it at a time."""

    def restore(self, state: Any, seed: int) -> None:
        """Go to `state`, which stays unchanged, and draw all later randomness from `seed`."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        """Take an action of the env's space; give (observation, reward, terminated, truncated)."""

    def snapshot(self) -> Any:
        """The current state, for `restore` on any simulator of the same decision."""


class SimulatedModel(Protocol):
    """Turns observations into states, and makes the simulators that step them."""

    @property
    def name(self) -> str:
        """A few words for reports."""

    @property
    def stochastic(self) -> bool:
        """Whether a step draws random numbers. Read after `root`."""

    @property
    def factory(self) -> Callable[[], Simulator]:
        """Makes simulators, also in other processes (it is sent with cloudpickle).

        Read after `root`. Simulators are kept for as long as this is the same object.
        """

    def root(self, observation: Any, index: int = 0) -> Any:
        """The picklable state behind one observation; `index` is its row in the batch."""
