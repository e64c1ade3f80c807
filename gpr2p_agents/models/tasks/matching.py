"""Finds the compiled model that is exactly the user's env, if there is one."""

import importlib
from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import RunError
from gpr2p_agents.models.compiled.model import BoundCompiledModel, CompiledFactory, CompiledModel

# By name, and not by class: a subclass must not match, and Box2D and SB3 must not be imported.
_MODELS = {
    "gpr2p_envs.navigation.NavigationEnv": "navigation",
    "gymnasium.envs.classic_control.pendulum.PendulumEnv": "pendulum",
    "gymnasium.envs.classic_control.continuous_mountain_car.Continuous_MountainCarEnv": (
        "mountain_car"
    ),
    "gymnasium.envs.box2d.lunar_lander.LunarLander": "lunar_lander",
}
_NEUTRAL_WRAPPERS = {
    "gymnasium.wrappers.common.TimeLimit",
    "gymnasium.wrappers.common.OrderEnforcing",
    "gymnasium.wrappers.common.PassiveEnvChecker",
    "gymnasium.wrappers.common.RecordEpisodeStatistics",
    "gymnasium.wrappers.rendering.RecordVideo",
    "gymnasium.wrappers.rendering.RenderCollection",
    "gymnasium.wrappers.rendering.HumanRendering",
    "stable_baselines3.common.monitor.Monitor",
}
_VEC_ENV = "stable_baselines3.common.vec_env.dummy_vec_env.DummyVecEnv"
_VEC_MONITOR = "stable_baselines3.common.vec_env.vec_monitor.VecMonitor"


def match(env: Any) -> BoundCompiledModel | None:
    """The built-in model of `env`. It reads the env's parameters anew at every decision."""
    while _exact_name(env) == _VEC_MONITOR:
        env = env.venv
    members = env.envs if _exact_name(env) == _VEC_ENV else [env]
    tasks = {_task_of(member) for member in members}
    if len(tasks) > 1 or (task := tasks.pop()) is None:
        return None
    module = importlib.import_module(f"gpr2p_agents.models.tasks.{task}")
    cores = [member.unwrapped for member in members]
    if any(module.parameters(core) is None for core in cores):
        return None

    def params_of(index: int) -> Any:
        params = module.parameters(cores[index if index < len(cores) else 0])
        if params is None:
            raise RunError(
                "The env now has settings that its compiled model does not cover. Call "
                "agent.set_env(env) to plan on a clone."
            )
        return params

    names = "policy", "state_from", "observe"
    optional: dict[str, Any] = {name: getattr(module, name, None) for name in names}
    model = CompiledModel(module.step, noise_size=module.NOISE_SIZE, **optional)
    factory = CompiledFactory(
        model,
        action_size=env.action_space.shape[0],
        observation_shape=env.observation_space.shape,
        nanoseconds=module.NANOSECONDS,
    )
    return BoundCompiledModel(factory, params_of, task)


def _task_of(env: Any) -> str | None:
    while isinstance(env, gym.Wrapper):
        if _exact_name(env) not in _NEUTRAL_WRAPPERS:
            return None
        env = env.env
    return _MODELS.get(_exact_name(env))


def _exact_name(env: Any) -> str:
    """The class's full name, or nothing if a method that shapes a step has been replaced."""
    kind = type(env)
    for method in ("step", "_get_obs"):
        origin = getattr(getattr(kind, method, None), "__module__", kind.__module__)
        replaced = origin.partition(".")[0] != kind.__module__.partition(".")[0]
        if replaced or method in getattr(env, "__dict__", ()):
            return ""
    return f"{kind.__module__}.{kind.__qualname__}"
