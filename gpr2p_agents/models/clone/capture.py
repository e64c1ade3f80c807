"""Reads the user's env, without changing it, into a blueprint and a state."""

import dataclasses
import sys
import zlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from gpr2p_agents.models.clone import layers
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError
from gpr2p_agents.models.clone.generators import generators_in, is_generator, position
from gpr2p_agents.models.clone.globals_used import draws_globally, global_values, step_methods
from gpr2p_agents.models.clone.packing import Engine, Packer, blank
from gpr2p_agents.models.clone.simulator import Blueprint, State, pack_values


class Capture:
    """The env as it is now. Before its first reset, the copy is good only for resetting."""

    def __init__(self, env: gym.Env, *, before_reset: bool = False) -> None:
        self._chain = layers.chain(env)
        self.layers: list[Any] = []
        self._parts: list[Any] = []
        self._index: dict[int, int] = {}
        self._engines: list[Engine] = []
        for layer in self._chain:
            # Whatever points to a wrapper that is left out gets the next one inside it.
            self._index[id(layer)] = len(self.layers)
            if layers.takes_part(layer):
                self.layers.append(layer)
        self._parts += self.layers
        base = self.layers[-1]
        box2d = _is(vars(base).get("world"), "Box2D", "b2World")
        self._constructible = layers.has_hooks(base) or (box2d and before_reset)
        self._hooks = self._constructible and not before_reset
        self._rows = [layers.attributes(layer) for layer in self.layers]
        self._handles: list[frozenset[str]] = [frozenset()] * len(self.layers)
        self._find_parts(base, box2d and not self._constructible)

        own = base.get_state() if self._hooks else None
        try:
            values = pack_values(packer := _Adopter(self), self._rows, own)
        except CloneError:
            raise
        except Exception:
            self._set_handles_aside(own)
            values = pack_values(packer := _Adopter(self), self._rows, own)
        try:
            parts = (parts_packer := _PartsPacker(self)).pack((self._parts, self._engines))
        except CloneError:
            raise
        except Exception as error:
            raise CloneError(
                f"A constant or a constructor argument of {type(base).__name__} cannot be copied "
                f"({error}). Let the constructor create such things, or pass your own `model=`."
            ) from error

        self.generators = packer.generators
        self._spaces = parts_packer.spaces
        self.outside_generators: dict[str, Any] = {}
        self.fingerprint = parts.fingerprint() + repr(list(map(sorted, self._handles))).encode()
        checksum = zlib.crc32(self.fingerprint)
        global_random = self._read_globals(packer.functions)
        self.blueprint = Blueprint(
            parts, checksum, tuple(self._handles), self._hooks, global_random
        )
        self.state = State(checksum, [tuple(row) for row in self._rows], values)

    @property
    def method(self) -> str:
        """How the state is read, for reports."""
        engines = [type(engine).__name__.removesuffix("Engine") for engine in self._engines]
        found = ["get_state/set_state"] * self._hooks + engines
        return ", ".join(dict.fromkeys(found)).replace("Mujoco", "MuJoCo") or "attributes"

    def contents(self) -> list[Any]:
        """Compares equal for as long as the env has been neither stepped, reset nor changed."""
        generators = self.generators + [x._np_random for x in self._spaces if x._np_random]
        if self._hooks or any(self._handles):
            generators += [x for layer in self.layers for x in generators_in(layer)]
        return [
            self.blueprint.checksum,
            self.state.values.fingerprint(),
            *map(position, generators),
        ]

    def add(self, part: Any) -> int:
        if id(part) not in self._index:
            self._index[id(part)] = len(self._parts)
            self._parts.append(part)
        return self._index[id(part)]

    def adopt(self, obj: Any) -> int | None:
        """Make `obj` a part if it is built once per simulator instead of once per restore."""
        if id(obj) in self._index:
            return self._index[id(obj)]
        if _is(obj, "mujoco", "MjData"):
            from gpr2p_agents.models.clone.engines.mujoco import MujocoEngine

            self._add_engine(MujocoEngine(obj))
        if (
            isinstance(obj, gym.Space | EnvSpec)
            or _is(obj, "mujoco", "MjModel")
            or _is(obj, "torch.nn", "Module")
            or any(engine.reduce(obj) for engine in self._engines)
        ):
            return self.add(obj)
        return None

    def reduce_part(self, obj: Any) -> Any:
        """How a simulator builds a part, where that is not by copying it."""
        if isinstance(obj, gym.Env) and id(obj) in self._index:
            number = self._index[id(obj)]
            if number >= len(self.layers):
                return None
            if obj is not self.layers[number]:
                return _same, (self.layers[number],)
            if not self._handles[number]:
                return blank, (type(obj),)
            if _pickles_itself(obj):
                return blank, (type(obj),), obj.__getstate__()
            return _construct, (type(obj), *_arguments(obj), self._hooks)
        if isinstance(obj, EnvSpec):  # Its arguments and entry point may be anything.
            kwargs = {k: v for k, v in obj.kwargs.items() if isinstance(v, int | float | str)}
            bare = dataclasses.replace(obj, kwargs=kwargs, additional_wrappers=())
            return blank, (EnvSpec,), vars(bare) | {"entry_point": None, "vector_entry_point": None}
        return next(filter(None, (engine.reduce(obj) for engine in self._engines)), None)

    def _add_engine(self, engine: Engine) -> None:
        self._engines.append(engine)
        self.add(engine)

    def _find_parts(self, base: Any, box2d: bool) -> None:
        row = self._rows[-1]
        constants: tuple[str, ...] = ()
        if type(base).__module__.startswith("gymnasium.envs.toy_text"):
            constants = ("P",)  # the transition table, of up to 3,000 lists
        if box2d:
            from gpr2p_agents.models.clone.engines.box2d import Box2DEngine, supported

            if not supported(base):
                raise CloneError(
                    f"{type(base).__name__}.world is a Box2D world, and of those only "
                    f"LunarLander's and BipedalWalker's can be copied: {USE_HOOKS}."
                )
            self._add_engine(Box2DEngine(base, base.world))
            row.update({name: [] for name in Box2DEngine.omitted if name in row})
            constants = Box2DEngine.constants
        for layer, row in zip(self.layers, self._rows, strict=True):
            names = layers.declared_names(layer, "plan_constants")
            for name, value in row.items():
                if name in names or (layer is base and name in constants):
                    self.add(value)
                elif _is(value, "mujoco", "MjData"):  # early, so that views of it are recognised
                    self.adopt(value)

    def _set_handles_aside(self, own: Any) -> None:
        """Leave what cannot be copied to the layers that can make it anew, or refuse."""
        if error := self._failure(own):
            raise CloneError(
                f"What {type(self.layers[-1]).__name__}.get_state() returns cannot be copied "
                f"({error}). Return plain data: numbers, arrays, lists and dicts."
            )
        for number, (layer, row) in enumerate(zip(self.layers, self._rows, strict=True)):
            failures = {name: error for name in row if (error := self._failure(row[name]))}
            if not failures:
                continue
            if not (_pickles_itself(layer) or (self._constructible and layer is self.layers[-1])):
                raise self._refusal(layer, *next(iter(failures.items())))
            self._handles[number] = frozenset(failures)
            for name in failures:
                del row[name]

    def _failure(self, value: Any) -> Exception | None:
        try:
            _Adopter(self).pack(value)
        except Exception as error:
            return error
        return None

    def _refusal(self, layer: Any, name: str, error: Exception) -> CloneError:
        path, value, seen = f"{type(layer).__name__}.{name}", vars(layer)[name], set()
        while id(value) not in seen:
            seen.add(id(value))
            inner = ((step, x) for step, x in _members(value) if id(x) not in seen)
            step, value = next(((step, x) for step, x in inner if self._failure(x)), ("", value))
            path += step
        otherwise = (
            "If the wrapper only records, set `plan_skip = True` on it."
            if isinstance(layer, gym.Wrapper)
            else f"Otherwise {USE_HOOKS}."
        )
        return CloneError(
            f"The env cannot be copied because of {path} ({error}). If a step can do without it, "
            f"set `plan_omit = ({name!r},)` on {type(layer).__name__}, and it is None in plans. "
            + otherwise
        )

    def _read_globals(self, copied: list[Any]) -> bool:
        """Note what the layers' methods share with the real env; say if it includes `np.random`."""
        found = any(draws_globally(value) for _, value in global_values(copied))
        for layer in self.layers:
            cls = type(layer)
            shared = list(global_values(step_methods(cls)))
            shared += [
                (f"{c.__name__}.{k}", v) for c in cls.__mro__[:-3] for k, v in vars(c).items()
            ]
            for name, value in shared:
                found = found or draws_globally(value)
                if is_generator(type(value)):
                    self.outside_generators[name] = value
                elif any(value is real for real in self._chain):
                    raise CloneError(
                        f"A method of {cls.__name__} reads the global variable `{name}`, which is "
                        "the real env also during a plan. Use `self` or `self.env` there."
                    )
        return found


