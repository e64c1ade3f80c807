"""From what a rollout observes to its next action. All three engines share this."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.candidates import Table
from gpr2p_agents.search.adaptive.guides.guide import Policy, encode
from gpr2p_agents.search.adaptive.networks.network import Layers, forward, room_for
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW, MASK_START, allowed, leaves_a_choice
from gpr2p_agents.search.streams import bits_at, normal, uniform

_MOST_PREVIEWS = 8  # of a shield, for each step of a rollout and a few more


class Control(NamedTuple):
    """A family of C candidates, as compiled code reads it, and which of them B rollouts play."""

    layout: np.ndarray
    actions: np.ndarray  # (C, T, D)
    gains: np.ndarray  # (C or 1, D, F), or F = 0 for none
    handover: int
    table: Table
    policy: Policy
    shield: float  # as a guide's
    history_key: np.uint64  # of the episode before the root
    limit: int  # the time at which the episode is cut off
    members: np.ndarray  # (B,)
    noise: np.ndarray  # (B,) how much the policy explores; at 1 it samples as it was trained to
    seed: int  # of the first one's exploration; the others' count up from it


class Scratch(NamedTuple):
    """Room for steering a batch of B rollouts, up to `width` of them at a time."""

    inputs: np.ndarray
    activations: Layers
    keys: np.ndarray  # (B,) of the histories
    advice: np.ndarray  # (B, D) the actions of the user's policy; (0, D) without one

    @classmethod
    def of(cls, control: Control, width: int, has_advice: bool = False) -> "Scratch":
        weights, size = control.policy.weights, len(control.members)
        return cls(
            inputs=np.empty((width, max(len(weights[0]) - 1, 0)), np.float32),
            activations=room_for(weights, width),
            keys=np.zeros(size, np.uint64),
            advice=np.zeros((size * has_advice, control.layout.shape[1])),
        )


# Counting references, and passing the tuples in a call, would take most of its time.
@functools.partial(kernel, _nrt=False, forceinline=True)
def steer(control: Control, scratch: Scratch, played: Any, rows: np.ndarray, t: int) -> None:
    """Set step `t`'s action of these rollouts."""
    if played.features.shape[1]:
        for b in rows:
            record(played, b, t)
    if t < control.handover:
        _follow_plan(control, played, rows, t)
    else:
        _follow_policy(control, scratch, played, rows, t)


@inline
def record(played: Any, b: int, t: int) -> None:
    features, masks = played.last.features, played.last.masks
    for f in range(features.shape[1]):
        played.features[b, t, f] = features[b, f]
    for m in range(masks.shape[1]):
        played.masks[b, t, m] = masks[b, m]


@inline
def rule_out(control: Control, played: Any, b: int, t: int) -> bool:
    """Mask this step's action, a single choice, unless it is the last or previews have run out."""
    if played.previews[b] >= _MOST_PREVIEWS * (t + 4):
        return False
    mask, option = played.last.masks[b], int(played.actions[b, t, 0] - control.layout[LOW, 0])
    mask[option] = False
    mask[option] = not leaves_a_choice(control.layout, mask)
    return not mask[option]


@inline
def _follow_plan(control: Control, played: Any, rows: np.ndarray, t: int) -> None:
    features, masks, members = played.last.features, played.last.masks, control.members
    step = min(t, control.actions.shape[1] - 1)
    for d in range(control.layout.shape[1]):
        planned, gains = control.actions[:, step, d], control.gains[:, d]
        actions = played.actions[:, t, d]
        for b in rows:
            wanted = planned[members[b]]
            if gains.shape[1]:
                feedback, law = 0.0, gains[min(members[b], len(gains) - 1)]
                for f in range(len(law)):
                    feedback += law[f] * features[b, f]
                wanted += feedback if abs(feedback) < 1e300 else 0.0
            actions[b] = allowed(control.layout, d, wanted, masks[b])


@inline
def _follow_policy(
    control: Control, scratch: Scratch, played: Any, rows: np.ndarray, t: int
) -> None:
    features, masks = played.last.features, played.last.masks
    policy, table, keys = control.policy, control.table, scratch.keys
    if len(policy.weights[0]):
        for k, b in enumerate(rows):
            left = control.limit - played.last.times[b] - t
            encode(policy.scaling, features[b], left, scratch.inputs[k])
        forward(policy.weights, scratch.inputs[: len(rows)], scratch.activations)
    for k, b in enumerate(rows):
        action, stream, slot = played.actions[b, t], bits_at(control.seed + np.int64(b), t), -1
        if len(table.keys):
            keys[b] = keys[b] if t else control.history_key
            key = key_of(keys[b] if table.by_history else np.uint64(0), features[b])
            slot = slot_of(table.keys, key)
            if table.keys[slot] != key or uniform(bits_at(stream, -1)) < control.noise[b]:
                slot = -1
        if slot >= 0:
            for d in range(len(action)):
                action[d] = table.actions[slot, d]
        elif len(scratch.advice):
            for d in range(len(action)):
                action[d] = scratch.advice[b, d]
        else:
            outputs = scratch.activations[2][k]
            sample(control.layout, policy, outputs, masks[b], control.noise[b], stream, action)
        for d in range(len(action)):
            if t < control.actions.shape[1]:
                action[d] += control.actions[control.members[b], t, d]
            action[d] = allowed(control.layout, d, action[d], masks[b])
        if table.by_history:
            keys[b] = key_after(keys[b], features[b], action)


