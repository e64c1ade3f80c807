"""Finds the syntax tree of a function, and proves that it is the code that really runs."""

import __future__

import ast
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError

Definition = ast.FunctionDef | ast.Lambda
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_NAME_FIELDS: dict[type, str] = {ast.Attribute: "attr", ast.Name: "id", ast.arg: "arg"}


@functools.lru_cache(maxsize=1024)
def definition_of(code: CodeType, file: str) -> Definition:
    """`file` is the code's own: code objects of different files may compare equal."""
    text = "".join(linecache.getlines(file))
    flags = code.co_flags & __future__.annotations.compiler_flag
    if not text:
        raise UntraceableError(f"`{code.co_qualname}` has no source", "Define it in a file")
    if not _compiles_to(text, flags, code):
        raise UntraceableError(
            f"The source of `{code.co_qualname}` in {file} is not the code that runs",
            "Restart Python if the file has been edited",
        )
    candidates = [
        node
        for node in _definitions(text)
        if _first_line(node) == code.co_firstlineno
        and getattr(node, "name", "<lambda>") == code.co_name
    ]
    return max(candidates, key=lambda node: _fit(node, code))


@functools.lru_cache(maxsize=1024)
def local_names(definition: Definition) -> frozenset[str]:
    names = {node.arg for node in ast.iter_child_nodes(definition.args) if type(node) is ast.arg}
    declared: set[str] = set()
    body = definition.body if isinstance(definition.body, list) else [definition.body]
    for node in _own_nodes(body):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, ast.FunctionDef | ast.MatchAs) and node.name:
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.Global | ast.Nonlocal):
            declared.update(node.names)
        elif isinstance(node, ast.Yield | ast.YieldFrom):
            raise UntraceableError("A generator function is called", "Let it return a list")
    return frozenset(names - declared)


def _own_nodes(nodes: Any) -> Iterator[ast.AST]:
    """Leaves out what belongs to an inner scope."""
    for node in nodes:
        yield node
        if isinstance(node, ast.comprehension):
            yield from _own_nodes([node.iter, *node.ifs])
        elif not isinstance(node, _SCOPES):
            yield from _own_nodes(ast.iter_child_nodes(node))


def _compiles_to(text: str, flags: int, code: CodeType) -> bool:
    try:
        if code in _codes_in(text, flags, None):
            return True
        # A notebook compiles each statement alone, which changes the calls of imported names.
        statements = range(len(_statements(text)))
        return any(code in _codes_in(text, flags, k) for k in statements)
    except (SyntaxError, ValueError):
        return False


@functools.lru_cache(maxsize=256)
def _codes_in(text: str, flags: int, statement: int | None) -> list[CodeType]:
    """The code objects of the whole text, or of one statement. Nothing is run."""
    with warnings.catch_warnings(action="ignore"):
        source: Any = text
        if statement is not None:
            source = ast.Module([_statements(text)[statement]], [])
        found = [compile(source, "", "exec", flags, dont_inherit=True)]
    for code in found:
        found += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return found


@functools.lru_cache(maxsize=4)
def _statements(text: str) -> list[ast.stmt]:
    return ast.parse(text).body


@functools.lru_cache(maxsize=64)
def _definitions(text: str) -> list[Definition]:
    found: list[Definition] = []
    with warnings.catch_warnings(action="ignore"):
        pending: list[tuple[ast.AST, str]] = [(ast.parse(text), "")]
    while pending:
        node, owner = pending.pop()
        if isinstance(node, ast.ClassDef):
            owner = node.name.lstrip("_")
        elif isinstance(node, Definition):
            found.append(node)
        elif owner and (field := _NAME_FIELDS.get(type(node))):
            name = getattr(node, field)
            if name.startswith("__") and not name.endswith("__"):  # Python mangles `self.__x`.
                setattr(node, field, f"_{owner}{name}")
        pending += [(child, owner) for child in ast.iter_child_nodes(node)]
    return found


def _first_line(node: Definition) -> int:
    return min(x.lineno for x in (node, *getattr(node, "decorator_list", ())))


def _fit(node: Any, code: CodeType) -> tuple[int, int]:
    """Tells lambdas on one line apart: the innermost whose body holds the most instructions."""
    if not isinstance(node, ast.Lambda):
        return 0, 0
    body: Any = node.body
    start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    places: Any = [place for place in code.co_positions() if None not in place]
    if not places:
        raise UntraceableError("A lambda has no column numbers", "Use `def`")
    inside = sum(
        start <= (line, left) and (last, right) <= end for line, last, left, right in places
    )
    return inside, node.col_offset
