"""Polynomial chaos from runs that exist."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from graphuq import progress
from graphuq.checks import whole_number
from graphuq.compiler import Cost
from graphuq.diagnostics import Code, Diagnostic, issue
from graphuq.errors import InputError
from graphuq.frontend.model import Model, space_of
from graphuq.frontend.program import Output, unflatten
from graphuq.ir.graph import Array
from graphuq.limits import enforce, format_count
from graphuq.methods.regression.bayesian import FOLDS
from graphuq.methods.regression.design_checks import design_diagnostics, refuse_collinear
from graphuq.methods.regression.fitted import FITTED_ALONE, Fitter, OutputFit
from graphuq.methods.regression.runs import TrainingData, checked_runs
from graphuq.methods.regression.selection import degree_caps
from graphuq.methods.regression.terms import total_degree_count
from graphuq.probability.space import Correlation, Space
from graphuq.results.diagnostics import FOR_EXPANSIONS, ErrorKind, heavy_tailed_inputs
from graphuq.results.fields import arranged
from graphuq.results.result import Result
from graphuq.results.surrogates import DOUBTFUL, misfit_diagnostics, statistics_of
from graphuq.threads import serial_blas

POINTS_PER_TERM = 2
MOST_LINES = 12


def fit_pce(
    inputs: Mapping[str, Any] | Model,
    x: Mapping[str, Any],
    y: Any,
    *,
    degree: int | None = None,
    sparse: bool | None = None,
    bayesian: bool | None = None,
    correlation: Correlation | None = None,
    skip_failed: bool = False,
    seed: int = 0,
) -> Result:
    """Fit a polynomial chaos expansion to existing runs.

    inputs, correlation  As for a Model. `inputs` may also be a Model, which is not run.
    x            The inputs' values: columns by name, or a data frame.
    y            The outputs: an array with a row per run, a dict of such arrays, or names of columns of `x`.
    degree       The highest total degree. By default, the one with the least leave-one-out error.
    sparse       Select terms by orthogonal matching pursuit; if False, fit all by least squares. By default the fit is
                 sparse, unless a degree is given that the runs can determine.
    bayesian     Give every term a Gaussian prior instead, which suits few runs of a smooth model. If none of these
                 three is given, cross-validation chooses between this and the sparse fit.
    skip_failed  Leave out runs whose output is NaN or infinite, which are otherwise an error.
    seed         Of the folds of cross-validation. It affects the fit only through that choice.
    """
    if isinstance(inputs, Model) and correlation is not None:
        raise InputError("A Model has its own correlation. Use model.with_inputs(correlation=...).")
    space = space_of(inputs) if isinstance(inputs, Model) else Space(inputs, correlation)
    return fit_runs("runs", space, checked_runs(space, x, y, skip_failed), degree, sparse, seed, bayesian)


@progress.task("Fitting")
def fit_runs(
    name: str,
    space: Space,
    runs: TrainingData,
    degree: int | None,
    sparse: bool | None,
    seed: int,
    bayesian: bool | None = None,
) -> Result:
    degree, seed = None if degree is None else whole_number("degree", degree, 0), whole_number("seed", seed, 0)
    if sparse not in (None, True, False):
        raise InputError(f"sparse is True, False or None, not {sparse!r}.")
    if degree is not None or sparse is not None:
        if bayesian:
            raise InputError("A Bayesian fit has every term, and takes neither degree= nor sparse=. Drop them.")
        bayesian = False
    if bayesian:
        _check_bayesian(runs)
    germs, diagnostics = [d.germ for d in space.independent], list(runs.diagnostics)
    with serial_blas(scipy=True):
        refuse_collinear(space, runs.points)
        sparse = _is_sparse(space, runs, degree, sparse, diagnostics)
        complete = _is_complete(space, runs.points)
        fits = list(map(Fitter(germs, runs.points, degree, sparse, seed, complete, bayesian), runs.values))
        exact = all(fit.validation_error.max() < 1e-8 for fit in fits)
        terms = np.concatenate([fit.terms for fit in fits])
        diagnostics += design_diagnostics(space, runs, terms, exact)
    diagnostics += heavy_tailed_inputs(space, np.flatnonzero(terms.any(axis=0)).tolist(), FOR_EXPANSIONS)
    for output, fit in zip(runs.outputs, fits, strict=True):
        diagnostics += _fit_diagnostics(output, fit, len(runs.points), degree is not None and not sparse, complete)
    issue(diagnostics)
    diagnostics += misfit_diagnostics(runs.outputs, [fit.validation_error.max() for fit in fits])
    statistics = []
    for fit in fits:
        errors = fit.mean_error * fit.spread, fit.std_error * fit.spread
        left_over, misfit = fit.left_over * fit.spread, fit.validation_error * fit.spread
        statistics.append(statistics_of(germs, fit.terms, fit.coefficients, errors, left_over, misfit))
    degrees = [int(fit.terms.sum(axis=1).max()) for fit in fits]
    details = {
        "degree": unflatten(runs.outputs, degrees),
        "terms": unflatten(runs.outputs, [len(fit.terms) for fit in fits]),
        "loo_error": arranged(runs.outputs, [fit.loo_error for fit in fits]),
        "validation_error": arranged(runs.outputs, [fit.validation_error for fit in fits]),
        "runs": runs.rows,
        "bayesian": unflatten(runs.outputs, [bool(fit.bayesian.any()) for fit in fits]),
    }
    distinct = f" at {len(runs.points):,} points" * (len(runs.points) < runs.rows)
    headline = [f"fit_pce, {'sparse' if sparse else 'least squares'}, on {runs.rows:,} runs{distinct}"] + [
        f"{output.label}: {'Bayesian, ' * bool(fit.bayesian.any())}degree {highest}, {len(fit.terms)} terms. "
        f"Error as a share of std: {fit.loo_error.max():.2g} leave-one-out, "
        f"{fit.validation_error.max():.2g} cross-validated"
        for output, fit, highest in zip(runs.outputs[:MOST_LINES], fits, degrees, strict=False)
    ]
    settings, cost = {"degree": degree, "sparse": sparse, "seed": seed}, Cost(runs.rows, 0, 0, 0, 0, {}, {}, {})
    parts = space, runs.outputs, statistics, settings, cost, diagnostics, headline, details
    return Result(name, "fit_pce", *parts, error_kind=ErrorKind.STANDARD, from_table=True)


def _check_bayesian(runs: TrainingData) -> None:
    count, inputs = runs.points.shape
    if count < 2 * FOLDS or not inputs or max(output.size for output in runs.outputs) > FITTED_ALONE:
        raise InputError(
            f"A Bayesian fit needs {2 * FOLDS} or more runs, and outputs of at most {FITTED_ALONE} components. "
            "Drop bayesian=."
        )
    enforce("memory", 32.0 * (inputs + 2) * count**2, "The Bayesian fit needs {} bytes", "Use a sparse fit")


def _is_sparse(
    space: Space, runs: TrainingData, degree: int | None, sparse: bool | None, diagnostics: list[Diagnostic]
) -> bool:
    """Refuse a degree that the runs cannot determine, and return whether the fit is sparse."""
    if degree is None:
        return sparse is not False
    enforce("level", degree, "The degree is {}", "Lower it")
    count, terms = len(runs.points), total_degree_count(_caps(space, runs.points), degree)
    if terms > count and not sparse:
        cause = f"Degree {degree} has {format_count(terms)} terms, and {count:,} points are too few to determine them"
        if sparse is not None:
            raise InputError(f"{cause}. Add runs, lower the degree, or use a sparse fit.")
        diagnostics.append(Diagnostic(Code.TOO_FEW_RUNS, f"{cause}, so the fit is sparse."))
        return True
    if not sparse:
        enforce("memory", 40.0 * terms * count, "The fit needs {} bytes", "Lower the degree, or use a sparse fit")
    return bool(sparse)


def _caps(space: Space, points: Array) -> list[int]:
    """A continuous variable's degree is capped only by a grid, not by the number of points."""
    germs = [d.germ for d in space.independent]
    caps = zip(degree_caps(germs, points), germs, strict=True)
    return [10**6 if cap + 1 == len(points) and germ.atoms is None else cap for cap, germ in caps]


