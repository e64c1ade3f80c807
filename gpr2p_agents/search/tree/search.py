"""The tree search as the planner sees it: one round of independent trees a decision."""

from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.messages import Recipe, Runner
from gpr2p_agents.search.question import Answer, Outlook, Question
from gpr2p_agents.search.tree.engine import TreeEngine
from gpr2p_agents.search.tree.harvest import Planting, combine
from gpr2p_agents.search.tree.memory import Memory, Start, next_start
from gpr2p_agents.search.tree.proposals import choose_proposal
from gpr2p_agents.search.tree.sizes import check_size
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import action_box, to_action


class TreeSearch:
    engine = TreeEngine

    def __init__(self, settings: Settings, space: spaces.Space, has_policy: bool) -> None:
        self._settings, self._space, self._has_policy = settings, space, has_policy
        box = action_box(space)
        check_size(settings, box.shape[1], state_bytes=8)
        plans = np.zeros((1, settings.horizon, box.shape[1]))
        if not has_policy:
            plans += box.mean(axis=0)
        self._fresh = Start(plans, surviving=False)
        self._memory: Memory | None = None
        self._recipe: Recipe | None = None
        self._simulator: Any = None

    def ask(self, question: Question, recipe: Recipe, run: Runner) -> Answer:
        if recipe is not self._recipe:
            self._recipe, self._simulator = recipe, recipe.factory()
        self._refines = choose_proposal(self._settings, recipe.stochastic).keeps_plan
        self._question, self._start = question, self._start_of(question, recipe)
        planting = Planting(
            state=question.state,
            observation=question.observation,
            plans=self._start.plans,
            surviving=self._start.surviving,
            seed=question.seed,
            first=0,
            n_trees=self._settings.n_trees,
            seconds=question.seconds,
        )
        self._harvest = harvest = combine(run(recipe, planting))
        columns = harvest.actions, harvest.values, harvest.visits, harvest.trees
        statistics = RootStatistics._unchecked(*columns, exact=self._refines and not recipe.random)
        return Answer(statistics, int(harvest.visits.sum()), harvest.steps)

    def commit(self, action: np.ndarray) -> Outlook:
        harvest, question = self._harvest, self._question
        if self._refines and self._settings.carry_plan:
            self._memory = Memory(
                simulator=self._simulator,
                state=question.state,
                seen=question.seen,
                action=to_action(action, self._space),
                before=self._start,
                after=next_start(harvest, self._fresh.plans[0, 0], self._settings),
            )
        return Outlook(action[None], 0.0, None)

    def _start_of(self, question: Question, recipe: Recipe) -> Start:
        last = self._memory
        if last is None or not self._refines or question.episode_start:
            return self._fresh
        if question.is_repeat:
            return last.before
        return last.after if last.leads_to(question.seen, recipe.random) else self._fresh
