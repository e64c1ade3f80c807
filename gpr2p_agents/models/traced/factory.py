"""A traced step as the searches see it."""

import threading
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.models.traced.graph.native import advance_source
from gpr2p_agents.models.traced.graph.program import Program
from gpr2p_agents.models.traced.inputs.forms import Form
from gpr2p_agents.models.traced.trials import trial_source
from gpr2p_agents.search.protocols import ADVANCE, TERMINATED, TRUNCATED, Stepper
from gpr2p_agents.search.streams import bits_at
from gpr2p_agents.search.tree.forest import SIMULATE

State = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class TracedFactory:
    """Holds only numbers and plain classes, so that it travels to other processes."""

    program: Program  # gives the block's rows, all but those of the action
    observing: Program  # gives the state, reward and end, and the numbers of `observation_form`
    observation_form: Form
    state_size: int
    action_size: int
    observation_size: int
    mask_size: int  # the last rows of the state repeat the mask
    first_choice: int

    has_policy = False

    def __call__(self) -> "TracedSimulator":
        return TracedSimulator(self)

    def stepper(self, state: State) -> Stepper:
        return Stepper(
            advance=_pointer(self._advance(), ADVANCE),
            state_size=self.state_size,
            observation_size=self.observation_size,
            mask_size=self.mask_size,
            nanoseconds=self.program.nanoseconds,
        )

    def simulate(self, state: State) -> Any:
        n_rows = self.action_size + len(self.program.outputs)
        sizes = self.state_size, self.action_size, self.mask_size, n_rows
        name = f"{self._name}_{self.mask_size}_{self.first_choice}".replace("-", "m")
        source = trial_source(self._advance(), sizes, self.first_choice, self.program.is_random)
        return _pointer(_compiled(f"simulate_{name}", source, SIMULATE), SIMULATE)

    @property
    def _name(self) -> str:
        return f"{self.program.digest}_{self.state_size}_{self.action_size}"

    def _advance(self) -> Any:
        after_action = self.state_size + self.action_size
        n_results = len(self.program.outputs) - self.state_size
        rows = [*range(self.state_size), *range(after_action, after_action + n_results)]
        return _compiled(f"advance_{self._name}", advance_source(self.program, rows), ADVANCE)


class TracedSimulator:
    """Steps a trace from Python, without compiling it."""

    def __init__(self, factory: TracedFactory) -> None:
        self._factory = factory

    def restore(self, state: State, seed: int) -> None:
        self._state, self._params = state
        self._seed, self._steps = seed, 0

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        factory, size = self._factory, self._factory.state_size
        with np.errstate(all="ignore"):
            seed, self._steps = bits_at(self._seed, self._steps), self._steps + 1
            results = factory.observing.run(np.append(self._state, action), self._params, seed)
            self._state, (reward, end) = results[:size], results[size : size + 2].tolist()
            numbers = results[size + 2 :]
            # A step that fails has no observation, and its reward of NaN ends the search.
            numbers = np.zeros_like(numbers) if np.isnan(reward) else numbers
            observation = factory.observation_form.rebuild(numbers.tolist())
        return observation, reward, end == TERMINATED, end == TRUNCATED

    def snapshot(self) -> State:
        return self._state, self._params

    def action_mask(self) -> np.ndarray | None:
        size = self._factory.mask_size
        return self._state[-size:] > 0 if size else None


_dispatchers: dict[str, Any] = {}
_lock = threading.RLock()


def _compiled(name: str, source: Any, signature: Any) -> Any:
    """The name stands for all that the source depends on, here and in the cache on disk."""
    with _lock:
        if name not in _dispatchers:
            source.__qualname__ = name
            dispatcher = kernel(source)
            dispatcher.compile(signature)
            _dispatchers[name] = dispatcher
        return _dispatchers[name]


def _pointer(dispatcher: Any, signature: Any) -> Any:
    return numba.types.CompileResultWAP(dispatcher.overloads[signature.args])
