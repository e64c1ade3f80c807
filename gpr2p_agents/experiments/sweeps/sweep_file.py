"""Reading and checking a sweep's TOML file. docs/experiments.md is its reference."""

import json
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, cast, get_args

from gpr2p_agents.errors import InputError
from gpr2p_agents.experiments.sweeps.study import (
    Claim,
    EqualTime,
    Method,
    Metric,
    Study,
    Task,
    Test,
)
from gpr2p_agents.files import read_text
from gpr2p_agents.names import choose
from gpr2p_agents.settings import Settings

VERSION = 1
MAX_FILE_BYTES = 1_000_000
MAX_EPISODES = 500_000
MAX_TASKS, MAX_METHODS, MAX_BUDGETS, MAX_NAME_LENGTH = 36, 20, 20, 80

_AGENT_KEYS = [field.name for field in fields(Settings) if field.name != "n_trials"]
_AGENT_KEYS += ["preset", "model", "rollout_policy", "value_fn", "resample", "known"]
_TASK_DEFAULTS = {"metric": "return", "budgets": None, "seeds": 30}
_TOP_KEYS = [
    *("version", "title", "extends", *_TASK_DEFAULTS),
    *("agent", "tasks", "methods", "equal_time", "claims"),
]
_TASK_KEYS = ["env", "env_kwargs", "settings", *_TASK_DEFAULTS, *_AGENT_KEYS]
_METHOD_KEYS = ["budget_factor", "extra", "published_mrr", *_AGENT_KEYS]


def read_study(path: Path) -> Study:
    """The study that a sweep file describes. An error names the file and the table."""
    with located(str(path)):
        top = _read(path)
        if "extends" in top:
            base_path = path.parent / _typed(top, "extends", str)
            with located(str(base_path)):
                base = _read(base_path)
                if "extends" in base:
                    raise InputError("A file that is extended cannot itself have 'extends'.")
            top = _merge(base, top)
        return _study(top, default_title=path.stem)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where a mistake in the user's input lies."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise InputError(f"{place}: {error}") from error


def check_budgets(budgets: object) -> list[int]:
    """The budgets in rising order."""
    if not isinstance(budgets, list | tuple) or not 1 <= len(budgets) <= MAX_BUDGETS:
        raise InputError(
            f"'budgets' must list 1 to {MAX_BUDGETS} numbers of trials per tree, such as "
            f"[15, 30], not {budgets!r}."
        )
    return sorted({_whole("a budget", budget, 1) for budget in budgets})


def _read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"A sweep file has at most {MAX_FILE_BYTES:,} bytes. Is this one?")
    try:
        data = tomllib.loads(read_text(path))
        json.dumps(data)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}") from None
    except TypeError:
        raise InputError("Dates and times cannot be stored. Put them in quotes.") from None
    # Before the keys: a newer file may have keys that this version does not know.
    if (version := _whole("'version'", data.get("version", VERSION), 1)) > VERSION:
        raise InputError(f"The file has version {version}; this gpr2p reads {VERSION}. Upgrade.")
    top = _table(data, _TOP_KEYS)
    tasks = top["tasks"] = _typed(top, "tasks", dict, {})
    for name in tasks:  # now, while it is known which file the path is relative to
        with located(f"task {name!r}"):
            task = tasks[name] = _table(tasks[name], _TASK_KEYS)
            if "settings" in task:
                task["settings"] = str(path.parent / _typed(task, "settings", str))
    return top


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _study(top: dict[str, Any], default_title: str) -> Study:
    with located("[agent]"):
        shared = _table(top.get("agent", {}), _AGENT_KEYS)
    shared |= {key: top.get(key, default) for key, default in _TASK_DEFAULTS.items()}
    tasks, methods, claims, equal_time = [], [], [], None
    for name, table in _named(top, "tasks", 1, MAX_TASKS):
        with located(f"task {name!r}"):
            tasks.append(_task(name, shared | table))
    for name, table in _named(top, "methods", 1, MAX_METHODS):
        with located(f"method {name!r}"):
            methods.append(_method(name, _table(table, _METHOD_KEYS), tasks))
    if all(method.extra for method in methods):
        raise InputError("Every method is 'extra'. At least one must not be.")
    names = [method.name for method in methods]
    if "equal_time" in top:
        with located("[equal_time]"):
            keys = ["method", "reference"]
            table = _table(top["equal_time"], keys)
            equal_time = EqualTime(*(choose("method", _typed(table, k, str), names) for k in keys))
            if equal_time.name in names:
                raise InputError(f"The name {equal_time.name!r} is taken. Rename that method.")
            if equal_time.method == equal_time.reference:
                raise InputError("'method' and 'reference' must be two different methods.")
    for title, table in _named(top, "claims", 0, 100):
        with located(f"claim {title!r}"):
            claims.append(_claim(title, table, names, equal_time))
    study = Study(_typed(top, "title", str, default_title), tasks, methods, claims, equal_time)
    if study.n_episodes > MAX_EPISODES:
        raise InputError(
            f"This is {study.n_episodes:,} episodes; the limit is {MAX_EPISODES:,}. Split it."
        )
    return study


