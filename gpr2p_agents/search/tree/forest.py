"""The flat arrays that hold a group of trees, and the batch that they hand to a model."""

from typing import NamedTuple

import numba
import numpy as np

LANES = 4
"""Trees that run a trial in lockstep, so that their rollouts share vector instructions."""

NONE = -1


def _record(**fields: type) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


RULES = _record(
    horizon=np.int64,
    hold=np.int64,
    gamma=np.float64,
    exploration=np.float64,
    rollout_noise=np.float64,  # of a model that has a rollout policy
    n_choices=np.int64,  # of a discrete action space; 0 for a box
    has_policy=np.bool_,
    normalize_values=np.bool_,
    policy_in_tree=np.bool_,  # whether the tree's own actions are offsets to the policy too
    common_noise=np.bool_,
    guide_widening=np.bool_,
    step_size=np.float64,
    smoothness=np.float64,
)
# What a visit count N allows: ⌊c·N^α⌋ actions, ⌊d·N^β⌋ successors, and UCT's two square roots.
SCHEDULE = _record(actions=np.int32, successors=np.int32, urge=np.float64, doubt=np.float64)
TREE = _record(
    seed=np.uint64,
    draws=np.int64,
    n_nodes=np.int64,
    n_edges=np.int64,
    leaf=np.int64,  # the node where the current trial left the tree
    edge=np.int64,  # the edge that it takes from there, or NONE
    plan_value=np.float64,
)
NODE = _record(
    reward=np.float64,  # of the edge that led here
    lowest=np.float64,  # of the returns from here
    highest=np.float64,
    parent=np.int32,  # an edge
    sibling=np.int32,
    first=np.int32,  # an edge
    count=np.int32,
    visits=np.int32,
    depth=np.int32,  # in steps
    terminal=np.bool_,
)
EDGE = _record(
    value=np.float64,
    doubt=np.float64,  # 1/√visits
    parent=np.int32,  # a node
    sibling=np.int32,
    first=np.int32,  # a node
    count=np.int32,
    visits=np.int32,
)
LANE = _record(
    steps=np.int64,  # to simulate; 0 for an idle lane
    depth=np.int64,
    seed=np.uint64,
    reward=np.float64,  # out: of the first `hold` steps
    tail=np.float64,  # out: of the rollout after them, discounted from its own start
    terminal=np.bool_,  # out: whether the first `hold` steps ended the episode
    simulated=np.int64,  # out: steps taken
)


class Batch(NamedTuple):
    """One simulation for each of `LANES` trees.

    A step's action is the rollout policy's action (zero without one) plus its offset, clipped to
    the box. Unless `policy_in_tree`, the first `hold` steps leave the policy out.
    """

    rules: np.ndarray  # (1,) RULES
    box: np.ndarray  # (2, D) the lowest and highest action
    lanes: np.ndarray  # (LANES,) LANE
    states: np.ndarray  # (LANES, S) in: the start; out: the state after `hold` steps
    offsets: np.ndarray  # (horizon, D, LANES) out: less what was clipped
    actions: np.ndarray  # (LANES, D) out: the first action


class Forest(NamedTuple):
    """T trees of up to N trials. A trial adds at most one node and one edge."""

    schedule: np.ndarray  # (N + 2,) SCHEDULE
    trees: np.ndarray  # (T,) TREE
    plans: np.ndarray  # (T, horizon, D) the offsets that each tree's trials vary
    nodes: np.ndarray  # (T, N + 1) NODE
    states: np.ndarray  # (T, N + 1, S) of each node
    edges: np.ndarray  # (T, N + 1) EDGE
    offsets: np.ndarray  # (T, N + 1, D) of each edge
    actions: np.ndarray  # (T, N + 1, D) that each edge's offset came to

    @property
    def capacity(self) -> int:
        return len(self.schedule) - 2


def new_batch(rules: np.ndarray, box: np.ndarray, state_size: int) -> Batch:
    action_size = box.shape[1]
    return Batch(
        rules,
        box,
        np.zeros(LANES, LANE),
        np.zeros((LANES, state_size)),
        np.zeros((int(rules["horizon"][0]), action_size, LANES)),
        np.zeros((LANES, action_size)),
    )


def new_forest(n_trees: int, schedule: np.ndarray, batch: Batch) -> Forest:
    horizon, action_size, _ = batch.offsets.shape
    slots = (n_trees, len(schedule) - 1)
    return Forest(
        schedule,
        np.zeros(n_trees, TREE),
        np.zeros((n_trees, horizon, action_size)),
        np.empty(slots, NODE),
        np.empty((*slots, batch.states.shape[1])),
        np.empty(slots, EDGE),
        np.empty((*slots, action_size)),
        np.empty((*slots, action_size)),
    )


def forest_bytes(n_trees: int, horizon: int, state: int, action: int, n_trials: int) -> int:
    """The memory of a forest and its batch; `state` is in bytes, `action` in numbers."""
    trial = NODE.itemsize + EDGE.itemsize + state + 16 * action
    plans = 8 * (n_trees + LANES) * horizon * action
    return (n_trees * trial + SCHEDULE.itemsize) * (n_trials + 2) + plans


_BATCH = new_batch(np.ones(1, RULES), np.zeros((2, 1)), 1)
SIMULATE = numba.none(numba.typeof(_BATCH), numba.float64[::1])
"""The signature of a compiled model's `simulate(batch, params)`."""
