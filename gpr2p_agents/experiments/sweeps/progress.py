"""Progress and time left: a bar on a terminal, a line now and then in a log."""

import time
from collections.abc import Generator, Iterable
from datetime import timedelta
from typing import TypeVar

from rich import progress
from rich.console import Console

T = TypeVar("T")
_SECONDS_BETWEEN_LINES = 30

# Names and error messages come from the user: no markup, and no wrapping.
console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def track(items: Iterable[T], label: str, done: int, total: int) -> Generator[T, None, None]:
    """Count `items` from `done` up to `total`."""
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[left]}"),
        console=console,
        disable=not console.is_terminal,
    )
    started = last_line = time.monotonic()
    if bar.disable:
        console.print(f"{label}: {done}/{total}")
    with bar:
        row = bar.add_task(label, total=total, completed=done, left="")
        for count, item in enumerate(items, 1):
            yield item
            # The rate of the whole run: episodes differ too much for a moving window.
            now = time.monotonic()
            seconds = round((now - started) / count * (total - done - count))
            left = f"{timedelta(seconds=seconds)} left"
            bar.update(row, advance=1, left=left)
            if bar.disable and now - last_line > _SECONDS_BETWEEN_LINES:
                console.print(f"{label}: {done + count}/{total}, {left}")
                last_line = now
