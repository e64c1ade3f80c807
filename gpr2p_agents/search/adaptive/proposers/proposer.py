"""What a proposer must offer."""

from collections.abc import Iterator
from typing import Protocol

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.simulation import Simulation


class Proposer(Protocol):
    """Makes and improves one tree's candidate. Each episode gets a copy of it as it was given.

    A slow starter would lose the first comparison, and then never get the steps to do better. It
    may have `first_efforts`, without noise and with it: the decisions' budgets that it may add to
    its first slice of an episode's long first decision.
    """

    name: str

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        """Work in batches, and yield the best candidate so far after each.

        The search stops asking once `sim.budget.left` is spent, and calls this anew in a later
        slice, perhaps from a later root. So keep in `self` whatever should last. Return early if
        there is nothing to do. Under a deadline any batch may be refused, by an exception that
        the search catches.
        """
