"""An actor and two critics as in TD3 (Fujimoto et al., 2018), for continuous and costly steps.

It keeps every step that its policy takes part in, and fits each many times. To train, it takes
turns between noisy episodes and narrow beams from the root, so the search is its teacher.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.frontier import Frontier
from gpr2p_agents.search.adaptive.guides import guide
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Standardiser, Value
from gpr2p_agents.search.adaptive.guides.guided_growth import GuidedGrowth
from gpr2p_agents.search.adaptive.networks.network import Network, adopt_weights
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import WEIGHT, Simulation
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING, TERMINATED


@dataclass
class ActorCriticSettings:
    """Of two numbers, the second is for an env whose episodes can end early."""

    width: int = 64
    """Of the hidden layers."""
    beam_width: int = 128
    beam_length: int = 160
    """Of the beams that it trains on. One long beam would show it only the first gait it found."""
    policy_shares: tuple[float, float] = (0.3, 0.3)
    """Of the training steps, in whole episodes of the policy with noise."""
    episode_length: int = 400
    episode_steps: int = 800
    """Of one batch of such episodes."""
    first_lengths: tuple[int, int] = (400, 400)
    steps_a_length: float = 500.0
    """The most that beams and episodes last at first, and the steps that allow one step more."""
    least_noise: float = 0.3
    """Of such an episode, as a share of the most, which is 0.3 half widths of the box."""
    first_noises: tuple[float, float] = (1.0, 1.0)
    calming_steps: float = 3e5
    """A factor on that noise, and the steps over which it fades. A policy that is quiet from the
    start keeps the first gait that it finds."""
    n_steps: tuple[int, int] = (3, 3)
    """Rewards that are summed before a value stands in for the rest. With more, a fall is felt
    sooner, but the noise in them counts against a fast gait."""
    discounts: tuple[float, float] = (0.98, 0.99)
    """A fall must be seen coming."""
    capacity: int = 200_000
    """Of the replay buffer, in steps; fewer with over 128 features."""
    steps_an_update: float = 10.0
    batch_size: int = 128
    updates_a_target: int = 32
    """The targets of so many batches are computed at once, in place of a target network."""
    learning_rate: float = 1e-3
    target_noise: float = 0.2
    """Smooths the critics along the actions, in half widths of the box."""
    behavior_cloning_weights: tuple[float, float] = (0.1, 0.5)
    """Pulls the actor toward the actions that were tried, which the critics know (TD3+BC)."""
    saturation_weight: float = 0.01
    ending_cost: float = 20.0
    """In usual rewards, if positive: the discount hides most of what an ending forgoes."""
    least_ending_cost: float = 0.0
    """Likewise, just before the time limit, where it would otherwise learn a last dive."""
    outlier: float = 8.0
    """In ranges of the usual rewards. A rare penalty would drown all other differences."""
    averaged_share: float = 0.0
    """Of all fits so far, that the guide's actor is an average of."""


WITHIN_EPISODE = ActorCriticSettings()
LASTING = ActorCriticSettings(
    width=128,
    beam_length=256,
    policy_shares=(0.65, 0.8),
    episode_length=1000,
    episode_steps=1000,
    first_lengths=(30, 400),
    first_noises=(3.5, 1.0),
    n_steps=(1, 3),
    behavior_cloning_weights=(0.1, 0.1),
    capacity=400_000,
    steps_an_update=6.0,
    ending_cost=150.0,
    least_ending_cost=15.0,
    averaged_share=0.04,
)


class Steps(NamedTuple):
    """A row for each simulated step, in float32."""

    features: np.ndarray
    left: np.ndarray
    actions: np.ndarray  # from −1 to 1
    rewards: np.ndarray  # (n, n_steps) from this step on
    following: np.ndarray  # the features after those rewards
    spans: np.ndarray  # the steps until then; 0 if the episode has ended
    terminates: np.ndarray  # 1 if it has, and was not cut off by a time limit


