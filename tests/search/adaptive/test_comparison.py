"""The comparison, on rewards whose means are known."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from playing import agent_for, decisions, first_decision, simulation_of

from gpr2p_agents import BatchedModel
from gpr2p_agents.proposers import Candidate
from gpr2p_agents.search.adaptive.comparison import Comparison
from gpr2p_agents.search.adaptive.guides.learners import learner_for
from gpr2p_agents.search.adaptive.racing import Standings, compare_family, successive_halving


class Bandit(gym.Env):
    """One step. Arm 1 is the best; the last often pays most, and loses on average."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        weather, luck = 100 * self.np_random.normal(), self.np_random.random()
        gamble = 3.0 if luck < 0.6 else -6.0
        return 0, weather + [0.0, 1.0, 0.5, gamble][action], True, False, {}


def test_shared_noise_cancels_and_a_lucky_candidate_does_not_win():
    sim, arms = simulation_of(Bandit()), Candidate(np.arange(4.0).reshape(4, 1, 1))
    winners = [compare_family(sim, arms, 1, steps=4000).winner(1.5) for _ in range(50)]
    assert winners.count(1) >= 48


@pytest.mark.parametrize("guessed_cost", [1, 5])
def test_visits_count_the_scenarios_played_and_close_rivals_get_most(guessed_cost):
    sim, rng = simulation_of(Bandit()), np.random.default_rng(0)
    means, counts, seeds = np.array([0, 1, 1.01, -5, -6, -7, -8, -9]), np.zeros(8, int), []

    def play(rows, scenarios):
        counts[rows] += len(scenarios)
        seeds.extend(scenarios.tolist())
        sim.budget.spent += len(rows) * len(scenarios)
        return means[rows] + rng.normal(size=(len(scenarios), len(rows)))

    standings = successive_halving(sim, play, 8, steps=800, cost=guessed_cost, depth=1)
    assert standings.visits.tolist() == counts.tolist() and 400 < counts.sum() <= 800
    assert counts[1:3].min() > 3 * counts[3:].max() and len(set(seeds)) == len(seeds)
    assert standings.winner(1.5) in (1, 2)


def test_rollouts_that_end_long_before_their_depth_do_not_fill_the_memory():
    sim, arms = simulation_of(Bandit()), Candidate(np.full((2, 1, 1), 3.0))
    sim.risk = 1e9  # keeps equal rivals in the race
    visits = compare_family(sim, arms, depth=1000, steps=10**6).visits
    assert 1000 < visits.sum() < 10_000


@pytest.mark.parametrize("n_scenarios", [3, 5, 30])
def test_an_equal_rival_seldom_replaces_the_first(n_scenarios):
    samples = np.random.default_rng(0).normal(size=(1000, n_scenarios, 2))
    assert np.mean([Standings(returns).winner(1.5) for returns in samples]) < 0.1


def test_gains_are_paired_means_over_the_scenarios_that_both_met():
    returns = np.random.default_rng(0).normal(size=(400, 3))
    returns[200:, 2] = np.nan
    gains, errors = Standings(returns).gains()
    differences = returns[:200, 2] - returns[:200, 0]
    assert gains[2] == pytest.approx(differences.mean())
    assert errors[2] == pytest.approx(differences.std(ddof=1) / np.sqrt(200), rel=0.02)


def test_a_rare_loss_is_a_risk_and_loud_noise_is_none():
    returns = np.random.default_rng(0).normal(0, 1e6, (400, 3))
    assert Standings(returns).risk == 0
    returns[7, 2] -= 1e9
    assert Standings(returns).risk == pytest.approx(1e9, rel=0.01)


@pytest.mark.parametrize(
    ("first", "winner"),
    [([20, -980, 21], 1), ([-979, -980, 21], 1), ([20, 22, 21], 0), ([-980, 1020, 21], 0)],
    ids=["one loss", "two", "none", "as large a gain"],
)
def test_the_first_keeps_no_lead_over_a_rival_that_escaped_its_rare_loss(first, winner):
    returns = np.column_stack([first, [2.0, 3.0, 1.0]])
    assert Standings(returns).winner(confidence=1.5, risk=1000.0) == winner


def test_one_lucky_sale_among_equal_scenarios_is_no_escape():
    returns = np.array([[0.0, 0], [80, 80], [160, 160], [0, 90]])
    assert Standings(returns).winner(confidence=1.5, risk=80.0) == 0


@pytest.mark.parametrize(("is_trusted", "winner"), [(True, "rollout"), (False, "better")])
def test_under_a_deadline_only_a_winning_policys_rivals_must_cover_the_risk(is_trusted, winner):
    sim, comparison = simulation_of(Bandit()), Comparison(["rollout", "better"])
    sim.guide = learner_for(sim).guide  # It has learned nothing, and pulls the first arm.
    sim.trusts_guide, sim.risk, sim.budget._is_counted = is_trusted, 1e9, False
    sim.budget.start(seconds=600)
    comparison.compare(sim, {1: Candidate(np.ones((1, 1)))}, steps=200)
    assert comparison.names[comparison.best.tree] == winner


def test_the_root_statistics_count_what_the_model_was_asked():
    asked = []

    class Arm:
        def __init__(self, number):
            self.number, self.name = number, f"arm {number}"

        def propose(self, sim):
            yield Candidate(np.array([[self.number]], float))

    def step(states, actions, rng):
        arms = actions[:, 0].astype(int)
        asked.extend(arms.tolist())
        rewards = np.array([0, 1, 1.1, -9])[arms] + (1 + arms) * rng.normal(size=len(arms))
        return states, rewards, np.ones(len(arms), bool)

    def aggregator(statistics, space):
        counts = np.bincount(asked, minlength=4)
        visits = np.bincount(statistics.actions[:, 0].astype(int), statistics.visits, 4)
        assert visits.tolist() == counts.tolist() and counts.min() > 0
        return 1

    model, arms = BatchedModel(step, stochastic=True), [Arm(number) for number in range(4)]
    options = {"model": model, "proposers": arms, "aggregator": aggregator, "look_ahead": False}
    assert first_decision(agent_for(Bandit(), **options)).action == 1


class Runner(gym.Env):
    """Each step pays 1. A dive pays `prize` in its place, and ends the episode."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, prize):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.prize if action else 1.0, bool(action), False, {}


@pytest.mark.parametrize(("prize", "dives"), [(1.1, False), (1.9, True)])
def test_a_last_dive_must_gain_a_hundredth_of_the_return(prize, dives):
    played = decisions(agent_for(gym.wrappers.TimeLimit(Runner(prize), 25), step_budget=5000))
    assert [decision.action for _, decision, _ in played] == [0] * 24 + [dives]


@pytest.mark.parametrize("is_own_model", [False, True])
def test_a_first_effort_is_granted_once_and_is_not_saved_up(is_own_model):
    """A user's model gets its long decision only once it has forecast a step."""
    slices = []

    class Slow:
        name, first_efforts = "slow", (2.0, 0.0)

        def propose(self, sim):
            slices.append(sim.budget.left / sim.budget.steps)
            yield Candidate(sim.play(Candidate(np.zeros((1, 1))), 1, sim.scenarios(1)).actions[0])

    def step(states, *_):
        return states, np.ones(len(states)), np.zeros(len(states), bool)

    options = {"model": BatchedModel(step), "step_budget": 500} if is_own_model else {}
    decisions(agent_for(gym.wrappers.TimeLimit(Runner(0), 25), proposers=[Slow()], **options), 2)
    assert slices[is_own_model] > 2 > slices[is_own_model + 1]
