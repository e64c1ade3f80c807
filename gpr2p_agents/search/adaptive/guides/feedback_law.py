"""The regulator's law as a guide, since no trained network comes as close on a linear system."""

import numpy as np

from gpr2p_agents.search.adaptive.allocation import Account
from gpr2p_agents.search.adaptive.guides import guide
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Scaling, Value
from gpr2p_agents.search.adaptive.networks.network import Layers, padded
from gpr2p_agents.search.adaptive.proposers.regulator import Regulator
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.layout import half_widths_of

_EFFORT = 4  # in decisions' budgets: enough for the careful fits that a large system needs
_SHRINKING = 2.0**-30  # of inputs and outputs, so that neither clipping nor tanh bends the law
_NOISE = 0.02  # when it explores, in half widths of the action box


def regulators_guide(sim: Simulation) -> Guide | None:
    """None where no law can be fitted. Its value is zero everywhere."""
    if sim.roots.masks.size:  # A policy gives logits for choices.
        return None
    account = Account(credit=_EFFORT * sim.budget.steps)
    law = account.work(sim, Regulator(fewest_steps=600).propose)
    if law is None or not law.gains.any():
        return None
    policy = linear_policy(sim.layout, sim.features, law.actions[0], law.gains)
    nothing = _zeros(len(sim.features) + guide.N_CLOCKS, padded(1), 1)
    return Guide(policy, Value((nothing,), rate=0.0, scale=0.0, discount=0.0))


def linear_policy(
    layout: np.ndarray, usual: np.ndarray, offset: np.ndarray, gains: np.ndarray
) -> Policy:
    """It acts by offset + gains @ features, most precisely near the `usual` features.

    A network holds that exactly, as relu(y) − relu(−y) = y.
    """
    (n_action, n_features), usual = gains.shape, np.nan_to_num(usual, posinf=0, neginf=0)
    first, second, last = _zeros(n_features + guide.N_CLOCKS, padded(2 * n_action), n_action)
    first[:n_features, : 2 * n_action] = np.hstack([gains.T, -gains.T])
    np.fill_diagonal(second[:-1], 1.0)
    last[: 2 * n_action, :n_action] = np.vstack([np.eye(n_action), -np.eye(n_action)])
    scaling = Scaling(usual, np.full(n_features, _SHRINKING), span=1.0)
    scale, noise = np.full(n_action, 1 / _SHRINKING), _NOISE * half_widths_of(layout)
    return Policy(scaling, (first, second, last), np.array([offset + gains @ usual, scale, noise]))


def _zeros(n_inputs: int, width: int, n_outputs: int) -> Layers:
    return (
        np.zeros((n_inputs + 1, width), np.float32),
        np.zeros((width + 1, width), np.float32),
        np.zeros((width + 1, padded(n_outputs)), np.float32),
    )
