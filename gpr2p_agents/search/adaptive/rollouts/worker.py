"""What a pool runs for the adaptive search. It keeps nothing between tasks but its simulator."""

import functools
import threading
from typing import Any, NamedTuple

from gpr2p_agents.search.adaptive.guides.guide import Policy
from gpr2p_agents.search.adaptive.rollouts.batch import Engine, Rollouts, Trajectories
from gpr2p_agents.search.adaptive.rollouts.compiled import CompiledEngine
from gpr2p_agents.search.adaptive.rollouts.lockstep import LockstepEngine
from gpr2p_agents.search.adaptive.rollouts.stepwise import StepwiseEngine
from gpr2p_agents.search.layout import all_actions, centre_of, make_layout
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import CompiledSimulators, Stepper


class Job(NamedTuple):
    """A batch, cut into `n_parts` equal parts. A worker plays `n_trees` of them from `first` on."""

    rollouts: Any
    state: Any  # one of the model's, from which a compiled one learns its sizes
    n_parts: int = 1
    first: int = 0
    n_trees: int = 1
    seconds: float | None = None  # the decision's time budget, under which no process is started

    @property
    def size(self) -> int:
        return len(self.rollouts.origins) * self.rollouts.depth


class Done(NamedTuple):
    played: Trajectories
    steps: int
    drew: bool


class Worker:
    def __init__(self, recipe: Recipe, job: Job) -> None:
        self.layout = layout = make_layout(recipe.action_space)
        self.centre, self.idle_policy = centre_of(layout), Policy.idle(layout)
        self.all_actions = functools.cache(functools.partial(all_actions, layout))
        self.engine: Engine
        self.stepper: Stepper | None = None
        if recipe.batched:
            self.engine = LockstepEngine(recipe)
        elif recipe.compiled:
            assert isinstance(recipe.factory, CompiledSimulators)
            self.stepper = recipe.factory.stepper(job.state)
            self.engine = CompiledEngine(self.stepper, self.layout.shape[1])
        else:
            self.engine = StepwiseEngine(recipe)

    def run(self, job: Job, cancel: threading.Event | None = None) -> Done:
        rollouts: Rollouts = job.rollouts
        if job.n_trees < job.n_parts:
            size, parts = len(rollouts.origins), (job.first, job.first + job.n_trees)
            rollouts = rollouts.take(slice(*(size * part // job.n_parts for part in parts)))
        played = self.engine.play(rollouts)
        return Done(played, int((played.lengths + played.previews).sum()), self.engine.drew)
