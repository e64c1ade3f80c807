"""TensorBoard logs under SB3's tags, written without torch."""

import glob
import itertools
import os
import time
import uuid
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpr2p_agents.evaluation.episodes import Episode


class ScalarLog:
    """One event file in `directory`."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        self.directory, self._event = Path(directory), event_pb2.Event
        self.directory.mkdir(parents=True, exist_ok=True)
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)  # Files are read in name order.
        name = f"events.out.tfevents.{seconds}.{nanoseconds:09}.{uuid.uuid4().hex[:8]}"
        self._writer = RecordWriter((self.directory / name).open("wb"))
        self._write(file_version="brain.Event:2")

    def add(self, tag: str, value: float, step: int) -> None:
        self._write(step=step, summary={"value": [{"tag": tag, "simple_value": float(value)}]})

    def _write(self, **fields: object) -> None:
        self._writer.write(self._event(wall_time=time.time(), **fields).SerializeToString())
        self._writer.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()


class Logger:
    """The part of SB3's `Logger` that callbacks use. It writes to a run in `folder`, if any."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, name: str, goes_on: bool, verbose: int
    ) -> None:
        self.name_to_value: dict[str, Any] = {}
        self._excluded: dict[str, Any] = {}
        self._verbose, self._log = verbose, None
        if folder is not None:
            run = last_run(folder, name) if goes_on else None
            self._log = ScalarLog(run or new_run(folder, name))

    def get_dir(self) -> str | None:
        return None if self._log is None else str(self._log.directory)

    def record(self, key: str, value: Any, exclude: str | tuple[str, ...] | None = None) -> None:
        self.name_to_value[key], self._excluded[key] = value, exclude or ()

    def dump(self, step: int = 0) -> None:
        values, self.name_to_value = self.name_to_value, {}
        numbers = {key: x for key, x in values.items() if isinstance(x, Real)}
        for key, number in numbers.items():
            if self._log is not None and "tensorboard" not in self._excluded.get(key, ()):
                self._log.add(key, float(number), step)
        if self._verbose and numbers:
            print(", ".join(f"{key} {round(x, 2):,}" for key, x in numbers.items()), flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._log is not None:
            self._log.__exit__()


def last_run(folder: str | os.PathLike[str], name: str) -> Path | None:
    """The `folder/name_N` with the highest number."""
    runs = Path(folder).glob(f"{glob.escape(name)}_*")
    numbers = [run.name.removeprefix(f"{name}_") for run in runs]
    number = max(filter(str.isdecimal, numbers), key=int, default=None)
    return None if number is None else Path(folder) / f"{name}_{number}"


def new_run(folder: str | os.PathLike[str], name: str) -> Path:
    """Make `folder/name_1`, or the next free number, as SB3 does."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        run = Path(folder) / f"{name}_{number}"
        try:
            run.mkdir()
        except FileExistsError:
            continue
        break
    return run


def log_episodes(log: ScalarLog, episodes: Sequence[Episode], step: int) -> None:
    """The episodes' means; times are milliseconds per decision."""
    decisions = sum(episode.length for episode in episodes)
    log.add("eval/mean_reward", float(np.mean([e.total_reward for e in episodes])), step)
    log.add("eval/mean_ep_length", decisions / len(episodes), step)
    if any(episode.success is not None for episode in episodes):
        log.add("eval/success_rate", sum(bool(e.success) for e in episodes) / len(episodes), step)
    for part in ("search", "aggregation", "decision"):
        if seconds := sum(getattr(episode, f"{part}_time") for episode in episodes):
            log.add(f"time/{part}_ms", 1000 * seconds / decisions, step)
