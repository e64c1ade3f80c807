"""One decision: observation -> model state -> trees -> root statistics -> action."""

import contextlib
import hashlib
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.actions import action_box, flat_action, flatten, to_action, to_actions
from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.aggregators.named import BUILT_IN, make_aggregator
from gpr2p_agents.call_stack import in_one_chunk
from gpr2p_agents.deadlines import Deadlines
from gpr2p_agents.decision import Decision
from gpr2p_agents.errors import InputError, NanRewardError
from gpr2p_agents.pools import Pool
from gpr2p_agents.repeats import Clock, Motion, Sightings, time_limit_of
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.search import AdaptiveSearch
from gpr2p_agents.search.layout import (
    CHOICE,
    KIND,
    checked_mask,
    conform,
    env_mask,
    make_layout,
    mask_size,
)
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import RULED_OUT, Belief, Hook, SimulatedModel
from gpr2p_agents.search.question import Answer, Question, Search
from gpr2p_agents.search.tree.search import TreeSearch
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import numbers_in, spaces_of

_HOPELESS = 1e-10 * RULED_OUT  # a value below this has been ruled out, or often is
_REPLAY_SHARE = 0.05  # of a time budget, for replaying plans on the clone
_FLAT_DECISIONS = 20  # in a row, before the user is told
_FLAT = (
    f"For {_FLAT_DECISIONS} decisions, the search has found no difference between actions, so its "
    "choice is arbitrary: no reward lies within its reach. Raise step_budget or time_budget, "
    "leave n_trials and horizon unset so that it may look further, or give it a value_fn or a "
    "denser reward."
)


class Request(NamedTuple):
    """One row of a call of `predict`."""

    observation: Any
    row: int
    episode_start: bool
    step: int | None  # as the caller counts them
    mask: Any
    seed: int  # the agent's
    serial: int | None  # of this decision among the agent's; None if it is to be deterministic
    share: float  # of any time budget
    steps_left: int | None = None  # in place of what the env's TimeLimit says


class Memory(NamedTuple):
    """What is known of the running episodes, by row. It holds no simulator, so it can be copied."""

    searches: dict[int, Search]
    sightings: dict[int, Sightings]


