"""Sampled transitions among S states by A options, and the best policy for them."""

from typing import NamedTuple

import numpy as np

ENDED = -1
"""In place of a next state. An array of values has one entry more than there are states, a zero."""

_SETTLED = 1e-9  # a sweep's largest change, relative to the largest value
_ALL_ENDED = 1e-4  # the probability that an episode still runs


class Samples(NamedTuple):
    """A row for each simulated step."""

    states: np.ndarray
    options: np.ndarray
    rewards: np.ndarray
    following: np.ndarray  # the next state, or ENDED


class Table:
    def __init__(self, samples: Samples, n_states: int, n_options: int) -> None:
        self._shape, size = (n_states, n_options), n_states * n_options
        pairs = samples.states * n_options + samples.options
        counts = np.bincount(pairs, minlength=size)
        totals = np.bincount(pairs, samples.rewards, size)
        # An option that was never played is masked.
        self._rewards = np.where(counts > 0, totals / np.maximum(counts, 1), -np.inf)
        edges = pairs * (n_states + 1) + samples.following % (n_states + 1)
        edges, repeats = np.unique(edges, return_counts=True)
        self._pairs, self._following = np.divmod(edges, n_states + 1)
        self._chances = repeats / counts[self._pairs]

    def solve(self, gamma: float, steps: int) -> np.ndarray:
        """Each option's value (S, A) with so many steps left, by value iteration."""
        values = np.zeros(self._shape[0] + 1)
        for _ in range(steps):
            ahead = self._chances * values[self._following]
            later = np.bincount(self._pairs, ahead, len(self._rewards))
            options = (self._rewards + gamma * later).reshape(self._shape)
            best = options.max(axis=1)
            has_settled = np.abs(best - values[:-1]).max() <= _SETTLED * np.abs(best).min()
            values[:-1] = best
            if has_settled:
                break
        return options

    def forecast(self, policy: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """From state 0, each step's option in the likeliest state, and its expected reward."""
        n_states, n_options = self._shape
        chosen = np.arange(n_states) * n_options + policy
        used = np.isin(self._pairs, chosen)
        origins, following = self._pairs[used] // n_options, self._following[used]
        chances, rewards = self._chances[used], self._rewards[chosen]
        presence, options, expected = np.eye(1, n_states)[0], list[int](), list[float]()
        while len(options) < steps and presence.sum() > _ALL_ENDED:
            options.append(policy[presence.argmax()])
            expected.append((presence * rewards).sum())
            presence = np.bincount(following, chances * presence[origins], n_states + 1)[:-1]
        return np.array(options), np.array(expected)