def _is_complete(space: Space, points: Array) -> bool:
    """Whether the inputs are discrete, and every combination of their values was run."""
    atoms = [d.germ.atoms or math.inf for d in space.independent]
    return math.prod(atoms) == len(points) <= 2000 and all(
        np.all(d.pdf(d.from_germ(column)) > 0) for d, column in zip(space.independent, points.T, strict=True)
    )


def _fit_diagnostics(output: Output, fit: OutputFit, count: int, fixed_terms: bool, complete: bool) -> list[Diagnostic]:
    """`fixed_terms` says that the user's degree decided the terms, so that no search selected them."""
    error, terms = float(fit.validation_error.max()), len(fit.terms)
    if not math.isfinite(error):
        message = (
            f"{count} points are too few to check the {terms} terms of {output.label}: its error is unknown. "
            "Add runs, or lower the degree."
        )
        return [Diagnostic(Code.TOO_FEW_RUNS, message)]
    found = []
    if error > DOUBTFUL:
        subject = output.label if output.size == 1 else f"part of {output.label}"
        message = (
            f"The fit of {subject} misses unseen runs by {error:.0%} of its standard deviation. The {count:,} points "
            "are too few, the degree is too low, an input is missing, or the output is noisy or not smooth."
        )
        found.append(Diagnostic(Code.INACCURATE_SURROGATE, message))
    elif (std_error := float(fit.std_error.max())) > DOUBTFUL:
        message = (
            f"The standard deviation of {output.label} is uncertain by {std_error:.0%} of that of the runs, as it "
            "depends on where they are few. Add runs in the inputs' tails, or truncate the inputs."
        )
        found.append(Diagnostic(Code.EXTRAPOLATION, message))
    variables = fit.terms.shape[1]
    if count <= variables + 1 and not complete and terms == 1 and not error:
        message = f"{count} points are too few to show that {output.label} is constant. Add runs."
        found.append(Diagnostic(Code.TOO_FEW_RUNS, message))
    elif count < POINTS_PER_TERM * terms and fixed_terms and not complete:
        message = (
            f"{count} points are too few for a reliable fit of the {terms} terms of {output.label}. "
            f"Use {POINTS_PER_TERM * terms} or more, a lower degree, or a sparse fit."
        )
        found.append(Diagnostic(Code.TOO_FEW_RUNS, message))
    return found
