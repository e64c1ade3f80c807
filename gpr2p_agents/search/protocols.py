"""What the search needs from a model. The models implement it; the search imports none of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numba

Hook = Callable[[Any], Any]
"""A function of one observation: the user's rollout policy or value function."""

WIDTH = 32
"""The columns of a block: that many simulations take a step together."""

ADVANCE = numba.none(numba.float64[::1], numba.uint64[::1], numba.float64[::1])
"""The signature of `Stepper.advance`."""

RUNNING, TERMINATED, TRUNCATED = 0, 1, 2

RULED_OUT = -1e30
"""Stands for a return of minus infinity, so that means and differences stay numbers."""


class Belief(NamedTuple):
    """A root where part of the state is unknown. Each scenario starts from one of its states."""

    states: tuple[Any, ...]  # equally likely, and all for the model's present `factory`


class Simulator(Protocol):
    """A private, steppable stand-in for the env. One thread uses it at a time.

    Three methods are optional. `release()` ends a search. `drew()` says whether a random number
    has been drawn since the last restore. `action_mask()` gives the flat mask of the actions that
    the current state allows, as sb3-contrib lays it out, or None if there is none.
    """

    def restore(self, state: Any, seed: int) -> None:
        """Go to `state`, which stays unchanged, and draw all later randomness from `seed`."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        """Take an action of the env's space; give (observation, reward, terminated, truncated)."""

    def snapshot(self) -> Any:
        """The current state, for `restore` on any simulator of the same decision."""


class Stepper(NamedTuple):
    """One step of a compiled model, for a block of simulations.

    `advance(block, seeds, params)` steps the first columns in place, one for each seed. The block
    is a flat array of rows of `WIDTH` numbers, in this order:

        state        read, and replaced by the next state
        action       read: a flat action that the space and the mask allow
        reward       one row, written
        end          one row, written: RUNNING, TERMINATED or TRUNCATED
        observation  written: the numbers of the next observation, in the order of `numbers_in`
        mask         written: 1 for each choice that the next state allows, else 0

    All of a column's random numbers come from its seed. A column that has ended may be stepped
    again, and whatever it then gives is ignored, so no input may make `advance` crash or hang.
    """

    advance: Any  # a function pointer of the type ADVANCE
    state_size: int
    observation_size: int
    mask_size: int  # 0 without masks
    nanoseconds: float  # a step's rough cost, counted from its code: the same on every machine
    observes: bool  # False if the observation's rows only repeat the state


@runtime_checkable
class CompiledSimulators(Protocol):
    """The `factory` of a compiled model. A state is two sequences of floats: (state, params)."""

    def __call__(self) -> Simulator:
        """A simulator that steps the model from Python, for hooks that Numba cannot call."""

    @property
    def has_policy(self) -> bool:
        """Whether `simulate` has a rollout policy of its own."""

    def simulate(self, state: Any) -> Any:
        """For the tree search: a function pointer of the type `forest.SIMULATE`."""

    def stepper(self, state: Any) -> Stepper:
        """For the adaptive search."""


@runtime_checkable
class BatchedSimulators(Protocol):
    """The `factory` of a model that steps many states at once. A state is an array (S,)."""

    def __call__(self) -> Simulator: ...

    def new_rng(self, seed: int) -> Any:
        """The source of randomness for one batch of trials."""

    def step_batch(self, states: Any, actions: Any, seeds: Any, rng: Any) -> tuple[Any, Any, Any]:
        """(next states, rewards, terminated). Rows of equal `seeds` should meet the same noise."""

    def observations(self, states: Any) -> Any:
        """One for each row, for hooks."""


class SimulatedModel(Protocol):
    """Turns observations into states, and makes the simulators that step them.

    A model that reads the env itself also has two more methods. `note_action(action, index)` is
    told each decision's action, so that the next `root` can hold the model to what really came of
    it; None takes that back. `fingerprint(index)` gives a value that is equal for two calls of
    `root` if and only if the env was in the same state at both, its random generators aside.
    """

    @property
    def name(self) -> str:
        """A few words for reports."""

    @property
    def stochastic(self) -> bool:
        """Whether a step is known to draw random numbers. Read after `root`."""

    @property
    def factory(self) -> Callable[[], Simulator]:
        """Makes simulators, also in other processes (it is sent with cloudpickle).

        Read after `root`. Simulators are kept for as long as this is the same object.
        """

    def root(self, observation: Any, index: int = 0) -> Any:
        """The picklable state behind one observation; `index` is its row in the batch."""
