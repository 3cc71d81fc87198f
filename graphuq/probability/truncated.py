"""Distributions on the condition that they lie between bounds."""

import math
from operator import attrgetter
from typing import Any

from numpy.typing import ArrayLike

from graphuq.errors import InputError
from graphuq.probability.convert import as_distribution
from graphuq.probability.distribution import Distribution
from graphuq.probability.numerical.truncated_density import TruncatedDensity
from graphuq.probability.parameters import interval


def _delegated(name: str) -> Any:
    """Return a property that stands for this attribute or method of the conditional distribution."""
    return property(attrgetter(f"_conditional.{name}"))


class Truncated(Distribution):
    """A `distribution` of graphuq or SciPy, restricted to between `lower` and `upper`. Either bound may be None."""

    distribution: Distribution
    lower: float
    upper: float
    _conditional: Distribution

    mean = _delegated("mean")
    std = _delegated("std")
    support = _delegated("support")
    germ = _delegated("germ")
    note = _delegated("note")
    finite_moments = _delegated("finite_moments")
    _pdf = _delegated("_pdf")
    _logpdf = _delegated("_logpdf")
    _cdf = _delegated("_cdf")
    _sf = _delegated("_sf")
    _ppf = _delegated("_ppf")
    _isf = _delegated("_isf")
    _sample = _delegated("_sample")

    def __init__(self, distribution: object, lower: float | None = None, upper: float | None = None) -> None:
        whole = as_distribution(distribution)
        if isinstance(whole, list):
            raise InputError("Truncated takes one distribution, not an array of them. Truncate each, in a list.")
        lower, upper = interval(
            "Truncated", -math.inf if lower is None else lower, math.inf if upper is None else upper, infinite=True
        )
        low, high = max(lower, whole.support[0]), min(upper, whole.support[1])
        if low >= high:
            raise InputError(
                f"Truncated: {whole!r} lies between {whole.support[0]!r} and {whole.support[1]!r}, so the bounds "
                f"{lower!r} and {upper!r} leave it no room to vary. Widen them."
            )
        conditional = whole if (low, high) == whole.support else _conditioned(whole, low, high)
        self._set(distribution=whole, lower=lower, upper=upper, _conditional=conditional)
        self._set(_discrete=conditional._discrete, traceable=conditional.traceable)

    def from_germ(self, xi: ArrayLike) -> Any:
        return self._conditional.from_germ(xi)

    def to_germ(self, x: ArrayLike) -> Any:
        return self._conditional.to_germ(x)

    def from_normal(self, z: Any) -> Any:
        return self._conditional.from_normal(z)

    def _restricted(self, lower: float, upper: float) -> Distribution:
        return _conditioned(self._conditional, lower, upper)

    def _parameters(self) -> dict[str, Any]:
        bounds = {"lower": self.lower, "upper": self.upper}
        return {"distribution": self.distribution} | {name: x for name, x in bounds.items() if math.isfinite(x)}

    def _identity(self) -> tuple[Any, ...]:
        return self.distribution, self.lower, self.upper


def _conditioned(whole: Distribution, lower: float, upper: float) -> Distribution:
    return whole._restricted(lower, upper) or TruncatedDensity(whole, lower, upper)


Distribution._truncated_class = Truncated
