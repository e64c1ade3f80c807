"""Running a study: play whatever its folder does not hold yet."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from gpr2p_agents.errors import InputError
from gpr2p_agents.experiments.sweeps.cells import Cell, CellKey, play, resolve
from gpr2p_agents.experiments.sweeps.progress import console, track
from gpr2p_agents.experiments.sweeps.sameness import fingerprint
from gpr2p_agents.experiments.sweeps.store import RECORDS, Store
from gpr2p_agents.experiments.sweeps.study import EqualTime, Study, Task
from gpr2p_agents.experiments.sweeps.sweep_file import located
from gpr2p_agents.experiments.sweeps.timing import TimedEpisode
from gpr2p_agents.experiments.sweeps.workers import Workers
from gpr2p_agents.models.making import make_env

_FAILURES_SHOWN = 10


def run_study(study: Study, directory: Path, workers: Workers, lenders: Sequence[Path] = ()) -> int:
    """Play the episodes that `directory` lacks, and return how many are still missing.

    An episode that one of the folders `lenders` holds is copied, and not played again.
    """
    cells = resolve_cells(study)
    seeds = {task.name: task.seeds for task in study.tasks}
    with Store.writing(directory) as store:
        if store.outdated:
            _refuse_to_mix(store, study)
        # Derived budgets are checked too, before anything is played.
        store.declare(cells | _equal_time_cells(store, study, cells, derive=False), study)
        wanted = {key: seeds[key.task] for key in cells}
        for lender in lenders:
            _borrow(store, wanted, Store(lender))
        play_missing(store, wanted, workers, study.title)
        if derived := _equal_time_cells(store, study, cells, derive=True):
            store.declare(derived)
            play_missing(store, {key: seeds[key.task] for key in derived}, workers, "Equal time")
        return len(store.missing(study))


def resolve_cells(study: Study) -> dict[CellKey, Cell]:
    cells = {}
    for task in study.tasks:
        with located(f"task {task.name!r}"), make_env(task.env, **task.env_kwargs) as env:
            for method in study.methods:
                with located(f"method {method.name!r}"):
                    for budget in task.budgets:
                        keywords = method.keywords | {"n_trials": budget * method.budget_factor}
                        cells[CellKey(task.name, method.name, budget)] = resolve(
                            task, keywords, env
                        )
    return cells


def play_missing(
    store: Store, seeds: Mapping[CellKey, Sequence[int]], workers: Workers, label: str
) -> list[str]:
    """Store each episode as it ends. Returns the failures, which the next call tries again."""
    missing = [
        (key, seed) for key in seeds for seed in seeds[key] if seed not in store.episodes[key]
    ]
    # Seed by seed: a partial run is balanced, the time left is steady, and a slow spell of the
    # machine falls on all methods alike.
    missing.sort(key=lambda job: job[1])
    total = sum(map(len, seeds.values()))
    outcomes = workers.run(play, [(store.cells[key], seed) for key, seed in missing])
    failures = []
    with closing(track(outcomes, label, total - len(missing), total)) as tracked:
        for index, outcome in tracked:
            key, seed = missing[index]
            store.add(key, seed, outcome)
            if isinstance(outcome, str):
                where = f"{key.task}, {key.method}, {key.budget} trials, seed {seed}"
                failures.append(f"{where}: {outcome}")
                if len(failures) <= _FAILURES_SHOWN:
                    console.print(f"Failed: {failures[-1]}")
    if len(failures) > _FAILURES_SHOWN:
        console.print(f"{len(failures)} episodes failed; see {store.directory / RECORDS}.")
    return failures


def _refuse_to_mix(store: Store, study: Study) -> None:
    changed = f"gpr2p's search has changed since the episodes in {store.directory} were played"
    if missing := store.missing(study):
        raise InputError(
            f"{changed}, so the {len(missing):,} missing ones cannot join them. Choose a new "
            "folder with --out; `gpr2p report` still reads this one."
        )
    console.print(f"{changed}. None is missing. For today's scores, choose a new folder.")


def _borrow(store: Store, seeds: Mapping[CellKey, Sequence[int]], lender: Store) -> None:
    offers = {fingerprint(cell): lender.episodes[key] for key, cell in lender.cells.items()}
    for key in seeds:
        offer = offers.get(fingerprint(store.cells[key]), {})
        for seed in seeds[key]:
            if seed in offer and seed not in store.episodes[key]:
                store.add(key, seed, offer[seed])


def _equal_time_cells(
    store: Store, study: Study, cells: dict[CellKey, Cell], *, derive: bool
) -> dict[CellKey, Cell]:
    """Measured times differ from run to run, so a budget that has been used is kept."""
    if (pair := study.equal_time) is None:
        return {}
    derived = {}
    for task in study.tasks:
        for budget in task.budgets:
            key = CellKey(task.name, pair.name, budget)
            base = cells[key._replace(method=pair.method)]
            if store.episodes[key]:
                n_trials = store.cells[key].keywords["n_trials"]
            elif derive and (extra := _extra_trials(store, pair, task, budget)) is not None:
                n_trials = base.keywords["n_trials"] + extra
            else:
                continue
            keywords = base.keywords | {"n_trials": n_trials}
            derived[key] = replace(base, keywords=keywords, time_of=pair.reference)
    return derived


def _extra_trials(store: Store, pair: EqualTime, task: Task, budget: int) -> int | None:
    """Trials per tree that fit, on one core, into one aggregation of the reference."""

    def played(method: str, budget: int) -> list[TimedEpisode]:
        return list(store.episodes[CellKey(task.name, method, budget)].values())

    reference = played(pair.reference, budget)
    # The cheapest trial over the budgets, where a decision's fixed cost weighs least.
    trial_times = [
        sum(e.search_cost for e in episodes) / sum(e.n_trials for e in episodes)
        for other in task.budgets
        if (episodes := played(pair.method, other))
    ]
    if not reference or not trial_times:
        return None
    spare = sum(e.aggregation_cost for e in reference) / sum(e.length for e in reference)
    n_trees = store.cells[CellKey(task.name, pair.method, budget)].keywords["n_trees"]
    return round(spare / (min(trial_times) * n_trees))
