"""The tree search as the planner sees it: one round of independent trees a decision."""

from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import action_box, to_action
from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.jit import kernel
from gpr2p_agents.repeats import Motion
from gpr2p_agents.search.messages import Recipe, Runner
from gpr2p_agents.search.question import Answer, Outlook, Question
from gpr2p_agents.search.tree.engine import TreeEngine
from gpr2p_agents.search.tree.harvest import Planting, combine
from gpr2p_agents.search.tree.memory import Memory, Start, next_start
from gpr2p_agents.search.tree.proposals import choose_proposal
from gpr2p_agents.search.tree.sizes import check_size
from gpr2p_agents.settings import Settings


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
        self._simulator: tuple[Any, Any] = None, None  # a factory, and a simulator of it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_simulator": (None, None)}

    def ask(self, question: Question, recipe: Recipe, run: Runner) -> Answer:
        self._recipe_factory = recipe.factory
        self._refines = choose_proposal(self._settings, recipe.stochastic).keeps_plan
        self._question, self._start = question, self._start_of(question, recipe)
        planting = Planting(
            state=question.state,
            observation=question.observation,
            mask=question.mask,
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
        has_rivals = len(harvest.values) > self._settings.n_trees  # else all may play one plan
        is_flat = has_rivals and _are_equal(harvest.values)
        return Answer(statistics, int(harvest.visits.sum()), harvest.steps, harvest.drew, is_flat)

    def commit(self, action: np.ndarray) -> Outlook:
        harvest, question = self._harvest, self._question
        if self._refines and self._settings.carry_plan:
            self._memory = Memory(
                factory=self._recipe_factory,
                state=question.state,
                seen=question.seen,
                action=to_action(action, self._space),
                before=self._start,
                after=next_start(harvest, self._fresh.plans[0, 0], self._settings),
            )
        return self._outlook(action)

    def _outlook(self, action: np.ndarray) -> Outlook:
        """The best tree's plan if it begins so; else the action, at its neighbour's value."""
        harvest = self._harvest
        if self._refines and not self._has_policy:
            tree = harvest.plan_values.argmax()
            if _begins_with(harvest.plans[tree], action):
                return Outlook(harvest.plans[tree], float(harvest.plan_values[tree]), None)
        return Outlook(action[None], _nearest_value(harvest.actions, harvest.values, action), None)

    def _start_of(self, question: Question, recipe: Recipe) -> Start:
        last = self._memory
        if last is None or not self._refines or question.motion is Motion.RESET:
            return self._fresh
        if question.is_repeat:
            return last.before
        if self._simulator[0] is not last.factory:
            self._simulator = last.factory, last.factory()
        goes_on = last.leads_to(question.seen, self._simulator[1], recipe.random)
        return last.after if goes_on else self._fresh


# These are compiled because NumPy's calls would add a twentieth to a quick decision.


@kernel
def _are_equal(values: np.ndarray) -> bool:
    return values.min() == values.max()


@kernel
def _begins_with(plan: np.ndarray, action: np.ndarray) -> bool:
    return np.abs(plan[0] - action).max() <= 1e-6 * np.abs(action).max()


@kernel
def _nearest_value(actions: np.ndarray, values: np.ndarray, action: np.ndarray) -> float:
    value, least = values[0], np.inf
    for row in range(len(values)):
        distance = 0.0
        for d in range(len(action)):
            distance += (actions[row, d] - action[d]) ** 2
        if distance < least:
            value, least = values[row], distance
    return value
