"""The decisions that are made before a control loop starts, and are not acted on."""

import gc
import warnings
from dataclasses import replace

import numpy as np

from gpr2p_agents.actions import action_box
from gpr2p_agents.decision import Decision
from gpr2p_agents.planner import Planner, Request

_SMALL_BUDGET, _SMALL_EPISODE = 1000, 8  # steps
_HEAD_START_ROUNDS = 0.03, 0.06, 0.12, 0.25, 0.5, 1.0  # seconds; the allocation adapts between them
_N_TIMINGS = 3
_TIMING_SECONDS = 0.3  # to outlast BLAS's threads, which spin for a while after the clone's check
_COPY_SHARES = 1 / 4, 1 / 2
"""Of a budget that a search keeps to, the most that goes to copying the env. The second is for a
compiled model, whose rollouts take a small part of that time."""


def warm_up(planner: Planner, request: Request) -> None:
    settings = planner.settings
    if settings.search == "adaptive":
        _run_all_code(planner, request)
    with warnings.catch_warnings(action="ignore"):
        if settings.search == "tree":
            planner.decide(request)
        elif settings.time_budget is not None:
            _prepare_for_deadline(planner, request, settings.time_budget)
    planner.warned.clear()
    planner.note_action(None, request.row)  # or a reset would look like a fault of the clone
    if settings.time_budget is not None:
        gc.collect()  # Compiling leaves so many new objects that Python would soon stop for it.


def _run_all_code(planner: Planner, request: Request) -> None:
    """A short episode's first decision, with noise and disturbances, reaches every kernel."""
    unhurried = replace(
        planner.settings, time_budget=None, step_budget=_SMALL_BUDGET, n_trials=None
    )
    small = planner.with_settings(replace(unhurried, stochastic=True))
    small.disturbance = np.zeros(action_box(planner.action_space).shape)
    small.decide(request._replace(steps_left=_SMALL_EPISODE))


def _prepare_for_deadline(planner: Planner, request: Request, budget: float) -> None:
    def decisions(*durations: float) -> list[Decision]:
        return [
            planner.decide(_again(request, k, seconds / budget))
            for k, seconds in enumerate(durations)
        ]

    settings, guide, deadlines = planner.settings, planner.guide, planner.deadlines
    deadlines.head_start, steps = None, 0
    is_counted = settings.step_budget or settings.n_trials
    if guide is None and settings.look_ahead and settings.carry_plan and not is_counted:
        steps = sum(decision.n_steps for decision in decisions(*_HEAD_START_ROUNDS))
        deadlines.head_start = planner.memory.searches.pop(request.row)
    if guide is not None:
        copying = _seconds_without_search(planner, request)
        is_compiled = planner.recipe_for(planner.model.factory, planner.stochastic).compiled
        deadlines.has_time = copying < _COPY_SHARES[is_compiled] * budget
    deadlines.forget_overruns()
    decisions(*[budget] * _N_TIMINGS)
    deadlines.uncounted_steps = steps
    planner.memory.sightings.clear()  # The next decision begins an episode, at this state too.


def _seconds_without_search(planner: Planner, request: Request) -> float:
    """The median of decisions by the policy alone."""
    hurried, times = planner.with_settings(planner.settings), list[float]()
    hurried.deadlines.has_time = False
    while len(times) < _N_TIMINGS or sum(times[1:]) < _TIMING_SECONDS:  # the first checks the clone
        times.append(hurried.decide(_again(request, len(times), share=0.0)).search_time)
    return float(np.median(times))


def _again(request: Request, serial: int, share: float) -> Request:
    """At one state. Each decision goes on from the one before."""
    return request._replace(episode_start=serial == 0, serial=serial, share=share)
