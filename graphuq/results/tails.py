"""Quantiles, probabilities and CVaR from a sample, each with its standard error and that of any surrogate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.errors import InputError, warn
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array
from graphuq.spelling import spelled

REPLICATES = 16
FEWEST_IN_TAIL, UNRELIABLE_TAIL = 50, 20  # points: enough for a good estimate, and too few for its error to hold
RULE_OF_THREE = 3  # with no event in n trials, its probability is below 3/n with 95% confidence
LARGEST_EXPONENT = 400  # of 2: sums of the squares of such values are far from overflowing


class Estimate(float):
    """A number with its standard error, which includes that of any surrogate, as `.error`.

    If failed runs may have been left out, `.bounds` has its least and greatest value, whatever they would have given.
    """

    error: float
    bounds: tuple[float, float]

    def __repr__(self) -> str:
        lower, upper = getattr(self, "bounds", (self, self))
        failed = f", and from {lower:.6g} to {upper:.6g} with the failed runs" * (lower < upper)
        return self._with_error() + failed

    def _with_error(self) -> str:
        return spelled(f"{float(self):.6g} ± {self.error:.2g}")

    __str__ = float.__repr__


class Probability(Estimate):
    """One of 0 or 1 prints as a bound, since a sample cannot show that an event is impossible."""

    _remedy = " (gq.reliability estimates smaller probabilities)"

    def _with_error(self) -> str:
        if self not in (0, 1):
            return super()._with_error()
        bound = min(RULE_OF_THREE * self.error, 1.0)
        return (f"< {bound:.2g}" if self == 0 else f"> 1 - {bound:.2g}") + self._remedy


class Estimates(np.ndarray):
    """An array with the standard errors of its elements, as `.error`. Arithmetic gives a plain array."""

    error: Array
    bounds: tuple[Array, Array]
    _element: type[Estimate] = Estimate

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        value = np.asarray(self)[key]
        bounds = [end[key] for end in self.bounds] if hasattr(self, "bounds") else None
        return with_error(value, self.error[key], bounds, kind=type(self)) if hasattr(self, "error") else value

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))


class Probabilities(Estimates):
    _element = Probability


def with_error(value: Any, error: Any = None, bounds: Any = None, *, kind: type[Estimates] = Estimates) -> Any:
    if error is None:
        return value
    result: Any = np.asarray(value).view(kind) if np.ndim(value) else kind._element(value)
    result.error = error if np.ndim(value) else float(error)
    if bounds is not None:
        result.bounds = tuple(end if np.ndim(value) else float(end) for end in bounds)
    return result


@dataclass(frozen=True, eq=False)
class Sample:
    """An output's values, by point and component.

    `starts` has the first row of each independent replicate; without it, the points themselves are independent.
    With `weights`, the sample is thinned: a row stands for so many points, and its components are unrelated.
    If the values are a surrogate's, `misfit` says how far the model's may lie from them.
    If the study skips failed runs, `failed` counts those that the sample lacks.
    """

    values: Array
    starts: Array | None = None
    weights: Array | None = None
    misfit: Array | None = None
    failed: int | None = None

    def select(self, components: Array | slice) -> "Sample":
        misfit = None if self.misfit is None else self.misfit[:, components]
        return replace(self, values=self.values[:, components], misfit=misfit)

    @cached_property
    def bounds(self) -> "tuple[Sample, Sample] | None":
        """The samples between which the model's lies."""
        if self.misfit is None:
            return None
        lower, upper = self.values - self.misfit, self.values + self.misfit
        return Sample(lower, self.starts, self.weights), Sample(upper, self.starts, self.weights)

    @cached_property
    def scales(self) -> Array | None:
        """By component, a power of two that brings the values below 2 ** LARGEST_EXPONENT; None if all are."""
        exponents = np.frexp(np.maximum(self.values.max(axis=0), -self.values.min(axis=0)))[1] - LARGEST_EXPONENT
        return np.ldexp(1.0, np.maximum(exponents, 0)) if (exponents > 0).any() else None

    @property
    def count(self) -> int:
        return len(self.values) if self.weights is None else round(self.weights.sum())

    def average(self, terms: Array) -> tuple[Array, Array]:
        """Return the mean of something that has a row per point, and its standard error."""
        if self.starts is None:
            return terms.mean(axis=0), terms.std(axis=0, ddof=1) / math.sqrt(len(terms))
        weighted = terms if self.weights is None else terms * self.weights[:, None]
        return self.pooled(np.add.reduceat(weighted, self.starts, axis=0, dtype=float))

    def pooled(self, sums: Array) -> tuple[Array, Array]:
        """Return a mean and its standard error, from its sum over each replicate."""
        mean = sums.sum(axis=0) / self.count
        residuals = (sums - np.multiply.outer(self._sizes, mean)) / self.count
        return mean, residuals.std(axis=0, ddof=1) * math.sqrt(len(sums))

    @cached_property
    def _sizes(self) -> Array:
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return weights if self.starts is None else np.add.reduceat(weights, self.starts)

    @cached_property
    def _ordered(self) -> list[tuple[Array, Array]]:
        """For each component: the probability below the middle of each sorted value, and those values."""
        if self.weights is None:
            middles = (np.arange(self.count) + 0.5) / self.count
            return [(middles, np.sort(column)) for column in self.values.T]
        orders, weights = [np.argsort(column) for column in self.values.T], self.weights / self.count
        return [(np.cumsum(weights[o]) - weights[o] / 2, c[o]) for o, c in zip(orders, self.values.T, strict=True)]

    def at(self, p: Array | float) -> Array:
        """Return each component's quantile. `p` is one probability, or one for each component."""
        shares = np.broadcast_to(p, self.values.shape[1])
        return np.array([np.interp(share, *pair) for share, pair in zip(shares, self._ordered, strict=True)])


