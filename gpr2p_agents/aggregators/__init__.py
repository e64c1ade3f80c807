"""From the root statistics of all trees to one action.

An aggregator is any callable `(RootStatistics, action_space) -> action`.
"""

from gpr2p_agents.aggregators.auto import GPR2PAuto
from gpr2p_agents.aggregators.counting import MajorityVote, Max, MostVisited
from gpr2p_agents.aggregators.gpr2p import GPR2P
from gpr2p_agents.aggregators.similarity import SimilarityMerge, SimilarityVote
from gpr2p_agents.aggregators.statistics import RootStatistics

__all__ = [
    "GPR2P",
    "GPR2PAuto",
    "MajorityVote",
    "Max",
    "MostVisited",
    "RootStatistics",
    "SimilarityMerge",
    "SimilarityVote",
]
