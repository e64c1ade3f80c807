"""The state that clones share with the real env: variables of classes, modules and closures.

A clone copies an env's attributes, but runs the same code. So all that this code can reach is saved
before a search and compared after it. What a plan has changed is put back, and the env is refused.
"""

import contextlib
import copy
import enum
import functools
import gc
import io
import itertools
import operator
import os
import sys
import types
import warnings
import weakref
from array import array as TypedArray
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone import file_guard, generators
from gpr2p_agents.models.clone.classes import loaded_class
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError
from gpr2p_agents.models.clone.globals_used import (
    COMPARES_IDENTITY,
    NOT_IN_A_STEP,
    default_arguments,
    global_reads,
    installed_package,
    is_library,
    names_in,
    package_of,
)
from gpr2p_agents.models.clone.members import ATOMS, fields_of

_MAX_OBJECTS = 20_000  # Those nearest to the code come first.
_MAX_BYTES = 32 << 20  # of all arrays together
_MAX_IDENTITIES, _MAX_IDENTITY_BYTES = 256, 1 << 16
# The objects of these modules only hold data, so their attributes are followed.
_PLAIN_MODULES = ("types", "queue", "argparse", "collections", "_thread")
_INDIRECT = (
    weakref.WeakKeyDictionary,
    weakref.WeakValueDictionary,
    weakref.WeakSet,
    type(os.environ),
)
_CACHED = type(functools.cache(print))
_WRAPPED = ("__func__", "__self__", "__wrapped__", "fget", "fset", "func", "args", "keywords")
_WRAPPERS = (
    *(types.MethodType, types.BuiltinMethodType, staticmethod, classmethod, property),
    *(functools.partial, functools.cached_property, _CACHED),
)
_UNSET = object()
# By env class: the variables that its constructor changes, such as a registry of its simulators.
_of_constructors: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()


class Code(NamedTuple):
    """Where the search for shared state starts."""

    layers: tuple[type, ...]
    held: tuple[Any, ...]  # the classes, modules, enums and functions that attributes refer to
    names: frozenset[str]  # mentioned by the lambdas and closures that attributes hold
    exempt: frozenset[str]  # by `plan_shared`
    scratch: frozenset[str]  # arrays that each step fills before it reads them
    own_simulators: bool  # if clones construct their own simulators, wherever those are kept
    constants: tuple[tuple[str, Any], ...] = ()  # with their names, those that cannot be copied

    def key(self) -> tuple[Any, ...]:
        """For comparing two of these. Constants go by id, since their `==` may be anything."""
        return self._replace(constants=tuple((name, id(x)) for name, x in self.constants))


class Saved(NamedTuple):
    """The saved value of one variable, container, array or generator."""

    name: str
    is_intact: Callable[[], bool]
    put_back: Callable[[], Any]
    is_generator: bool = False
    array: np.ndarray | None = None


