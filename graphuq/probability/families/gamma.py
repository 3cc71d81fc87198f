"""The gamma and exponential distributions."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.checks import by_keyword
from graphuq.probability.askey import GammaGerm
from graphuq.probability.distribution import Distribution, ShapeAndScale, special
from graphuq.probability.germ import Floats, Germ
from graphuq.probability.numerical.truncated_density import TruncatedDensity
from graphuq.probability.parameters import number, one_form, positive


class Gamma(ShapeAndScale):
    """The gamma distribution with this `shape` and `scale`, starting at `lower`. Its mean is lower + shape * scale."""

    @by_keyword("Gamma(shape=..., scale=...)")
    def __init__(self, *, shape: float, scale: float, lower: float = 0) -> None:
        self._set(
            shape=positive("Gamma", "shape", shape),
            scale=positive("Gamma", "scale", scale),
            lower=number("Gamma", "lower", lower),
        )

    @property
    def mean(self) -> float:
        return self.lower + self.shape * self.scale

    @property
    def std(self) -> float:
        return math.sqrt(self.shape) * self.scale

    @cached_property
    def germ(self) -> Germ:
        return GammaGerm(self.shape)

    def _logpdf(self, x: Floats) -> Floats:
        t = self._reduced(x)
        inside = special.xlogy(self.shape - 1, t) - t - math.lgamma(self.shape) - math.log(self.scale)
        return np.where((x >= self.lower) & (x < np.inf), inside, -np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return special.gammainc(self.shape, self._reduced(x))

    def _sf(self, x: Floats) -> Floats:
        return special.gammaincc(self.shape, self._reduced(x))

    def _ppf(self, p: Floats) -> Floats:
        return self.lower + self.scale * special.gammaincinv(self.shape, p)

    def _isf(self, q: Floats) -> Floats:
        return self.lower + self.scale * special.gammainccinv(self.shape, q)

    def _sample(self, count: int, generator: "np.random.Generator") -> Floats:
        return self.lower + generator.gamma(self.shape, self.scale, count)

    def _standard_form(self) -> tuple[Distribution, float, float]:
        return Gamma(shape=self.shape, scale=1.0), self.lower, self.scale


class Exponential(Gamma):
    """The exponential distribution, starting at `lower`, by its own `mean` or by its `rate`, 1 / (mean - lower)."""

    traceable = True

    @by_keyword("Exponential(mean=...) or Exponential(rate=...)")
    def __init__(self, *, mean: float | None = None, rate: float | None = None, lower: float = 0) -> None:
        lower = number("Exponential", "lower", lower)
        if one_form("Exponential", {"mean": mean}, {"rate": rate}) == 0:
            scale = number("Exponential", "mean", mean) - lower
        else:
            scale = 1 / positive("Exponential", "rate", rate)
        self._set(shape=1.0, scale=positive("Exponential", "mean - lower" if lower else "mean", scale), lower=lower)

    @classmethod
    def _with_scale(cls, scale: float, lower: float) -> "Exponential":
        """Build one from its scale. Going through mean = lower + scale would round the scale."""
        distribution = cls(mean=scale)
        distribution._set(lower=lower)
        return distribution

    def from_normal(self, z: Any) -> Any:
        return self.lower - self.scale * special.log_ndtr(np.negative(z))

    def _ppf(self, p: Floats) -> Floats:
        return self.lower - self.scale * np.log1p(-p)

    def _isf(self, q: Floats) -> Floats:
        return self.lower - self.scale * np.log(q)

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self.mean} | ({"lower": self.lower} if self.lower else {})

    def _identity(self) -> tuple[Any, ...]:
        return self.scale, self.lower

    def _restricted(self, lower: float, upper: float) -> Distribution:
        # The exponential is memoryless: its part above any point is the same distribution, shifted there.
        moved = Exponential._with_scale(self.scale, lower)
        return moved if upper == math.inf else TruncatedDensity(moved, lower, upper)
