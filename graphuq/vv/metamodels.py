"""Monte Carlo on a metamodel, with its fitting error and the criteria of eq 40."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphuq.checks import positive_number, tolerance, whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches, used_variables
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import InputError
from graphuq.frontend.external import external
from graphuq.frontend.model import Model
from graphuq.ir.graph import Array
from graphuq.methods.missed import listed_nodes
from graphuq.methods.sampling.nested import NestedDesign
from graphuq.methods.sampling.nominal import unflatten_traced
from graphuq.probability.space import Space
from graphuq.results.expansion import ROUNDING
from graphuq.results.surrogates import DOUBTFUL, root_mean_square
from graphuq.threads import serial_blas
from graphuq.vv.collocation import candidates_of, require_determined
from graphuq.vv.components import Column, OutputLayout, flattened, share
from graphuq.vv.convergence import Convergence, refined, sampled_result, study_columns
from graphuq.vv.criteria import SAME, Criterion, Tolerances, below, criteria_in_n, trend, trends, unmet
from graphuq.vv.fits import Approximation, PolynomialFit, PowerLawFit, Predictor, SupportVectorFit
from graphuq.vv.identification import families_of
from graphuq.vv.runs import layout_of, model_diagnostics
from graphuq.vv.samples import SampleStudy, sample_study_of

KINDS = ("polynomial", "power_law", "ls_svm")
DEGREE, GAMMA = 2, 1e6
EXACT = 1e-12  # a change of |E| that is only rounding


@dataclass(frozen=True, eq=False, repr=False)
class Metamodel(Convergence):
    """`result`, `studies`, `model` and `fitting_error` are those of the largest training set."""

    model: Model  # the metamodel itself, for any other method
    fitting_error: Any  # |E|, as a fraction
    runs: tuple[int, ...]  # each M, rising
    fitting_errors: tuple[Any, ...]  # by M
    studies_by_runs: tuple[SampleStudy, ...]  # by M, at the largest N

    def _refinements(self) -> list[dict[str, Column]]:
        return [
            {"M": (runs, "d"), "|E| %": (100 * flattened(error), ".3g")} | study_columns(study)
            for runs, error, study in zip(self.runs, self.fitting_errors, self.studies_by_runs, strict=True)
        ]


@following_branches
def metamodel(
    model: Model,
    kind: str = "polynomial",
    *,
    runs: int | Sequence[int] | None = None,
    degree: int | None = None,
    gamma: float | None = None,
    checks: int = 10,
    samples: int | None = None,
    fit_rtol: float = 0.01,
    rtol: float = 0.01,
    std_rtol: float = 0.1,
    cdf_tol: float = 0.1,
    strict: bool | None = None,
    sampling: str = "lhs",
    families: Sequence[str] | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Metamodel:
    """Fit a metamodel to a few runs at points of a sample, and sample the metamodel.

    kind      "polynomial", "power_law" or "ls_svm".
    runs      The number of runs to fit. Three or more numbers also test convergence in it.
    degree    The total degree of "polynomial" or "ls_svm", by default 2.
    gamma     The regularisation parameter of "ls_svm", by default 1e6.
    checks    The number of further runs that measure the fitting error.
    samples   The number of predictions. By default it grows as in `converge`.
    fit_rtol  The largest fitting error, relative to the output's size.
    rtol, std_rtol, cdf_tol, strict, sampling, families  As for `converge`.

    The execution options are those of `graphuq.compile`.
    """
    tolerances = Tolerances(rtol, std_rtol, cdf_tol, strict).checked()
    checks, fit_rtol = whole_number("checks", checks, 1), tolerance("fit_rtol", fit_rtol)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    with Engine(model, execution, independent=True).running() as engine:
        layout, design = layout_of(engine), NestedDesign(engine.space, used_variables(engine.program), sampling, seed)
        approximation, tuning = _approximation(kind, design, degree, gamma)
        sizes, families = _sizes(runs, approximation), families_of(families, layout.size)
        count, candidates = candidates_of(engine, design, samples, sizes[-1] + checks)
        require_determined(approximation.unknowns, sizes[0], candidates)
        with serial_blas(scipy=True):
            rows = approximation.chosen(candidates, sizes[-1])
        points = candidates.points[[*rows, *candidates.others(rows, checks)]]
        values = engine.at_rows(points)
    trained = len(rows)
    # Discrete inputs may leave no point to check at but the training points.
    checked = slice(trained if trained < len(candidates.points) else 0, None)
    with serial_blas():
        fits = [approximation.fitted(points[: min(size, trained)], values[: min(size, trained)]) for size in sizes]
        misses = [abs(fit(points) - values)[checked] for fit in fits]
        if samples is None:
            studies = refined(fits[-1], engine, design, tolerances, families, design.start_for(count), None)[0]
        else:
            studies = [sample_study_of(layout, fits[-1](design.points(count // r)), families) for r in (4, 2, 1)]
        triplet = [design.points(study.samples) for study in studies[-3:]] if len(fits) > 1 else []
        by_runs = [*([sample_study_of(layout, fit(x), families) for x in triplet] for fit in fits[:-1]), studies]
    errors = np.array([_fitting_error(missed, values[checked]) for missed in misses])
    criteria = [below(layout, "|E|", errors[-1], fit_rtol), *_criteria(layout, sizes, by_runs, errors, tolerances)]
    miss = root_mean_square(misses[-1])
    diagnostics = [*studies[-1]._diagnostics, *model_diagnostics(engine, values)]
    diagnostics += _fit_diagnostics(layout, miss, studies[-1])
    if not all(criteria):
        message = f"The metamodel has not converged: {unmet(layout, criteria)}. Print it for the figures."
        diagnostics.append(Diagnostic(Code.NOT_CONVERGED, message))
    settings = {"kind": kind, "runs": runs if runs is None else sizes if len(sizes) > 1 else sizes[0], **tuning}
    settings |= {"checks": checks, "samples": samples and count, "fit_rtol": fit_rtol, "families": list(families)}
    headline = (
        f"Monte Carlo on a metamodel ({kind}), {{state}} at M = {trained:,} and N = {studies[-1].samples:,}, "
        f"with {len(points) - trained} more runs as checks"
    )
    details = {"fitting_error": layout.unflatten(errors[-1])}
    if len(sizes) > 1:
        details["history"] = {"runs": np.array(sizes), "error": errors.max(axis=1)}
    settings |= tolerances._asdict()
    found = studies, criteria, settings, diagnostics, headline, details, miss
    return Metamodel(
        result := sampled_result("metamodel", engine, design, listed_nodes(points), *found),
        result.settings["converged"],
        {c.name: c for c in criteria},
        tuple(studies),
        _as_model(model, engine.space, layout, fits[-1]),
        layout.unflatten(errors[-1]),
        tuple(sizes),
        tuple(map(layout.unflatten, errors)),
        tuple(by_size[-1] for by_size in by_runs),
    )


def _criteria(
    layout: OutputLayout,
    sizes: Sequence[int],
    by_runs: Sequence[Sequence[SampleStudy]],
    errors: Array,
    tolerances: Tolerances,
) -> list[Criterion]:
    """Eqs 40b to 40d. Each sequence goes by rising M."""
    criteria = criteria_in_n(layout, by_runs[-1], tolerances)
    if len(sizes) < 3:
        return criteria
    for place in (-2, -3):
        at_size = criteria_in_n(layout, by_runs[place], tolerances)
        criteria += [replace(criterion, name=f"{criterion.name} at M = {sizes[place]}") for criterion in at_size]
    criteria.append(trend(layout, "R of |E| in M", errors[:-4:-1], errors[-1], EXACT))
    return criteria + trends(layout, [studies[-1] for studies in by_runs[:-4:-1]], "M", tolerances.strict)


def _approximation(
    kind: str, design: NestedDesign, degree: int | None, gamma: float | None
) -> tuple[Approximation, dict[str, Any]]:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind is one of {', '.join(map(repr, KINDS))}; not {kind!r}.")
    if (gamma is not None and kind != "ls_svm") or (degree is not None and kind == "power_law"):
        raise InputError(f"The kind {kind!r} has no {'degree' if gamma is None else 'gamma'}. Leave it out.")
    if kind == "power_law":
        return PowerLawFit(design), {}
    degree = DEGREE if degree is None else whole_number("degree", degree, 1)
    if kind == "polynomial":
        return PolynomialFit(design, degree), {"degree": degree}
    gamma = GAMMA if gamma is None else positive_number("gamma", gamma)
    return SupportVectorFit(design, degree, gamma), {"degree": degree, "gamma": gamma}


def _sizes(runs: Any, approximation: Approximation) -> list[int]:
    if runs is None:
        return [approximation.usual_runs]
    listed = isinstance(runs, list | tuple | range) or getattr(runs, "ndim", 0) == 1
    sizes = sorted(whole_number("runs", size, 1) for size in (runs if listed else [runs]))
    if len(sizes) in (0, 2) or len(set(sizes)) < len(sizes):
        raise InputError(f"runs is one number, or three or more different ones such as [7, 14, 28]; not {runs!r}.")
    return sizes


def _fitting_error(misses: Array, truth: Array) -> Array:
    """Eq 39. To miss a zero by more than rounding is an infinite relative error."""
    exact = misses <= SAME * abs(truth).max(axis=0)
    return np.mean(np.where(truth == 0, np.where(exact, 0.0, np.inf), share(misses, truth)), axis=0)


def _fit_diagnostics(layout: OutputLayout, miss: Array, study: SampleStudy) -> list[Diagnostic]:
    """Eq 39 is small for any fit to an output that varies little about its mean, so compare with the spread too."""
    if not (poor := miss > DOUBTFUL * flattened(study.std) + ROUNDING * abs(flattened(study.mean))).any():
        return []
    message = (
        f"The metamodel of {layout.named(poor)} misses the checks by over {DOUBTFUL:.0%} of its standard deviation, "
        "even if its relative fitting error |E| is small. Try another kind or degree, or more runs."
    )
    return [Diagnostic(Code.INACCURATE_SURROGATE, message)]


def _as_model(model: Model, space: Space, layout: OutputLayout, predict: Predictor) -> Model:
    @external(shape=(layout.size,), vectorized=True, name="metamodel", cost=1e-6)
    def at(points: Array) -> Array:
        return predict(np.transpose(space.to_independent(list(points.T))))

    def metamodel(**inputs: Any) -> Any:
        for name, components in space.vectors.items():
            inputs |= {component: inputs[name][place] for place, component in enumerate(components)}
        flat = at(np.stack([inputs[name] for name in space.names])) if space.names else predict(np.empty((1, 0)))[0]
        return unflatten_traced(layout.outputs, flat)

    uncertain = {name: value for name, value in model.inputs.items() if name not in space.fixed}
    return Model(metamodel, uncertain, correlation=model.correlation)
