"""Works out which observation an env last gave, for which Gymnasium has no method.

Each way of reading it is a guess, and is trusted only after it has reproduced the observations of
a replay. Guesses run on a clone, never on the user's env.
"""

import copy
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.vector.utils import concatenate

from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.fidelity import Replay, difference
from gpr2p_agents.models.clone.simulator import CloneSimulator, State

Reader = Callable[[Any], Any]

_METHOD = re.compile(r"_*(get_?|compute_|make_)?(ob|obs|observation|observe)")
_LIBRARIES = ("gymnasium.", "gpr2p_envs.")


def matches(given: Any, expected: Any) -> bool:
    """Equal, but for rounding to float32."""
    if isinstance(given, Mapping) and isinstance(expected, Mapping):
        return given.keys() == expected.keys() and all(
            matches(given[k], expected[k]) for k in given
        )
    if isinstance(given, tuple) and isinstance(expected, tuple):
        return len(given) == len(expected) and all(map(matches, given, expected))
    error = difference(given, expected)
    return error == 0 or (error < np.inf and bool(np.allclose(given, expected, 1e-5, 1e-6, True)))


def is_library_env(simulator: CloneSimulator | Capture) -> bool:
    """Whether the env and all its wrappers are Gymnasium's or this project's own."""
    return all(type(layer).__module__.startswith(_LIBRARIES) for layer in simulator.layers)


def find_reader(simulator: CloneSimulator, replay: Replay) -> Reader | None:
    base, visited = simulator.layers[-1], replay.visited
    if all(difference(observation, visited[0][1]) == 0 for _, observation in visited):
        return None  # Anything constant would pass.
    # In a stochastic env, the attribute may be the true state behind a sensor that seldom errs.
    for reader in _guesses(base, attributes=is_library_env(simulator) or not replay.stochastic):
        if all(matches(seen, observe(simulator, state, reader)) for state, seen in visited):
            return reader
    return None


def holds_at_reset(simulator: CloneSimulator, state: State, reader: Reader) -> bool:
    """Whether the guess also explains the first observation of an episode."""
    simulator = simulator.blueprint()  # A reset may rebuild parts that the original still needs.
    try:
        simulator.restore(state, 0)
        first = copy.deepcopy(simulator.layers[0].reset()[0])
        return matches(first, _read(simulator.layers, reader))
    except Exception:
        return False
    finally:
        simulator.release()


def varies_in_place(simulator: CloneSimulator, state: State, actions: list[Any], last: Any) -> bool:
    """Whether a step can give a new observation and leave the state as it was, as in a bandit."""
    try:
        for seed, action in enumerate(actions):
            simulator.restore(state, seed)
            before = simulator.snapshot().values.fingerprint()
            if (action := simulator.allowed(action, seed)) is None:
                break
            observation = simulator.step(action)[0]
            if (
                not matches(observation, last)
                and simulator.snapshot().values.fingerprint() == before
            ):
                return True
        return False
    finally:
        simulator.release()


def observe(simulator: CloneSimulator, state: State, reader: Reader) -> Any:
    """The observation that belongs to `state`, or None if this reader cannot tell."""
    try:
        simulator.restore(state, 0)
        observation = _read(simulator.layers, reader)
        return None if simulator.drew() else observation
    except Exception:
        return None
    finally:
        simulator.release()


def _read(layers: list[Any], reader: Reader) -> Any:
    layer, *inner = layers
    if not inner:
        value, space = reader(layer), layer.observation_space
        return np.asarray(value, space.dtype) if isinstance(space, gym.spaces.Box) else value
    if isinstance(layer, wrappers.FrameStackObservation):
        out: Any = layer.stacked_obs
        return concatenate(layer.env.observation_space, layer.obs_queue, out)
    if isinstance(layer, wrappers.DelayObservation | wrappers.MaxAndSkipObservation):
        return None  # What they last gave is gone.
    if isinstance(layer, wrappers.NormalizeObservation):
        layer.update_running_mean = False  # It has counted this observation already.
    observation = _read(inner, reader)
    return (
        layer.observation(observation) if isinstance(layer, gym.ObservationWrapper) else observation
    )


def _guesses(env: Any, attributes: bool) -> Iterator[Reader]:
    for name, reader in (("lunar_lander", _lander), ("bipedal_walker", _walker)):
        if (module := sys.modules.get(f"gymnasium.envs.box2d.{name}")) and hasattr(env, "legs"):
            yield partial(reader, module)
    yield from (methodcaller(name) for name in dir(type(env)) if _METHOD.fullmatch(name))
    if attributes:
        yield from map(attrgetter, list(vars(env)))
    # A wrapper that stores its observations, such as a frame stack, needs none from the env.
    yield lambda _: None


def _lander(module: Any, env: Any) -> list[float]:
    body, fps = env.lander, module.FPS
    half_width, half_height = (x / module.SCALE / 2 for x in (module.VIEWPORT_W, module.VIEWPORT_H))
    return [
        (body.position.x - half_width) / half_width,
        (body.position.y - env.helipad_y - module.LEG_DOWN / module.SCALE) / half_height,
        body.linearVelocity.x * half_width / fps,
        body.linearVelocity.y * half_height / fps,
        body.angle,
        20 * body.angularVelocity / fps,
        *(leg.ground_contact for leg in env.legs),
    ]


def _walker(module: Any, env: Any) -> list[float]:
    hull, scale = env.hull, 0.3 / module.SCALE / module.FPS
    values = [hull.angle, 2 * hull.angularVelocity / module.FPS]
    values += [hull.linearVelocity.x * module.VIEWPORT_W * scale]
    values += [hull.linearVelocity.y * module.VIEWPORT_H * scale]
    for hip, knee, foot in zip(env.joints[::2], env.joints[1::2], env.legs[1::2], strict=True):
        values += [hip.angle, hip.speed / module.SPEED_HIP]
        values += [knee.angle + 1, knee.speed / module.SPEED_KNEE, foot.ground_contact]
    return values + [ray.fraction for ray in env.lidar]
