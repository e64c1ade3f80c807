"""From a trial's offsets and what it observes, to its next action."""

import math

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.networks import actor_output
from gpr2p_agents.search.layout import allowed


@inline
def feedback(gains: np.ndarray, features: np.ndarray, b: int, t: int, d: int) -> float:
    total = 0.0
    for f in range(gains.shape[2]):
        total += gains[b, d, f] * features[b, t, f]
    return total if math.isfinite(total) else 0.0


@kernel
def steer(
    layout: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    actor: np.ndarray,
    features: np.ndarray,
    actions: np.ndarray,
    mask: np.ndarray,
    b: int,
    t: int,
) -> None:
    """Set the action of trial `b` at step `t`. It must hold the user's policy's, or zeros."""
    if len(actor):
        actor_output(actor, features[b, t], actions[b, t])
    for d in range(layout.shape[1]):
        base = actions[b, t, d] + feedback(gains, features, b, t, d)
        actions[b, t, d] = allowed(layout, d, base + offsets[b, t, d], mask)
        offsets[b, t, d] = actions[b, t, d] - base


@kernel
def steer_rows(
    layout: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    actor: np.ndarray,
    features: np.ndarray,
    actions: np.ndarray,
    masks: np.ndarray,
    rows: np.ndarray,
    t: int,
) -> None:
    for b in rows:
        steer(layout, offsets, gains, actor, features, actions, masks[b], b, t)
