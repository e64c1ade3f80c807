"""A learned model of one step. It only tells how a simulated step would change with its action."""

from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.networks.network import Network, activations


@dataclass(frozen=True)
class DynamicsSettings:
    largest_miss: float = 1.5
    """In standard deviations, as in Huber's loss, since contacts are abrupt."""
    reward_weight: float = 3.0
    """In the loss, against that of a feature that can be predicted."""
    explained: tuple[float, float] = (0.2, 0.63)
    """Of a feature's variance. Up to the first it counts least, and its effects from the second on
    count in full. Noise, such as contact forces, would otherwise take up the whole network."""
    slowest_rates: tuple[float, float] = (0.003, 0.05)
    """At which the units, and the explained shares, follow new steps."""


SETTINGS = DynamicsSettings()


class Dynamics:
    """An outcome (B, F + 1) holds the change of each standardised feature, and then the reward."""

    def __init__(
        self, n_inputs: int, n_action: int, n_features: int, width: int, rng: np.random.Generator
    ) -> None:
        self.network = Network(n_inputs + n_action, width, n_features + 1, rng)
        self._n_inputs, self._size, self._n_rescalings = n_inputs, n_features + 1, 0
        self._mean, self._spread = np.zeros((2, self._size), np.float32)
        self._variances = np.zeros((2, n_features))  # of each feature's miss, and of the feature

    def rescale(self, states: np.ndarray, actions: np.ndarray, outcomes: np.ndarray) -> None:
        """Move the units toward those of these steps, and note what can be predicted."""
        self._n_rescalings += 1
        rate, fast_rate = (max(1 / self._n_rescalings, x) for x in SETTINGS.slowest_rates)
        floors = np.append(np.full(self._size - 1, 1e-3), 1e-30)
        self._mean += rate * (outcomes.mean(axis=0) - self._mean)
        self._spread += rate * (outcomes.std(axis=0, dtype=float) + floors - self._spread)
        misses = (outcomes - self.predict(states, actions))[:, :-1]
        following = states[:, : self._size - 1] + outcomes[:, :-1]
        variances = np.array([np.square(misses).mean(axis=0), following.var(axis=0)])
        self._variances += fast_rate * (variances - self._variances)
        least, enough = SETTINGS.explained
        explained = np.clip(1 - self._variances[0] / (self._variances[1] + 1e-9), least, 1.0)
        self._weights = np.append(explained**2, SETTINGS.reward_weight).astype(np.float32)
        self._credible_spread = self._spread * np.minimum(self._weights / enough**2, 1)

    def predict(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The outcomes. `action_gradients` are those of the last call."""
        outputs = self.network(np.concatenate([states, actions], axis=1))
        return self._mean + self._spread * outputs[:, : self._size]

    def effects(self, states: np.ndarray, tried: np.ndarray, others: np.ndarray) -> np.ndarray:
        """What other actions would have added to the outcomes."""
        before, after = (
            activations(self.network.weights, np.concatenate([states, actions], axis=1))[-1]
            for actions in (tried, others)
        )
        return self._credible_spread * (after - before)[:, : self._size]

    def fit(
        self, states: np.ndarray, actions: np.ndarray, outcomes: np.ndarray, rate: float
    ) -> np.ndarray:
        """One step of descent. Gives what the outcomes held beyond the prediction before it."""
        residuals = outcomes - self.predict(states, actions)
        errors = np.clip(residuals / -self._spread, -SETTINGS.largest_miss, SETTINGS.largest_miss)
        self.network.descend(self._padded(self._weights * errors), rate)
        return residuals

    def action_gradients(self, slopes: np.ndarray) -> np.ndarray:
        """(B, D) of a function whose gradient in the outcomes is `slopes`."""
        errors = self._padded(slopes * self._credible_spread)
        return self.network.input_gradients(errors, self._n_inputs)

    def _padded(self, errors: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(errors), self.network.weights[-1].shape[1]), np.float32)
        padded[:, : self._size] = errors
        return padded
