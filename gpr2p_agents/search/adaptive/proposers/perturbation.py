"""Plays random variations of the carried plan, and keeps the best.

This is predictive sampling (Howell et al., 2022) with smooth noise, as in iCEM (Pinneri et al.,
2020), and with the moves of iterated local search for orders. Both the kinds of variation and
their size follow those that succeed, so the bounds of the action space matter little.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.proposers.variations import ADD_CURVE, N_KINDS, Sizes, vary
from gpr2p_agents.search.adaptive.racing import compare_family
from gpr2p_agents.search.adaptive.simulation import CALL, NUMBER, Simulation
from gpr2p_agents.search.layout import CHOICE, HIGH, INTEGER, KIND, LOW, half_widths_of
from gpr2p_agents.search.protocols import RUNNING


class _Batch(NamedTuple):
    """Plans (T, D), as they were played."""

    start: np.ndarray  # the one that was varied
    better: np.ndarray  # those that beat it, best first
    best: np.ndarray  # of equals the last, so as to cross plateaus
    value: float  # its return


@dataclass
class Perturbation:
    name = "perturbation"

    first_size: float = 0.03
    """Of a curve, in half widths of the action box, or in the action's units if that is less."""
    n_elites: int = 4
    """The best variations of a batch, which are also added up, and compared again under noise."""
    most_merged: int = 32
    """Of a batch's improvements."""
    first_batch: int = 64
    growth: float = 1.2
    """Without noise, the most plans of an episode's first batch, and the factor to the next one's.
    A poor plan is easily improved, and a deadline may leave time for only one full batch."""
    near_share: float = 0.75
    """Under noise and with a poor guide, of a later decision's batches, which then vary and judge
    only half a horizon. The rest will be planned anew, and its luck hides the near gains."""
    patience: int = 500
    """Variations without a gain, after which it goes on from a shaken copy of the best plan."""

    def __post_init__(self) -> None:
        self._size, self._successes, self._risk = 1.0, np.zeros(N_KINDS), 0.0
        self._tried_at, self._most_plans = -1, float(self.first_batch)
        self._latest: tuple[Any, Any] = None, None

    def depth(self, sim: Simulation) -> int:
        return min(sim.horizon, sim.reach)

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        if not (depth := self.depth(sim)):
            return
        # Until a comparison gives a new plan, a second slice goes on from the first.
        carried, form = self._latest
        for candidate in self.improve(sim, form if carried is sim.plan else _form_of(sim), depth):
            self._latest = sim.plan, candidate
            yield candidate

    def improve(self, sim: Simulation, form: Candidate, depth: int) -> Iterator[Candidate]:
        """Vary the actions of `form`, and keep its feedback."""
        self._form, self._length = form, depth
        self._is_plain = form.gains is None and form.handover is None
        plan = form.actions[np.minimum(np.arange(depth), form.length - 1)]
        search = self._under_noise if sim.noisy else self._without_noise
        return map(self._candidate, search(sim, plan))

    def _under_noise(self, sim: Simulation, plan: np.ndarray) -> Iterator[np.ndarray]:
        has_poor_guide = sim.guide is not None and not sim.trusts_guide
        may_be_near = has_poor_guide and self._is_plain and sim.time > 0
        while True:
            is_near = may_be_near and sim.rng.random() < self.near_share
            head, tail = np.split(plan, [max(sim.horizon // 2, 1) if is_near else len(plan)])
            better = self._try(sim, head, [], sim.batch_size(2 * len(head))).better[: self.n_elites]
            head = self._confirmed(sim, np.array([head, *_sum(head, better), *better]))
            plan = np.concatenate([head, tail])
            yield plan

    def _without_noise(self, sim: Simulation, plan: np.ndarray) -> Iterator[np.ndarray]:
        best, best_value, stalls, blends = plan, -np.inf, 0, list[np.ndarray]()
        while True:
            size = sim.batch_size(len(plan), most=self._most_plans)
            start, better, plan, value = self._try(sim, plan, blends, size)
            self._most_plans *= self.growth
            blends = _sum(start, better[: self.n_elites]) + _merges(start, better)
            if value > best_value:
                best, best_value = plan, value
            stalls = 0 if len(better) else stalls + size
            if stalls >= self.patience:
                plan, stalls = self._shaken(sim, best), 0
            yield best

    def _try(
        self, sim: Simulation, plan: np.ndarray, blends: list[np.ndarray], size: int
    ) -> _Batch:
        """Play the plan, the blends and variations, so many in all, in one scenario."""
        sim.budget.charge(2.5 * CALL + size * (150 + 5 * NUMBER * plan.size))
        plans = np.repeat(plan[None], size, axis=0)
        known = min(1 + len(blends), max(size // 2, 1))
        plans[1:known] = np.reshape(blends, (-1, *plan.shape))[: known - 1]
        kinds = self._kinds(sim, size - known)
        heights = vary(plans[known:], kinds, sim.layout, self._sizes(sim, plan), sim.new_seed())
        # A compiled step costs about as much as this check would.
        if not (sim.noisy or sim.compiled) and (sim.layout[KIND] >= INTEGER).all():
            is_new = self._are_new(sim, plans[known:])
            plans = np.concatenate([plans[:known], plans[known:][is_new]])
            kinds, heights = kinds[is_new], heights[is_new]
        played = sim.play(self._candidate(plans), len(plan), sim.scenarios(1))
        values = sim.trusted_values(played)
        self._adapt(kinds, heights, values[known:] - values[0])
        best = np.flatnonzero(values == values.max())[-1]
        better = np.flatnonzero(values > values[0])
        rows = [0, best, *better[np.argsort(-values[better], kind="stable")[: self.most_merged]]]
        plans = plans[rows]
        if self._is_plain:  # What a bound or a mask cut off could only hide later changes.
            was_played = np.arange(len(plan)) < played.lengths[rows, None]
            np.copyto(plans, played.actions[rows], where=was_played[:, :, None])
        self._length = FOREVER if played.ends[best] == RUNNING else int(played.lengths[best])
        return _Batch(plans[0], plans[2:], plans[1], values[best])

    def _are_new(self, sim: Simulation, plans: np.ndarray) -> np.ndarray:
        """In this decision. Of random variations of whole numbers, about half are not."""
        whole = np.clip(np.rint(plans), sim.layout[LOW], sim.layout[HIGH])
        if self._tried_at != sim.time:
            self._tried_at, self._tried = sim.time, set[bytes]()
        is_new = np.zeros(len(plans), np.bool_)
        for b, plan in enumerate(whole + 0.0):  # which makes −0 a 0
            is_new[b] = plan.tobytes() not in self._tried
            self._tried.add(plan.tobytes())
        return is_new

    def _confirmed(self, sim: Simulation, plans: np.ndarray) -> np.ndarray:
        """The best of them in fresh scenarios, since one scenario may have been lucky."""
        if len(plans) == 1 or 3 * len(plans) > sim.budget.trials_left:
            return plans[min(len(plans) - 1, 1)]
        steps = min(sim.budget.left, 2 * sim.batch_size(len(plans[0])) * len(plans[0]))
        family = self._candidate(plans)
        standings = compare_family(sim, family, family.length, steps, sim.trusts_guide)
        self._risk = max(0.9 * self._risk, standings.risk)
        return plans[standings.winner(confidence=1.0, risk=max(sim.risk, self._risk))]

    def _shaken(self, sim: Simulation, plan: np.ndarray) -> np.ndarray:
        plans = plan[None].copy()
        for kind in self._kinds(sim, 3):
            vary(plans, kind[None], sim.layout, self._sizes(sim, plan), sim.new_seed())
        return plans[0]

    def _kinds(self, sim: Simulation, count: int) -> np.ndarray:
        weights = self._successes / (self._successes.sum() or 1.0) + 0.5 / N_KINDS
        weights[ADD_CURVE] += 0.7 * np.count_nonzero(sim.layout[KIND] != CHOICE) / len(sim.centre)
        edges = np.cumsum(weights)
        return np.searchsorted(edges, edges[-1] * sim.rng.random(count))

    def _sizes(self, sim: Simulation, plan: np.ndarray) -> Sizes:
        layout = sim.layout
        largest = np.maximum(half_widths_of(layout, np.abs(plan).max(axis=0)), 1e-300)
        units = largest * (1 / max(largest.max(), 1))  # in the box's proportions, and at most 1
        usual = self._size * self.first_size * units
        # A smaller change to a whole number would mostly be rounded away.
        usual = np.minimum(np.maximum(usual, 0.8 * (layout[KIND] >= INTEGER)), largest)
        idle = sim.idle_action * self._is_plain
        return Sizes(usual, largest, idle, min(self._length, len(plan)))

    def _adapt(self, kinds: np.ndarray, heights: np.ndarray, gains: np.ndarray) -> None:
        better = np.flatnonzero(gains > 0)
        better = better[np.argsort(-gains[better])]
        best, is_curve = better[: 2 + len(gains) // 16], kinds == ADD_CURVE
        tries, wins = (np.bincount(x, minlength=N_KINDS) for x in (kinds, kinds[best]))
        self._successes = 0.9 * self._successes + wins / (tries + 1)
        if len(curves := better[is_curve[better]][: len(best)]):
            self._size *= math.exp(0.4 * np.log(heights[curves]).mean())
        elif tries[ADD_CURVE] > 3:
            is_plateau = 2 * np.count_nonzero(is_curve & (gains == 0)) > tries[ADD_CURVE]
            self._size *= 1.5 if is_plateau else 0.7
        self._size = min(max(self._size, 1e-4), 1e9)

    def _candidate(self, plans: np.ndarray) -> Candidate:
        return self._form._replace(actions=plans)


@dataclass
class LongPerturbation(Perturbation):
    """Varies the whole rest of the episode, or a long way to a goal, with room for a detour.

    A plan that merely stops would be varied into a last dash, whatever came of that.
    """

    name = "long_perturbation"

    longest: int = 512
    """Steps."""

    def depth(self, sim: Simulation) -> int:
        depth = min(2 * len(sim.plan), sim.reach) if sim.ends_well else sim.reach
        if depth > min(sim.budget.longest_plan, self.longest):
            depth = sim.ends_well * sim.best.length
        return depth if depth > sim.horizon else 0


def _sum(plan: np.ndarray, better: np.ndarray) -> list[np.ndarray]:
    return [plan + (better - plan).sum(axis=0)] if len(better) > 1 else []


def _merges(plan: np.ndarray, better: np.ndarray) -> list[np.ndarray]:
    """Take over one variation after another, unless it changes what an earlier one has."""
    merges = [plan]
    for varied in better:
        is_changed = varied != plan
        if (merges[-1] == plan)[is_changed].all():
            merges.append(np.where(is_changed, varied, merges[-1]))
    return merges[2:]


def _form_of(sim: Simulation) -> Candidate:
    """What to vary. Offsets to a good policy or to a feedback law keep its power to react."""
    best, nothing = sim.best, np.zeros((1, sim.layout.shape[1]))
    if sim.has_policy and not (sim.layout[KIND] == CHOICE).any():
        has_offsets = best.handover == 0 and best.length
        return Candidate(best.actions if has_offsets else nothing, handover=0)
    if best.gains is not None and sim.noisy:
        return best
    return Candidate(sim.plan if len(sim.plan) else nothing + sim.idle_action)
