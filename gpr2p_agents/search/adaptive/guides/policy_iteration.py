"""Approximate policy iteration, for cheap steps and for discrete actions.

A value network is fitted to the returns of the policy's own rollouts. At their states, `vine.py`
tries several actions, and moves the policy toward the better ones.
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
from gpr2p_agents.search.adaptive.guides import guide, vine
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Standardiser, Value
from gpr2p_agents.search.adaptive.guides.shield import Shield
from gpr2p_agents.search.adaptive.networks.network import Layers, Network, adopt_weights
from gpr2p_agents.search.adaptive.racing import Standings
from gpr2p_agents.search.adaptive.rollouts.batch import States, joined
from gpr2p_agents.search.adaptive.simulation import CALL, WEIGHT, Simulation
from gpr2p_agents.search.layout import one_choice, places_of
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING, TERMINATED


@dataclass
class PolicyIterationSettings:
    """The defaults are for a guide that serves one episode."""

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
    hottest_branch: float = 4.0
    """The last one's temperature, for choices. At 1, a sure policy would try no other action."""
    most_joint: int = 128
    """Up to so many combinations of choices get a logit each. Beyond, the options' logits add up,
    and so miss what pays only if several choices change at once."""
    branch_depths: tuple[int, ...] = (1, 2, 3)
    """The steps of a trial, iteration by iteration. Deep ones see delayed effects, and keep the
    policy from drifting along the value's errors; shallow ones are many, and meet rare losses."""
    temperature: float = 0.4
    """The weight of the entropy, relative to the spread of the actions' values."""
    spreads: tuple[float, float] = (0.25, 0.02)
    """Of continuous actions, in half widths of the box: at first, and in the end."""
    trust: float = 0.5
    """Each tried action's pull on the policy, beside its advantage. Without it, one iteration's
    steps of descent would carry the policy far past all that has been tried."""
    scale_weight: float = 0.1
    """Of an iteration, in the scales of values and advantages, which fall fast as it learns.
    From `half_life` on, that of the advantages' scale fades."""
    largest_weight: float = 0.5
    """Of the value's last layer, that a change of scale may bring about."""
    learning_rates: tuple[float, float] = (8e-3, 6e-3)
    """Of the value and of the policy."""
    half_life: int = 180
    """The iterations that halve those and the temperature. The spread halves twice as fast."""
    warm_up: int = 20
    """The iterations over which the policy's rate rises, since the first values are noise."""
    first_horizon: float = 5.0
    horizon_doubling: int = 30
    """1 / (1 − discount) at first, and the iterations until it has doubled. Near values settle
    fast and steady the far ones, so it grows with their square."""
    batch_sizes: tuple[int, int] = (64, 32)
    """Of the value and of the policy."""
    n_replays: int = 0
    """Earlier iterations that are fitted again with each new one."""
    risk_memory: int = 0
    """The iterations for which a rare loss is remembered, for a search too short to meet one."""
    averaged_share: float = 1 / 8
    """Of all iterations so far, that the guide is an average of."""


LASTING = PolicyIterationSettings(
    width=64, hottest_branch=8.0, branch_depths=(1, 2, 1, 4, 1, 2, 1, 8), risk_memory=200
)


class _Samples(NamedTuple):
    """Of one iteration."""

    inputs: np.ndarray  # of every step
    durations: np.ndarray
    returns: np.ndarray
    branch_inputs: np.ndarray  # (n, ...) of the states where actions were tried
    actions: np.ndarray  # (n, K, D), or for joint logits their places (n, K, 1)
    advantages: np.ndarray  # (n, K), near unit size


