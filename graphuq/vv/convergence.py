"""Monte Carlo that refines N until eq 38 holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.checks import whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches, used_variables
from graphuq.diagnostics import Code, Diagnostic
from graphuq.display import Block, Displayed, remarks
from graphuq.errors import InputError
from graphuq.frontend.model import Model
from graphuq.ir.graph import Array
from graphuq.methods.assembly import model_result
from graphuq.methods.missed import unless_named, with_missed
from graphuq.methods.sampling.nested import NestedDesign
from graphuq.methods.sampling.study import by_output
from graphuq.methods.screening import MOST_NODES, Nodes
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.misfit import distances
from graphuq.results.result import Result
from graphuq.results.statistics import Estimated
from graphuq.results.tails import Sample
from graphuq.vv.components import Column, OutputLayout, flattened, share, tabulated
from graphuq.vv.criteria import Criterion, Tolerances, criteria_in_n, criterion_columns, intervals, mean_scale, unmet
from graphuq.vv.identification import families_of, shape_moments
from graphuq.vv.runs import check_sample_size, layout_of, model_diagnostics
from graphuq.vv.samples import SampleStudy, sample_study_of

MOST_SAMPLES = 2**17
PATIENCE = 16  # times the N at which the intervals were first small enough


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Displayed):
    """A sampled study and its criteria. It is true if they all hold."""

    result: Result
    converged: bool
    criteria: dict[str, Criterion]
    studies: tuple[SampleStudy, ...]  # by rising N; the last is the result's

    def __bool__(self) -> bool:
        return self.converged

    def _refinements(self) -> list[dict[str, Column]]:
        return [{"N": (study.samples, "d")} | study_columns(study) for study in self.studies]

    def _blocks(self) -> list[Block]:
        layout, result = OutputLayout.of(self.result.mean), self.result
        refinements = tabulated(layout, *self._refinements())
        tables = refinements, tabulated(layout, *map(criterion_columns, self.criteria.values()))
        return [remarks(result._headline, prefix=""), *tables, remarks(self.studies[-1].notes, result.warnings)]


def study_columns(study: SampleStudy) -> dict[str, Column]:
    return {
        "Mean": (study.mean, ".7g"),
        "Std": (study.std, ".5g"),
        "U_EV %": (100 * share(flattened(study.mean_uncertainty), flattened(study.mean)), ".3g"),
        "U_SD %": (100 * share(flattened(study.std_uncertainty), flattened(study.std)), ".2f"),
        "U_CDF %": (100 * study.cdf_uncertainty, ".2f"),
        "Distribution": (study.distribution, ""),
        "α": (study.significance, ".3f"),
    }


@following_branches
def converge(
    model: Model,
    *,
    rtol: float = 0.01,
    std_rtol: float = 0.1,
    cdf_tol: float = 0.1,
    strict: bool | None = None,
    start: int = 50,
    budget: int | None = None,
    sampling: str = "lhs",
    families: Sequence[str] | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Convergence:
    """Sample a model, and enlarge the sample until its uncertainties are small and its last three sizes converge.

    rtol      The largest uncertainty of the mean, relative to the mean.
    std_rtol  The largest uncertainty of the std, relative to the std.
    cdf_tol   The largest uncertainty of the distribution function.
    strict    True requires the mean, the std and the fitted family's p-value to converge (eq 38b). None exempts the
              p-value if the family passes at all three sizes. False also accepts changes within the sampling noise.
    start     About the size of the first sample.
    budget    The most runs. Each sample contains the one before.
    sampling  "lhs", "random", or for one input "interior": the probabilities n/(N + 1).
    families  As for `sample_study`.

    The execution options are those of `graphuq.compile`.
    """
    tolerances = Tolerances(rtol, std_rtol, cdf_tol, strict).checked()
    start, budget = whole_number("start", start, 3), None if budget is None else whole_number("budget", budget, 1)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    with Engine(model, execution, independent=True).running() as engine:
        layout, design = layout_of(engine), NestedDesign(engine.space, used_variables(engine.program), sampling, seed)
        families = families_of(families, layout.size)
        studies, criteria = refined(engine.at_rows, engine, design, tolerances, families, start, budget)
    count = studies[-1].samples
    diagnostics = [*studies[-1]._diagnostics, *model_diagnostics(engine, studies[-1]._values)]
    if not all(criteria):
        remedy = "Raise budget, or the tolerances."
        if all(criteria_in_n(layout, studies, tolerances._replace(strict=False))):
            remedy = "The changes are within the sampling noise, which strict=False accepts."
        message = f"The study has not converged at N = {count:,}: {unmet(layout, criteria)}. {remedy}"
        diagnostics.append(Diagnostic(Code.NOT_CONVERGED, message))
    settings = tolerances._asdict() | {"start": start, "budget": budget, "families": list(families)}
    headline = f"Monte Carlo, {{state}} at N = {count:,}"
    found = studies, criteria, settings, diagnostics, headline
    result = sampled_result("converge", engine, design, lambda variables: _nodes(design, count), *found)
    return Convergence(result, result.settings["converged"], {c.name: c for c in criteria}, tuple(studies))


def _nodes(design: NestedDesign, count: int) -> list[Array] | None:
    return list(design.points(count).T) if count <= MOST_NODES else None


def refined(
    function: Callable[[Array], Array],
    engine: Engine,
    design: NestedDesign,
    tolerances: Tolerances,
    families: Sequence[str],
    start: int,
    budget: int | None,
) -> tuple[list[SampleStudy], list[Criterion]]:
    """Return the study of each size, and the criteria of the last three. The first three are run as one."""
    layout, sizes, most = layout_of(engine), design.sizes(start), budget or max(MOST_SAMPLES, PATIENCE * start)
    planned, values = [next(sizes) for _ in range(3)], np.empty((0, layout.size))
    studies: list[SampleStudy] = []
    if planned[-1] > most:
        raise InputError(
            f"The first triplet takes {planned[-1]:,} runs, and the budget is {most:,}. Raise it, or lower start."
        )
    while planned[-1] <= most:
        check_sample_size(engine, count := planned[-1])
        known, reused = values, design.earlier_rows(len(values))
        fresh, values = np.ones(count, bool), np.empty((count, layout.size))
        fresh[reused], values[reused] = False, known
        values[fresh] = function(design.points(count)[fresh])
        studies += [
            sample_study_of(layout, sample, families) for sample in _nested(design, values, planned)[len(studies) :]
        ]
        if all(criteria := criteria_in_n(layout, studies, tolerances)):
            break
        if budget is None and all(intervals(layout, studies[-1], tolerances)):
            most = min(most, PATIENCE * count)
        planned.append(next(sizes))
    return studies, criteria


def _nested(design: NestedDesign, values: Array, sizes: Sequence[int]) -> list[Array]:
    return [*(_nested(design, values[design.earlier_rows(sizes[-2])], sizes[:-1]) if len(sizes) > 1 else ()), values]


def sampled_result(
    method: str,
    engine: Engine,
    design: NestedDesign,
    nodes: Nodes,
    studies: Sequence[SampleStudy],
    criteria: Sequence[Criterion],
    settings: dict[str, Any],
    diagnostics: Sequence[Diagnostic],
    headline: str,
    details: dict[str, Any] | None = None,
    fit_error: Array | None = None,
) -> Result:
    """Issue the diagnostics, and return the last study as a Result.

    Its errors are those of independent points, with the root mean square error of any metamodel added. It has not
    converged if the model's runs, at the `nodes`, have missed something. The headline has {state} for that.
    """
    study, count = studies[-1], studies[-1].samples
    values = study._values[np.random.default_rng(0).permutation(count)]  # a density's error comes from blocks of rows
    mean, std, shape = flattened(study.mean), flattened(study.std), np.array(shape_moments(values))
    of_std = std * np.sqrt(np.nan_to_num(shape[1] - (count - 3) / (count - 1)) / (4 * count))
    of_mean, of_std = np.hypot([std / math.sqrt(count), of_std], 0.0 if fit_error is None else fit_error)
    freedom, slices = np.full(len(mean), count - 1.0), layout_of(engine).slices
    estimates = {"mean": Estimated(mean, of_mean, freedom), "std": Estimated(std, of_std, freedom)}
    misfit = None
    if fit_error is not None and fit_error.any():
        misfit = fit_error / np.where(std > 0, std, np.inf) * distances(values, mean, std)
    sample = Sample(values, misfit=misfit)
    statistics = by_output(estimates, slices, [sample.select(part) for part in slices], shape)
    statistics, missed = with_missed(engine, statistics, nodes, drawn=fit_error is None)
    converged, diagnostics = all(criteria) and not missed, [*diagnostics, *unless_named(missed, diagnostics)]
    settings = settings | {"sampling": design.sampling, "seed": design.seed, "converged": converged}
    lines = [headline.format(state="converged" if converged else "not converged")]
    errors = [np.nan_to_num(share(flattened(s.mean_uncertainty), mean_scale(s))).max() for s in studies]
    history = {"runs": np.array([s.samples for s in studies]), "error": np.array(errors)}
    details = {"samples": count} | ({"history": history} if details is None else details)
    return model_result(method, engine, statistics, ErrorKind.SAMPLE, settings, diagnostics, lines, details)
