"""Critics of actions: TD3 (Fujimoto et al., 2018), for long training where no episode ends early.

It takes far more steps than `svg.py`, but that keeps the first gait that it finds, and without a
fall to rule it out, the first is often a slow one.
"""

import functools

import numpy as np

from gpr2p_agents.search.adaptive.guides.actor_critic import ActorCritic, ActorCriticSettings
from gpr2p_agents.search.adaptive.guides.critics import CriticSettings
from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.adaptive.networks.network import Network

LASTING = ActorCriticSettings(
    width=128,
    spreads_bends=False,
    beam_length=256,
    policy_share=0.65,
    episode_length=1000,
    length_shares=(1.0, 1.0),
    episode_steps=1000,
    first_length=30,  # Long early episodes would teach it to make the best of having fallen over.
    first_noise=3.7,
    calming_steps=1.1e5,
    horizons=(50.0, 50.0),
    recent_steps=(400_000, 400_000),
    steps_an_update=6.0,
    target_noise=0.2,
    critics=CriticSettings(trace_length=1),
    averaged_share=0.04,
)


class Td3(ActorCritic):
    critics_take_actions = True

    def _update(self, steps: Steps, rate: float) -> None:
        critics, discount = self._critics, self._discount
        states, following = steps.encoded(self._standardiser.scaling)
        pairs = np.concatenate([states, steps.actions], axis=1)
        next_pairs = np.concatenate([following, self._shaken_actions(following)], axis=1)
        rewards = critics.rewards(steps, discount)
        targets = rewards[0] + critics.later_values(next_pairs, steps, rewards, discount)
        targets = critics.standardised(targets, steps.left, discount)
        for number, rows in enumerate(np.arange(len(pairs)).reshape(-1, self._settings.batch_size)):
            critics.fit(pairs[rows], targets[rows], rate)
            if number % 2:
                critic = critics.networks[number // 2 % 2]
                gradients = functools.partial(_action_gradients, critic, states[rows])
                self._improve_actor(states[rows], steps.actions[rows], gradients, rate)


def _action_gradients(critic: Network, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    upward = np.zeros_like(critic(np.concatenate([states, actions], axis=1)))
    upward[:, 0] = 1.0
    return critic.input_gradients(upward, start=states.shape[1])
