import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from playing import ENVS, agent_for, decisions, episode_regret

from gpr2p_agents.search.adaptive.proposers.uct import Graph, action_values


def graph_of(table, outcomes=3):
    """As if each action had been tried `outcomes` times, with each outcome as often as is due."""
    n_actions = len(table[0])
    graph, edges = Graph.empty(np.arange(n_actions, dtype=float)[:, None], False, 128), []
    for state, row in table.items():
        for action, results in row.items():
            pair = state * n_actions + action
            for probability, following, reward, has_ended in results:
                count = round(probability * outcomes)
                graph.visits[pair] += count
                graph.rewards[pair] += count * reward
                edges.append((pair, -1 if has_ended else following, count))
    graph.edges[: len(edges)], graph.sizes[:] = edges, (len(table), len(edges))
    return graph


@pytest.mark.parametrize(("gamma", "steps"), [(1.0, 7), (0.9, 300)])
@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "CliffWalkingSlippery-v1"])
def test_action_values_are_those_of_value_iteration_on_gymnasiums_table(env_id, gamma, steps):
    table = gym.make(env_id).unwrapped.P
    best = np.zeros(len(table))
    for _ in range(steps):
        expected = [
            [sum(p * (r + gamma * best[to] * (not ends)) for p, to, r, ends in x) for x in row]
            for row in (table[state].values() for state in range(len(table)))
        ]
        best = np.max(expected, axis=1)
    values, _ = action_values(graph_of(table), gamma, steps)
    np.testing.assert_allclose(values, expected, rtol=1e-4, atol=1e-5)


def test_an_untried_action_has_no_value():
    graph = graph_of({0: {0: [(1.0, 0, -2.0, True)], 1: []}})
    np.testing.assert_array_equal(action_values(graph, 1.0, 5)[0], [[-2.0, np.nan]])


def test_alone_it_plays_tic_tac_toe_nearly_perfectly(any_seed):
    agent, regrets = agent_for(ENVS["tic-tac-toe"](), proposers=["uct"]), []
    for agent.seed in range(10 * any_seed, 10 * any_seed + 8):
        regrets.append(episode_regret(agent))
    assert np.mean(regrets) < 0.06


@pytest.mark.parametrize("proposers", [["uct"], None], ids=["alone", "among all"])
def test_on_slippery_ground_each_action_is_near_the_best_by_the_true_table(proposers, any_seed):
    env = ENVS["cliff-slippery"]()
    played = decisions(agent_for(env, any_seed, proposers=proposers), steps=20)
    regrets = [env.values[state].max() - env.values[state, x.action] for state, x, _ in played]
    assert np.mean(regrets) < 0.2
    ratios = [x.predicted_return / env.values[state].max() for state, x, _ in played]
    assert np.median(ratios) == pytest.approx(1, abs=0.3)


class Drift(gym.Env):
    """A walker on a line is blown about, and is paid for standing on `goal`."""

    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.goal, self.t = 3, 6, 0
        return self.x, {}

    def action_masks(self):
        return np.array([True, self.x != 3, True])

    def step(self, action):
        assert self.action_masks()[action + 1]
        gust = int(self.np_random.integers(-1, 2)) if self.np_random.random() < 0.5 else 0
        self.x, self.t = min(max(self.x + int(action) + gust, 0), 6), self.t + 1
        return self.x, self.pay(), False, False, {}

    def pay(self):
        return float(self.x == self.goal)


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_masks_are_obeyed_and_a_goal_that_is_moved_is_followed(model, any_seed):
    env = gym.wrappers.TimeLimit(Drift(), 60)
    agent = agent_for(env, any_seed, model=model, step_budget=600)
    state, _ = env.reset(seed=any_seed)
    right = []
    for goal in (6, 0, 6):
        env.unwrapped.goal = goal
        for _ in range(4):
            action = agent.predict(state)[0]
            right.append(action == np.sign(goal - state) or state == goal)
            state = env.step(action)[0]
    assert sum(right) >= 10


def test_a_table_promises_no_more_than_can_be_had_where_the_observation_hides_what_pays():
    class Shifts(Drift):
        def pay(self):
            return float(self.x == 6 and self.t <= 8) + 0.1 * (self.x == 0)

    agent = agent_for(gym.wrappers.TimeLimit(Shifts(), 40))
    assert agent.plan(agent.env.reset(seed=0)[0]).predicted_return < 10  # at most 6 + 3.2
