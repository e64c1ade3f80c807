"""All that a proposer works with: the root, a way to play candidates from it, and the budget."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputError
from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.budget import Budget, OutOfBudgetError
from gpr2p_agents.search.adaptive.candidates import Candidate, Table
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.lengths import Lengths
from gpr2p_agents.search.adaptive.rollouts.batch import (
    Rollouts,
    States,
    Trajectories,
    feature_stride,
    joined,
)
from gpr2p_agents.search.adaptive.rollouts.control import Control
from gpr2p_agents.search.adaptive.rollouts.worker import Job, Worker
from gpr2p_agents.search.layout import CHOICE, KIND, mask_size
from gpr2p_agents.search.messages import Recipe, Runner
from gpr2p_agents.search.protocols import RUNNING
from gpr2p_agents.search.streams import bits_at, normal

Start = tuple[Any, Any, np.ndarray | None]
"""A state of the model, its observation and its mask."""

# Rough prices, in nanoseconds.
CALL, NUMBER, WEIGHT = 230e3, 0.6, 0.014  # of a batch; of copying a number; of a network's weight
_BATCH_NUMBERS = 2**22  # that a batch records, if it can
_SMALLEST_BATCH = 16  # rollouts
_SHIELDED_STEPS = 3  # that a shielded policy's step usually takes, with its previews
_BATCH_NANOSECONDS = 12 * CALL  # Many small batches find more, until their fixed costs take over.


class Simulation:
    """One decision's view of the model.

    Attributes:
        features: (F,) the numbers of the root's observation.
        layout: (4, D) each action number's lowest and highest value, and its kind.
        centre, half_widths: (D,) of those ranges, with stand-ins where they are unbounded.
        idle_action: (D,) the first guess at doing nothing.
        all_actions: given a number, every action (A, D), or None if there are more. Do not edit it.
        best: the best candidate so far.
        plan: (T, D) the actions that it took in one scenario.
        time: the steps since the episode began; `history` holds their actions.
        rng: the only randomness that a proposer may use, if seeds are to repeat.
    """

    def __init__(
        self,
        recipe: Recipe,
        run: Runner,
        worker: Worker,
        starts: list[Start],
        budget: Budget,
        seed: int,
    ) -> None:
        self._recipe, self._run, self._worker, self._state = recipe, run, worker, starts[0][0]
        self.settings, self.layout = recipe.settings, worker.layout
        self.centre, self.all_actions = worker.centre, worker.all_actions
        self.idle_action, self.half_widths, _ = worker.idle_policy.box
        self.gamma, self.horizon = recipe.settings.gamma, recipe.settings.horizon
        self.compiled, self.has_policy = recipe.compiled, recipe.policy is not None
        self.has_hooks = self.has_policy or recipe.value is not None
        self.budget, self.lengths, self.rng = budget, Lengths(), np.random.default_rng(seed)
        self.roots, self.params = _states(worker, starts)
        self.features = self.roots.features[0]
        self.can_shield = self.layout[KIND].tolist() == [CHOICE] and not recipe.batched
        self.random = recipe.random  # whether the model has been seen to draw random numbers
        self.steps = self.trials = 0
        self.on_progress: Callable[[int, float], None] | None = None
        self.uses_gp = False  # whether the aggregator is the default one

        # What the episode knows. It fills these in.
        self.history: list[np.ndarray] = []
        self.history_key = np.uint64(0)  # a hash of its observations and actions
        self.rewards_met = set[float]()  # by its rollouts, until two differ
        self.plan = np.zeros((0, self.layout.shape[1]))
        self.best = Candidate(self.plan)
        self.ends_well = False  # whether the best candidate reaches a goal
        self.risk = 0.0  # the worst that noise has been seen to do to one action against another
        self.guide: Guide | None = None
        self.trusts_guide = False  # whether the guide's policy has lately been the best
        self.is_faithful = True  # whether the model can be believed far ahead
        self.disturbance: np.ndarray | None = None  # (2, D) of actions: its mean and spread

        self._idle = worker.idle_policy
        self._no_table = Table(np.zeros(0, np.uint64), self.plan, False)
        self._only_seed = self.rng.integers(2**63) if self.settings.stochastic is False else None

    def resume(self, history: list[np.ndarray], lengths: Lengths, steps_left: int) -> None:
        """Place the root in its episode."""
        self.history, self.lengths, self.roots.times[:] = history, lengths, len(history)
        lengths.declare(len(history) + steps_left)

    @property
    def time(self) -> int:
        return len(self.history)

    @property
    def is_state_known(self) -> bool:
        """Otherwise `roots` holds several that the env may be in."""
        return len(self.roots.times) == 1

    @property
    def noisy(self) -> bool:
        """Whether a candidate's return depends on the scenario."""
        stated = self.settings.stochastic
        is_shaken = self.disturbance is not None and bool(self.disturbance[1].any())
        return not self.is_state_known or (self.random or is_shaken if stated is None else stated)

    @property
    def has_signal(self) -> bool:
        """Whether any rewards have differed in this episode, or a rollout has ended early."""
        return len(self.rewards_met) > 1 or self.lengths.can_end_early

    @property
    def reach(self) -> int:
        """The most steps that a rollout from the root is likely to last."""
        left = max(self.lengths.limit - self.time, 1)
        if not self.is_faithful:  # A learned model drifts, and a long search finds its errors.
            left = min(left, 4 * self.horizon // 3)
        if self.lengths.is_open:
            return left
        return min(left, max(2 * (self.lengths.longest - self.time), self.horizon))

    @property
    def expected_steps(self) -> int:
        """For which an episode that goes well may yet last, by the longest rollout so far."""
        return min(self.reach, max(2 * (self.lengths.longest - self.time), 1))

    def steps_left(self, times: np.ndarray) -> np.ndarray:
        """From these times to the episode's limit, as the guide reads them."""
        return np.maximum(self.lengths.limit - times, 1)

    def taken_since(self, time: int) -> np.ndarray:
        """(n, D) the real actions from then on."""
        return np.reshape(self.history[time:], (-1, len(self.layout.T)))

    def new_seed(self) -> int:
        return self.rng.bit_generator.random_raw() >> 2

    def scenarios(self, count: int) -> np.ndarray:
        """Fresh seeds for the model's noise, and for what is unknown of its state."""
        if self._only_seed is not None and self.is_state_known:
            return np.full(count, self._only_seed, np.uint64)
        return self.rng.bit_generator.random_raw(count) >> 1

    def batch_size(self, depth: int, most: float = math.inf) -> int:
        """How many rollouts of this depth to play at once in this slice; at least one.

        A batched model is fastest on all that fit, so it is not held to `most`.
        """
        steps = min(depth, self.reach)
        usual = self.budget.scale * self.budget.nominal_steps(_BATCH_NANOSECONDS) / steps
        usual = max(usual, _SMALLEST_BATCH)
        sizes = (
            math.inf if self._recipe.batched else min(usual, most),
            max(self.budget.left / steps, usual / 4),
            0.5 * self.budget.most / steps,
            self.budget.trials_left,
            _BATCH_NUMBERS / (depth * self.layout.shape[1]),
        )
        return max(int(min(sizes)), 1)

    def cost(self, candidate: Candidate, depth: int, valued: bool = True) -> float:
        """Of one rollout from the root, in steps."""
        weights = self.guide.n_value_weights if valued and self.guide else 0
        steps = min(depth, self.reach if self.lengths.is_open else self.lengths.longest - self.time)
        stepping = max(steps, 1) * self._step_cost(candidate, depth, guided=True)
        stepping *= 1 if self._shield == -math.inf else _SHIELDED_STEPS
        return stepping + self.budget.nominal_steps(WEIGHT * weights + 40 * NUMBER) + 0.5

    def returns(
        self, candidate: Candidate, depth: int, scenarios: np.ndarray | None = None
    ) -> np.ndarray:
        """(N, C) of a family's members in N scenarios, with the guide's value beyond `depth`."""
        scenarios = self.scenarios(1) if scenarios is None else scenarios
        return self.values(self.play(candidate, depth, scenarios)).reshape(len(scenarios), -1)

    def play(
        self, candidate: Candidate, depth: int, scenarios: np.ndarray, **options: Any
    ) -> Trajectories:
        """From the root: all members of a family in the first scenario, then in the second..."""
        self.checked(candidate, "A proposer", is_family=True)
        size = len(candidate.actions) if candidate.actions.ndim == 3 else 1
        seeds = scenarios.repeat(size)
        return self.extend(self.roots, self.roots_of(seeds), candidate, depth, seeds, **options)

    def roots_of(self, scenarios: np.ndarray) -> np.ndarray:
        """The row of `roots` that each starts from; there are several if the state is unsure."""
        if self.is_state_known:
            return np.zeros(len(scenarios), np.int64)
        return (scenarios % np.uint64(len(self.roots.times))).astype(np.int64)

    def random_roots(self, count: int) -> States:
        return self.roots.take(self.rng.integers(len(self.roots.times), size=count))

    def extend(
        self,
        states: States,
        origins: np.ndarray,
        candidate: Candidate,
        depth: int,
        seeds: np.ndarray,
        *,
        noise: np.ndarray | float = 0.0,
        guided: bool = True,
        disturbed: bool = True,
        record: bool = False,
        keep: bool = False,
    ) -> Trajectories:
        """Play B rollouts from these rows of `states`; a family's members take turns.

        The policy explores by `noise`, and unless `guided` it is the idle or uniform one. `record`
        keeps each step's features, and `keep` allows playing on from the last states.
        """
        control = self._control(candidate, len(origins), noise, guided)
        per_step = self._step_cost(candidate, depth, guided)
        restores = 0 if self.compiled or self._recipe.batched else (1 + keep) * len(origins)
        overhead = self.budget.nominal_steps(CALL) + restores / 2
        if len(origins) > self.budget.trials_left:
            raise OutOfBudgetError
        self.budget.require(overhead + per_step * len(origins) * min(depth, self.reach))

        began = time.perf_counter()
        pushes = np.empty((len(seeds), 0, self.layout.shape[1]))
        if disturbed and self.disturbance is not None:
            pushes = sample_pushes(self.disturbance, seeds, depth)
        rollouts = Rollouts(
            states, self.params, origins, seeds, pushes, control, depth, record, keep
        )
        played, steps = self._played(rollouts)
        self.budget.pay(overhead + per_step * steps, time.perf_counter() - began)
        self.budget.trials_left -= len(origins)
        self.steps, self.trials = self.steps + steps, self.trials + len(origins)
        np.add(played.last.times, played.lengths, out=played.last.times)
        self.lengths.note(played.last.times, played.ends)
        if not self.has_signal:
            rewards = played.rewards[np.arange(depth) < played.lengths[:, None]]
            self.rewards_met.update((rewards.min(), rewards.max()))
        if self.on_progress:
            self.on_progress(self.steps, min(self.budget.spent / self.budget.expected, 1.0))
        return played

    def values(self, played: Trajectories) -> np.ndarray:
        """(B,) discounted returns, with the guide's value of any last state that goes on."""
        return played.returns(self.gamma, self.outlooks(played))

    def trusted_values(self, played: Trajectories) -> np.ndarray:
        """Without the guide's value while its policy is poor: its errors would then decide."""
        return self.values(played) if self.trusts_guide else played.returns(self.gamma)

    def outlooks(self, played: Trajectories) -> np.ndarray:
        """(B,) the guide's values of the last states; 0 where the episode has ended."""
        is_running = played.ends == RUNNING
        if not is_running.any():
            return np.zeros(len(is_running))
        return np.where(is_running, self.outlooks_of(played.last), 0.0)

    def outlooks_of(self, states: States) -> np.ndarray:
        if self.guide is None:
            return np.zeros(len(states.times))
        self.budget.overdraw(CALL / 3 + WEIGHT * self.guide.n_value_weights * len(states.times))
        return self.guide.values(states.features, self.steps_left(states.times))

    def checked(self, candidate: Any, source: str, is_family: bool = False) -> Candidate:
        """Compiled code trusts the shapes, so a user's proposer must not get them wrong."""
        shape = self.layout.shape[1], len(self.features)
        if isinstance(candidate, Candidate) and isinstance(candidate.actions, np.ndarray):
            actions, gains = candidate.actions, candidate.gains
            gain_shapes = shape, (*actions.shape[:-2], *shape)
            if (
                actions.ndim in (2, 2 + is_family)
                and actions.shape[-1] == shape[0]
                and 0 not in actions.shape[:-2]
                and (gains is None or np.shape(gains) in gain_shapes)
                and not math.isnan(actions.min(initial=0))
            ):
                return candidate
        raise InputError(
            f"{source} gave {candidate!r:.200}. A proposer must yield, not return, a Candidate "
            f"whose actions are an array (steps, {shape[0]}) without NaN, and any gains {shape}."
        )

    @property
    def _shield(self) -> float:
        return self.guide.shield if self.guide and self.can_shield else -math.inf

    def _step_cost(self, candidate: Candidate, depth: int, guided: bool) -> float:
        handover = candidate.length if candidate.handover is None else candidate.handover
        policy = self.guide.policy if guided and self.guide else self._idle
        n_features, n_action = len(self.features), self.layout.shape[1]
        deciding = NUMBER * (3 * n_features + 20 * n_action + 40) + WEIGHT * policy.n_weights
        nanoseconds = max(1 - handover / depth, 0.0) * deciding
        nanoseconds += NUMBER * (self.roots.masks.shape[1] + 5 * n_action)
        nanoseconds += 0 if candidate.gains is None else NUMBER * n_action * n_features
        return 1 + self.budget.nominal_steps(nanoseconds)

    def _control(self, candidate: Candidate, size: int, noise: Any, guided: bool) -> Control:
        actions = np.ascontiguousarray(candidate.actions, float)
        actions = actions if actions.ndim == 3 else actions[None]
        gains = np.zeros((1, actions.shape[2], 0)) if candidate.gains is None else candidate.gains
        gains = np.ascontiguousarray(gains if gains.ndim == 3 else gains[None], float)
        handover = candidate.length if candidate.handover is None else candidate.handover
        return Control(
            layout=self.layout,
            actions=actions,
            gains=gains,
            handover=int(handover) if candidate.length else 0,
            table=candidate.table or self._no_table,
            policy=self.guide.policy if guided and self.guide else self._idle,
            shield=self._shield if guided else -math.inf,
            history_key=self.history_key,
            limit=self.lengths.limit,
            members=np.arange(size) % len(actions),
            noise=np.zeros(size) + noise,
            seed=self.new_seed(),
        )

    def _played(self, rollouts: Rollouts) -> tuple[Trajectories, int]:
        n_parts = min(self.settings.n_trees, len(rollouts.origins))
        seconds = None if self.budget.deadline == math.inf else self.settings.time_budget
        job = Job(rollouts, self._state, n_parts, first=0, n_trees=n_parts, seconds=seconds)
        # A user's network rounds differently in batches of other sizes, and workers in other
        # processes send no states back.
        stays_here = self._recipe.batched or (rollouts.keep and not self.compiled)
        parts = [self._worker.run(job)] if stays_here else self._run(self._recipe, job)
        self.random |= any(part.drew for part in parts)
        return joined([part.played for part in parts]), sum(part.steps for part in parts)


@kernel
def sample_pushes(disturbance: np.ndarray, seeds: np.ndarray, depth: int) -> np.ndarray:
    """(B, H, D); the same within a scenario."""
    mean, spread = disturbance[0], disturbance[1]
    pushes = np.empty((len(seeds), depth, len(mean)))
    for b, t, d in np.ndindex(pushes.shape):
        pushes[b, t, d] = mean[d] + spread[d] * normal(bits_at(~seeds[b], t * len(mean) + d))
    return pushes


def _states(worker: Worker, starts: list[Start]) -> tuple[States, np.ndarray]:
    """The model's states as rows, and their params."""
    rows, numbers, params = zip(
        *(worker.engine.starts(state, observation) for state, observation, _ in starts), strict=True
    )
    everything = np.ones(mask_size(worker.layout), np.bool_)
    states = States(
        data=np.fromiter(rows, object) if isinstance(rows[0], tuple) else np.array(rows),
        features=np.array([x[:: feature_stride(len(x))] for x in numbers]),
        masks=np.array([everything if mask is None else mask for _, _, mask in starts]),
        times=np.zeros(len(starts), np.int64),
        worlds=np.arange(len(starts)),
    )
    return states, np.array(params)
