"""The base class of distributions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from graphuq.checks import whole_number
from graphuq.errors import InputError
from graphuq.probability.germ import Floats, Germ

NORMAL_REACH = 37.5  # standard deviations; further out, a normal tail probability underflows
BREAKPOINT_SCORES = np.arange(-4.0, 5.0)  # the normal scores of the quantiles at which a density's table is first split


class _SpecialFunctions:
    """scipy.special, which is slow to import, and so is imported when one of its functions is first needed."""

    def __getattr__(self, name: str) -> Any:
        import scipy.special

        return vars(self).setdefault(name, getattr(scipy.special, name))


special = _SpecialFunctions()


class Law(Protocol):
    """The methods that `DensityTable` needs. Laws are hashable, and equal ones share one table."""

    @property
    def support(self) -> tuple[float, float]: ...

    @property
    def _tail_index(self) -> float | None:
        """The order at which moments stop being finite, if that is known without measuring."""

    def _logpdf(self, x: Floats) -> Floats: ...

    def _cdf(self, x: Floats) -> Floats: ...

    def _sf(self, x: Floats) -> Floats: ...

    def _breakpoints(self) -> Floats: ...

    def __hash__(self) -> int: ...


class Distribution(ABC):
    """The law of one uncertain input. It is immutable, and equal to another with the same parameters.

    Functions of x, p or z take a number or an array, and return the same. A subclass implements the methods with
    an underscore, on flat arrays, and at least one of `_pdf` and `_logpdf`. The upper tail has separate methods
    (`_sf` and `_isf`), because 1 - p rounds a small probability away.
    """

    traceable = False  # whether `from_normal` can be recorded in a graph
    _discrete = False
    _tail_index: float | None = None
    # truncated.py registers its class here, since that class is built on this one and on every family.
    _truncated_class: ClassVar[Callable[..., "Distribution"]]

    @property
    @abstractmethod
    def mean(self) -> float: ...

    @property
    @abstractmethod
    def std(self) -> float: ...

    @property
    def variance(self) -> float:
        return self.std * self.std

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def germ(self) -> Germ:
        """The standardised variable in which rules and polynomials for this distribution are built."""

    @property
    def note(self) -> str | None:
        """A phrase that states the transform from the germ, unless that is affine."""
        return None

    @property
    def finite_moments(self) -> float:
        """Moments of order strictly below this are finite."""
        return math.inf

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability of a value no greater than `x`."""
        return elementwise(self._cdf, x)

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x` or, for a discrete distribution, the probability of `x`."""
        return elementwise(self._pdf, x)

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantile at probability `p`: the least x with cdf(x) >= p."""
        probabilities = np.asarray(p, dtype=float)
        if probabilities.size and not (probabilities.min() >= 0 and probabilities.max() <= 1):
            outside = probabilities[~((probabilities >= 0) & (probabilities <= 1))]
            raise InputError(f"A probability must lie between 0 and 1, not {outside[0]}.")
        with np.errstate(all="ignore"):
            quantiles = np.clip(self._ppf(probabilities.ravel()), *self.support, dtype=float)
        return quantiles.reshape(probabilities.shape)[()]

    def sample(self, count: int, seed: "int | np.random.Generator" = 0) -> Floats:
        """Return `count` independent values."""
        count = whole_number("The number of samples", count, 0)
        try:
            generator = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"A seed must be a whole number from 0 up or a NumPy Generator, not {seed!r}.") from None
        return self._sample(count, generator)

    def from_germ(self, xi: ArrayLike) -> Any:
        """Return the values that correspond to those of the germ."""
        if self.note is not None:
            return self.from_normal(np.asarray(xi, dtype=float))
        return elementwise(self._unstandardise, xi)

    def to_germ(self, x: ArrayLike) -> Any:
        """Invert `from_germ`."""
        if self.note is not None:
            return self.to_normal(x)
        return (np.asarray(x, dtype=float) - self.mean) / self.std

    def from_normal(self, z: Any) -> Any:
        """Return the quantile at the same probability as the standard normal value z."""
        return elementwise(self._from_normal, z)

    def to_normal(self, x: ArrayLike) -> Any:
        """Invert `from_normal`. A discrete value goes to the middle of its probability."""
        return elementwise(self._to_normal, x)

    def truncated(self, lower: float | None = None, upper: float | None = None) -> "Distribution":
        """Return this distribution restricted to between `lower` and `upper`. Either may be None."""
        return Distribution._truncated_class(self, lower, upper)

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """Return the keywords that build an equal distribution."""

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _ppf(self, p: Floats) -> Floats: ...

    @abstractmethod
    def _isf(self, q: Floats) -> Floats: ...

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self._logpdf(x))

    def _logpdf(self, x: Floats) -> Floats:
        return np.log(self._pdf(x))

    def _breakpoints(self) -> Floats:
        """Return points that split the density for integration: typical quantiles, and any kinks or jumps."""
        return self.from_normal(BREAKPOINT_SCORES)

    def _standard_form(self) -> tuple[Law, float, float]:
        """Return the law of (x - location) / scale, the location and the scale."""
        return self, 0.0, 1.0

    def _restricted(self, lower: float, upper: float) -> "Distribution | None":
        """Return the conditional distribution on a part of the support, or None to have its density integrated."""
        return None

    def _sample(self, count: int, generator: "np.random.Generator") -> Floats:
        return self.from_normal(generator.standard_normal(count))

    def _unstandardise(self, xi: Floats) -> Floats:
        x = self.mean + self.std * xi
        # Rounding must not carry a node past a bound, where the model may be undefined.
        inside = (xi >= self.germ.support[0]) & (xi <= self.germ.support[1])
        return np.where(inside, np.clip(x, *self.support), x)

    def _from_normal(self, z: Floats) -> Floats:
        tail = special.ndtr(-np.minimum(np.abs(z), NORMAL_REACH))
        x = np.full_like(z, np.nan)
        x[z <= 0] = self._ppf(tail[z <= 0])
        x[z > 0] = self._isf(tail[z > 0])
        return np.clip(x, *self.support)

    def _to_normal(self, x: Floats) -> Floats:
        half_atom = self._pdf(x) / 2 if self._discrete else 0.0
        below, above = self._cdf(x) - half_atom, self._sf(x) + half_atom
        return np.where(below <= above, special.ndtri(below), -special.ndtri(above))

    def _identity(self) -> tuple[Any, ...]:
        return tuple(self._parameters().values())

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out cached properties: they can be large, and are recomputed exactly."""
        kind = type(self)
        return {
            name: value
            for name, value in self.__dict__.items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A distribution cannot be changed. Build a new one with the {name} that you want.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A distribution cannot be changed.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and isinstance(other, Distribution) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((type(self).__name__, self._identity()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({arguments})"


class Bounded(Distribution):
    """A distribution whose support runs from its parameter `lower` to its parameter `upper`."""

    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def _width(self) -> float:
        return self.upper - self.lower


class ShapeAndScale(Distribution):
    """A distribution from `lower` upwards, in which (x - lower) / scale has a law that depends on `shape` alone."""

    shape: float
    scale: float
    lower: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, math.inf

    def _reduced(self, x: Floats) -> Floats:
        return np.maximum(x - self.lower, 0.0) / self.scale

    def _parameters(self) -> dict[str, Any]:
        return {"shape": self.shape, "scale": self.scale} | ({"lower": self.lower} if self.lower else {})


def elementwise(function: Callable[[Floats], Floats], values: ArrayLike) -> Any:
    """Apply a function of flat arrays to a number or any array. NaN stays NaN, and NumPy's warnings are off."""
    array = np.asarray(values, dtype=float)
    flat = array.ravel()
    with np.errstate(all="ignore"):
        return np.where(np.isnan(flat), np.nan, function(flat)).reshape(array.shape)[()]
