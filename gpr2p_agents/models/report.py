"""`check_model`: the clone's report, whether the env's step compiles, and what it hides."""

import contextlib
import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from gpr2p_agents.models import check
from gpr2p_agents.models.clone import CloneModel, layers
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.generators import GlobalGenerators
from gpr2p_agents.models.copies import first_env
from gpr2p_agents.models.making import make_env
from gpr2p_agents.models.roots import refuse_native
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.unknowns.hidden import find_hidden, remedy_for
from gpr2p_agents.models.unknowns.hooks import has_own_hook
from gpr2p_agents.models.unknowns.known import known_names


@dataclass(frozen=True)
class ModelReport(check.ModelReport):
    """What `check_model` found. The measurements are the clone's, and None if there is none."""

    trace_problem: str | None = None  # what stopped the trace, on which line, and the remedy
    trace_operations: int | None = None  # in one traced step
    hidden: tuple[str, ...] = ()  # attributes that shape rewards, though no observation shows them
    hidden_problem: str | None = None  # why they could not be looked for
    resamples: bool = False  # whether the env has `plan_resample`, so that plans do not read them

    @property
    def traced(self) -> bool:
        return self.trace_operations is not None

    def __str__(self) -> str:
        lines = {}
        if self.traced:
            lines["trace"] = f"{self.trace_operations} operations; agrees with the clone"
        elif self.trace_problem:
            lines["trace"] = f"stopped. {self.trace_problem}"
        if self.hidden:
            remedy = remedy_for(self.hidden)
            lines["hidden"] = (
                f"{', '.join(self.hidden)}: shapes rewards, though no observation has shown it. "
                + ("The env's plan_resample must draw it anew." if self.resamples else remedy)
            )
        elif self.hidden_problem:
            lines["unknowns"] = f"not checked: {self.hidden_problem}"
        else:
            lines["unknowns"] = "none found"
        return "\n".join([super().__str__(), *(f"{name:<12}{x}" for name, x in lines.items())])


def check_model(
    env: Any, *, n_steps: int = 200, seed: int = 0, known: str | Iterable[str] | None = None
) -> ModelReport:
    """Replay random actions in clones of an env, an env id or a VecEnv's first env, and trace it.

    The env is never stepped or reset. One that has been seeded is checked from its present state.
    Otherwise the check resets its own copy with `seed`, and also compares the clones with that.
    The attributes in `known` are not reported as hidden.
    """
    names = known_names(known)
    report = _clone_and_trace(env, n_steps, seed)
    if not (report.faithful or report.tolerated):
        return dataclasses.replace(report, hidden_problem="the clone is refused")
    with make_env(env) if isinstance(env, str) else contextlib.nullcontext(env) as subject:
        hidden, problem = find_hidden(first_env(subject), names, seed)
        resamples = has_own_hook(subject)
    return dataclasses.replace(report, hidden=hidden, hidden_problem=problem, resamples=resamples)


def _clone_and_trace(env: Any, n_steps: int, seed: int) -> ModelReport:
    report = ModelReport(**vars(check.check_model(env, n_steps=n_steps, seed=seed)))
    if not (report.faithful and report.model.startswith("clone")):
        return report
    caller = GlobalGenerators()
    caller.borrow()  # A reset may draw from them.
    try:
        with make_env(env) if isinstance(env, str) else contextlib.nullcontext(env) as subject:
            operations = _traced_operations(subject, report, seed)
    except UntraceableError as refusal:
        return dataclasses.replace(report, trace_problem=str(refusal))
    finally:
        caller.give_back()
    return dataclasses.replace(report, model="traced", trace_operations=operations)


def _traced_operations(env: Any, report: ModelReport, seed: int) -> int:
    from gpr2p_agents.models.traced.cache import TraceCache  # the tracer is slow to import

    subject, _ = CloneModel(env).row(0)
    is_running = layers.was_reset(subject) and subject.unwrapped._np_random is not None
    capture = Capture(subject, before_reset=not is_running)
    refuse_native(report.model, capture.blueprint)
    if not is_running:
        copy = capture.new_env(seed)
        copy.reset(seed=seed)
        capture = Capture(copy)
    cache = TraceCache(subject.action_space, first_check=report.n_steps)
    trace, _ = cache.root(capture.blueprint(), capture.state)
    return len(trace.factory.program.instructions)
