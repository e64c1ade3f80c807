"""`check_model`: can the agent plan in this env, and at what cost?"""

import copy
import time
from dataclasses import dataclass
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone import CloneError, CloneModel, fidelity, layers, observers
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.differences import ROUNDING
from gpr2p_agents.models.clone.engines.base import caveat_of
from gpr2p_agents.models.clone.first_masks import mask_after_reset
from gpr2p_agents.models.clone.generators import GlobalGenerators, Slot
from gpr2p_agents.models.clone.loans import Lender
from gpr2p_agents.models.clone.masks import allowed, count_flags, sample_actions
from gpr2p_agents.models.clone.simulator import CloneSimulator, State
from gpr2p_agents.models.copies import shown_mask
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
    tolerated: bool = False  # The problem is the simulator's own, so the agent only warns of it.
    not_compared: str | None = None  # why the clone was checked by replay only

    @property
    def faithful(self) -> bool:
        return self.problem is None

    def __str__(self) -> str:
        exact = f"faithful: exact over {self.n_steps} steps"
        if self.not_compared:
            exact += f" of replay, but not compared with the env, since {self.not_compared}"
        lines = {"env": self.env, "model": self.model}
        verdict = "inexact" if self.tolerated else "refused"
        lines["clone"] = exact if self.faithful else f"{verdict}. {self.problem}"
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
    shared = None
    try:
        model = resolve_model(env, "auto").name
        subject, _ = CloneModel(env).row(0)
        # A bare env shows that it was reset only by having a generator.
        if not ours and not (layers.was_reset(subject) and subject.unwrapped._np_random):
            before_reset = Capture(subject, before_reset=True)
            subject, ours, shared = before_reset.new_env(seed=0), True, before_reset.shared
        if ours:
            mask = _mask_of(subject, *subject.reset(seed=seed))
        else:
            mask = mask_after_reset(Capture(subject, lender=Lender()))
        clone = CloneModel(subject)
        clone.allow(mask)
        capture, finding = clone.rehearse(clone.capture(0), 0, n_steps)
        if finding.refusal:  # Its steps may harm the env, so none is taken here.
            error = finding.error or None
            return ModelReport(name, model, str(finding.refusal), n_steps, error)
        simulator, replay = clone.replay(capture, 0, n_steps)
        actions = sample_actions(subject.action_space, n_steps)
        with capture.shared.protected():
            root = capture.state._replace(mask=mask)
            step, restore, snapshot = _costs(simulator, root, actions)
        error = max(replay.error, finding.error)
        # The env can be given the clone's random numbers only where it is known how it draws them.
        is_known = observers.is_library_env(simulator) or not replay.stochastic
        if ours and is_known and clone.thread_safe and not finding.caveat:
            error = max(error, _error_against(clone, actions, seed))
    except CloneError as refusal:
        return ModelReport(name, model, str(refusal))
    finally:
        caller.give_back()
        if shared:  # The copy has been reset and stepped.
            shared.undo()
    problem = caveat = None
    if replay.error > 0 or error > ROUNDING:
        caveat = replay.caveat if replay.error else finding.caveat or caveat_of(simulator.engines)
        problem = caveat or str(fidelity.replay_error(error, simulator.engines))
    model = clone.name if model == "clone" else model
    return ModelReport(
        name,
        model,
        problem,
        n_steps,
        error,
        replay.stochastic,
        step,
        restore,
        snapshot,
        tolerated=bool(caveat),
        not_compared=finding.not_compared,
    )


def _mask_of(env: gym.Env, observation: Any, info: dict[str, Any]) -> Any:
    return shown_mask(env, observation, info, count_flags(env.action_space))


def _error_against(clone: CloneModel, actions: list[Any], seed: int) -> float:
    """Step our own env beside a clone, taken anew in each episode."""
    env, space = clone.env, clone.env.action_space
    error, remaining = 0.0, actions[::-1]
    while remaining:
        observation, info = env.reset(seed=(seed := seed + 1))
        for action in actions[: seed % 2 * _WARM_UP]:
            if (action := allowed(action, space, _mask_of(env, observation, info), seed)) is None:
                break
            observation, _, terminated, truncated, info = env.step(copy.deepcopy(action))
            if terminated or truncated:
                observation, info = env.reset(seed=seed)
        capture = clone.capture(0, lend=False)
        simulator = capture.blueprint()
        try:
            simulator.restore(capture.state, seed)
            for number, generator in enumerate(capture.generators):
                Slot.of(generator, number).reseed(generator, seed)
            while remaining:
                mask = _mask_of(env, observation, info)
                action = allowed(remaining.pop(), space, mask, len(remaining))
                if action is None:
                    break
                cloned = simulator.step(action)
                observation, reward, *ended, info = env.step(copy.deepcopy(action))
                real = observation, np.asarray(reward).item(), *ended
                error = max(error, fidelity.difference(cloned, real))
                if any(ended) or any(cloned[2:]):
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
            action = simulator.allowed(action, 0)
            chosen = time.perf_counter()
            ended = action is None or any(simulator.step(action)[2:])
            stepped = time.perf_counter()
            state = simulator.snapshot()
            samples.append((stepped - chosen, restored - start, time.perf_counter() - stepped))
            state = root if ended else state
    finally:
        simulator.release()
    return [median(column) for column in zip(*samples, strict=True)]
