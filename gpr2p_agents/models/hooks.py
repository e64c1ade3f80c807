"""The user's `rollout_policy` and `value_fn`, which may be SB3 models, as plain functions."""

import functools
import sys
from typing import Any

from gpr2p_agents.errors import InputTypeError
from gpr2p_agents.search.protocols import Hook


def as_policy(hook: Any) -> Hook | None:
    """`observation -> action`."""
    if hasattr(hook, "predict"):
        return functools.partial(_predict, _network(hook))
    return _checked("rollout_policy", hook, "action")


def as_value(hook: Any) -> Hook | None:
    """`observation -> value`."""
    network = _network(hook)
    if not hasattr(network, "obs_to_tensor"):
        return _checked("value_fn", hook, "value")
    if not any(hasattr(network, part) for part in ("predict_values", "critic", "q_net")):
        raise InputTypeError(
            f"value_fn is a {type(hook).__name__}, which has no critic; pass a function."
        )
    return functools.partial(_value, network)


def _checked(name: str, hook: Any, result: str) -> Hook | None:
    if hook is not None and not callable(hook):
        raise InputTypeError(
            f"{name} is {hook!r}; pass an SB3 model or a function obs -> {result}."
        )
    return hook


def _network(hook: Any) -> Any:
    """An SB3 model's policy: the model itself holds envs and loggers, which do not pickle."""
    policy = getattr(hook, "policy", None)
    return policy if hasattr(policy, "obs_to_tensor") else hook


def _predict(network: Any, observation: Any) -> Any:
    return network.predict(observation, deterministic=True)[0]


def _value(network: Any, observation: Any) -> float:
    with sys.modules["torch"].no_grad():  # the network has imported it
        tensor, _ = network.obs_to_tensor(observation)
        if hasattr(network, "predict_values"):
            return float(network.predict_values(tensor))
        if hasattr(network, "q_net"):
            return float(network.q_net(tensor).max())
        return min(map(float, network.critic(tensor, network._predict(tensor, deterministic=True))))
