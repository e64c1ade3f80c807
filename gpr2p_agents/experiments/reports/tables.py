"""The report's tables of scores, ranks and times, in Markdown."""

from math import isnan
from statistics import fmean

from gpr2p_agents.evaluation.episodes import hidden_in
from gpr2p_agents.experiments.reports.results import METRIC_LABELS, Results
from gpr2p_agents.experiments.reports.text import markdown, table
from gpr2p_agents.experiments.sweeps.cells import CellKey
from gpr2p_agents.experiments.sweeps.study import EqualTime, Study, Task
from gpr2p_agents.experiments.sweeps.timing import TimedEpisode

_FAILURES_LISTED = 50


def lineups(study: Study) -> dict[str, list[str]]:
    """The sets of methods to rank, by title: without the extra methods, then with them."""
    core = [method.name for method in study.methods if not method.extra]
    if not (extra := [method.name for method in study.methods if method.extra]):
        return {"All methods": core}
    return {f"Without {', '.join(extra)}": core, f"With {', '.join(extra)}": core + extra}


def ranks(results: Results) -> list[str]:
    published = {m.name: m.published_mrr for m in results.study.methods if m.published_mrr}
    blocks = [
        "## Mean Reciprocal Rank",
        "Methods are ranked by their mean on each task at each budget, over the seeds that all of "
        "them played. Equal means share the best rank (1, 1, 3). 1 / rank is averaged over a "
        "task's budgets, then over the tasks."
        + (" Published figures are in brackets." if published else ""),
    ]
    for title, methods in lineups(results.study).items():
        rows = []
        for method, row in sorted(results.mrr(methods).items(), key=lambda item: -item[1][-1]):
            cells = [_number(value, 3) for value in row]
            if theirs := published.get(method):
                both = zip(cells, [*theirs, fmean(theirs)], strict=True)
                cells = [f"{ours} ({value:.3f})" for ours, value in both]
            rows.append([method, *cells])
        header = ["Method", *(task.name for task in results.study.tasks), "Overall"]
        blocks += [f"### {markdown(title)}", table(header, rows)]
    return blocks


def scores(results: Results) -> list[str]:
    blocks = ["## Scores", "Mean and 95% interval: Wilson for success rates, else Student's t."]
    for task in results.study.tasks:
        rows = [
            [method, *(_score(results, task, method, budget) for budget in task.budgets)]
            for method in results.study.method_names
        ]
        heading = f"### {markdown(task.name)}: {METRIC_LABELS[task.metric].lower()}"
        blocks += [f"{heading}, {len(task.seeds)} seeds", table(_budget_header(task), rows)]
    return blocks


def times(results: Results) -> list[str]:
    def cell(episodes: list[TimedEpisode]) -> str:
        if not episodes:
            return "–"
        aggregation = 1e3 * fmean(episode.aggregation_cost for episode in episodes)
        return f"{aggregation:.2f} / {1e3 * fmean(e.cost for e in episodes):.1f}"

    blocks = [
        "## Times",
        "Aggregation time / total planning time, in milliseconds per episode. All trees of a "
        "decision run one after the other, on one core. Times are CPU times, or elapsed times in "
        "a folder of format 1.",
    ]
    for task in results.study.tasks:
        rows = [
            [method, *(cell(results.episodes(task, method, budget)) for budget in task.budgets)]
            for method in results.study.method_names
        ]
        blocks += [f"### {markdown(task.name)}", table(_budget_header(task), rows)]
    return blocks


def equal_time(results: Results, pair: EqualTime) -> list[str]:
    rows = []
    for task in results.study.tasks:
        for budget in task.budgets:
            cell = results.store.cells.get(CellKey(task.name, pair.name, budget))
            row = [task.name, budget, cell.keywords["n_trials"] if cell else "–"]
            for method in (pair.reference, pair.name):
                episodes = results.episodes(task, method, budget)
                decisions = sum(episode.length for episode in episodes) or float("nan")
                milliseconds = 1e3 * sum(e.cost for e in episodes) / decisions
                row += [_score(results, task, method, budget), _number(milliseconds, 2)]
            rows.append(row)
    header = ["Task", "Trials", "Trials at equal time"]
    header += [pair.reference, "ms per decision", pair.name, "ms per decision"]
    return [
        "## Equal time",
        f"{markdown(pair.method)} gets as many more trials as fit, on one core, into the measured "
        f"aggregation time of {markdown(pair.reference)}. Its own aggregation is not charged.",
        "![Scores at equal time](equal_time.png)",
        table(header, rows),
    ]


def earlier_search(results: Results) -> list[str]:
    note = (
        "**gpr2p's search has changed since these episodes were played.** The same settings may "
        "score differently now, and no episode can be added to this folder."
    )
    return [note] if results.store.outdated else []


def hidden_state(results: Results) -> list[str]:
    """Explains the mark on scores; nothing if none has it."""
    found = {task.name: names for task in results.study.tasks if (names := results.hidden(task))}
    where = "; ".join(f"{', '.join(names)} on {task}" for task, names in found.items())
    note = (
        f"**Scores marked \\* come from plans that read hidden state** ({markdown(where)}). No "
        "policy that sees only the observations can be expected to reach them. Set `resample`, "
        "or `known` if the agent may know it."
    )
    return [note] if found else []


def gaps(results: Results) -> list[str]:
    """Says what is missing; nothing if the study is complete."""
    study = results.study
    missing = results.store.missing(study)
    if not missing:
        return []
    errors = results.store.failures
    rows = [[*key, seed, errors[key, seed]] for key, seed in missing if (key, seed) in errors]
    note = (
        f"**Incomplete: {len(missing):,} of {study.n_episodes:,} episodes are missing, of which "
        f"{len(rows):,} failed.**"
    )
    if not results.store.outdated:
        note += " The same command plays them."
    header = ["Task", "Method", "Trials", "Seed", "Error"]
    return [note, table(header, rows[:_FAILURES_LISTED])] if rows else [note]


def _budget_header(task: Task) -> list[str]:
    return ["Method", *(f"{budget} trials" for budget in task.budgets)]


def _score(results: Results, task: Task, method: str, budget: int) -> str:
    digits = 2 if task.metric == "success" else 1
    mean, low, high = results.interval(task, method, budget)
    interval = "" if isnan(low) else f" ({low:.{digits}f} to {high:.{digits}f})"
    mark = " *" if hidden_in(results.episodes(task, method, budget)) else ""
    return _number(mean, digits) + interval + mark


def _number(value: float, digits: int) -> str:
    return "–" if isnan(value) else f"{value:.{digits}f}"
