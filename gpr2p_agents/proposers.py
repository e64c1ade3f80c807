"""The built-in proposers, and what one of your own is made of. Pass them as `proposers=`."""

from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.proposers import (
    DynamicProgramming,
    Linear,
    LongPerturbation,
    Novelty,
    Perturbation,
    Proposer,
    Regulator,
    Rollout,
    Tracking,
    Uct,
)
from gpr2p_agents.search.adaptive.simulation import Simulation

__all__ = [
    "FOREVER",
    "Candidate",
    "DynamicProgramming",
    "Linear",
    "LongPerturbation",
    "Novelty",
    "Perturbation",
    "Proposer",
    "Regulator",
    "Rollout",
    "Simulation",
    "Tracking",
    "Uct",
]
