"""`resample="reset"`: fresh resets on which the episode's actions give its observations.

This is a particle filter with rejection, as in POMCP (Silver and Veness, 2010).
"""

import copy
import hashlib
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone.simulator import CloneSimulator, State
from gpr2p_agents.models.surroundings import Surroundings
from gpr2p_agents.models.unknowns.history import History, Move
from gpr2p_agents.models.unknowns.hooks import HOOK_TO_WRITE
from gpr2p_agents.models.unknowns.worlds import observation_key


@dataclass(frozen=True)
class Limits:
    min_states: int = 10  # With fewer, the agent refuses.
    wanted_states: int = 32  # With fewer, more resets are tried.
    resets: int = 2**15  # that are tried for a full set of states
    max_resets: int = 2**17  # that are tried for a rare first observation
    all_different: int = 512  # resets without a repeat, after which none is expected
    rounds: int = 64  # of new noise for one step of each state


_LIMITS = Limits()


@dataclass
class _Particles:
    """The states that agree with one episode so far."""

    episode: int
    start: State  # what is reset
    known: list[dict[str, Any]]  # each layer's known attributes at the start
    states: list[State] = field(default_factory=list)
    n_moves: int = 0  # that they have been through
    n_seeds: int = 0  # that have been used, of those that give the first observation


class ResetFilter:
    """For one env. Its seeds are indexed by the observation that they give, once for all episodes.

    The states depend only on the agent's seed and the episode's history, and not on how far
    earlier episodes have filled the index.
    """

    def __init__(self, seed: int, known: Collection[str]) -> None:
        self._seed, self._known = seed, known
        # Far from the seeds of the user's episodes, yet within what `np.random.seed` takes.
        self._first_seed = 2**31 + int(np.random.default_rng(seed).integers(2**30))
        self._index: dict[bytes, list[int]] = defaultdict(list)
        self._n_indexed = 0
        self._draws_globally: bool | None = None
        self._particles: _Particles | None = None
        self._simulator: CloneSimulator  # both of the running call of `states`
        self._surroundings: Surroundings

    def states(
        self,
        simulator: CloneSimulator,
        surroundings: Surroundings,
        present: State,
        history: History,
        n: int,
    ) -> list[State]:
        if simulator.engines or any(simulator.blueprint.handles):
            raise _refusal("cannot reset a native simulator often enough")
        if not history.is_complete:
            raise _refusal("needs every step of the episode, and the agent was not asked at some")
        self._simulator, self._surroundings = simulator, surroundings
        with surroundings.borrowed():
            try:
                found = self._update(present, history, n)
            finally:
                simulator.release()
        if len(found) < min(_LIMITS.min_states, n):
            raise _refusal(
                f"found only {len(found)} of {self._n_indexed:,} resets that give this episode's "
                f"{len(history.moves) + 1} observation(s), as happens where those are continuous "
                "or reveal much"
            )
        return found

    def _update(self, present: State, history: History, n: int) -> list[State]:
        simulator, kept = self._simulator, self._particles
        is_outdated = kept is None or kept.start.blueprint != present.blueprint
        if kept is None or is_outdated or kept.episode != history.n_episodes:
            simulator.restore(present, 0)
            known = [
                {name: x for name, x in vars(layer).items() if name in self._known}
                for layer in simulator.layers
            ]
            kept = self._particles = _Particles(history.n_episodes, present, known)
        kept.states = self._follow(kept.states, history, kept.n_moves, n)
        kept.n_moves = len(history.moves)
        while len(kept.states) < min(_LIMITS.wanted_states, n):
            if not (fresh := self._fresh(kept, history.first, n)):
                break
            kept.states += self._follow(fresh, history, 0, n, batch=kept.n_seeds)
        return kept.states[:n]

    def _fresh(self, kept: _Particles, first: bytes, n: int) -> list[State]:
        """The next resets that give the first observation."""
        for _ in range(2):
            numbers = self._numbers(kept, _digest(first), n)
            states = []
            for number in numbers:
                if self._reset(kept, number) == first:
                    for layer, values in zip(self._simulator.layers, kept.known, strict=True):
                        vars(layer).update(copy.deepcopy(values))
                    states.append(self._simulator.snapshot())
            if len(states) == len(numbers) or kept.n_seeds:
                break
            self._index.clear()  # The env has been changed since its seeds were indexed.
            self._n_indexed = 0
        kept.n_seeds += len(numbers)
        return states

    def _numbers(self, kept: _Particles, digest: bytes, n: int) -> list[int]:
        """The numbers of the next `n` resets whose observation matches; fewer at the limits."""
        matching = self._index[digest]
        while len(matching) < kept.n_seeds + n:
            limit = _LIMITS.resets if len(matching) >= _LIMITS.wanted_states else _LIMITS.max_resets
            never_repeats = len(self._index) > self._n_indexed >= _LIMITS.all_different
            if self._n_indexed >= limit or never_repeats:
                break
            seen = self._reset(kept, self._n_indexed)
            self._index[_digest(seen)].append(self._n_indexed)
            self._n_indexed += 1
        usual = [number for number in matching if number < _LIMITS.resets]
        usable = max(usual, matching[: _LIMITS.wanted_states], key=len)
        return usable[kept.n_seeds : kept.n_seeds + n]

    def _reset(self, kept: _Particles, number: int) -> bytes:
        simulator, surroundings = self._simulator, self._surroundings
        seed = self._first_seed + number
        simulator.restore(kept.start, seed)
        if self._draws_globally is not False:  # Seeding them takes as long as a reset.
            surroundings.reseed(seed)
        before = surroundings.position() if self._draws_globally is None else None
        observation, _ = simulator.layers[0].reset(seed=seed)
        if before is not None:
            self._draws_globally = surroundings.position() != before
        return observation_key(observation)

    def _follow(
        self, states: list[State], history: History, n_done: int, n: int, batch: int = 0
    ) -> list[State]:
        """Filter the states through the episode's moves after the first `n_done`."""
        for number, move in enumerate(history.moves[n_done:], n_done):
            rng = np.random.default_rng([self._seed, number, batch])
            states = _after(self._simulator, states, move, rng, n)
        return states


def _after(
    simulator: CloneSimulator, states: list[State], move: Move, rng: np.random.Generator, n: int
) -> list[State]:
    """The next states that agree with `move`. Equal tries weight each by its likelihood."""
    found: list[State] = []
    for _ in range(_LIMITS.rounds):
        drew = False
        for state, seed in zip(states, rng.integers(2**62, size=len(states)).tolist(), strict=True):
            simulator.restore(state, seed)
            observation, _, terminated, truncated = simulator.step(move.action)
            drew = drew or simulator.drew()
            if not (terminated or truncated) and observation_key(observation) == move.seen:
                found.append(simulator.snapshot())
        if len(found) >= n or not drew:
            break
    return [found[k] for k in rng.permutation(len(found))[:n]]


def _digest(seen: bytes) -> bytes:
    return hashlib.blake2b(seen, digest_size=12).digest()


def _refusal(cause: str) -> InputError:
    return InputError(
        f'resample="reset" {cause}. Say how to draw the unknown instead:\n\n{HOOK_TO_WRITE}'
    )
