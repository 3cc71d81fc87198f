"""The uniform distribution."""

import math
from typing import Any

import numpy as np

from graphuq.probability.askey import UNIFORM
from graphuq.probability.distribution import Bounded, Distribution, special
from graphuq.probability.germ import Floats
from graphuq.probability.parameters import interval


class Uniform(Bounded):
    """The uniform distribution between `lower` and `upper`."""

    traceable = True
    germ = UNIFORM

    def __init__(self, lower: float, upper: float) -> None:
        lower, upper = interval("Uniform", lower, upper)
        self._set(lower=lower, upper=upper)

    @property
    def mean(self) -> float:
        return self.lower / 2 + self.upper / 2

    @property
    def std(self) -> float:
        return self._width / math.sqrt(12)

    def from_normal(self, z: Any) -> Any:
        from_bound = self._width * special.ndtr(-np.abs(z))
        return np.where(np.less(z, 0), self.lower + from_bound, self.upper - from_bound) * 1.0  # unwraps a 0-d array

    def _pdf(self, x: Floats) -> Floats:
        return ((x >= self.lower) & (x <= self.upper)) / self._width

    def _cdf(self, x: Floats) -> Floats:
        return np.clip((x - self.lower) / self._width, 0.0, 1.0)

    def _sf(self, x: Floats) -> Floats:
        return np.clip((self.upper - x) / self._width, 0.0, 1.0)

    def _ppf(self, p: Floats) -> Floats:
        return np.where(p < 1, self.lower + self._width * p, self.upper)

    def _isf(self, q: Floats) -> Floats:
        return self.upper - self._width * q

    def _sample(self, count: int, generator: "np.random.Generator") -> Floats:
        return generator.uniform(self.lower, self.upper, count)

    def _parameters(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    def _restricted(self, lower: float, upper: float) -> Distribution:
        return Uniform(lower, upper)
