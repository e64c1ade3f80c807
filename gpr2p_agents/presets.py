"""The settings behind `preset="tuned"` and `preset="paper"`, and which search they select."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import action_box, has_distances
from gpr2p_agents.errors import InputError
from gpr2p_agents.names import choose
from gpr2p_agents.settings import SEARCHES, TREE_SETTINGS, Settings

PRESETS = ("tuned", "paper")

_FAR_GAMMA = 0.9995  # a reward hundreds of steps away still counts, and sooner is still better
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


class Situation(NamedTuple):
    """What the defaults depend on."""

    space: spaces.Space
    task: str | None  # which of the known tasks the env is, if any
    compiled: bool  # whether the tree search would run compiled
    has_network: bool  # a hook that is called in batches, which only the adaptive search does
    has_compiled_policy: bool  # which only the tree search can call
    has_hooks: bool
    resamples: bool = False  # whether the root is a belief, which only the adaptive search takes
    has_guide: bool = False  # from `learn`, which only the adaptive search reads


def resolve_settings(preset: str, situation: Situation, explicit: dict[str, Any]) -> Settings:
    """The preset for this situation, overridden by the explicit keywords."""
    names = [item.name for item in fields(Settings)]
    given = {choose("setting", key, names): value for key, value in explicit.items()}
    given = {name: value for name, value in given.items() if value is not None}
    preset = choose("preset", preset, PRESETS)
    values = _scaled_to(situation.space)
    if _search(preset, situation, given) == "tree":
        values |= _tree_values(preset, situation, given)
    else:
        values |= _adaptive_values(preset, situation, given)
    return Settings(**values | given)


def chosen_settings(preset: str, explicit: dict[str, Any]) -> set[str]:
    """The names of those that the user has set. The paper's preset sets the search."""
    names = {name.strip().casefold() for name, value in explicit.items() if value is not None}
    return names | {"search"} if choose("preset", preset, PRESETS) == "paper" else names


def _search(preset: str, situation: Situation, given: dict[str, Any]) -> str:
    if "search" in given:
        return choose("search", given["search"], SEARCHES)
    if preset == "paper" or given.keys() & TREE_SETTINGS:
        return "tree"
    if given.keys() & {"step_budget", "proposers"} or given.get("look_ahead"):
        return "adaptive"
    if situation.has_network or situation.has_guide:
        return "adaptive"
    return "tree" if situation.task or situation.has_compiled_policy else "adaptive"


def _tree_values(preset: str, situation: Situation, given: dict[str, Any]) -> dict[str, Any]:
    if situation.has_guide:
        raise InputError(
            "learn() and its guide need the adaptive search, and this agent was told to use the "
            "tree search. Leave out search='tree', the preset 'paper' and the tree's settings; "
            "or load a saved agent with search='adaptive'."
        )
    if situation.resamples:
        raise InputError(
            "resample and plan_resample need the adaptive search: below its root, a tree would "
            "choose actions as if it knew each draw. Leave out search='tree', the preset 'paper' "
            "and the tree's settings."
        )
    if "proposers" in given:
        raise InputError(
            "proposers is a setting of the adaptive search, and the others select the tree "
            "search. Leave out one kind; proposers='uct' grows a tree within the adaptive search."
        )
    if "step_budget" in given or given.get("look_ahead"):
        raise InputError(
            "step_budget and look_ahead are settings of the adaptive search, and the others "
            "select the tree search. Leave out one kind; the tree search's budget is n_trials."
        )
    if not np.isfinite(action_box(situation.space)).all():
        raise InputError(
            f"The action space {situation.space} is unbounded, so the tree search cannot sample "
            "it evenly. Give it finite bounds, or leave out the preset and the tree's settings."
        )
    task, values = situation.task, dict[str, Any]()
    if preset == "paper":
        values |= _PLAIN_UCT | {"aggregator": "gpr2p", "exploration": 2.0}
        if task is not None:
            values |= _TABLE[task] | _OPEN_CHOICES[task]
    elif task is not None:
        values |= _TUNED[task]
        if not situation.compiled:  # the task's budget assumes compiled speed
            values.pop("n_trials", None)
    if isinstance(situation.space, spaces.Discrete):
        if given.get("refine"):
            raise InputError(
                "The tree search refines continuous actions only; leave refine out, and the "
                "adaptive search will refine discrete ones."
            )
        values |= {"aggregator": "majority_vote", "refine": False}
    elif not has_distances(situation.space):
        values["aggregator"] = "max"
    if "time_budget" in given:
        values["n_trials"] = None
    if isinstance(given.get("horizon"), int):
        values["hold"] = max(min(values.get("hold", 1), given["horizon"]), 1)
    return values


def _adaptive_values(preset: str, situation: Situation, given: dict[str, Any]) -> dict[str, Any]:
    unread = [
        name for name in TREE_SETTINGS if given.get(name) not in (None, getattr(Settings, name))
    ]
    if preset == "paper" or unread:
        raise InputError(
            f"{unread[0] if unread else 'The preset paper'} is for the tree search, and search is "
            "'adaptive'. Leave one of them out."
        )
    if "n_trials" in given and ("step_budget" in given or given.get("look_ahead")):
        raise InputError(
            "n_trials fixes every decision's trials, so leave out step_budget and look_ahead; or "
            "give step_budget alone."
        )
    # A user who says how far or how much to search gets exactly that.
    is_free = not (given.keys() & {"n_trials", "horizon"} or situation.has_hooks)
    look_ahead = given.get("look_ahead", is_free and given.get("carry_plan", True))
    values = {"search": "adaptive", "n_trials": None, "look_ahead": look_ahead}
    if look_ahead:
        values["gamma"] = _FAR_GAMMA
    if situation.task is not None:
        values |= {name: _TUNED[situation.task][name] for name in ("horizon", "gamma")}
    if not has_distances(situation.space):
        values["aggregator"] = "max"
    return values


def _scaled_to(space: spaces.Space) -> dict[str, Any]:
    """Distances between actions grow with the box, so the defaults that measure them do too."""
    low, high = action_box(space)
    widths = np.where(np.isfinite(high - low), high - low, 2.0)
    radius = float(np.linalg.norm(widths)) / 2 or 1.0
    return {
        "length_scale": Settings.length_scale * radius,
        "vote_phi": Settings.vote_phi / radius**2,
        "merge_phi": Settings.merge_phi / radius**2,
    }
