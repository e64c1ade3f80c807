"""Ways of making candidates, a file each."""

from typing import Any

from gpr2p_agents.search.adaptive.proposers.dynamic_programming import DynamicProgramming
from gpr2p_agents.search.adaptive.proposers.linear import Linear
from gpr2p_agents.search.adaptive.proposers.novelty import Novelty
from gpr2p_agents.search.adaptive.proposers.perturbation import LongPerturbation, Perturbation
from gpr2p_agents.search.adaptive.proposers.proposer import Proposer
from gpr2p_agents.search.adaptive.proposers.regulator import Regulator
from gpr2p_agents.search.adaptive.proposers.rollout import Rollout
from gpr2p_agents.search.adaptive.proposers.tracking import Tracking
from gpr2p_agents.search.adaptive.proposers.uct import Uct
from gpr2p_agents.settings import Settings

_WITHIN_HORIZON: list[Any] = [Rollout, Perturbation, Regulator]
_LOOKING_AHEAD: list[Any] = [LongPerturbation, Uct, DynamicProgramming, Novelty, Tracking, Linear]
_BY_NAME = {kind.name: kind for kind in _WITHIN_HORIZON + _LOOKING_AHEAD}


def proposers_for(settings: Settings) -> list[Proposer]:
    if settings.proposers is None:
        return [kind() for kind in _WITHIN_HORIZON + _LOOKING_AHEAD * settings.look_ahead]
    return [_BY_NAME[x]() if isinstance(x, str) else x for x in settings.proposers]
