"""Shows on a terminal how far an evaluation has got, within its episodes too."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from gpr2p_agents.repeats import time_limit_of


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

        yield show
