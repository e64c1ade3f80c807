"""An actor and its critics, fitted to the search's own simulated steps as in TD3."""

import functools
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from gpr2p_agents.search.adaptive.networks import FEATURE_LIMIT, Network, pack
from gpr2p_agents.search.adaptive.trials import Played
from gpr2p_agents.search.protocols import TERMINATED

_LOOKAHEAD = 3  # rewards summed before a value stands in for the rest
_CAPACITY = 200_000  # steps; the oldest are overwritten
_STEPS_AN_UPDATE, _MOST_FITS = 10, 16  # for one segment's steps
_BATCH, _BATCHES_A_TARGET = 128, 32
_RATE = 1e-3
_TARGET_NOISE = 0.2  # smooths the critic along the actions, which lie in [-1, 1]
_SATURATION_COST = 0.01
_LOYALTY = 0.5  # the actor's pull toward the actions that were tried, which the critics know
_OUTLIER = 8.0  # robust deviations. A rare penalty for falling would drown all other differences


class Steps(NamedTuple):
    """A row for each simulated step, in float32."""

    features: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray  # (n, _LOOKAHEAD) from this step on
    following: np.ndarray  # the features after those rewards
    spans: np.ndarray  # the steps until then; 0 after a termination
    falls: np.ndarray  # 1 if that termination is a bad one

    @classmethod
    def of(cls, played: Played, falls: np.ndarray) -> "Steps":
        b, t = np.nonzero(np.arange(played.rewards.shape[1]) < played.lengths[:, None])
        stop = np.minimum(t + _LOOKAHEAD, played.lengths[b])
        padded = np.pad(np.maximum(played.rewards, -1e30), ((0, 0), (0, _LOOKAHEAD)))
        goes_on = (played.ends[b] != TERMINATED) | (stop < played.lengths[b])
        columns = (
            played.features[b, t],
            played.actions[b, t],
            padded[b[:, None], t[:, None] + np.arange(_LOOKAHEAD)],
            played.features[b, stop],
            (stop - t) * goes_on,
            falls[b] & ~goes_on,
        )
        return cls._make(map(_finite, columns))


