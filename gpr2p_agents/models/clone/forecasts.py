"""Checks a clone's prediction for the agent's last action against what the real env did.

The prediction is made in hindsight, at the next decision, with the random numbers that the real
step has used up by then. So it is exact in a noisy env too, and no plan sees the future.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpr2p_agents.models.clone import observers
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.generators import GlobalGenerators, Slot, load, save
from gpr2p_agents.models.clone.simulator import CloneSimulator, State

_LASTING = 3  # This many mismatches in a row count as lasting.


@dataclass(frozen=True)
class ForecastResult:
    wrong: list[str]  # where the env is not what was predicted
    ended: bool = False  # whether the predicted step ends the episode, so that a reset follows
    drew: bool = False
    mask: np.ndarray | None = None
    unreadable: tuple[Any, ...] = ()


class Checkpoint:
    """The real env at a decision, with the states of its generators.

    Those would tell a plan the future, so they serve only to repeat a step that the env has taken.
    """

    def __init__(self, capture: Capture, simulator: CloneSimulator, state: State) -> None:
        self.state = state
        self.generators = {Slot.of(x, i): save(x) for i, x in enumerate(capture.generators)}
        draws_globally = simulator.blueprint.global_random
        self.global_generators = GlobalGenerators.save() if draws_globally else None

    def restore(self, simulator: CloneSimulator) -> None:
        simulator.restore(self.state, 0)
        for slot, saved in self.generators.items():
            load(simulator.generators[slot], saved)
        if self.global_generators:
            GlobalGenerators.load(self.global_generators)


class Forecast:
    """Where a decision started from. `action` is set once it has been made."""

    def __init__(self, capture: Capture, simulator: CloneSimulator, state: State) -> None:
        self.action: Any = None
        self._simulator, self._start = simulator, Checkpoint(capture, simulator, state)

    def check(self, capture: Capture, observation: Any) -> ForecastResult:
        simulator = self._simulator
        try:
            self._start.restore(simulator)
            simulator.mark()
            predicted, _, terminated, truncated = simulator.step(self.action)
            drew = simulator.drew()
            wrong = [found.path for found in capture.differences(simulator)]
            if not wrong and not observers.matches(observation, predicted):
                wrong.append("the observation")
            is_from_info = simulator.blueprint.mask_layer is None
            return ForecastResult(
                wrong=wrong,
                ended=terminated or truncated,
                drew=drew,
                mask=simulator.action_mask() if is_from_info and not wrong else None,
                unreadable=tuple(engine.unreadable() for engine in simulator.engines),
            )
        except Exception as error:  # The user may well have taken another action.
            return ForecastResult(wrong=[f"a step that raised {error!r}"])
        finally:
            simulator.release()


@dataclass
class Mismatches:
    """The mismatches of one env.

    A reset, another action or an edit causes one too, and may do so at every step. So a mismatch
    only calls for a rehearsal, which tells those from a fault of the clone.
    """

    in_a_row: int = 0
    lasting: set[str] = field(default_factory=set)  # what was wrong in each of them
    _rehearse_after: int = _LASTING
    _seen: set[str] = field(default_factory=set)

    @property
    def is_lasting(self) -> bool:
        return self.in_a_row >= _LASTING

    def calls_for_rehearsal(self, result: ForecastResult, trusted: bool) -> bool:
        """Count this result. In `trusted` library code, a single mismatch is the user's doing."""
        if result.ended:
            return False
        wrong = set(result.wrong)
        self.lasting = self.lasting & wrong if self.in_a_row else wrong
        self.in_a_row = self.in_a_row + 1 if wrong else 0
        kinds = {re.sub(r"\[.*?\]", "", name) for name in wrong}
        is_new = not trusted and not kinds <= self._seen
        self._seen |= kinds
        if self.in_a_row >= self._rehearse_after:
            self._rehearse_after *= 4
            return True
        return is_new
