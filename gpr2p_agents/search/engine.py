"""Grows one worker's share of a decision's trees, within a budget of trials and time."""

import functools
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numba
import numpy as np
from gymnasium import spaces

from gpr2p_agents.jit import kernel
from gpr2p_agents.models.compiled import CompiledFactory
from gpr2p_agents.models.hooks import Hook
from gpr2p_agents.models.protocols import Simulator
from gpr2p_agents.search import uct
from gpr2p_agents.search.forest import (
    RULES,
    SCHEDULE,
    SIMULATE,
    Forest,
    forest_bytes,
    new_batch,
    new_forest,
)
from gpr2p_agents.search.interpreter import Interpreter
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import action_box

MAX_BYTES = 2 * 2**30
_CHUNK_SECONDS = 0.05  # compiled code cannot be interrupted, so it returns this often
_FIRST_CAPACITY = 8192  # trials, under a time budget; doubled as needed
_FEWEST_TRIALS = 4  # per tree, under a time budget: the first only replays the plan
_SURVIVAL_SMOOTHNESS, _SURVIVAL_STEP = 4, 0.5  # at most; of step_size


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that stays the same between decisions. Workers keep what they build from it."""

    settings: Settings
    stochastic: bool
    action_space: spaces.Space
    factory: Callable[[], Simulator]
    policy: Hook | None
    value: Hook | None
    thread_safe: bool
    mutable: bool  # whether the user may change a part in place, as by training it
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def refines(self) -> bool:
        return self.settings.refine and not self.stochastic

    @property
    def compiled(self) -> bool:
        no_hooks = self.policy is None and self.value is None
        return no_hooks and isinstance(self.factory, CompiledFactory)


class Task(NamedTuple):
    """Trees `first` to `first + n_trees` of one decision."""

    state: Any
    observation: Any
    plans: np.ndarray  # (P, horizon, D) which the trees start from, in turn
    surviving: bool  # whether only survival counts, so that the plans are longer
    seed: int
    first: int
    n_trees: int
    seconds: float | None


class Harvest(NamedTuple):
    """The fields of `RootStatistics`, then each tree's plan and its value, then the work done."""

    actions: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    trees: np.ndarray
    plans: np.ndarray  # (n_trees, horizon, D)
    plan_values: np.ndarray  # (n_trees,)
    steps: np.ndarray  # (1,)


def check_size(settings: Settings, action_size: int, state_bytes: int) -> int:
    """Refuse trees past the memory limit. Returns the most trials that a tree may have."""
    size = functools.partial(
        forest_bytes, settings.n_trees, settings.longest_horizon, state_bytes, action_size
    )
    needed = size(settings.n_trials or 1)
    if needed > MAX_BYTES:
        raise ValueError(
            f"The trees would need {needed / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. Lower n_trees, n_trials or horizon."
        )
    return settings.n_trials or (MAX_BYTES - size(0)) // (size(1) - size(0))


