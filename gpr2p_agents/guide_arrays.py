"""A guide as named arrays and a few numbers. Compiled code trusts them, so each is checked."""

import math
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputError
from gpr2p_agents.limits import check_number
from gpr2p_agents.search.adaptive.guides.guide import N_CLOCKS, Guide, Policy, Scaling, Value
from gpr2p_agents.search.adaptive.networks.matmul import LANES
from gpr2p_agents.search.adaptive.networks.network import Layers

MAX_VALUE_NETWORKS = 16
Arrays = dict[str, np.ndarray]


def to_arrays(guide: Guide) -> tuple[dict[str, Any], Arrays]:
    policy, value = guide.policy, guide.value
    numbers = {
        "span": float(policy.scaling.span),
        "is_joint": bool(policy.is_joint),
        "rate": float(value.rate),
        "scale": float(value.scale),
        "discount": float(value.discount),
        "takes_actions": bool(value.takes_actions),
        "value_networks": len(value.networks),
        "episode_limit": guide.episode_limit,
        "risk": float(guide.risk),
        "shield": float(guide.shield) if guide.shield > -math.inf else None,
    }
    arrays = {"mean": policy.scaling.mean, "factor": policy.scaling.factor, "box": policy.box}
    networks = {"policy": policy.weights} | {f"value{n}": x for n, x in enumerate(value.networks)}
    for name, layers in networks.items():
        arrays |= {f"{name}_{depth}": layer for depth, layer in enumerate(layers)}
    return numbers, arrays


def from_arrays(numbers: dict[str, Any], arrays: Arrays) -> Guide:
    unread = dict(arrays)
    mean = _take(unread, "mean", np.float64, (None,))
    factor = _take(unread, "factor", np.float64, mean.shape)
    box = _take(unread, "box", np.float64, (3, None))
    n_inputs, takes_actions = len(mean) + N_CLOCKS, _flag(numbers, "takes_actions")
    span = check_number("span", numbers.get("span"), above=0)
    weights, is_joint = _take_network(unread, "policy", n_inputs), _flag(numbers, "is_joint", False)
    policy = Policy(Scaling(mean, factor, span), weights, box, is_joint)
    count = numbers.get("value_networks")
    count = check_number("value_networks", count, whole=True, above=0, at_most=MAX_VALUE_NETWORKS)
    n_inputs += takes_actions * box.shape[1]
    value = Value(
        networks=tuple(_take_network(unread, f"value{n}", n_inputs) for n in range(count)),
        rate=check_number("rate", numbers.get("rate"), above=-1e308),
        scale=check_number("scale", numbers.get("scale"), at_least=0),
        discount=check_number("discount", numbers.get("discount"), at_least=0, at_most=1 - 1e-15),
        takes_actions=takes_actions,
    )
    if unread:
        raise InputError(f"the array {next(iter(unread))!r} is no part of a guide.")
    if (limit := numbers.get("episode_limit")) is not None:
        check_number("episode_limit", limit, whole=True, at_least=1, at_most=10**9)
    risk = check_number("risk", numbers.get("risk", 0.0), at_least=0)
    guide = Guide(policy, value, limit, risk)
    if (shield := numbers.get("shield")) is None:
        return guide
    return guide._replace(shield=check_number("shield", shield, above=-1e308, at_most=0))


def _flag(numbers: dict[str, Any], name: str, default: bool | None = None) -> bool:
    if not isinstance(flag := numbers.get(name, default), bool):
        raise InputError(f"{name!r} is missing or not true or false.")
    return flag


def _take_network(arrays: Arrays, name: str, n_inputs: int) -> Layers:
    layers = []
    for depth in range(3):
        layer = _take(arrays, f"{name}_{depth}", np.float32, (n_inputs + 1, None))
        n_inputs = layer.shape[1]
        if n_inputs == 0 or n_inputs % LANES:
            raise InputError(
                f"the layer {name}_{depth} is {n_inputs} wide, no multiple of {LANES}."
            )
        layers.append(layer)
    return layers[0], layers[1], layers[2]


def _take(arrays: Arrays, name: str, dtype: type, shape: tuple[int | None, ...]) -> np.ndarray:
    """None in `shape` stands for any size."""
    if name not in arrays:
        raise InputError(f"the array {name!r} is missing.")
    array = arrays.pop(name)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
        wanted = str(shape).replace("None", "n")
        raise InputError(f"the array {name!r} has the shape {array.shape}, not {wanted}.")
    if array.dtype != dtype:
        raise InputError(f"the array {name!r} holds {array.dtype}, not {np.dtype(dtype)}.")
    if not np.isfinite(array).all():
        raise InputError(f"the array {name!r} holds NaN or infinity.")
    return array
