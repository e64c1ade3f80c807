"""An actor and two critics, for continuous and costly steps. `svg.py` and `td3.py` fit them.

It takes turns between noisy episodes and narrow beams from the root, and fits each step many times.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.frontier import Frontier
from gpr2p_agents.search.adaptive.guides import guide
from gpr2p_agents.search.adaptive.guides.beam import Beam
from gpr2p_agents.search.adaptive.guides.critics import Critics, CriticSettings
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Standardiser
from gpr2p_agents.search.adaptive.guides.replay_buffer import ReplayBuffer, Steps
from gpr2p_agents.search.adaptive.networks.network import Network, activations, adopt_weights
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import WEIGHT, Simulation


@dataclass
class ActorCriticSettings:
    """The defaults are for a guide that serves one episode."""

    width: int = 64
    spreads_bends: bool = True
    """Of the networks."""
    beam_length: int = 160
    """Of the beams that it trains on. One long beam would show it only the first gait it found."""
    policy_share: float = 0.3
    """Of the training steps, in whole episodes of the policy with noise."""
    episode_length: int = 400
    length_shares: tuple[float, float] = (0.2, 1.4)
    """Most are cut short, so that those in which it is stuck do not fill the replay buffer."""
    episode_steps: int = 800
    """Of one batch of such episodes."""
    first_length: int = 400
    steps_a_length: float = 500.0
    """The most that beams and episodes last at first, and the steps that allow one step more."""
    least_noise: float = 0.3
    """Of such an episode, as a share of the most, which is 0.3 half widths of the box."""
    pushed_share: float = 0.0
    hold: int = 40
    """Of such episodes' stretches of so many steps, in which as loud a push is held."""
    first_noise: float = 1.0
    last_noise: float = 1.0
    calming_steps: float = 3e5
    """Factors on that noise: at first and in the end; and the steps over which it fades."""
    horizons: tuple[float, float] = (40.0, 100.0)
    steps_a_horizon: float = 7e3
    """1 / (1 − discount) at first and at most, and the steps that add one to it. With a short one
    a robot learns to move, and with a long one not to fall."""
    recent_share: float = 1 / 3
    recent_steps: tuple[int, int] = (5_000, 100_000)
    """The newest steps are fitted: that share of all, but at least and at most so many. The wild
    first ones would drown small differences; later, old ones keep rare falls in mind."""
    steps_an_update: float = 10.0
    batch_size: int = 128
    updates_a_target: int = 32
    """The targets of so many batches are computed at once, in place of a target network."""
    learning_rate: float = 1e-3
    half_life: float = np.inf
    """The steps until that has halved."""
    target_noise: float = 0.1
    """On the actor's action, in half widths of the box, so that it is valued as if it shook."""
    behavior_cloning_weight: float = 0.1
    """Pulls the actor toward the actions that were tried, whose values are known (TD3+BC)."""
    saturation_weight: float = 0.01
    critics: CriticSettings = field(default_factory=CriticSettings)
    averaged_share: float = 0.0
    """Of all fits so far, that the guide's actor is an average of."""
    longest_timed: float = np.inf
    """In longer episodes the guide's actor acts as it does far from the end. It would otherwise
    time a last dive for the limit, and the least disturbance would make that a fall."""


