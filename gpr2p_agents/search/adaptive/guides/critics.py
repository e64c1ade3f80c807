"""Networks that learn values. The lowest counts, as in TD3 (Fujimoto et al., 2018)."""

from dataclasses import dataclass

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.guides import guide
from gpr2p_agents.search.adaptive.guides.guide import Value
from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.adaptive.networks.network import Network
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING, TERMINATED


@dataclass(frozen=True)
class CriticSettings:
    trace_length: int = 8
    trace_decay: float = 0.8
    """A target also takes in the errors of up to so many later steps, as in TD(λ)."""
    ending_cost: float = 20.0
    """In usual rewards, if positive: the discount hides most of what an ending forgoes."""
    least_ending_cost: float = 0.0
    """Likewise, just before the time limit, where it would otherwise learn a last dive."""
    outlier: float = 8.0
    """In ranges of the usual rewards. A rare penalty would drown all other differences."""


class Critics:
    def __init__(self, networks: list[Network], settings: CriticSettings) -> None:
        self.networks, self._settings, self.rate, self.scale = networks, settings, 0.0, 1.0

    def value(self, discount: float) -> Value:
        return Value(tuple(x.weights for x in self.networks), self.rate, self.scale, discount)

    def rewards(
        self, steps: Steps, discount: float, shares: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the cost of each ending and these `shares` of it; and without outliers."""
        settings, horizon = self._settings, 1 / (1 - discount)
        allowed = steps.rewards[steps.rewards > RULED_OUT / 2]
        low, middle, high = np.quantile(allowed if len(allowed) else 0, [0.05, 0.5, 0.95]).tolist()
        usual = settings.outlier * (high - low) if high > low else 1e6 * (abs(middle) + 1)
        # An ending may keep a penalty that outweighs all the steps it saves.
        has_ended, terminates = steps.ends != RUNNING, steps.ends == TERMINATED
        floor = -abs(middle) - usual - has_ended * max(-low, 0.0) * horizon
        least = settings.least_ending_cost * terminates
        forgone = max(middle, 0.0) * np.clip(steps.left - horizon, least, settings.ending_cost)
        rewards = np.maximum(steps.rewards, floor) - (has_ended + shares) * forgone
        return rewards, np.clip(rewards, low - usual / 4, high + usual / 4)

    def later_values(
        self, inputs: np.ndarray, steps: Steps, rewards: tuple[np.ndarray, ...], discount: float
    ) -> np.ndarray:
        """Of what follows the steps. None can lie beyond what the extreme `rewards` add up to."""
        (whole, tamed), left = rewards, np.maximum(steps.left - 1, 1)
        lowest = min(tamed.min(), 0) / np.float64(1 - discount) + min(whole.min(), 0)
        highest = max(tamed.max(), 0) / np.float64(1 - discount) + max(whole.max(), 0)
        values = np.clip(self.value(discount).of(inputs, left), lowest, highest)
        return np.float32(discount) * (steps.ends == RUNNING) * values

    def later_errors(self, steps: Steps, errors: np.ndarray, discount: float) -> np.ndarray:
        """For each step, the decayed sum of the errors that follow it in its trace."""
        length = self._settings.trace_length
        is_followed = (steps.following == np.roll(steps.features, -1, axis=0)).all(axis=1)
        decays = self._settings.trace_decay * discount * (is_followed & (steps.ends == RUNNING))
        decays, errors = decays.reshape(-1, length), errors.reshape(-1, length)
        sums = np.zeros(errors.shape)
        for t in reversed(range(length - 1)):
            sums[:, t] = decays[:, t] * (errors[:, t + 1] + sums[:, t + 1])
        return sums.ravel()

    def standardised(self, targets: np.ndarray, left: np.ndarray, discount: float) -> np.ndarray:
        """Change the networks' units to those of these targets, and keep their usual values."""
        durations = guide.duration(left, discount)
        rate = float(targets.mean() / durations.mean())
        rests = targets - rate * durations
        scale = float(rests.std() + 1e-6 * abs(targets.mean())) or 1.0
        for network in self.networks:
            shift = (self.rate - rate) * durations.mean() / scale
            network.rescale_output(self.scale / scale, shift)
        self.rate, self.scale = rate, scale
        return rests / scale

    def fit(self, states: np.ndarray, targets: np.ndarray, rate: float, power: float = 2.0) -> None:
        """To `standardised` targets. Errors beyond twice their median count with this power."""
        for network in self.networks:
            network.descend(loss_gradient(network(states), targets, power), rate)


@kernel
def loss_gradient(outputs: np.ndarray, targets: np.ndarray, power: float) -> np.ndarray:
    """In the outputs, whose first is the value. It is the loss of Fujimoto et al. (2020)."""
    errors, misses = np.zeros_like(outputs), outputs[:, 0] - targets
    bend = 2 * np.sort(np.abs(misses))[len(misses) // 2] + 1e-9
    for b, miss in enumerate(misses):
        errors[b, 0] = miss if abs(miss) < bend else miss * (abs(miss) / bend) ** (power - 2)
    return errors
