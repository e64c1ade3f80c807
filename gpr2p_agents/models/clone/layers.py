"""Which wrappers, and which of their attributes, take part in a plan."""

import inspect
import sys
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from gpr2p_agents.models.clone.errors import CloneError
from gpr2p_agents.models.clone.generators import UNSEEDED
from gpr2p_agents.models.clone.globals_used import names_used_by

# A plan never steps past the end of an episode, so Autoreset has nothing to do in one.
_IDLE = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.Autoreset)
_RECORDERS = (
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
)
_FOR_CONSTRUCTION = ("_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs")


def chain(env: gym.Env) -> list[Any]:
    """The wrappers, outermost first, and then the env inside them."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def was_reset(env: gym.Env) -> bool:
    """False only if the env has certainly never been reset."""
    for layer in chain(env):
        if isinstance(layer, wrappers.OrderEnforcing) and not layer.has_reset:
            return False
        if isinstance(layer, wrappers.TimeLimit) and layer._elapsed_steps is None:
            return False
    base = env.unwrapped
    # Gymnasium's own envs all draw their start state.
    return not type(base).__module__.startswith("gymnasium.") or base._np_random is not None


def awaits_reset(env: gym.Env) -> bool:
    """Whether its next step only resets it."""
    return any(isinstance(x, wrappers.Autoreset) and x.autoreset for x in chain(env))


def mask_layer(layers: list[Any]) -> int | None:
    """The place of the outermost layer with `action_masks`."""
    found = (i for i, x in enumerate(layers) if _own_attribute(x, "action_masks", None) is not None)
    return next(found, None)


def stepped_layers(layers: list[Any]) -> list[Any]:
    """The layers that a plan steps: all but the wrappers that only check, record or show."""
    kept: list[Any] = []
    for layer in layers:
        if _affects_steps(layer) or _is_read_by(kept, layer):
            kept.append(layer)
    return kept


def _monitor_classes() -> tuple[type, ...]:
    module = sys.modules.get("stable_baselines3.common.monitor")
    return (module.Monitor,) if module else ()


def _is_read_by(outer: list[Any], recorder: Any) -> bool:
    """Whether it keeps episode statistics that the code of an outer wrapper mentions."""
    is_statistics = isinstance(recorder, (wrappers.RecordEpisodeStatistics, *_monitor_classes()))
    if not is_statistics or _own_attribute(recorder, "plan_skip", None):
        return False
    records = {name for name in vars(recorder) if name != "env" and not name.startswith("_")}
    records |= {name for name in vars(type(recorder)) if name.startswith("get_")}
    records.add(getattr(recorder, "_stats_key", "episode"))
    return any(records & names_used_by(wrapper) for wrapper in outer)


def _affects_steps(layer: gym.Env) -> bool:
    """False for a wrapper that only checks, records or shows."""
    if not isinstance(layer, gym.Wrapper):
        return True
    name = type(layer).__name__
    if isinstance(layer, wrappers.AddRenderObservation):
        raise CloneError(
            f"{name} observes rendered frames, and a plan never renders. "
            "Give the agent the env inside that wrapper, and that env's observations."
        )
    if (skip := _own_attribute(layer, "plan_skip", None)) is not None:
        return not skip
    known: Any
    for known in (*_IDLE, *_RECORDERS, *_monitor_classes()):
        if isinstance(layer, known):
            if type(layer).step is known.step and "step" not in vars(layer):
                return False
            if known not in _IDLE:
                raise CloneError(
                    f"{name} changes the `step` of {known.__name__}, whose records must not come "
                    "from a plan. If it only records, set `plan_skip = True` on it; otherwise move "
                    "what it changes into a wrapper of its own."
                )
    return True


def attributes(layer: gym.Env) -> dict[str, Any]:
    """A layer's attributes as its clone is to have them."""
    found = {name: value for name, value in vars(layer).items() if name not in _FOR_CONSTRUCTION}
    found.update(dict.fromkeys(declared_attributes(layer, "plan_omit")))
    if isinstance(layer, gym.Wrapper):
        found["_cached_spec"] = None
        if isinstance(layer, _monitor_classes()):
            found["results_writer"] = None
        return found
    if "render_mode" in found or layer.render_mode is not None:
        found["render_mode"] = None
    if found.get("_np_random") is None:
        found["_np_random"] = UNSEEDED
    found["_np_random_seed"] = 0
    for name in ("action_space", "observation_space"):
        # A space that the class holds has a generator, which clones must not share.
        if isinstance(space := getattr(type(layer), name, None), gym.Space):
            found.setdefault(name, space)
    return found


def declared(layer: gym.Env, declaration: str) -> tuple[str, ...]:
    names = _own_attribute(layer, declaration, ())
    return (names,) if isinstance(names, str) else tuple(names)


def declared_attributes(layer: gym.Env, declaration: str) -> tuple[str, ...]:
    names = declared(layer, declaration)
    for name in names:
        if not hasattr(layer, name):
            raise CloneError(
                f"{type(layer).__name__}.{declaration} names {name!r}, which is not one of its "
                f"attributes: {', '.join(vars(layer))}."
            )
    return names


def has_hooks(env: gym.Env) -> bool:
    """Whether it has `get_state()` and `set_state(state)`; MuJoCo's setter takes two arguments."""
    try:
        inspect.signature(env.get_state).bind()  # type: ignore[attr-defined]
        inspect.signature(env.set_state).bind(None)  # type: ignore[attr-defined]
    except (AttributeError, TypeError):
        return False
    return True


def _own_attribute(layer: gym.Env, name: str, default: Any) -> Any:
    # Not `getattr`: a wrapper that forwards attributes would take on the inner env's declaration.
    return vars(layer).get(name, getattr(type(layer), name, default))
