"""Finds every state that the root leads to, and samples each option in each."""

import itertools

import numpy as np

from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.tabulating.table import ENDED, Samples, Table
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials, joined
from gpr2p_agents.search.layout import HIGH, INTEGER, KIND, LOW
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING

_MOST_OPTIONS = 32
_FIRST_SAMPLES = 8  # of each option, in a state that has just been found
_FEWEST_SAMPLES, _MOST_SAMPLES = 12, 1024  # of each option in the end


def options_of(layout: np.ndarray) -> np.ndarray | None:
    """Every action (A, D), if there are few."""
    sizes = layout[HIGH] - layout[LOW] + 1
    if (layout[KIND] < INTEGER).any() or np.log(sizes).sum() > np.log(_MOST_OPTIONS + 0.5):
        return None
    return layout[LOW] + np.array(list(itertools.product(*map(range, sizes.astype(int)))))


class Survey:
    """Equal observations count as one state. The root is state 0."""

    def __init__(self, bench: Bench, options: np.ndarray) -> None:
        self._bench, self._options = bench, options
        self._numbers = {bench.root.features[0].tobytes(): 0}
        self._spots = bench.root  # of each state, the first that was seen
        self._samples: list[Samples] = []
        self._n_sampled = 0  # states, which are sampled in the order that they were found

    def table(self, steps: float) -> Table | None:
        """From about so many steps, or None if they are too few for all the states."""
        n_options = len(self._options)
        most_states = steps / (n_options * _FEWEST_SAMPLES)
        if not self._sample_new_states(most_states):
            return None
        n_samples = min(int(steps / (n_options * self._n_sampled)), _MOST_SAMPLES)
        self._sample(np.arange(self._n_sampled), n_samples - _FIRST_SAMPLES)
        if not self._sample_new_states(2 * most_states):
            return None
        return Table(joined(self._samples), self._n_sampled, n_options)

    def states_of(self, features: np.ndarray) -> np.ndarray:
        """Each row's state, or ENDED for one that the survey has not met."""
        return np.array([self._numbers.get(row.tobytes(), ENDED) for row in features], np.int64)

    def _sample_new_states(self, most_states: float) -> bool:
        while self._n_sampled < len(self._numbers) <= most_states:
            new, self._n_sampled = (
                np.arange(self._n_sampled, len(self._numbers)),
                len(self._numbers),
            )
            self._sample(new, _FIRST_SAMPLES)
        return len(self._numbers) <= most_states

    def _sample(self, states: np.ndarray, n_samples: int) -> None:
        """All states and options meet the same draws, so that their differences are not luck."""
        bench, options = self._bench, self._options
        origins = np.tile(states.repeat(len(options)), n_samples)
        bench.require_time(len(origins))
        actions = np.tile(options, (len(states) * n_samples, 1))
        seeds = bench.scenarios(n_samples).repeat(len(states) * len(options))
        played, ends = one_step(bench, self._spots, origins, actions, seeds)
        rewards = np.maximum(played.rewards[:, 0], RULED_OUT)
        if not np.isfinite(rewards).all():
            raise NanRewardError
        # A mask may have put another action in the place of the one asked for.
        digits = (played.actions[:, 0] - options[0]).astype(int)
        taken = np.ravel_multi_index(
            tuple(digits.T), tuple((options[-1] - options[0] + 1).astype(int))
        )
        following, running = np.full(len(origins), ENDED), np.flatnonzero(played.ends == RUNNING)
        following[running] = self._register(ends.take(running))
        self._samples.append(Samples(origins, taken, rewards, following))

    def _register(self, spots: Spots) -> np.ndarray:
        """The spots' states. Those that are new get the next numbers."""
        features = np.ascontiguousarray(spots.features)
        keys = features.view(f"V{features.itemsize * features.shape[1]}").ravel().tolist()
        n_known = len(self._numbers)
        for key in dict.fromkeys(keys):
            self._numbers.setdefault(key, len(self._numbers))
        states = np.fromiter(map(self._numbers.__getitem__, keys), np.int64, len(keys))
        new = np.flatnonzero(states >= n_known)
        firsts = new[np.unique(states[new], return_index=True)[1]]
        self._spots = self._spots.then(spots.take(firsts))
        return states


def one_step(
    bench: Bench, spots: Spots, origins: np.ndarray, actions: np.ndarray, seeds: np.ndarray
) -> tuple[Played, Spots]:
    no_gains = np.zeros((*actions.shape, 0))
    trials = Trials(spots, origins, actions[:, None].copy(), no_gains, seeds, keep_ends=True)
    return bench.play_trials(trials)
