"""Approximate policy iteration, for cheap steps and for discrete actions.

A value network is fitted to the returns of the policy's own rollouts. At their states, several
actions are tried under the same noise (the "vine" of Schulman et al., 2015), so that their
differences are not luck. The policy's log-probabilities are then fitted to those differences,
which is the gradient of the return plus an entropy bonus.
"""

import copy
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.guides import guide
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Standardiser, Value
from gpr2p_agents.search.adaptive.networks.network import Network, adopt_weights
from gpr2p_agents.search.adaptive.rollouts.batch import States, Trajectories, joined
from gpr2p_agents.search.adaptive.rollouts.control import sample
from gpr2p_agents.search.adaptive.simulation import CALL, WEIGHT, Simulation
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW, all_actions
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING
from gpr2p_agents.search.streams import bits_at


@dataclass
class PolicyIterationSettings:
    width: int = 32
    """Of the hidden layers."""
    n_rollouts: tuple[int, int] = (32, 512)
    """That run side by side: the fewest, and the most that a large budget gets."""
    longest_segment: int = 6
    """The steps of an iteration's rollouts, which are summed before the value stands in."""
    exploring_share: float = 0.3
    """Of the segments. They lead to new states, and their returns are not fitted."""
    noise: tuple[float, float] = (1.0, 4.0)
    """The most, relative to the policy's own, in the other segments and in those."""
    n_branches: int = 8
    """The actions that are tried in a state; all of them, if there are no more."""
    branch_depth: int = 8
    """The most steps of such a trial, for a lasting guide on a model without noise; else one. After
    the action the policy takes them, so the value's errors count for less."""
    temperature: float = 0.4
    """The weight of the entropy, relative to the spread of the actions' values."""
    spreads: tuple[float, float] = (0.25, 0.02)
    """Of continuous actions, in half widths of the box: at first, and in the end."""
    scale_weight: float = 0.1
    """Of an iteration, in the scales of values and advantages, which fall fast as it learns."""
    largest_weight: float = 0.5
    """Of the value's last layer, that a change of scale may bring about."""
    learning_rate: float = 8e-3
    half_life: int = 180
    """The iterations until it and the temperature have halved. The spread halves twice as fast."""
    warm_up: int = 20
    """The iterations over which the policy's rate rises, since the first values are noise."""
    first_horizon: float = 5.0
    horizon_doubling: int = 30
    """1 / (1 − discount) at first, and the iterations until it has doubled. Near values settle
    fast and steady the far ones, so it grows with their square."""
    batch_sizes: tuple[int, int] = (128, 64)
    """Of the value and of the policy."""
    replays: tuple[int, int] = (0, 6)
    """Earlier iterations that are fitted again with each new one: on compiled and Python steps."""
    averaged_share: float = 1 / 8
    """Of all iterations so far, that the guide is an average of."""


SETTINGS = PolicyIterationSettings()
_SATURATION = 1.3  # of a continuous output, before tanh


class _Samples(NamedTuple):
    """Of one iteration."""

    inputs: np.ndarray  # of every step
    durations: np.ndarray
    returns: np.ndarray
    branch_inputs: np.ndarray  # (n, ...) of the states where actions were tried
    actions: np.ndarray  # (n, K, D)
    advantages: np.ndarray  # (n, K)