class ActorCritic:
    def __init__(self, n_features: int, box: np.ndarray, rng: np.random.Generator) -> None:
        self._rng, n_action = rng, box.shape[1]
        self._centre = box.mean(axis=0).astype(np.float32)
        self._half = np.maximum(np.ptp(box, axis=0) / 2, 1e-30).astype(np.float32)
        self._actor = Network(n_features, n_action, rng)
        self._critics = [Network(n_features + n_action, 1, rng) for _ in range(2)]
        shapes = (n_features,), (n_action,), (_LOOKAHEAD,), (n_features,), (), ()
        capacity = min(_CAPACITY, 128 * _CAPACITY // max(n_features, 1))  # 200 MB at most
        self._memory = Steps._make(np.empty((capacity, *shape), np.float32) for shape in shapes)
        self._seen = 0
        self._sums = np.zeros((2, n_features))
        self._mean, self._spread = np.zeros(n_features, np.float32), np.ones(n_features, np.float32)
        self._value_mean, self._value_spread = 0.0, 1.0
        self.good_reward = self.usual_reward = 0.0  # one step in twenty earns more; one in two

    def packed_actor(self) -> np.ndarray:
        return pack(self._actor, self._mean, self._spread, self._centre, self._half)

    def values(self, features: np.ndarray) -> np.ndarray:
        with _one_thread():
            return self._value(_finite(features), noise=0.0)

    def learn(self, steps: Steps, discount: float, penalty: float) -> None:
        """`penalty` is what a fall costs beyond its own reward, in good rewards."""
        self._remember(steps)
        fits = round(len(steps.rewards) / _STEPS_AN_UPDATE / _BATCHES_A_TARGET)
        with _one_thread():
            for _ in range(min(max(fits, 1), _MOST_FITS)):
                self._fit(discount, penalty)

    def _remember(self, steps: Steps) -> None:
        steps = steps._replace(actions=(steps.actions - self._centre) / self._half)
        rows = (self._seen + np.arange(len(steps.rewards))) % len(self._memory.rewards)
        for column, new in zip(self._memory, steps, strict=True):
            column[rows] = new
        self._seen += len(rows)
        features = steps.features.astype(float)
        self._sums += features.sum(axis=0), np.square(features).sum(axis=0)
        mean, square = self._sums / self._seen
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        floor = 0.03 * np.median(spread[spread > 0]) if spread.any() else 1.0
        self._mean, self._spread = mean.astype(np.float32), (spread + floor).astype(np.float32)

    def _fit(self, discount: float, penalty: float) -> None:
        """Some batches toward targets from the networks as they are now."""
        size = min(self._seen, len(self._memory.rewards))
        rows = self._rng.integers(size, size=_BATCH * _BATCHES_A_TARGET)
        steps = Steps._make(column[rows] for column in self._memory)
        targets = self._standardized(self._targets(steps, discount, penalty))[:, None]
        scores = self._scores(steps.features)
        inputs = np.concatenate([scores, steps.actions], axis=1)
        for number in range(_BATCHES_A_TARGET):
            batch = slice(number * _BATCH, (number + 1) * _BATCH)
            for critic in self._critics:
                critic.descend(critic(inputs[batch]) - targets[batch], _RATE)
            if number % 2:
                critic = self._critics[number // 2 % 2]
                self._improve_actor(scores[batch], steps.actions[batch], critic)

    def _targets(self, steps: Steps, discount: float, penalty: float) -> np.ndarray:
        low, middle, high = np.quantile(steps.rewards[:, 0], [0.05, 0.5, 0.95])
        rewards, self.good_reward, self.usual_reward = steps.rewards, float(high), float(middle)
        if high > low:
            limit = abs(middle) + _OUTLIER * (high - low)
            rewards = np.maximum(rewards, -limit)
        rewards = np.maximum(rewards, -1e6 * (abs(middle) + 1))  # a trial that was ruled out
        fall_cost = penalty * max(abs(high), abs(middle))
        parts = np.split(steps.following, 8)
        values = np.concatenate([self._value(part, _TARGET_NOISE) for part in parts])
        # No value can lie beyond what the extreme rewards would add up to.
        lowest, highest = np.divide([min(rewards.min(), 0), max(rewards.max(), 0)], 1 - discount)
        values = np.clip(values, lowest - fall_cost, highest)
        later = np.where(steps.spans > 0, discount**steps.spans * values, -fall_cost * steps.falls)
        return rewards @ discount ** np.arange(_LOOKAHEAD) + later

    def _value(self, features: np.ndarray, noise: float) -> np.ndarray:
        """By the warier critic, of the actor's action."""
        scores = self._scores(features)
        actions = np.tanh(self._actor(scores))
        actions += noise * self._rng.standard_normal(actions.shape, np.float32)
        inputs = np.concatenate([scores, np.clip(actions, -1, 1)], axis=1)
        lowest = np.minimum(*(critic(inputs)[:, 0] for critic in self._critics))
        return self._value_mean + self._value_spread * lowest

    def _standardized(self, targets: np.ndarray) -> np.ndarray:
        """Change the critics' units to those of these targets, leaving their values as they are."""
        mean, spread = float(targets.mean()), float(targets.std()) + 1e-6 * abs(targets.mean())
        spread = spread or 1.0
        for critic in self._critics:
            critic.rescale_output(self._value_spread / spread, (self._value_mean - mean) / spread)
        self._value_mean, self._value_spread = mean, spread
        return ((targets - mean) / spread).astype(np.float32)

    def _improve_actor(self, scores: np.ndarray, tried: np.ndarray, critic: Network) -> None:
        outputs = self._actor(scores)
        actions = np.tanh(outputs)
        values = critic(np.concatenate([scores, actions], axis=1))
        slopes = critic.input_slopes(-np.ones_like(values), start=scores.shape[1])
        slopes /= np.sqrt(np.square(slopes).mean()) + 1e-12
        slopes += _LOYALTY * (actions - tried)
        self._actor.descend(slopes * (1 - actions**2) + _SATURATION_COST * outputs, _RATE)

    def _scores(self, features: np.ndarray) -> np.ndarray:
        return np.clip((features - self._mean) / self._spread, -FEATURE_LIMIT, FEATURE_LIMIT)


def _finite(numbers: np.ndarray) -> np.ndarray:
    return np.nan_to_num(numbers.astype(np.float32), posinf=0, neginf=0)


def _one_thread() -> Any:
    """On such small products, BLAS threads gain nothing, and crawl on a busy machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes milliseconds."""
    return ThreadpoolController()
