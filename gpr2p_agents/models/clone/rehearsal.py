"""Checks a clone against the real env, by stepping both in a fork of this process.

No other check can try actions of its own on the real env. So this one finds what the copy has lost,
whatever the cause, and what it shares with the real env, before that can come to harm.
"""

import contextlib
import copy
import errno
import gc
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from gpr2p_agents.errors import Gpr2pError
from gpr2p_agents.models.clone import file_guard, sandbox
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.constructing import Constructor
from gpr2p_agents.models.clone.differences import ROUNDING, Difference, differs
from gpr2p_agents.models.clone.engines.base import Engine, blind_spots, caveat_of
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError
from gpr2p_agents.models.clone.fidelity import difference, replay_error
from gpr2p_agents.models.clone.generators import UNSEEDED, GlobalGenerators, Slot, is_global
from gpr2p_agents.models.clone.observers import is_library_env
from gpr2p_agents.models.clone.shared import Saved
from gpr2p_agents.models.clone.simulator import CloneSimulator, State
from gpr2p_agents.models.clone.tables import Table

_SEED = 0
_OUTSIDE = "its step reaches outside this process"
_PARTS_OF_A_STEP = ("the observation", "the reward", "terminated", "truncated")


@dataclass(frozen=True)
class Finding:
    """What a rehearsal showed. With the defaults, the clone did as the real env did."""

    not_compared: str | None = None  # why the real env could not be stepped beside the clone
    refusal: Gpr2pError | None = None
    warning: str | None = None  # that the rehearsal itself could not run
    error: float = 0.0  # the largest difference in an observation, a reward or an end flag
    caveat: str | None = None  # an engine's known reason for that difference
    differing: tuple[str, ...] = ()  # numbers that differ, though no observation or reward did
    handles: frozenset[str] = frozenset()  # attributes that each clone must construct for itself
    scratch: frozenset[str] = frozenset()  # shared arrays that each step fills before it reads them
    writes_to_tables: bool = False
    failed_on: list[Any] = field(default_factory=list)  # actions that only the clone could take


@dataclass
class _Run:
    actions: list[Any] = field(default_factory=list)
    outcomes: list[Any] = field(default_factory=list)
    failure: Exception | None = None  # of the last action, which then has no outcome
    drew_globally: bool = False


def rehearse(capture: Capture, state: State, actions: list[Any]) -> Finding:
    """Take these actions from `state`, which is that of the captured env."""
    try:
        finding = sandbox.result_of_fork(partial(_rehearse, capture, state, actions))
    except sandbox.ForkError as failure:
        return _could_not_run(capture, str(failure))
    if finding.failed_on:
        # The real env raised after the clone ran. If it runs well alone, the clone broke it.
        try:
            sandbox.result_of_fork(partial(_steps_alone, capture, finding.failed_on))
        except sandbox.ForkError as failure:
            return _could_not_run(capture, str(failure))
        return _shared(capture, "something that a clone frees")
    return finding


def _could_not_run(capture: Capture, reason: str) -> Finding:
    """The next check steps a clone in this process, where nothing would shield the real env."""
    problem = (
        f"A clone of {type(capture.layers[-1]).__name__} could not be compared with the env in a "
        f"forked process, since {reason}."
    )
    if capture.blueprint.hooks or is_trusted(capture) or not sandbox.CAN_FORK:
        return Finding(not_compared=reason, warning=f"{problem} It is checked by replay only.")
    refusal = CloneError(
        f"{problem} So a plan might be wrong, or change the real env. To vouch for the clone, "
        f"{USE_HOOKS}. If all the env's state is in its attributes, `get_state()` can return None."
    )
    return Finding(refusal=refusal)


def is_trusted(capture: Capture) -> bool:
    """Whether it runs only library code, whose clones our tests compare with the real env."""
    return is_library_env(capture) and not capture.functions and capture.thread_safe


