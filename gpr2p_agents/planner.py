"""One decision: observation -> model state -> trees -> root statistics -> action."""

import hashlib
import time
from collections import defaultdict, deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.aggregators.named import BUILT_IN, make_aggregator
from gpr2p_agents.decision import Decision
from gpr2p_agents.pools import Pool
from gpr2p_agents.repeats import Clock, Sightings, time_limit_of
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import Hook, SimulatedModel
from gpr2p_agents.search.question import Question, Search
from gpr2p_agents.search.tree.search import TreeSearch
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import flat_action, numbers_in, spaces_of, to_action


class Request(NamedTuple):
    """One row of a call of `predict`."""

    observation: Any
    row: int
    episode_start: bool
    step: int | None  # as the caller counts them
    mask: np.ndarray | None
    seed: int  # the agent's
    serial: int | None  # of this decision among the agent's; None if it is to be deterministic
    share: float  # of any time budget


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
        self._policy, self._value = policy, value
        self._space = spaces_of(env).action
        self.aggregator = make_aggregator(settings, self._space)
        self._searches: dict[int, Search] = defaultdict(self._new_search)
        self._searches[0] = self._new_search()  # refuses settings that are too large, at once
        self._sightings: dict[int, Sightings] = defaultdict(Sightings)
        self._recipe: Recipe | None = None
        self._wrap_up_seconds = deque([0.0], maxlen=9)

    @property
    def stochastic(self) -> bool:
        chosen = self.settings.stochastic
        return self.model.stochastic if chosen is None else chosen

    def decide(self, request: Request) -> Decision:
        began = time.perf_counter()
        question, search = self._question(request, began), self._searches[request.row]
        asked = time.perf_counter()
        answer = search.ask(question, self._current_recipe(), self._pool.run)
        searched = time.perf_counter()
        action = self._aggregate(answer.statistics)
        aggregated = time.perf_counter()

        search.commit(np.ravel(action).astype(float))
        if note_action := getattr(self.model, "note_action", None):
            note_action(action, request.row)
        if question.seconds is not None:
            self._wrap_up_seconds.append(max(time.perf_counter() - asked - question.seconds, 0.0))
        return Decision(
            action=action,
            statistics=answer.statistics,
            search_time=searched - began,
            aggregation_time=aggregated - searched,
            n_trials=answer.n_trials,
            n_steps=answer.n_steps,
        )

    def _new_search(self) -> Search:
        has_policy = self._policy is not None or getattr(self.model, "has_policy", False)
        return TreeSearch(self.settings, self._space, has_policy)

    def _question(self, request: Request, began: float) -> Question:
        state = self.model.root(request.observation, request.row)
        seen, limit = numbers_in(request.observation), time_limit_of(self._env, request.row)
        elapsed = limit._elapsed_steps if limit is not None else None
        fingerprint = getattr(self.model, "fingerprint", lambda _: None)(request.row)
        clock = Clock(elapsed, request.step, fingerprint)
        key = seen.tobytes()
        sighting = self._sightings[request.row].add(key, clock, request.episode_start)
        if request.serial is not None:
            key = b"%d" % request.serial
        elif sighting.earlier:
            key += b"#%d" % sighting.earlier
        digest = hashlib.blake2b(b"%d:%b" % (request.seed, key), digest_size=8).digest()
        return Question(
            state=state,
            observation=request.observation,
            seen=seen,
            mask=request.mask,
            seed=int.from_bytes(digest) >> 1,
            episode_start=request.episode_start,
            is_repeat=sighting.is_repeat and request.serial is None,
            steps_left=None if limit is None else limit._max_episode_steps - (elapsed or 0),
            seconds=self._search_seconds(began, request.share),
        )

    def _current_recipe(self) -> Recipe:
        recipe, factory = self._recipe, self.model.factory
        if (
            recipe is None
            or recipe.factory is not factory
            or recipe.random != self.model.stochastic
        ):
            has_hooks = self._policy is not None or self._value is not None
            self._recipe = recipe = Recipe(
                build_engine=TreeSearch.engine,
                settings=replace(self.settings, aggregator="max"),  # workers need no aggregator
                random=self.model.stochastic,
                action_space=self._space,
                factory=factory,
                policy=self._policy,
                value=self._value,
                thread_safe=getattr(self.model, "thread_safe", True),
                mutable=has_hooks or getattr(self.model, "mutable", False),
            )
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
