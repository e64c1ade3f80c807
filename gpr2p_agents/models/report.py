"""`check_model`: the clone's report, and whether the env's step compiles."""

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import Any

from gpr2p_agents.models import check
from gpr2p_agents.models.clone import CloneModel, layers
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.generators import GlobalGenerators
from gpr2p_agents.models.making import make_env
from gpr2p_agents.models.traced.errors import UntraceableError


@dataclass(frozen=True)
class ModelReport(check.ModelReport):
    """What `check_model` found. The measurements are the clone's, and None if there is none."""

    trace_problem: str | None = None  # what stopped the trace, on which line, and the remedy
    trace_operations: int | None = None  # in one traced step

    @property
    def traced(self) -> bool:
        return self.trace_operations is not None

    def __str__(self) -> str:
        if self.traced:
            verdict = f"{self.trace_operations} operations; agrees with the clone"
        elif self.trace_problem:
            verdict = f"stopped. {self.trace_problem}"
        else:
            return super().__str__()
        return f"{super().__str__()}\n{'trace':<12}{verdict}"


def check_model(env: Any, *, n_steps: int = 200, seed: int = 0) -> ModelReport:
    """Replay random actions in clones of an env, an env id or a VecEnv's first env, and trace it.

    The env is never stepped or reset. One that has been seeded is checked from its present state.
    Otherwise the check resets its own copy with `seed`, and also compares the clones with that.
    """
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
    from gpr2p_agents.models.traced.library import Library  # the tracer is slow to import
    from gpr2p_agents.models.traced.model import refuse_native

    subject, _ = CloneModel(env).row(0)
    is_running = layers.was_reset(subject) and subject.unwrapped._np_random is not None
    capture = Capture(subject, before_reset=not is_running)
    refuse_native(report.model, capture.blueprint)
    if not is_running:
        copy = capture.blueprint()
        copy.restore(capture.state, seed)
        copy.release()
        copy.layers[0].reset(seed=seed)
        capture = Capture(copy.layers[0])
    library = Library(subject.action_space, first_check=report.n_steps)
    trace, _ = library.root(capture.blueprint(), capture.state)
    return len(trace.factory.program.instructions)
