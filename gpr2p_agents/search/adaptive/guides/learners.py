"""Which way of learning the guide suits a model."""

from dataclasses import replace

from gpr2p_agents.search.adaptive.guides import policy_iteration, svg, td3
from gpr2p_agents.search.adaptive.guides.actor_critic import ActorCritic
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.guides.policy_iteration import (
    PolicyIteration,
    PolicyIterationSettings,
)
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.layout import INTEGER, KIND

Learner = ActorCritic | PolicyIteration


def learner_for(sim: Simulation, is_lasting: bool = False, earlier: Guide | None = None) -> Learner:
    """Gradients need continuous actions, and their many updates pay only where steps are costly.

    A guide that `is_lasting` serves many episodes, so it is worth more work for each step. It
    goes on with the kind of critics that an `earlier` one has, as a few rollouts can miss endings.
    """
    if sim.compiled or (sim.layout[KIND] >= INTEGER).any():
        settings = policy_iteration.LASTING if is_lasting else PolicyIterationSettings()
        return PolicyIteration(sim, replace(settings, n_replays=0 if sim.compiled else 6))
    if not is_lasting:
        return svg.Svg(sim, svg.SvgSettings())
    uses_td3 = not sim.lengths.can_end_early
    if earlier is not None and earlier.value.scale > 0:  # A linear law has no critics.
        uses_td3 = earlier.value.takes_actions
    return td3.Td3(sim, td3.LASTING) if uses_td3 else svg.Svg(sim, svg.LASTING)
