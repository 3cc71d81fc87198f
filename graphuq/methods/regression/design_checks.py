"""Checks where the runs lie. Cross-validation cannot do that, since it tests a fit only where there are runs."""

import math

import numpy as np

from graphuq.diagnostics import Code, Diagnostic
from graphuq.display import listing
from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.methods.regression.runs import TrainingData
from graphuq.methods.regression.selection import degree_caps
from graphuq.methods.regression.terms import design_matrix, total_degree, total_degree_count
from graphuq.probability.distribution import Distribution
from graphuq.probability.space import Space

FALSE_ALARM = 1e-4  # the probability of each warning for a true random sample of the inputs
UNCOVERED, UNLIKE, CORRELATED = 0.05, 0.2, 0.5  # smaller departures are harmless, even if they are significant
COLLINEAR = 1e-5
MOST_CHECKED = 1000  # terms, and half the points, of the check for a pattern


def design_diagnostics(space: Space, runs: TrainingData, terms: Array, exact: bool) -> list[Diagnostic]:
    """`terms` are those that were fitted. If they are `exact`, the points' density does not matter."""
    caps = degree_caps([d.germ for d in space.independent], runs.points)
    found, coarse = [], []
    for position, (name, distribution) in enumerate(space.variables.items()):
        column, germ = np.sort(runs.columns[:, position]), distribution.germ
        found.append(_marginal(name, distribution, column, FALSE_ALARM / len(caps), exact))
        unseen = caps[position] + 1 < min(len(column), math.inf if germ.atoms is None else germ.atoms)
        if unseen and terms[:, position].max() >= caps[position] - 1:
            coarse.append(f"{name} ({caps[position] + 1})")
    if coarse:
        message = (
            f"The runs have few different values of {listing(coarse)}: too few to show whether a higher degree is "
            "needed, which the errors therefore leave out. Add runs between those values."
        )
        found.append(Diagnostic(Code.FEW_DISTINCT_VALUES, message))
    found.append(_correlation(space, runs.points) or _degeneracy(space, runs.points, caps))
    return [diagnostic for diagnostic in found if diagnostic]


def refuse_collinear(space: Space, points: Array) -> None:
    """Refuse inputs that are linear functions of others, as far as the number of points can show."""
    centred = points - points.mean(axis=0)
    unit = centred / np.linalg.norm(centred, axis=0)
    involved = np.zeros(unit.shape[1], bool)
    if len(unit) > unit.shape[1] + 1:
        _, singular, right = np.linalg.svd(unit, full_matrices=False)
        involved = (np.abs(right[singular < COLLINEAR]) > 100 * COLLINEAR).any(axis=0)
    elif len(unit) > 4:
        involved = (np.abs(unit.T @ unit) > 1 - COLLINEAR**2).sum(axis=0) > 1
    if involved.any():
        raise InputError(
            f"{listing([space.names[p] for p in np.flatnonzero(involved)])} move together in the runs, so their "
            "effects cannot be told apart. Add runs that vary them separately, or leave out a redundant one."
        )


def _marginal(name: str, distribution: Distribution, column: Array, chance: float, exact: bool) -> Diagnostic | None:
    count, upto = len(column), distribution.cdf(column)
    below = upto - distribution.pdf(column) if distribution.germ.discrete else upto
    beyond = float(below[0] + 1 - upto[-1])
    if beyond > UNCOVERED and (1 - beyond) ** (count - 1) * (1 + (count - 1) * beyond) < chance:
        message = (
            f"The runs have {name!r} from {column[0]:.6g} to {column[-1]:.6g}, and {beyond:.0%} of {distribution!r} "
            "lies beyond. The fit is extrapolated there, which its errors leave out. Add runs, or check the inputs."
        )
        return Diagnostic(Code.EXTRAPOLATION, message)
    if exact or distribution.germ.discrete:  # merging repeats changes the frequencies of discrete values
        return None
    distance = max(np.max(np.arange(1, count + 1) / count - upto), np.max(upto - np.arange(count) / count))
    if distance > UNLIKE and 2 * math.exp(-2 * count * distance**2) < chance:  # the Dvoretzky-Kiefer-Wolfowitz bound
        message = (
            f"The values of {name!r} are not spread like {distribution!r}: the cumulative distributions differ by "
            f"{distance:.2f}. The fit and its errors are weighted as the runs are. Check the distribution."
        )
        return Diagnostic(Code.RUNS_UNLIKE_DISTRIBUTION, message)
    return None


def _correlation(space: Space, points: Array) -> Diagnostic | None:
    count, variables = points.shape
    if variables < 2 or count < 5:
        return None
    from scipy.stats import rankdata

    matrix = np.triu(np.corrcoef(rankdata(points, axis=0).T), 1)  # by rank, so that one outlier cannot dominate
    i, j = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    score = math.atanh(min(abs(matrix[i, j]), 1 - 1e-12)) * math.sqrt((count - 3) / 1.2)
    if abs(matrix[i, j]) < CORRELATED or math.erfc(score / math.sqrt(2)) * variables**2 / 2 > FALSE_ALARM:
        return None
    message = (
        f"{space.names[i]!r} and {space.names[j]!r} are correlated in the runs, by {matrix[i, j]:.2f} beyond what is "
        "stated, so the fit is extrapolated to their other combinations. Add runs there, or state the correlation."
    )
    return Diagnostic(Code.CORRELATED_RUNS, message)


def _degeneracy(space: Space, points: Array, caps: list[int]) -> Diagnostic | None:
    """Detect points on lines or a surface: the design matrix of all quadratic terms is then rank-deficient."""
    terms, discrete = total_degree_count(caps, 2), all(d.germ.discrete for d in space.independent)
    if terms > MOST_CHECKED or (discrete and len(points) < 2 * terms):  # look only for one-at-a-time runs
        moved = (points != np.median(points, axis=0)).sum(axis=1)
        return _DEGENERATE if moved.max() <= 1 < points.shape[1] else None
    sample = points[np.random.default_rng(0).permutation(len(points))[: 2 * MOST_CHECKED]]
    matrix = design_matrix([d.germ for d in space.independent], sample, total_degree(caps, 2))
    singular = np.linalg.svd(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), compute_uv=False)
    nearly_square = max(matrix.shape) < 1.5 * min(matrix.shape) + 2  # then chance alone gives a small value
    return _DEGENERATE if singular[-1] < singular[0] * (1e-9 if nearly_square else COLLINEAR) else None


_DEGENERATE = Diagnostic(
    Code.NON_RANDOM_RUNS,
    "The runs lie on lines or a surface, as when inputs are varied one at a time or one follows from others. They "
    "cannot show some interactions, which the errors therefore leave out. Add runs at random points.",
)