def _rehearse(capture: Capture, state: State, actions: list[Any]) -> Finding:
    # The global generators are always reseeded here, where that cannot harm the user's.
    build = replace(capture.blueprint, global_random=True)
    base, hooks = capture.layers[-1], capture.blueprint.hooks
    tables = [x for x in state.values.loans.values() if isinstance(x, Table)]
    checksums = [table.checksum() for table in tables]
    before = copy.deepcopy(base.get_state()) if hooks else None
    try:
        simulator = build()
        run = _play(simulator, state, actions)
        drew = simulator.drew()
        again = _play(simulator, state, run.actions)
    except Gpr2pError as refusal:
        return Finding(refusal=refusal)
    except sandbox.Blocked as blocked:
        return _shared(capture, blocked.what)
    except OSError as error:
        is_cut_off = error.errno in (errno.EBADF, errno.ENOTSOCK)
        if is_cut_off and hooks:
            return Finding(not_compared=_OUTSIDE)
        if is_cut_off:
            return _shared(capture, "an open file or socket")
        raise
    if checksums != [table.checksum() for table in tables]:
        return Finding(writes_to_tables=True)
    gap = difference(run.outcomes, again.outcomes)
    if hooks and _state_has_changed(base, before):
        with contextlib.suppress(Exception):
            base.set_state(before)  # in case it lies outside this process
        return _simulator_attributes(capture)
    changes = capture.shared.changes()
    if refusal_to_share := capture.shared.put_back():
        if not gap and _are_scratch(changes, simulator, state, run):
            return Finding(scratch=frozenset(saved.name for saved in changes))
        return Finding(refusal=refusal_to_share, error=gap)
    if gap:
        return Finding(refusal=replay_error(gap, capture.engines), error=gap)

    has_unknown_noise = hooks or any(capture.blueprint.handles)
    if hooks and hasattr(base, "reseed"):
        drew = True
    hides_noise = any(engine.hides_noise for engine in capture.engines)
    # If the env also holds a global generator in an attribute, a clone has two separate ones.
    splits_stream = run.drew_globally and any(map(is_global, capture.generators))
    if (drew and has_unknown_noise) or hides_noise or splits_stream:
        return Finding(not_compared="a clone cannot be given the env's own random numbers")
    # Collecting a clone may free something of the real env's. Engines are too slow to rebuild.
    if not capture.engines:
        del simulator
        gc.collect()
        simulator = build()
    return _against_real(capture, simulator, state, run)


def _are_scratch(changes: list[Saved], simulator: CloneSimulator, state: State, run: _Run) -> bool:
    """Whether each step overwrites all of these arrays before it reads them."""
    arrays = [x.array for x in changes if x.array is not None and x.array.dtype.kind == "f"]
    if len(arrays) < len(changes) or not run.outcomes:
        return False
    simulator.restore(state, _SEED)
    for action, outcome in zip(run.actions, run.outcomes, strict=False):
        for array in arrays:
            array.fill(np.nan)
        try:
            with sandbox.confined():
                is_same = not difference(simulator.step(action), outcome)
        except Exception:
            return False
        if not is_same or any(np.isnan(array).any() for array in arrays):
            return False
    return True


def _state_has_changed(env: Any, state: Any) -> bool:
    try:
        return differs(state, env.get_state())
    except Exception:  # It worked before the clone ran.
        return True


def _play(simulator: CloneSimulator, state: State, actions: list[Any]) -> _Run:
    """Until the episode ends, or a step raises."""
    run = _Run()
    try:
        simulator.restore(state, _SEED)
        start = GlobalGenerators.position()
        for number, action in enumerate(actions):
            if (action := simulator.allowed(action, number)) is None:
                break
            run.actions.append(action)
            # With hooks, a clone has a simulator of its own to reach.
            with sandbox.confined(not simulator.blueprint.hooks):
                outcome = simulator.step(action)
            run.outcomes.append(copy.deepcopy(outcome))
            run.drew_globally = GlobalGenerators.position() != start
            if any(outcome[2:]):
                break
    except (OSError, Gpr2pError):
        raise
    except Exception as error:
        run.failure = error
    finally:
        simulator.release()
    return run


def _against_real(capture: Capture, simulator: CloneSimulator, state: State, run: _Run) -> Finding:
    """Step the fork's real env through the clone's run, and compare the outcomes and the ends."""
    render_mode = capture.layers[-1].render_mode
    real = _seeded_like_a_clone(capture)
    wrong: list[str] = []
    error, caveat, n_steps = 0.0, None, 0
    try:
        for action, cloned in zip_longest(run.actions, run.outcomes):
            caveat = caveat or caveat_of(capture.engines)
            outcome = _step_real(real, action)
            if cloned is None:
                return Finding(refusal=_only_the_clone_fails(render_mode, run.failure))
            n_steps += 1
            errors = list(map(difference, outcome, cloned))
            error = max(error, *errors)
            wrong = [name for name, x in zip(_PARTS_OF_A_STEP, errors, strict=True) if x > ROUNDING]
            caveat = caveat or caveat_of(capture.engines)
            if wrong:
                break
    except (sandbox.Blocked, OSError):  # The clone's own steps have done no harm.
        return Finding(not_compared=_OUTSIDE)
    except Exception as failure:
        clone_failed_too = n_steps == len(run.outcomes)
        failed_on = [] if clone_failed_too else run.actions[: n_steps + 1]
        return Finding(not_compared=f"its step raises {failure!r}", failed_on=failed_on)

    moved = Capture(real, handles=capture.blueprint.handles[-1])
    found = _repeatable_differences(moved, simulator, state, run.actions[:n_steps])
    readings = tuple(name for engine in capture.engines for name in engine.readings())
    is_in_physics = any(x.path.startswith(readings) for x in found) if found else bool(wrong)
    if caveat and is_in_physics:
        return Finding(error=error, caveat=caveat)
    if wrong:
        names = [x.path for x in found[:3]] + wrong
        return Finding(refusal=mismatch_error(names, capture.engines), error=error)
    return Finding(error=error, differing=tuple(x.path for x in found if x.in_numbers))


