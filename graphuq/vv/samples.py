"""The 95% uncertainties of a sample's mean, spread and distribution function (eqs 17–21 and 29–35)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.diagnostics import Code, Diagnostic, issue
from graphuq.display import Block, Displayed, remarks
from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.results.result import Result
from graphuq.vv.components import OutputLayout, flattened, numbers, rows_of, tabulated
from graphuq.vv.identification import (
    Test,
    chi_square_tests,
    families_of,
    histogram,
    identified,
    mean_and_std,
    shape_moments,
)

TAIL = 0.025
CHEBYSHEV = 1 / math.sqrt(2 * TAIL)
UNIDENTIFIED, CONSTANT = "unidentified", "constant"
FEWEST_FOR_MEAN, FEWEST_FOR_STD = 20, 50  # for the central limit theorem
HEAVY_KURTOSIS = 4.5  # where eq 33 is a quarter too narrow


def interval_factors(count: int) -> tuple[float, float, float]:
    """Return U_EV and the lower and upper U_SD as fractions of SD, for a normal sample of this size."""
    from scipy.special import chdtri, stdtrit

    freedom = count - 1
    lower, upper = np.sqrt(freedom / chdtri(freedom, [TAIL, 1 - TAIL])).tolist()
    return float(stdtrit(freedom, 1 - TAIL)) / math.sqrt(count), 1 - lower, upper - 1


@dataclass(frozen=True, eq=False, repr=False)
class SampleStudy(Displayed):
    """Fields but `samples` and `cdf_uncertainty` are shaped like the outputs. Uncertainties are 95% half-widths."""

    samples: int
    mean: Any
    std: Any
    kurtosis: Any
    mean_uncertainty: Any  # U_EV
    mean_bound: Any  # U_EV by Chebyshev's inequality, for a small sample that is not normal
    std_uncertainty: Any  # U_SD, upwards
    std_uncertainty_below: Any
    cdf_uncertainty: float  # the largest U_CDF
    distribution: Any  # the name of the family
    significance: Any  # α
    fitted: Any  # a frozen SciPy distribution, or None
    tests: dict[str, Test]  # by family; the fields of each are shaped like the outputs
    coverage_below: Any  # C_L
    coverage_above: Any  # C_U
    uncertainty_below: Any  # U_J: 95% of the output lies from mean - uncertainty_below to mean + uncertainty_above
    uncertainty_above: Any
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _diagnostics: tuple[Diagnostic, ...]
    _values: Array

    def cdf(self, y: Any) -> tuple[Any, Any]:
        """Return the share of the sample that is at most y, and its U_CDF. The shape of y leads each output's."""
        points, layout = numbers(y, "y"), OutputLayout.of(self.mean)
        counts = [np.searchsorted(np.sort(column), points, side="right") for column in self._values.T]
        shares = np.stack(counts, axis=-1) / self.samples
        return layout.unflatten(shares), layout.unflatten(2 * np.sqrt(shares * (1 - shares) / self.samples))

    def pdf(self) -> tuple[Any, Any]:
        """Return the edges of √N bins, and there the three-point derivative of the distribution function."""
        points, densities = [], []
        for column in self._values.T:
            counts, edges = histogram(column)
            shares, distinct = np.cumsum([0, *counts]) / self.samples, np.all(np.diff(edges) > 0)
            points.append(edges)
            densities.append(np.gradient(shares, edges[1] - edges[0]) if distinct else np.full(len(edges), np.nan))
        layout = OutputLayout.of(self.mean)
        return layout.unflatten(np.transpose(points)), layout.unflatten(np.transpose(densities))

    def _blocks(self) -> list[Block]:
        mean, std = flattened(self.mean), flattened(self.std)
        columns = {
            "Mean": (mean, ".7g"),
            "U_EV": (self.mean_uncertainty, ".3g"),
            "Std": (std, ".5g"),
            "U_SD": (self.std_uncertainty, ".3g"),
            "Distribution": (self.distribution, ""),
            "α": (self.significance, ".3f"),
            "C_L": (self.coverage_below, ".2f"),
            "C_U": (self.coverage_above, ".2f"),
            "95% from": (mean - flattened(self.uncertainty_below), ".5g"),
            "to": (mean + flattened(self.uncertainty_above), ".5g"),
        }
        heading = f"{self.samples:,} samples, largest U_CDF {self.cdf_uncertainty:.2%}"
        return [heading, tabulated(OutputLayout.of(self.mean), columns), remarks(self.notes, self.warnings)]


def sample_study(values: Any, *, families: Sequence[str] | None = None) -> SampleStudy:
    """Return a sample's statistics with their 95% uncertainties, its distribution and its coverage factors.

    values    A number, an array or a dict for each run; a dict of such lists; or a sampled Result.
    families  The distributions to test, the preferred first. By default normal, uniform, exponential, lognormal, gamma,
              gumbel, weibull, shifted gamma and beta; and none for outputs of over 50 components.
    """
    result = getattr(values, "result", values)  # of `converge` or `metamodel`
    layout, rows = _runs_of(result) if isinstance(result, Result) else rows_of(values, "values")
    study = sample_study_of(layout, rows, families_of(families, layout.size))
    issue(study._diagnostics)
    return study


