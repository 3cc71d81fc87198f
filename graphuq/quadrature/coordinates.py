"""Uncorrelated coordinates of unit variance for a sample of a solver's arguments, and the region that it covers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.ir.graph import Array

ROUNDING = 1e-12
FEW_VALUES = 32  # an argument with no more distinct values than this is discrete
NARROW = 0.3  # where the least value is this share of the median, a logarithm distorts little
# 4,096 normal points span ±3.6 standard deviations, and this share of that span on each side makes it ±5.
MARGIN, BOUNDED_MARGIN = 0.2, 0.03
RARE = 1e-7  # the region also leaves out no more than this probability at each end
SHARPNESS = 25  # at the region's edge, a coordinate that levels off is then right to 1e-12 of its reach
LEAST_RESIDUAL = 1e-3  # standard deviations off the sample's subspace that count as on it
SAME = 1e-9  # the relative change of a fixed or discrete argument that counts as none


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Its methods take arguments on the last axis, as plain or as traced values."""

    logged: Array  # by argument
    centre: Array
    scale: Array
    forward: Array  # by argument and coordinate
    backward: Array
    lower: Array  # by coordinate
    upper: Array
    residual: Array  # by argument: the largest distance from the subspace, in units of `scale`
    atoms: dict[int, Array]  # the values of each discrete argument

    @property
    def dimension(self) -> int:
        return self.forward.shape[1]

    def _standard(self, x: Any) -> Any:
        if self.logged.any():  # of the absolute value, since a rule's remotest nodes may be negative
            logs = np.log(np.square(x) + 1e-300) / 2
            x = logs if self.logged.all() else np.where(self.logged, logs, x)
        return (x - self.centre) / self.scale

    def __call__(self, x: Any) -> list[Any]:
        standard = self._standard(x)
        if len(self.centre) > FEW_VALUES:
            return [np.sum(standard * column, axis=-1) for column in self.forward.T]
        return [sum(standard[..., i] * column[i] for i in np.flatnonzero(column)) for column in self.forward.T]

    def levelled(self, z: list[Any], reaches: Array) -> list[Any]:
        """Level coordinates off smoothly, at these distances below and above the region, by coordinate."""

        def excess(gap: Any, reach: float) -> Any:
            return np.logaddexp(gap * (SHARPNESS / reach) - SHARPNESS, 0.0) * (reach / SHARPNESS)

        rows = zip(z, self.lower.tolist(), self.upper.tolist(), reaches.tolist(), strict=True)
        return [x + excess(lower - x, below) - excess(x - upper, above) for x, lower, upper, (below, above) in rows]

    def outside(self, x: Any) -> Any:
        """Tell whether a point is outside the region. One that is NaN is not."""
        z = self(x)
        found = np.any((x <= 0) & self.logged, axis=-1)
        for value, lower, upper in zip(z, self.lower, self.upper, strict=True):
            found = found | (value < lower) | (value > upper)
        if self.dimension < len(self.centre):
            rest = self._standard(x) - sum(value[..., None] * row for value, row in zip(z, self.backward, strict=True))
            found = found | np.any(abs(rest) > self.residual, axis=-1)
        for place, atoms in self.atoms.items():
            found = found | (np.min(abs(x[..., place, None] - atoms), axis=-1) > SAME * abs(atoms).max())
        return found


def coordinates_of(both: Array, weights: Array, core: int, tolerance: float) -> list[Coordinates]:
    """Take weighted arguments by row. The first `core` follow their distribution, and the rest reach further out.

    Directions whose standard deviation is below `tolerance`, relative to that of the arguments, are dropped.
    Return the likely best coordinates; and if those take logarithms, the plain ones too, unless they are more.
    """
    sample = both[:core]
    fixed = is_fixed(sample)
    counts = 1 + np.count_nonzero(np.diff(np.sort(both, axis=0), axis=0), axis=0)
    discrete = ~fixed & (counts <= FEW_VALUES) & (2 * counts <= len(both))
    positive = (both.min(axis=0) > 1e-100) & ~fixed & ~discrete
    logs = np.log(np.where(positive, sample, 1.0))
    suits = (sample.min(axis=0) > NARROW * np.median(sample, axis=0)) | (_skewness(logs) < _skewness(sample))
    choices = {mask.tobytes(): mask for mask in (positive & suits, positive, np.zeros_like(positive))}
    found = [_whitened(sample, both, weights, logged, fixed, discrete, tolerance) for logged in choices.values()]
    best = min(found, key=lambda coordinates: coordinates.dimension)
    return [best, *(c for c in found if c is not best and c.dimension == best.dimension and not c.logged.any())]


def is_fixed(sample: Array) -> Array:
    return np.ptp(sample, axis=0) <= ROUNDING * abs(sample).max(axis=0)


def _skewness(sample: Array) -> Array:
    centred = sample - sample.mean(axis=0)
    return abs(np.mean(centred**3, axis=0)) / np.maximum(np.mean(centred**2, axis=0) ** 1.5, 1e-300)


def _whitened(
    sample: Array, both: Array, weights: Array, logged: Array, fixed: Array, discrete: Array, tolerance: float
) -> Coordinates:
    features = np.where(logged, np.log(np.where(logged, both, 1.0)), both)
    centre = np.where(fixed, features[0], features[: len(sample)].mean(axis=0))
    scale = np.where(fixed, np.where(centre == 0, 1.0, abs(centre)), features[: len(sample)].std(axis=0))
    standard = (features - centre) / scale
    core = standard[: len(sample)]
    forward = _directions(core, ~fixed, tolerance)
    if discrete.any():  # they keep axes of their own, on which their polynomials end, unless that adds dimensions
        apart = np.hstack([_directions(core, ~fixed & ~discrete, tolerance), np.eye(len(fixed))[:, discrete]])
        forward = apart if apart.shape[1] <= forward.shape[1] else forward
    z = standard @ forward
    backward = np.linalg.lstsq(z[: len(sample)], core, rcond=None)[0] * ~fixed
    residual = np.where(fixed, SAME, np.maximum(2 * abs(standard - z @ backward).max(axis=0), LEAST_RESIDUAL))
    least, most = z[: len(sample)].min(axis=0), z[: len(sample)].max(axis=0)
    lower = np.maximum(least - MARGIN * (most - least), z.min(axis=0) - BOUNDED_MARGIN * (most - least))
    upper = np.minimum(most + MARGIN * (most - least), z.max(axis=0) + BOUNDED_MARGIN * (most - least))
    if z.size:
        ends = np.quantile(z, [RARE, 1 - RARE], axis=0, weights=weights, method="inverted_cdf")
        lower, upper = np.minimum(lower, ends[0]), np.maximum(upper, ends[1])
    atoms = {int(place): np.unique(both[:, place]) for place in np.flatnonzero(discrete)[:FEW_VALUES]}
    return Coordinates(logged, centre, scale, forward, backward, lower, upper, residual, atoms)


def _directions(standard: Array, chosen: Array, tolerance: float) -> Array:
    """Whiten some columns. At full rank the whitening is symmetric, so each coordinate stays near one argument."""
    if not chosen.any():
        return np.zeros((len(chosen), 0))
    _, spread, axes = np.linalg.svd(standard[:, chosen] / np.sqrt(len(standard)), full_matrices=False)
    kept = spread > max(tolerance, 1e3 * ROUNDING) * np.sqrt(chosen.sum())
    whitening = axes[kept].T / spread[kept]
    forward = np.zeros((len(chosen), kept.sum()))
    forward[chosen] = whitening @ axes if kept.sum() == chosen.sum() else whitening
    return forward
