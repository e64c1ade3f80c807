"""Grows a frontier by one segment: proposes children, learns from them, and keeps the best."""

import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.errors import NanRewardError
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.learning.critic import ActorCritic, Steps
from gpr2p_agents.search.adaptive.learning.lines import Frontier
from gpr2p_agents.search.adaptive.novelty import first_of_each_cell
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Played
from gpr2p_agents.search.protocols import RUNNING, TERMINATED

SEGMENT = 4  # steps
_CHILDREN = 8  # for each one that is kept
_PERSISTENCE = 0.6  # of the noise, from one step to the next
_QUIETEST = 0.35  # a child's noise, as a share of the loudest
_LOUD_NUMBERS = 3  # where trials can end, the noise of all numbers adds up to that of so many
_BONUS = 8  # good rewards by which a goal pays more than a fall
_PENALTIES = 15.0, 300.0  # for a fall, in good rewards: the least and the most
_WARIER, _BOLDER = 1.5, 0.988  # the penalty's factor at a dead end, and for a segment of progress
_DISCOUNT, _DISCOUNT_IN_DANGER = 0.98, 0.99


class Growth(NamedTuple):
    frontier: Frontier | None  # None if every child has ended
    arrival: Route | None  # the best child that ends the episode well
    fall: Route | None  # the longest that ends it badly


class Guide:
    def __init__(self, bench: Bench, box: np.ndarray) -> None:
        self._rng = np.random.default_rng(bench.new_seed())
        self._networks = ActorCritic(bench.root.features.shape[1], box, self._rng)
        self._half_widths = np.ptp(box, axis=0) / 2
        self._penalty = 0.0  # until a whole frontier has fallen
        self._worst_ending = 0.0  # the lowest last reward
        self.can_end = False  # whether a trial has been seen to terminate

    def note_dead_end(self) -> None:
        """From the first on, survivors are kept apart: if one twin is doomed, then all are."""
        self._penalty = float(np.clip(self._penalty * _WARIER, *_PENALTIES))

    def note_progress(self) -> None:
        if self._penalty:
            self._penalty = max(self._penalty * _BOLDER, _PENALTIES[0])

    def grow(self, bench: Bench, frontier: Frontier, width: int) -> Growth:
        bench.require_time(2 * width * SEGMENT)  # learning takes time too
        lines, gamma, scenario = frontier.lines, bench.gamma, bench.scenarios(1)[0]
        parents = np.arange(width) % len(lines.actions)
        actor = self._networks.packed_actor()
        played = frontier.try_children(bench, parents, self._noise(width), actor, scenario)
        so_far = lines.rewards @ gamma ** np.arange(lines.length)
        returns = so_far[parents] + gamma**lines.length * played.values(gamma)
        if np.isnan(returns).any():
            raise NanRewardError
        falls = self._falls(played)
        discount = _DISCOUNT_IN_DANGER if self._penalty else _DISCOUNT
        self._networks.learn(Steps.of(played, falls), discount, self._penalty)

        def best_of(rows: np.ndarray) -> Route | None:
            if not rows.any():
                return None
            row = np.flatnonzero(rows)[np.argmax(returns[rows])]
            return lines.route(parents[row]).then(Route.of(played, row))

        arrival = best_of((played.ends != RUNNING) & ~falls)
        fall = best_of(falls & (played.lengths == played.lengths[falls].max(initial=0)))
        running = np.flatnonzero(played.ends == RUNNING)
        if not len(running):
            return Growth(None, arrival, fall)
        features = played.features[running, -1]
        outlooks = gamma ** (lines.length + SEGMENT) * self._networks.values(features)
        order = np.argsort(-(returns[running] + outlooks), kind="stable")
        count = max(width // _CHILDREN, 2)
        order = order[first_of_each_cell(features[order], count)] if self._penalty else order
        kept = running[order[:count]]
        longer, is_running = frontier.extended(bench, parents[kept], played.actions[kept], scenario)
        return Growth(longer if is_running.any() else None, arrival, fall)

    def _noise(self, width: int) -> np.ndarray:
        n_action = len(self._half_widths)
        noise = self._rng.standard_normal((width, SEGMENT, n_action))
        for t in range(1, SEGMENT):
            noise[:, t] = (
                _PERSISTENCE * noise[:, t - 1] + math.sqrt(1 - _PERSISTENCE**2) * noise[:, t]
            )
        loudest = min(_LOUD_NUMBERS / n_action, 1.0) if self.can_end else 1.0
        return noise * self._half_widths * loudest * _QUIETEST ** self._rng.random((width, 1, 1))

    def _falls(self, played: Played) -> np.ndarray:
        """Which trials end badly. Only a last reward far above the worst ending's marks a goal."""
        ended = played.ends == TERMINATED
        lasts = played.rewards[np.arange(len(ended)), played.lengths - 1]
        self.can_end |= bool(ended.any())
        self._worst_ending = lasts[ended & np.isfinite(lasts)].min(initial=self._worst_ending)
        good, usual = self._networks.good_reward, self._networks.usual_reward
        if good < 0:  # every step costs, so an ending is a relief unless it costs far more
            return ended & (lasts < _BONUS * usual)
        return ended & (lasts <= self._worst_ending + _BONUS * good)