class Engine:
    """Owns the arrays, and reuses them from one decision to the next."""

    def __init__(self, recipe: Recipe, task: Task) -> None:
        self._recipe, settings, space = recipe, recipe.settings, recipe.action_space
        rules = np.zeros(1, RULES)
        for name in set(RULES.names or ()) & set(vars(settings)):
            rules[name] = getattr(settings, name)
        rules["refine"], rules["horizon"] = recipe.refines, settings.longest_horizon
        if isinstance(space, spaces.Discrete):
            rules["n_choices"], rules["rollout_noise"] = space.n, 0.0
        self._simulate: Any
        if recipe.compiled:
            assert isinstance(recipe.factory, CompiledFactory)
            rules["has_policy"] = recipe.factory.model.policy is not None
            self._simulate = recipe.factory.kernels(task.state).simulate
            state_size = len(task.state[0])
        else:
            rules["has_policy"] = recipe.policy is not None
            self._simulate = Interpreter(recipe.factory(), space, recipe.policy, recipe.value)
            state_size = 1
        self._batch = new_batch(rules, action_box(space), state_size)
        self._max_trials = check_size(
            settings, self._batch.box.shape[1], state_bytes(task.state, recipe)
        )
        self._forests: dict[int, Forest] = {}
        self._grow = (
            _compiled_grow(self._forest(1, 1), self._batch) if recipe.compiled else uct.grow
        )
        self._trial_seconds: float | None = None  # per tree, if it runs to the horizon

    def run(self, task: Task, cancel: threading.Event | None = None) -> Harvest:
        self._adapt(task)
        if task.seconds is not None:
            task = task._replace(n_trees=self._affordable_trees(task.n_trees, task.seconds))
        try:
            if self._recipe.compiled:
                return self._search(task, np.array(task.state[0]), np.array(task.state[1]), cancel)
            self._simulate.states = [(task.state, task.observation)]
            try:
                return self._search(task, np.zeros(1), None, cancel)
            finally:
                self._simulate.states = []
                getattr(self._simulate.simulator, "release", lambda: None)()
        except uct.NotFiniteError:
            raise ValueError(
                "The model (the env's step, or your own model) gave a reward of NaN or infinity "
                "in a simulation. Make it return finite rewards for every action in the space."
            ) from None

    def _adapt(self, task: Task) -> None:
        """What can fall over survives short, gentle variations of a plan more often."""
        rules, settings = self._batch.rules[0], self._recipe.settings
        smoothness, step_size = settings.smoothness, settings.step_size
        if task.surviving:
            smoothness, step_size = (
                min(smoothness, _SURVIVAL_SMOOTHNESS),
                step_size * _SURVIVAL_STEP,
            )
        rules["smoothness"], rules["step_size"] = smoothness, step_size
        rules["horizon"] = task.plans.shape[1]

    def _affordable_trees(self, count: int, seconds: float) -> int:
        """Fewer trees, if a time budget is too short to search in all."""
        tree_seconds = min(_FEWEST_TRIALS, self._max_trials) * (self._trial_seconds or 0.0)
        while count > 1 and count * tree_seconds > seconds:
            count //= 2
        return count

    def _search(
        self, task: Task, root: np.ndarray, params: Any, cancel: threading.Event | None
    ) -> Harvest:
        now = time.perf_counter()
        deadline = np.inf if task.seconds is None else now + task.seconds
        # Trials get dearer as the trees deepen, so a chunk must have room to overrun its estimate.
        longest = min(_CHUNK_SECONDS, 0.08 * (deadline - now))
        limit = self._max_trials
        forest = self._forest(
            task.n_trees, limit if task.seconds is None else min(limit, _FIRST_CAPACITY)
        )
        uct.plant(forest, root, task.plans, task.seed, task.first)
        horizon, trials, steps = task.plans.shape[1], 0, 0
        while trials < limit and not (cancel and cancel.is_set()):
            if trials == forest.capacity:
                forest = self._forest(task.n_trees, min(2 * trials, limit))
            cost = (self._trial_seconds or _CHUNK_SECONDS) * task.n_trees
            if trials and now + cost > deadline:
                break
            fitting = int(min(longest, 0.5 * (deadline - now)) / cost)
            chunk = max(min(fitting, forest.capacity - trials), 1)
            simulated = self._grow(forest, self._batch, self._simulate, params, chunk)
            before, now = now, time.perf_counter()
            # Short trials near the end of an episode must not make the next one look cheap.
            full_trials = simulated / horizon or chunk * task.n_trees
            self._trial_seconds = (now - before + 1e-9) / max(
                full_trials, chunk * task.n_trees / 10
            )
            trials, steps = trials + chunk, steps + simulated
        plans = forest.plans[:, :horizon].copy(), forest.trees["plan_value"].copy()
        return Harvest._make((*uct.harvest(forest, task.first), *plans, np.array([steps])))

    def _forest(self, count: int, capacity: int) -> Forest:
        """The forest of `count` trees, enlarged with its contents if it holds fewer trials."""
        old = self._forests.get(count)
        if old is None or old.capacity < capacity:
            self._forests[count] = new = new_forest(count, self._schedule(capacity), self._batch)
            for source, target in zip(old[1:] if old else (), new[1:], strict=False):
                target[tuple(map(slice, source.shape))] = source
        return self._forests[count]

    def _schedule(self, capacity: int) -> np.ndarray:
        settings, visits = self._recipe.settings, np.maximum(np.arange(capacity + 2.0), 1)

        def widening(factor: float, power: float) -> np.ndarray:
            return np.clip(factor * visits**power + 1e-9, 1, capacity + 1)  # the cast floors it

        schedule = np.empty(len(visits), SCHEDULE)
        actions = widening(settings.action_widening, settings.action_widening_power)
        schedule["actions"] = self._batch.rules["n_choices"][0] or actions
        successors = widening(settings.state_widening, settings.state_widening_power)
        schedule["successors"] = successors if self._recipe.stochastic else 1
        schedule["urge"], schedule["doubt"] = np.sqrt(2 * np.log(visits)), visits**-0.5
        return schedule


def state_bytes(state: Any, recipe: Recipe) -> int:
    """Roughly what a tree spends on storing one state."""
    if recipe.compiled:
        return 8 * len(state[0])
    try:
        return len(cloudpickle.dumps(state)) + 200
    except Exception:  # a state that cannot be pickled can still be planned on in this process
        return 1000


_grow_kernel = kernel(uct.grow, _nrt=False)


def _compiled_grow(forest: Forest, batch: Any) -> Any:
    """One compiled search serves all models, as it calls them through a function pointer."""
    pointer = numba.types.FunctionType(SIMULATE)
    arguments = numba.typeof(forest), SIMULATE.args[0], pointer, SIMULATE.args[1], numba.int64
    return _grow_kernel.compile(arguments)
