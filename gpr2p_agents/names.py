"""Names that users type: choices from a list, and import paths."""

import difflib
import pkgutil
from collections.abc import Iterable
from typing import Any

from gpr2p_agents.errors import InputError, MissingModuleError

CODE_KEYWORDS = ("aggregator", "model", "rollout_policy", "value_fn", "resample", "proposers")
"""The agent's keywords that may hold the user's code."""


def choose(kind: str, name: object, valid: Iterable[str]) -> str:
    """The valid name that `name` spells in any letter case, or an error that names the nearest."""
    by_folded = {option.casefold(): option for option in valid}
    folded = str(name).strip().casefold()
    if folded in by_folded:
        return by_folded[folded]
    nearest = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(by_folded.values())}.")


def import_object(path: str) -> Any:
    """The object at `package.module:attribute`."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise MissingModuleError(
            f"Cannot import {path!r}: {error}. Write it as 'package.module:attribute', and "
            "install the module or put its folder on PYTHONPATH."
        ) from error


def with_imports(keywords: dict[str, Any]) -> dict[str, Any]:
    """An agent's keywords, with objects in place of import paths."""
    return keywords | {key: _imported(keywords[key]) for key in CODE_KEYWORDS if key in keywords}


def _imported(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_imported(item) for item in value]
    return import_object(value) if isinstance(value, str) and ":" in value else value
