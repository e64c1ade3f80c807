import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from playing import ENVS, agent_for, decisions, episode_return, first_decision, simulation_of

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.guides.guide import Guide, Policy, Value
from gpr2p_agents.search.adaptive.guides.shield import Shield
from gpr2p_agents.search.protocols import TERMINATED


class Doors(gym.Env):
    """All doors but one end the episode. The observation may show the safe one."""

    observation_space = spaces.Box(0, 100, (1,), np.float64)

    def __init__(self, count, is_shown=True):
        self.action_space, self.count, self.is_shown = spaces.Discrete(count), count, is_shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.safe = 1
        return np.ones(1), {}

    def step(self, action):
        drawn = int(self.np_random.integers(self.count))
        if action != (self.safe if self.is_shown else drawn):
            return np.zeros(1), -10.0, True, False, {}
        self.safe = drawn
        return np.array([float(drawn * self.is_shown)]), -0.1, False, False, {}


def shielded(env, model, floor, depth, count):
    """Rollouts of a policy that always prefers the first action, and the steps that they count."""
    sim = simulation_of(env, model=model)
    sim.guide = Guide(Policy.idle(sim.layout), Value((), 0.0, 0.0, 0.0), shield=floor)
    before = sim.steps
    played = sim.play(Candidate(sim.plan[:0]), depth, sim.scenarios(count), record=True)
    return played, sim.steps - before


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_a_shielded_policy_takes_the_safe_door_and_its_previews_are_counted(model):
    played, steps = shielded(Doors(4), model, floor=-5.0, depth=10, count=50)
    safe = played.features[:, :10]
    np.testing.assert_array_equal(played.actions, safe)
    assert steps == 500 + (safe + 1).sum()  # It tries the doors in turn.


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_a_shield_does_not_see_the_noise_of_the_step_that_it_previews(model):
    played, _ = shielded(Doors(2, is_shown=False), model, floor=-5.0, depth=1, count=1000)
    assert np.mean(played.ends == TERMINATED) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_an_ending_above_the_floor_is_allowed(model):
    played, _ = shielded(Doors(4), model, floor=-20.0, depth=10, count=5)
    assert (played.lengths == 1).all()


def test_previews_are_bounded_however_many_actions_are_fatal():
    played, _ = shielded(Doors(100), "auto", floor=-5.0, depth=10, count=50)
    assert (played.previews <= 8 * (played.lengths + 4)).all()


@pytest.mark.parametrize(
    ("ending", "share", "floor"), [(-10.0, 0.5, -2.0), (-10.0, 0.1, -np.inf), (-1.0, 0.5, -np.inf)]
)
def test_it_is_on_only_if_many_states_have_an_ending_that_is_worse_than_going_on(
    ending, share, floor
):
    values, has_ended = np.tile([-2.0, -3.0, -2.5], (100, 1)), np.zeros((100, 3), bool)
    has_ended[: int(100 * share), 2] = True
    shield = Shield()
    shield.judge(np.where(has_ended, ending, values), has_ended)
    assert shield.floor == floor


@pytest.mark.parametrize(("name", "least"), [("cabs", -12), ("bins", -40)])
def test_the_agent_does_not_give_up_where_a_wrong_choice_is_fatal(name, least, any_seed):
    assert episode_return(agent_for(ENVS[name](), any_seed)) > least  # of −20 and −100


@pytest.mark.parametrize(("model", "backend"), [("auto", "thread"), ("clone", "process")])
def test_workers_give_the_serial_decision_with_a_shield(model, backend):
    def decision(backend):
        options = {"model": model, "backend": backend, "n_workers": 2, "step_budget": 200}
        with agent_for(ENVS["bins"](), **options) as agent:
            return first_decision(agent)

    ours, serial = decision(backend), decision("serial")
    assert ours.n_steps == serial.n_steps
    np.testing.assert_array_equal(ours.statistics.values, serial.statistics.values)


def test_a_saved_agent_keeps_the_shield_that_learn_has_raised(tmp_path, any_seed):
    agent_for(env := ENVS["bins"](), any_seed).learn(500_000).save(tmp_path / "a.zip")
    agent = RootParallelMCTSAgent.load(tmp_path / "a.zip", env, step_budget=20_000)
    assert len(decisions(agent)) == 100


class Leak(gym.Env):
    """Each step costs about 1, and giving up 5."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, -5.0 if action else self.np_random.normal(-1, 0.1), bool(action), False, {}


def test_the_agent_gives_up_where_that_is_best(any_seed):
    assert episode_return(agent_for(gym.wrappers.TimeLimit(Leak(), 50), any_seed)) == -5
