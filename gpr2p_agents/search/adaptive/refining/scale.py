"""The size of variations follows those that succeed, whatever the action space's bounds."""

import numpy as np

from gpr2p_agents.search.adaptive.refining.variations import Shape
from gpr2p_agents.search.layout import INTEGER, KIND

_WIDE_SHARE = 0.25
_SMALLEST_WHOLE = 0.8  # a smaller change would mostly be rounded away


class Scale:
    def __init__(self, layout: np.ndarray) -> None:
        self._whole = layout[KIND] >= INTEGER
        self._usual: np.ndarray | None = None  # until a variation has succeeded

    def shape(self, reach: np.ndarray, idle: np.ndarray, length: int) -> Shape:
        """At first the heights span all orders of magnitude that could be meant."""
        usual = np.minimum(0.03 * reach, 0.03) if self._usual is None else self._usual
        usual = np.clip(usual, np.where(self._whole, _SMALLEST_WHOLE, 1e-12 * reach), reach)
        wide_share = 1.0 if self._usual is None else _WIDE_SHARE
        return Shape(usual, reach, idle, length, wide_share)

    def learn(self, shape: Shape, heights: np.ndarray, advantages: np.ndarray) -> None:
        curves = np.flatnonzero(heights.any(axis=1))
        gains = advantages[curves]
        best = curves[np.argsort(-gains)[: min(np.sum(gains > 0), 2 + len(curves) // 16)]]
        if len(best):
            varied = heights[best] > 0
            ratios = np.where(varied, heights[best], 1.0) / np.where(varied, shape.scale, 1.0)
            pull = np.log(ratios).sum(axis=0) / np.maximum(varied.sum(axis=0), 1)
            self._usual = shape.scale * np.exp(pull if self._usual is None else 0.4 * pull)
        elif len(curves) and self._usual is not None:
            on_a_plateau = 2 * np.sum(gains == 0) > len(curves)
            self._usual = shape.scale * (1.5 if on_a_plateau else 0.7)