def as_numbers(given: Any) -> Array | None:
    """Return an array of real numbers, if that is what was given."""
    try:
        array = np.asarray(given)
    except ValueError:  # rows of unequal length
        return None
    return array if array.dtype.kind in "fiu" else None


def probabilities(p: Any) -> Array:
    if (shares := as_numbers(p)) is None or shares.size == 0 or not np.all((shares > 0) & (shares < 1)):
        raise InputError(f"A probability must lie strictly between 0 and 1, such as 0.95; not {p!r}.")
    return shares


def warn_of_thin_tail(shares: Array, sample: Sample) -> None:
    if (tail := float(np.minimum(shares, 1 - shares).min())) * sample.count < UNRELIABLE_TAIL * (1 - 1e-9):
        warn(
            f"Only about {tail * sample.count:.2g} samples fall in a tail of {tail:.2g}, so neither the estimate nor "
            f"its error is reliable. That takes {math.ceil(FEWEST_IN_TAIL / tail - 1e-6):,} samples or more."
        )


def threshold(bound: Any, output: Output, default: float) -> Array:
    value = bound.get(output.name) if isinstance(bound, Mapping) else bound
    try:
        flat = np.broadcast_to(np.asarray(default if value is None else value, float), output.shape).ravel()
    except (TypeError, ValueError):
        flat = np.array([math.nan])
    if np.isnan(flat).any():
        raise InputError(
            f"A threshold for {output.label} is a number, or an array of shape {output.shape}; not {value!r}."
        )
    return flat


def _by_probability(pairs: Sequence[tuple[Array, Array]], p: Array) -> tuple[Array, Array]:
    values, errors = np.array(pairs).swapaxes(0, 1).reshape(2, *p.shape, -1)
    return values, errors


Statistic = Callable[[Sample, Array], tuple[Array, Array]]  # its values and their errors


def _with_misfit(statistic: Statistic) -> Statistic:
    """Add to a statistic's error how far it moves if all a surrogate's errors have one sign."""

    def widened(sample: Sample, given: Array) -> tuple[Array, Array]:
        value, error = statistic(sample, given)
        if sample.bounds is None:
            return value, error
        return value, np.hypot(error, np.max([abs(statistic(end, given)[0] - value) for end in sample.bounds], axis=0))

    return widened


