"""Reads the user's env, without changing it, into a blueprint and a state."""

import dataclasses
import pickle
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from gpr2p_agents.models.clone import layers, own_pickling, references, tables
from gpr2p_agents.models.clone.classes import loaded_class
from gpr2p_agents.models.clone.constructing import Constructor
from gpr2p_agents.models.clone.differences import Difference, differences
from gpr2p_agents.models.clone.engines import engine_for
from gpr2p_agents.models.clone.engines.base import Engine
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError
from gpr2p_agents.models.clone.generators import generators_in, position
from gpr2p_agents.models.clone.globals_used import (
    UNCHECKED_WRITES,
    draws_globally,
    global_values,
    names_in,
    package_of,
    step_methods,
    writes_unchecked,
)
from gpr2p_agents.models.clone.loans import Lender
from gpr2p_agents.models.clone.members import members, same
from gpr2p_agents.models.clone.own_pickling import blank
from gpr2p_agents.models.clone.packing import Packed, Packer, is_importable
from gpr2p_agents.models.clone.rows import Rows, overwrite
from gpr2p_agents.models.clone.shared import Code, SharedState, is_users, refreshed
from gpr2p_agents.models.clone.simulator import Blueprint, CloneSimulator, State

# Objects of these packages change when they are used, so `plan_constants` is no remedy for them.
_STATEFUL = frozenset({"_thread", "_io", "socket", "sqlite3", "mmap", "multiprocessing", "mujoco"})