def _repeatable_differences(
    moved: Capture, simulator: CloneSimulator, state: State, taken: list[Any]
) -> list[Difference]:
    """Differences from the real env in which two runs of the clone agree, as clocks would not."""
    _play(simulator, state, taken)
    first = Capture(simulator.layers[0], handles=simulator.blueprint.handles[-1])
    _play(simulator, state, taken)
    unrepeatable = set(first.differences(simulator))
    return [found for found in moved.differences(simulator) if found not in unrepeatable]


def _seeded_like_a_clone(capture: Capture) -> Any:
    """The real env, without its recorders, about to draw what a clone draws."""
    for outer, inner in pairwise(capture.layers):
        outer.env = inner
    base = capture.layers[-1]
    vars(base).update({"_np_random": base._np_random or UNSEEDED, "_np_random_seed": _SEED})
    if base.render_mode == "human":
        vars(base)["render_mode"] = None
    for space in capture.spaces:
        space._np_random = UNSEEDED
    numbered = list(enumerate([*capture.generators, UNSEEDED]))
    # Seed sequences come last, since reseeding a generator also reseeds the one that it came from.
    numbered.sort(key=lambda pair: isinstance(pair[1], np.random.SeedSequence))
    GlobalGenerators().reseed(_SEED)  # first, since the env may hold one, as `scipy.stats` does
    for number, generator in numbered:
        Slot.of(generator, number).reseed(generator, _SEED)
    return capture.layers[0]


def _step_real(env: Any, action: Any) -> tuple[Any, ...]:
    with sandbox.confined():
        observation, reward, terminated, truncated, _ = env.step(copy.deepcopy(action))
    return observation, np.asarray(reward).item(), bool(terminated), bool(truncated)


def _steps_alone(capture: Capture, actions: list[Any]) -> None:
    env = _seeded_like_a_clone(capture)
    for action in actions:
        _step_real(env, action)


def _simulator_attributes(capture: Capture) -> Finding:
    """The attributes that name the env's simulator: those that differ between two new envs."""
    constructor = Constructor.of(capture.layers[-1])
    try:
        envs = [constructor.build(reset=True) for _ in range(2)]
    except CloneError as error:
        return Finding(refusal=error)
    first, second = map(vars, envs)
    handles = frozenset(name for name in first if differs(first[name], second.get(name)))
    if handles - capture.blueprint.handles[-1]:
        return Finding(handles=handles)
    refusal = CloneError(
        f"Stepping a copy of {constructor.cls.__name__} changes what the real env's "
        "`get_state()` returns, so the two share a simulator. Let the constructor start one for "
        "each env and keep it in an attribute, or pass your own `model=`."
    )
    return Finding(refusal=refusal)


def _shared(capture: Capture, what: str) -> Finding:
    return Finding(refusal=file_guard.refusal(type(capture.layers[-1]), what))


def _only_the_clone_fails(render_mode: str | None, failure: Exception | None) -> CloneError:
    if render_mode is None:
        return mismatch_error([f"that its step raises {failure!r}"])
    return CloneError(
        f"A clone's step raises {failure!r}, and the env's own does not. A clone has "
        f"`render_mode=None` where the env has {render_mode!r}, so it cannot observe rendered "
        f"frames. Make the env observe its state instead. If it does already, {USE_HOOKS}."
    )


def mismatch_error(names: list[str], engines: Iterable[Engine] = ()) -> CloneError:
    return CloneError(
        "The env cannot be cloned faithfully: after the same actions, a clone differs from it in "
        f"{', '.join(names)}. Something that its step uses is lost in copying, or still belongs to "
        "the real env, such as a callback or a native simulator. Keep it in plain attributes, or "
        f"{USE_HOOKS}.{blind_spots(engines)}"
    )
