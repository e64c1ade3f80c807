"""An episode's times on the processor, which other programs on the machine do not lengthen."""

import time
from dataclasses import dataclass
from typing import Any

from gpr2p_agents.agent import RootParallelMCTSAgent
from gpr2p_agents.decision import Decision
from gpr2p_agents.evaluation.episodes import Episode


@dataclass(frozen=True, kw_only=True)
class TimedEpisode(Episode):
    """CPU seconds, summed over the episode. A record of format 1 has none."""

    search_cpu_time: float | None = None
    aggregation_cpu_time: float | None = None

    @property
    def search_cost(self) -> float:
        """CPU time where it was recorded, else elapsed time."""
        return self.search_time if self.search_cpu_time is None else self.search_cpu_time

    @property
    def aggregation_cost(self) -> float:
        cpu_time = self.aggregation_cpu_time
        return self.aggregation_time if cpu_time is None else cpu_time

    @property
    def cost(self) -> float:
        return self.search_cost + self.aggregation_cost


class TimedAgent:
    """An agent with the serial backend, and the CPU time that its decisions have taken.

    A decision's CPU time is divided between search and aggregation as its elapsed time was. The
    system interrupts each part in proportion to its length, so the sums are right on average.
    """

    def __init__(self, agent: RootParallelMCTSAgent) -> None:
        self._agent = agent
        self._search = self._aggregation = 0.0

    @property
    def hidden(self) -> tuple[str, ...]:
        return self._agent.hidden

    def plan(self, *args: Any, **kwargs: Any) -> Decision:
        began = time.thread_time()
        decision = self._agent.plan(*args, **kwargs)
        cpu_time = time.thread_time() - began
        share = decision.aggregation_time / (decision.search_time + decision.aggregation_time)
        self._aggregation += share * cpu_time
        self._search += (1 - share) * cpu_time
        return decision

    def add_times(self, episode: Episode) -> TimedEpisode:
        return TimedEpisode(
            **vars(episode), search_cpu_time=self._search, aggregation_cpu_time=self._aggregation
        )