def _task(name: str, table: dict[str, Any]) -> Task:
    seeds = table["seeds"]
    if not isinstance(seeds, list):
        seeds = list(range(_whole("'seeds'", seeds, 1, MAX_EPISODES)))
    if not seeds:
        raise InputError("'seeds' is empty. Give a count, or a list of seeds.")
    return Task(
        name=name,
        env=_typed(table, "env", str),
        env_kwargs=_typed(table, "env_kwargs", dict, {}),
        metric=cast(Metric, choose("metric", table["metric"], get_args(Metric))),
        budgets=check_budgets(table["budgets"]),
        seeds=sorted({_whole("a seed", seed, 0) for seed in seeds}),
        settings=table.get("settings"),
        keywords={key: value for key, value in table.items() if key in _AGENT_KEYS},
    )


def _method(name: str, table: dict[str, Any], tasks: list[Task]) -> Method:
    # The default aggregator under a name like [methods.max] would be a silent mistake.
    if "aggregator" not in table and not all("aggregator" in task.keywords for task in tasks):
        raise InputError("'aggregator' is missing. Give it here or in [agent].")
    published = _typed(table, "published_mrr", list, [])
    if len(published) not in (0, len(tasks)) or {type(v) for v in published} - {int, float}:
        raise InputError(f"'published_mrr' must list {len(tasks)} numbers, one for each task.")
    return Method(
        name=name,
        keywords={key: value for key, value in table.items() if key in _AGENT_KEYS},
        budget_factor=_whole("'budget_factor'", table.get("budget_factor", 1), 1),
        extra=_typed(table, "extra", bool, False),
        published_mrr=published,
    )


def _claim(title: str, table: object, names: list[str], equal_time: EqualTime | None) -> Claim:
    table = _table(table, ["test", "methods", "than"])
    test = cast(Test, choose("test", table.get("test", "beats"), get_args(Test)))
    than = None
    if test == "beats":
        names = [*names, equal_time.name] if equal_time else names
        than = choose("method", _typed(table, "than", str), names)
    elif "than" in table:
        raise InputError(f"The test {test!r} compares with all other methods. Remove 'than'.")
    methods = [choose("method", name, names) for name in _typed(table, "methods", list)]
    if not methods or than in methods or len(names) < 2:
        raise InputError("'methods' must name at least one method, and leave one to compare with.")
    return Claim(title, test, methods, than)


def _named(top: dict[str, Any], key: str, least: int, most: int) -> Iterable[tuple[str, Any]]:
    tables = _typed(top, key, dict, {})
    if not least <= len(tables) <= most:
        raise InputError(f"Give {least} to {most} tables [{key}.NAME]; there are {len(tables)}.")
    for name in tables:
        if not name.strip() or len(name) > MAX_NAME_LENGTH or not name.isprintable():
            raise InputError(
                f"Rename {name!r} in [{key}]: a name has 1 to {MAX_NAME_LENGTH} printable "
                "characters."
            )
    return tables.items()


def _table(value: object, valid: list[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"Expected a table with keys such as {valid[0]!r}, not {value!r}.")
    if "n_trials" in value:
        raise InputError("A sweep sets 'n_trials' itself. Use 'budgets' and 'budget_factor'.")
    table = {choose("key", key, valid): item for key, item in value.items()}
    if len(table) < len(value):
        raise InputError("A key is given twice, in different letter case. Remove one.")
    return table


def _typed(table: dict[str, Any], key: str, kind: type, default: object = None) -> Any:
    value = table.get(key, default)
    what = {str: "text in quotes", dict: "a table", list: "a list", bool: "true or false"}[kind]
    if value is None:
        raise InputError(f"{key!r} is missing. Give it as {what}.")
    if not isinstance(value, kind):
        raise InputError(f"{key!r} must be {what}, not {value!r}.")
    return value


def _whole(what: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")
    return value
