"""Which way of learning the guide suits a model."""

from dataclasses import replace

from gpr2p_agents.search.adaptive.guides import policy_iteration, restarts, svg, td3
from gpr2p_agents.search.adaptive.guides.actor_critic import ActorCritic, ActorCriticSettings
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.guides.policy_iteration import (
    PolicyIteration,
    PolicyIterationSettings,
)
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.layout import INTEGER, KIND

Learner = ActorCritic | PolicyIteration | restarts.Restarts


def learner_for(sim: Simulation, lasting_steps: int = 0, earlier: Guide | None = None) -> Learner:
    """Gradients need continuous actions, and their many updates pay only where steps are costly.

    A guide that gets `lasting_steps` of `learn` serves many episodes, so it is worth more work for
    each. It goes on with the kind of critics of an `earlier` one, as a few rollouts miss endings.
    """
    if sim.compiled or (sim.layout[KIND] >= INTEGER).any():
        settings = policy_iteration.LASTING if lasting_steps else PolicyIterationSettings()
        return PolicyIteration(sim, replace(settings, n_replays=0 if sim.compiled else 6))
    if not lasting_steps:
        return svg.Svg(sim, ActorCriticSettings())
    uses_td3 = not sim.lengths.can_end_early
    if earlier is not None and earlier.value.scale > 0:  # A linear law has no critics.
        uses_td3 = earlier.value.takes_actions
    if uses_td3:
        return td3.Td3(sim, td3.LASTING)
    if earlier is None and (count := restarts.SETTINGS.count(lasting_steps)) > 1:
        return restarts.Restarts([svg.Svg(sim, svg.LASTING) for _ in range(count)])
    return svg.Svg(sim, svg.LASTING)
