"""Each proposer on a problem that it is meant for. The regulator and UCT have their own files."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from combinatorial_envs import Tour
from gymnasium import spaces
from playing import (
    ENVS,
    agent_for,
    decisions,
    episode_regret,
    episode_return,
    first_decision,
    reference_return,
    simulation_of,
)
from small_envs import Limit, Timed

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.episode import measure_length
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Value
from gpr2p_agents.search.adaptive.proposers.dynamic_programming import DynamicProgramming
from gpr2p_agents.search.adaptive.proposers.perturbation import Perturbation
from gpr2p_agents.search.adaptive.simulation import CALL
from gpr2p_agents.settings import PROPOSERS


def test_rollout_packs_an_online_knapsack_nearly_as_well_as_can_be(any_seed):
    agent = agent_for(ENVS["online-knapsack"](), any_seed, proposers=["rollout"])
    assert episode_regret(agent) < 20  # the optimum earns about 200


def test_perturbation_follows_a_curve(any_seed):
    class Curve(Timed):
        length = 20
        observation_space = action_space = spaces.Box(-1, 1, (2,), np.float64)

        def start(self):
            return np.zeros(2)

        def move(self, action):
            self.x = np.array([np.sin(self.t / 4), np.cos(self.t / 4)])
            return -np.abs(action - 0.8 * self.x).sum()

    agent = agent_for(Curve(), any_seed, proposers=["perturbation"], look_ahead=False)
    assert episode_return(agent) > -1.5  # idling costs 20


def test_perturbation_finds_a_short_round_trip(any_seed):
    agent = agent_for(Tour(10), any_seed, proposers=["perturbation"])
    assert episode_return(agent) > 1.02 * reference_return(Tour(10), any_seed)


def test_perturbation_does_not_play_the_same_few_plans_again_and_again(any_seed):
    sim = simulation_of(Tour(4), any_seed, model="clone", horizon=3)
    sim.budget.slice_end, before = np.inf, sim.trials
    list(itertools.islice(Perturbation().propose(sim), 100))
    assert 120 < sim.trials - before < 4**3 + 120  # Each batch also plays the plan that it varies.


def assignment_cost(seed, count=3, **options):
    """Over so many instances, relative to the optimum."""
    env, seeds = ENVS["assignment"](), range(count * seed, count * seed + count)
    best = np.mean([reference_return(env, instance) for instance in seeds])
    return agent_for(env, seed, **options).evaluate(count, seeds[0]).mean_reward / best


def test_perturbation_leaves_the_local_optima_of_an_assignment(any_seed):
    cost = assignment_cost(any_seed, count=8, proposers=["perturbation"], step_budget=100_000)
    assert cost < 1.085  # about 1.12 if it never shakes the plan


def test_dynamic_programming_narrows_to_finish_when_the_budget_runs_short():
    measure_length(sim := simulation_of(ENVS["assignment"]()))
    sim.budget.start(None)
    sim.budget.slice_end = 1e6
    limit = sim.budget.nominal_steps(4 * 20 * CALL)  # Each of 20 levels needs three calls.
    sim.on_progress = lambda *_: setattr(sim.budget, "limit", limit)
    assert next(DynamicProgramming().propose(sim)).length == 20


def test_dynamic_programming_is_exact_where_states_are_few(any_seed):
    agent = agent_for(ENVS["lot-sizing"](), any_seed, proposers=["dynamic_programming"], gamma=1.0)
    assert episode_return(agent) == reference_return(ENVS["lot-sizing"](), any_seed)


def test_dynamic_programming_comes_near_the_best_assignment_among_many_states(any_seed):
    assert assignment_cost(any_seed, proposers=["dynamic_programming"]) < 1.04


def test_long_perturbation_plans_for_a_reward_beyond_the_horizon(any_seed):
    far = {"horizon": 2, "look_ahead": True}
    agent = agent_for(ENVS["battery"](), any_seed, proposers=["long_perturbation"], **far)
    played = decisions(agent)
    assert len(played[0][1].planned_actions) == 48
    best = reference_return(ENVS["battery"](), any_seed)
    assert sum(reward for *_, reward in played) > 0.85 * best


@pytest.mark.parametrize("name", ["car", "lake-8"])
def test_noveltys_first_plan_reaches_a_goal_that_no_reward_leads_to(name, any_seed):
    env = ENVS[name]()
    decision = first_decision(agent_for(env, any_seed, proposers=["novelty"], step_budget=4000))
    steps = [env.step(action) for action in decision.planned_actions]
    assert steps[-1][2] and steps[-1][1] == {"car": -1, "lake-8": 1}[name]


def test_tracking_keeps_to_a_narrow_corridor_under_noise(any_seed):
    agent = agent_for(ENVS["narrow"](), any_seed, proposers=["tracking"])
    lengths = agent.evaluate(11, 11 * any_seed).lengths
    assert np.median(lengths) < 17  # The best policy's mean is 11.3, and straight on takes 20.3.


def test_linear_balances_a_pole(any_seed):
    env = ENVS["cartpole"]()
    agent = agent_for(env, any_seed, proposers=["linear"], step_budget=1000)
    assert len(decisions(agent, steps=100)) == 100


@pytest.mark.parametrize("name", PROPOSERS)
@pytest.mark.parametrize(
    "make", [lambda: Limit(gamble=True), ENVS["late-jobs"]], ids=["box", "mask"]
)
def test_any_proposer_alone_gives_allowed_actions_even_where_it_does_not_suit(name, make):
    agent = agent_for(env := make(), proposers=[name], step_budget=500)
    for observation, decision, _ in decisions(agent, steps=15):
        assert env.action_space.contains(decision.action)
        assert isinstance(env, Limit) or not observation[decision.action]


class Lawn(gym.Env):
    """Pays only once all of its 6 × 6 squares have been mown."""

    action_space, observation_space = spaces.Discrete(4), spaces.Box(0, 5, (38,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.mown, self.x, self.y = np.eye(36)[0], 0, 0
        return np.append(self.mown, [self.x, self.y]), {}

    def step(self, action):
        self.x = min(max(self.x + (action == 0) - (action == 1), 0), 5)
        self.y = min(max(self.y + (action == 2) - (action == 3), 0), 5)
        self.mown[6 * self.y + self.x] = 1
        is_done = bool(self.mown.sum() == 36)
        return np.append(self.mown, [self.x, self.y]), float(is_done), is_done, False, {}


def test_novelty_covers_a_lawn_that_pays_only_when_all_is_mown(any_seed):
    agent = agent_for(gym.wrappers.TimeLimit(Lawn(), 80), any_seed, proposers=["novelty"])
    assert episode_return(agent) == 1


def test_under_noise_and_a_poor_guide_perturbation_improves_the_near_steps_alone(any_seed):
    sim = simulation_of(ENVS["lift"](), any_seed)
    sim.guide = Guide(Policy.idle(sim.layout), Value((), 0.0, 0.0, 0.0))
    sim.history, sim.plan = [np.zeros(1)], np.zeros((30, 1))  # It never leaves its floor.
    sim.budget.slice_end = np.inf
    *_, improved = itertools.islice(Perturbation(near_share=1.0).propose(sim), 6)
    assert not improved.actions[15:].any()
    both = Candidate(np.array([sim.plan, improved.actions]))
    before, after = sim.play(both, 15, sim.scenarios(500)).returns(1.0).reshape(-1, 2).mean(axis=0)
    assert after > 0.96 * before
