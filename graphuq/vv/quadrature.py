"""The mean and spread by Gauss's, the trapezoidal or Simpson's rule (section 3.4)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.compiler import Engine, ExecutionOptions, StorePath, counts_for_solvers, following_branches, used_variables
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import InputError
from graphuq.frontend.model import Model
from graphuq.ir.graph import Array
from graphuq.limits import enforce
from graphuq.methods.assembly import model_result
from graphuq.methods.chaos.diagnostics import nodes_between_values
from graphuq.methods.chaos.nipc import nipc
from graphuq.methods.diagnostics import UNRESOLVED, unresolved_jump
from graphuq.methods.missed import grid_nodes, unless_named, with_missed
from graphuq.methods.screening import Screening
from graphuq.probability.distribution import Distribution
from graphuq.quadrature.rule import Axis, Level, axis_rule, variable_levels
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.expansion import ROUNDING
from graphuq.results.result import Result
from graphuq.results.statistics import Estimated, SampledStatistics
from graphuq.threads import serial_blas
from graphuq.vv.runs import layout_of, model_diagnostics

RULES = ("gauss", "trapezoidal", "simpson")
WIDEST = 6.0  # normal scores, which leave out 2e-9
COARSE = 0.01  # of an input's standard deviation


class RulePair(NamedTuple):
    """A rule, and the weights on its nodes of a rougher one whose difference estimates its error."""

    axis: Axis
    rougher: Array


@following_branches
def integrate(
    model: Model,
    points: Level,
    *,
    rule: str = "gauss",
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Integrate a model on a full grid.

    points  The number of points for each input. A dict gives one per input.
    rule    "gauss", which is `nipc`; or "trapezoidal" or "simpson", which give only the moments.

    The execution options are those of `graphuq.compile`.
    """
    if not isinstance(rule, str) or rule not in RULES:
        raise InputError(f"rule is one of {', '.join(map(repr, RULES))}; not {rule!r}.")
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    if rule == "gauss":
        return nipc(model, points, structure="full", **vars(execution))
    with Engine(model, execution, independent=True).running() as engine:
        space, used = engine.space, used_variables(engine.program)
        counts = variable_levels(space, points)
        whole = counts_for_solvers(engine.program, space)
        pairs = [_pair(law, counts[v], rule, v in whole) for v, law in enumerate(space.independent)]
        size = math.prod(pairs[variable].axis.size for variable in used)
        enforce("points", size, "The grid has {} points to evaluate", "Use fewer points, or nipc")
        enforce("memory", 32 * size * layout_of(engine).size, "The grid takes {} bytes", "Use fewer points, or nipc")
        groups = tuple((variable,) for variable in range(len(pairs)))
        with engine.on_grid(groups, [pair.axis for pair in pairs]) as evaluation:
            found = [(evaluation.axes(output), values) for output, values in enumerate(evaluation.finite_values())]
    found = [(axes, values.reshape(*values.shape[: len(axes)], -1).astype(float, copy=False)) for axes, values in found]
    diagnostics = []
    for variable in used:
        if (miss := _input_error(pairs[variable].axis)) > COARSE:
            message = (
                f"With {counts[variable]} points, the rule misses the mean or spread of {space.names[variable]!r} "
                f"itself by {miss:.1%} of its standard deviation. Use more points, or rule='gauss'."
            )
            diagnostics.append(Diagnostic(Code.COARSE_RULE, message))
    for variable in used:
        diagnostics += nodes_between_values(engine.program, engine.space, variable, counts[variable])
    ends = [np.reshape(values, (-1, values.shape[-1])) for _, values in found]
    diagnostics += model_diagnostics(engine, np.hstack([[rows.min(axis=0), rows.max(axis=0)] for rows in ends]))
    with serial_blas():
        statistics = [_statistics(values, [pairs[axis] for axis in axes]) for axes, values in found]
    diagnostics += _unresolved_jumps(engine, statistics)
    statistics, missed = with_missed(engine, statistics, grid_nodes(groups, [pair.axis for pair in pairs]))
    diagnostics += unless_named(missed, diagnostics)
    settings = {"points": dict(zip(space.names, counts, strict=True)), "rule": rule}
    headline = [f"{'trapezoidal' if rule == 'trapezoidal' else 'Simpson’s'} rule on {size:,} points"]
    return model_result("integrate", engine, statistics, ErrorKind.ROUGH, settings, diagnostics, headline)


