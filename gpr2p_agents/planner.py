"""One decision: observation -> model state -> trees -> root statistics -> action."""

import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.aggregators.named import BUILT_IN, make_aggregator
from gpr2p_agents.decision import Decision
from gpr2p_agents.models.custom import CustomModel
from gpr2p_agents.pools import Pool
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import Hook, SimulatedModel
from gpr2p_agents.search.tree.engine import TreeEngine
from gpr2p_agents.search.tree.harvest import Planting, combine
from gpr2p_agents.search.tree.memory import Memory, Start, next_start
from gpr2p_agents.search.tree.proposals import choose_proposal
from gpr2p_agents.search.tree.sizes import check_size
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import action_box, flat_action, numbers_in, to_action


class Planner:
    """The running state of an agent that is bound to one env."""

    def __init__(
        self,
        settings: Settings,
        space: spaces.Space,
        model: SimulatedModel,
        policy: Hook | None,
        value: Hook | None,
        pool: Pool,
    ) -> None:
        self.settings, self.model, self._space, self._pool = settings, model, space, pool
        self._policy, self._value = policy, value
        self.aggregator = make_aggregator(settings, space)
        box = action_box(space)
        check_size(settings, box.shape[1], state_bytes=8)
        plans = np.zeros((1, settings.horizon, box.shape[1]))
        if policy is None and not getattr(model, "has_policy", False):
            plans += box.mean(axis=0)
        self._fresh = Start(plans, surviving=False)
        self._recipe: Recipe | None = None
        self._memories: dict[int, Memory] = {}
        self._wrap_up_seconds = deque([0.0], maxlen=9)

    @property
    def stochastic(self) -> bool:
        chosen = self.settings.stochastic
        return self.model.stochastic if chosen is None else chosen

    def decide(
        self,
        observation: Any,
        index: int,
        seed: int,
        episode_start: bool,
        repeatable: bool,
        share: float,
    ) -> Decision:
        """Plan for row `index` of a batch, in the fraction `share` of any time budget."""
        began = time.perf_counter()
        state = self.model.root(observation, index)
        recipe = self._current_recipe()
        refines = choose_proposal(self.settings, self.stochastic).keeps_plan
        carries = refines and self.settings.carry_plan
        seen, last = numbers_in(observation), self._memories.get(index)
        start = self._fresh
        if carries and last is not None and not episode_start:
            if repeatable and seen.tobytes() == last.seen.tobytes():
                start = last.before
            elif last.leads_to(seen, self.model.stochastic):
                start = last.after

        seconds = self._search_seconds(began, share)
        asked = time.perf_counter()
        task = Planting(state, observation, *start, seed, 0, self.settings.n_trees, seconds)
        harvest = combine(self._pool.run(recipe, task))
        searched = time.perf_counter()
        statistics = RootStatistics._unchecked(
            harvest.actions,
            harvest.values,
            harvest.visits,
            harvest.trees,
            exact=refines and not self.model.stochastic,
        )
        action = self._aggregate(statistics)
        aggregated = time.perf_counter()

        if note_action := getattr(self.model, "note_action", None):
            note_action(action, index)
        if carries:
            after = next_start(harvest, self._fresh.plans[0, 0], self.settings)
            memory = Memory(self._simulator, state, seen, action.copy(), start, after)
            self._memories[index] = memory
        if seconds is not None:
            self._wrap_up_seconds.append(max(time.perf_counter() - asked - seconds, 0.0))
        work = int(harvest.visits.sum()), harvest.steps
        return Decision(action, statistics, searched - began, aggregated - searched, *work)

    def _current_recipe(self) -> Recipe:
        recipe, factory = self._recipe, self.model.factory
        if recipe is None or recipe.factory is not factory or recipe.stochastic != self.stochastic:
            self._recipe = recipe = Recipe(
                TreeEngine,
                replace(self.settings, aggregator="max"),  # workers have no use for the real one
                self.stochastic,
                self._space,
                factory,
                self._policy,
                self._value,
                thread_safe=getattr(self.model, "thread_safe", True),
                mutable=isinstance(self.model, CustomModel)
                or (self._policy, self._value) != (None, None),
            )
            self._simulator = factory()
        return recipe

    def _search_seconds(self, began: float, share: float) -> float | None:
        """The budget, less what is spent and what usually follows the trees' deadline."""
        if self.settings.time_budget is None:
            return None
        budget = self.settings.time_budget * share
        usual = sorted(self._wrap_up_seconds)[(len(self._wrap_up_seconds) - 1) // 2]
        return max(budget - (time.perf_counter() - began) - usual, 0.0)

    def _aggregate(self, statistics: RootStatistics) -> Any:
        action = self.aggregator(statistics, self._space)
        if type(self.aggregator) in BUILT_IN:
            return action
        name = getattr(self.aggregator, "__name__", type(self.aggregator).__name__)
        return to_action(flat_action(action, self._space, f"The aggregator {name}"), self._space)
