"""A worker of the adaptive search. It keeps nothing between tasks but its simulator."""

import threading
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.players.compiled import CompiledPlayer
from gpr2p_agents.search.adaptive.players.lockstep import LockstepPlayer
from gpr2p_agents.search.adaptive.players.stepwise import StepwisePlayer
from gpr2p_agents.search.adaptive.trials import Played, Player, Spots, Trials
from gpr2p_agents.search.layout import make_layout
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import CompiledSimulators


class Job(NamedTuple):
    """A task for a pool. `work.run(engine, trees)` does it for a range of trees."""

    work: Any
    state: Any  # the root's, from which a compiled model learns its sizes
    size: int  # the most steps that it may simulate
    first: int
    n_trees: int
    seconds: float | None = None  # the decision's time budget, under which no process is started


class Done(NamedTuple):
    outcome: Any
    steps: int
    drew: bool


class AdaptiveEngine:
    def __init__(self, recipe: Recipe, job: Job) -> None:
        self.layout, self.gamma = make_layout(recipe.action_space), recipe.settings.gamma
        self.player: Player
        self.nanoseconds: float | None = None  # a compiled step's
        if recipe.batched:
            self.player = LockstepPlayer(recipe)
        elif recipe.compiled:
            assert isinstance(recipe.factory, CompiledSimulators)
            stepper = recipe.factory.stepper(job.state)
            self.player, self.nanoseconds = CompiledPlayer(recipe, stepper), stepper.nanoseconds
        else:
            self.player = StepwisePlayer(recipe)
        self._steps = 0

    def run(self, job: Job, cancel: threading.Event | None = None) -> Done:
        self._steps = 0
        outcome = job.work.run(self, np.arange(job.first, job.first + job.n_trees))
        return Done(outcome, self._steps, self.player.drew)

    def play(self, trials: Trials) -> tuple[Played, Spots | None]:
        played, ends = self.player.play(trials)
        self._steps += int(played.lengths.sum())
        return played, ends
