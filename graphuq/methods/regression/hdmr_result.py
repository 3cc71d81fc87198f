"""Assembles the Result of hdmr from a finished search."""

import dataclasses
import math
from typing import Any

import numpy as np

from graphuq.compiler import Engine
from graphuq.display import listing
from graphuq.frontend.program import Output, unflatten
from graphuq.ir.graph import Array
from graphuq.methods.assembly import model_result
from graphuq.methods.missed import listed_nodes, with_missed
from graphuq.methods.off_grid import OffGridCheck, confidence_factor
from graphuq.methods.regression import hdmr_diagnostics as checks
from graphuq.methods.regression.box import Variable
from graphuq.methods.regression.hdmr_search import HdmrSearch
from graphuq.probability.space import Space
from graphuq.results.boxes import expansions_under, narrowed, with_variables
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.fields import arranged, shaped
from graphuq.results.result import Result
from graphuq.results.surrogates import merged_terms, misfit_diagnostics, root_mean_square, statistics_of

NEARLY_ADDITIVE = 0.1  # the share of the variance that interactions may hold without a remark

Polynomials = list[tuple[Array, Array]]  # for each output, its degrees and its coefficients, by term


def result_of(engine: Engine, search: HdmrSearch, tail: float, given: dict[str, Any]) -> Result:
    box, outputs, names = search.box, list(engine.program.outputs), engine.space.names
    ends = np.cumsum(search.sizes)[:-1]
    space = with_variables(engine.space, {v.name: v.law for v in box if v.law is not v.stated})
    degrees, coefficients = _legendre(search, ends)
    expansions = expansions_under(names, [v.side for v in box], [v.law for v in box], degrees, coefficients)
    moments = _moments(expansions)
    tails = np.abs(_moments(_without_tails(box, tail, degrees, coefficients)) - moments)
    relative = np.split(search.relative_errors[0], ends)
    found = checks.search_diagnostics(search, outputs, ends) or checks.noise_diagnostics(outputs, relative, search)
    check = OffGridCheck(engine)
    if (misfit := _misfit(check, search)) is None:
        found = found or checks.roughness_diagnostics(check.screening.rough(), search)
        misfit = search.errors[0] * confidence_factor(search.options.validation)
    else:
        if search.converged and not search.noise.any() and np.all(misfit <= search.options.rtol * moments[1]):
            found = []  # whatever the search left unfinished, the model itself confirms the tolerance
        found = found or checks.misfit_diagnostics(outputs, misfit, moments[1], search)
    for output, moved, std in zip(outputs, np.split(tails.max(axis=0), ends), np.split(moments[1], ends), strict=True):
        found += checks.tail_diagnostics(output, moved, std, search.options.rtol)
    # Neither the mean nor the standard deviation can err by more than the surrogate does in root mean square.
    misfit = np.maximum(search.errors[0], misfit)
    errors = np.split(misfit + tails, ends, axis=1)
    germs = [d.germ for d in space.independent]
    fitted = zip(expansions, errors, np.split(misfit, ends), strict=True)
    statistics = [statistics_of(germs, *terms, tuple(error), misfit=rms) for terms, error, rms in fitted]
    statistics, missed = with_missed(engine, statistics, listed_nodes(search.points), search.options.rtol)
    found = found or missed
    effects = zip(outputs, np.split(search.main_effects, ends, axis=1), strict=True)
    main_effects = [{n: shaped(row, o.shape) for n, row in zip(names, rows, strict=True)} for o, rows in effects]
    runs, history = zip(*search.history, strict=True)
    details = {
        "runs": len(search.known),
        "validation_error": arranged(outputs, relative),
        "history": {"runs": np.array(runs), "error": np.array(history)},
        "main_effects": unflatten(outputs, main_effects),
        "pairs": [tuple(v.name for v in cut.variables) for cut in search.pairs],
        "skipped_pairs": math.comb(len(box), 2) - sum(mask.bit_count() - 1 for mask in search.partners if mask) // 2,
        "box": {v.name: _ends(engine.space, v) for v in box},
        "legendre": _stored_terms(search, degrees, coefficients, ends) | {"warnings": [d.message for d in found]},
    }
    settings = dataclasses.asdict(search.options) | given | {"converged": search.converged}
    headline = _headline(details, search, outputs, expansions, tail)
    found += misfit_diagnostics(outputs, map(np.max, relative))
    parts = statistics, ErrorKind.BOUND, settings, found, headline, details
    return model_result("hdmr", engine, *parts, cost=engine.cost(), space=space)


