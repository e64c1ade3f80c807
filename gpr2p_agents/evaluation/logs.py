"""TensorBoard logs under SB3's tags, written without torch."""

import itertools
import os
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from gpr2p_agents.evaluation.episodes import Episode


class ScalarLog:
    """One event file in `directory`."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        self.directory, self._event = Path(directory), event_pb2.Event
        self.directory.mkdir(parents=True, exist_ok=True)
        name = f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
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
