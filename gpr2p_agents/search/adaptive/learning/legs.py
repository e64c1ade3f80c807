"""One leg of a route: each tree grows a short beam from its end, around the actor's actions."""

import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.beam import best_ending, farthest_apart, grow_beam, route_to
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine
from gpr2p_agents.search.adaptive.learning.critic import Packed, Steps
from gpr2p_agents.search.adaptive.networks import state_values
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Spots, joined

_SEGMENT = 4  # steps
_SAFE_CHILDREN, _WARY_CHILDREN = 8, 4
_PERSISTENCE = 0.6  # of the noise, from one step to the next
_QUIETEST = 0.3  # a child's noise, as a share of the loudest


class Finding(NamedTuple):
    """What one tree found."""

    running: Route | None
    outlook: float  # the critics' value of where that route stops
    ending: Route | None
    steps: Steps


class Leg(NamedTuple):
    start: Spots
    depth: int
    width: int
    is_wary: bool  # whether trials have been seen to end early
    caution: float  # how far survival counts in place of the rewards
    noise: np.ndarray  # (D,) the loudest, in action units
    networks: Packed
    scenarios: np.ndarray
    seed: int

    def run(self, engine: AdaptiveEngine, trees: np.ndarray) -> list[Finding]:
        return [self._grow(engine, tree) for tree in trees]

    def _grow(self, engine: AdaptiveEngine, tree: int) -> Finding:
        guided = _Guided(self, np.random.default_rng([self.seed, tree]))
        levels = list(grow_beam(engine, self.start, self.depth, guided, self.scenarios[tree]))
        kept = levels[-1].kept
        return Finding(
            running=route_to(levels, kept[0]) if len(kept) else None,
            outlook=guided.best_outlook,
            ending=best_ending(levels),
            steps=joined([Steps.of(level.played) for level in levels]),
        )


class _Guided:
    """Adds noise to the actor's actions, and keeps the children of highest return plus value."""

    def __init__(self, leg: Leg, rng: np.random.Generator) -> None:
        self._leg, self._rng, self.actor = leg, rng, leg.networks.actor
        self.best_outlook = 0.0

    def segments(self, n_parents: int, room: int) -> tuple[np.ndarray, np.ndarray]:
        width, loudest = self._leg.width, self._leg.noise
        noise = self._rng.standard_normal((width, min(_SEGMENT, room), len(loudest)))
        for t in range(1, noise.shape[1]):
            noise[:, t] = (
                _PERSISTENCE * noise[:, t - 1] + math.sqrt(1 - _PERSISTENCE**2) * noise[:, t]
            )
        noise *= loudest * _QUIETEST ** self._rng.random((width, 1, 1))
        return np.arange(width) % n_parents, noise

    def survivors(self, features: np.ndarray, returns: np.ndarray) -> np.ndarray:
        actor, critics = self._leg.networks
        n_action = len(self._leg.noise)
        values = np.min([state_values(actor, x, features, n_action) for x in critics], axis=0)
        order = np.argsort(-((1 - self._leg.caution) * returns + values), kind="stable")
        self.best_outlook = float(values[order[0]])
        if not self._leg.is_wary:
            return order[: max(self._leg.width // _SAFE_CHILDREN, 2)]
        # The best few are near twins, and if one of them is doomed then all are.
        count = max(self._leg.width // _WARY_CHILDREN, 2)
        better = order[: max(len(order) // 2, count)]
        points = np.where(np.isfinite(features[better]), features[better], 0.0)
        return better[farthest_apart(points, count // 2, count)]
