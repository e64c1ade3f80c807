"""A user's own proposer, well and badly written."""

import gymnasium as gym
import numpy as np
import pytest
from playing import ENVS, agent_for, decisions, first_decision
from small_envs import Limit, double_integrator

from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.proposers import FOREVER, Candidate, Perturbation


class Fixed:
    def __init__(self, candidate, name="fixed"):
        self.candidate, self.name = candidate, name

    def propose(self, sim):
        yield self.candidate


def constant(action, name):
    return Fixed(Candidate(np.array([[action]]), handover=FOREVER), name)


@pytest.mark.parametrize("order", [1, -1])
def test_the_best_proposer_wins_and_is_named(order):
    proposers = [constant(0.25, "timid"), constant(0.75, "bold"), constant(1.0, "rash")][::order]
    agent = agent_for(Limit(gamble=False), proposers=proposers, look_ahead=False)
    for _, decision, _ in decisions(agent, steps=5):
        assert (decision.proposer, decision.action[0]) == ("bold", 0.75)
        assert {0.25, 0.75, 1.0} <= set(decision.statistics.actions[:, 0])


def test_the_proposer_of_the_aggregators_choice_is_named():
    proposers = [constant(0.25, "timid"), constant(0.75, "bold")]
    options = {"proposers": proposers, "look_ahead": False, "aggregator": lambda *_: [0.25]}
    assert first_decision(agent_for(Limit(gamble=False), **options)).proposer == "timid"


def test_a_feedback_law_is_applied_to_each_observation():
    gains = np.array([[-2.0, -3.0]])
    law = Fixed(Candidate(np.array([[0.1]]), gains, FOREVER))
    agent = agent_for(double_integrator(10, noise=0.01), proposers=[law], look_ahead=False)
    for observation, decision, _ in decisions(agent, steps=5):
        tried = decision.statistics.actions[decision.statistics.trees == 0]
        assert tried[0] == pytest.approx(0.1 + gains @ observation, abs=1e-6)


def test_it_can_stand_beside_built_in_ones_by_name_or_with_settings():
    proposers = ["rollout", Perturbation(n_elites=2), constant(0.9, "exact")]
    agent = agent_for(Limit(gamble=True), proposers=proposers, step_budget=300)
    assert first_decision(agent).action[0] == pytest.approx(0.9)


def test_it_is_used_on_a_task_whose_preset_is_the_tree_search():
    agent = agent_for(gym.make("Pendulum-v1"), proposers=[constant(0.5, "mine")], look_ahead=False)
    assert 0.5 in first_decision(agent).statistics.actions


def test_the_tree_search_refuses_proposers():
    with pytest.raises(InputError, match="proposers"):
        agent_for(gym.make("Pendulum-v1"), proposers=["uct"], search="tree")


def test_it_keeps_its_state_within_an_episode_and_starts_each_as_it_was_given():
    seen = []

    class Counter:
        name, calls = "counter", 0

        def propose(self, sim):
            seen.append((sim.time, self.calls))
            self.calls += 1
            yield Candidate(np.zeros((1, 1)))

    agent = agent_for(Limit(gamble=False), proposers=[given := Counter()], look_ahead=False)
    decisions(agent, steps=3), decisions(agent, steps=2)
    assert seen == [(0, 0), (1, 1), (2, 2), (0, 0), (1, 1)] and given.calls == 0


def test_its_actions_are_moved_into_the_space_and_the_mask():
    agent = agent_for(ENVS["late-jobs"](), proposers=[constant(99.0, "wild")], look_ahead=False)
    assert sorted(decision.action for _, decision, _ in decisions(agent)) == list(range(15))


def test_one_that_never_simulates_and_never_stops_is_stopped():
    class Endless:
        name = "endless"

        def propose(self, sim):
            for _ in range(10**6):
                yield Candidate(np.zeros((1, 1)))
            pytest.fail("the search would have asked for ever")

    first_decision(agent_for(Limit(gamble=False), proposers=[Endless()], step_budget=300))


BAD = {
    "too wide": Candidate(np.zeros((5, 3))),
    "too narrow": Candidate(np.zeros((5, 0))),
    "flat": Candidate(np.zeros(5)),
    "gains of other features": Candidate(np.zeros((5, 1)), np.zeros((1, 7))),
    "gains transposed": Candidate(np.zeros((5, 1)), np.zeros((2, 1))),
    "no candidate": np.zeros((5, 1)),
}


@pytest.mark.parametrize("fault", [*BAD, "a family"])
def test_yielding_a_wrong_shape_is_an_error_that_says_so(fault):
    proposer = Fixed(BAD.get(fault, Candidate(np.zeros((4, 5, 1)))))
    with pytest.raises((InputError, InputTypeError), match=r"shape|Candidate"):
        first_decision(agent_for(double_integrator(3), proposers=[proposer], step_budget=300))


@pytest.mark.parametrize("fault", list(BAD)[:-1])
def test_playing_a_wrong_shape_is_an_error_that_says_so(fault):
    class Player:
        name = "player"

        def propose(self, sim):
            sim.returns(BAD[fault], 5)
            yield Candidate(np.zeros((1, 1)))

    with pytest.raises((InputError, InputTypeError), match=r"shape|Candidate"):
        first_decision(agent_for(double_integrator(3), proposers=[Player()], step_budget=300))


def test_returning_in_place_of_yielding_is_an_error_that_says_so():
    class Returns:
        name = "returns"

        def propose(self, sim):
            return Candidate(np.zeros((5, 1)))

    with pytest.raises((InputError, InputTypeError), match="yield"):
        first_decision(agent_for(double_integrator(3), proposers=[Returns()], step_budget=300))


@pytest.mark.parametrize("proposers", [[], ["pertubation"], [Perturbation], [object()]])
def test_what_is_no_proposer_is_refused_at_once(proposers):
    with pytest.raises((InputError, InputTypeError), match="proposer"):
        agent_for(double_integrator(3), proposers=proposers)
