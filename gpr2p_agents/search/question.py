"""What a search is asked at one decision, and what it answers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.repeats import Motion
from gpr2p_agents.search.messages import Recipe, Runner


class Question(NamedTuple):
    state: Any
    observation: Any
    seen: np.ndarray  # the observation's numbers
    mask: np.ndarray | None  # the choices that are allowed now
    seed: int
    motion: Motion
    repeatable: bool  # whether it may be asked again
    is_repeat: bool  # of the last question, which must then get the same answer
    is_copy: bool  # whether the model is the env itself, cloned or traced
    steps_left: int | None  # before the episode's time limit
    seconds: float | None  # under a time budget
    may_search: bool = True  # unless that budget is too short, so that the guide's policy must act
    is_edited: bool = False  # whether the env is newly other than its last step would have left it
    guide: Any = None  # that `learn` has trained
    head_start: Any = None  # a search that `warm_up` has run, for a new episode to go on from
    on_progress: Callable[[int, float], None] | None = None  # is told the steps and the share done


class Answer(NamedTuple):
    statistics: RootStatistics
    n_trials: int
    n_steps: int
    drew: bool  # whether a trial drew a random number
    is_flat: bool  # whether all trials were worth the same
    # Flat actions (T, D) from the root that met an ending or a jump in reward. A traced model is
    # held to the clone on them, as it is on the chosen plan.
    probes: tuple[np.ndarray, ...] = ()
    warnings: tuple[str, ...] = ()  # the user is told of each once


class Outlook(NamedTuple):
    """What the search expects to follow a decision."""

    actions: np.ndarray  # (T, D) flat, from the decision's own action on
    value: float  # their discounted return
    rewards: np.ndarray | None  # (T,)
    proposer: str = "uct"


class Search(Protocol):
    """The search for one env. It remembers what it has found for as long as an episode runs."""

    def ask(self, question: Question, recipe: Recipe, run: Runner) -> Answer:
        """Grow the trees."""

    def commit(self, action: np.ndarray) -> Outlook:
        """Hear the flat action that the aggregator made of the last answer."""
