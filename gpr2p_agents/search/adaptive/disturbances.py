"""Where real steps keep missing the model's forecasts, plans are made with disturbances.

As in offset-free MPC (Pannocchia and Rawlings, 2003), a miss is put down to a disturbance of the
action: the change to it that would have brought the forecast closest. That needs no access to the
state, so it serves every kind of model. A discrete choice just slips now and then.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.blas import one_blas_thread
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.rollouts.control import key_after
from gpr2p_agents.search.adaptive.simulation import Simulation, sample_pushes
from gpr2p_agents.search.layout import INTEGER, KIND, NO_MASK, conform, conform_rows, half_widths_of
from gpr2p_agents.search.protocols import RUNNING

WARNING = (
    "The real steps keep missing the model's forecasts, so the simulator differs from the plant, "
    "or your loop changes the actions. From now on, plans allow for disturbances of the measured "
    "size. To do better, correct the simulator, or draw its unsure "
    "parameters with resample=."
)


@dataclass(frozen=True)
class DisturbanceSettings:
    n_samples: int = 8
    """Of the forecast of a model with noise."""
    windows: tuple[int, int] = (8, 48)
    """The last steps that count, without noise in the model and with it."""
    fewest_misses: tuple[int, int] = (3, 16)
    significance: float = 6.0
    """The standard errors of a mean miss that noise is not taken to explain."""
    rounding: float = 1e-5
    """Of the largest feature. Observations are often float32."""
    probe: float = 0.02
    """The change to an action that measures its effect, in half widths of the box."""
    negligible: float = 0.002
    """A spread, likewise."""
    slip: float = 0.5
    """The spread of a whole number. It then slips to each neighbour in one step of six."""


SETTINGS = DisturbanceSettings()


class Forecast(NamedTuple):
    """What the last action was to lead to."""

    action: np.ndarray
    history_key: np.uint64
    before: np.ndarray  # (F,)
    outcomes: np.ndarray  # (n, F) of the samples in which the episode went on

    @classmethod
    def of(cls, sim: Simulation, action: np.ndarray) -> "Forecast":
        scenarios = sim.scenarios(SETTINGS.n_samples if sim.random else 1)
        played = sim.play(Candidate(action[None]), 1, scenarios, disturbed=False)
        key = np.uint64(key_after(sim.history_key, sim.features, action))
        return cls(action, key, sim.features, played.last.features[played.ends == RUNNING])

    def allows(self, features: np.ndarray) -> bool:
        """Whether the env may have gone on, rather than been reset."""
        if not len(self.outcomes) or features.shape != self.before.shape:
            return False
        with np.errstate(invalid="ignore"):
            points = np.nan_to_num(
                np.vstack([self.before, features, self.outcomes]) - self.outcomes[0]
            )
        moved, missed, *scattered = np.linalg.norm(points, axis=1)
        return bool(missed <= 3 * max(scattered) + 0.3 * moved + 1e-6)


class Disturbances:
    """Of one episode."""

    def __init__(self) -> None:
        self._misses = deque[np.ndarray](maxlen=max(SETTINGS.windows))
        self._pushes = deque[np.ndarray](maxlen=max(SETTINGS.windows))
        self.are_present = False
        self.estimate: np.ndarray | None = None  # (2, D) their mean and spread

    def note(self, earlier: Simulation, forecast: Forecast, features: np.ndarray) -> None:
        """`earlier` made the forecast, and `features` came of the real step."""
        if not len(forecast.outcomes) or features.shape != forecast.before.shape:
            return
        with np.errstate(invalid="ignore"):
            miss = np.nan_to_num(features - forecast.outcomes.mean(axis=0), posinf=0, neginf=0)
        size = np.abs(features[np.isfinite(features)]).max(initial=0.0)
        self._misses.append(miss * (np.abs(miss) > SETTINGS.rounding * size))
        self.are_present = self._keep_missing(earlier.random, self.are_present)
        # Whole numbers that differ are moves by someone else, not the errors of a plant's model.
        if not self.are_present or (miss == np.rint(miss)).all():
            self.estimate = None
            return
        self._pushes.append(_push(earlier, forecast.action, miss))
        pushes = np.array(self._pushes)[-SETTINGS.windows[earlier.random] :]
        mean, variance = pushes.mean(axis=0), pushes.var(axis=0)
        # A mean that chance could explain is shrunk. A model's own noise is in its plans already.
        mean *= np.square(mean) / (np.square(mean) + variance / len(pushes) + 1e-300)
        spread = np.sqrt(variance) * (not earlier.random)
        is_large = spread > SETTINGS.negligible * earlier.half_widths
        slips = SETTINGS.slip * (earlier.layout[KIND] >= INTEGER) * (not earlier.random)
        self.estimate = np.array([mean, spread * is_large + slips])

    def has_predicted(self, is_random: bool) -> bool:
        """Whether the model has forecast the last real step, as far as noise lets that be told."""
        return bool(self._misses) and not (
            self.are_present if is_random else self._misses[-1].any()
        )

    def _keep_missing(self, is_random: bool, did_so: bool) -> bool:
        misses = np.array(self._misses)[-SETTINGS.windows[is_random] :]
        n_misses = misses.any(axis=1).sum()
        if n_misses < SETTINGS.fewest_misses[is_random]:
            return False
        if not is_random:
            return bool(2 * n_misses > len(misses))
        # A feature that rarely jumps has a skewed miss, so only those that always vary count.
        misses = misses[:, [len(set(column)) == len(column) for column in misses.T.tolist()]]
        errors = misses.std(axis=0, ddof=1) / np.sqrt(len(misses))
        significance = SETTINGS.significance / (1 + did_so)
        return bool((np.abs(misses.mean(axis=0)) > significance * errors).any())


def load_code(layout: np.ndarray) -> None:
    """The kernels that play disturbances, which would otherwise compile in mid-episode."""
    pushes = sample_pushes(np.zeros_like(layout[:2]), np.zeros(1, np.uint64), 1)
    conform(layout, pushes[0, 0], NO_MASK)
    conform_rows(layout, pushes[0], NO_MASK[None])


def _push(sim: Simulation, action: np.ndarray, miss: np.ndarray) -> np.ndarray:
    """(D,) the change to `action` that best explains the miss, by least squares."""
    layout, half_widths = sim.layout, half_widths_of(sim.layout, np.abs(action))
    inward = np.where(action > sim.centre, -1, 1) * (layout[KIND] < INTEGER)
    changes = np.diag(SETTINGS.probe * half_widths * inward)
    family = Candidate(np.vstack([action, action + changes])[:, None])
    features = sim.play(family, 1, sim.scenarios(1), disturbed=False).last.features
    effects = np.nan_to_num(features[1:] - features[0], posinf=0, neginf=0)
    with one_blas_thread():
        amounts = np.linalg.lstsq(effects.T, miss, rcond=1e-3)[0]
    return np.clip(amounts * changes.diagonal(), -half_widths, half_widths)
