"""Design points: the points of a limit state that are locally nearest the origin of standard normal space.

All starts advance together, by the HL-RF iteration with a line search (Zhang and Der Kiureghian, 1995).
"""

import math
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np

from graphuq.ir.graph import Array

STEP_LENGTHS = 0.5 ** np.array([0, 1, 2, 3, 5, 7])
LONGEST_STEP, MOST_STEPS = 4.0, 40
CONVERGED, NEARLY_CONVERGED = 1e-3, 0.03  # the length of the next step; the index errs by about its square
SAME = 0.2  # points this near each other are one
PROBES = 6  # starts that test for a continuum
PARALLEL = 0.98  # the cosine of two planes that belong to one smooth piece
BEFORE = 0.98  # of the distance to a tangent plane
REACH = 20.0  # an index of 20 is a probability of 1e-89, whose square a float still holds
NEGLIGIBLE = 1e-4  # a point whose first-order probability is below this share of the largest is dropped


class Differentiable(Protocol):
    discrete: Array
    gradient_runs: int

    def by_mode(self, points: Array) -> Array: ...

    def gradients(self, points: Array, modes: Array) -> tuple[Array, Array]: ...


class DesignPoint(NamedTuple):
    point: Array
    direction: Array  # the unit normal that points into failure
    mode: int

    @property
    def reliability_index(self) -> float:
        """It is negative if the origin is on the failing side."""
        return math.copysign(float(np.linalg.norm(self.point)), self.point @ self.direction)


def upper_tail(score: float) -> float:
    return math.erfc(score / math.sqrt(2)) / 2


def search(state: Differentiable, starts: Array, modes: Array, affords: Callable[[int], bool]) -> list[DesignPoint]:
    """Return where these starts lead, each for its mode. `affords` says whether so many more runs may be made."""
    points, found = starts, list[DesignPoint]()
    for remaining in reversed(range(MOST_STEPS)):
        if not (len(points) and affords(len(points) * (state.gradient_runs + len(STEP_LENGTHS)))):
            break
        margins, gradients = state.gradients(points, modes)
        with np.errstate(all="ignore"):
            norms = np.linalg.norm(gradients, axis=1)
            directions, distances = -gradients / norms[:, None], margins / norms
            targets = directions * (np.sum(directions * points, axis=1) + distances)[:, None]
            steps = np.where(state.discrete, 0.0, targets - points)
            lengths = np.linalg.norm(steps, axis=1)
        moving = np.flatnonzero(np.isfinite(lengths) & (lengths > CONVERGED) & (remaining > 0))
        moved = points.copy()
        if len(moving):
            parts = (array[moving] for array in (points, steps, modes, margins, norms))
            moved[moving] = _line_search(state, *parts)
        going = (moved != points).any(axis=1) & (abs(np.sum(moved * directions, axis=1)) < REACH)
        for row in np.flatnonzero(~going & (lengths < NEARLY_CONVERGED)):
            found.append(DesignPoint(points[row] + distances[row] * directions[row], directions[row], int(modes[row])))
        rows = np.flatnonzero(going)
        rows = rows[_distinct(np.column_stack([moved[rows], modes[rows]]))]
        points, modes = moved[rows], modes[rows]
    return found