class SharedState:
    def __init__(self, code: Code) -> None:
        self.code = code
        scan = _Scan(code)
        self.names = scan.names  # all that the user's code mentions
        self.unwatched = scan.unwatched  # the names of what is too large to be compared
        self._compared = [] if code.own_simulators else scan.compared_by_identity()
        self._saved = scan.saved
        self._iterator_guards = [] if code.own_simulators else scan.iterator_guards
        self._is_confined = bool(self.names & file_guard.WAYS_OUTSIDE) and not code.own_simulators

    @functools.cached_property
    def identities(self) -> dict[int, Any]:
        """By id, the objects that clones refer to, since the code could tell a copy from them."""
        return {id(x): x for x in self._compared if _can_be_sent(x)}

    def changes(self) -> list[Saved]:
        allowed = _of_constructors.get(self.code.layers[-1], ()) if self.code.own_simulators else ()
        changed = (saved for saved in self._saved if not saved.is_intact())
        return [saved for saved in changed if saved.is_generator or saved.name not in allowed]

    def undo(self) -> list[Saved]:
        """Put back all that has changed, and give those changes."""
        changed = self.changes()
        for saved in changed:
            saved.put_back()
        return changed

    def put_back(self) -> CloneError | None:
        """Undo what steps have changed. Gives the refusal that this calls for, if any."""
        for saved in self.undo():
            if saved.name in self.code.scratch:
                continue
            if saved.is_generator or not self.code.own_simulators:
                return self._refusal(saved)
            warnings.warn(  # The env's hooks vouch for its clones, and may cover this variable.
                f"A plan has changed `{saved.name}`, which clones share with the real env. The "
                "change has been undone. If results depend on it, keep it in an attribute. If not, "
                f"{self._declaration(saved)}.",
                RuntimeWarning,
                stacklevel=2,
            )
        return None

    @contextlib.contextmanager
    def protected(self, guards_files: bool = True) -> Iterator[None]:
        """Around steps of clones: undoes their changes, and raises any refusal."""
        try:
            with contextlib.ExitStack() as stack:
                for guard in self._iterator_guards:
                    stack.enter_context(guard.in_place())
                if guards_files and self._is_confined:
                    stack.enter_context(file_guard.confined(self.code.layers[-1]))
                yield
        except Exception as error:  # which may come of the change, as when a list runs empty
            if refusal := self.put_back():
                raise refusal from error
            raise
        except BaseException:
            self.put_back()
            raise
        if refusal := self.put_back():
            raise refusal

    def _refusal(self, changed: Saved) -> CloneError:
        if changed.is_generator:
            return CloneError(
                f"The env's step draws from `{changed.name}`, a generator that its clones would "
                "share with it. Draw from `self.np_random`, or keep the generator in an attribute."
            )
        return CloneError(
            f"The env cannot be cloned faithfully: a plan changes `{changed.name}`, which clones "
            "share with the real env. The change has been undone. Keep it in an attribute that "
            "`__init__` or `reset` sets. If plans may change it, as they may a cache, "
            f"{self._declaration(changed)}. Otherwise {USE_HOOKS}."
        )

    def _declaration(self, changed: Saved) -> str:
        variable = changed.name.rpartition(".")[2]
        return f"set `plan_shared = ({variable!r},)` on {self.code.layers[-1].__name__}"


@contextlib.contextmanager
def constructing(code: Code) -> Iterator[None]:
    """Around the constructor of a clone's own simulator: what that changes must not be undone."""
    before = SharedState(code)
    try:
        yield
    finally:
        changed = {saved.name for saved in before.changes()}
        _of_constructors.setdefault(code.layers[-1], set()).update(changed)


class _IteratorGuard:
    """Stands in for an iterator during a plan, since that could not be wound back."""

    def __init__(self, name: str, owner: Any, key: str, iterator: Any) -> None:
        self._name, self._owner, self._key = name, owner, key
        self._iterator: Any = iterator._iterator if type(iterator) is _IteratorGuard else iterator

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        _set(self._owner, self._key, self)
        try:
            yield
        finally:
            _set(self._owner, self._key, self._iterator)

    def __iter__(self) -> "_IteratorGuard":
        return self

    def __next__(self) -> Any:
        raise CloneError(
            f"The env's step takes from `{self._name}`, an iterator that its clones would share "
            "with it. Keep the items in a list, and the place in that list in an attribute."
        )


def refreshed(earlier: SharedState | None, code: Code) -> SharedState:
    """The shared state as it is now. Comparing is quicker than saving it again."""
    if earlier and earlier.code.key() == code.key() and not earlier.changes():
        return earlier
    return SharedState(code)


def is_users(thing: Any, layers: tuple[type, ...]) -> bool:
    """Whether a class, function or module is of the env's own package or of none installed."""
    if is_library(thing):
        return False
    package = package_of(thing)
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return not installed_package(file) or any(package == package_of(cls) for cls in layers)


