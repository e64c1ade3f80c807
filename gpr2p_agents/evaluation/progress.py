"""Shows on a terminal or in a notebook how far an evaluation, learning or a decision has got."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from gpr2p_agents.repeats import time_limit_of

PATIENCE, _REFRESH = 3.0, 0.25
"""Seconds before a decision shows its progress, and between two updates."""
_ADVICE = (
    "gpr2p: what this long decision finds serves one episode only. agent.learn(1_000_000) trains "
    "a guide that lasts, and with it every decision can be quick."
)
_bars = ContextVar[Any]("bars", default=None)  # of a running evaluation


@contextlib.contextmanager
def episode_progress(n_episodes: int, env: Any) -> Iterator[Callable[[int, int, float], None]]:
    """Gives a function of the episodes that are over, and the running one's steps and return."""
    from rich.console import Console  # slow to import, and planning does without it
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield lambda *_: None
        return
    limit = time_limit_of(env, 0)
    with Progress(console=console, transient=True) as progress:
        bar = progress.add_task(f"Episode 1 of {n_episodes}", total=n_episodes)

        def show(finished: int, steps: int, total_reward: float) -> None:
            part = 0.0 if limit is None else steps / limit._max_episode_steps
            text = (
                f"Episode {finished + 1} of {n_episodes}, step {steps}, return {total_reward:.1f}"
            )
            progress.update(bar, completed=finished + part, description=text)

        token = _bars.set(progress)
        try:
            yield show
        finally:
            _bars.reset(token)


@contextlib.contextmanager
def learning_progress(total: int, is_wanted: bool) -> Iterator[Callable[[int, float], None]]:
    """Gives a function of the steps so far and the best test's return."""
    if not is_wanted:
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as progress:
        bar = progress.add_task("Learning", total=total)

        def show(steps: int, best: float) -> None:
            text = f"{steps:,} steps" + (f", return {best:.1f}" if math.isfinite(best) else "")
            progress.update(bar, completed=min(steps, total), description=text)

        yield show


class DecisionProgress:
    """A context around a decision. Until that has lasted a while, `update` only reads the clock."""

    def __init__(self) -> None:
        self.advises = True  # whether `learn` is still to be mentioned
        self._due, self._width, self._bar = math.inf, 0, None

    def __enter__(self) -> None:
        self._due = time.perf_counter() + PATIENCE

    def __exit__(self, *_: object) -> None:
        self._due = math.inf
        if self._bar is not None:
            _bars.get().remove_task(self._bar)
        elif self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)
        self._width, self._bar = 0, None

    def update(self, steps: int, share: float) -> None:
        if (now := time.perf_counter()) < self._due:
            return
        bars = _bars.get()
        if bars is None and not _is_watched():
            self._due = math.inf
            return
        self._due, text = now + _REFRESH, f"Planning, {steps:,} simulated steps"
        if self.advises:
            self.advises = False
            print(_ADVICE, file=sys.stderr)
        if bars is None:
            line = f"{text}, {share:.0%}"
            self._width = max(self._width, len(line))
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
        else:  # A second live display would fight with the evaluation's.
            self._bar = bars.add_task(text, total=1.0) if self._bar is None else self._bar
            bars.update(self._bar, completed=share, description=text)


def _is_watched() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or getattr(sys.stderr, "isatty", bool)()
