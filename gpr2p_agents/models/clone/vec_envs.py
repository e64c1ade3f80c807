"""Takes one row of a Stable-Baselines3 `VecEnv` as a plain env, without importing SB3."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.errors import CloneError

_PASSIVE = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")


class FrozenNormalize(gym.Wrapper):
    """`VecNormalize` with its statistics held, since in a plan the other rows stand still.

    Rewards are scaled, to stay in the units of a value function trained on them. They are not
    clipped: while the variance estimate is young, clipping makes all rewards equal.
    """

    def __init__(self, env: gym.Env, source: Any) -> None:
        super().__init__(env)
        self.clip = source.clip_obs
        self.moments = {}
        if source.norm_obs:
            by_key = source.obs_rms if isinstance(source.obs_rms, dict) else {None: source.obs_rms}
            self.moments = {k: (x.mean, np.sqrt(x.var + source.epsilon)) for k, x in by_key.items()}
        self.scale = (
            float(np.sqrt(source.ret_rms.var + source.epsilon)) if source.norm_reward else 1.0
        )

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action)
        return self.normalize(observation), float(reward) / self.scale, *rest

    def normalize(self, observation: Any) -> Any:
        if None in self.moments:
            return self._standardize(observation, None)
        if not self.moments:
            return observation
        return {**observation, **{k: self._standardize(observation[k], k) for k in self.moments}}

    def _standardize(self, value: Any, key: str | None) -> np.ndarray:
        mean, deviation = self.moments[key]
        return np.clip((value - mean) / deviation, -self.clip, self.clip).astype(np.float32)


def is_vec_env(env: Any) -> bool:
    return isinstance(
        env, getattr(sys.modules.get("stable_baselines3.common.vec_env"), "VecEnv", ())
    )


def unwrap(env: Any) -> tuple[Any, list[Any]]:
    """The `DummyVecEnv` inside, and the `VecNormalize` wrappers around it, innermost first."""
    sb3 = sys.modules["stable_baselines3.common.vec_env"]
    normalizers: list[Any] = []
    while type(env).step_wait is not sb3.DummyVecEnv.step_wait:
        if type(env) is sb3.VecNormalize:
            normalizers.insert(0, env)
        elif not isinstance(env, sb3.VecEnvWrapper):
            raise CloneError(
                f"The envs of a {type(env).__name__} are out of reach, so they cannot be cloned. "
                "Use a DummyVecEnv: the agent runs its own workers."
            )
        elif not any(type(env) is getattr(sb3, name) for name in _PASSIVE):
            raise CloneError(
                f"{type(env).__name__} cannot be applied inside a plan. Wrap each env in its "
                "Gymnasium equivalent instead, such as FrameStackObservation for VecFrameStack."
            )
        env = env.venv
    return env, normalizers


def row(vec_env: Any, index: int) -> tuple[gym.Env, Any]:
    """The env of one row, and the observation that it last gave."""
    dummy, normalizers = unwrap(vec_env)
    env, buffer = dummy.envs[index], dummy.buf_obs
    observation: Any = {key: values[index] for key, values in buffer.items()}
    if None in buffer:
        observation = observation[None]
    elif isinstance(env.observation_space, gym.spaces.Tuple):
        observation = tuple(observation.values())
    for source in normalizers:
        env = FrozenNormalize(env, source)
        observation = env.normalize(observation)
    return env, observation
