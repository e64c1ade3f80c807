"""The ways of proposing a tree's trials, one file each."""

from gpr2p_agents.search.tree.proposals.independent import INDEPENDENT
from gpr2p_agents.search.tree.proposals.proposal import Proposal
from gpr2p_agents.search.tree.proposals.variations import VARIATIONS
from gpr2p_agents.settings import Settings


def choose_proposal(settings: Settings, stochastic: bool) -> Proposal:
    return VARIATIONS if settings.refine and not stochastic else INDEPENDENT