@functools.partial(kernel, _nrt=False, forceinline=True)
def sample(
    layout: np.ndarray,
    policy: Policy,
    outputs: np.ndarray,
    mask: np.ndarray,
    noise: float,
    stream: Any,
    action: np.ndarray,
) -> None:
    """Set `action` by a policy's outputs, which count as 0 if there are none."""
    box, start = policy.box, 0
    if policy.is_joint:
        _combination(layout, outputs, mask, noise, stream, action)
        return
    for d in range(len(action)):
        if layout[KIND, d] == CHOICE:
            count, flags = int(layout[HIGH, d] - layout[LOW, d]) + 1, int(layout[MASK_START, d])
            logits, options = outputs[start : start + count], mask[flags : flags + count]
            action[d] = layout[LOW, d] + _option(logits, options, noise, bits_at(stream, d))
            start += count
        else:
            action[d] = box[0, d] + (box[1, d] * _tanh(outputs[start]) if len(outputs) else 0.0)
            if noise:
                action[d] += noise * box[2, d] * normal(bits_at(stream, d))
            start += 1


@inline
def _tanh(output: float) -> float:
    """To float32's precision, by one exponential."""
    x = min(np.float64(output), 20.0)
    return x if abs(x) < 1e-4 else 1 - 2 / (math.exp(2 * x) + 1)


@inline
def _option(logits: np.ndarray, mask: np.ndarray, temperature: float, bits: Any) -> int:
    """An allowed option, by a softmax: the best of the logits plus Gumbel noise."""
    best, highest = 0, -math.inf
    for option in range(len(mask)):
        if mask[option]:
            score = _score(logits, option, temperature, bits)
            if score > highest:
                best, highest = option, score
    return best


@functools.partial(kernel, _nrt=False)
def _combination(
    layout: np.ndarray,
    logits: np.ndarray,
    mask: np.ndarray,
    temperature: float,
    bits: Any,
    action: np.ndarray,
) -> None:
    """The same among whole actions."""
    best, highest, count = 0, -math.inf, 1
    for d in range(len(action)):
        count *= int(layout[HIGH, d] - layout[LOW, d]) + 1
    for place in range(count):
        score = _score(logits, place, temperature, bits)
        if score > highest and _unravel(layout, place, mask, action):
            best, highest = place, score
    _unravel(layout, best, mask, action)


@inline
def _unravel(layout: np.ndarray, place: int, mask: np.ndarray, action: np.ndarray) -> bool:
    """Set `action` to the one at this place in `all_actions`. Says whether the mask allows it."""
    is_allowed = True
    for d in range(len(action) - 1, -1, -1):
        place, option = divmod(place, int(layout[HIGH, d] - layout[LOW, d]) + 1)
        action[d] = layout[LOW, d] + option
        is_allowed &= mask[int(layout[MASK_START, d]) + option]
    return is_allowed


@inline
def _score(logits: np.ndarray, option: int, temperature: float, bits: Any) -> float:
    score = logits[option] if len(logits) else 0.0
    if temperature:
        score += temperature * _GUMBELS[bits_at(bits, option) >> np.uint64(52)]
    return score


_GUMBELS = -np.log(-np.log((np.arange(4096) + 0.5) / 4096))  # quantiles


@inline
def key_of(earlier: Any, numbers: np.ndarray) -> Any:
    """A hash that is never 0."""
    key = earlier
    for number in numbers:
        key = bits_at(key ^ np.float64(number + 0.0).view(np.uint64), 0)
    return key | np.uint64(1 << 63)


@kernel
def key_after(earlier: np.uint64, features: np.ndarray, action: np.ndarray) -> np.uint64:
    """Of a history with one more step. The steps' order makes no difference."""
    return earlier + key_of(key_of(np.uint64(0), features), action)


@inline
def slot_of(keys: np.ndarray, key: Any) -> Any:
    """The key's slot, or the empty one that it would get. One must be empty."""
    slot = np.int64(key & np.uint64(len(keys) - 1))
    while keys[slot] != 0 and keys[slot] != key:
        slot = (slot + 1) & (len(keys) - 1)
    return slot
