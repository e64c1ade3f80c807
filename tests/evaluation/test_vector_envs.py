import gymnasium as gym
import pytest

from gpr2p_agents.evaluation.episodes import run_episode


class Countdown(gym.Env):
    """Succeeds after `length` steps."""

    action_space = observation_space = gym.spaces.Discrete(9)

    def __init__(self, length):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {"is_success": False}

    def step(self, action):
        self.t += 1
        ended = self.t == self.length
        return self.t, float(action), ended, False, {"is_success": ended}


class Echo:
    def predict(self, observation, **_):
        return observation, None


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_an_episode_of_a_vector_env_is_that_of_its_first_member(mode):
    makers = [lambda: Countdown(5), lambda: Countdown(2)]
    episode = run_episode(Echo(), gym.vector.SyncVectorEnv(makers, autoreset_mode=mode), seed=0)
    assert (episode.total_reward, episode.length, episode.success) == (10, 5, True)
