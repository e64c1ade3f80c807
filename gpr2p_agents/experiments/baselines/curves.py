"""The outcome of a comparison, and its table and plot."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import matplotlib as mpl
from matplotlib.figure import Figure

from gpr2p_agents.evaluation.episodes import Episode, hidden_in
from gpr2p_agents.evaluation.metrics import mean_interval
from gpr2p_agents.experiments.reports.figures import STYLE

HEADER = [
    *("Agent", "Return", "95% interval", "Success", "Length"),
    *("Training steps", "Training time", "Per decision"),
]


@dataclass(frozen=True)
class Checkpoint:
    """An agent's episodes after some training; the planner has one, at zero steps."""

    steps: int
    training_time: float
    episodes: list[Episode]

    @property
    def interval(self) -> tuple[float, float, float]:
        return mean_interval([episode.total_reward for episode in self.episodes])

    def row(self, name: str) -> list[str]:
        mean, low, high = self.interval
        successes = [e.success for e in self.episodes if e.success is not None]
        lengths = [episode.length for episode in self.episodes]
        return [
            name,
            f"{mean:.1f}",
            f"{low:.1f} to {high:.1f}",
            f"{fmean(successes):.0%}" if successes else "–",
            f"{fmean(lengths):.1f}",
            f"{self.steps:,}",
            f"{self.training_time:.0f} s",
            f"{1e3 * sum(e.decision_time for e in self.episodes) / sum(lengths):.2f} ms",
        ]


@mpl.rc_context(STYLE)
def draw_curves(
    title: str, planner: Checkpoint, curves: dict[str, list[Checkpoint]], path: Path
) -> None:
    figure = Figure((7, 4.4), layout="constrained")
    axes = figure.add_subplot()
    mean, low, high = planner.interval
    caveat = ", reads hidden state" if hidden_in(planner.episodes) else ""
    axes.axhline(mean, color="black", label=f"Planner (no training{caveat})")
    axes.axhspan(low, high, color="black", alpha=0.1, linewidth=0)
    for name, curve in curves.items():
        steps = [checkpoint.steps for checkpoint in curve]
        means, lows, highs = zip(*(checkpoint.interval for checkpoint in curve), strict=True)
        (line,) = axes.plot(steps, means, marker="o", markersize=4, label=name)
        axes.fill_between(steps, lows, highs, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set(title=title, xlabel="Training steps", ylabel="Return, with 95% interval")
    axes.set_xlim(left=0)
    axes.legend(frameon=False)
    figure.savefig(path)