class _Scan:
    """Saves what the code can reach. Each value goes by the name of the variable that leads to it.

    Of a module or a class, only those variables are followed whose name some function mentions.
    """

    def __init__(self, code: Code) -> None:
        self.saved: list[Saved] = []
        self.iterator_guards: list[_IteratorGuard] = []
        self.names = set(code.names)
        self.unwatched: list[str] = []
        self._objects: list[Any] = []  # of the user's classes
        self._named: list[Any] = []  # the values of variables
        self._code, self._bytes_left = code, _MAX_BYTES
        self._seen: dict[int, Any] = {}
        self._namespaces: list[Any] = []
        self._variables: set[tuple[int, str]] = set()
        self._waiting = deque(("", start) for start in (*code.layers, *code.held))
        for name, constant in code.constants:
            self._follow(name, constant)
        while self._waiting and len(self._seen) < _MAX_OBJECTS:
            name, value = self._waiting.popleft()
            if type(value) not in ATOMS and id(value) not in self._seen:
                self._seen[id(value)] = value
                self._visit(name, value)
            if not self._waiting:
                self._follow_mentioned_variables()
        if self._waiting:
            self.unwatched.append(self._waiting[-1][0])

    def compared_by_identity(self) -> list[Any]:
        """The objects that the code could tell from a copy, by `is` or by `==`."""
        found = [x for x in self._objects if type(x).__eq__ is object.__eq__]
        if COMPARES_IDENTITY in self.names:
            found += [*self._objects, *(x for x in self._named if type(x) in (list, dict, tuple))]
        return found[:_MAX_IDENTITIES]

    def _visit(self, name: str, value: Any) -> None:
        cls = type(value)
        if generators.is_generator(cls):
            self._generator(name, value)
        elif issubclass(cls, type):
            self._class(value)
        elif issubclass(cls, types.ModuleType):
            if is_users(value, self._code.layers):
                self._namespaces.append(value)
        elif cls is types.FunctionType:
            if is_users(value, self._code.layers):
                self._function(value)
        elif issubclass(cls, _WRAPPERS):
            self._waiting += [(name, getattr(value, part, None)) for part in _WRAPPED]
            # A cache may grow, but what it hands out is the same object for everyone.
            for held in gc.get_referents(value) if cls is _CACHED else ():
                results = held.values() if type(held) is dict else [held]
                self._waiting += [(name, result) for result in results]
        elif issubclass(cls, _INDIRECT):
            self.saved.append(_saved_indirectly(name, value))
            held = value if issubclass(cls, weakref.WeakSet) else value.values()
            self._waiting += [(name, item) for item in held if type(item) not in ATOMS]
        elif issubclass(cls, gym.Space):
            if not name.endswith((".action_space", ".observation_space")):  # Those are copied.
                self._variable(value, "_np_random", name)
        else:
            self._data(name, value)
            self._object(name, value)

    def _generator(self, name: str, generator: Any) -> None:
        if not generators.is_global(generator):
            position, state = generators.position(generator), generators.save(generator)
            saved = Saved(
                name=name,
                is_intact=lambda: generators.position(generator) == position,
                put_back=functools.partial(generators.load, generator, state),
                is_generator=True,
            )
            self.saved.append(saved)

    def _class(self, cls: type) -> None:
        if not is_users(cls, self._code.layers):
            return
        self._namespaces.append(cls)
        self._waiting += [("", base) for base in cls.__bases__]
        unused = NOT_IN_A_STEP if issubclass(cls, gym.Env) else ()
        for name, member in vars(cls).items():
            if isinstance(member, (types.FunctionType, *_WRAPPERS)) and name not in unused:
                self._variable(cls, name, f"{cls.__name__}.{name}")

    def _function(self, function: types.FunctionType) -> None:
        code, title = function.__code__, function.__name__
        mentioned = names_in(code)
        self.names |= mentioned
        read = [path[0] for path in global_reads(code)]
        for name in [*read, *sorted(mentioned)] if "globals" in read else read:
            self._variable(function.__globals__, name, name)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._variable(cell, "cell_contents", name)
        for name, value in default_arguments(function).items():
            self._follow(f"{title}.{name}", value)
        self._namespaces.append(function)
        # It may import a module itself.
        self._waiting += [("", sys.modules.get(name)) for name in code.co_names]

    def _follow_mentioned_variables(self) -> None:
        if "environ" in self.names and id(os.environ) not in self._seen:
            self._follow("os.environ", os.environ)
        for owner in self._namespaces:
            for name in sorted(self.names & vars(owner).keys()):
                self._variable(owner, name, f"{owner.__name__}.{name}")
        if not self._waiting:
            self.saved += [self._no_additions(owner) for owner in self._namespaces]

    def _no_additions(self, owner: Any) -> Saved:
        """Watches for variables that the code mentions and that a step may create."""
        variables = vars(owner)
        absent = frozenset(self.names - variables.keys() - self._code.exempt)

        def added() -> list[str]:
            # An import adds a module to its package.
            new = variables.keys() & absent
            return [name for name in new if not isinstance(variables[name], types.ModuleType)]

        def put_back() -> None:
            for name in added():
                delattr(owner, name)

        size = len(variables)
        return Saved(
            name=f"the variables of {owner.__name__}",
            is_intact=lambda: len(variables) == size or not added(),
            put_back=put_back,
        )

    def _variable(self, owner: Any, key: str, name: str) -> None:
        if (id(owner), key) in self._variables or self._is_exempt(name):
            return
        self._variables.add((id(owner), key))
        value = _get(owner, key)
        if type(value) is itertools.count:  # It cannot be wound back, so it is replaced.
            self.saved.append(_saved_counter(name, owner, key))
            return
        if isinstance(value, Iterator) and not isinstance(value, io.IOBase):
            self.iterator_guards.append(_IteratorGuard(name, owner, key, value))
        if not isinstance(value, (types.FunctionType, types.ModuleType, type, *_WRAPPERS)):
            saved = Saved(
                name=name,
                is_intact=lambda: _is_same(_get(owner, key), value),
                put_back=functools.partial(_set, owner, key, value),
            )
            self.saved.append(saved)
            self._named.append(value)
        self._follow(name, value)

    def _follow(self, name: str, value: Any) -> None:
        if not self._is_exempt(name):
            self._waiting.append((name, value))

    def _is_exempt(self, name: str) -> bool:
        return name.rpartition(".")[2] in self._code.exempt

    def _data(self, name: str, value: Any) -> None:
        items: Any = ()
        if isinstance(value, dict):
            self.saved.append(_saved_items(name, value, lambda: [*value, *value.values()]))
            items = value.values()
        elif isinstance(value, list | deque | set | bytearray | TypedArray):
            self.saved.append(_saved_items(name, value, lambda: value))
            items = value
        elif isinstance(value, tuple | frozenset):
            items = value
        for array in _arrays_of(value):
            if array.nbytes <= self._bytes_left:
                self._bytes_left -= array.nbytes
                self.saved.append(saved_array(name, array))
                items = list(array.flat) if array.dtype.hasobject else items
            else:
                self.unwatched.append(name)
        self._waiting += [(name, item) for item in items if type(item) not in ATOMS]

    def _object(self, name: str, value: Any) -> None:
        cls = type(value)
        if not (is_users(cls, self._code.layers) or cls.__module__ in _PLAIN_MODULES):
            self._waiting += [(name, found) for found in generators.generators_in(value)]
            if cls.__module__.startswith("scipy.stats"):
                self._follow(name, getattr(value, "random_state", None))
            return
        if is_users(cls, self._code.layers) and not isinstance(value, enum.Enum | gym.Env):
            self._objects.append(value)
        self._waiting.append(("", cls))
        fields = fields_of(value)
        name = f"{cls.__name__}.{value.name}" if isinstance(value, enum.Enum) else name
        self._waiting.append((name or cls.__name__, getattr(value, "__dict__", None)))
        for field, item in fields.items():
            is_slot = field not in getattr(value, "__dict__", {})
            if is_slot or isinstance(item, Iterator):
                self._variable(value if is_slot else vars(value), field, name)


