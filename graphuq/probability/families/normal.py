"""The normal and lognormal distributions."""

import math
from typing import Any

import numpy as np

from graphuq.checks import by_keyword
from graphuq.errors import InputError
from graphuq.probability.askey import NORMAL
from graphuq.probability.distribution import Distribution, special
from graphuq.probability.germ import Floats, Germ
from graphuq.probability.parameters import number, one_form, positive

LOG_SQRT_TAU = math.log(math.tau) / 2
LOG_LARGEST_FLOAT = math.log(np.finfo(float).max)


class FunctionOfNormal(Distribution):
    """A distribution that is defined by `from_normal` and `to_normal`."""

    traceable = True
    _mean: float
    _std: float

    @property
    def mean(self) -> float:
        return self._mean

    @property
    def std(self) -> float:
        return self._std

    @property
    def germ(self) -> Germ:
        return NORMAL

    def _cdf(self, x: Floats) -> Floats:
        return special.ndtr(self._to_normal(x))

    def _sf(self, x: Floats) -> Floats:
        return special.ndtr(-self._to_normal(x))

    def _ppf(self, p: Floats) -> Floats:
        return self.from_normal(special.ndtri(p))

    def _isf(self, q: Floats) -> Floats:
        return self.from_normal(-special.ndtri(q))


class Normal(FunctionOfNormal):
    """The normal distribution, by its `mean` and its standard deviation `std`."""

    support = (-math.inf, math.inf)

    def __init__(self, mean: float, std: float) -> None:
        self._set(_mean=number("Normal", "mean", mean), _std=positive("Normal", "std", std))

    def from_normal(self, z: Any) -> Any:
        return self._mean + np.multiply(self._std, z)

    def _to_normal(self, x: Floats) -> Floats:
        return (x - self._mean) / self._std

    def _logpdf(self, x: Floats) -> Floats:
        return -(self._to_normal(x) ** 2) / 2 - LOG_SQRT_TAU - math.log(self._std)

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self._mean, "std": self._std}

    def _standard_form(self) -> tuple[Distribution, float, float]:
        return Normal(0.0, 1.0), self._mean, self._std


class LogNormal(FunctionOfNormal):
    """A variable whose logarithm is normal.

    Give its own `mean` and `std`, or those of its logarithm, `mu` and `sigma`. Its polynomials do not span
    all functions of it, so it is expanded in the underlying normal.
    """

    note = "expanded in its underlying normal"
    mu: float
    sigma: float
    _by_moments: bool  # whether its repr shows mean and std, or mu and sigma

    @by_keyword("LogNormal(mean=..., std=...) of the variable, or LogNormal(mu=..., sigma=...) of its logarithm")
    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        mu: float | None = None,
        sigma: float | None = None,
    ) -> None:
        if by_moments := one_form("LogNormal", {"mean": mean, "std": std}, {"mu": mu, "sigma": sigma}) == 0:
            mean, std = positive("LogNormal", "mean", mean), positive("LogNormal", "std", std)
            sigma = math.sqrt(math.log1p((std / mean) * (std / mean)))
            mu = math.log(mean) - sigma**2 / 2
            if not 0 < sigma < math.inf:
                raise InputError(f"LogNormal: std / mean is {std / mean:.3g}, whose square a float cannot hold.")
        else:
            mu, sigma = number("LogNormal", "mu", mu), positive("LogNormal", "sigma", sigma)
            if abs(mu) + sigma * sigma >= LOG_LARGEST_FLOAT:
                raise InputError(
                    f"LogNormal: mu={mu!r} and sigma={sigma!r} give moments that a float cannot hold. They describe "
                    "the logarithm; for the variable's own moments, write LogNormal(mean=..., std=...)."
                )
            mean = math.exp(mu + sigma**2 / 2)
            std = mean * math.sqrt(math.expm1(sigma**2))
        self._set(mu=mu, sigma=sigma, _mean=mean, _std=std, _by_moments=by_moments)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def from_normal(self, z: Any) -> Any:
        return np.exp(self.mu + np.multiply(self.sigma, z))

    def _to_normal(self, x: Floats) -> Floats:
        return (np.log(np.maximum(x, 0.0)) - self.mu) / self.sigma

    def _logpdf(self, x: Floats) -> Floats:
        inside = -(self._to_normal(x) ** 2) / 2 - LOG_SQRT_TAU - math.log(self.sigma) - np.log(x - self.support[0])
        return np.where(x > self.support[0], inside, -np.inf)

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self._mean, "std": self._std} if self._by_moments else {"mu": self.mu, "sigma": self.sigma}

    def _identity(self) -> tuple[Any, ...]:
        return self.mu, self.sigma, self.support[0]

    def _standard_form(self) -> tuple[Distribution, float, float]:
        return LogNormal(mu=0.0, sigma=self.sigma), 0.0, math.exp(self.mu)


class ShiftedLogNormal(LogNormal):
    """A lognormal variable plus a constant, as SciPy's `lognorm` is when it has a `loc`."""

    lower: float

    def __init__(self, *, mu: float, sigma: float, lower: float) -> None:
        super().__init__(mu=mu, sigma=sigma)
        self._set(lower=lower, _mean=self._mean + lower)

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, math.inf

    def from_normal(self, z: Any) -> Any:
        return self.lower + super().from_normal(z)

    def _to_normal(self, x: Floats) -> Floats:
        return super()._to_normal(x - self.lower)

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | {"lower": self.lower}

    def _standard_form(self) -> tuple[Distribution, float, float]:
        standard, _, scale = super()._standard_form()
        return standard, self.lower, scale
