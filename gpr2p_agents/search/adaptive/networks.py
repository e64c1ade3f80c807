"""A small perceptron in NumPy, with its gradient and Adam. Planning never imports torch."""

import functools
import math
from typing import Any

import numpy as np

from gpr2p_agents.jit import kernel

HIDDEN = 64
FEATURE_LIMIT = 5.0  # standard deviations


class Network:
    """Two hidden ReLU layers, in float32. It starts out as the function 0."""

    def __init__(self, n_inputs: int, n_outputs: int, rng: np.random.Generator) -> None:
        shapes = [(n_inputs, HIDDEN), (HIDDEN,), (HIDDEN, HIDDEN), (HIDDEN,)]
        shapes += [(HIDDEN, n_outputs), (n_outputs,)]
        self._shapes, size = shapes, sum(map(math.prod, shapes))
        self.parameters, self._gradient, self._mean, self._square = np.zeros((4, size), np.float32)
        self._make_views()
        for weights in self._layers[0], self._layers[2]:
            weights[:] = rng.normal(size=weights.shape) / math.sqrt(len(weights))
        self._updates = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views()  # copying has cut them loose

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(B, n_inputs) -> (B, n_outputs). The gradients below are those of the last call."""
        w1, b1, w2, b2, w3, b3 = self._layers
        self._inputs = inputs
        self._first = _relu(inputs @ w1, b1)
        self._second = _relu(self._first @ w2, b2)
        return self._second @ w3 + b3

    def descend(self, errors: np.ndarray, rate: float) -> None:
        """One step of Adam, given the loss's slope in each output."""
        first, second = self._back(errors)
        w1, _, w2, _, w3, b3 = self._slopes
        np.dot(self._inputs.T, first, w1)
        np.dot(self._first.T, second, w2)
        np.dot(self._second.T, errors, w3)
        b3[:] = errors.sum(axis=0)
        self._updates += 1
        rate *= math.sqrt(1 - 0.99**self._updates) / (1 - 0.9**self._updates)
        _adam(self.parameters, self._gradient, self._mean, self._square, np.float32(rate))

    def input_slopes(self, errors: np.ndarray, start: int) -> np.ndarray:
        """The loss's slope in the inputs from `start` on."""
        return self._back(errors)[0] @ self._layers[0][start:].T

    def rescale_output(self, factor: float, shift: float) -> None:
        weights, bias = self._layers[4:]
        weights *= factor
        bias[:] = bias * factor + shift

    def _make_views(self) -> None:
        edges = np.cumsum([math.prod(shape) for shape in self._shapes[:-1]])
        self._layers, self._slopes = (
            list(map(np.reshape, np.split(flat, edges), self._shapes))
            for flat in (self.parameters, self._gradient)
        )

    def _back(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        second = _gate(np.dot(errors, self._layers[4].T), self._second, self._slopes[3])
        return _gate(second @ self._layers[2].T, self._first, self._slopes[1]), second


def pack(network: Network, mean: np.ndarray, spread: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    """A network as one vector for workers, with its features' statistics."""
    return np.concatenate([mean, 1 / spread, network.parameters, *rest], dtype=np.float32)


@functools.partial(kernel, _nrt=True)  # it allocates, and would inherit its caller's ban on that
def actor_output(actor: np.ndarray, features: np.ndarray, action: np.ndarray) -> None:
    """Set `action` by a packed actor, which ends with the actions' centres and half widths."""
    size = len(action)
    outputs = _forward(actor, features, size)
    for d in range(size):
        action[d] = actor[len(actor) - 2 * size + d] + actor[len(actor) - size + d] * math.tanh(
            outputs[d]
        )


@kernel
def _forward(packed: np.ndarray, features: np.ndarray, size: int) -> np.ndarray:
    n = len(features)
    inputs = np.empty(n, np.float32)
    for f in range(n):
        score = (features[f] - packed[f]) * packed[n + f]
        inputs[f] = 0.0 if math.isnan(score) else min(max(score, -FEATURE_LIMIT), FEATURE_LIMIT)
    first, start = _layer(packed, 2 * n, inputs, HIDDEN, 0.0)
    second, start = _layer(packed, start, first, HIDDEN, 0.0)
    return _layer(packed, start, second, size, -math.inf)[0]


@kernel
def _layer(
    packed: np.ndarray, start: int, inputs: np.ndarray, size: int, floor: float
) -> tuple[np.ndarray, int]:
    """The layer's outputs, and where the next layer's weights start."""
    end = start + len(inputs) * size
    weights, outputs = packed[start:end].reshape(-1, size), packed[end : end + size].copy()
    for i in range(len(inputs)):
        factor = inputs[i]
        for j in range(size if factor else 0):
            outputs[j] += factor * weights[i, j]
    for j in range(size):
        outputs[j] = max(outputs[j], np.float32(floor))
    return outputs, end + size


@kernel
def _relu(sums: np.ndarray, bias: np.ndarray) -> np.ndarray:
    for b in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            total = sums[b, j] + bias[j]
            sums[b, j] = total if total > 0 else np.float32(0)
    return sums


@kernel
def _gate(errors: np.ndarray, outputs: np.ndarray, bias_slopes: np.ndarray) -> np.ndarray:
    """Pass errors back through a ReLU."""
    bias_slopes[:] = 0
    for b in range(errors.shape[0]):
        for j in range(errors.shape[1]):
            error = errors[b, j] * np.float32(outputs[b, j] > 0)
            errors[b, j] = error
            bias_slopes[j] += error
    return errors


@kernel
def _adam(
    parameters: np.ndarray, gradient: np.ndarray, mean: np.ndarray, square: np.ndarray, rate: float
) -> None:
    tiny = np.float32(1e-20)  # keeps the moments of a dead unit from becoming subnormal, and slow
    for i in range(len(parameters)):
        mean[i] += np.float32(0.1) * (gradient[i] - mean[i]) + tiny
        square[i] += np.float32(0.01) * (gradient[i] * gradient[i] - square[i]) + tiny
        parameters[i] -= rate * mean[i] / (np.sqrt(square[i]) + np.float32(1e-8))
