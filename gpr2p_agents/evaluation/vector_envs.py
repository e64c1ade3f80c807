"""The first env of a vector env, with the interface of a single Gymnasium env."""

from typing import Any

import gymnasium as gym
from gymnasium.vector.utils import concatenate, create_empty_array

from gpr2p_agents.spaces import spaces_of, split_batch

Step = tuple[Any, float, bool, bool, dict[str, Any]]


def single_env(env: Any) -> Any:
    """`env` itself, or its first member if it steps several. All members get the same actions."""
    if isinstance(env, gym.vector.VectorEnv):
        return _FirstOfGymnasium(env)
    return _FirstOfSB3(env) if hasattr(env, "env_method") else env


class _First:
    unwrapped = None  # it may have been reset by the time its last step can be judged

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        self.observation_space, self.action_space = spaces_of(envs)

    def _for_all(self, action: Any) -> Any:
        batch: Any = create_empty_array(self.action_space, self._envs.num_envs)
        return concatenate(self.action_space, [action] * self._envs.num_envs, batch)

    def _first(self, observations: Any) -> Any:
        rows, _ = split_batch(observations, self.observation_space)
        return rows[0]


class _FirstOfSB3(_First):
    """Its rewards are those from before any `VecNormalize`."""

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        self._envs.seed(seed)
        observation = self._first(self._envs.reset())
        return observation, self._envs.unwrapped.reset_infos[0]

    def step(self, action: Any) -> Step:
        observations, rewards, dones, infos = self._envs.step(self._for_all(action))
        if hasattr(self._envs, "get_original_reward"):
            rewards = self._envs.get_original_reward()
        return self._first(observations), rewards[0], dones[0], False, infos[0]


class _FirstOfGymnasium(_First):
    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        observations, infos = self._envs.reset(seed=seed)
        return self._first(observations), _first_info(infos)

    def step(self, action: Any) -> Step:
        observations, rewards, terminated, truncated, infos = self._envs.step(self._for_all(action))
        info = _first_info(infos)
        ended = terminated | truncated
        resets_itself = (
            self._envs.metadata.get("autoreset_mode") != gym.vector.AutoresetMode.DISABLED
        )
        if not resets_itself and ended.any() and not ended[0]:
            self._envs.reset(options={"reset_mask": ended})
        info = info.get("final_info", info)  # where it was reset in this same step
        return self._first(observations), rewards[0], terminated[0], truncated[0], info


def _first_info(infos: Any) -> dict[str, Any]:
    """Gymnasium gives a column for each key, and under `_key` the rows that have a value."""
    if isinstance(infos, list):  # from DictInfoToList
        return infos[0]
    return {
        key: _first_info(column) if isinstance(column, dict) else column[0]
        for key, column in infos.items()
        if f"_{key}" in infos and infos[f"_{key}"][0]
    }
