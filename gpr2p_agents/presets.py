"""The settings behind `preset="tuned"` and `preset="paper"`, by compiled model."""

from dataclasses import fields
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.errors import InputError
from gpr2p_agents.names import choose
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import action_box

PRESETS = ("tuned", "paper")

_PLAIN_UCT = dict.fromkeys(("refine", "normalize_values", "guide_widening", "common_noise"), False)
# The paper's table. A state widening of 1 with the power 0 stands for its N/A: one successor.
_TABLE: dict[str, dict[str, Any]] = {
    "lunar_lander": {
        "exploration": 7,
        "action_widening": 2,
        "action_widening_power": 0.4,
        "state_widening": 1,
        "state_widening_power": 0,
        "vote_phi": 25,
        "merge_phi": 1.5,
        "signal_variance": 0.054,
        "length_scale": 2.71,
        "noise_variance": 0.899,
        "min_visits": {15: 1, 30: 4, 60: 6, 120: 8},
    },
    "mountain_car": {
        "exploration": 2,
        "action_widening": 5,
        "action_widening_power": 0.2,
        "state_widening": 1,
        "state_widening_power": 0,
        "vote_phi": 5,
        "merge_phi": 5,
        "signal_variance": 0.054,
        "length_scale": 2.71,
        "noise_variance": 0.899,
        "min_visits": {15: 1, 30: 3, 60: 5, 120: 7},
    },
    "pendulum": {
        "exploration": 2,
        "action_widening": 5,
        "action_widening_power": 0.12,
        "state_widening": 1,
        "state_widening_power": 0,
        "vote_phi": 25,
        "merge_phi": 5,
        "signal_variance": 0.5,
        "length_scale": 2.5,
        "noise_variance": 0.1,
        "min_visits": {15: 1, 20: 1, 30: 4, 40: 5},
    },
    "navigation": {
        "exploration": 10,
        "action_widening": 2,
        "action_widening_power": 0.7,
        "state_widening": 1.2,
        "state_widening_power": 0.2,
        "vote_phi": 25,
        "merge_phi": 1,
        "signal_variance": 0.284,
        "length_scale": 2.61,
        "noise_variance": 0.899,
        "min_visits": 1,
    },
}
# What the paper leaves open, the same for all methods.
_OPEN_CHOICES: dict[str, dict[str, Any]] = {
    "lunar_lander": {"horizon": 250, "gamma": 0.99, "hold": 3, "rollout_noise": 0.0},
    "mountain_car": {"horizon": 150, "gamma": 0.99, "rollout_noise": 0.5},
    "pendulum": {"horizon": 20, "gamma": 0.99},
    "navigation": {"horizon": 20, "gamma": 0.95},
}
_TUNED: dict[str, dict[str, Any]] = {
    "lunar_lander": {
        "n_trials": 60,
        "horizon": 200,
        "gamma": 0.995,
        "hold": 3,
        "rollout_noise": 0.0,
        "state_widening_power": 1.0,
    },
    "mountain_car": {"n_trials": 150, "horizon": 300, "gamma": 0.9999, "smoothness": 20},
    "pendulum": {
        "n_trials": 240,
        "horizon": 45,
        "gamma": 1.0,
        "smoothness": 25,
        "length_scale": 0.3,
    },
    "navigation": {
        "n_trials": 400,
        "horizon": 15,
        "gamma": 0.97,
        "exploration": 0.1,
        "action_widening": 2.0,
        "state_widening_power": 1.0,
        "signal_variance": 0.4,
        "noise_variance": 0.75,
    },
}


def resolve_settings(
    preset: str, task: str | None, compiled: bool, space: spaces.Space, explicit: dict[str, Any]
) -> Settings:
    """The preset for a task (None if unknown), overridden by the explicit keywords."""
    names = [item.name for item in fields(Settings)]
    given = {choose("setting", key, names): value for key, value in explicit.items()}
    given = {name: value for name, value in given.items() if value is not None}
    values = _scaled_to(space)
    if choose("preset", preset, PRESETS) == "paper":
        values |= _PLAIN_UCT | {"aggregator": "gpr2p", "exploration": 2.0}
        if task is not None:
            values |= _TABLE[task] | _OPEN_CHOICES[task]
    elif task is not None:
        values |= _TUNED[task]
        if not compiled:  # the task's budget assumes compiled speed
            values.pop("n_trials", None)
    if isinstance(space, spaces.Discrete):
        if given.get("refine"):
            raise InputError("refine varies continuous actions; leave it out for discrete ones.")
        values |= {"aggregator": "majority_vote", "refine": False}
    if "time_budget" in given:
        values["n_trials"] = None
    if isinstance(given.get("horizon"), int):
        values["hold"] = max(min(values.get("hold", 1), given["horizon"]), 1)
    return Settings(**values | given)


def _scaled_to(space: spaces.Space) -> dict[str, Any]:
    """Distances between actions grow with the box, so the defaults that measure them do too."""
    low, high = action_box(space)
    radius = float(np.linalg.norm(high - low)) / 2 or 1.0
    return {
        "length_scale": Settings.length_scale * radius,
        "vote_phi": Settings.vote_phi / radius**2,
        "merge_phi": Settings.merge_phi / radius**2,
    }
