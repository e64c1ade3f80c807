"""The beliefs that `resample` makes: their distribution, and that the truth is not in them."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents import BatchedModel, RootParallelMCTSAgent
from gpr2p_agents.models.starts import Starts
from gpr2p_agents.models.unknowns.model import ResampledModel
from gpr2p_agents.search.protocols import Belief

LISTEN = 2


class Tiger(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tiger = int(self.np_random.integers(2))
        self.prize = 10 + self.np_random.random()
        return 2, {}

    def step(self, action):
        if action != LISTEN:
            return 2, -100.0 if action == self.tiger else self.prize, True, False, {}
        heard = self.tiger if self.np_random.random() < 0.85 else 1 - self.tiger
        return heard, -1.0, False, False, {}


class Drift(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.wind = self.np_random.normal(size=2).tolist()
        return np.array([self.x]), {}

    def step(self, action):
        self.x += 1.0
        if self.wind > 0:  # One trace has to follow both sides.
            return np.array([self.x]), self.wind, False, False, {}
        return np.array([self.x]), 2 * self.wind, False, False, {}


class OwnHook(Drift):
    def plan_resample(self, rng):
        self.wind = rng.normal()


def new_wind(env, rng):
    env.wind = rng.normal()


def rewards(model, belief, action):
    simulator, found = model.factory(), []
    for state in belief.states:
        simulator.restore(state, 0)
        found.append(simulator.step(action)[1])
    return np.array(found)


def cloned(model, belief, name):
    simulator, found = model.factory(), []
    for state in belief.states:
        simulator.restore(state, 0)
        found.append(getattr(simulator.layers[-1], name))
    return found


@pytest.mark.parametrize("traces", [False, True])
@pytest.mark.parametrize(("kind", "hook"), [(Drift, new_wind), (OwnHook, None)])
def test_a_hook_draws_the_states_whatever_the_truth(kind, hook, traces):
    found = []
    for truth in (-5.0, 5.0):
        env = gym.wrappers.TimeLimit(kind(), 9)
        observation, _ = env.reset(seed=0)
        env.unwrapped.wind = truth
        model = ResampledModel(env, hook, seed=1, traces=traces)
        found.append(rewards(model, model.root(observation), 0))
        assert model.name.startswith("traced" if traces else "clone")
        assert env.unwrapped.wind == truth
    np.testing.assert_array_equal(*found)
    winds = np.where(found[0] > 0, found[0], found[0] / 2)
    assert len(set(winds)) == 256 and abs(winds.mean()) < 0.25 and 0.8 < winds.std() < 1.2


def test_each_decision_draws_anew_and_a_repeated_one_does_not():
    env = Drift()
    observation, _ = env.reset(seed=0)
    model = ResampledModel(env, new_wind, seed=1, traces=False)
    first = cloned(model, model.root(observation), "wind")
    model.note_action(0)
    assert cloned(model, model.root(observation), "wind") == first
    assert not set(cloned(model, model.root(env.step(0)[0]), "wind")) & set(first)
    assert cloned(model, model.root(env.reset(seed=0)[0]), "wind") == first


def test_a_hook_may_use_the_global_generators():
    def hook(env, rng):
        env.wind = np.random.normal() + random.random()

    env = Drift()
    observation, _ = env.reset(seed=0)
    before = np.random.get_state(), random.getstate()
    model = ResampledModel(env, hook, seed=1, traces=False)
    winds = cloned(model, model.root(observation), "wind")
    assert len(set(winds)) == 256 and cloned(model, model.root(observation), "wind") == winds
    np.testing.assert_equal((np.random.get_state(), random.getstate()), before)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("noted", [LISTEN, 0], ids=["obeyed", "overruled"])
def test_reset_gives_the_posterior(limited, noted):
    env = gym.wrappers.TimeLimit(Tiger(), 9) if limited else Tiger()
    model, errors = ResampledModel(env, "reset", seed=1, traces=False), []
    for seed in range(4):  # No call says that an episode has begun.
        observation, lead = env.reset(seed=seed)[0], 0
        for step in range(3):
            if step:
                observation = env.step(LISTEN)[0]
                lead += 1 if observation == 1 else -1
            right = np.mean(cloned(model, model.root(observation), "tiger"))
            errors.append(right - 1 / (1 + (0.15 / 0.85) ** lead))
            model.note_action(noted)
    assert np.abs(errors).max() < 0.15


def test_reset_deals_a_fair_hole_card_whatever_the_true_one():
    env, found = gym.make("Blackjack-v1"), []
    seed = next(k for k in range(1000) if env.reset(seed=k)[0] == (20, 10, 0))
    model = ResampledModel(env, "reset", seed=1, traces=False)
    for hole in (2, 10):
        observation, _ = env.reset(seed=seed)
        env.unwrapped.dealer[1] = hole
        found.append(cloned(model, model.root(observation), "dealer"))
    shown, holes = np.array(found[0]).T
    assert found[0] == found[1] and set(shown) == {10} and set(holes) == set(range(1, 11))
    assert np.mean(holes == 10) == pytest.approx(4 / 13, abs=0.1)


def test_reset_keeps_what_is_known():
    env = Tiger()
    observation, _ = env.reset(seed=0)
    model = ResampledModel(env, "reset", seed=1, known=("prize",))
    assert set(rewards(model, model.root(observation), 0)) == {-100.0, env.prize}


def test_a_belief_and_its_factory_reach_other_processes():
    env = Drift()
    model = ResampledModel(env, new_wind, seed=1, traces=False)
    belief = model.root(env.reset(seed=0)[0])
    factory, copied = pickle.loads(pickle.dumps((model.factory, belief)))
    (simulator := factory()).restore(copied.states[7], 0)
    assert simulator.step(0)[1] == rewards(model, belief, 0)[7]


@pytest.mark.parametrize("name", ["CartPole-v1", "LunarLander-v3"])
def test_reset_refuses_continuous_observations_and_shows_the_hook(name):
    env = gym.make(name)
    with pytest.raises(ValueError, match=r"def resample\(env, rng\)"):
        ResampledModel(env, "reset", seed=1).root(env.reset(seed=0)[0])


def test_reset_refuses_an_episode_that_it_has_not_followed():
    env = gym.wrappers.TimeLimit(Tiger(), 9)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="every step"):
        ResampledModel(env, "reset", seed=1).root(env.step(LISTEN)[0])


def test_a_hook_that_changes_what_scenarios_share_is_refused():
    def hook(env, rng):
        env.P[0][0] = [(1.0, int(rng.integers(2, 16)), 0.0, False)]

    env = gym.make("FrozenLake-v1")
    with pytest.raises(ValueError, match="all scenarios share"):
        ResampledModel(env, hook, seed=1).root(env.reset(seed=0)[0])


def test_a_known_task_is_not_left_to_its_compiled_model():
    agent = RootParallelMCTSAgent("Pendulum-v1", resample=lambda env, rng: None)
    assert agent.settings.search == "adaptive" and "resampled" in agent.model_name
    assert agent.hidden == () and "resampled" in RootParallelMCTSAgent(OwnHook()).model_name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resample": "rest"}, "Did you mean 'reset'"),
        ({"resample": 3}, r"function \(env, rng\)"),
        ({"resample": lambda env: None}, r"function \(env, rng\)"),
        ({"resample": "reset", "search": "tree"}, "need the adaptive search"),
        ({"resample": "reset", "preset": "paper"}, "need the adaptive search"),
        ({"resample": "reset", "model": BatchedModel(print)}, "never reads the env"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RootParallelMCTSAgent(Tiger(), **options)


def test_a_saved_agent_remembers_how_it_resamples(tmp_path):
    RootParallelMCTSAgent(Tiger(), resample="reset").save(path := tmp_path / "agent.json")
    assert RootParallelMCTSAgent.load(path, Tiger()).model_name.endswith("resampled by reset")
    RootParallelMCTSAgent(Drift(), resample=new_wind).save(path)
    with pytest.raises(ValueError, match=r"resample=\.\.\."):
        RootParallelMCTSAgent.load(path, Drift())
    assert "resampled" in RootParallelMCTSAgent.load(path, Drift(), resample=new_wind).model_name


@pytest.mark.parametrize("steps", [[57, 58, 59], [0, 0, 0]], ids=["running on", "never counted"])
def test_the_history_does_not_rest_on_the_callers_count(steps):
    env = Tiger()
    model = ResampledModel(env, "reset", seed=1, traces=False)
    for number, step in enumerate(steps):
        observation = env.step(LISTEN)[0] if number else env.reset(seed=0)[0]
        model.note_call(number == 0, step)
        model.root(observation)
        model.note_action(LISTEN)
    assert [move.action for move in model.histories[0].moves] == [LISTEN, LISTEN]


DEALER = np.random.default_rng(0)


class SharedTiger(Tiger):
    n_resets = 0

    def reset(self, *, seed=None, options=None):
        SharedTiger.n_resets += 1
        super().reset(seed=seed)
        self.tiger = int(DEALER.integers(2))
        return 2, {}


def test_resets_leave_alone_what_they_share_with_the_real_env():
    env = SharedTiger()
    observation, _ = env.reset(seed=0)
    model = ResampledModel(env, "reset", seed=1, traces=False)
    before = DEALER.bit_generator.state, SharedTiger.n_resets
    assert np.mean(cloned(model, model.root(observation), "tiger")) == pytest.approx(0.5, abs=0.12)
    starts = list(map(Starts(model, env).draw, range(20)))
    assert set(cloned(starts[0], Belief([start.state for start in starts]), "tiger")) == {0, 1}
    assert (DEALER.bit_generator.state, SharedTiger.n_resets) == before


def test_the_planners_checks_do_not_see_the_truth():
    env = Drift()
    observation, _ = env.reset(seed=0)
    model, fingerprints = ResampledModel(env, new_wind, seed=1), set()
    for env.wind in (-5.0, 5.0):
        model.root(observation)
        fingerprints.add(model.fingerprint())
        assert model.confirm([np.zeros((5, 1))], 0, True) and model.name.startswith("traced")
    model.note_action(0)
    model.root(env.step(0)[0])
    assert len(fingerprints) == 1 and model.fingerprint() not in fingerprints
