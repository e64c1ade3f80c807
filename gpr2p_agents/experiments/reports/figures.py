"""The results figure: a panel for each task, and a line for each method."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from gpr2p_agents.experiments.reports.results import METRIC_LABELS, Results

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "savefig.dpi": 130,
}
_MARKERS = "osv^DPX<>*h"  # with ten colours, eleven markers give every method its own pair


@mpl.rc_context(STYLE)
def draw_scores(results: Results, methods: Sequence[str], path: Path) -> None:
    tasks = results.study.tasks
    n_columns = min(len(tasks), 2 if len(tasks) == 4 else 3)
    n_rows = math.ceil(len(tasks) / n_columns)
    figure = Figure((max(4.6 * n_columns, 7), 3.6 * n_rows + 1), layout="constrained")
    # Side by side at each budget, so that the intervals do not hide each other.
    shifts = (np.arange(len(methods)) - (len(methods) - 1) / 2) * min(0.04, 0.4 / len(methods))
    for number, task in enumerate(tasks, 1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        positions = np.arange(len(task.budgets))
        lines = []
        for method, shift in zip(methods, shifts, strict=True):
            mean, low, high = np.array([results.interval(task, method, b) for b in task.budgets]).T
            index = results.study.method_names.index(method)
            look: dict[str, Any] = {
                "color": f"C{index % 10}",
                "marker": _MARKERS[index % len(_MARKERS)],
            }
            axes.vlines(positions + shift, low, high, color=look["color"], linewidth=1, alpha=0.6)
            lines += axes.plot(positions + shift, mean, markersize=4.5, linewidth=1.3, **look)
        axes.set_xticks(positions, [str(budget) for budget in task.budgets])
        title = task.name + (" (plans read hidden state)" if results.hidden(task) else "")
        axes.set(title=title, xlabel="Trials per tree", ylabel=METRIC_LABELS[task.metric])
        if task.metric == "steps":
            axes.set_ylim(axes.get_ylim()[1], max(axes.get_ylim()[0], 0))
        elif task.metric == "success":
            axes.set_ylim(-0.03, 1.03)
    figure.suptitle(f"{results.study.title}\nMeans with 95% intervals; up is better")
    n_across = min(len(methods), max(2, 2 * n_columns - 1))
    figure.legend(lines, methods, loc="outside lower center", ncols=n_across, frameon=False)
    figure.savefig(path)
