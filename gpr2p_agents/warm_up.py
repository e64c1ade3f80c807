"""The decisions that are made before a control loop starts, and are not acted on."""

import gc
import warnings
from dataclasses import replace

import numpy as np

from gpr2p_agents.decision import Decision
from gpr2p_agents.planner import Planner, Request
from gpr2p_agents.search.adaptive import disturbances
from gpr2p_agents.search.adaptive.blas import one_blas_thread
from gpr2p_agents.search.layout import make_layout

_SMALL_BUDGET, _SMALL_EPISODE = 1000, 8  # steps
_HEAD_START_ROUNDS = 0.03, 0.06, 0.12, 0.25, 0.5, 1.0  # seconds; the allocation adapts between them
_N_TIMINGS = 3
_TIMING_SECONDS = 0.3  # to outlast BLAS's threads, which spin for a while once started
_COPY_SHARES = 1 / 4, 1 / 2
"""Of a budget that a search keeps to, the most that goes to copying the env. The second is for a
compiled model, whose rollouts take a small part of that time."""


def load_code(planner: Planner, request: Request) -> None:
    """One decision checks the model. A short episode's first, with noise, reaches the kernels."""
    if planner.settings.search == "tree":
        with warnings.catch_warnings(action="ignore"):
            planner.decide(request)
    else:
        unhurried = replace(planner.settings, time_budget=None, n_trials=None, stochastic=True)
        small = planner.with_settings(replace(unhurried, step_budget=_SMALL_BUDGET))
        small.decide(request._replace(steps_left=_SMALL_EPISODE))
        disturbances.load_code(make_layout(planner.action_space))
    _forget(planner, request)


def prepare_for_deadline(planner: Planner, request: Request, budget: float) -> None:
    """Nothing may fork from here on: BLAS then starts its threads anew, which spin for a while."""
    if planner.settings.search == "adaptive":
        with one_blas_thread():
            pass  # It starts them now, and not in the control loop.
        with warnings.catch_warnings(action="ignore"):
            _rehearse(planner, request, budget)
        _forget(planner, request)
    gc.collect()  # Compiling leaves so many new objects that Python would soon stop for it.


def _forget(planner: Planner, request: Request) -> None:
    planner.warned.clear()
    planner.note_action(None, request.row)  # or a reset would look like a fault of the clone


def _rehearse(planner: Planner, request: Request, budget: float) -> None:
    def decisions(*durations: float) -> list[Decision]:
        return [
            planner.decide(_again(request, k, seconds / budget))
            for k, seconds in enumerate(durations)
        ]

    settings, guide, deadlines = planner.settings, planner.guide, planner.deadlines
    deadlines.head_start, steps = None, 0
    has_head_start = settings.look_ahead and settings.carry_plan
    has_head_start &= not (settings.step_budget or settings.n_trials)
    if guide is not None:
        copying = _seconds_without_search(planner, request)
        is_compiled = planner.recipe_for(planner.model.factory, planner.stochastic).compiled
        deadlines.has_time = copying < _COPY_SHARES[is_compiled] * budget
        # Two seconds of costly steps would add nothing to what `learn` has found.
        has_head_start &= is_compiled and deadlines.has_time
    if has_head_start:
        steps = sum(decision.n_steps for decision in decisions(*_HEAD_START_ROUNDS))
        deadlines.head_start = planner.memory.searches.pop(request.row)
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