class PolicyIteration:
    def __init__(self, sim: Simulation, is_lasting: bool = False) -> None:
        self._branch_depth = SETTINGS.branch_depth if is_lasting else 1
        layout, n_features = sim.layout, len(sim.features)
        is_short = sim.lengths.limit <= 2 * guide.CLOCK_SPAN
        self._last_discount = min(sim.gamma, 1 - 1e-9 if is_short else 1 - 1 / guide.CLOCK_SPAN)
        span = sim.lengths.limit if is_short else guide.CLOCK_SPAN
        self._standardiser = Standardiser(n_features, span)
        n_inputs = n_features + guide.N_CLOCKS
        self._actor = Network(n_inputs, SETTINGS.width, guide.n_outputs(layout), sim.rng)
        self._critic = Network(n_inputs, SETTINGS.width, 1, sim.rng)
        self._centre, self._reach = guide.centre_of(layout), guide.reach_of(layout)
        self._rate, self._scale, self._advantage_scale = 0.0, 0.0, 0.0
        self._replay = deque[_Samples](maxlen=16)
        self._iterations = 0
        self._averages = copy.deepcopy((self._actor.weights, self._critic.weights, np.zeros(1)))
        self._states: States | None = None

    @property
    def guide(self) -> Guide:
        """A running average of the networks, which is far steadier than they are."""
        newest = self._newest
        actor, critic, rate = self._averages
        value = newest.value._replace(networks=(critic,), rate=float(rate[0]), scale=1.0)
        return Guide(newest.policy._replace(weights=actor), value)

    @property
    def _newest(self) -> Guide:
        first, last = SETTINGS.spreads
        spread = max(first / (1 + 2 * self._iterations / SETTINGS.half_life), last)
        box = np.array([self._centre, self._reach, self._reach * spread])
        policy = Policy(self._standardiser.scaling, self._actor.weights, box)
        critics = (self._critic.weights,)
        return Guide(policy, Value(critics, self._rate, self._scale, self._discount, False))

    def _average(self, weight: float) -> None:
        first, second, last = self._critic.weights
        newest = *self._actor.weights, first, second, last * self._scale, self._rate
        actor, critic, rate = self._averages
        for average, new in zip((*actor, *critic, rate), newest, strict=True):
            average += weight * (new - average)

    @property
    def _discount(self) -> float:
        horizon = SETTINGS.first_horizon * (1 + (self._iterations / SETTINGS.horizon_doubling) ** 2)
        return min(1 - 1 / horizon, self._last_discount)

    def adopt(self, earlier: Guide) -> None:
        """Go on from a guide, if it is of this kind and size."""
        weights = earlier.policy.weights, *earlier.value.networks
        if adopt_weights([self._actor, self._critic], weights):
            self._standardiser.freeze(earlier.policy.scaling)
            self._rate, self._scale = earlier.value.rate, earlier.value.scale
            self._iterations = 4 * SETTINGS.half_life
            self._average(1.0)

    def forget_states(self) -> None:
        self._states = None

    def observe(self, sim: Simulation, played: Trajectories) -> None:
        """Its values are those of its own policy, so it learns from its own rollouts alone."""

    def train(self, sim: Simulation) -> Iterator[None]:
        while True:
            sim.budget.charge(3 * CALL)
            sim.guide = self._newest
            try:
                states = self._refilled(sim)
                samples = _Samples(*self._walk(sim, states), *self._branch(sim, states))
            finally:
                sim.guide = self.guide
            self._replay.append(samples)
            self._iterations += 1
            with np.errstate(all="ignore"):
                self._rescale(samples)
                n_replays = SETTINGS.replays[not sim.compiled]
                for k in -1, *sim.rng.integers(len(self._replay), size=n_replays):
                    self._fit(sim, self._replay[k])
                self._average(min(1 / (SETTINGS.averaged_share * self._iterations), 1.0))
            sim.guide = self.guide
            yield

    def _refilled(self, sim: Simulation) -> States:
        """The running rollouts, and new ones from the root: a few at a time, so ages vary."""
        size = int(np.clip(sim.budget.steps / 200, *SETTINGS.n_rollouts))
        running = [] if self._states is None else [self._states]
        n_cohorts = np.clip(sim.lengths.longest / SETTINGS.longest_segment, 2, 6)
        n_new = math.ceil((size - sum(len(states.times) for states in running)) / n_cohorts)
        new = sim.roots.take(sim.rng.integers(len(sim.roots.times), size=n_new))
        return joined([*running, new])

    def _walk(self, sim: Simulation, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take some steps. Gives their states' inputs, discounted steps left, and returns."""
        size, rng = len(states.times), sim.rng
        # Actions are tried where segments start, so a short episode needs short ones.
        longest = np.clip(sim.lengths.longest // 3, 2, SETTINGS.longest_segment)
        depth = int(rng.integers(longest)) + 1
        explores = rng.random(size) < SETTINGS.exploring_share
        explores[0] = False
        noise = np.where(explores, SETTINGS.noise[1], SETTINGS.noise[0]) * rng.random(size)
        # Noise alone cancels out, so an exploring segment also holds one push throughout.
        strengths = 2 * explores * rng.random(size)
        pushes = strengths[:, None] * self._reach * rng.uniform(-1, 1, (size, len(self._reach)))
        policy = Candidate(pushes[:, None].repeat(depth, axis=1), handover=0)
        seeds = sim.scenarios(size)
        played = sim.extend(
            states, np.arange(size), policy, depth, seeds, noise=noise, record=True, keep=True
        )
        played.returns(sim.gamma)  # refuses NaN
        goes_on = sim.rng.random(size) > depth / (2 * guide.CLOCK_SPAN)
        self._states = played.last.take(np.flatnonzero(goes_on & (played.ends == RUNNING)))
        returns = _returns_to_go(
            played.rewards, played.lengths, sim.outlooks(played), self._discount
        )
        b, t = np.nonzero(np.arange(depth) < (played.lengths * ~explores)[:, None])
        left = np.maximum(sim.lengths.limit - states.times[b] - t, 1)
        if self._iterations < SETTINGS.half_life:  # later changes would only disturb the networks
            self._standardiser.add(played.features[b, t])
        inputs = guide.encoded(self._standardiser.scaling, played.features[b, t], left)
        return inputs, guide.duration(left, self._discount), _tamed(returns[b, t])

    def _branch(self, sim: Simulation, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Try several actions in each state. Gives its inputs, the actions and their advantages."""
        depth = 1 + self._iterations % (1 if sim.random else self._branch_depth)
        states = states.take(np.arange(0, len(states.times), depth))  # as many steps in all
        left, size = np.maximum(sim.lengths.limit - states.times, 1), len(states.times)
        inputs = guide.encoded(self._standardiser.scaling, states.features, left)
        count = SETTINGS.n_branches
        if (options := all_actions(sim.layout, count)) is not None:
            actions = np.tile(options, (size, 1, 1))
        else:
            box, outputs = self._newest.policy.box, self._actor(inputs)
            actions = _sampled(sim.layout, box, outputs, states.masks, count, sim.new_seed())
        count = actions.shape[1]
        family = Candidate(actions.reshape(size * count, 1, -1))
        origins, seeds = np.arange(size).repeat(count), sim.scenarios(size).repeat(count)
        played = sim.extend(states, origins, family, depth, seeds)
        later = self._discount**played.lengths * sim.outlooks(played)
        values = _tamed(played.returns(self._discount) + later).reshape(size, count)
        taken = played.actions[:, 0].reshape(actions.shape)
        return inputs, taken, values - values.mean(axis=1)[:, None]

    def _rescale(self, samples: _Samples) -> None:
        """Keep the networks' targets near unit size, whatever the rewards' (van Hasselt, 2016)."""
        durations, weight = samples.durations, max(1 / self._iterations, SETTINGS.scale_weight)
        rests = samples.returns - self._rate * durations
        errors = rests - self._scale * self._critic(samples.inputs)[:, 0]
        # Most of a value is the mean reward times the steps left. The network learns the rest.
        self._rate += 0.3 * float((errors * durations).sum() / np.square(durations).sum())
        scale = self._scale + weight * (math.sqrt(np.mean(np.square(rests))) - self._scale)
        # Keeping the outputs while the scale falls takes ever larger weights, whose errors would
        # hide the small differences that are left.
        largest = float(np.abs(self._critic.weights[-1]).max())
        most = max(SETTINGS.largest_weight / (largest or 1.0), 1.0)
        self._critic.rescale_output(min(self._scale / scale, most) if scale else 1.0, 0.0)
        self._scale = scale
        spread = math.sqrt(np.mean(np.square(samples.advantages)))
        self._advantage_scale += weight * (spread - self._advantage_scale)

    def _fit(self, sim: Simulation, samples: _Samples) -> None:
        newest = self._newest
        n_weights = len(samples.inputs) * newest.n_value_weights
        n_weights += len(samples.actions) * newest.policy.n_weights
        sim.budget.overdraw(CALL + 4 * WEIGHT * n_weights)
        decay = 1 / (1 + self._iterations / SETTINGS.half_life)
        rate = SETTINGS.learning_rate * decay

        targets = (samples.returns - self._rate * samples.durations) / (self._scale or 1.0)
        for rows in _batches(len(targets), SETTINGS.batch_sizes[0]):
            errors = self._critic(samples.inputs[rows].copy())
            errors[:, 0] -= targets[rows]
            self._critic.descend(errors, rate)

        advantages = samples.advantages / (self._advantage_scale or 1.0)
        for rows in _batches(len(advantages), SETTINGS.batch_sizes[1]):
            outputs = self._actor(samples.branch_inputs[rows].copy())
            tried = samples.actions[rows].copy(), advantages[rows].copy()
            errors = policy_gradient(
                sim.layout, newest.policy.box, outputs, *tried, SETTINGS.temperature * decay
            )
            self._actor.descend(errors, rate * min(self._iterations / SETTINGS.warm_up, 1))


def _batches(n_rows: int, size: int) -> list[slice]:
    """Every n-th row, since neighbours are alike."""
    count = math.ceil(n_rows / size)
    return [slice(first, None, count) for first in range(count)]


def _tamed(returns: np.ndarray) -> np.ndarray:
    """A rollout that was ruled out counts as somewhat worse than all others."""
    is_usable = returns > 1e-5 * RULED_OUT
    if is_usable.all():
        return returns
    usable = returns[is_usable] if is_usable.any() else np.zeros(1)
    return np.where(is_usable, returns, usable.min() - np.ptp(usable) - 1.0)


@kernel
def _returns_to_go(
    rewards: np.ndarray, lengths: np.ndarray, tails: np.ndarray, discount: float
) -> np.ndarray:
    returns = np.zeros(rewards.shape)
    for b, total in enumerate(tails):
        for t in range(lengths[b] - 1, -1, -1):
            returns[b, t] = total = max(rewards[b, t], RULED_OUT) + discount * total
    return returns


@kernel
def _sampled(
    layout: np.ndarray,
    box: np.ndarray,
    outputs: np.ndarray,
    masks: np.ndarray,
    count: int,
    seed: int,
) -> np.ndarray:
    actions = np.empty((len(outputs), count, layout.shape[1]))
    for b in range(len(outputs)):
        for k in range(count):
            stream = bits_at(seed, b * count + k)
            sample(layout, box, outputs[b], masks[b], 1.0, stream, actions[b, k])
    return actions


@kernel
def policy_gradient(
    layout: np.ndarray,
    box: np.ndarray,
    outputs: np.ndarray,
    actions: np.ndarray,
    advantages: np.ndarray,
    temperature: float,
) -> np.ndarray:
    """Of the loss in the outputs (n, O), from K actions (n, K, D) and their advantages (n, K).

    Logits are fitted to advantage / temperature, by least squares on the differences within each
    state. A continuous number moves toward the better actions.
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
            output = outputs[b, starts[d]]
            pull, mean = 0.0, math.tanh(output)
            for k in range(count):
                pull += misses[k] * actions[b, k, d] / max(box[2, d], 1e-300)
            # A pull toward a bound fades, and one away from it grows with the output's excess, or
            # an early mistake would take hundreds of iterations to undo.
            excess = output - min(max(output, -_SATURATION), _SATURATION)
            errors[b, starts[d]] = -pull * (1 - mean * mean) if pull * mean > 0 else excess - pull
    return errors
