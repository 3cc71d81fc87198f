"""Polynomial chaos by point collocation (eqs 27–28)."""

from typing import Any

import numpy as np

from graphuq.checks import whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches, used_variables
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import InputError
from graphuq.frontend.model import Model
from graphuq.methods.assembly import model_result
from graphuq.methods.missed import listed_nodes, unless_named, with_missed
from graphuq.methods.sampling.nested import NestedDesign
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result
from graphuq.results.surrogates import DOUBTFUL, misfit_diagnostics, statistics_of
from graphuq.threads import serial_blas
from graphuq.vv.components import share
from graphuq.vv.fits import Candidates, PolynomialFit
from graphuq.vv.runs import check_sample_size, layout_of, model_diagnostics

SAMPLES = 450  # where `converge` first can stop with one input, so that a store serves both
LARGEST_GAIN = 20


def candidates_of(engine: Engine, design: NestedDesign, samples: int | None, needed: int) -> tuple[int, Candidates]:
    """Return the size of the sample, and its distinct points. Only discrete inputs can leave fewer than needed."""
    count = design.size(max(SAMPLES, 2 * needed) if samples is None else whole_number("samples", samples, 8))
    if count < needed:
        raise InputError(f"The {needed:,} runs are chosen from the sample, which has {count:,} points. Raise samples.")
    check_sample_size(engine, count)
    return count, Candidates(design, count)


def require_determined(unknowns: int, runs: int, candidates: Candidates) -> None:
    if runs < unknowns:
        raise InputError(
            f"The fit has {unknowns:,} unknowns, so runs={runs} is too few. Raise it, or lower the degree."
        )
    if len(candidates.points) < unknowns:
        raise InputError(
            f"The fit has {unknowns:,} unknowns, and the sample only {len(candidates.points):,} distinct points. "
            "Raise samples, or lower the degree."
        )


@following_branches
def point_collocation(
    model: Model,
    degree: int,
    *,
    runs: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Fit a chaos expansion to runs at a few points of a sample, and return its exact statistics.

    degree   The total degree.
    runs     By default degree + 1 for one input; for more, twice the number of terms, fitted by least squares.
    samples  The size of the sample from which the points are chosen, as for `metamodel`.

    The execution options are those of `graphuq.compile`.
    """
    degree = whole_number("degree", degree, 1)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    with Engine(model, execution, independent=True).running() as engine:
        layout, design = layout_of(engine), NestedDesign(engine.space, used_variables(engine.program), "lhs", seed)
        approximation = PolynomialFit(design, degree)
        runs = approximation.usual_runs if runs is None else whole_number("runs", runs, 1)
        samples, candidates = candidates_of(engine, design, samples, runs)
        require_determined(approximation.unknowns, runs, candidates)
        with serial_blas(scipy=True):
            points = candidates.points[approximation.chosen(candidates, runs)]
        values = engine.at_rows(points)
    with serial_blas():
        coefficients, fit = approximation.solved(points, values)
    terms = np.zeros((approximation.unknowns, len(engine.space.names)), int)
    terms[:, design.used] = approximation.terms
    scale = np.ptp(values, axis=0)
    misfit = np.sqrt(
        np.mean(share(fit.left_out, scale) ** 2, axis=0) / np.var(share(values - values[0], scale), axis=0)
    )
    misfit = np.where(np.isfinite(misfit), misfit, 0.0)  # no run can be left out of an interpolation
    diagnostics = model_diagnostics(engine, values)
    if (gain := float(np.linalg.norm(fit.inverse))) > LARGEST_GAIN:
        message = (
            f"At degree {degree}, the spread can err by {gain:,.0f} times any error in the runs: the fit is "
            "ill-conditioned. Lower the degree, or raise samples to reach further into the tails."
        )
        diagnostics.append(Diagnostic(Code.ILL_CONDITIONED_FIT, message))
    if (poor := misfit > DOUBTFUL).any():
        message = (
            f"The expansion of {layout.named(poor)} misses a run that is left out by {misfit.max():.0%} of the "
            "standard deviation. Try another degree, or more runs."
        )
        diagnostics.append(Diagnostic(Code.INACCURATE_SURROGATE, message))
    diagnostics += misfit_diagnostics(layout.outputs, [misfit[part].max() for part in layout.slices])
    germs = [distribution.germ for distribution in engine.space.independent]
    errors = [
        misfit[part] * values[:, part].std(axis=0) if len(points) > len(terms) else None for part in layout.slices
    ]
    fitted = zip(layout.slices, errors, strict=True)
    statistics = [statistics_of(germs, terms, coefficients[:, part], None, misfit=error) for part, error in fitted]
    diagnostics += unless_named(with_missed(engine, statistics, listed_nodes(points))[1], diagnostics)
    settings = {"degree": degree, "runs": runs, "samples": samples, "seed": design.seed}
    headline = [f"point collocation of degree {degree}, on {len(points):,} runs"]
    if len(points) == approximation.unknowns < len(candidates.points):
        headline.append("It passes through every run, so none checks it. Compare two degrees, or raise runs")
    return model_result("point_collocation", engine, statistics, ErrorKind.BOUND, settings, diagnostics, headline)
