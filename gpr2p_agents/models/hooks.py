"""The user's `rollout_policy` and `value_fn`, which may be SB3 models, as functions."""

import functools
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.search.protocols import Hook


def as_policy(hook: Any) -> Hook | None:
    """`observation -> action`."""
    network = _network(hook)
    if hasattr(network, "obs_to_tensor"):
        return _NetworkPolicy(network)
    if hasattr(hook, "predict"):
        return functools.partial(_predict, hook)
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
    return _NetworkValue(network)


class _NetworkPolicy:
    def __init__(self, network: Any) -> None:
        self._network = network

    def __call__(self, observation: Any) -> Any:
        return _predict(self._network, observation)

    def batch(self, observations: Sequence[Any]) -> np.ndarray:
        actions = _predict(self._network, _stacked(observations))
        return _finite("rollout_policy", actions.reshape(len(observations), -1))


class _NetworkValue:
    def __init__(self, network: Any) -> None:
        self._network = network

    def __call__(self, observation: Any) -> float:
        return self.batch([observation]).item()

    def batch(self, observations: Sequence[Any]) -> np.ndarray:
        network, torch = self._network, sys.modules["torch"]  # the network has imported it
        with torch.no_grad():
            tensor, _ = network.obs_to_tensor(_stacked(observations))
            if hasattr(network, "predict_values"):
                values = network.predict_values(tensor)
            elif hasattr(network, "q_net"):
                values = network.q_net(tensor).amax(dim=1)
            else:
                actions = network._predict(tensor, deterministic=True)
                values = torch.stack(network.critic(tensor, actions)).amin(dim=0)
        return _finite("value_fn", values.cpu().numpy().ravel())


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


def _stacked(observations: Sequence[Any]) -> Any:
    if isinstance(observations[0], Mapping):
        return {key: np.array([x[key] for x in observations]) for key in observations[0]}
    return np.asarray(observations)


def _finite(name: str, outputs: np.ndarray) -> np.ndarray:
    if not np.isfinite(outputs).all():
        raise InputError(f"{name} returned NaN or infinity. Check that its training converged.")
    return outputs