class Capture:
    """The env as it is now.

    Args:
        before_reset: the env need not have been reset, and the copy must be reset before a step.
        lender: lends large values. The state is then valid only until the env changes.
        handles: attributes of the innermost env that each clone constructs for itself.
        shared: an earlier capture's, which is reused if nothing in it has changed.
        scratch: shared arrays that a step is known to use as working memory only.
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        before_reset: bool = False,
        lender: Lender | None = None,
        handles: frozenset[str] = frozenset(),
        shared: SharedState | None = None,
        scratch: frozenset[str] = frozenset(),
    ) -> None:
        self._chain = layers.chain(env)
        self.layers = layers.stepped_layers(self._chain)
        base = self.layers[-1]
        self._lender = lender
        self._attributes = [layers.attributes(layer) for layer in self.layers]
        self._handles: list[frozenset[str]] = [frozenset()] * (len(self.layers) - 1) + [handles]
        self._attributes[-1] = {k: x for k, x in self._attributes[-1].items() if k not in handles}
        natives = (engine_for(type(value)) for value in self._attributes[-1].values())
        starts_anew = before_reset and any(engine and engine.optional for engine in natives)
        self._constructible = layers.has_hooks(base) or starts_anew
        self._hooks = self._constructible and not before_reset
        self._hook_state = base.get_state() if self._hooks else None
        self.engines: list[Engine] = []
        self._natives: list[Any] = []  # for each engine, the object by which it was found
        # Shared objects that clones refer to, since the env's code could tell a copy from them.
        self._identities = shared.identities if shared else {}
        self._list_parts()

        if lender:
            lender.begin_capture()
        self._uncopyable: dict[str, Any] = {}  # constants, by name
        packer, values = self._pack_state()
        parts_packer, parts = self._pack_parts()
        self.shared = refreshed(shared, self._code(packer, scratch))
        global_random, can_lend = self._read_globals(packer)
        # Packing finds the env's code, and that code may call for packing in another way.
        stops_lending = lender is not None and lender.lends_arrays and not can_lend
        if stops_lending or self._identities.keys() != self.shared.identities.keys():
            if lender and stops_lending:
                lender.lends_arrays = False
            self._identities = self.shared.identities
            self._list_parts()
            packer, values = self._pack_state()
            parts_packer, parts = self._pack_parts()

        self.generators, self.spaces = packer.generators, parts_packer.spaces
        self.functions, self._members_of_sets = packer.functions, packer.members_of_sets()
        mask_layer = layers.mask_layer(self.layers)
        layout = [*map(sorted, self._handles), mask_layer]
        self.fingerprint = parts.fingerprint() + repr(layout).encode()
        checksum = zlib.crc32(self.fingerprint)
        self.blueprint = Blueprint(
            parts=parts,
            checksum=checksum,
            handles=tuple(self._handles),
            hooks=self._hooks,
            global_random=global_random,
            mask_layer=mask_layer,
            code=self.shared.code,
        )
        self.state = State(checksum, [tuple(row) for row in self._attributes], values)

    @property
    def method(self) -> str:
        """How the state is read, for reports."""
        found = ["get_state/set_state"] * self._hooks + [engine.name for engine in self.engines]
        return ", ".join(dict.fromkeys(found)) or "attributes"

    @property
    def thread_safe(self) -> bool:
        """Whether several clones may step at once."""
        shares_memory = self.shared.code.exempt or self.shared.code.scratch or self._uncopyable
        return not shares_memory and all(engine.thread_safe for engine in self.engines)

    def new_env(self, seed: int) -> gym.Env:
        """A copy in the captured state, to be used like any env."""
        simulator = self.blueprint()
        simulator.restore(self.state, seed)
        simulator.release()
        return simulator.layers[0]

    def caveats(self) -> Iterator[str]:
        """Warnings about what no check covers."""
        classes = self.shared.code.layers
        for name in dict.fromkeys(self.shared.unwatched):
            yield (
                f"`{name}`, which clones share with the real env, is too large to be watched: if a "
                "step changes it, so do plans, unnoticed. If none does, make it read-only or set "
                f"`plan_shared = ({name.rpartition('.')[2]!r},)` on {classes[-1].__name__}."
            )
        copied = {type(x) for x in self._members_of_sets if id(x) not in self._index}
        for cls in copied:
            if cls.__hash__ is object.__hash__ and is_users(cls, classes):
                yield (
                    f"The env holds a set of {cls.__name__} objects, whose order comes from their "
                    "addresses and is another in a clone. If a result depends on that order, plans "
                    f"are wrong. Keep them in a list, or give {cls.__name__} a `__hash__`."
                )

    def contents(self) -> list[Any]:
        """Compares equal for as long as the env has been neither stepped, reset nor changed.

        The first item is of the state alone, and the others are of the random generators.
        """
        generators = self.generators + [x._np_random for x in self.spaces if x._np_random]
        if self._hooks or any(self._handles):
            generators += [x for layer in self.layers for x in generators_in(layer)]
        state = self.state.values.fingerprint()
        return [(self.blueprint.checksum, len(state), hash(state)), *map(position, generators)]

    def differences(self, simulator: CloneSimulator) -> list[Difference]:
        """Where the env, as it was captured, differs from this clone."""
        real = _named_values(self.layers, self._attributes, self.engines)
        clone = _named_values(self.layers, map(vars, simulator.layers), simulator.engines)
        if self._hooks:
            name = f"{type(self.layers[-1]).__name__}.get_state()"
            real[name], clone[name] = self._hook_state, simulator.layers[-1].get_state()
        return list(differences(real, clone, skip=self._is_part_or_native))

    def _is_part_or_native(self, obj: Any) -> bool:
        is_native = engine_for(type(obj)) is not None
        return id(obj) in self._index or is_native or any(x.owns(obj) for x in self.engines)

    def add(self, part: Any) -> int:
        """Make it a part, and give its index."""
        if id(part) not in self._index:
            self._index[id(part)] = len(self._parts)
            self._parts.append(part)
        return self._index[id(part)]

    def adopt(self, obj: Any) -> int | None:
        """Make `obj` a part if it is built once per simulator instead of once per restore."""
        if id(obj) in self._index:
            return self._index[id(obj)]
        if (kind := engine_for(type(obj))) and not any(x.owns(obj) for x in self.engines):
            if kind.optional and self._constructible:
                raise pickle.PicklingError(f"it is a {kind.name} simulation")
            self.engines.append(engine := kind(obj, self.layers[-1]))
            self._natives.append(obj)
            self.add(engine)
        built_once = (
            gym.Space | EnvSpec,
            loaded_class("mujoco", "MjModel"),
            loaded_class("torch.nn", "Module"),
            loaded_class("dm_control.mjcf.base", "Element"),  # the source of a compiled model
        )
        if isinstance(obj, built_once) or any(engine.reduce(obj) for engine in self.engines):
            return self.add(obj)
        return None

    def reduce_part(self, obj: Any) -> Any:
        """How a simulator builds a part, where that is not by copying it."""
        if isinstance(obj, gym.Env) and id(obj) in self._index:
            number = self._index[id(obj)]
            if number >= len(self.layers):
                return None
            if obj is not self.layers[number]:
                return same, (self.layers[number],)
            if not self._handles[number]:
                return own_pickling.empty(type(obj))
            if _pickles_itself(obj):
                return blank, (type(obj),), obj.__getstate__()
            return Constructor.build, (Constructor.of(obj), self._hooks)
        if isinstance(obj, EnvSpec):  # Its arguments and entry point may be anything.
            kwargs = {k: v for k, v in obj.kwargs.items() if isinstance(v, int | float | str)}
            bare = dataclasses.replace(obj, kwargs=kwargs, additional_wrappers=())
            return blank, (EnvSpec,), vars(bare) | {"entry_point": None, "vector_entry_point": None}
        return next(filter(None, (engine.reduce(obj) for engine in self.engines)), None)

    def _list_parts(self) -> None:
        """List the parts, which a simulator builds once. Packing may find more."""
        self._parts: list[Any] = list(self.layers)
        self._index: dict[int, int] = {}
        number = len(self.layers)
        for layer in reversed(self._chain):
            # Whatever points to a wrapper that is left out gets the next one inside it.
            number -= layer is self.layers[number - 1]
            self._index[id(layer)] = number
        for part in (*self.engines, *self._identities.values()):
            self.add(part)
        for layer, row in zip(self.layers, self._attributes, strict=True):
            for name, value in row.items():
                if engine_for(type(value)):  # early, so that its handles are recognised
                    self._adopt_native(layer, name)
        base, constants = self.layers[-1], []
        if type(base).__module__.startswith("gymnasium.envs.toy_text"):
            constants.append("P")  # the transition table, of up to 3,000 lists
        for engine in self.engines:
            for name in self._attributes[-1].keys() & engine.omitted:
                self._attributes[-1][name] = []
            constants += engine.constants
        for layer, row in zip(self.layers, self._attributes, strict=True):
            names = [
                *layers.declared_attributes(layer, "plan_constants"),
                *constants * (layer is base),
            ]
            for name in names:
                value = row.get(name)
                is_table = isinstance(value, np.ndarray) and value.nbytes >= tables.MIN_BYTES
                if name in row and not (self._lender and is_table):
                    self.add(value)

    def _adopt_native(self, layer: Any, name: str) -> None:
        try:
            self.adopt(vars(layer)[name])
        except pickle.PicklingError as error:
            if not (self._constructible or _pickles_itself(layer)):
                raise self._refusal(layer, {name: error}) from None

    def _pack_state(self) -> tuple[Packer, Packed]:
        known = len(self.engines)
        try:
            packer, values = self._pack()
        except CloneError:
            raise
        except Exception:
            self._set_handles_aside(self._hook_state)
            try:
                packer, values = self._pack()
            except Exception as error:
                raise CloneError(
                    f"A callback of the env's simulator cannot be copied ({error}). Make it a "
                    "Python function or method, or call it from the env's `step`."
                ) from error
        # An engine found late may own arrays or another engine that were packed before it.
        if len(self.engines) > known and (
            self._drop_inner_engines() or packer.copied_foreign_memory
        ):
            self._list_parts()
            return self._pack()
        return packer, values

    def _pack_parts(self) -> tuple[Packer, Packed]:
        """Constants that cannot be copied are shared with the real env instead."""
        try:
            return (packer := _PartsPacker(self)), packer.pack((self._parts, self.engines))
        except CloneError:
            raise
        except Exception as error:
            failing = {
                f"{type(layer).__name__}.{name}": row[name]
                for layer, row in zip(self.layers, self._attributes, strict=True)
                for name in layers.declared(layer, "plan_constants")
                if name in row and self._failure(row[name], _PartsPacker)
            }
            if not failing:
                raise CloneError(
                    f"A constructor argument or a part of {type(self.layers[-1]).__name__} cannot "
                    f"be copied ({error}). Let the constructor create such things, or pass your "
                    "own `model=`."
                ) from error
        self._uncopyable |= failing
        return self._pack_parts()

    def _drop_inner_engines(self) -> bool:
        outer = [
            (engine, native)
            for engine, native in zip(self.engines, self._natives, strict=True)
            if not any(other.owns(native) for other in self.engines if other is not engine)
        ]
        dropped = len(outer) < len(self.engines)
        self.engines[:], self._natives = [x for x, _ in outer], [x for _, x in outer]
        return dropped

    def _pack(self) -> tuple[Packer, Packed]:
        packer = _StatePacker(self)
        packer.lender = self._lender

        def physics() -> tuple[Any, ...]:
            return list, ([engine.get() for engine in self.engines],)

        def aliased_rows() -> tuple[Any, ...]:
            lent = [(source, loan) for source, loan in packer.lent if isinstance(loan, Rows)]
            ids = packer.copied_ids() if lent else ()
            packer.lender = None  # A row of a lent list is not lent in turn.
            return _overwrite_all, ([(source, loan.aliased(ids)) for source, loan in lent],)

        attributes = [list(row.values()) for row in self._attributes]
        return packer, packer.pack(
            (attributes, self._hook_state, _Deferred(physics), _Deferred(aliased_rows))
        )

    def _set_handles_aside(self, hook_state: Any) -> None:
        """Make handles of the attributes that cannot be copied, or else refuse the env."""
        if error := self._failure(hook_state):
            raise CloneError(
                f"What {type(self.layers[-1]).__name__}.get_state() returns cannot be copied "
                f"({error}). Return plain data: numbers, arrays, lists and dicts."
            )
        for number, (layer, row) in enumerate(zip(self.layers, self._attributes, strict=True)):
            failures = {name: error for name in row if (error := self._failure(row[name]))}
            if not failures:
                continue
            if not (_pickles_itself(layer) or (self._constructible and layer is self.layers[-1])):
                raise self._refusal(layer, failures)
            self._handles[number] |= frozenset(failures)
            for name in failures:
                del row[name]

    def _failure(self, value: Any, packer_class: Any = None) -> Exception | None:
        try:
            (packer_class or _StatePacker)(self).pack(value)
        except Exception as error:
            return error
        return None

    def _refusal(self, layer: Any, failures: dict[str, Exception]) -> CloneError:
        """Names the innermost object that fails in the first attribute, and remedies for all."""
        name, error = next(iter(failures.items()))
        path, value, seen = f"{type(layer).__name__}.{name}", vars(layer)[name], set()
        while id(value) not in seen:
            seen.add(id(value))
            inner = ((step, x) for step, x in members(value) if id(x) not in seen)
            step, value = next(((step, x) for step, x in inner if self._failure(x)), ("", value))
            path += step
        otherwise = (
            "If the wrapper only records, set `plan_skip = True` on it."
            if isinstance(layer, gym.Wrapper)
            else f"Otherwise {USE_HOOKS}."
        )
        constants = (*layers.declared(layer, "plan_constants"), *failures)
        omitted = (*layers.declared(layer, "plan_omit"), *failures)
        remedies = [
            f"If a step never changes it, set `plan_constants = {constants}` on "
            f"{type(layer).__name__}, and plans use the very object.",
            f"If a step can do without it, set `plan_omit = {omitted}` on {type(layer).__name__}, "
            "and it is None in plans.",
            otherwise,
        ]
        if package_of(type(value)) in _STATEFUL or engine_for(type(vars(layer)[name])):
            del remedies[0]
        return CloneError(
            f"The env cannot be copied because of {path} ({error}). {' '.join(remedies)}"
        )

    def _code(self, packer: Packer, scratch: frozenset[str]) -> Code:
        classes = tuple(own_pickling.original_class(type(layer)) for layer in self.layers)
        held = [*packer.classes, *packer.referred, *filter(is_importable, packer.functions)]
        names = [names_in(function.__code__) for function in packer.functions]
        exempt = [layers.declared(layer, "plan_shared") for layer in self.layers]
        return Code(
            layers=classes,
            held=tuple(thing for thing in held if is_users(thing, classes)),
            constants=tuple(self._uncopyable.items()),
            names=frozenset[str]().union(*names),
            exempt=frozenset[str]().union(*exempt),
            scratch=scratch,
            own_simulators=self._constructible or any(self._handles),
        )

    def _read_globals(self, packer: Packer) -> tuple[bool, bool]:
        """Whether the env's code names `np.random`, and whether it respects read-only arrays."""
        helpers = [method for cls in packer.classes for method in step_methods(cls)]
        used = [value for _, value in global_values([*packer.functions, *helpers])]
        for layer in self.layers:
            cls = type(layer)
            shared = list(global_values(step_methods(cls)))
            shared += [
                (f"{c.__name__}.{k}", v) for c in cls.__mro__[:-3] for k, v in vars(c).items()
            ]
            for name, value in shared:
                used.append(value)
                if any(value is real for real in self._chain):
                    raise CloneError(
                        f"A method of {cls.__name__} reads the global variable `{name}`, which is "
                        "the real env also during a plan. Use `self` or `self.env` there."
                    )
        may_write = any(map(writes_unchecked, used)) or self.shared.names & UNCHECKED_WRITES
        return any(map(draws_globally, used)), not may_write


