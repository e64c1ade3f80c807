"""Value gradients keep the first gait that they find, and some gaits are far slower than others.

So a long run starts several learners in turn, and goes on with the one whose states are worth most.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gpr2p_agents.search.adaptive.guides.actor_critic import ActorCritic
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import Simulation


@dataclass
class RestartSettings:
    steps: int = 280_000
    """Of each start. By then a slow gait can be told from a fast one."""
    share: float = 0.45
    most: int = 3
    """The starts take at most that share of the run, and are at most so many."""

    def count(self, total_steps: int) -> int:
        return min(int(self.share * total_steps / self.steps), self.most)


SETTINGS = RestartSettings()


class Restarts:
    def __init__(self, learners: list[ActorCritic]) -> None:
        self._current, *self._waiting = learners
        self._finished: list[ActorCritic] = []

    @property
    def guide(self) -> Guide:
        return self._current.guide

    def adopt(self, earlier: Guide) -> None:
        self._current.adopt(earlier)

    def forget_states(self) -> None:
        self._current.forget_states()

    def observe(self, sim: Simulation, played: Trajectories) -> None:
        self._current.observe(sim, played)

    def train(self, sim: Simulation) -> Iterator[None]:
        while True:
            if self._current.age >= SETTINGS.steps and (self._waiting or self._finished):
                self._switch()
            yield next(self._current.train(sim))

    def _switch(self) -> None:
        self._current.forget_states()
        best = max([*self._finished, self._current], key=lambda learner: learner.guide.value.rate)
        if self._waiting:
            self._current, self._finished = self._waiting.pop(0), [best]
        else:
            self._current, self._finished = best, []
