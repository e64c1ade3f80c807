"""The three engines play a candidate as the plain env does."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from playing import ENVS, simulation_of

from gpr2p_agents import BatchedModel
from gpr2p_agents.proposers import FOREVER, Candidate
from gpr2p_agents.search.protocols import RUNNING, TERMINATED


def move(x, action, gust):
    """For one state or a batch."""
    speed = 0.9 * x[..., 1] + 0.3 * action[..., 0] + gust
    return x[..., 0] + speed, speed, x[..., 0] - action[..., 0] ** 2


class Cart(gym.Env):
    """It falls off beyond 2."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, noise=0.0):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([0.5, 0.0])
        return self.x.copy(), {}

    def step(self, action):
        gust = self.noise * self.np_random.normal() if self.noise else 0.0
        place, speed, reward = move(self.x, action, gust)
        self.x = np.array([place, speed])
        return self.x.copy(), float(reward), bool(abs(place) > 2), False, {}


def cart_simulation(engine, noise=0.0):
    def step(states, actions, rng):
        gusts = noise * rng.normal(size=len(states)) if noise else 0.0
        place, speed, rewards = move(states, actions, gusts)
        return np.c_[place, speed], rewards, np.abs(place) > 2

    batched = BatchedModel(step, stochastic=bool(noise))
    model = {"compiled": "auto", "stepwise": "clone", "lockstep": batched}[engine]
    sim = simulation_of(Cart(noise), model=model, gamma=0.9)
    assert sim.compiled == (engine == "compiled")
    return sim


def by_hand(actions, gains, handover, depth):
    """After the handover the idle policy acts, which is 0."""
    seen, taken, rewards, has_ended = [(env := Cart()).reset()[0]], [], [], False
    while len(taken) < depth and not has_ended:
        t = len(taken)
        if t < handover:
            wanted = actions[min(t, len(actions) - 1)] + gains @ seen[-1]
        else:
            wanted = actions[t] if t < len(actions) else np.zeros(1)
        taken.append(np.clip(wanted, -1, 1))
        observation, reward, has_ended, _, _ = env.step(taken[-1])
        seen.append(observation), rewards.append(reward)
    return seen, taken, rewards, has_ended


ENGINES = pytest.mark.parametrize("engine", ["compiled", "stepwise", "lockstep"])


@ENGINES
@pytest.mark.parametrize("record", [False, True])
@pytest.mark.parametrize(
    ("has_gains", "handover"), [(False, None), (False, 0), (False, 9), (True, 3), (True, FOREVER)]
)
def test_a_family_is_played_as_the_env_plays_each_member(engine, record, has_gains, handover):
    sim, rng = cart_simulation(engine), np.random.default_rng(0)
    actions, gains = rng.normal(0, 0.8, (70, 6, 1)), has_gains * rng.normal(-0.3, 0.3, (70, 1, 2))
    family = Candidate(actions, gains if has_gains else None, handover)
    played = sim.play(family, 12, sim.scenarios(1), record=record)
    assert set(played.ends) == {RUNNING, TERMINATED}
    for b, length in enumerate(played.lengths):
        until = 6 if handover is None else handover
        seen, taken, rewards, has_ended = by_hand(actions[b], gains[b], until, 12)
        assert (length, played.ends[b] == TERMINATED) == (len(rewards), has_ended)
        np.testing.assert_allclose(played.actions[b, :length], taken, atol=1e-9)
        np.testing.assert_allclose(played.last.features[b], seen[-1], atol=1e-9)
        assert played.returns(0.9)[b] == pytest.approx(rewards @ 0.9 ** np.arange(length))
        if record:
            np.testing.assert_allclose(played.features[b, : length + 1], seen, atol=1e-9)


@ENGINES
def test_playing_on_from_kept_states_is_playing_in_one_go(engine):
    sim = cart_simulation(engine)
    actions = np.random.default_rng(0).normal(0, 0.1, (5, 8, 1))
    whole = sim.play(Candidate(actions), 8, sim.scenarios(1))
    first = sim.play(Candidate(actions[:, :3]), 3, sim.scenarios(1), keep=True)
    rest = sim.extend(first.last, np.arange(5), Candidate(actions[:, 3:]), 5, sim.scenarios(5))
    np.testing.assert_allclose(np.c_[first.rewards, rest.rewards], whole.rewards)
    assert rest.last.times.tolist() == [8] * 5


@ENGINES
def test_members_share_a_scenarios_noise_which_has_the_envs_spread(engine):
    sim = cart_simulation(engine, noise=0.1)
    played = sim.play(Candidate(np.array([[[0.0]], [[1.0]]])), 1, sim.scenarios(1000))
    idle, pushed = played.last.features[:, 1].reshape(1000, 2).T
    np.testing.assert_allclose(pushed - idle, 0.3)
    assert (idle.mean(), idle.std()) == pytest.approx((0, 0.1), abs=0.015)


@pytest.mark.parametrize("engine", ["compiled", "stepwise"])
def test_a_noisy_rollout_is_the_same_alone_as_among_others_that_end_earlier(engine):
    sim, pushed = cart_simulation(engine, noise=0.2), Candidate(np.full((12, 1), 0.05))
    scenarios = sim.scenarios(70)
    together = sim.play(pushed, 12, scenarios)
    assert len(set(together.lengths)) > 4
    for b in range(70):
        alone = sim.play(pushed, 12, scenarios[b : b + 1])
        np.testing.assert_allclose(alone.rewards[0], together.rewards[b])
        np.testing.assert_allclose(alone.last.features[0], together.last.features[b])


@pytest.mark.parametrize("model", ["auto", "clone"])
def test_under_masks_the_played_actions_earn_the_same_in_the_env(model):
    env = ENVS["late-jobs"]()
    sim, wanted = (
        simulation_of(env, model=model),
        np.random.default_rng(0).integers(15, size=(9, 20, 1)),
    )
    played = sim.play(Candidate(wanted), 20, sim.scenarios(1))
    assert played.lengths.tolist() == [15] * 9
    for actions, rewards in zip(played.actions[:, :15, 0].astype(int), played.rewards, strict=True):
        env.reset(seed=0)
        assert sorted(actions) == list(range(15))
        assert [env.step(action)[1] for action in actions] == rewards[:15].tolist()


@pytest.mark.parametrize("steps", [1, 4, 7])
@pytest.mark.parametrize("handover", [None, 0, 2, 6, FOREVER])
def test_what_is_left_of_a_candidate_acts_as_the_whole_would(steps, handover):
    sim = cart_simulation("compiled")
    actions = np.random.default_rng(0).normal(0, 0.1, (4, 1))
    candidate = Candidate(actions, np.array([[-0.1, -0.5]]), handover)
    whole = sim.play(candidate, 10, sim.scenarios(1))
    first = sim.play(candidate, steps, sim.scenarios(1), keep=True)
    rest = sim.extend(
        first.last, np.arange(1), candidate.after(steps), 10 - steps, sim.scenarios(1)
    )
    np.testing.assert_allclose(rest.actions, whole.actions[:, steps:])
