"""Finds the attributes that shape later rewards, though no observation has shown them.

The experiment: play the start of an episode, and then its twin, in which as many random draws are
changed as can be without changing anything that the agent is shown. An attribute that differs
between the two is unknown to the agent. It is hidden if the twin's value, put into the first
episode, changes the rewards of the same actions under the same noise.
"""

import math
import pickle
import sys
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone import sandbox
from gpr2p_agents.models.clone.differences import differs
from gpr2p_agents.models.clone.members import members
from gpr2p_agents.models.unknowns.known import declared_known
from gpr2p_agents.models.unknowns.tapes import (
    SEED,
    SOURCES,
    by_source,
    new_tape,
    other_words,
    sources_of,
)
from gpr2p_agents.models.unknowns.worlds import N_ACTIONS, Attributes, OutOfTime, World, Worlds

Key = tuple[int, str]

_MAX_SECONDS = 2.0  # of the processor; only an env with a slow reset or step comes near it


@dataclass(frozen=True)
class Effort:
    """The check's budget. It counts work, not time, so every machine finds the same."""

    repeats: int = 6  # episodes played twice, to see that a tape decides them
    twins: int = 16  # for each length of history
    tries: int = 64  # resets in the search for one twin
    probes: int = 6  # sequences of actions played from one twin
    probe_steps: int = 400  # in one sequence
    steps: int = 3000  # in all probes
    steps_after_a_find: int = 500  # One name is enough for a warning; more matter less.
    reset_steps: int = 8  # the cost of a reset, in steps
    first_steps: int = 3  # of the longer history, which finds what steps draw ahead


_NATIVE_EFFORT = Effort(repeats=1, twins=3, tries=8, probes=1, probe_steps=30, steps=120)


class Finding(NamedTuple):
    hidden: tuple[str, ...] = ()
    problem: str | None = None  # why the check could not run


def find_hidden(env: gym.Env, known: Collection[str] = (), seed: int = 0) -> Finding:
    """Only reads the env, which need not have been reset."""
    if sys.platform != "linux":
        return _find(env, known, seed, in_fork=False)
    # Its many resets must not print, write the user's logs or reach a server.
    finding = sandbox.run_in_fork(partial(_find, env, known, seed, in_fork=True))
    return finding or Finding(problem="a copy of the env crashed or stalled when it was reset")


def warning_about(hidden: tuple[str, ...]) -> str:
    return (
        f"Plans read hidden state: {', '.join(hidden)}. It shapes rewards though no observation "
        "has shown it, so the agent has foresight that a policy has not, and its scores are too "
        f"high. {remedy_for(hidden)}"
    )


def remedy_for(hidden: tuple[str, ...]) -> str:
    return (
        'Pass resample="reset", or a function resample(env, rng) that draws it anew. If the agent '
        f"may know it, as with a map or a price list, pass known={hidden!r}."
    )


def _find(env: gym.Env, known: Collection[str], seed: int, in_fork: bool) -> Finding:
    try:
        worlds = Worlds(env, _MAX_SECONDS)
        if in_fork:
            worlds.player.take_over(worlds.surroundings.modules)
        with sandbox.confined() if in_fork else worlds.surroundings.borrowed():
            return _Experiment(worlds, {*known, *declared_known(env)}, seed).run()
    except sandbox.Blocked as blocked:
        return Finding(problem=f"a copy of the env tried to reach {blocked.what}")
    except Exception as error:
        return Finding(problem=f"a copy of the env raised {error!r}")