class Planner:
    """The running state of an agent that is bound to one env."""

    def __init__(
        self,
        settings: Settings,
        env: Any,
        model: SimulatedModel,
        policy: Hook | None,
        value: Hook | None,
        pool: Pool,
    ) -> None:
        self.settings, self.model, self._env, self._pool = settings, model, env, pool
        self.run = pool.run
        self.guide: Guide | None = None  # that `learn` has trained; a new episode starts from it
        self.deadlines = Deadlines(settings.time_budget)
        self.on_progress: Callable[[int, float], None] | None = None  # steps, and the share done
        self._policy, self._value = policy, value
        self._search_class: Any = TreeSearch if settings.search == "tree" else AdaptiveSearch
        self._has_policy = policy is not None or (
            settings.search == "tree" and getattr(model, "has_policy", False)
        )
        self.memory = Memory(searches={}, sightings=defaultdict(Sightings))
        self._plan_for(spaces_of(env).action)
        self._search(0)  # refuses settings that are too large, at once
        self._flat_decisions, self.warned = 0, set[str]()
        self._mask_reader: tuple[Any, Any] = None, None  # a factory, and a simulator of it

    @property
    def stochastic(self) -> bool:
        chosen = self.settings.stochastic
        return self.model.stochastic if chosen is None else chosen

    @property
    def can_skip_copy(self) -> bool:
        """Whether no search fits, and the policy needs no mask or clock from a copy of the env."""
        if self.deadlines.has_time or self.guide is None:
            return False
        return self.guide.episode_limit is None and not self.has_choices

    @in_one_chunk
    def decide(self, request: Request) -> Decision:
        began = time.perf_counter()
        self.read_action_space(request.row)
        question = self._question(request, began)
        asked = time.perf_counter()
        while True:
            search = self._search(request.row)
            try:
                with self._protected(question, request.row):
                    answer = search.ask(question, self._current_recipe(), self._pool.run)
                    statistics = _without_ruled_out(answer.statistics)
                    searched = time.perf_counter()
                    action = self._aggregate(statistics, question.mask)
                    aggregated = time.perf_counter()
                    outlook = search.commit(flatten(action, self.action_space))
            except NanRewardError:  # Where a traced step fails, there is a better trace or a clone.
                if not getattr(self.model, "fall_back", lambda: False)():
                    raise
            else:
                confirm = getattr(self.model, "confirm", lambda *_: True)
                plans = (outlook.actions, *answer.probes) if question.may_search else ()
                seconds = _REPLAY_SHARE * request.share * (self.settings.time_budget or math.inf)
                if confirm(plans, request.row, question.motion is Motion.RESET, seconds):
                    break
                self.memory.searches.clear()  # What they have found came from a wrong model.
            question = question._replace(state=self.model.root(question.observation, request.row))

        self.note_action(action, request.row)
        if answer.drew and not self.model.stochastic:
            self.model.stochastic = True  # type: ignore[misc]
        self._heed(answer)
        if question.seconds is not None:
            self.deadlines.note_overrun(time.perf_counter() - asked - question.seconds)
        return Decision(
            action=action,
            statistics=statistics,
            search_time=searched - began,
            aggregation_time=aggregated - searched,
            n_trials=answer.n_trials,
            n_steps=answer.n_steps + self.deadlines.take_uncounted_steps(),
            planned_actions=to_actions(outlook.actions, self.action_space),
            predicted_return=outlook.value if outlook.value > _HOPELESS else -math.inf,
            predicted_rewards=outlook.rewards,
            proposer=outlook.proposer,
        )

    def with_settings(self, settings: Settings) -> "Planner":
        """Another on the same model, with the same guide."""
        planner = Planner(settings, self._env, self.model, self._policy, self._value, self._pool)
        planner.guide = self.guide
        return planner

    def recipe_for(self, factory: Any, is_random: bool) -> Recipe:
        has_hooks = self._policy is not None or self._value is not None
        return Recipe(
            build_engine=self._search_class.engine,
            settings=replace(self.settings, aggregator="max", proposers=None),  # not the workers'
            random=is_random,
            action_space=self.action_space,
            factory=factory,
            policy=self._policy,
            value=self._value,
            thread_safe=getattr(self.model, "thread_safe", True),
            mutable=has_hooks or getattr(self.model, "mutable", False),
        )

    def note_action(self, action: Any, row: int) -> None:
        getattr(self.model, "note_action", lambda *_: None)(action, row)

    def _plan_for(self, space: Any) -> None:
        self.action_space, self._layout = space, make_layout(space)
        self.aggregator = make_aggregator(self.settings, space)
        self.has_choices = mask_size(self._layout) > 0
        self._recipe: Recipe | None = None
        self.deadlines.head_start = None
        self.memory.searches.clear()

    def read_action_space(self, row: int) -> None:
        """An env may replace or narrow it at any step."""
        member = getattr(self.model, "row", None)
        space = member(row)[0].action_space if member else spaces_of(self._env).action
        if not np.array_equal(action_box(space), self._layout[:KIND]):
            if self.guide is not None:
                raise InputError(
                    f"The env's action space has changed to {space}, and the agent has learned for "
                    f"{self.action_space}. Keep the space and mask its choices, or do without "
                    "learn()."
                )
            self._plan_for(space)

    def _protected(self, question: Question, row: int) -> contextlib.AbstractContextManager[None]:
        """Keeps a search on clones from changing what they share with the real env."""
        if not hasattr(self.model, "protected"):
            return contextlib.nullcontext()
        hooks = self._policy, self._value
        has_hooks = hooks != (None, None) or type(self.aggregator) not in BUILT_IN
        return self.model.protected(row, question.seed, has_hooks)

    def _search(self, row: int) -> Search:
        if row not in self.memory.searches:
            search = self._search_class(self.settings, self.action_space, self._has_policy)
            self.memory.searches[row] = search
        return self.memory.searches[row]

    def _question(self, request: Request, began: float) -> Question:
        mask = (
            None
            if request.mask is None
            else checked_mask(request.mask, self._layout, "action_masks")
        )
        if allow := getattr(self.model, "allow", None):
            allow(mask, request.row)
        state = self.model.root(request.observation, request.row)
        seen, limit = numbers_in(request.observation), time_limit_of(self._env, request.row)
        elapsed = limit._elapsed_steps if limit is not None else None
        if request.serial is None:  # A repeated call gets the last answer, unless the env differs.
            getattr(self.model, "look_for_edits", lambda _: None)(request.row)
        fingerprint = getattr(self.model, "fingerprint", lambda _: None)(request.row)
        clock = Clock(elapsed, request.step, fingerprint)
        key = seen.tobytes()
        sighting = self.memory.sightings[request.row].add(key, clock, request.episode_start)
        if request.serial is not None:
            key = b"%d" % request.serial
        elif sighting.earlier:
            key += b"#%d" % sighting.earlier
        digest = hashlib.blake2b(b"%d:%b" % (request.seed, key), digest_size=8).digest()
        steps_left = None
        if limit is not None and fingerprint is not None:  # else it may not be the env that runs
            steps_left = max(limit._max_episode_steps - (elapsed or 0), 0)
        return Question(
            state=state,
            observation=request.observation,
            seen=seen,
            mask=self._env_mask(state) if mask is None and self.has_choices else mask,
            seed=int.from_bytes(digest) >> 1,
            motion=sighting.motion,
            repeatable=request.serial is None,
            is_repeat=sighting.is_repeat and request.serial is None,
            is_copy=fingerprint is not None,
            steps_left=request.steps_left or steps_left,
            seconds=self.deadlines.search_seconds(began, request.share),
            may_search=self.deadlines.has_time,
            is_edited=getattr(self.model, "is_newly_edited", lambda _: False)(request.row),
            guide=self.guide,
            head_start=self.deadlines.head_start,
            on_progress=self.on_progress,
        )

    def _env_mask(self, state: Any) -> np.ndarray | None:
        factory = self.model.factory
        if self._mask_reader[0] is not factory:
            self._mask_reader = factory, factory()
        simulator = self._mask_reader[1]
        if not hasattr(simulator, "action_mask"):
            return None
        try:
            simulator.restore(state.states[0] if isinstance(state, Belief) else state, 0)
            mask = simulator.action_mask()
        finally:
            getattr(simulator, "release", lambda: None)()
        return env_mask(mask, self._layout)

    def _current_recipe(self) -> Recipe:
        recipe, factory = self._recipe, self.model.factory
        if (
            recipe is None
            or recipe.factory is not factory
            or recipe.random != self.model.stochastic
        ):
            self._recipe = recipe = self.recipe_for(factory, self.model.stochastic)
        return recipe

    def _aggregate(self, statistics: RootStatistics, mask: np.ndarray | None) -> Any:
        action = self.aggregator(statistics, self.action_space)
        if type(self.aggregator) in BUILT_IN:
            return action
        name = getattr(self.aggregator, "__name__", type(self.aggregator).__name__)
        flat = flat_action(action, self.action_space, f"The aggregator {name}")
        if mask is not None:
            changed = conform(self._layout, flat, mask) != flat
            if changed[self._layout[KIND] == CHOICE].any():
                raise InputError(
                    f"The aggregator {name} returned {action!r}, which the action mask rules "
                    "out. Choose among statistics.actions: those are all allowed."
                )
        return to_action(flat, self.action_space)

    def _heed(self, answer: Answer) -> None:
        self._flat_decisions = self._flat_decisions + 1 if answer.is_flat else 0
        for message in answer.warnings + (_FLAT,) * (self._flat_decisions == _FLAT_DECISIONS):
            if message not in self.warned:
                self.warned.add(message)
                warnings.warn(message, stacklevel=5)


def _without_ruled_out(statistics: RootStatistics) -> RootStatistics:
    """Their values would swamp an aggregator's arithmetic. If all are, the least bad stays."""
    if statistics.values.min() > _HOPELESS:
        return statistics
    kept = statistics.values > _HOPELESS
    return statistics._only(kept if kept.any() else statistics.values == statistics.values.max())
