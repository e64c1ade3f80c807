"""Trains a guide on episodes of the agent's own, from fresh resets of a copy of the env."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpr2p_agents.call_stack import in_one_chunk
from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.learned import check_features
from gpr2p_agents.models.starts import Start, Starts
from gpr2p_agents.models.unknowns.model import ResampledModel
from gpr2p_agents.planner import Planner
from gpr2p_agents.search.adaptive.budget import Budget
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.episode import measure_length
from gpr2p_agents.search.adaptive.guides.feedback_law import regulators_guide
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.guides.learners import Learner, learner_for
from gpr2p_agents.search.adaptive.lengths import NO_LIMIT, Lengths
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.rollouts.worker import Job, Worker
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.messages import Recipe


@dataclasses.dataclass
class TrainingSettings:
    """Each pair is for a model that runs in Python, and for a compiled one."""

    steps_a_draw: tuple[int, int] = (10_000, 200_000)
    n_starts: tuple[int, int] = (4, 32)
    """That are drawn anew after so many steps."""
    n_test_episodes: tuple[int, int] = (5, 256)
    n_test_starts: tuple[int, int] = (5, 32)
    most_test_rounds: tuple[int, int] = (4, 1)
    rounds_cost: float = 0.01
    """A test gets a further round of so many episodes whenever that adds only this share to all
    steps so far. Of many guides that often fall, one would soon pass a single round by luck."""
    test_share: float = 0.06
    """Of all steps."""
    test_growth: float = 0.04
    """The least by which the steps grow between two tests, since a short test has fixed costs."""
    test_noise: float = 0.15
    """On continuous actions, relative to the policy's own, so that a brittle policy loses."""
    longest_test: int = 2000
    """The steps of a test episode."""


TRAINING = TrainingSettings()
Result = TypeVar("Result")


class Test(NamedTuple):
    """Simulated episodes of the policy alone."""

    returns: np.ndarray
    lengths: np.ndarray


def _mean_return(rounds: Sequence[Test]) -> float:
    return float(np.mean([test.returns for test in rounds])) if rounds else -np.inf


def _joined(tests: Sequence[Test]) -> Test:
    return Test._make(map(np.concatenate, zip(*tests, strict=True)))


class _WrongTraceError(Exception):
    """The clone has not confirmed a test episode."""


