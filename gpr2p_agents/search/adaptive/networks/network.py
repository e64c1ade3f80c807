"""A perceptron with two hidden ReLU layers, its gradient, and Adam (Kingma and Ba, 2015)."""

import math

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.networks.matmul import LANES, affine

Layers = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Weights, each (inputs + 1, outputs) with the bias last; or activations (B, outputs)."""

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.999
_FIRST_GAIN = 1.7  # with biases as large, the first layer's bends lie all over the inputs' range


def padded(n_outputs: int) -> int:
    return -(-n_outputs // LANES) * LANES


def size_of(weights: Layers) -> int:
    return weights[0].size + weights[1].size + weights[2].size


class Network:
    """It starts out as the function 0. Its outputs are `padded`, and all arrays are float32."""

    def __init__(
        self,
        n_inputs: int,
        width: int,
        n_outputs: int,
        rng: np.random.Generator,
        spreads_bends: bool = True,
    ) -> None:
        """Unless it `spreads_bends`, the first layer's all start at the inputs' mean."""
        shapes = (n_inputs + 1, width), (width + 1, width), (width + 1, padded(n_outputs))
        first, second, last = (np.zeros(shape, np.float32) for shape in shapes)
        self.weights: Layers = first, second, last
        for weights in first[:-1], second[:-1]:
            weights[:] = rng.normal(size=weights.shape) * math.sqrt(1.5 / len(weights))
        if spreads_bends:
            first[-1] = rng.normal(size=width)
            first *= _FIRST_GAIN
        self.moments = tuple(np.zeros((2, layer.size), np.float32) for layer in self.weights)
        self._n_steps = 0

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(B, n_inputs) -> (B, outputs). The gradients below are those of the last call."""
        self._inputs, self._activations = inputs, activations(self.weights, inputs)
        return self._activations[-1]

    def input_gradients(self, errors: np.ndarray, start: int) -> np.ndarray:
        """Of a loss whose gradient in the outputs is `errors`; in the inputs from `start` on."""
        return _input_gradients(self.weights, self._activations, errors, start)

    def descend(self, errors: np.ndarray, rate: float) -> None:
        """One step of Adam."""
        (rate,) = self.next_rates(rate, 1)
        descend(self.weights, self._inputs, self._activations, errors, self.moments, rate)

    def fit(self, inputs: np.ndarray, targets: np.ndarray, rate: float, n_steps: int = 1) -> None:
        """Of the first output to `targets` (B,), by least squares. A step takes every n-th row."""
        _fit(self.weights, self.moments, inputs, targets, self.next_rates(rate, n_steps))

    def next_rates(self, rate: float, n_steps: int) -> np.ndarray:
        """Of so many steps, corrected for the moments' start at zero. It counts them as taken."""
        steps = range(self._n_steps + 1, self._n_steps + n_steps + 1)
        self._n_steps += n_steps
        factors = [math.sqrt(1 - _SQUARE_DECAY**n) / (1 - _MEAN_DECAY**n) for n in steps]
        return rate * np.array(factors)

    def rescale_output(self, factor: float, shift: float) -> None:
        last = self.weights[-1]
        last *= factor
        last[-1, 0] += shift

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_inputs": None, "_activations": None}


def adopt_weights(networks: list[Network], weights: tuple[Layers, ...]) -> bool:
    """Copy them into the networks, if all shapes agree. Returns whether they do."""
    own = [layer for network in networks for layer in network.weights]
    given = [layer for layers in weights for layer in layers]
    fits = [layer.shape for layer in own] == [layer.shape for layer in given]
    for target, source in zip(own, given, strict=True) if fits else ():
        target[:] = source
    return fits


@inline
def forward(weights: Layers, inputs: np.ndarray, out: Layers) -> None:
    """Fills as many rows of `out` as there are inputs."""
    size = len(inputs)
    affine(inputs, weights[0], weights[0][-1], 0.0, out[0])
    affine(out[0][:size], weights[1], weights[1][-1], 0.0, out[1])
    affine(out[1][:size], weights[2], weights[2][-1], -math.inf, out[2])


@inline
def room_for(weights: Layers, size: int) -> Layers:
    return (
        np.empty((size, weights[0].shape[1]), np.float32),
        np.empty((size, weights[1].shape[1]), np.float32),
        np.empty((size, weights[2].shape[1]), np.float32),
    )