def _can_be_sent(value: Any) -> bool:
    """Whether it can be part of a blueprint, which is pickled at every decision."""
    try:
        return len(cloudpickle.dumps(value)) <= _MAX_IDENTITY_BYTES
    except Exception:
        return False


def saved_array(name: str, array: np.ndarray) -> Saved:
    before = array.copy()
    contents = before.tobytes()
    if not array.dtype.hasobject:  # Keep one copy, not two.
        before = np.ndarray(array.shape, array.dtype, contents)
    put_back = functools.partial(np.copyto, array, before)
    return Saved(name, lambda: array.tobytes() == contents, put_back, array=array)


def _arrays_of(value: Any) -> list[np.ndarray]:
    """The memory of an array, of a torch tensor, or of a pandas frame or series."""
    if isinstance(value, np.ndarray):
        found = [np.asarray(value)]
    elif package_of(type(value)) == "pandas" and hasattr(value, "_mgr"):
        found = [block.values for block in value._mgr.blocks]
    elif issubclass(type(value), loaded_class("torch", "Tensor")):
        found = []
        with contextlib.suppress(TypeError):  # on another device, or of a type that NumPy lacks
            found = [value.detach().numpy()]
    else:
        return []
    return [x for x in found if type(x) is np.ndarray and x.flags.writeable]


