"""Everything that is drawn from a sweep's stored episodes."""

import csv
import io
import shutil
from dataclasses import fields
from pathlib import Path

from filelock import FileLock

from gpr2p_agents.evaluation.logs import ScalarLog, log_episodes
from gpr2p_agents.experiments.reports import tables
from gpr2p_agents.experiments.reports.claims import claims
from gpr2p_agents.experiments.reports.figures import draw_scores
from gpr2p_agents.experiments.reports.results import Results
from gpr2p_agents.experiments.reports.text import markdown, slug, spreadsheet
from gpr2p_agents.experiments.sweeps.timing import TimedEpisode
from gpr2p_agents.files import write_atomically


def write_report(directory: Path) -> Results:
    """Write the figures, tables, CSV file and TensorBoard runs beside the episodes."""
    results = Results(directory)
    study = results.study
    earlier, gaps = tables.earlier_search(results), tables.gaps(results)
    hidden = tables.hidden_state(results)
    page = [f"# {markdown(study.title)}", *earlier, *hidden, *gaps, "![Scores](results.png)"]
    page += [*tables.ranks(results), *tables.scores(results), *tables.times(results)]
    # Not the sweep's lock: a running sweep may be reported on.
    with FileLock(directory / ".report.lock"):
        for stale in ("equal_time.png", "claims.md"):
            (directory / stale).unlink(missing_ok=True)
        draw_scores(results, [method.name for method in study.methods], directory / "results.png")
        if pair := study.equal_time:
            page += tables.equal_time(results, pair)
            methods = [pair.reference, pair.method, pair.name]
            draw_scores(results, methods, directory / "equal_time.png")
        if study.claims:
            title, *evidence = claims(results)
            _write_page(directory / "claims.md", [title, *earlier, *hidden, *gaps[:1], *evidence])
        _write_page(directory / "report.md", page)
        _write_csv(results, directory / "episodes.csv")
        _write_tensorboard(results, directory / "tensorboard")
    return results


def _write_page(path: Path, blocks: list[str]) -> None:
    write_atomically(path, "\n\n".join(blocks) + "\n")


def _write_csv(results: Results, path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    columns = [field.name for field in fields(TimedEpisode) if field.name != "hidden"]
    writer.writerow(["task", "env", "method", "budget", *columns, "hidden"])
    for task in results.study.tasks:
        for method in results.study.method_names:
            names = [spreadsheet(name) for name in (task.name, task.env, method)]
            for budget in task.budgets:
                for episode in results.episodes(task, method, budget):
                    values = [getattr(episode, column) for column in columns]
                    hidden = spreadsheet(" ".join(episode.hidden))
                    writer.writerow([*names, budget, *values, hidden])
    write_atomically(path, text.getvalue())


def _write_tensorboard(results: Results, directory: Path) -> None:
    """A run for each task and method, with the budget as its step."""
    if directory.exists():
        shutil.rmtree(directory)  # old event files would show as a second set of points
    for i, task in enumerate(results.study.tasks, 1):
        for j, method in enumerate(results.study.method_names, 1):
            # Numbered, because two names can have one slug.
            with ScalarLog(directory / f"{i}-{slug(task.name)}" / f"{j}-{slug(method)}") as log:
                for budget in task.budgets:
                    if episodes := results.episodes(task, method, budget):
                        log_episodes(log, episodes, budget)