@kernel
def activations(weights: Layers, inputs: np.ndarray) -> Layers:
    out = room_for(weights, len(inputs))
    forward(weights, inputs, out)
    return out


@kernel
def first_outputs(weights: Layers, inputs: np.ndarray) -> np.ndarray:
    """(B,). It works in batches that stay in the processor's cache."""
    batch = 64
    out, values = room_for(weights, batch), np.empty(len(inputs))
    for start in range(0, len(inputs), batch):
        forward(weights, inputs[start : start + batch], out)
        for b in range(start, min(start + batch, len(inputs))):
            values[b] = out[2][b - start, 0]
    return values


@kernel
def gradients(weights: Layers, inputs: np.ndarray, outputs: Layers, errors: np.ndarray) -> Layers:
    """Of a loss in the weights, given its gradient `errors` in the last of the `outputs`."""
    second = _back(errors, weights[2], outputs[1])
    first = _back(second, weights[1], outputs[0])
    return _outer(inputs, first), _outer(outputs[0], second), _outer(outputs[1], errors)


@kernel
def _input_gradients(
    weights: Layers, outputs: Layers, errors: np.ndarray, start: int
) -> np.ndarray:
    first = _back(_back(errors, weights[2], outputs[1]), weights[1], outputs[0])
    return _through(first, weights[0][start:])[:, : len(weights[0]) - 1 - start]


@kernel
def _through(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """errors @ weightsᵀ, without the bias, and padded."""
    n_inputs = len(weights) - 1
    transposed = np.zeros((weights.shape[1], -(-n_inputs // LANES) * LANES), np.float32)
    for first in range(0, n_inputs, LANES):  # in strips that stay in the cache
        for j in range(weights.shape[1]):
            for i in range(first, min(first + LANES, n_inputs)):
                transposed[j, i] = weights[i, j]
    out = np.empty((len(errors), transposed.shape[1]), np.float32)
    affine(errors, transposed, np.zeros(transposed.shape[1], np.float32), -math.inf, out)
    return out


@kernel
def _back(errors: np.ndarray, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Pass errors back through a layer, and through the ReLU that gave its inputs."""
    out = _through(errors, weights)
    for b in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[b, j] *= np.float32(inputs[b, j] > 0)
    return out


@kernel
def _outer(inputs: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The gradient of a layer's weights and bias."""
    gradient = np.zeros((inputs.shape[1] + 1, errors.shape[1]), np.float32)
    bias = gradient[-1]
    affine(inputs.T, errors, bias, -math.inf, gradient)
    for b in range(errors.shape[0]):
        for j in range(errors.shape[1]):
            bias[j] += errors[b, j]
    return gradient


@kernel
def _fit(
    weights: Layers, moments: Layers, inputs: np.ndarray, targets: np.ndarray, rates: np.ndarray
) -> None:
    for first, rate in enumerate(rates):
        batch = inputs[first :: len(rates)].copy()
        outputs = activations(weights, batch)
        for b, target in enumerate(targets[first :: len(rates)]):
            outputs[2][b, 0] -= target
        descend(weights, batch, outputs, outputs[2], moments, rate)


@kernel
def descend(
    weights: Layers,
    inputs: np.ndarray,
    outputs: Layers,
    errors: np.ndarray,
    moments: Layers,
    rate: float,
) -> None:
    step = np.float32(rate)
    to_mean, to_square = np.float32(1 - _MEAN_DECAY), np.float32(1 - _SQUARE_DECAY)
    tiny = np.float32(1e-20)  # keeps the moments of a dead unit from becoming subnormal, and slow
    for k, gradient in enumerate(gradients(weights, inputs, outputs, errors)):
        numbers, slopes = weights[k].ravel(), gradient.ravel()
        mean, square = moments[k][0], moments[k][1]
        for i in range(len(numbers)):
            mean[i] += to_mean * (slopes[i] - mean[i]) + tiny
            square[i] += to_square * (slopes[i] * slopes[i] - square[i]) + tiny
        for i in range(len(numbers)):
            numbers[i] -= step * mean[i] / (np.sqrt(square[i]) + np.float32(1e-8))
