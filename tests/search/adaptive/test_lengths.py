"""How long episodes last is measured, so a `TimeLimit` is not needed."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from playing import ENVS, agent_for, decisions, episode_return

from gpr2p_agents.search.adaptive.lengths import NO_LIMIT, Lengths
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED


@pytest.mark.parametrize(
    ("times", "ends", "limit", "can_end_early"),
    [
        ([30] * 8, [RUNNING] * 8, NO_LIMIT, False),
        ([30] * 8, [TERMINATED] * 8, 30, False),
        ([12, 30], [TERMINATED, TRUNCATED], 30, True),
        ([12, 14, 19, 30] * 2, [TERMINATED] * 8, NO_LIMIT, True),
        ([30] * 8, [TERMINATED] * 7 + [RUNNING], NO_LIMIT, True),
        ([12, 30], [TRUNCATED, RUNNING], NO_LIMIT, True),
    ],
    ids=["endless", "own ending", "truncated", "falls", "one survivor", "truncated by a state"],
)
def test_a_limit_is_a_time_that_no_rollout_has_passed(times, ends, limit, can_end_early):
    lengths = Lengths()
    lengths.note(np.array(times), np.array(ends))
    assert (lengths.limit, lengths.can_end_early) == (limit, can_end_early)


@pytest.mark.filterwarnings("ignore:.*observation")
@pytest.mark.parametrize(("name", "length"), [("own-ending", 30), ("inventory", 40)])
def test_an_env_that_ends_itself_is_planned_as_under_a_time_limit(name, length):
    def played(env):
        agent = agent_for(env, step_budget=1000)
        return [(np.ravel(x.action).tolist(), x.n_steps) for _, x, _ in decisions(agent)]

    assert played(ENVS[name]()) == played(gym.wrappers.TimeLimit(ENVS[name](), length))


class Diver(gym.Env):
    """Each step pays. The air lasts 12 steps, unless the diver has surfaced by then."""

    observation_space, action_space = spaces.Box(0, 99, (2,), np.float64), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.depth, self.t = 7, 0
        return np.array([7.0, 0.0]), {}

    def step(self, action):
        self.depth = max(self.depth + int(action) - 1, 0)
        self.t += 1
        has_ended = (self.t == 12 and self.depth > 0) or self.t == 40
        return np.array([self.depth, self.t], float), 1.0, has_ended, False, {}


def test_an_ending_that_random_play_always_meets_is_not_taken_for_the_limit(any_seed):
    assert episode_return(agent_for(Diver(), any_seed)) == 40


def test_the_limit_from_learn_holds_until_a_rollout_passes_it():
    lengths = Lengths(learned=30)
    lengths.note(np.array([29]), np.array([RUNNING]))
    assert lengths.limit == 30
    lengths.note(np.array([30]), np.array([RUNNING]))
    assert lengths.limit == NO_LIMIT