def _saved_items(name: str, container: Any, items: Callable[[], Any]) -> Saved:
    before = list(items())
    contents = list(container.items()) if isinstance(container, dict) else before

    def is_intact() -> bool:
        now = items()
        if len(now) != len(before):
            return False
        return all(map(operator.is_, now, before)) or all(map(_is_same, now, before))

    def put_back() -> None:
        if isinstance(container, TypedArray):
            del container[:]
        else:
            container.clear()
        if isinstance(container, dict):
            for key, value in contents:  # A Counter's `update` would count the pairs.
                container[key] = value
        elif isinstance(container, set):
            container.update(contents)
        else:
            container.extend(contents)

    if isinstance(container, set):  # whose order may be another once it has been put back
        members = copy.copy(container)
        return Saved(name, lambda: container == members, put_back)
    return Saved(name, is_intact, put_back)


def _saved_indirectly(name: str, container: Any) -> Saved:
    """The environment's variables, or a weak container, whose entries may vanish by themselves."""
    before = container.copy()  # as weak as the original

    def is_intact() -> bool:
        if isinstance(container, weakref.WeakSet):
            return bool(container == before)
        now, then = dict(container.items()), dict(before.items())
        return now.keys() == then.keys() and all(_is_same(now[key], then[key]) for key in now)

    def put_back() -> None:
        remove = container.discard if isinstance(container, weakref.WeakSet) else container.pop
        for added in set(container) - set(before):
            remove(added)
        container.update(before)

    return Saved(name, is_intact, put_back)


def _saved_counter(name: str, owner: Any, key: str) -> Saved:
    shown = repr(_get(owner, key))

    def put_back() -> None:
        numbers = shown.removeprefix("count(").removesuffix(")").split(", ")
        start_and_step = (int(x) if x.lstrip("-").isdigit() else float(x) for x in numbers)
        _set(owner, key, itertools.count(*start_and_step))

    return Saved(name, lambda: repr(_get(owner, key)) == shown, put_back)


def _is_same(a: Any, b: Any) -> bool:
    is_value = type(a) is type(b) and (type(a) in ATOMS or isinstance(a, np.generic))
    return a is b or (is_value and bool(a == b))


def _get(owner: Any, key: str) -> Any:
    """A variable of a dict of globals, or an attribute of a class, a module, a cell or a record."""
    if type(owner) is dict:
        return owner.get(key, _UNSET)
    if isinstance(owner, type | types.ModuleType):
        return vars(owner).get(key, _UNSET)
    try:
        return getattr(owner, key)
    except (AttributeError, ValueError):  # The second is for an empty cell.
        return _UNSET


def _set(owner: Any, key: str, value: Any) -> None:
    if type(owner) is dict:
        owner[key] = value
        if value is _UNSET:
            del owner[key]
    elif value is _UNSET:
        delattr(owner, key)
    else:
        setattr(owner, key, value)