class ActorCritic(ABC):
    critics_take_actions: bool

    def __init__(self, sim: Simulation, settings: ActorCriticSettings) -> None:
        self._settings, width = settings, settings.width
        n_features, n_action = len(sim.features), sim.layout.shape[1]
        self._rng = np.random.default_rng(sim.new_seed())
        self._box = np.array([sim.centre, sim.half_widths, 0.3 * sim.half_widths])
        self._standardiser = Standardiser(n_features, min(sim.lengths.limit, guide.CLOCK_SPAN))
        n_inputs = n_features + guide.N_CLOCKS
        self._actor = Network(n_inputs, width, n_action, self._rng, settings.spreads_bends)
        n_judged = n_inputs + n_action * self.critics_take_actions
        networks = [
            Network(n_judged, width, 1, self._rng, settings.spreads_bends) for _ in range(2)
        ]
        self._critics = Critics(networks, settings.critics)
        for network in self._actor, *networks:
            network.weights[0][n_features:n_inputs] = 0.0  # The clocks may stand still for long.
        is_timed = sim.lengths.limit <= settings.longest_timed
        self._unread_inputs = slice(0) if is_timed else slice(n_features, n_inputs)
        self._average, self._n_fits = copy.deepcopy(self._actor.weights), 0
        self._replay = ReplayBuffer(settings.recent_steps[1], n_features, n_action)
        self._n_owed = 0.0  # steps that have not been fitted for
        self._age = 0.0  # in steps, with those that an adopted guide is taken to have had
        self._gamma = sim.gamma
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
        value = self._critics.value(self._discount)
        # Under noise, a few scenarios would miss the fall that a faster action risks.
        risk = self._settings.critics.least_ending_cost * max(value.rate, 0.0)
        return Guide(policy, value._replace(takes_actions=self.critics_take_actions), risk=risk)

    @property
    def _discount(self) -> float:
        first, last = self._settings.horizons
        horizon = min(first + self._age / self._settings.steps_a_horizon, last)
        return min(1 - 1 / horizon, self._gamma)

    def adopt(self, earlier: Guide, steps: int) -> None:
        """Go on from a guide that has learned for so many steps, if it is of this kind and size."""
        settings, weights = self._settings, (earlier.policy.weights, *earlier.value.networks)
        if adopt_weights([self._actor, *self._critics.networks], weights):
            self._average = copy.deepcopy(self._actor.weights)
            self._standardiser.freeze(earlier.policy.scaling)
            self._critics.rate, self._critics.scale = earlier.value.rate, earlier.value.scale
            grown = 1 / (1 - earlier.value.discount) - settings.horizons[0]
            self._age = max(grown * settings.steps_a_horizon, settings.calming_steps, steps)
            self._n_owed = -settings.recent_steps[0] / 10  # a few steps would make it forget

    def forget_states(self) -> None:
        self._frontier = None

    def train(self, sim: Simulation) -> Iterator[None]:
        sim.guide, share = self._newest, self._settings.policy_share
        while True:
            before, is_policys_turn = sim.steps, self._policys_credit > 0
            self._play_policy(sim) if is_policys_turn else self._grow_beam(sim)
            self._policys_credit += (share - is_policys_turn) * (sim.steps - before)
            yield

    @property
    def _longest(self) -> float:
        return self._settings.first_length + self._age / self._settings.steps_a_length

    def _play_policy(self, sim: Simulation) -> None:
        """Its own episodes show it the states that its mistakes lead to, which a beam prunes."""
        settings = self._settings
        share = min(np.exp(self._rng.uniform(*np.log(settings.length_shares))), 1.0)
        length = min(share * min(settings.episode_length, self._longest), sim.reach)
        depth = int(max(min(length, sim.budget.most / 8), 1))
        count = max(int(min(settings.episode_steps, sim.budget.most / 2) / self._length), 2)
        first, last = settings.first_noise, settings.last_noise
        loudness = last + (first - last) * np.exp(-self._age / settings.calming_steps)
        noise = loudness * self._rng.uniform(settings.least_noise, 1.0, count)
        # Noise alone cancels out, so pushes are also held for a while.
        pushes = self._rng.normal(size=(count, depth // settings.hold + 1, len(self._box[2])))
        pushes *= self._rng.random((*pushes.shape[:2], 1)) < settings.pushed_share
        pushes *= noise[:, None, None] * self._box[2]
        policy = Candidate(pushes.repeat(settings.hold, axis=1), handover=0)
        origins, seeds = self._rng.integers(len(sim.roots.times), size=count), sim.scenarios(count)
        played = sim.extend(sim.roots, origins, policy, depth, seeds, noise=noise, record=True)
        played.returns(sim.gamma)  # refuses NaN
        self._observe(sim, played)
        self._length = max(played.lengths.mean(), self._length / 2)

    def _grow_beam(self, sim: Simulation) -> None:
        length = min(self._settings.beam_length, self._longest)
        if self._frontier is None or self._frontier.length >= length:
            self._frontier = Frontier.at_root(sim)
        self._frontier = Beam().grow(sim, self._frontier, lambda played: self._observe(sim, played))

    def _observe(self, sim: Simulation, played: Trajectories) -> None:
        """Remember recorded steps, and fit the networks once enough are new."""
        settings, steps = self._settings, Steps.of(sim, played)
        actions = (steps.actions - self._box[0]) / np.maximum(self._box[1], 1e-30)
        self._replay.add(steps._replace(actions=actions))
        self._standardiser.add(steps.features)
        self._age, self._n_owed = self._age + len(actions), self._n_owed + len(actions)
        n_updates = settings.updates_a_target
        weights = 8 * self._newest.n_value_weights * settings.batch_size * n_updates
        while self._n_owed >= n_updates * settings.steps_an_update:
            if sim.budget.steps_for(WEIGHT * weights) > sim.budget.most:
                break
            sim.budget.charge(WEIGHT * weights * (sim.budget.deadline < np.inf))
            self._n_owed -= n_updates * settings.steps_an_update
            with np.errstate(all="ignore"):
                self._fit()
        sim.guide = self._newest

    @abstractmethod
    def _update(self, steps: Steps, rate: float) -> None:
        """Descend on `updates_a_target` batches of these steps."""

    def _fit(self) -> None:
        settings, length = self._settings, self._settings.critics.trace_length
        n_traces = settings.batch_size * settings.updates_a_target // length
        self._n_fits += 1
        rate = settings.learning_rate / (1 + self._age / settings.half_life)
        recent = max(int(settings.recent_share * self._age), settings.recent_steps[0])
        self._update(self._replay.sample(n_traces, length, recent, self._rng), rate)
        weight = 1 / max(settings.averaged_share * self._n_fits, 1)
        for average, new in zip(self._average, self._actor.weights, strict=True):
            average += weight * (new - average)
        self._average[0][self._unread_inputs] = 0.0

    def _shaken_actions(self, states: np.ndarray) -> np.ndarray:
        """The actor's, from −1 to 1, with the noise of targets."""
        own = np.tanh(activations(self._actor.weights, states)[-1][:, : self._box.shape[1]])
        own += self._settings.target_noise * self._rng.standard_normal(own.shape, np.float32)
        return np.clip(own, -1, 1)

    def _improve_actor(
        self,
        states: np.ndarray,
        tried: np.ndarray,
        gradients: Callable[[np.ndarray], np.ndarray],
        rate: float,
    ) -> None:
        """Up the `gradients` (B, D) of its actions' values."""
        outputs = self._actor(states)
        own = outputs[:, : tried.shape[1]]
        slopes = gradients(actions := np.tanh(own))
        slopes /= np.sqrt(np.square(slopes, dtype=float).mean()) + 1e-30
        slopes -= self._settings.behavior_cloning_weight * (actions - tried)
        own[:] = self._settings.saturation_weight * own - slopes * (1 - actions**2)
        self._actor.descend(outputs, rate)