def _runs_of(result: Result) -> tuple[OutputLayout, Array]:
    kept = [getattr(found, "sample", None) for found in result._statistics]
    whole = [sample.values for sample in kept if sample is not None and sample.weights is None]
    if len(whole) < len(kept):
        raise InputError(
            f"This result of {result.method} does not hold every run of a sample. Use a smaller monte_carlo, or "
            "converge. For its intervals alone, see validate_result."
        )
    return OutputLayout(tuple(result._outputs)), np.hstack(whole)


def sample_study_of(layout: OutputLayout, values: Array, families: Sequence[str]) -> SampleStudy:
    if (count := len(values)) < 2:
        raise InputError("A sample needs two or more values, along its first axis.")
    mean, std = mean_and_std(values)
    of_mean, below, above = interval_factors(count)
    kurtosis = shape_moments(values)[1]
    names, significance = np.where(std == 0, CONSTANT, UNIDENTIFIED).astype(object), np.full(layout.size, np.nan)
    fitted, coverage = np.full(layout.size, None), np.full((2, layout.size), CHEBYSHEV)
    tests = [
        chi_square_tests(x, families) if spread else dict.fromkeys(families, Test())
        for x, spread in zip(values.T, std, strict=True)
    ]
    for place, component_tests in enumerate(tests):
        if family := identified(component_tests):
            test = component_tests[family]
            names[place], significance[place], fitted[place] = family, test.significance, test.fitted
            coverage[:, place] = (fitted[place].ppf([TAIL, 1 - TAIL]) - mean[place]) * [-1, 1] / std[place]
    by_family = {f: Test(*map(layout.unflatten, zip(*(t[f] for t in tests), strict=True))) for f in families}
    flat = {"mean": mean, "std": std, "kurtosis": kurtosis, "mean_uncertainty": of_mean * std}
    flat |= {"mean_bound": CHEBYSHEV / math.sqrt(count) * std}
    flat |= {"std_uncertainty": above * std, "std_uncertainty_below": below * std}
    flat |= {"distribution": names.astype(str), "significance": significance, "fitted": fitted}
    flat |= {"coverage_below": coverage[0], "coverage_above": coverage[1]}
    flat |= {"uncertainty_below": coverage[0] * std, "uncertainty_above": coverage[1] * std}
    diagnostics = _diagnostics(layout, kurtosis, names, count)
    return SampleStudy(
        **{name: layout.unflatten(array) for name, array in flat.items()},
        samples=count,
        cdf_uncertainty=1 / math.sqrt(count),
        tests=by_family,
        notes=tuple(_notes(layout, names == UNIDENTIFIED, tests)),
        warnings=tuple(diagnostic.message for diagnostic in diagnostics),
        _diagnostics=tuple(diagnostics),
        _values=values,
    )


def _notes(layout: OutputLayout, unknown: Array, tests: Sequence[dict[str, Test]]) -> list[str]:
    tested = np.array([any(test.significance >= 0 for test in by_family.values()) for by_family in tests])
    untested = "can be tested (the values are too few, or repeat)"
    causes = {"passes the test": tested, untested if tests[0] else "was tested (name some with families=)": ~tested}
    return [
        f"No family {cause} for {layout.named(unknown & applies)}, so its coverage factors are Chebyshev's."
        for cause, applies in causes.items()
        if (unknown & applies).any()
    ]


def _diagnostics(layout: OutputLayout, kurtosis: Array, names: Array, count: int) -> list[Diagnostic]:
    not_normal, factor = (names != "normal") & (names != CONSTANT), widening(kurtosis, count)
    if factor.max() > 1:
        message = (
            f"U_SD assumes a normal's tails, but {layout.named(factor > 1)} has a kurtosis of "
            f"{kurtosis[factor.argmax()]:.3g}. The true interval is about {factor.max():.2g} times as wide, or more."
        )
        return [Diagnostic(Code.HEAVY_TAILED_OUTPUT, message)]
    if count >= FEWEST_FOR_STD or not not_normal.any():
        return []
    claim = "U_EV and U_SD hold" if count < FEWEST_FOR_MEAN else "U_SD holds"
    remedy = "use mean_bound for U_EV, or " * (count < FEWEST_FOR_MEAN)
    message = (
        f"With {count} values, {claim} only if {layout.named(not_normal)} is normal, which the sample does not show. "
        f"If it is not, {remedy}take {FEWEST_FOR_STD} or more."
    )
    return [Diagnostic(Code.TOO_FEW_RUNS, message)]


def widening(kurtosis: Array, count: int) -> Array:
    """Return how much too narrow U_SD is, where tails are clearly heavier than a normal's; and elsewhere 1.

    The variance of a sample's SD is proportional to its kurtosis less 1, however large the sample.
    """
    heavy = kurtosis > max(HEAVY_KURTOSIS, 3 + 3 * math.sqrt(24 / count))
    return np.sqrt((np.where(heavy, kurtosis, 3) - 1) / 2)