class _Experiment:
    def __init__(self, worlds: Worlds, known: set[str], seed: int) -> None:
        self._worlds, self._known, self._rng = worlds, known, np.random.default_rng(seed)
        self._effort = _NATIVE_EFFORT if worlds.is_native else Effort()
        self._steps_left = self._effort.steps
        self._hidden: set[str] = set()
        self._has_twin = False

    def run(self) -> Finding:
        try:
            problem = self._search()
        except OutOfTime:
            problem = f"the env is too slow to finish in {_MAX_SECONDS:.0f} s"
        return Finding(tuple(sorted(self._hidden)), None if self._hidden else problem)

    def _search(self) -> str | None:
        """Collects the hidden attributes. Gives the reason if it could not look for them."""
        if by_tape := self._count_unrepeatable(passes_seed=False):
            by_seed = self._count_unrepeatable(passes_seed=True)
            if min(by_tape, by_seed) == math.inf:
                return "the env does not repeat an episode from the same seed"
            self._worlds.passes_seed = by_seed < by_tape  # Neither is 0 if the env stores a time.
        short = self._world(0)
        long = World(short.tape, self._world(self._effort.first_steps).actions)
        in_reset, in_steps = self._places_read(short), self._places_read(long)
        self._worlds.sources = sources_of(in_steps)
        steps_draw = len(in_steps) > len(in_reset)
        if steps_draw:  # Each length of history gets half of the steps.
            self._steps_left //= 2
        self._examine(0, in_reset)
        if steps_draw:
            self._steps_left += 0 if self._hidden else self._effort.steps // 2
            self._examine(len(long.actions), in_steps)
        if self._worlds.passes_seed and not self._has_twin:
            return "reset makes a generator of its own; draw from self.np_random"
        return None

    def _world(self, n_steps: int) -> World:
        actions = self._rng.integers(N_ACTIONS, size=n_steps).tolist()
        return World(new_tape(self._rng), tuple(actions))

    def _count_unrepeatable(self, passes_seed: bool) -> float:
        """How many attributes differ between two plays of a tape; infinite if observations do."""
        self._worlds.passes_seed, unrepeatable = passes_seed, set()
        for _ in range(self._effort.repeats):
            world = self._world(self._effort.first_steps)
            shown, first = self._worlds.play(world), self._worlds.attributes()
            if self._worlds.play(world) != shown:
                return math.inf
            unrepeatable.update(_differing(first, self._worlds.attributes()))
        return len(unrepeatable)

    def _places_read(self, world: World) -> np.ndarray:
        self._worlds.sources = SOURCES
        self._worlds.play(world)
        return self._worlds.used(world)

    def _examine(self, n_steps: int, places: np.ndarray) -> None:
        for _ in range(self._effort.twins):
            if not len(places) or self._steps_left <= 0:
                return
            world = self._world(n_steps)
            shown, values = self._worlds.play(world), self._worlds.attributes()
            if self._worlds.has_ended:
                continue
            twin, unseen = self._twin(world, shown, places)
            # Most episodes hide the same draws, so try only those next. A seed hides only by luck.
            places = np.union1d(unseen, places[places == SEED])
            if len(unseen):
                self._has_twin = True
                self._worlds.play(twin)
                self._probe(world, twin, _differing(values, self._worlds.attributes()))

    def _twin(
        self, world: World, shown: list[bytes], places: np.ndarray
    ) -> tuple[World, np.ndarray]:
        """Change the draws that leave `shown` as it is, found by bisection. Also gives them."""
        other, twin, unseen = other_words(self._rng), world, [places[:0]]
        waiting = deque(by_source(places))
        for _ in range(self._effort.tries):
            if not waiting:
                break
            group, tape = waiting.popleft(), twin.tape.copy()
            tape[group] = other[group]
            if self._worlds.play(trial := World(tape, world.actions)) == shown:
                twin = trial
                unseen.append(group)
            elif len(group) > 1:
                waiting += np.array_split(group, 2)
        return twin, np.concatenate(unseen)

    def _probe(self, world: World, twin: World, differing: list[Key]) -> None:
        """Note the differing attributes whose value in the twin changes the rewards."""
        for _ in range(self._effort.probes):
            settled = self._known | self._hidden
            suspects = [key for key in differing if key[1] not in settled]
            if not suspects or self._steps_left <= 0:
                return
            hold = self._rng.choice([1, 1, 4, 16])  # Held actions get further from the start.
            actions = self._rng.integers(N_ACTIONS, size=self._effort.probe_steps // hold + 1)
            rerun = partial(self._rewards, world, twin, actions.repeat(hold), new_tape(self._rng))
            rewards = rerun([])
            if _disagree(rewards, rerun(suspects)) and not _disagree(rewards, rerun([])):
                several = suspects if len(suspects) > 1 else []
                alone = [key for key in several if _disagree(rewards, rerun([key]))]
                self._hidden |= {name for _, name in alone or suspects}
                self._steps_left = min(self._steps_left, self._effort.steps_after_a_find)

    def _rewards(
        self, world: World, twin: World, actions: np.ndarray, noise: np.ndarray, taken: list[Key]
    ) -> list[float] | None:
        """The rewards in `world`, with some of the twin's attributes. None if the env objects."""
        values: Attributes = {}
        if taken:
            self._worlds.play(twin)
            values = {key: x for key, x in self._worlds.attributes().items() if key in taken}
        self._worlds.play(world)
        self._worlds.assign(values)
        self._steps_left -= self._effort.reset_steps * (2 if taken else 1)
        try:
            rewards = self._worlds.rewards(actions.tolist(), noise)
        except Exception:  # a random action that it forbids, or values that do not go together
            return None
        self._steps_left -= len(rewards)
        return rewards


def _differing(ours: Attributes, theirs: Attributes) -> list[Key]:
    return [key for key in ours if key in theirs and _differ(ours[key], theirs[key])]


def _differ(a: Any, b: Any, depth: int = 6) -> bool:
    """By more than the digits that an observation in float32 drops."""
    if a is b or _pickle_alike(a, b):
        return False
    if depth and type(a) is type(b):
        ours, theirs = dict(members(a)), dict(members(b))
        if (ours or theirs) and not isinstance(a, np.ndarray):
            return ours.keys() != theirs.keys() or any(
                _differ(ours[step], theirs[step], depth - 1) for step in ours
            )
    try:
        a, b = np.asarray(a, float), np.asarray(b, float)
    except Exception:  # not only numbers
        return True
    return a.shape != b.shape or not np.allclose(a, b, rtol=1e-6, atol=1e-7, equal_nan=True)


def _pickle_alike(a: Any, b: Any) -> bool:
    """Unlike `differs`, this also tells apart the members of sets."""
    try:
        return pickle.dumps(a) == pickle.dumps(b)
    except Exception:
        return not differs(a, b)


def _disagree(a: list[float] | None, b: list[float] | None) -> bool:
    if a is None or b is None or a == b:
        return False
    return len(a) != len(b) or not np.allclose(a, b, rtol=1e-5, atol=1e-7, equal_nan=True)
