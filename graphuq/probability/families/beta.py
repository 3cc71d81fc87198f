"""The beta distribution."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.checks import by_keyword
from graphuq.probability.askey import UNIFORM, BetaGerm
from graphuq.probability.distribution import Bounded, Distribution, special
from graphuq.probability.germ import Floats, Germ
from graphuq.probability.parameters import interval, positive


class Beta(Bounded):
    """The beta distribution, with shapes `alpha` and `beta`, between `lower` and `upper`.

    Its density is proportional to `(x - lower)**(alpha - 1) * (upper - x)**(beta - 1)`.
    """

    alpha: float
    beta: float

    @by_keyword("Beta(alpha, beta, lower=..., upper=...)")
    def __init__(self, alpha: float, beta: float, *, lower: float = 0, upper: float = 1) -> None:
        lower, upper = interval("Beta", lower, upper)
        self._set(alpha=positive("Beta", "alpha", alpha), beta=positive("Beta", "beta", beta), lower=lower, upper=upper)

    @property
    def mean(self) -> float:
        return self.lower + self._width * (self.alpha / (self.alpha + self.beta))

    @property
    def std(self) -> float:
        total = self.alpha + self.beta
        return self._width * math.sqrt((self.alpha / total) * (self.beta / total) / (total + 1))

    @cached_property
    def germ(self) -> Germ:
        return UNIFORM if self.alpha == self.beta == 1 else BetaGerm(self.alpha, self.beta)

    def _logpdf(self, x: Floats) -> Floats:
        powers = special.xlogy(self.alpha - 1, (x - self.lower) / self._width)
        powers += special.xlogy(self.beta - 1, (self.upper - x) / self._width)
        inside = powers - special.betaln(self.alpha, self.beta) - math.log(self._width)
        return np.where((x >= self.lower) & (x <= self.upper), inside, -np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return special.betainc(self.alpha, self.beta, np.clip((x - self.lower) / self._width, 0.0, 1.0))

    def _sf(self, x: Floats) -> Floats:
        return special.betainc(self.beta, self.alpha, np.clip((self.upper - x) / self._width, 0.0, 1.0))

    def _ppf(self, p: Floats) -> Floats:
        return self.lower + self._width * _fraction(self.alpha, self.beta, p)

    def _isf(self, q: Floats) -> Floats:
        from_upper = _fraction(self.beta, self.alpha, q)
        x = self.upper - self._width * from_upper
        # Each point is measured from its nearer bound, which avoids cancellation.
        low = from_upper > 0.9
        x[low] = self.lower + self._width * special.betainccinv(self.alpha, self.beta, q[low])
        return x

    def _sample(self, count: int, generator: "np.random.Generator") -> Floats:
        return np.minimum(self.lower + self._width * generator.beta(self.alpha, self.beta, count), self.upper)

    def _parameters(self) -> dict[str, Any]:
        bounds = {} if self.support == (0, 1) else {"lower": self.lower, "upper": self.upper}
        return {"alpha": self.alpha, "beta": self.beta} | bounds

    def _standard_form(self) -> tuple[Distribution, float, float]:
        return Beta(self.alpha, self.beta), self.lower, self._width


def _fraction(alpha: float, beta: float, p: Floats) -> Floats:
    """Return the quantile on [0, 1]. SciPy's search fails very near zero, where the leading power is exact."""
    x = np.exp((np.log(p) + math.log(alpha) + special.betaln(alpha, beta)) / alpha)
    searched = x * (1 + beta) > 1e-16
    x[searched] = special.betaincinv(alpha, beta, p[searched])
    return np.where(p == 1, 1.0, x)
