"""Which way of learning the guide suits a model."""

from gpr2p_agents.search.adaptive.guides.actor_critic import LASTING, WITHIN_EPISODE, ActorCritic
from gpr2p_agents.search.adaptive.guides.policy_iteration import PolicyIteration
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.layout import INTEGER, KIND

Learner = ActorCritic | PolicyIteration


def learner_for(sim: Simulation, is_lasting: bool = False) -> Learner:
    """Critics need continuous actions, and their many updates pay only where steps are costly.

    A guide that `is_lasting` serves many episodes, so it is worth more work for each step.
    """
    if (sim.layout[KIND] < INTEGER).all() and not sim.compiled:
        return ActorCritic(sim, LASTING if is_lasting else WITHIN_EPISODE)
    return PolicyIteration(sim, is_lasting)
