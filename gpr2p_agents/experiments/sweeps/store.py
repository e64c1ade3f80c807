"""A sweep's folder: `sweep.json` says what was asked, `episodes.jsonl` what came of it."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock, Timeout

from gpr2p_agents.errors import InputError
from gpr2p_agents.experiments.sweeps.cells import SEARCH_REVISION, Cell, CellKey
from gpr2p_agents.experiments.sweeps.sameness import changed_settings
from gpr2p_agents.experiments.sweeps.study import Study
from gpr2p_agents.experiments.sweeps.timing import TimedEpisode
from gpr2p_agents.experiments.sweeps.torn import drop_torn_lines
from gpr2p_agents.files import read_text, write_atomically

FORMAT, VERSION = "gpr2p-sweep", 3
MANIFEST, RECORDS = "sweep.json", "episodes.jsonl"


class Store:
    """The folder's contents in memory. Only the holder of `writing` may change them."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.study: Study | None = None
        self.cells: dict[CellKey, Cell] = {}
        """Every cell ever asked for here, also those that the study has since dropped."""
        self.episodes: dict[CellKey, dict[int, TimedEpisode]] = defaultdict(dict)
        self.failures: dict[tuple[CellKey, int], str] = {}
        if (directory / MANIFEST).exists():
            self._read_manifest()
            self._read_records()

    @classmethod
    @contextmanager
    def writing(cls, directory: Path) -> Iterator["Store"]:
        """Hold the folder against other runs. The system frees the lock if this one dies."""
        directory.mkdir(parents=True, exist_ok=True)
        names = {path.name for path in directory.iterdir() if not path.name.startswith(".")}
        if names and MANIFEST not in names:
            raise InputError(f"{directory} has other files and no {MANIFEST}. Choose a new folder.")
        try:
            lock = FileLock(directory / ".lock").acquire(timeout=0)
        except Timeout:
            raise OSError(
                f"Another run is writing to {directory}. Wait for it, or choose a new folder."
            ) from None
        with lock:
            store = cls(directory)  # first: a folder that it refuses is left as it is
            drop_torn_lines(directory / RECORDS)
            yield store

    @property
    def outdated(self) -> bool:
        """Whether it holds episodes that this version's search would play differently."""
        return any(
            cell.search_revision != SEARCH_REVISION and self.episodes[key]
            for key, cell in self.cells.items()
        )

    def missing(self, study: Study) -> list[tuple[CellKey, int]]:
        """The cells and seeds that `study` asks for, and that have no episode."""
        return [
            (key, seed)
            for task in study.tasks
            for method in study.method_names
            for key in (CellKey(task.name, method, budget) for budget in task.budgets)
            for seed in task.seeds
            if seed not in self.episodes[key]
        ]

    def declare(self, cells: Mapping[CellKey, Cell], study: Study | None = None) -> None:
        """Record what is about to be played. Refuses to change a cell that has episodes."""
        for key, cell in cells.items():
            if self.episodes[key] and (changes := changed_settings(self.cells[key], cell)):
                raise InputError(
                    f"{self.directory} holds episodes of {key.method!r} on {key.task!r} with "
                    f"other settings ({changes}). Restore them, or choose a new folder."
                )
        # A cell with episodes stays as it was played, with the revision of its search.
        self.cells.update({key: cell for key, cell in cells.items() if not self.episodes[key]})
        self.study = study or self.study
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "study": self.study and asdict(self.study),
            "cells": [{"key": key, **asdict(cell)} for key, cell in self.cells.items()],
        }
        write_atomically(self.directory / MANIFEST, json.dumps(manifest, indent=1))

    def add(self, key: CellKey, seed: int, outcome: TimedEpisode | str) -> None:
        """Append an episode, or the message of its failure."""
        body = {"seed": seed, "error": outcome} if isinstance(outcome, str) else asdict(outcome)
        line = json.dumps({"version": VERSION, **key._asdict(), **body}, default=lambda x: x.item())
        with (self.directory / RECORDS).open("ab") as file:
            file.write(line.encode() + b"\n")
        self._remember(key, seed, outcome)

    def _remember(self, key: CellKey, seed: int, outcome: TimedEpisode | str) -> None:
        if isinstance(outcome, str):
            self.failures[key, seed] = outcome
        else:
            self.episodes[key][seed] = outcome
            self.failures.pop((key, seed), None)

    def _read_manifest(self) -> None:
        path = self.directory / MANIFEST
        try:
            manifest = json.loads(read_text(path))
            _check_version(path, manifest["version"])
            self.study = manifest["study"] and Study.from_dict(manifest["study"])
            for entry in manifest["cells"]:
                key = CellKey(*entry.pop("key"))
                if manifest["version"] == 1:  # written before the search's first change
                    entry["search_revision"] = 1
                self.cells[key] = Cell(**entry)
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged or not a sweep's ({error!r}). Restore it, or choose a new "
                "folder."
            ) from None

    def _read_records(self) -> None:
        path = self.directory / RECORDS
        for line in path.read_bytes().splitlines() if path.exists() else []:
            try:
                record = json.loads(line)
                _check_version(path, record.pop("version"))
                key = CellKey(*(record.pop(name) for name in CellKey._fields))
                if key in self.cells:
                    record["hidden"] = tuple(record.get("hidden", ()))  # since format 3
                    outcome = record.get("error") or TimedEpisode(**record)
                    self._remember(key, record["seed"], outcome)
            except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
                continue  # torn: the episode counts as not played, and is played again


def _check_version(path: Path, version: int) -> None:
    if version > VERSION:
        raise InputError(f"{path} has version {version}; this gpr2p reads {VERSION}. Upgrade.")