def _misfit(check: OffGridCheck, search: HdmrSearch) -> Array | None:
    """Return a cheap model's root-mean-square residual within the box, beyond which the surrogate does not hold."""
    if not check.cheap or check.values is None:
        return None
    (values, weights), columns = check.values, check.points.columns
    inside = np.all([v.discrete | (abs(v.unit(x)) <= 1) for v, x in zip(search.box, columns, strict=True)], axis=0)
    rows = np.flatnonzero(inside & (weights > 0))
    missed = values[rows] - search.surrogate(np.transpose(columns)[rows])
    return root_mean_square(missed, weights[rows] / weights[rows].sum()) if len(rows) else None


def _legendre(search: HdmrSearch, ends: Array) -> tuple[list[Array], list[Array]]:
    count = len(search.box)
    parts = [(np.zeros((1, count), np.int16), search.constant[None]), *(cut.legendre(count) for cut in search.cuts)]
    terms, values = merged_terms(*zip(*parts, strict=True))
    by_output = np.split(values, ends, axis=1)
    used = [part.any(axis=1) | ~terms.any(axis=1) for part in by_output]
    return [terms[rows] for rows in used], [part[rows] for part, rows in zip(by_output, used, strict=True)]


def _stored_terms(search: HdmrSearch, degrees: list[Array], coefficients: list[Array], ends: Array) -> dict[str, Any]:
    """Return, as plain data, all that `with_inputs` needs."""
    box = search.box
    anchor = np.array([v.unit(v.anchor) for v in box])
    units = [np.array([v.unit(column) for v, column in zip(box, points.T, strict=True)]).T for points in search.checks]
    reach = [
        root_mean_square(unit - anchor, w) if box else anchor for unit, w in zip(units, search.weights, strict=True)
    ]
    return {
        "names": [v.name for v in box],
        "scales": [v.side.scale for v in box],
        "lower": [v.side.lower for v in box],
        "upper": [v.side.upper for v in box],
        "atoms": {v.name: np.array(v.atoms) for v in box if v.discrete},
        "degrees": degrees,
        "coefficients": coefficients,
        "anchor": anchor,
        "checked_reach": [np.where(distance > 0, distance, np.inf) for distance in reach],
        "checked_errors": np.split(search.errors, ends, axis=1),
    }


def _ends(space: Space, variable: Variable) -> tuple[float, float]:
    """A correlated variable is a normal score, and its box is given in the input's own values."""
    side = variable.side
    if side.scale == "linear":
        return side.lower, side.upper
    lower, upper = side.values_of(space.variables[variable.name], np.array([-1.0, 1.0]))
    return float(lower), float(upper)


def _moments(expansions: Polynomials) -> Array:
    return np.hstack([[values[0], np.hypot.reduce(values[1:], axis=0, initial=0.0)] for _, values in expansions])


def _without_tails(box: list[Variable], tail: float, degrees: list[Array], coefficients: list[Array]) -> Polynomials:
    """Cut off ten times more of each unbounded input. The change estimates the effect of the tails beyond the box."""
    used = np.concatenate(degrees).any(axis=0)
    pairs = [
        narrowed(v.side, v.stated, 10 * tail) if is_used and not v.widened else (v.side, v.law)
        for v, is_used in zip(box, np.ravel(used), strict=True)
    ]
    names, sides, laws = [v.name for v in box], [side for side, _ in pairs], [law for _, law in pairs]
    return expansions_under(names, sides, laws, degrees, coefficients)


def _headline(
    details: dict[str, Any], search: HdmrSearch, outputs: list[Output], expansions: Polynomials, tail: float
) -> list[str]:
    skipped = details["skipped_pairs"]
    lines = [
        f"hdmr on {details['runs']:,} runs, with a validation error of {search.history[-1][1]:.2g} of the std",
        f"Pairs: {listing([f'({a}, {b})' for a, b in details['pairs']]) or 'none'}"
        + f"; the graph rules out {skipped:,}" * bool(skipped),
    ]
    if boxed := [v.name for v in search.box if np.isinf(v.stated.support).any() and not v.widened]:
        lines.append(f"Boxed, with a probability of {tail:g} beyond each unbounded end: {listing(boxed)}")
    if cut := [v.name for v in search.box if v.law is not v.stated]:
        lines.append(f"Truncated to the box: {listing(cut)}")
    for output, (terms, values) in zip(outputs, expansions, strict=True):
        whole = np.hypot.reduce(values[1:], axis=None, initial=0.0)
        joint = np.hypot.reduce(values[np.count_nonzero(terms, axis=1) > 1], axis=None, initial=0.0)
        if joint > math.sqrt(NEARLY_ADDITIVE) * whole:
            lines.append(f"Not additive: pairs hold {(joint / whole) ** 2:.0%} of the variance of {output.label}")
    return lines
