"""The variables of one call."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.python.sources import Definition
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.machine import Machine, PathEnd


class Names(Protocol):
    """What lies around a frame: another frame, or a real function's closure and globals."""

    def get(self, name: str) -> Any: ...

    def set(self, name: str, value: Any) -> None: ...


@dataclass(eq=False)
class Frame:
    machine: Machine
    names: frozenset[str]
    outer: Names
    file: str
    first_argument: Any = None  # for `super()`
    cells: dict[str, sym.Cell] = field(default_factory=dict)
    returns: list[PathEnd] = field(default_factory=list)
    is_captured: bool = False  # by an inner function, which may outlive the call

    def get(self, name: str) -> Any:
        if name not in self.names:
            return self.outer.get(name)
        return self.machine.read(self.cells[name]) if name in self.cells else sym.ABSENT

    def set(self, name: str, value: Any) -> None:
        if name in self.names:
            self.machine.contents[self.cells.setdefault(name, sym.Cell(sym.ABSENT))] = value
        else:
            self.outer.set(name, value)

    def inner(self, names: frozenset[str]) -> "Frame":
        """A new frame inside this one, for a comprehension."""
        return Frame(self.machine, names, self, self.file, self.first_argument)

    def capture(self) -> None:
        self.is_captured = True
        if isinstance(self.outer, Frame):
            self.outer.capture()

    def forget(self) -> None:
        """Drop the variables from the running path, so that they need not be merged."""
        if not self.is_captured:
            for cell in self.cells.values():
                self.machine.contents.pop(cell, None)


def bind(
    function: sym.Function,
    definition: Definition,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> dict[str, Any]:
    """The value of each parameter."""
    signature, keywords = definition.args, dict(keywords)
    positional = [parameter.arg for parameter in signature.posonlyargs + signature.args]
    values = dict(zip(positional, arguments, strict=False))
    for name in positional[len(arguments) :] + [x.arg for x in signature.kwonlyargs]:
        values[name] = keywords.pop(name, function.defaults.get(name, sym.ABSENT))
    extra = arguments[len(positional) :]
    if signature.vararg:
        values[signature.vararg.arg], extra = extra, ()
    if signature.kwarg:
        values[signature.kwarg.arg], keywords = sym.Dict(sym.Cell(keywords)), {}
    if extra or keywords or any(value is sym.ABSENT for value in values.values()):
        raise UntraceableError("A function is called with the wrong arguments", "Correct the call")
    return values
