"""The mean and spread of any study with their 95% uncertainties, and the effect of an error on them (eqs 12–14)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.display import Block, Displayed
from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result
from graphuq.results.statistics import AnyStatistics, SampledStatistics
from graphuq.vv.components import OutputLayout, flattened, share, tabulated
from graphuq.vv.samples import SampleStudy, interval_factors, widening

COVERAGE = 1.96  # standard errors in half of a 95% interval


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Displayed):
    """Fields are shaped like the outputs."""

    mean: Any
    std: Any
    mean_uncertainty: Any
    std_uncertainty: Any
    std_uncertainty_below: Any

    def _blocks(self) -> list[Block]:
        means = {"Mean": (self.mean, ".7g"), "U_EV": (self.mean_uncertainty, ".3g")}
        spreads = {"Std": (self.std, ".5g"), "U_SD": (self.std_uncertainty, ".3g")}
        return [tabulated(OutputLayout.of(self.mean), means | spreads)]


def moments_of(study: Any, what: str) -> Moments:
    if isinstance(study, Moments):
        return study
    if isinstance(study, SampleStudy):
        layout, std = OutputLayout.of(study.mean), flattened(study.std)
        widths = _of_sample(std, flattened(study.kurtosis), study.samples)
        return Moments(study.mean, study.std, *map(layout.unflatten, widths))
    result = study if isinstance(study, Result) else getattr(study, "result", None)
    if not isinstance(result, Result):
        raise InputError(f"{what} must be a Result, not a {type(study).__name__}. For values, use sample_study first.")
    widths = np.hstack([_uncertainties(found, result._error_kind) for found in result._statistics])
    return Moments(result.mean, result.std, *map(OutputLayout(tuple(result._outputs)).unflatten, widths))


def _of_sample(std: Array, kurtosis: Array, count: int) -> Array:
    of_mean, below, above = interval_factors(count)
    spread = std * widening(kurtosis, count)
    return np.array([of_mean * std, above * spread, below * spread])


def _uncertainties(statistics: AnyStatistics, kind: ErrorKind) -> Array:
    """Return U_EV, and U_SD upwards and downwards."""
    if statistics.errors is None or kind is ErrorKind.ROUGH:  # the paper gives equally spaced rules no interval
        return np.zeros((3, len(statistics.mean)))
    if not isinstance(statistics, SampledStatistics):
        return np.array(statistics.errors)[[0, 1, 1]] * (COVERAGE if kind is ErrorKind.STANDARD else 1)
    if kind is ErrorKind.SAMPLE and statistics.sample is not None and statistics.shape is not None:
        return _of_sample(statistics.std, statistics.shape[1], statistics.sample.count)
    lower, upper = statistics.interval("std", 0.95)
    return np.array([statistics.estimates["mean"].margin(0.95), upper - statistics.std, statistics.std - lower])


def paired_moments(first: Moments, second: Moments) -> tuple[OutputLayout, Array]:
    """Return the outputs that both studies have, and their moments by field, study and component."""
    outputs, other = OutputLayout.of(first.mean).outputs, OutputLayout.of(second.mean).outputs
    names = {output.name for output in other}
    shared = tuple(output for output in outputs if output.name in names)
    if not shared or not set(shared) <= set(other):
        listed = [", ".join(f"{o.label}{o.shape or ''}" for o in side) for side in (outputs, other)]
        raise InputError(
            f"The studies have different outputs: {listed[0]} against {listed[1]}. Name and shape them alike."
        )
    layout = OutputLayout(shared)
    flat = [[layout.flat(v, f"A study's {name}", nan=True) for name, v in vars(m).items()] for m in (first, second)]
    return layout, np.stack(flat, axis=1)


def add_error(result: Any, error: Any) -> Moments:
    """Return the mean and std of J + δ, from a study of J (`result`) and one of an uncorrelated δ (`error`).

    The two may use different methods and points. The sum serves wherever this package takes a Result.
    """
    moments = moments_of(result, "result"), moments_of(error, "error")
    layout, (mean, std, of_mean, above, below) = paired_moments(*moments)
    total = np.hypot(*std)
    weights = np.nan_to_num(share(std, total))  # the slope of the total in each part
    fields = mean.sum(axis=0), total, np.hypot(*of_mean), np.hypot(*weights * above), np.hypot(*weights * below)
    return Moments(*map(layout.unflatten, fields))
