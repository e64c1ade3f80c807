"""Critics of states, and stochastic value gradients: SVG(1) (Heess et al., 2015).

A learned model says how a step would have gone under the actor's present action. That corrects the
critics' target, and leads their gradient back to the action, which a critic of actions learns far
more slowly.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.guides import guide
from gpr2p_agents.search.adaptive.guides.actor_critic import ActorCritic, ActorCriticSettings
from gpr2p_agents.search.adaptive.guides.critics import CriticSettings
from gpr2p_agents.search.adaptive.guides.dynamics import Dynamics
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.guides.near_misses import NearMisses
from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.adaptive.networks.network import Network
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.protocols import RUNNING

CORRECTION = 0.5
"""The share of the model's correction that a target takes. The actor seeks out the errors of the
model and the critics, and in full they add up to a value that hides a coming fall."""

CATCHING_UP = 50
"""The fits of the model alone after a guide has been adopted, since that holds none."""


@dataclass
class SvgSettings(ActorCriticSettings):
    daring_steps: float = 0.0
    """In which finding a gait comes before avoiding falls."""
    daring_power: float = 1.4
    """Of the critics' large errors meanwhile: the squares of a few falls would drown the
    differences between gaits. Squares follow, as only they give a rare fall its due."""
    near_miss_cost: float = 0.0
    """From then on, of a step at a limit of `near_misses.py`, as a share of an ending's."""


LASTING = SvgSettings(
    width=128,
    beam_length=256,
    policy_share=0.8,
    episode_length=1000,
    episode_steps=1000,
    pushed_share=0.3,
    first_noise=1.2,
    last_noise=0.6,
    recent_steps=(100_000, 400_000),
    steps_an_update=8.0,
    half_life=4e5,
    critics=CriticSettings(ending_cost=150.0, least_ending_cost=15.0),
    daring_steps=7e5,
    near_miss_cost=0.15,
    averaged_share=0.03,
    longest_timed=2 * guide.CLOCK_SPAN,
)


class Samples(NamedTuple):
    """Steps as the networks take them."""

    states: np.ndarray  # the inputs before the step
    following: np.ndarray  # and after it
    actions: np.ndarray  # from −1 to 1
    outcomes: np.ndarray  # as `Dynamics` predicts them
    discounts: np.ndarray  # 0 where the episode has ended
    targets: np.ndarray  # of the critics: the values under the actor's actions


class Svg(ActorCritic):
    critics_take_actions = False
    _settings: SvgSettings

    def __init__(self, sim: Simulation, settings: SvgSettings) -> None:
        super().__init__(sim, settings)
        n_features, n_action = len(sim.features), sim.layout.shape[1]
        n_inputs = n_features + guide.N_CLOCKS
        self._model = Dynamics(n_inputs, n_action, n_features, settings.width, self._rng)
        self._model.network.weights[0][n_features:n_inputs] = 0.0
        self._near_misses = NearMisses(n_features)

    def adopt(self, earlier: Guide, steps: int) -> None:
        super().adopt(earlier, steps)
        self._n_fits = -CATCHING_UP if self._age else 0

    @property
    def _is_daring(self) -> bool:
        return self._age < self._settings.daring_steps

    def _update(self, steps: Steps, rate: float) -> None:
        samples, critics = self._samples(steps), self._critics
        power = self._settings.daring_power if self._is_daring else 2.0
        batches = self._rng.permutation(len(steps.ends)).reshape(-1, self._settings.batch_size)
        for number, rows in enumerate(batches):
            batch = Samples._make(column[rows] for column in samples)
            residuals = self._model.fit(batch.states, batch.actions, batch.outcomes, rate)
            if self._n_fits <= 0:
                continue
            critics.fit(batch.states, batch.targets, rate, power)
            if number % 2:
                judge = self._model, critics.networks[number // 2 % 2], critics.scale
                gradients = functools.partial(value_gradients, *judge, batch, residuals)
                self._improve_actor(batch.states, batch.actions, gradients, rate)

    def _samples(self, steps: Steps) -> Samples:
        critics, discount, n_features = self._critics, self._discount, steps.features.shape[1]
        states, following = steps.encoded(self._standardiser.scaling)
        shares: np.ndarray | float = 0.0
        if self._settings.near_miss_cost and not self._is_daring:
            self._near_misses.note(steps)
            shares = self._settings.near_miss_cost * self._near_misses.closeness(steps)
        rewards, tamed = critics.rewards(steps, discount, shares)
        outcomes = np.column_stack([(following - states)[:, :n_features], tamed.astype(np.float32)])
        self._model.rescale(states[::8], steps.actions[::8], outcomes[::8])
        effects = self._model.effects(states, steps.actions, self._shaken_actions(states))
        following[:, :n_features] += CORRECTION * effects[:, :-1]
        later = critics.later_values(following, steps, (rewards, tamed), discount)
        targets = rewards + CORRECTION * effects[:, -1] + later
        errors = targets - critics.value(discount).of(states, steps.left)
        targets += critics.later_errors(steps, errors, discount)
        targets = critics.standardised(targets, steps.left, discount)
        discounts = np.float32(discount) * (steps.ends == RUNNING)
        return Samples(states, following, steps.actions, outcomes, discounts, targets)


def value_gradients(
    model: Dynamics,
    critic: Network,
    scale: float,
    batch: Samples,
    residuals: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """(B, D) of reward / scale + discount × critic, had these steps taken other actions.

    What the model missed of each step, its residual, is taken to stay as it was.
    """
    following, n_features = batch.following.copy(), residuals.shape[1] - 1
    changes = (model.predict(batch.states, actions) + residuals)[:, :n_features]
    following[:, :n_features] = batch.states[:, :n_features] + changes
    upward = np.zeros_like(critic(following))
    upward[:, 0] = batch.discounts
    slopes = critic.input_gradients(upward, start=0)[:, : n_features + 1]
    slopes[:, n_features] = 1 / scale
    return model.action_gradients(slopes)
