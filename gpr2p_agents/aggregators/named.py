"""The aggregator that a `Settings` asks for."""

from gymnasium import spaces

from gpr2p_agents.aggregators.auto import GPR2PAuto
from gpr2p_agents.aggregators.counting import MajorityVote, Max, MostVisited
from gpr2p_agents.aggregators.gpr2p import GPR2P
from gpr2p_agents.aggregators.similarity import SimilarityMerge, SimilarityVote
from gpr2p_agents.aggregators.statistics import Aggregator
from gpr2p_agents.settings import Settings

BUILT_IN = (GPR2P, GPR2PAuto, MajorityVote, Max, MostVisited, SimilarityMerge, SimilarityVote)


def make_aggregator(settings: Settings, action_space: spaces.Space) -> Aggregator:
    """Build it, and refuse an action space that it cannot serve."""
    aggregator = settings.aggregator
    if isinstance(aggregator, str):
        gp = settings.signal_variance, settings.length_scale, settings.noise_variance
        aggregator = {
            "gpr2p_auto": GPR2PAuto(),
            "gpr2p": GPR2P(*gp, settings.threshold, ucb=settings.ucb),
            "gpr2p_ea": GPR2P(*gp, settings.threshold, ucb=settings.ucb, existing_actions=True),
            "similarity_merge": SimilarityMerge(settings.merge_phi),
            "similarity_vote": SimilarityVote(settings.vote_phi),
            "max": Max(),
            "most_visited": MostVisited(),
            "majority_vote": MajorityVote(),
        }[aggregator]
    if isinstance(aggregator, BUILT_IN) and hasattr(aggregator, "check"):
        aggregator.check(action_space)
    return aggregator
