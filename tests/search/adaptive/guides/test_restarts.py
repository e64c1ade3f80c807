"""A long run of `learn` starts several times."""

import gymnasium as gym
import pytest
from playing import agent_for

from gpr2p_agents.search.adaptive.guides import restarts, svg


@pytest.mark.parametrize(("steps", "n_starts"), [(4000, 1), (12_000, 3)])
def test_a_long_run_goes_on_with_the_start_whose_states_are_worth_most(
    steps, n_starts, any_seed, monkeypatch
):
    rates, observe = {}, svg.Svg.observe

    def watched(learner, sim, played):
        is_starting = learner.age < 1500
        observe(learner, sim, played)
        if is_starting:
            rates[learner] = learner.guide.value.rate

    monkeypatch.setattr(restarts.SETTINGS, "steps", 1500)
    monkeypatch.setattr(svg.Svg, "observe", watched)
    agent_for(gym.make("InvertedDoublePendulum-v5"), any_seed).learn(steps)
    *dropped, oldest = sorted(rates, key=lambda learner: learner.age)
    assert len(rates) == n_starts and oldest is max(rates, key=rates.get)
    assert all(1500 <= learner.age < 3000 for learner in dropped)
