"""Grows one worker's share of a decision's trees, within a budget of trials and time."""

import threading
from typing import Any

import numba
import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import action_box
from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.search.layout import INTEGER, KIND, make_layout
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import CompiledSimulators
from gpr2p_agents.search.tree import uct
from gpr2p_agents.search.tree.forest import RULES, SIMULATE, Forest, new_batch, new_forest
from gpr2p_agents.search.tree.harvest import Harvest, Planting
from gpr2p_agents.search.tree.interpreter import Interpreter
from gpr2p_agents.search.tree.pace import Pace
from gpr2p_agents.search.tree.proposals import choose_proposal
from gpr2p_agents.search.tree.schedule import make_schedule
from gpr2p_agents.search.tree.sizes import check_size, state_bytes
from gpr2p_agents.search.tree.survival import variation_shape

_FIRST_CAPACITY = 8192  # trials, under a time budget; doubled as needed


class TreeEngine:
    """Owns the arrays, and reuses them from one decision to the next."""

    def __init__(self, recipe: Recipe, task: Planting) -> None:
        self._recipe = recipe
        self._prepare(task)

    def _prepare(self, task: Planting) -> None:
        recipe = self._recipe
        settings, space = recipe.settings, recipe.action_space
        proposal = choose_proposal(settings, recipe.stochastic)
        rules = np.zeros(1, RULES)
        for name in set(RULES.names or ()) & set(vars(settings)):
            rules[name] = getattr(settings, name)
        rules["policy_in_tree"], rules["horizon"] = proposal.keeps_plan, settings.longest_horizon
        if isinstance(space, spaces.Discrete):
            rules["n_choices"], rules["rollout_noise"] = space.n, 0.0
        self._simulate: Any
        # Compiled lanes neither round an action nor read a mask.
        is_plain = isinstance(space, spaces.Discrete) or make_layout(space)[KIND].max() < INTEGER
        self._is_compiled = recipe.compiled and is_plain and task.mask is None
        if self._is_compiled:
            assert isinstance(recipe.factory, CompiledSimulators)
            rules["has_policy"] = recipe.factory.has_policy
            self._simulate = recipe.factory.simulate(task.state)
            state_size = len(task.state[0])
        else:
            rules["has_policy"] = recipe.policy is not None
            self._simulate = Interpreter(recipe)
            state_size = 1
        box = action_box(space)
        self._batch = new_batch(rules, box, state_size)
        self._max_trials = check_size(settings, box.shape[1], state_bytes(task.state, recipe))
        self._forests: dict[int, Forest] = {}
        self._pace = Pace()
        grow = uct.grow_with(proposal)
        self._grow = self._compiled(grow.compiled) if self._is_compiled else grow.interpreted

    def run(self, task: Planting, cancel: threading.Event | None = None) -> Harvest:
        if self._is_compiled and task.mask is not None:
            self._prepare(task)
        rules = self._batch.rules[0]
        shape = variation_shape(self._recipe.settings, task.surviving)
        rules["smoothness"], rules["step_size"] = shape
        rules["horizon"] = task.plans.shape[1]
        if task.seconds is not None:
            n_trees = self._pace.affordable_trees(task.n_trees, self._max_trials, task.seconds)
            task = task._replace(n_trees=n_trees)
        try:
            if self._is_compiled:
                return self._search(task, np.array(task.state[0]), np.array(task.state[1]), cancel)
            self._simulate.states = [(task.state, task.observation, task.mask)]
            try:
                return self._search(task, np.zeros(1), None, cancel)
            finally:
                self._simulate.states = []
                getattr(self._simulate.simulator, "release", lambda: None)()
        except uct.NotFiniteError:
            raise NanRewardError from None

    def _search(
        self, task: Planting, root: np.ndarray, params: Any, cancel: threading.Event | None
    ) -> Harvest:
        pace, limit = self._pace, self._max_trials
        pace.start(task.n_trees, task.seconds)
        capacity = limit if task.seconds is None else min(limit, _FIRST_CAPACITY)
        forest = self._forest(task.n_trees, capacity)
        uct.plant(forest, root, task.plans, task.seed, task.first)
        horizon, trials, steps = task.plans.shape[1], 0, 0
        while trials < limit and not (cancel and cancel.is_set()):
            if trials == forest.capacity:
                forest = self._forest(task.n_trees, min(2 * trials, limit))
            chunk = min(pace.next_chunk(), forest.capacity - trials)
            if trials and not chunk:
                break
            chunk = max(chunk, 1)
            simulated = self._grow(forest, self._batch, self._simulate, params, chunk)
            pace.record(chunk, full_trials=simulated / horizon)
            trials, steps = trials + chunk, steps + simulated
        actions, values, visits, trees = uct.harvest(forest, task.first)
        plans, plan_values = forest.plans[:, :horizon].copy(), forest.trees["plan_value"].copy()
        drew = not self._is_compiled and self._simulate.drew
        return Harvest(actions, values, visits, trees, plans, plan_values, steps, drew)

    def _forest(self, count: int, capacity: int) -> Forest:
        """The forest of `count` trees, enlarged with its contents if it holds fewer trials."""
        old, recipe = self._forests.get(count), self._recipe
        if old is None or old.capacity < capacity:
            n_choices = self._batch.rules["n_choices"][0]
            schedule = make_schedule(recipe.settings, capacity, n_choices, recipe.stochastic)
            self._forests[count] = new = new_forest(count, schedule, self._batch)
            for source, target in zip(old[1:] if old else (), new[1:], strict=False):
                target[tuple(map(slice, source.shape))] = source
        return self._forests[count]

    def _compiled(self, grow: Any) -> Any:
        """One compiled search serves all models, as it calls them through a function pointer."""
        batch, params = SIMULATE.args
        forest, pointer = numba.typeof(self._forest(1, 1)), numba.types.FunctionType(SIMULATE)
        return grow.compile((forest, batch, pointer, params, numba.int64))