class PolicyIteration:
    def __init__(self, sim: Simulation, settings: PolicyIterationSettings) -> None:
        self._settings = settings
        layout, n_features = sim.layout, len(sim.features)
        is_short = sim.lengths.limit <= 2 * guide.CLOCK_SPAN
        self._last_discount = min(sim.gamma, 1 - 1e-9 if is_short else 1 - 1 / guide.CLOCK_SPAN)
        span = sim.lengths.limit if is_short else guide.CLOCK_SPAN
        self._standardiser = Standardiser(n_features, span)
        n_inputs = n_features + guide.N_CLOCKS
        n_logits, n_joint = guide.n_outputs(layout), guide.n_outputs(layout, is_joint=True)
        self._is_joint = layout.shape[1] > 1 and 0 < n_joint <= settings.most_joint
        n_outputs = n_joint if self._is_joint else n_logits
        self._actor = Network(n_inputs, settings.width, n_outputs, sim.rng)
        self._critic = Network(n_inputs, settings.width, 1, sim.rng)
        self._options = sim.all_actions(settings.n_branches)
        self._temperatures = np.geomspace(1, settings.hottest_branch, settings.n_branches)
        self._logits_layout = one_choice(layout) if self._is_joint else layout
        self._centre, self._half_widths = sim.centre, sim.half_widths
        self._rate, self._scale, self._shield = 0.0, 0.0, Shield()
        self._advantage_scales = np.zeros(2)  # on the policy's way, and after an exploring segment
        self._risks = deque[float](maxlen=settings.risk_memory)
        self._replay = deque[_Samples](maxlen=16 if settings.n_replays else 1)
        self._count(0)
        self._averages = copy.deepcopy(
            (self._actor.weights, self._critic.weights, np.array([0.0, self._discount]))
        )
        self._running: tuple[States, np.ndarray] | None = None  # and which have just explored

    @property
    def guide(self) -> Guide:
        """A running average of the networks, which is far steadier than they are."""
        actor, critic, (rate, discount) = self._averages
        return self._guide_of(actor, Value((critic,), float(rate), 1.0, float(discount)))

    @property
    def _newest(self) -> Guide:
        value = Value((self._critic.weights,), self._rate, self._scale, self._discount)
        return self._guide_of(self._actor.weights, value)

    def _guide_of(self, actor: Layers, value: Value) -> Guide:
        policy = Policy(self._standardiser.scaling, actor, self._box, self._is_joint)
        return Guide(policy, value, risk=max(self._risks, default=0.0), shield=self._shield.floor)

    def _count(self, iterations: int) -> None:
        """Set the iterations so far, and the spread and discount that follow from them."""
        settings, self._iterations = self._settings, iterations
        first, last = settings.spreads
        spread = max(first / (1 + 2 * iterations / settings.half_life), last)
        self._box = np.array([self._centre, self._half_widths, self._half_widths * spread])
        growth = 1 + (iterations / settings.horizon_doubling) ** 2
        self._discount = min(1 - 1 / (settings.first_horizon * growth), self._last_discount)

    def _average(self, weight: float) -> None:
        first, second, last = self._critic.weights
        units = self._rate, self._discount  # An old rate with a new discount would inflate values.
        newest = *self._actor.weights, first, second, last * self._scale, units
        actor, critic, old_units = self._averages
        for average, new in zip((*actor, *critic, old_units), newest, strict=True):
            average += weight * (new - average)

    def adopt(self, earlier: Guide, steps: int) -> None:
        """Go on from a guide, if it is of this kind and size. It counts iterations, not `steps`."""
        weights = earlier.policy.weights, *earlier.value.networks
        is_alike = earlier.policy.is_joint == self._is_joint
        if is_alike and adopt_weights([self._actor, self._critic], weights):
            self._standardiser.freeze(earlier.policy.scaling)
            self._rate, self._scale = earlier.value.rate, earlier.value.scale
            self._risks.append(earlier.risk)
            self._shield.floor = earlier.shield
            self._count(4 * self._settings.half_life)
            self._average(1.0)

    def forget_states(self) -> None:
        self._running = None

    def train(self, sim: Simulation) -> Iterator[None]:
        settings = self._settings
        while True:
            sim.budget.charge(3 * CALL)
            sim.guide = self._newest
            try:
                states, has_explored = self._refilled(sim)
                walked, branched = self._walk(sim, states), self._branch(sim, states, has_explored)
            finally:
                sim.guide = self.guide
            self._replay.append(samples := _Samples(*walked, *branched))
            self._count(self._iterations + 1)
            with np.errstate(all="ignore"):
                self._rescale_value(samples)
                for k in -1, *sim.rng.integers(len(self._replay), size=settings.n_replays):
                    self._fit(sim, self._replay[k])
                self._average(min(1 / (settings.averaged_share * self._iterations), 1.0))
            sim.guide = self.guide
            yield

    def _refilled(self, sim: Simulation) -> tuple[States, np.ndarray]:
        """The running rollouts, and new ones from the root: a few at a time, so ages vary."""
        fewest, most = self._settings.n_rollouts
        size = min(max(sim.budget.steps // 200, fewest), most)
        running, has_explored = self._running or (None, np.zeros(0, np.bool_))
        n_cohorts = min(max(sim.lengths.longest / self._settings.longest_segment, 2), 6)
        n_new = math.ceil((size - len(has_explored)) / n_cohorts)
        new = sim.random_roots(n_new)
        states = new if running is None else joined([running, new])
        return states, np.concatenate([has_explored, np.zeros(n_new, np.bool_)])

    def _walk(self, sim: Simulation, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take some steps. Gives their states' inputs, discounted steps left, and returns."""
        settings, size, rng = self._settings, len(states.times), sim.rng
        # Actions are tried where segments start, so a short episode needs short ones.
        longest = min(max(sim.lengths.longest // 3, 2), settings.longest_segment)
        depth = int(rng.integers(longest)) + 1
        explores = rng.random(size) < settings.exploring_share
        explores[0] = False
        noise = np.where(explores, settings.noise[1], settings.noise[0]) * rng.random(size)
        # Noise alone cancels out, so an exploring segment also holds one push throughout.
        strengths = 2 * explores * rng.random(size)
        pushes = strengths[:, None] * sim.half_widths * rng.uniform(-1, 1, (size, len(sim.centre)))
        policy = Candidate(pushes[:, None].repeat(depth, axis=1), handover=0)
        seeds = sim.scenarios(size)
        played = sim.extend(
            states, np.arange(size), policy, depth, seeds, noise=noise, record=True, keep=True
        )
        played.returns(sim.gamma)  # refuses NaN
        goes_on = rng.random(size) > depth / (2 * guide.CLOCK_SPAN)
        kept = np.flatnonzero(goes_on & (played.ends == RUNNING))
        self._running = played.last.take(kept), explores[kept]
        returns = _returns_to_go(
            played.rewards, played.lengths, sim.outlooks(played), self._discount
        )
        b, t = np.nonzero(np.arange(depth) < (played.lengths * ~explores)[:, None])
        features, left = played.features[b, t], sim.steps_left(states.times[b] + t)
        if self._iterations < settings.half_life:  # later changes would only disturb the networks
            self._standardiser.add(features)
        inputs = guide.encoded(self._standardiser.scaling, features, left)
        return inputs, guide.duration(left, self._discount), _tamed(returns[b, t])

    def _branch(
        self, sim: Simulation, states: States, has_explored: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Try several actions in each state. Gives its inputs, the actions and their advantages."""
        settings = self._settings
        depth = settings.branch_depths[self._iterations % len(settings.branch_depths)]
        rows = np.arange(0, len(states.times), depth)  # as many steps in all
        left = sim.steps_left(states.times[rows])
        inputs = guide.encoded(self._standardiser.scaling, states.features[rows], left)
        if self._options is not None:
            actions = np.tile(self._options, (len(rows), 1, 1))
        else:
            outputs, masks, seed = self._actor(inputs), states.masks[rows], sim.new_seed()
            policy = self._newest.policy
            actions = vine.sample_actions(
                sim.layout, policy, outputs, masks, self._temperatures, seed
            )
        size, count = actions.shape[:2]
        family = Candidate(actions.reshape(size * count, 1, -1))
        seeds = sim.scenarios(size).repeat(count)
        played = sim.extend(states, rows.repeat(count), family, depth, seeds)
        values = _tamed(played.returns(self._discount, sim.outlooks(played))).reshape(size, count)
        if sim.can_shield and sim.lengths.can_end_early:
            has_ended = (played.ends == TERMINATED) & (played.lengths == 1)
            values = self._shield.judge(values, has_ended.reshape(size, count))
        if sim.random and settings.risk_memory and not has_explored.all():
            self._risks.append(Standings(values[~has_explored[rows]]).risk)
        # A scale that forgot each rare loss before the next would shrink them all.
        weight = settings.scale_weight / max(self._iterations / settings.half_life, 1.0)
        advantages = vine.to_advantages(values, has_explored[rows], self._advantage_scales, weight)
        tried = played.actions[:, 0].reshape(actions.shape)
        return inputs, places_of(sim.layout, tried) if self._is_joint else tried, advantages

    def _rescale_value(self, samples: _Samples) -> None:
        """Keep the network's targets near unit size, whatever the rewards' (van Hasselt, 2016).

        Most of a value is the mean reward times the steps left. The rate takes that part over, from
        the errors and from the network, which is left with the differences between states.
        """
        durations = samples.durations
        weight = max(1 / self._iterations, self._settings.scale_weight)
        rests = samples.returns - self._rate * durations
        outputs = self._scale * self._critic(samples.inputs)[:, 0]
        per_step = durations / np.square(durations).sum()
        taken_over = self._settings.scale_weight * float((outputs * per_step).sum())
        self._rate += taken_over + 0.3 * float(((rests - outputs) * per_step).sum())
        scale = self._scale + weight * (math.sqrt(np.mean(np.square(rests))) - self._scale)
        if scale:
            # Keeping the outputs while the scale falls takes ever larger weights, whose errors
            # would hide the small differences that are left.
            largest = float(np.abs(self._critic.weights[-1]).max())
            most = max(self._settings.largest_weight / (largest or 1.0), 1.0)
            factor = min(self._scale / scale, most)
            shift = -factor * taken_over * durations.mean() / (self._scale or 1.0)
            self._critic.rescale_output(factor, shift)
        self._scale = scale

    def _fit(self, sim: Simulation, samples: _Samples) -> None:
        settings, newest = self._settings, self._newest
        n_weights = len(samples.inputs) * newest.n_value_weights
        n_weights += len(samples.actions) * newest.policy.n_weights
        sim.budget.overdraw(CALL + 4 * WEIGHT * n_weights)
        decay = 1 / (1 + self._iterations / settings.half_life)

        targets = (samples.returns - self._rate * samples.durations) / (self._scale or 1.0)
        n_steps = math.ceil(len(targets) / settings.batch_sizes[0])
        self._critic.fit(samples.inputs, targets, settings.learning_rates[0] * decay, n_steps)

        rate = settings.learning_rates[1] * decay * min(self._iterations / settings.warm_up, 1)
        actor, n_steps = self._actor, math.ceil(len(samples.actions) / settings.batch_sizes[1])
        tried = samples.branch_inputs, samples.actions, samples.advantages
        loss = self._logits_layout, self._box, settings.temperature * decay, settings.trust
        vine.fit_policy(actor.weights, actor.moments, tried, loss, actor.next_rates(rate, n_steps))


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
