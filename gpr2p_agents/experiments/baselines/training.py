"""Training one Stable-Baselines3 agent, with evaluations on the way. Imports torch."""

import time
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize


class Greedy:
    """The model as it is evaluated: without exploration, and normalising as in training."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._normalizer = model.get_vec_normalize_env()

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[Any, None]:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        return self._model.predict(observation, deterministic=True)


def train(
    algorithm: str,
    make_env: Callable[[], gym.Env],
    hyperparameters: dict[str, Any],
    *,
    seed: int,
    n_checkpoints: int,
    on_checkpoint: Callable[[Greedy, int, float], None],
    save_as: Path,
) -> None:
    """Train, and call `on_checkpoint(policy, steps, seconds of training)` at even intervals."""
    torch.set_num_threads(1)  # these networks are too small to gain from more
    keywords = dict(hyperparameters)
    timesteps = keywords.pop("timesteps")
    with closing(make_vec_env(make_env, keywords.pop("n_envs", 1), seed)) as env:
        model = _build(algorithm, env, keywords, seed)
        model.set_logger(Logger(None, []))
        checkpoints = _Checkpoints(timesteps, n_checkpoints, on_checkpoint)
        model.learn(timesteps, callback=checkpoints)
        model.save(save_as.with_suffix(".zip"))
        if (normalizer := model.get_vec_normalize_env()) is not None:
            normalizer.save(save_as.with_suffix(".vecnormalize.pkl"))


def _build(algorithm: str, env: Any, keywords: dict[str, Any], seed: int) -> Any:
    if keywords.pop("normalize", False):
        env = VecNormalize(env, gamma=keywords.get("gamma", 0.99))
    for name in keywords.pop("linear", []):
        keywords[name] = LinearSchedule(keywords[name], 0.0, 1.0)
    if keywords.pop("relu", False):
        keywords["policy_kwargs"] = keywords["policy_kwargs"] | {"activation_fn": torch.nn.ReLU}
    if isinstance(keywords.get("train_freq"), list):
        keywords["train_freq"] = tuple(keywords["train_freq"])
    if algorithm == "td3":  # it does not explore without noise
        correlated = keywords.pop("correlated_noise", False)
        noise = OrnsteinUhlenbeckActionNoise if correlated else NormalActionNoise
        zeros = np.zeros(env.action_space.shape)
        keywords["action_noise"] = noise(zeros, zeros + keywords.pop("noise_std", 0.1))
    policy = (
        "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")  # the Zoo's own
        return getattr(sb3, algorithm.upper())(policy, env, seed=seed, device="cpu", **keywords)


class _Checkpoints(BaseCallback):
    """Stops the clock while a checkpoint is evaluated."""

    def __init__(
        self, timesteps: int, count: int, on_checkpoint: Callable[[Greedy, int, float], None]
    ) -> None:
        super().__init__()
        self._timesteps, self._count, self._on_checkpoint = timesteps, count, on_checkpoint
        self._passed = 0
        self._started = time.perf_counter()

    def _on_step(self) -> bool:
        passed = self.num_timesteps * self._count // self._timesteps
        if self._passed < passed < self._count:  # the last one comes after the last update
            self._passed = passed
            self._checkpoint()
        return True

    def _on_training_end(self) -> None:
        self._checkpoint()

    def _checkpoint(self) -> None:
        paused = time.perf_counter()
        self._on_checkpoint(Greedy(self.model), self.num_timesteps, paused - self._started)
        self._started += time.perf_counter() - paused
