"""What a method found for one output, by flattened component: from an expansion, or from a sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphuq.errors import NotComputedError
from graphuq.ir.graph import Array
from graphuq.results.expansion import EXACT, Expansion
from graphuq.results.tails import Sample

ShapeMoments = Callable[[], tuple[Array, Array]]  # skewness and kurtosis, which can be costly
FAR_BELOW, MOST_DROPPED = 0.1, 3e-4  # what a surrogate drops: a share of its error, and at most this share of std
SMALL = 1000  # coefficients of a component; so few are quick to evaluate, and all are kept


def shape_of_powers(means: Array) -> tuple[Array, Array]:
    """Return skewness and kurtosis, from the means of the first four powers of deviations from any one value."""
    m1, m2, m3, m4 = means
    variance = np.maximum(m2 - m1**2, 0.0)
    with np.errstate(all="ignore"):
        third, fourth = m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        return third / variance**1.5, fourth / variance**2


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics that follow from an expansion."""

    expansion: Expansion
    shape_moments: ShapeMoments | None = None
    errors: tuple[Array, Array] | None = None  # of the mean and of the standard deviation
    earlier_shape_moments: ShapeMoments | None = None  # one level down
    misfit: Array | None = None  # the root mean square error of the surrogate, if the method measured it
    index_errors: bool = False  # whether Sobol indices carry an error, which follows from that of the variance

    @property
    def mean(self) -> Array:
        return self.expansion.mean

    @property
    def std(self) -> Array:
        return self.expansion.std

    @property
    def constant(self) -> Array:
        return self.expansion.constant

    @cached_property
    def negligible(self) -> float:
        """The share of the variance that the surrogate drops for speed. It errs by no less than its std does."""
        expansion, varying = self.expansion, ~self.constant
        if expansion.coefficients.count <= SMALL or not varying.any():
            return EXACT
        errors = np.sqrt(expansion.unexplained()[varying])
        if self.errors is not None:
            errors = np.fmax(errors, self.errors[1][varying] / self.std[varying])
        return max(min(FAR_BELOW * float(errors.min()), MOST_DROPPED) ** 2, EXACT)

    def indices(self, name: str, units: Sequence[Sequence[int]]) -> tuple[Array, Array | None]:
        """Return a field such as "sobol_first" by unit and, unless it is aggregated, by component."""
        index = self.expansion.closed if "first" in name else self.expansion.total
        shares = np.reshape([index(members) for members in units], (len(units), len(self.mean)))
        errors = None
        if self.index_errors and self.errors is not None:  # the variance's error may all belong to one input
            errors = (shares > 0) * np.minimum(2 * self.errors[1] / np.where(self.constant, 1.0, self.std), 1.0)
        if not name.endswith("aggregated"):
            return shares, errors
        if self.constant.all():
            return np.full(len(units), np.nan), None
        weights = (self.std / self.std.max()) ** 2
        total = weights.sum()
        return np.nan_to_num(shares) @ weights / total, None if errors is None else errors @ weights / total


@dataclass(frozen=True, eq=False)
class Estimated:
    """Values with their standard errors, and the degrees of freedom of those."""

    value: Array
    error: Array
    freedom: Array

    def margin(self, confidence: float) -> Array:
        """Return half the width of Student's interval."""
        from scipy.special import stdtrit

        return stdtrit(self.freedom, (1 + confidence) / 2) * self.error


@dataclass(frozen=True, eq=False)
class SampledStatistics:
    """The statistics of a sample, all in plain arrays.

    `estimates` has "mean" and "std" by component, and may have "sobol_first" and "sobol_total" by unit and
    component, each with its "_aggregated" form by unit; and likewise "sobol_group_first" and
    "sobol_group_total" by group. The error of "mean_plus_std" gives the covariance of the two.
    For `reliability`, it is empty.
    """

    estimates: Mapping[str, Estimated]
    shape: Array | None = None  # skewness and kurtosis, by component
    sample: Sample | None = None

    earlier_shape_moments = None

    @property
    def mean(self) -> Array:
        return self._estimated("mean").value

    @property
    def std(self) -> Array:
        return self._estimated("std").value

    @property
    def constant(self) -> Array:
        return self.std == 0

    @property
    def errors(self) -> tuple[Array, Array]:
        return self._estimated("mean").error, self._estimated("std").error

    @property
    def shape_moments(self) -> ShapeMoments | None:
        shape = self.shape
        return None if shape is None else lambda: (shape[0], shape[1])

    def _estimated(self, name: str) -> Estimated:
        if name in self.estimates:
            return self.estimates[name]
        if not self.estimates:
            raise NotComputedError(
                "reliability samples only near failure, so it has no moments or Sobol indices. Read "
                "failure_probability, reliability_index and design_points; or use study."
            )
        if "sobol_group_first" in self.estimates:
            raise NotComputedError(
                "This study estimated the indices of groups only: sobol_group_first and sobol_group_total. For those "
                "of each input too, add sensitivity='pick_freeze'."
            )
        if "sobol_first" in self.estimates:
            raise NotComputedError("Rank statistics give main effects only. Use sensitivity='pick_freeze'.")
        raise NotComputedError(
            "This study did not estimate Sobol indices. Give monte_carlo or mfmc sensitivity='pick_freeze' or 'rank', "
            "or use nipc."
        )

    def indices(self, name: str, units: Sequence[Sequence[int]]) -> tuple[Array, Array]:
        estimated = self._estimated(name)
        return estimated.value, estimated.error

    def interval(self, name: str, confidence: float) -> tuple[Array, Array]:
        """The interval of the std is symmetric in its logarithm, which keeps it positive and covers better."""
        if name == "variance":
            lower, upper = self.interval("std", confidence)
            return lower**2, upper**2
        estimated = self._estimated(name)
        value, margin = estimated.value, estimated.margin(confidence)
        if name != "std":
            return value - margin, value + margin
        with np.errstate(over="ignore"):
            factor = np.exp(margin / np.where(value > 0, value, np.inf))
        return value / factor, value * factor


AnyStatistics = Statistics | SampledStatistics


def has_moments(statistics: AnyStatistics) -> bool:
    return isinstance(statistics, Statistics) or bool(statistics.estimates)


def error_scales(mean: Array, std: Array) -> Array:
    """Return what the errors of a mean and a std are relative to. A mean near zero is judged by a tenth of the std."""
    return np.array([np.maximum(abs(mean), std / 10), std])
