"""Takes one row of a vector env, Gymnasium's or Stable-Baselines3's, as a plain env."""

import sys
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from gpr2p_agents.models.clone.classes import loaded_class
from gpr2p_agents.models.clone.errors import CloneError

_PASSIVE = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")
_PASSIVE_IN_GYMNASIUM = (
    "RecordEpisodeStatistics",
    "DictInfoToList",
    "RecordVideo",
    "HumanRendering",
)


class SubEnv(NamedTuple):
    env: gym.Env
    observation: Any  # that it last gave; None if that is not kept
    awaits_reset: bool  # Its episode is over, and its next step only resets it.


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


class FrameStack(gym.Wrapper):
    """One row of `VecFrameStack`."""

    def __init__(self, env: gym.Env, source: Any, index: int) -> None:
        super().__init__(env)
        stacks = getattr(source.stacked_obs, "sub_stacked_observations", {None: source.stacked_obs})
        self.frames = {key: stack.stacked_obs[index].copy() for key, stack in stacks.items()}
        self.axes = {key: 0 if stack.channels_first else -1 for key, stack in stacks.items()}

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(action)
        for key, frames in self.frames.items():
            newest = np.asarray(observation if key is None else observation[key], frames.dtype)
            axis = self.axes[key]
            _, kept = np.split(frames, [newest.shape[axis]], axis)
            self.frames[key] = np.concatenate([kept, newest], axis)
        return self.stacked(), *rest

    def stacked(self) -> Any:
        return self.frames[None] if None in self.frames else dict(self.frames)


def is_vec_env(env: Any) -> bool:
    sb3 = loaded_class("stable_baselines3.common.vec_env", "VecEnv")
    return isinstance(env, (VectorEnv, sb3))


def unwrap(env: Any) -> tuple[Any, list[Any]]:
    """The vector env that holds the envs, and the wrappers that apply, innermost first."""
    return (_unwrap_gymnasium(env), []) if isinstance(env, VectorEnv) else _unwrap_sb3(env)


def row(vec_env: Any, index: int) -> SubEnv:
    inner, wrappers = unwrap(vec_env)
    env = inner.envs[index]
    if isinstance(inner, SyncVectorEnv):
        resets_later = inner.autoreset_mode == AutoresetMode.NEXT_STEP
        return SubEnv(env, inner._env_obs[index], resets_later and inner._autoreset_envs[index])
    observation: Any = {key: values[index] for key, values in inner.buf_obs.items()}
    if None in observation:
        observation = observation[None]
    elif isinstance(env.observation_space, gym.spaces.Tuple):
        observation = tuple(observation.values())
    for source in wrappers:
        if hasattr(type(source), "normalize_obs"):
            env = FrozenNormalize(env, source)
            observation = env.normalize(observation)
        else:
            env = FrameStack(env, source, index)
            observation = env.stacked()
    return SubEnv(env, observation, awaits_reset=False)


def _unwrap_gymnasium(env: Any) -> SyncVectorEnv:
    while isinstance(env, VectorWrapper):
        name = type(env).__name__
        if name not in _PASSIVE_IN_GYMNASIUM or not type(env).__module__.startswith("gymnasium."):
            raise CloneError(
                f"The vector wrapper {name} cannot be applied inside a plan. Wrap each env in its "
                "equivalent instead, as with `gym.make_vec(..., wrappers=[...])`."
            )
        env = env.env
    if type(env).step is not SyncVectorEnv.step:
        raise CloneError(
            f"The envs of {type(env).__name__} are out of reach, so they cannot be cloned. Use a "
            "SyncVectorEnv, as from `gym.make_vec(..., vectorization_mode='sync')`: the agent runs "
            "its own workers."
        )
    return env


def _unwrap_sb3(env: Any) -> tuple[Any, list[Any]]:
    sb3 = sys.modules["stable_baselines3.common.vec_env"]
    wrappers: list[Any] = []
    while type(env).step_wait is not sb3.DummyVecEnv.step_wait:
        if type(env) in (sb3.VecNormalize, sb3.VecFrameStack):
            wrappers.insert(0, env)
        elif not isinstance(env, sb3.VecEnvWrapper):
            raise CloneError(
                f"The envs of a {type(env).__name__} are out of reach, so they cannot be cloned. "
                "Use a DummyVecEnv: the agent runs its own workers."
            )
        elif not any(type(env) is getattr(sb3, name) for name in _PASSIVE):
            raise CloneError(
                f"{type(env).__name__} cannot be applied inside a plan. Wrap each env in its "
                "Gymnasium equivalent instead, such as TransformObservation."
            )
        env = env.venv
    return env, wrappers
