"""The adaptive search as the planner sees it. It knows when an episode has started."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import action_box
from gpr2p_agents.aggregators import GPR2PAuto
from gpr2p_agents.repeats import Motion
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.budget import STEP_BUDGET, Purse, Stopwatch, compiled_step_budget
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine, Job
from gpr2p_agents.search.adaptive.episode import Episode
from gpr2p_agents.search.adaptive.sizes import check_size
from gpr2p_agents.search.messages import Recipe, Runner
from gpr2p_agents.search.protocols import RUNNING
from gpr2p_agents.search.question import Answer, Outlook, Question
from gpr2p_agents.settings import Settings

_SAMPLES = 6
_ROUNDING = 1e-6  # of the largest feature; observations are often float32


class _Prediction(NamedTuple):
    """What the last action was to lead to, to judge the model or to notice a new episode."""

    before: np.ndarray  # (F,)
    outcomes: np.ndarray  # (n, F) of the samples in which the episode went on

    def allows(self, features: np.ndarray) -> bool:
        if not len(self.outcomes) or features.shape != self.before.shape:
            return False
        with np.errstate(invalid="ignore"):
            points = np.nan_to_num(
                np.vstack([self.before, features, self.outcomes]) - self.outcomes[0]
            )
        moved, missed, *scattered = np.linalg.norm(points, axis=1)
        return bool(missed <= 3 * max(scattered) + 0.3 * moved + 1e-6)

    def came_true(self, features: np.ndarray) -> bool:
        """Up to rounding. Nothing shows that of a model that draws random numbers."""
        if self.outcomes.shape != (1, len(features)):
            return False
        size = np.abs(features[np.isfinite(features)]).max(initial=0.0)
        return np.allclose(features, self.outcomes[0], rtol=0, atol=_ROUNDING * size)


class AdaptiveSearch:
    engine = AdaptiveEngine

    def __init__(self, settings: Settings, space: spaces.Space, has_policy: bool) -> None:
        check_size(settings, action_box(space).shape[1])
        self._settings, self._has_policy = settings, has_policy
        self._stopwatch = Stopwatch()
        self._recipe: Recipe | None = None
        self._episode: Episode | None = None
        self._prediction: _Prediction | None = None
        self._last: tuple[Answer, Outlook, np.ndarray, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """What has been found, without the simulators."""
        return vars(self) | dict.fromkeys(["_recipe", "_engine", "_bench", "_question"])

    def ask(self, question: Question, recipe: Recipe, run: Runner) -> Answer:
        self._stopwatch.start(question.seconds)
        if recipe is not self._recipe:
            self._engine = AdaptiveEngine(recipe, Job(None, question.state, 0, 0, 1))
            self._recipe = recipe
        bench = Bench(question, recipe, run, self._engine, Purse(0), self._stopwatch)
        self._bench, self._question, self._repeats = bench, question, False
        if question.is_repeat and self._last is not None and self._still_holds(bench):
            self._repeats = True
            return self._last[0]
        if question.motion is not Motion.NONE:
            self._last = None
        episode = self._episode_of(question, bench)
        if episode.age and self._prediction and not (bench.is_faithful or bench.random):
            bench.is_faithful = self._prediction.came_true(bench.root.features[0])
        self._episode, bench.purse = None, episode.purse  # an error leaves no half-made state
        statistics = episode.decide(bench)
        self._episode = episode
        self._answer = Answer(statistics, bench.trials, bench.steps, bench.random, episode.is_flat)
        return self._answer

    def commit(self, action: np.ndarray) -> Outlook:
        bench, episode = self._bench, self._episode
        assert episode is not None
        if self._repeats and self._last is not None:
            return self._last[1]
        episode.commit(action)
        route, value = episode.route, episode.value
        if not np.array_equal(action, route.actions[0]):  # no trial has begun with it
            route, _ = bench.follow(np.vstack([action, route.actions[1:]]))
            value = route.value(bench.gamma)
        outlook = Outlook(route.actions, value, route.rewards)
        has_clock = self._question.motion is Motion.ONWARD
        is_in_doubt = self._settings.look_ahead and not (self._question.is_copy or bench.random)
        self._prediction = self._predict(bench, action) if is_in_doubt or not has_clock else None
        if self._question.repeatable:
            seeds = bench.scenarios(1)
            self._last = self._answer, outlook, seeds, self._glimpse(bench, outlook, seeds)
        return outlook

    def _episode_of(self, question: Question, bench: Bench) -> Episode:
        episode, prediction = self._episode, self._prediction
        if episode is None or question.motion is Motion.RESET or not self._settings.carry_plan:
            return self._new_episode(bench, may_borrow=self._settings.carry_plan)
        if question.motion is Motion.NONE and not question.is_repeat:
            return episode
        is_expected = prediction is not None and prediction.allows(bench.root.features[0])
        if question.motion is Motion.ONWARD or is_expected:
            episode.move_on()
            return episode
        # Surprise after surprise is a wrong model, not a new episode each time that could repay.
        has_ended = prediction is not None and not len(prediction.outcomes)
        return self._new_episode(
            bench, may_borrow=question.repeatable or has_ended or episode.age > 0
        )

    def _new_episode(self, bench: Bench, may_borrow: bool) -> Episode:
        settings, nanoseconds = self._settings, self._engine.nanoseconds
        share = STEP_BUDGET if nanoseconds is None else compiled_step_budget(nanoseconds)
        uses_gp = settings.aggregator == "gpr2p_auto" or isinstance(settings.aggregator, GPR2PAuto)
        return Episode(Purse(settings.step_budget or share), self._has_policy, uses_gp, may_borrow)

    def _predict(self, bench: Bench, action: np.ndarray) -> _Prediction:
        played, _ = bench.play(action[None], seeds=bench.scenarios(_SAMPLES if bench.random else 1))
        return _Prediction(bench.root.features[0], played.features[played.ends == RUNNING, 1])

    def _still_holds(self, bench: Bench) -> bool:
        """Whether the model is as it was at the last call: the user may have trained it since."""
        assert self._last is not None
        _, outlook, seeds, glimpse = self._last
        return np.array_equal(self._glimpse(bench, outlook, seeds), glimpse)

    def _glimpse(self, bench: Bench, outlook: Outlook, seeds: np.ndarray) -> np.ndarray:
        """What the planned actions earn in one scenario."""
        played, _ = bench.play(outlook.actions, seeds=seeds)
        return np.concatenate([played.rewards[0], played.tails, played.actions[0, 0]])