class ActorCritic:
    def __init__(self, sim: Simulation, settings: ActorCriticSettings) -> None:
        self._settings = settings
        n_features, n_action = len(sim.features), sim.layout.shape[1]
        self._rng, reach = np.random.default_rng(sim.new_seed()), guide.reach_of(sim.layout)
        self._box = np.array([guide.centre_of(sim.layout), reach, 0.3 * reach])
        self._standardiser = Standardiser(n_features, min(sim.lengths.limit, guide.CLOCK_SPAN))
        n_inputs = n_features + guide.N_CLOCKS
        self._actor = Network(n_inputs, settings.width, n_action, self._rng)
        self._critics = [Network(n_inputs + n_action, settings.width, 1, self._rng) for _ in "12"]
        for network in self._actor, *self._critics:  # The clocks may stand still for long.
            network.weights[0][n_features:n_inputs] = 0.0
        self._average, self._n_fits = copy.deepcopy(self._actor.weights), 0
        is_risky = sim.lengths.can_end_early
        self._n_steps = settings.n_steps[is_risky]
        self._first_noise = settings.first_noises[is_risky]
        shapes = (n_features,), (), (n_action,), (self._n_steps,), (n_features,), (), ()
        capacity = min(settings.capacity, 128 * settings.capacity // max(n_features, 1))
        self._replay = Steps._make(np.zeros((capacity, *shape), np.float32) for shape in shapes)
        self._discount = min(settings.discounts[is_risky], sim.gamma)
        self._cloning_weight = settings.behavior_cloning_weights[is_risky]
        self._policy_share = settings.policy_shares[is_risky]
        self._first_length = settings.first_lengths[is_risky]
        self._n_seen, self._n_owed = 0, 0.0
        self._rate, self._scale = 0.0, 1.0
        self._frontier: Frontier | None = None
        self._policys_credit, self._length = 0.0, float(settings.episode_length)

    @property
    def guide(self) -> Guide:
        """With a running average of the actor, which is steadier than the actor is."""
        newest = self._newest
        return newest._replace(policy=newest.policy._replace(weights=self._average))

    @property
    def _newest(self) -> Guide:
        policy = Policy(self._standardiser.scaling, self._actor.weights, self._box)
        critics = tuple(critic.weights for critic in self._critics)
        return Guide(policy, Value(critics, self._rate, self._scale, self._discount, True))

    def adopt(self, earlier: Guide) -> None:
        """Go on from a guide, if it is of this kind and size."""
        weights = earlier.policy.weights, *earlier.value.networks
        if adopt_weights([self._actor, *self._critics], weights):
            self._average = copy.deepcopy(self._actor.weights)
            self._standardiser.freeze(earlier.policy.scaling)
            self._rate, self._scale = earlier.value.rate, earlier.value.scale
            self._first_noise = 1.0
            self._n_owed = -len(self._replay.spans) / 10  # a few steps alone would make it forget

    def forget_states(self) -> None:
        self._frontier = None

    def train(self, sim: Simulation) -> Iterator[None]:
        sim.guide, share = self._newest, self._policy_share
        while True:
            before, is_policys_turn = sim.steps, self._policys_credit > 0
            self._play_policy(sim) if is_policys_turn else self._grow_beam(sim)
            self._policys_credit += (share - is_policys_turn) * (sim.steps - before)
            yield

    @property
    def _longest(self) -> float:
        """Long early episodes would mostly teach it to make the best of having fallen over."""
        return self._first_length + self._n_seen / self._settings.steps_a_length

    def _play_policy(self, sim: Simulation) -> None:
        """Its own episodes show it the states that its mistakes lead to, which a beam prunes."""
        length = min(self._settings.episode_length, self._longest, sim.reach)
        depth = int(max(min(length, sim.budget.most / 8), 1))
        count = max(int(min(self._settings.episode_steps, sim.budget.most / 2) / self._length), 2)
        loudness = max(self._first_noise * (1 - self._n_seen / self._settings.calming_steps), 1.0)
        noise = loudness * self._rng.uniform(self._settings.least_noise, 1.0, count)
        policy, scenarios = Candidate(sim.plan[:0]), sim.scenarios(count)
        played = sim.play(policy, depth, scenarios, noise=noise, record=True)
        played.returns(sim.gamma)  # refuses NaN
        self._length = max(played.lengths.mean(), self._length / 2)

    def _grow_beam(self, sim: Simulation) -> None:
        length = min(self._settings.beam_length, self._longest)
        if self._frontier is None or self._frontier.length >= length:
            self._frontier = Frontier.at_root(sim)
        self._frontier, _ = GuidedGrowth().grow(sim, self._frontier, self._settings.beam_width)

    def observe(self, sim: Simulation, played: Trajectories) -> None:
        """Remember recorded steps, and fit the networks once enough are new."""
        settings = self._settings
        self._remember(played, sim.lengths.limit)
        n_updates = settings.updates_a_target
        weights = 4 * self._newest.n_value_weights * settings.batch_size * n_updates
        while self._n_owed >= n_updates * settings.steps_an_update:
            if sim.budget.steps_for(WEIGHT * weights) > sim.budget.most:
                break
            sim.budget.charge(WEIGHT * weights * (sim.budget.deadline < np.inf))
            self._n_owed -= n_updates * settings.steps_an_update
            self._fit()
        sim.guide = self._newest

    def _remember(self, played: Trajectories, limit: int) -> None:
        n_steps, lengths = self._n_steps, played.lengths
        b, t = np.nonzero(np.arange(played.rewards.shape[1]) < lengths[:, None])
        stop = np.minimum(t + n_steps, lengths[b])
        rewards = np.pad(np.maximum(played.rewards, RULED_OUT), ((0, 0), (0, n_steps)))
        steps = Steps(
            features=played.features[b, t],
            left=limit - (played.last.times - lengths)[b] - t,
            actions=(played.actions[b, t] - self._box[0]) / np.maximum(self._box[1], 1e-30),
            rewards=rewards[b[:, None], t[:, None] + np.arange(n_steps)],
            following=played.features[b, stop],
            spans=(stop - t) * ((played.ends[b] == RUNNING) | (stop < lengths[b])),
            terminates=(played.ends[b] == TERMINATED) & (stop == lengths[b]),
        )
        rows = (self._n_seen + np.arange(len(b))) % len(self._replay.spans)
        for column, new in zip(self._replay, steps, strict=True):
            column[rows] = np.clip(np.nan_to_num(new), -1e30, 1e30)
        self._n_seen, self._n_owed = self._n_seen + len(b), self._n_owed + len(b)
        self._standardiser.add(steps.features)

    def _fit(self) -> None:
        settings, size = self._settings, min(self._n_seen, len(self._replay.spans))
        rows = self._rng.integers(size, size=settings.batch_size * settings.updates_a_target)
        steps = Steps._make(column[rows] for column in self._replay)
        targets = self._standardised(
            self._targets(steps), guide.duration(steps.left, self._discount)
        )
        states = guide.encoded(self._standardiser.scaling, steps.features, steps.left)
        pairs = np.concatenate([states, steps.actions], axis=1)
        for number in range(settings.updates_a_target):
            batch = slice(number * settings.batch_size, (number + 1) * settings.batch_size)
            for critic in self._critics:
                errors = critic(pairs[batch])
                errors[:, 0] -= targets[batch]
                critic.descend(errors, settings.learning_rate)
            if number % 2:
                critic = self._critics[number // 2 % 2]
                self._improve_actor(states[batch], steps.actions[batch], critic)
        self._n_fits += 1
        weight = 1 / max(settings.averaged_share * self._n_fits, 1)
        for average, new in zip(self._average, self._actor.weights, strict=True):
            average += weight * (new - average)

    def _targets(self, steps: Steps) -> np.ndarray:
        settings, discount = self._settings, self._discount
        allowed = steps.rewards[steps.rewards[:, 0] > RULED_OUT / 2, 0]
        low, middle, high = np.quantile(allowed if len(allowed) else 0, [0.05, 0.5, 0.95]).tolist()
        usual = settings.outlier * (high - low) if high > low else 1e6 * (abs(middle) + 1)
        # An ending may keep a penalty that outweighs all the steps it saves.
        floor = -abs(middle) - usual - (steps.spans == 0) * max(-low, 0.0) / (1 - discount)
        rewards = np.maximum(steps.rewards, floor[:, None])
        noise = settings.target_noise * self._rng.standard_normal(steps.actions.shape, np.float32)
        left = np.maximum(steps.left - steps.spans, 1)
        values = self._newest.values(steps.following, left, noise)
        unseen, least = steps.left - 1 / (1 - discount), settings.least_ending_cost
        forgone = max(middle, 0.0) * np.clip(unseen, least * steps.terminates, settings.ending_cost)
        # No value can lie beyond what the extreme rewards would add up to.
        lowest, highest = np.divide([min(rewards.min(), 0), max(rewards.max(), 0)], 1 - discount)
        values = np.clip(values, lowest - forgone.max(), highest)
        later = np.where(steps.spans > 0, discount**steps.spans * values, -forgone)
        return (rewards * discount ** np.arange(self._n_steps)).sum(axis=1) + later

    def _standardised(self, targets: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """Change the critics' units to those of these targets, and keep their usual values."""
        rate = float(targets.mean() / durations.mean())
        rests = targets - rate * durations
        scale = float(rests.std() + 1e-6 * abs(targets.mean())) or 1.0
        for critic in self._critics:
            critic.rescale_output(
                self._scale / scale, (self._rate - rate) * durations.mean() / scale
            )
        self._rate, self._scale = rate, scale
        return rests / scale

    def _improve_actor(self, states: np.ndarray, tried: np.ndarray, critic: Network) -> None:
        settings, outputs = self._settings, self._actor(states)
        own = outputs[:, : tried.shape[1]]
        actions = np.tanh(own)
        downward = np.zeros_like(critic(np.concatenate([states, actions], axis=1)))
        downward[:, 0] = -1.0
        slopes = critic.input_gradients(downward, start=states.shape[1])
        slopes /= np.sqrt(np.square(slopes).mean()) + 1e-12
        slopes += self._cloning_weight * (actions - tried)
        own[:] = slopes * (1 - actions**2) + settings.saturation_weight * own
        self._actor.descend(outputs, settings.learning_rate)
