"""Widens a result's errors by what its points have missed, and warns if that is much.

The graph shows a branch or a declared value that no point took. A sample of a cheap model is also compared with the
off-grid check, whose points reach further into the tails. The polynomial methods make that check as they refine.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np

from graphuq.compiler import Engine
from graphuq.diagnostics import Code, Diagnostic
from graphuq.ir.graph import Array
from graphuq.methods.off_grid import SIGNIFICANT, TINY, OffGridCheck
from graphuq.methods.screening import MOST_NODES, Nodes
from graphuq.quadrature.rule import Axis, Groups
from graphuq.results.expansion import ROUNDING
from graphuq.results.statistics import SampledStatistics, Statistics, error_scales

NOTICEABLE = 0.01  # the relative change that draws a warning, in a study that has no tolerance
OUTWEIGHS = 2  # it must also be this many times the stated error
UNLUCKY, MISLED = 3, 5  # stated errors: a sample this far from the check has them widened, and draws a warning
SAMPLE_POINTS = 4096  # of a check that has no expansion to lower its scatter
FREE_WORK = 2e7  # additions, about 5 ms. A longer check of a sample must take no more than the sample did.

Found = TypeVar("Found", Statistics, SampledStatistics)


def with_missed(
    engine: Engine,
    statistics: Sequence[Found],
    nodes: Nodes,
    rtol: float | None = None,
    drawn: bool = False,
    strata: int = 0,
    points: int = 0,
) -> tuple[list[Found], list[Diagnostic]]:
    """`drawn` says that the statistics are those of the `nodes` themselves, with no fit or rule between.

    `strata` is the number of points in each replicate of a stratified sample, and `points` that in them all.
    """
    check, sampled = OffGridCheck(engine, SAMPLE_POINTS), isinstance(statistics[0], SampledStatistics)
    if check.cheap and engine.program.guards:
        check.follow_branches()
    unseen = check.screening.unseen(nodes, listed=drawn)
    work = check.screening.probe.work()
    compared = sampled and check.cheap and check.count * work <= max(FREE_WORK, sum(engine.runs.values()) * work)
    if not (unseen or compared):
        return list(statistics), []
    mean, std = np.hstack([[found.mean, found.std] for found in statistics])
    stated = np.hstack([found.errors or np.zeros((2, len(found.mean))) for found in statistics])
    missed = np.hstack(unseen.shifts) if unseen else np.zeros_like(stated)
    if compared and (measured := check.measure_moments(mean, std)):
        # A cheaper model of the study may have taken the branch, so the effect counts only as far as it can be missing.
        missed = np.minimum(missed, measured.shifts + SIGNIFICANT * measured.scatter)
        if strata > 1:
            stated = np.maximum(stated, check.tail_scatter(1 / strata) / math.sqrt(points))
            statistics = widened(statistics, stated)
        missed = np.maximum(missed, measured.beyond(UNLUCKY * stated))
    scales = np.maximum(error_scales(mean, std), TINY)
    missed = np.where(missed > 64 * ROUNDING * (abs(mean) + std), missed, 0.0)
    least = rtol or NOTICEABLE
    matters = (missed > (OUTWEIGHS if unseen else MISLED) * stated) & (missed > least * scales)
    if matters.any():
        row, component = np.unravel_index(np.argmax(matters * missed / (scales + missed)), missed.shape)
        outputs = engine.program.outputs
        label = np.repeat([output.label for output in outputs], [output.size for output in outputs])[component]
        effect = f"moves the {('mean', 'standard deviation')[row]} of {label} by about {missed[row, component]:.2g}"
    elif unseen and unseen.hidden > max(least, OUTWEIGHS * np.max(stated / np.where(std > 0, std, np.inf))):
        effect = "changes what a solver is given, or which code runs, and the errors leave that out"
    else:
        return widened(statistics, missed), []
    remedy = "Take more samples." if drawn else "Use monte_carlo, or more points."
    if unseen:
        message = f"{unseen.cause}, and no point of the study has met that. It {effect}. {remedy}"
        return widened(statistics, missed), [Diagnostic(Code.UNSEEN_BRANCH, message)]
    message = f"The study missed a feature of the model far in the inputs' tails. It {effect}. {remedy}"
    return widened(statistics, missed), [Diagnostic(Code.OFF_GRID_MISMATCH, message)]


def unless_named(missed: list[Diagnostic], others: Sequence[Diagnostic]) -> list[Diagnostic]:
    """Drop the warning if another says already that the points miss a jump or a value."""
    codes = Code.UNRESOLVED_JUMP, Code.CONSTANT_OUTPUT, Code.NODES_BETWEEN_VALUES
    return [] if any(other.code in codes for other in others) else missed


def widened(statistics: Sequence[Found], errors: Array) -> list[Found]:
    """Raise stated errors to at least these, which have a row for the mean and one for the std."""
    ends = pairwise(accumulate((len(found.mean) for found in statistics), initial=0))
    return [_widened(found, errors[:, start:stop]) for found, (start, stop) in zip(statistics, ends, strict=True)]


def _widened(found: Any, errors: Array) -> Any:
    if found.errors is None or not np.any(errors > found.errors):
        return found
    wider = np.maximum(found.errors, errors)
    if isinstance(found, Statistics):
        return replace(found, errors=(wider[0], wider[1]))
    estimates, added = dict(found.estimates), (wider - found.errors).sum(axis=0)
    for name, error in zip(("mean", "std"), wider, strict=True):
        estimates[name] = replace(estimates[name], error=error)
    if both := estimates.get("mean_plus_std"):
        estimates["mean_plus_std"] = replace(both, error=both.error + added)
    return replace(found, estimates=estimates)


def grid_nodes(groups: Groups, axes: Sequence[Axis]) -> Nodes:
    """The points of a tensor grid, along the axes that hold the variables that matter."""

    def nodes(variables: list[int]) -> list[Array] | None:
        sizes = {place: axes[place].size for place, group in enumerate(groups) if set(group) & set(variables)}
        if (count := math.prod(sizes.values())) > MOST_NODES:
            return None
        columns: dict[int, Array] = {}
        rest = np.arange(count)
        for place, (group, axis) in enumerate(zip(groups, axes, strict=True)):
            rest, positions = np.divmod(rest, sizes.get(place, 1))
            columns.update(zip(group, axis.values[:, positions], strict=True))
        return [columns[variable] for variable in range(len(columns))]

    return nodes


def listed_nodes(points: Array) -> Nodes:
    """Points by row and variable."""
    return lambda variables: list(np.ascontiguousarray(points.T)) if len(points) <= MOST_NODES else None