def _without_overflow(statistic: Statistic) -> Statistic:
    """Scale huge values down by a power of two, for a statistic that scales with them. Its error takes squares."""

    def scaled(sample: Sample, given: Array) -> tuple[Array, Array]:
        if (scales := sample.scales) is None:
            return statistic(sample, given)
        value, error = statistic(replace(sample, values=sample.values / scales), given)
        return value * scales, error * scales

    return scaled


@_with_misfit
@_without_overflow
def quantile(sample: Sample, p: Array) -> tuple[Array, Array]:
    """The error of the probability below a quantile is carried through the sample's own quantile function."""

    def one(share: float) -> tuple[Array, Array]:
        value = sample.at(share)
        errors = [sample.average(side)[1] for side in (sample.values <= value, sample.values < value)]
        if sample.starts is None:  # this holds at an atom too
            errors = [np.full_like(value, math.sqrt(share * (1 - share) / sample.count))]
        reach = 2 * np.maximum(np.max(errors, axis=0), 1 / sample.count)
        return value, (sample.at(share + reach) - sample.at(share - reach)) / 4

    return _by_probability([one(share) for share in p.ravel()], p)


def probability(sample: Sample, above: Array, below: Array) -> tuple[Array, Array]:
    """With under one event in a replicate their count is Poisson's, which sets the least error: 1/n for no event."""
    value, error = sample.average((sample.values > above) & (sample.values < below))
    events = np.minimum(np.minimum(value, 1 - value) * sample.count, REPLICATES)
    error = np.maximum(error, np.sqrt(events + 1) / sample.count)
    if sample.bounds is None:
        return value, error
    lower, upper = (end.values for end in sample.bounds)
    surely, possibly = (sample.average((a > above) & (b < below))[0] for a, b in ((lower, upper), (upper, lower)))
    return value, np.hypot(error, np.maximum(value - surely, possibly - value))


@_with_misfit
@_without_overflow
def cvar(sample: Sample, p: Array) -> tuple[Array, Array]:
    """The mean beyond the quantile, in Rockafellar and Uryasev's form, which is right at an atom too."""

    def one(share: float) -> tuple[Array, Array]:
        start = sample.at(share)
        excess, error = sample.average(np.maximum(sample.values - start, 0) / (1 - share))
        return start + excess, error

    return _by_probability([one(share) for share in p.ravel()], p)


@_with_misfit
def density(sample: Sample, x: Array) -> tuple[Array, Array]:
    """A Gaussian kernel estimate with Silverman's bandwidth, from a fine histogram of each replicate."""
    if sample.starts is None:
        count = min(sample.count, 4 * REPLICATES)
        return density(Sample(sample.values, np.arange(count) * sample.count // count), x)
    weights = np.ones(len(sample.values)) if sample.weights is None else sample.weights
    lower, upper = sample.at(0.25), sample.at(0.75)
    points = min(sample.count, 4 * len(weights))  # a thinned row is stratified, so it is worth several random points
    sums = np.zeros((len(sample.starts), x.size, len(lower)))
    for component, values in enumerate((sample.values - lower).T):
        spread = math.sqrt(np.cov(values, aweights=weights, ddof=0))
        width = 0.9 * (min(spread, (upper - lower)[component] / 1.34) or spread) * points**-0.2
        if width == 0:  # a constant has no density
            sums[..., component] = np.nan
            continue
        scaled = (x.reshape(-1, 1) - lower[component]) / width
        replicates = (np.split(array, sample.starts[1:]) for array in (values, weights))
        for total, replicate, counts in zip(sums, *replicates, strict=True):
            bins, places = np.unique(np.rint(replicate * 8 / width), return_inverse=True)
            heights = np.bincount(places, counts) / (width * math.sqrt(2 * math.pi))
            for start in range(0, x.size, 256):
                block = slice(start, start + 256)
                total[block, component] = np.exp(-0.5 * (scaled[block] - bins / 8) ** 2) @ heights
    return sample.pooled(sums.reshape(len(sums), *x.shape, len(lower)))