class Trainer:
    """Its result depends on the seed and on the number of calls of `train` alone."""

    def __init__(
        self, planner: Planner, env: Any, seed: int, guide: Guide | None, age: int
    ) -> None:
        """It goes on from any `guide`, which has learned for at least `age` steps."""
        self.guide = guide
        """The best so far, by the tests. It is replaced, and never changed."""
        self.steps = 0
        """All that were simulated, the tests' too."""
        self.tested_at = 0
        """The steps at the end of the last test."""
        self._planner, self._starts = planner, Starts(planner.model, env)
        self._rng, self._lengths = np.random.default_rng([seed + age, 19]), Lengths()
        self._age = age
        self._recipe: Recipe | None = None
        self._learner: Learner | None = None
        self._test_starts: list[list[tuple[int, Start]]] = []  # by round, each with its seed
        self._best_rounds: list[Test] = []  # of `guide`
        self._next_test, self._next_draw = 0.0, 0

    @property
    def newest(self) -> Guide | None:
        """A copy of the guide in training, tested or not."""
        return None if self._learner is None else copy.deepcopy(self._learner.guide)

    @property
    def best_return(self) -> float:
        """Of `guide` in its test; minus infinity before that."""
        return _mean_return(self._best_rounds)

    @property
    def episode_limit(self) -> int | None:
        """The step at which the env has been seen to end its episodes, before any TimeLimit."""
        return self._lengths.limit if self._lengths.limit < self._lengths.declared else None

    @property
    def test_steps(self) -> int:
        """The most that one round of a test is likely to take. Known after the first `train`."""
        depth = min(self._lengths.limit, TRAINING.longest_test)
        if not self._lengths.is_open:
            depth = min(depth, 2 * self._lengths.longest)
        return TRAINING.n_test_episodes[self._sim.compiled] * depth

    @property
    def next_test_steps(self) -> int:
        """The same for all of the next `test`. The first plays any given guide and a law too."""
        n_rivals = (self.guide is not None) + (not self._sim.roots.masks.size)
        missing = max(self.n_rounds - len(self._best_rounds), 0)
        return self.test_steps * (self.n_rounds + missing * (1 if self._best_rounds else n_rivals))

    @property
    def n_rounds(self) -> int:
        """That a guide must play to become the best."""
        further = int(TRAINING.rounds_cost * self.steps / self.test_steps)
        return min(1 + further, TRAINING.most_test_rounds[self._sim.compiled])

    def train(self, may_test: bool = True) -> Test | None:
        """One batch, of some hundreds or thousands of steps. Now and then a test follows."""
        self._falling_back(self._train)
        return self.test() if may_test and self.steps >= self._next_test else None

    def test(self) -> Test:
        """Test the newest guide, and keep it if it is the best."""
        return self._falling_back(self._test_newest)

    @in_one_chunk
    def _falling_back(self, work: Callable[[], Result]) -> Result:
        """Where a traced step fails or is wrong, there is a better trace or a clone."""
        while True:
            try:
                return work()
            except NanRewardError:
                if not self._starts.fall_back():
                    raise
            except _WrongTraceError:
                # A new learner goes on from the guide, without the steps that the trace gave.
                self.guide, self._learner = self.guide or self.newest, None
            self._test_starts, self._best_rounds, self._next_draw = [], [], 0

    def _train(self) -> None:
        with self._starts.protected():
            if self.steps >= self._next_draw:
                self._draw()
            with self._counting(self._sim):
                next(self._batches)

    def _test_newest(self) -> Test:
        with self._starts.protected():
            if self._next_draw == 0:
                self._draw()
            assert self._learner is not None
            if not self._best_rounds:
                with self._counting(self._sim):
                    rivals = self.guide, regulators_guide(self._sim)
                for rival in filter(None, rivals):
                    self._keep_if_best(rival)
            began = self.steps
            test = self._keep_if_best(copy.deepcopy(self._learner.guide))
        self.tested_at = self.steps
        pause = max((self.steps - began) / TRAINING.test_share, TRAINING.test_growth * self.steps)
        self._next_test = self.steps + pause
        return test

    def _keep_if_best(self, guide: Guide) -> Test:
        """It drops out once it is behind the best, both in the same rounds and in all of those."""
        best, rounds = self._best_rounds, list[Test]()
        while self.guide is not None and 0 < len(best) < self.n_rounds:
            best.append(self._test(self.guide, len(best)))
        for number in range(len(best) or self.n_rounds):
            rounds.append(self._test(guide, number))
            if _mean_return(rounds) < min(_mean_return(best[: number + 1]), _mean_return(best)):
                break
        else:
            self.guide, self._best_rounds = guide, rounds
        return _joined(rounds)

    def _draw(self) -> None:
        """New start states. Of those that need different simulators, the first kind is used."""
        starts = [self._starts.draw(self._new_seed())]
        recipe = self._planner.recipe_for(starts[0].factory, self._starts.is_random)
        is_compiled = recipe.compiled
        while len(starts) < TRAINING.n_starts[is_compiled]:
            start = self._starts.draw(self._new_seed())
            if start.factory is not starts[0].factory:
                break
            starts.append(start)
        is_other_model = self._recipe is not None and self._recipe.factory is not starts[0].factory
        if is_other_model or self._recipe is None:
            self._recipe, self._worker = recipe, Worker(recipe, Job(None, starts[0].state))
        self._sim = sim = self._simulation(self._recipe, self._worker, starts, self._new_seed())
        if self._learner is None:
            if self.guide is not None:
                check_features(self.guide, len(sim.features))
            with self._counting(sim):
                measure_length(sim)
            learner = learner_for(sim, is_lasting=True, earlier=self.guide)
            if self.guide is not None:
                learner.adopt(self.guide, self._age)
            self._learner = learner  # only now, since Ctrl-C may come at any time
        if is_other_model or sim.compiled:  # compiled states refer to their start's params
            self._learner.forget_states()
        self._batches = self._learner.train(sim)
        self._next_draw = self.steps + TRAINING.steps_a_draw[is_compiled]

    def _test(self, guide: Guide, number: int) -> Test:
        """A round. Each always has the same starts and noise, so that guides compare fairly."""
        is_compiled, results = self._sim.compiled, list[Test]()
        if number == len(self._test_starts):
            new_seeds = [self._new_seed() for _ in range(TRAINING.n_test_starts[is_compiled])]
            self._test_starts.append([(seed, self._starts.draw(seed)) for seed in new_seeds])
        pairs = self._test_starts[number]
        repeats = TRAINING.n_test_episodes[is_compiled] // len(pairs)
        for factory, group in itertools.groupby(pairs, lambda pair: pair[1].factory):
            seeds, starts = zip(*group, strict=True)
            recipe, worker = self._recipe, self._worker
            if recipe is None or recipe.factory is not factory:
                recipe = self._planner.recipe_for(factory, self._starts.is_random)
                worker = Worker(recipe, Job(None, starts[0].state))
            sim = self._simulation(recipe, worker, starts, number * len(pairs) + len(results))
            sim.guide, origins = guide, np.arange(len(starts)).repeat(repeats)
            depth = min(self._lengths.limit, TRAINING.longest_test)
            noise = TRAINING.test_noise * (not sim.roots.masks.size)
            with self._counting(sim):
                policy, scenarios = Candidate(sim.plan), sim.scenarios(len(origins))
                played = sim.extend(sim.roots, origins, policy, depth, scenarios, noise=noise)
            results.append(Test(played.returns(1.0), played.lengths))
            self._confirm(played, np.take(seeds, origins))
        return _joined(results)

    def _confirm(self, played: Trajectories, seeds: np.ndarray) -> None:
        """Replay the best and the worst episode on the clone: a trace's errors lead to those."""
        returns = played.returns(1.0)
        for row in {returns.argmax(), returns.argmin()}:
            others = np.flatnonzero(seeds == seeds[row])  # are replayed where they meet more
            episodes = [played.actions[k, : played.lengths[k]] for k in (row, *others)]
            if not self._starts.confirm(int(seeds[row]), episodes):
                raise _WrongTraceError

    def _simulation(
        self, recipe: Recipe, worker: Worker, starts: Sequence[Start], seed: int
    ) -> Simulation:
        budget = Budget(recipe.settings, worker.stepper and worker.stepper.nanoseconds)
        roots = [(start.state, start.observation, start.mask) for start in starts]
        sim = Simulation(recipe, self._planner.run, worker, roots, budget, seed)
        sim.can_shield &= not isinstance(self._planner.model, ResampledModel)  # as in planning
        sim.resume([], self._lengths, self._starts.step_limit or NO_LIMIT)
        return sim

    @contextlib.contextmanager
    def _counting(self, sim: Simulation) -> Iterator[None]:
        before = sim.steps
        try:
            with self._starts.stepping(seed=self.steps):
                yield
        except BaseException:
            self._next_draw = 0  # a generator that has raised cannot go on
            raise
        finally:
            self.steps += sim.steps - before

    def _new_seed(self) -> int:
        return int(self._rng.integers(10**6, 2**31))  # never one that users evaluate on
