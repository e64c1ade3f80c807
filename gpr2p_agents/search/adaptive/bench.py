"""All that a strategy works with during one decision: the root, the workers and the budget."""

import time
from typing import Any

import numpy as np

from gpr2p_agents.search.adaptive.budget import Purse, Stopwatch
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine, Job
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials
from gpr2p_agents.search.messages import Recipe, Runner
from gpr2p_agents.search.question import Question

NO_LIMIT = 10**9


class OutOfTimeError(Exception):
    """The work asked for does not fit into what is left of a time budget."""


class Bench:
    def __init__(
        self,
        question: Question,
        recipe: Recipe,
        run: Runner,
        engine: AdaptiveEngine,
        purse: Purse,
        stopwatch: Stopwatch,
    ) -> None:
        self._question, self._recipe, self._run, self._engine = question, recipe, run, engine
        self.purse, self.stopwatch = purse, stopwatch
        self.settings, self.layout, self.gamma = recipe.settings, engine.layout, engine.gamma
        self.compiled, self.batched = recipe.compiled, recipe.batched
        self.root = engine.player.root(question.state, question.observation, question.mask)
        self.steps_left = question.steps_left or NO_LIMIT
        self.rng = np.random.default_rng(question.seed)
        self.random = recipe.random  # whether the model has been seen to draw random numbers
        self.is_faithful = question.is_copy  # whether the model can be believed far ahead
        self.steps = self.trials = 0
        self._only_seed = self.new_seed() if self.settings.stochastic is False else None

    @property
    def noisy(self) -> bool:
        """Whether a result must be confirmed under other noise."""
        return self.random if self.settings.stochastic is None else self.settings.stochastic

    def new_seed(self) -> int:
        return int(self.rng.integers(2**62))

    def scenarios(self, count: int) -> np.ndarray:
        """Fresh seeds for the model's noise; all the same if the user says that it has none."""
        if self._only_seed is not None:
            return np.full(count, self._only_seed, np.uint64)
        return self.rng.integers(2**63, size=count, dtype=np.uint64)

    def grow(self, work: Any, n_trees: int, size: int) -> list[Any]:
        """Have the workers do `work`, of at most `size` steps. Gives each share's outcome."""
        state, seconds = self._question.state, self._question.seconds
        job = Job(work, state, size, first=0, n_trees=n_trees, seconds=seconds)
        began = time.perf_counter()
        # A network rounds differently in batches of other sizes, so they are never shared out.
        shares = [self._engine.run(job)] if self.batched else self._run(self._recipe, job)
        steps = sum(share.steps for share in shares)
        self.stopwatch.record(time.perf_counter() - began, max(steps, size // 4))
        self._count(steps, any(share.drew for share in shares))
        return [share.outcome for share in shares]

    def require_time(self, size: int) -> None:
        if size > self.stopwatch.steps_left():
            raise OutOfTimeError

    def play(
        self,
        offsets: np.ndarray,
        *,
        start: Spots | None = None,
        gains: np.ndarray | None = None,
        seeds: np.ndarray | None = None,
        keep_ends: bool = False,
    ) -> tuple[Played, Any]:
        """Play one sequence (H, D) here and now, once for each seed; by default once."""
        seeds = self.scenarios(1) if seeds is None else seeds
        gains = np.zeros((offsets.shape[1], 0)) if gains is None else gains
        trials = Trials(
            spots=self.root if start is None else start,
            origins=np.zeros(len(seeds), np.int64),
            offsets=np.repeat(offsets[None], len(seeds), axis=0),
            gains=np.repeat(gains[None], len(seeds), axis=0),
            seeds=seeds,
            keep_ends=keep_ends,
        )
        return self.play_trials(trials)

    def play_trials(self, trials: Trials) -> tuple[Played, Any]:
        """Here and now."""
        played, ends = self._engine.play(trials)
        self._count(int(played.lengths.sum()), self._engine.player.drew)
        return played, ends

    def follow(self, actions: np.ndarray) -> tuple[Route, Spots]:
        """What the actions (L, D) come to from the root, and where they lead."""
        if not len(actions):
            return Route.empty(actions.shape[1]), self.root
        played, ends = self.play(actions, keep_ends=True)
        return Route.of(played, 0), ends

    def _count(self, steps: int, drew: bool) -> None:
        self.steps += steps
        self.purse.spend(steps)
        self.random |= drew
