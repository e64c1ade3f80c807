"""Improves a policy from several actions a state, tried under the same noise.

This is the "vine" of Schulman et al. (2015): the actions' differences are then not luck. Logits are
fitted to those differences, which is the gradient of the return plus an entropy bonus. Continuous
numbers move toward the better actions, within a trust region around those that were tried.
"""

import math
from typing import Any

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.guides.guide import Policy
from gpr2p_agents.search.adaptive.networks.network import Layers, activations, descend
from gpr2p_agents.search.adaptive.rollouts.control import sample
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW
from gpr2p_agents.search.streams import bits_at


@kernel
def sample_actions(
    layout: np.ndarray,
    policy: Policy,
    outputs: np.ndarray,
    masks: np.ndarray,
    temperatures: np.ndarray,
    seed: int,
) -> np.ndarray:
    """(n, K, D). Where logits take the choices to add up, only one of an action's is heated."""
    count, choices = len(temperatures), np.flatnonzero(layout[KIND] == CHOICE)
    actions, hot = np.empty((len(outputs), count, layout.shape[1])), np.empty(layout.shape[1])
    for b in range(len(outputs)):
        for k, temperature in enumerate(temperatures):
            stream = bits_at(seed, b * count + k)
            noise = temperature if policy.is_joint else 1.0
            sample(layout, policy, outputs[b], masks[b], noise, stream, actions[b, k])
            if len(choices) and temperature > noise:
                sample(layout, policy, outputs[b], masks[b], temperature, stream, hot)
                d = choices[(b + k) % len(choices)]
                actions[b, k, d] = hot[d]
    return actions


@kernel
def to_advantages(
    values: np.ndarray, has_explored: np.ndarray, scales: np.ndarray, weight: float
) -> np.ndarray:
    """Turns `values` (n, K) into them, in units of the running `scales`, which it updates.

    Explored states have a scale of their own, since far more may be at stake there. Each state's
    own spread would be no fair scale: it would hide rare losses.
    """
    squares, counts = np.zeros(2), np.zeros(2)
    for b, row in enumerate(values):
        mean, group = row.mean(), 1 if has_explored[b] else 0
        counts[group] += len(row)
        for k in range(len(row)):
            row[k] -= mean
            squares[group] += row[k] ** 2
    for group in range(2):
        spread = math.sqrt(squares[group] / counts[group])
        if math.isfinite(spread):
            scales[group] += (weight if scales[group] else 1.0) * (spread - scales[group])
    least = scales[0] or scales[1] or 1.0
    for b, k in np.ndindex(values.shape):
        values[b, k] /= max(scales[1 if has_explored[b] else 0], least)
    return values


@kernel
def fit_policy(weights: Layers, moments: Layers, tried: Any, loss: Any, rates: np.ndarray) -> None:
    """A step takes every n-th row, since neighbours are alike."""
    (inputs, actions, advantages), (layout, box, temperature, trust) = tried, loss
    for first, rate in enumerate(rates):
        rows = slice(first, len(inputs), len(rates))
        batch = inputs[rows].copy()
        outputs = activations(weights, batch)
        errors = policy_gradient(
            layout, box, outputs[2], actions[rows], advantages[rows], temperature, trust
        )
        descend(weights, batch, outputs, errors, moments, rate)


@kernel
def policy_gradient(
    layout: np.ndarray,
    box: np.ndarray,
    outputs: np.ndarray,
    actions: np.ndarray,
    advantages: np.ndarray,
    temperature: float,
    trust: float,
) -> np.ndarray:
    """Of the loss in the outputs (n, O), from K actions (n, K, D) and their advantages (n, K).

    Logits are fitted to advantage / temperature, by least squares on the differences within each
    state. A continuous number is pulled toward each action by its advantage plus `trust`.
    """
    n_action, count = layout.shape[1], actions.shape[1]
    errors, misses = np.zeros(outputs.shape, np.float32), np.empty(count)
    starts = np.zeros(n_action + 1, np.int64)  # of each number's outputs
    for d in range(n_action):
        size = int(layout[HIGH, d] - layout[LOW, d]) + 1 if layout[KIND, d] == CHOICE else 1
        starts[d + 1] = starts[d] + size
    for b in range(len(outputs)):
        for k in range(count):
            misses[k] = advantages[b, k]
            for d in range(n_action):
                if layout[KIND, d] == CHOICE:
                    option = starts[d] + int(actions[b, k, d] - layout[LOW, d])
                    misses[k] -= temperature * outputs[b, option]
        misses -= misses.mean()
        for d in range(n_action):
            if layout[KIND, d] == CHOICE:
                for k in range(count):
                    errors[b, starts[d] + int(actions[b, k, d] - layout[LOW, d])] -= misses[k]
                continue
            pull, mean = 0.0, math.tanh(outputs[b, starts[d]])
            own = box[0, d] + box[1, d] * mean
            for k in range(count):
                pull += (misses[k] + trust) * (actions[b, k, d] - own) / max(box[2, d], 1e-300)
            # Only a pull toward a bound fades there, or an early mistake could never be undone.
            errors[b, starts[d]] = -pull * (1 - mean * mean) if pull * mean > 0 else -pull
    return errors
