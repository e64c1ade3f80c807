"""`check_model`: can the agent plan in this env, and at what cost?"""

import time
from dataclasses import dataclass
from statistics import median
from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone import CloneError, CloneModel, fidelity, layers, observers
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.generators import GlobalGenerators, Slot
from gpr2p_agents.models.clone.simulator import CloneSimulator, State
from gpr2p_agents.models.making import make_env
from gpr2p_agents.models.resolve import resolve_model

_WARM_UP = 20  # steps before an env is cloned, so that most bodies have met the ground


@dataclass(frozen=True)
class ModelReport:
    """What `check_model` found. The measurements are None if the env could not be cloned."""

    env: str
    model: str  # what `model="auto"` plans with; all other fields describe the clone
    problem: str | None = None  # why a clone is refused, and the remedy
    n_steps: int = 0
    max_error: float | None = None  # over observations, rewards and end flags
    stochastic: bool | None = None
    step_seconds: float | None = None
    restore_seconds: float | None = None
    snapshot_seconds: float | None = None

    @property
    def faithful(self) -> bool:
        return self.problem is None

    def __str__(self) -> str:
        exact = f"faithful: exact over {self.n_steps} steps"
        lines = {"env": self.env, "model": self.model}
        lines["clone"] = exact if self.faithful else f"refused. {self.problem}"
        if self.stochastic is not None:
            lines["stochastic"] = "yes" if self.stochastic else "no"
        for name in ("step", "restore", "snapshot"):
            if (seconds := getattr(self, f"{name}_seconds")) is not None:
                lines[name] = f"{seconds * 1e6:.0f} µs"
        return "\n".join(f"{name:<12}{value}" for name, value in lines.items())


def check_model(env: Any, *, n_steps: int = 200, seed: int = 0) -> ModelReport:
    """Replay random actions in restored clones of an env, an env id or a VecEnv's first env.

    The env is never stepped or reset. One that has been seeded is checked from its present state.
    Otherwise the check resets its own copy with `seed`, and also compares the clones with that.
    """
    if n_steps < 1:
        raise InputError(f"n_steps must be at least 1, not {n_steps}.")
    if isinstance(env, str):
        with make_env(env) as made:
            return _check(made, n_steps, seed, ours=True)
    return _check(env, n_steps, seed, ours=False)


def _check(env: Any, n_steps: int, seed: int, ours: bool) -> ModelReport:
    name = getattr(getattr(env, "spec", None), "id", type(env).__name__)
    model = "none"
    caller = GlobalGenerators()
    caller.borrow()  # A reset may draw from them.
    try:
        model = resolve_model(env, "auto").name
        subject, _ = CloneModel(env).row(0)
        # A bare env shows that it was reset only by having a generator.
        if not ours and not (layers.was_reset(subject) and subject.unwrapped._np_random):
            subject, ours = _copy_before_reset(subject), True
        if ours:
            subject.reset(seed=seed)
        clone, capture = CloneModel(subject), Capture(subject)
        simulator, replay = clone.replay(capture, 0, n_steps)
        actions = fidelity.sample_actions(subject.action_space, n_steps)
        costs = _costs(simulator, capture.state, actions)
        error = replay.error
        # The env can be given the clone's random numbers only where it is known how it draws them.
        if ours and (observers.is_stock(simulator) or not replay.stochastic):
            error = max(error, _error_against(subject, actions, seed))
    except CloneError as refusal:
        return ModelReport(name, model, str(refusal))
    finally:
        caller.give_back()
    problem = str(fidelity.unfaithful(error)) if error > 0 else None
    model = clone.name if model == "clone" else model
    return ModelReport(name, model, problem, n_steps, error, replay.stochastic, *costs)


def _copy_before_reset(env: gym.Env) -> gym.Env:
    capture = Capture(env, before_reset=True)
    simulator = capture.blueprint()
    simulator.restore(capture.state, 0)
    simulator.release()
    return simulator.layers[0]


def _error_against(env: gym.Env, actions: list[Any], seed: int) -> float:
    """Step the env beside a clone, taken anew in each episode."""
    error, remaining = 0.0, actions[::-1]
    while remaining:
        env.reset(seed=(seed := seed + 1))
        for action in actions[: seed % 2 * _WARM_UP]:
            if any(env.step(action)[2:4]):
                env.reset(seed=seed)
        capture = Capture(env)
        simulator = capture.blueprint()
        try:
            simulator.restore(capture.state, seed)
            for number, generator in enumerate(capture.generators):
                Slot.of(generator, number).reseed(generator, seed)
            while remaining:
                cloned = simulator.step(action := remaining.pop())
                real = env.step(action)[:4]
                error = max(error, fidelity.difference(cloned, real))
                if any(real[2:]) or any(cloned[2:]):
                    break
        finally:
            simulator.release()
    return error


def _costs(simulator: CloneSimulator, root: State, actions: list[Any]) -> list[float]:
    """The median seconds of a step, a restore and a snapshot."""
    samples, state = [], root
    try:
        for action in actions:
            start = time.perf_counter()
            simulator.restore(state, 0)
            restored = time.perf_counter()
            ended = any(simulator.step(action)[2:])
            stepped = time.perf_counter()
            state = simulator.snapshot()
            samples.append((stepped - restored, restored - start, time.perf_counter() - stepped))
            state = root if ended else state
    finally:
        simulator.release()
    return [median(column) for column in zip(*samples, strict=True)]
