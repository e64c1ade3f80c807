"""The learned policy alone, behind SB3's `predict`."""

import contextlib
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.actions import stack_actions, to_action, to_actions
from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.decision import Decision
from gpr2p_agents.interrupts import Interrupts
from gpr2p_agents.jit import Entry, kernel
from gpr2p_agents.learned import Learned, check_features, features_of
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.masks import flat_mask, reported_mask
from gpr2p_agents.repeats import member_of, time_limit_of
from gpr2p_agents.search.adaptive.guides.guide import Policy, encoded
from gpr2p_agents.search.adaptive.lengths import NO_LIMIT
from gpr2p_agents.search.adaptive.networks.network import activations
from gpr2p_agents.search.adaptive.rollouts.control import sample
from gpr2p_agents.search.layout import allowed, checked_mask, env_mask, make_layout, mask_size
from gpr2p_agents.search.protocols import SimulatedModel
from gpr2p_agents.spaces import spaces_of, split_batch, split_masks, split_starts

_UNSEEN_MASK = (
    "The policy is not acting in the agent's own env, so it cannot read the action masks, and may "
    "choose actions that are not allowed. Pass action_masks=, as gpr2p_agents.evaluate and "
    "sb3-contrib's evaluate_policy do, or bind this env with agent.set_env."
)


class _Call(NamedTuple):
    """The last one for a row of the batch."""

    time: int
    elapsed: int | None  # by the bound env's TimeLimit
    features: bytes


class LearnedPolicy:
    """Acts on observations of any env with the agent's spaces, and simulates nothing.

    It reads how many steps are left. The steps so far come from `state` and `episode_start` if the
    caller gives them, else from the bound env's `TimeLimit` while that env is played, and else from
    counting the calls.
    """

    def __init__(self, learned: Learned, env: Any, model: SimulatedModel, seed: int) -> None:
        self.learned, self._env, self._model = learned, env, model
        self.observation_space, self.action_space = spaces_of(env)
        self._layout, self._rng = make_layout(self.action_space), np.random.default_rng([seed, 23])
        self._n_flags = mask_size(self._layout)
        self._calls: dict[int, _Call] = {}
        self._last_seen: dict[int, tuple[bytes, Any]] = {}  # features, and the bound env's state

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """(action, state), as in SB3. Unless `deterministic`, it explores as it did in training."""
        observations, batched = split_batch(observation, self.observation_space)
        size = len(observations)
        starts, masks = split_starts(episode_start, size), split_masks(action_masks, size)
        flat, times = self._act(observations, state, starts, deterministic, masks)
        actions = [to_action(row, self.action_space) for row in flat]
        state = state if episode_start is None and state is None else times + 1
        return (stack_actions(actions, self.action_space) if batched else actions[0]), state

    def _decisions(self, observations: list[Any], starts: Any, masks: Any) -> list[Decision]:
        """For an agent that has no time to search. Each has one row, which was never visited."""
        began = perf_counter()
        flat, _ = self._act(observations, None, starts, True, masks)
        seconds, zero = (perf_counter() - began) / len(flat), np.zeros(1, np.int64)
        return [
            Decision(
                action=to_action(plan[0], self.action_space),
                statistics=RootStatistics._unchecked(plan, zero + np.nan, zero, zero, exact=False),
                search_time=seconds,
                aggregation_time=0.0,
                n_trials=0,
                n_steps=0,
                planned_actions=to_actions(plan, self.action_space),
                proposer="policy",
            )
            for plan in flat[:, None]
        ]

    def _act(
        self, observations: list[Any], state: Any, starts: Any, deterministic: bool, given: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The flat actions (B, D), and each row's steps so far."""
        size, guide = len(observations), self.learned.guide
        features = np.array([features_of(self._model, x) for x in observations])
        check_features(guide, features.shape[1])
        masks = np.array(list(map(self._mask, range(size), observations, features, given)))
        if isinstance(state, np.ndarray) and state.shape == (size,):
            times = np.where(starts, 0, state)
        else:
            times = np.array([self._time(row, starts[row], features[row]) for row in range(size)])
        left = np.maximum([self._limit(row) for row in range(size)] - times, 1).astype(np.int64)
        streams = np.zeros(size, np.uint64)
        if not deterministic:
            streams = self._rng.bit_generator.random_raw(size)
        noise = float(not deterministic)
        with Interrupts():
            flat = _flat_actions(self._layout, guide.policy, features, left, masks, noise, streams)
        return flat, times

    def _mask(self, row: int, observation: Any, features: np.ndarray, mask: Any) -> np.ndarray:
        if mask is not None:
            return checked_mask(mask, self._layout, "action_masks")
        mask = reported_mask(observation, None, self._n_flags)
        if mask is None and self._n_flags:
            mask = self._bound_mask(row, features.tobytes())
        mask = env_mask(mask, self._layout)
        return np.ones(self._n_flags, np.bool_) if mask is None else mask

    def _bound_mask(self, row: int, features: bytes) -> np.ndarray | None:
        """The bound env's `action_masks()`, unless it stands still while observations move."""
        env = member_of(self._env, row)
        if env is None or not env.has_wrapper_attr("action_masks"):
            return None
        state = Capture(env).state.values.fingerprint()
        earlier_features, earlier_state = self._last_seen.get(row, (features, None))
        self._last_seen[row] = features, state
        if state != earlier_state or features == earlier_features:
            with contextlib.suppress(AttributeError):  # It has never been reset.
                return flat_mask(env.get_wrapper_attr("action_masks")())
        warnings.warn(_UNSEEN_MASK, stacklevel=5)
        return None

    def _limit(self, row: int) -> int:
        wrapper = time_limit_of(self._env, row) or time_limit_of(self._env, 0)
        declared = wrapper._max_episode_steps if wrapper else NO_LIMIT
        return min(declared, self.learned.guide.episode_limit or NO_LIMIT)

    def _time(self, row: int, is_start: bool, features: np.ndarray) -> int:
        wrapper, last = time_limit_of(self._env, row), self._calls.get(row)
        elapsed, limit = wrapper._elapsed_steps if wrapper else None, self._limit(row)
        has_moved = last is None or elapsed != last.elapsed
        is_repeat = last == (elapsed, elapsed, features.tobytes())
        if is_start:
            time = 0
        elif elapsed is not None and elapsed < limit and (has_moved or is_repeat or elapsed == 0):
            time = elapsed
        else:
            time = 0 if last is None else (last.time + 1) % limit
        self._calls[row] = _Call(time, elapsed, features.tobytes())
        return time


@Entry
@kernel
def _flat_actions(
    layout: np.ndarray,
    policy: Policy,
    features: np.ndarray,
    left: np.ndarray,
    masks: np.ndarray,
    noise: float,
    streams: np.ndarray,
) -> np.ndarray:
    """(B, D) flat actions, as a rollout takes them."""
    outputs = activations(policy.weights, encoded(policy.scaling, features, left))[2]
    actions = np.empty((len(features), layout.shape[1]))
    for b, action in enumerate(actions):
        sample(layout, policy, outputs[b], masks[b], noise, streams[b], action)
        for d in range(len(action)):
            action[d] = allowed(layout, d, action[d], masks[b])
    return actions