class _Adopter(Packer):
    adopts = True

    def __init__(self, capture: Capture) -> None:
        super().__init__(capture._index, capture._engines)
        self._capture = capture

    def adopt(self, obj: Any) -> int | None:
        return self._capture.adopt(obj)


class _PartsPacker(Packer):
    def __init__(self, capture: Capture) -> None:
        super().__init__({}, capture._engines)
        self._capture = capture

    def reducer_override(self, obj: Any) -> Any:
        return self._capture.reduce_part(obj) or super().reducer_override(obj)


def _is(obj: Any, module: str, name: str) -> bool:
    """`isinstance` without importing: if the module is not loaded, nothing is of its classes."""
    return isinstance(obj, getattr(sys.modules.get(module), name, ()))


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from ((f"[{key!r}]", x) for key, x in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"[{i}]", x) for i, x in enumerate(value))
    else:
        yield from ((f".{name}", x) for name, x in getattr(value, "__dict__", {}).items())


def _pickles_itself(layer: Any) -> bool:
    return type(layer).__getstate__ not in (object.__getstate__, EzPickle.__getstate__)


def _arguments(env: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(env, EzPickle):
        return env._ezpickle_args, env._ezpickle_kwargs
    return (), env.spec.kwargs if env.spec else {}


def _construct(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any], reset: bool) -> Any:
    try:
        env = cls(*args, **{k: v for k, v in kwargs.items() if k != "render_mode"})
    except TypeError as error:
        raise CloneError(
            f"{cls.__name__} holds something that cannot be copied, so each simulator constructs "
            f"its own, and that failed ({error}). Make the env with `gym.make`, or record its "
            "arguments with `gymnasium.utils.EzPickle`."
        ) from error
    vars(env)["render_mode"] = None
    if reset:  # which may be where it starts its simulator
        env.reset(seed=0)
    return env


def _same(obj: Any) -> Any:
    return obj
