"""An importance sample of the failures, which grows until its error is small enough."""

import math

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.reliability.limit_state import BLOCK_VALUES, Margin
from graphuq.methods.reliability.mixture import Mixture
from graphuq.methods.reliability.outcome import SHOWN, Shown

MOST_ROWS = 1 << 14  # of a block, which then fits in a processor's cache


class ImportanceSample:
    def __init__(self, margin: Margin, proposal: Mixture, generator: np.random.Generator) -> None:
        self.margin, self.proposal, self.generator = margin, proposal, generator
        self.count = self.hits = 0
        self._sum = self._squares = 0.0
        self.held_out: list[Array] = []  # the weights of other samples of the failures
        self.shown = Shown(np.empty((0, proposal.dimension)), np.empty(0))

    @property
    def failures(self) -> Array:
        return self.shown.points[self.shown.margins < 0]

    def extend(self, count: int) -> None:
        rows = max(min(BLOCK_VALUES // 4 // self.proposal.dimension, MOST_ROWS), SHOWN)
        for start in range(0, count, rows):
            points = self.proposal.draw(min(rows, count - start), self.generator)
            margins = self.margin(points)
            weights = self.proposal.weights(points[margins < 0])
            if not self.count:
                self.shown = Shown(points, margins, self.proposal.weights(points))
            self.count, self.hits = self.count + len(points), self.hits + len(weights)
            self._sum, self._squares = self._sum + weights.sum(), self._squares + weights @ weights

    @property
    def probability(self) -> float:
        return float(self._sum / max(self.count, 1))

    @property
    def error(self) -> float:
        return self.error_at(self.count)

    def error_at(self, count: float) -> float:
        """Return the error of so many points: by this sample's variance, or by what the held-out failures show.

        The weights' second moment is the probability times their mean over the failures. A failure whose weight
        is above the sum of all the others would seldom be drawn, so those count as a bias.
        """
        if not (probability := self.probability):
            return 1.0
        errors = [math.sqrt(max(self._squares / self.count - probability**2, 0.0) / count), probability / count]
        for weights in self.held_out:
            missed = weights > count * probability
            variance = max(probability * np.mean(np.where(missed, 0.0, weights)) - probability**2, 0.0) / count
            errors.append(math.hypot(math.sqrt(variance), probability * missed.sum() / max((~missed).sum(), 1)))
        return max(errors)