class _StatePacker(Packer):
    def __init__(self, capture: Capture) -> None:
        super().__init__(capture._index, capture.engines)
        self._capture = capture

    def adopt(self, obj: Any) -> int | None:
        return self._capture.adopt(obj)

    def _new_packer(self) -> Packer:
        return _StatePacker(self._capture)


class _Deferred:
    """A value that is computed while it is pickled, after the attributes before it."""

    def __init__(self, recipe: Callable[[], tuple[Any, ...]]) -> None:
        self._recipe = recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe()


class _PartsPacker(Packer):
    def __init__(self, capture: Capture) -> None:
        super().__init__({}, capture.engines)
        self._capture = capture
        for constant in (*capture._uncopyable.values(), *capture._identities.values()):
            self.share(constant)

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) in references.KINDS:  # A proxy would pass for its target.
            return references.recipe(obj)
        return self._capture.reduce_part(obj) or super().reducer_override(obj)


def _overwrite_all(lent: list[tuple[Any, dict[Any, Any]]]) -> None:
    for stand_in, rows in lent:
        overwrite(stand_in, rows)


def _named_values(owners: list[Any], rows: Any, engines: list[Engine]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for owner, row in zip(owners, rows, strict=True):
        prefix = f"{type(owner).__name__}."
        while f"{prefix}env" in found:  # the same wrapper twice
            prefix += "env."
        found |= {prefix + name: x for name, x in row.items() if name != "_np_random_seed"}
    for number, engine in enumerate(engines):
        suffix = f" (simulation {number + 1})" * (number > 0)
        found |= {name + suffix: value for name, value in engine.readings().items()}
    return found


def _pickles_itself(layer: Any) -> bool:
    return type(layer).__getstate__ not in (object.__getstate__, EzPickle.__getstate__)
