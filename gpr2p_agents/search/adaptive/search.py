"""The adaptive search as the planner sees it. It knows when an episode has started."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import action_box
from gpr2p_agents.errors import InputError
from gpr2p_agents.repeats import Motion
from gpr2p_agents.search.adaptive import disturbances
from gpr2p_agents.search.adaptive.budget import Budget
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.disturbances import Forecast
from gpr2p_agents.search.adaptive.episode import Episode
from gpr2p_agents.search.adaptive.lengths import NO_LIMIT, Lengths
from gpr2p_agents.search.adaptive.proposers import proposers_for
from gpr2p_agents.search.adaptive.rollouts.worker import Job, Worker
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.messages import Recipe, Runner
from gpr2p_agents.search.protocols import Belief
from gpr2p_agents.search.question import Answer, Outlook, Question
from gpr2p_agents.settings import Settings

_MAX_NUMBERS = 2**24  # of one plan: a few of them take 1 GiB
_NO_TIME = (
    "time_budget left no time to search in this decision, so the agent acted by its policy or by "
    "the plan that it had. Raise time_budget, unless learn() has made that policy good enough."
)


class Given(NamedTuple):
    """What a deterministic call got. The same call gets it again, unless the model has changed."""

    answer: Answer
    outlook: Outlook
    seeds: np.ndarray
    glimpse: np.ndarray  # of the plan in that scenario


class AdaptiveSearch:
    engine = Worker

    def __init__(self, settings: Settings, space: spaces.Space, has_policy: bool) -> None:
        if (numbers := settings.horizon * action_box(space).shape[1]) > _MAX_NUMBERS:
            raise InputError(
                f"A plan would hold {numbers:,} numbers, and a few of those would take over 1 GiB "
                "of memory. Lower the horizon."
            )
        self._settings, self._proposers = settings, proposers_for(settings)
        self._recipe: Recipe | None = None
        self._factory: Any = None
        self._worker: Worker
        self._budget: Budget
        self._episode: Episode | None = None
        self._forecast: Forecast | None = None
        self._sim: Simulation | None = None
        self._last: Given | None = None

    def __getstate__(self) -> dict[str, Any]:
        """What has been found, without the simulators."""
        return vars(self) | dict.fromkeys(["_recipe", "_factory", "_worker", "_sim", "_question"])

    def ask(self, question: Question, recipe: Recipe, run: Runner) -> Answer:
        earlier = self._sim if recipe.factory is self._factory else None
        self._sim = sim = self._simulation(question, recipe, run)
        self._question, self._factory = question, recipe.factory
        self._repeated = self._still_valid(sim) if question.is_repeat else None
        if self._repeated:
            return self._repeated.answer
        episode = self._episode_of(question, sim)
        if question.motion is not Motion.NONE:
            self._last = None
            self._judge_last_step(episode, earlier, sim)
        sim.is_faithful = question.is_copy or episode.disturbances.has_predicted(sim.random)
        self._episode = None  # an error leaves no half-made state
        decide = episode.decide if question.may_search else episode.follow_policy
        decide(sim, question.steps_left or NO_LIMIT)
        self._episode, self._budget.deadline = episode, math.inf
        self._answer = _answer_of(question, episode, sim, has_value_fn=recipe.value is not None)
        return self._answer

    def commit(self, action: np.ndarray) -> Outlook:
        sim, episode = self._sim, self._episode
        assert sim is not None and episode is not None
        if self._repeated:
            return self._repeated.outlook
        row = episode.comparison.settle_on(sim, action)
        proposer = episode.comparison.names[row.tree]
        outlook = Outlook(row.actions, float(row.value), row.rewards, proposer)
        self._forecast = Forecast.of(sim, action)
        if self._question.repeatable:
            seeds = sim.scenarios(1)
            self._last = Given(self._answer, outlook, seeds, self._glimpse(sim, outlook, seeds))
        return outlook

    def _simulation(self, question: Question, recipe: Recipe, run: Runner) -> Simulation:
        states = question.state.states if isinstance(question.state, Belief) else [question.state]
        if recipe is not self._recipe:
            self._use(recipe, states[0])
        self._budget.start(question.seconds)
        starts = [(state, question.observation, question.mask) for state in states]
        sim = Simulation(recipe, run, self._worker, starts, self._budget, question.seed)
        sim.on_progress = question.on_progress
        sim.can_shield &= sim.is_state_known  # or its previews would see what is hidden
        sim.uses_gp = self._settings.aggregator == "gpr2p_auto"
        return sim

    def _judge_last_step(
        self, episode: Episode, earlier: Simulation | None, sim: Simulation
    ) -> None:
        if not episode.history:
            return
        if earlier and self._forecast and sim.is_state_known:
            with self._budget.unhurried():
                before = earlier.steps
                episode.disturbances.note(earlier, self._forecast, sim.features)
                sim.steps += earlier.steps - before
        if self._question.is_edited:  # as by a push, or a goal that has been moved
            episode.restart(self._budget)

    def _use(self, recipe: Recipe, state: Any) -> None:
        is_other_model = self._recipe is not None and recipe.factory is not self._recipe.factory
        if is_other_model and self._episode is not None:
            self._episode.restart(self._budget)
        self._worker, self._recipe = Worker(recipe, Job(None, state)), recipe
        stepper = self._worker.stepper
        self._budget = Budget(self._settings, stepper and stepper.nanoseconds)

    def _episode_of(self, question: Question, sim: Simulation) -> Episode:
        episode, forecast = self._episode, self._forecast
        if episode is None or question.motion is Motion.RESET or not self._settings.carry_plan:
            return self._new_episode(sim, may_invest=self._settings.carry_plan)
        if question.motion is Motion.NONE and not question.is_repeat:
            return episode
        if forecast and (question.motion is Motion.ONWARD or forecast.allows(sim.features)):
            episode.move_on(forecast)
            return episode
        # Surprise after surprise is a wrong model, not a new episode each time that could repay.
        has_ended = forecast is not None and not len(forecast.outcomes)
        return self._new_episode(sim, question.repeatable or has_ended or bool(episode.history))

    def _new_episode(self, sim: Simulation, may_invest: bool) -> Episode:
        guide, looks_ahead = self._question.guide, self._settings.look_ahead
        learns = looks_ahead and guide is None and not sim.has_hooks
        lengths = Lengths(guide.episode_limit if guide else None)
        episode = Episode(self._proposers, guide, lengths, learns, may_invest and looks_ahead)
        head_start = self._question.head_start
        if head_start is not None and head_start._sim.features.shape == sim.features.shape:
            # A guide to one puzzle misleads in the next, where no noise makes one necessary.
            is_alike = sim.noisy or np.array_equal(head_start._sim.params, sim.params)
            episode.go_on_from(head_start._episode, with_guide=is_alike)
        return episode

    def _still_valid(self, sim: Simulation) -> Given | None:
        """The last call's answer, unless the model has changed: the user may have trained it."""
        if (last := self._last) is None:
            return None
        with sim.budget.unhurried():
            glimpse = self._glimpse(sim, last.outlook, last.seeds)
        return last if np.array_equal(glimpse, last.glimpse) else None

    def _glimpse(self, sim: Simulation, outlook: Outlook, seeds: np.ndarray) -> np.ndarray:
        """What the first planned actions earn in one scenario; under a deadline, just one."""
        actions = outlook.actions[: sim.horizon if self._question.seconds is None else 1]
        played = sim.play(Candidate(actions), len(actions), seeds)
        return np.concatenate([played.rewards[0], played.tails, played.actions[0, 0]])


def _answer_of(question: Question, episode: Episode, sim: Simulation, has_value_fn: bool) -> Answer:
    has_searched = question.may_search and episode.idle_rounds < 10 and sim.steps > 4
    warnings = []
    if question.seconds is not None and episode.idle_rounds:
        warnings.append(_NO_TIME)
    if episode.disturbances.are_present:
        warnings.append(disturbances.WARNING)
    return Answer(
        statistics=episode.comparison.statistics(sim),
        n_trials=sim.trials,
        n_steps=sim.steps,
        drew=sim.random,
        is_flat=has_searched and not (sim.has_signal or has_value_fn),
        probes=tuple(row.actions for row in episode.comparison.rows if row.has_ended),
        warnings=tuple(warnings),
    )