def corner(state: Differentiable, start: Array, mode: int, affords: Callable[[int], bool]) -> list[DesignPoint]:
    """Return the design point at a kink, such as a parallel system's, about which `search` would zigzag.

    Each step goes to the nearest point beyond all the tangent planes so far. A plane replaces any that is parallel.
    """
    point, normals, offsets = start, np.empty((0, len(start))), np.empty(0)
    for _ in range(MOST_STEPS if not state.discrete.any() else 0):
        if not affords(state.gradient_runs):
            break
        (margin,), (gradient,) = state.gradients(point[None], np.array([mode]))
        if not (0 < (norm := np.linalg.norm(gradient)) < math.inf and np.isfinite(margin)):
            break
        from scipy.optimize import nnls

        kept = normals @ gradient > -PARALLEL * norm
        normals = np.vstack([normals[kept], -gradient / norm])
        offsets = np.append(offsets[kept], (margin - gradient @ point) / norm)
        # The least-distance problem, as non-negative least squares (Lawson and Hanson, 1974)
        matrix, last = np.vstack([normals.T, offsets]), np.append(0 * point, 1)
        residual = matrix @ nnls(matrix, last, maxiter=50 * len(offsets))[0] - last
        if not REACH**-2 < -residual[-1] < 1:
            break
        step = residual[:-1] / -residual[-1] - point
        point = point + step * LONGEST_STEP / max(length := np.linalg.norm(step), LONGEST_STEP)
        if length < CONVERGED:
            return [DesignPoint(point, point / np.linalg.norm(point), mode)]
    return []


def is_continuum(
    state: Differentiable, found: list[DesignPoint], generator: np.random.Generator, affords: Callable[[int], bool]
) -> bool:
    """Say whether starts beside the first of these points end at new ones, as they do on a ring."""
    points, modes = (np.array([getattr(p, name) for p in found[:PROBES]]) for name in ("point", "mode"))
    shifts = generator.standard_normal(points.shape) * ~state.discrete
    ends = search(state, points + 4 * SAME * shifts / np.linalg.norm(shifts, axis=1, keepdims=True), modes, affords)
    return sum(np.linalg.norm(points - end.point, axis=1).min() > SAME for end in ends) > PROBES / 2


def _line_search(
    state: Differentiable, points: Array, steps: Array, modes: Array, margins: Array, norms: Array
) -> Array:
    """Return the point of least merit along each step, which may be its start."""
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    steps = steps * np.minimum(LONGEST_STEP / lengths, 1)
    trials = points + np.append(0, STEP_LENGTHS)[:, None, None] * steps
    found = state.by_mode(trials[1:].reshape(-1, points.shape[1])).reshape(len(STEP_LENGTHS), len(points), -1)
    values = np.vstack([margins, found[:, np.arange(len(points)), modes]])
    penalties = 1.5 * np.linalg.norm(trials, axis=2).max(axis=0) + lengths[:, 0]
    with np.errstate(all="ignore"):
        merits = np.sum(trials**2, axis=2) / 2 + penalties * abs(values) / norms
    return trials[np.where(np.isnan(merits), np.inf, merits).argmin(axis=0), np.arange(len(points))]


def _distinct(points: Array) -> Array:
    """Mark the points that have no earlier one near them."""
    squares = np.sum(points**2, axis=1)
    return ~np.tril(squares[:, None] + squares - 2 * points @ points.T < SAME**2, -1).any(axis=1)


def significant(found: list[DesignPoint], origin_fails: bool) -> list[DesignPoint]:
    """Return the distinct points that matter, the nearest first. The far side of a failure region has none."""
    found = [p for p in found if (p.reliability_index < 0) == origin_fails or abs(p.reliability_index) < CONVERGED]
    if not (found := sorted(found, key=lambda p: round(abs(p.reliability_index), 6))):
        return []
    least = NEGLIGIBLE * upper_tail(abs(found[0].reliability_index))
    found = [p for p in found if upper_tail(abs(p.reliability_index)) >= max(least, upper_tail(REACH))]
    return list(compress(found, _distinct(np.array([p.point for p in found])))) if found else []


def pulled_in(points: Array, found: list[DesignPoint]) -> Array:
    """Move points towards the origin until they lie just before every design point's tangent plane.

    One that still fails there is not explained by those design points.
    """
    if not (planes := [p.direction / p.reliability_index for p in found if p.reliability_index > 0]):
        return points
    return points / np.maximum((points @ np.transpose(planes)).max(axis=1, keepdims=True) / BEFORE, 1.0)


def unexplained(points: Array, found: list[DesignPoint]) -> Array:
    """Return the failing points that lie before every design point's tangent plane."""
    return points[(pulled_in(points, found) == points).all(axis=1)]
