"""Compiles a model's functions, each when it is first asked for."""

import functools
from typing import Any

import numba
from numba.core.errors import NumbaError

from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.jit import kernel
from gpr2p_agents.models.compiled.lanes import batch_simulator, block_stepper
from gpr2p_agents.search.protocols import ADVANCE
from gpr2p_agents.search.tree.forest import SIMULATE

MAX_TUPLE = 200


class Kernels:
    """A model's functions for one set of `sizes`: of the state, action, noise and params."""

    def __init__(self, step: Any, policy: Any, sizes: tuple[int, int, int, int]) -> None:
        if max(sizes) > MAX_TUPLE:
            raise InputError(
                f"A compiled model takes tuples of up to {MAX_TUPLE} numbers: {sizes}."
            )
        self._sizes, self._module = sizes, step.__module__.rpartition(".")[2]
        # The disk cache cannot tell when a user's function, or anything it uses, has changed.
        self._ours = all(f.__module__.startswith("gpr2p_agents.") for f in (step, policy) if f)
        self._inlined_step, self._inlined_policy = self._inlined(step), self._inlined(policy)
        self._step, self._policy = self._scalar(step), self._scalar(policy)
        self.policy = self._policy and functools.partial(self._explained, self._policy)
        self.step = functools.partial(self._explained, self._step)

    @functools.cached_property
    def simulate(self) -> Any:
        """A function pointer for the tree search."""
        source = batch_simulator(self._inlined_step, self._inlined_policy, self._sizes)
        return self._pointer(source, SIMULATE)

    @functools.cached_property
    def advance(self) -> Any:
        """A function pointer for the adaptive search."""
        return self._pointer(block_stepper(self._inlined_step, self._sizes), ADVANCE)

    def _scalar(self, function: Any) -> Any:
        return function and kernel(getattr(function, "py_func", function), cache=self._ours)

    def _inlined(self, function: Any) -> Any:
        if self._ours or function is None:
            return function
        plain = getattr(function, "py_func", function)
        return numba.njit(forceinline=True, error_model="numpy")(plain)

    def _pointer(self, source: Any, signature: Any) -> Any:
        source.__qualname__ = f"{source.__name__}_{self._module}"  # names its cache file
        dispatcher = kernel(source, cache=self._ours, _nrt=not self._ours)
        self._explained(dispatcher.compile, signature)
        return numba.types.CompileResultWAP(dispatcher.overloads[signature.args])

    def _explained(self, compiles: Any, *arguments: Any) -> Any:
        try:
            return compiles(*arguments)
        except NumbaError as error:
            n_state, n_action, _, _ = self._sizes
            raise InputTypeError(
                f"Numba cannot compile the model (its message is above). step must take four "
                f"tuples, of {self._sizes} floats, and return (a tuple of {n_state} floats, "
                f"reward, terminated); policy must return a tuple of {n_action} floats."
            ) from error


kernels_of = functools.lru_cache(maxsize=32)(Kernels)