def _unresolved_jumps(engine: Engine, statistics: Sequence[SampledStatistics]) -> Iterator[Diagnostic]:
    """Across a jump, the difference from the rougher rule can be far below the error."""
    screening, space = Screening(engine), engine.space
    for place, (output, found) in enumerate(zip(engine.program.outputs, statistics, strict=True)):
        if found.errors is not None and (np.max(found.errors, axis=0) > UNRESOLVED * found.std).any():
            jumps = screening.rough("jump", place)
            for variable in [v for v in jumps if not space.independent[v].germ.discrete][:1]:
                yield unresolved_jump(space.names[variable], jumps[variable], output.label, "has not settled")


def _pair(distribution: Distribution, count: int, rule: str, own_values: bool) -> RulePair:
    from scipy.integrate import simpson, trapezoid

    if count < 3 or (rule == "simpson" and count % 2 == 0):
        raise InputError(f"This rule takes 3 or more points, and Simpson's an odd number; not {count}.")
    enforce("level", count, "An input has {} points", "Use fewer")
    if distribution.germ.discrete:  # equal spacing would miss its atoms
        gauss = axis_rule((distribution,), count, own_values)
        if gauss.size == distribution.germ.atoms:
            return RulePair(gauss, gauss.weights)
        alternate_weights = gauss.weights * (np.arange(gauss.size) % 2 == 0)
        return RulePair(gauss, alternate_weights / alternate_weights.sum())
    bounded = bool(np.isfinite(distribution.support).all())
    nodes = np.linspace(*distribution.support, count) if bounded else np.empty(0)
    density = distribution.pdf(nodes)
    if not (bounded and np.isfinite(density).all() and density.any()):
        # This range makes the error of leaving out the tails about as large as that of the spacing.
        reach = min(math.sqrt(math.pi * (count - 1) / (1 + (rule == "simpson"))), WIDEST)
        scores = np.linspace(-reach, reach, count)
        nodes, density = distribution.from_normal(scores), np.exp(-(scores**2) / 2)
    unit, alternate = np.eye(count), [*range(0, count - 1, 2), count - 1]
    if rule == "simpson":
        weights = np.array([simpson(unit), trapezoid(unit)]) * density
    else:
        weights = np.array([trapezoid(unit), trapezoid(unit[:, alternate], alternate)]) * density
    # Weights that sum to 1 - ε would add ε times the squared mean to the variance.
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    nodes, weights = nodes[None, density > 0], weights[:, density > 0]
    return RulePair(Axis((distribution,), count, distribution.to_germ(nodes), nodes, weights[0]), weights[1])


def _moments(values: Array, weights: Sequence[Array]) -> Array:
    """Return the mean, standard deviation, skewness and kurtosis by component."""

    def average(terms: Array) -> Array:
        for axis_weights in weights:
            terms = np.tensordot(axis_weights, terms, 1)
        return terms

    centre = values[tuple(int(w.argmax()) for w in weights)]
    deviations = values - centre
    scale = abs(deviations).reshape(-1, len(centre)).max(axis=0)
    deviations /= np.where(scale > 0, scale, 1.0)
    deviations -= (shift := average(deviations).copy())
    mean, spread = centre + scale * shift, np.sqrt(average(deviations**2))
    varies = scale * spread > ROUNDING * abs(mean)
    deviations /= np.where(varies, spread, np.nan)
    return np.array([mean, np.where(varies, scale * spread, 0.0), average(deviations**3), average(deviations**4)])


def _input_error(axis: Axis) -> float:
    stated, (mean, std, *_) = axis.distributions[0], _moments(axis.values.T, [axis.weights])[:, 0]
    miss = max(abs(mean - stated.mean), abs(std - stated.std)) if stated.finite_moments > 2 else 0.0
    return miss / stated.std if miss and stated.std else 0.0


def _statistics(values: Array, pairs: Sequence[RulePair]) -> SampledStatistics:
    found = _moments(values, [pair.axis.weights for pair in pairs])
    errors = abs(found - _moments(values, [pair.rougher for pair in pairs]))
    freedom = np.full(found.shape[1], np.inf)
    estimates = {name: Estimated(found[row], errors[row], freedom) for row, name in enumerate(("mean", "std"))}
    return SampledStatistics(estimates, found[2:])
