"""The Weibull and Gumbel distributions of extreme values."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.checks import by_keyword
from graphuq.errors import InputError
from graphuq.probability.askey import GammaGerm
from graphuq.probability.distribution import Distribution, ShapeAndScale, special
from graphuq.probability.germ import Floats, Germ
from graphuq.probability.numerical.distribution import TabulatedDistribution
from graphuq.probability.parameters import number, one_form, positive

GUMBEL_STD = math.pi / math.sqrt(6)
LEAST_WEIBULL_SHAPE = 0.012


class Weibull(ShapeAndScale, TabulatedDistribution):
    """The Weibull distribution with this `shape` and `scale`, starting at `lower`.

    It exceeds x with probability `exp(-((x - lower) / scale)**shape)`.
    """

    traceable = True
    finite_moments = math.inf

    @by_keyword("Weibull(shape=..., scale=...)")
    def __init__(self, *, shape: float, scale: float, lower: float = 0) -> None:
        shape = positive("Weibull", "shape", shape)
        if shape < LEAST_WEIBULL_SHAPE:
            raise InputError(
                f"Weibull: shape={shape!r} gives a variance that a float cannot hold. Are shape and scale swapped?"
            )
        self._set(shape=shape, scale=positive("Weibull", "scale", scale), lower=number("Weibull", "lower", lower))

    @property
    def mean(self) -> float:
        return self.lower + self.scale * math.gamma(1 + 1 / self.shape)

    @property
    def std(self) -> float:
        if self.shape > 10:  # the closed form loses digits by cancellation
            return super().std
        return self.scale * math.sqrt(math.gamma(1 + 2 / self.shape) - math.gamma(1 + 1 / self.shape) ** 2)

    @cached_property
    def germ(self) -> Germ:
        return GammaGerm(1.0) if self.shape == 1 else super().germ

    def from_normal(self, z: Any) -> Any:
        return self._at_hazard(-special.log_ndtr(np.negative(z)))

    def _at_hazard(self, hazard: Any) -> Any:
        return self.lower + self.scale * hazard ** (1 / self.shape)

    def _logpdf(self, x: Floats) -> Floats:
        t = self._reduced(x)
        power = (self.shape - 1) * np.log(t) if self.shape != 1 else 0.0
        inside = math.log(self.shape / self.scale) + power - t**self.shape
        return np.where((x >= self.lower) & (x < np.inf), inside, -np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return -np.expm1(-(self._reduced(x) ** self.shape))

    def _sf(self, x: Floats) -> Floats:
        return np.exp(-(self._reduced(x) ** self.shape))

    def _ppf(self, p: Floats) -> Floats:
        return self._at_hazard(-np.log1p(-p))

    def _isf(self, q: Floats) -> Floats:
        return self._at_hazard(-np.log(q))

    def _standard_form(self) -> tuple[Distribution, float, float]:
        return Weibull(shape=self.shape, scale=1.0), self.lower, self.scale


class Gumbel(TabulatedDistribution):
    """The Gumbel distribution of a maximum, by `location` (its mode) and `scale`, or by `mean` and `std`."""

    traceable = True
    support = (-math.inf, math.inf)
    location: float
    scale: float

    @by_keyword("Gumbel(mean=..., std=...) or Gumbel(location=..., scale=...)")
    def __init__(
        self,
        *,
        location: float | None = None,
        scale: float | None = None,
        mean: float | None = None,
        std: float | None = None,
    ) -> None:
        if one_form("Gumbel", {"location": location, "scale": scale}, {"mean": mean, "std": std}) == 1:
            scale = positive("Gumbel", "std", std) / GUMBEL_STD
            location = number("Gumbel", "mean", mean) - np.euler_gamma * scale
        self._set(location=number("Gumbel", "location", location), scale=positive("Gumbel", "scale", scale))

    @property
    def mean(self) -> float:
        return self.location + np.euler_gamma * self.scale

    @property
    def std(self) -> float:
        return GUMBEL_STD * self.scale

    def from_normal(self, z: Any) -> Any:
        return self._at_log_cdf(special.log_ndtr(z))

    def _at_log_cdf(self, log_cdf: Any) -> Any:
        return self.location - self.scale * np.log(-log_cdf)

    def _log_cdf(self, x: Floats) -> Floats:
        return -np.exp((self.location - x) / self.scale)

    def _logpdf(self, x: Floats) -> Floats:
        inside = (self.location - x) / self.scale + self._log_cdf(x) - math.log(self.scale)
        return np.where(x > -np.inf, inside, -np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return np.exp(self._log_cdf(x))

    def _sf(self, x: Floats) -> Floats:
        return -np.expm1(self._log_cdf(x))

    def _ppf(self, p: Floats) -> Floats:
        return self._at_log_cdf(np.log(p))

    def _isf(self, q: Floats) -> Floats:
        return self._at_log_cdf(np.log1p(-q))

    def _parameters(self) -> dict[str, Any]:
        return {"location": self.location, "scale": self.scale}

    def _standard_form(self) -> tuple[Distribution, float, float]:
        return Gumbel(location=0.0, scale=1.0), self.location, self.scale
