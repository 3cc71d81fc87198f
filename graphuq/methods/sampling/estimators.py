"""The multifidelity estimators of Peherstorfer et al. (2016) and Qian et al. (2018), with jackknife errors.

A statistic is T₁(N₁) + Σ aᵢ[Tᵢ(Nᵢ) − Tᵢ(Nᵢ₋₁)], with a = α for a mean and α² for a variance or a Sobol numerator.
Plain Monte Carlo is the case of one model. Values are centred and scaled by the segments' `scaling`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.compiler import POWERS
from graphuq.ir.graph import Array
from graphuq.methods.sampling.segments import Sums
from graphuq.results.expansion import ROUNDING
from graphuq.results.statistics import Estimated, shape_of_powers

MEAN, VARIANCE, NUMERATORS = range(3)
AGREEMENT = 1e-12  # a relative difference this small is rounding error


class Pooling:
    """Appends a column for each output: the sum over its components, of a quantity that scales like a variance."""

    def __init__(self, slices: Sequence[slice], scale: Array) -> None:
        self.parts = [(part, (scale[part] / scale[part].max()) ** 2) for part in slices]

    def __call__(self, values: Array, axis: int = -1) -> Array:
        leading = np.moveaxis(values, axis, 0)
        totals = [np.einsum("c,c...->...", weights, leading[part])[None] for part, weights in self.parts]
        return np.moveaxis(np.concatenate([leading, *totals]), 0, axis)


def with_errors(value: Array, variances: Sequence[Array], freedoms: Sequence[Array | int]) -> Estimated:
    """Add up independent parts of an estimate's variance. The degrees of freedom are Welch and Satterthwaite's."""
    total = np.sum(variances, axis=0)
    with np.errstate(all="ignore"):
        freedom = 1 / sum((part / total) ** 2 / count for part, count in zip(variances, freedoms, strict=True))
    error = np.where(np.isnan(total) & ~np.isnan(value), np.inf, np.sqrt(total))
    return Estimated(value, error, np.where(np.isfinite(freedom), freedom, 1.0))


def _freedom(changes: Array) -> Array:
    """Return the degrees of freedom of the sum of squares of some groups' changes, given their kurtosis."""
    with np.errstate(all="ignore"):
        shares = changes**2 / np.sum(changes**2, axis=0)
        return np.fmin(2 / np.maximum(np.sum(shares**2, axis=0) - 1 / len(changes), 0), len(changes) - 1)


class Estimator:
    """Segment k has the rows from N(k − 1) to N(k), and the models from k on. `alphas` go by model and component."""

    def __init__(self, segments: Sequence[Sums], alphas: Array, slices: Sequence[slice]) -> None:
        self.segments, self.scaling, self.copies = segments, segments[0].scaling, segments[0].copies
        self.counts = np.cumsum([segment.design.count for segment in segments]).tolist()
        self.independent = segments[0].design.sampling == "random"
        self.totals = [segment.by_group.sum(axis=0) for segment in segments]
        self.linear = alphas * self.scaling.scale / self.scaling.scale[0]
        self.quadratic = self.linear**2
        first = self._statistics(self.totals[0][0], self.counts[0])
        rounding = ROUNDING * abs(self.scaling.centre[0] / self.scaling.scale[0] + first[MEAN])
        flat = np.sqrt(np.maximum(first[VARIANCE], 0)) <= rounding
        # A difference of variances can be negative. Then use the first model alone, for variance and indices.
        self.negative = (self._combined(self.totals)[VARIANCE] <= 0) & self.quadratic[1:].any(axis=0)
        self.quadratic[1:, self.negative] = 0
        self.constant = flat & ~self.quadratic[1:].any(axis=0)
        # The scale of a constant component is arbitrary, so give it no weight in its output's total.
        self.pooled = Pooling(slices, np.where(self.constant, np.finfo(float).tiny, self.scaling.scale[0]))

    def _statistics(self, sums: Array, count: int) -> Array:
        """Return the mean, the variance, and the main and total numerators, by statistic and component."""

        def unbiased(points: int) -> float:
            # A stratified mean is nearly exact, so there the usual correction would itself be the bias.
            return points / (points - 1) if self.independent else 1.0

        points = count * self.copies
        mean = sums[..., :1, :] / points
        found = [mean, (sums[..., 1:2, :] / points - mean**2) * unbiased(points)]
        if self.copies == 2:
            first = sums[..., POWERS : POWERS + 1, :] / count
            change, product, square = np.split(sums[..., POWERS + 1 :, :] / count, 3, axis=-2)
            found += [(product - first * change) * unbiased(count), square / 2]
        return np.concatenate(found, axis=-2)

    def _combined(self, totals: Sequence[Array]) -> Array:
        found: Array = np.zeros(())
        for model, count in enumerate(self.counts):
            parts = [total[..., model - k, :, :] for k, total in enumerate(totals[: model + 1])]
            earlier: Array = sum(parts[:-1], np.zeros(()))
            term = self._statistics(earlier + parts[-1], count)
            if model:
                term = term - self._statistics(earlier, self.counts[model - 1])
            term[..., MEAN, :] *= self.linear[model]
            term[..., VARIANCE:, :] *= self.quadratic[model]
            found = found + term
        return found

    def _with_indices(self, totals: Sequence[Array]) -> Array:
        """Return the mean, the variance and the indices. The last columns have those of whole outputs."""
        found = self._combined(totals)
        found[..., VARIANCE:, self.constant] = 0
        found = self.pooled(found)
        with np.errstate(all="ignore"):
            found[..., NUMERATORS:, :] /= found[..., VARIANCE : VARIANCE + 1, :]
        return found

    def estimates(self, can_jump: Array | None = None) -> tuple[dict[str, Estimated], Array]:
        """Return the moments, in the outputs' units, and any pick-freeze indices; and also the scaled variance.

        For a stratified design, `can_jump` marks the components whose graph has a jump, a kink or a discrete input.
        """
        value, components = self._with_indices(self.totals), len(self.constant)
        std = np.sqrt(value[VARIANCE])

        def with_spread(rows: Array) -> Array:
            """Put changes in the std in place of those in the variance, and add a row for mean + std."""
            rows[:, VARIANCE] /= 2 * np.where(std > 0, std, np.inf)
            return np.concatenate([rows, rows[:, :1] + rows[:, 1:2]], axis=1)

        variances, freedoms = [], []
        for k, segment in enumerate(self.segments):
            rest = 1 - np.diff(segment.design.edges) / segment.design.count
            without = (self.totals[k] - segment.by_group) / rest[:, None, None, None]
            changes = with_spread(self._with_indices([*self.totals[:k], without, *self.totals[k + 1 :]]) - value)
            variances.append((rest[:, None, None] * changes**2).sum(axis=0))
            # A good cheap model's residual is concentrated in a few points, which lowers the degrees of freedom.
            freedoms.append(_freedom(changes) if self.segments[1:] else segment.design.groups - 1)
        found = with_errors(np.vstack([value[MEAN], std, value[NUMERATORS:], value[MEAN] + std]), variances, freedoms)
        if self.independent and len(self.segments) == 1:  # use every point's scatter, not just the groups'
            points = self.counts[0] * self.copies
            found.error[MEAN], found.freedom[MEAN] = std / np.sqrt(points), points - 1
        if can_jump is not None:
            # Replicates can all fall on one side of a jump, and agree. So the error is at least std / N.
            can_jump = can_jump | (found.error[MEAN, :components] <= AGREEMENT * std[:components])
            least = np.where(can_jump, std[:components] / self.counts[0], 0)
            for row in (MEAN, VARIANCE, -1):
                below = np.flatnonzero(found.error[row, :components] < least)
                found.error[row, below], found.freedom[row, below] = least[below], freedoms[0]
        centre, scale = self.scaling.centre[0], self.scaling.scale[0]
        estimates = {}
        uncertain = ~self.constant | self.linear[1:].any(axis=0)
        for name, row, offset in (("mean", MEAN, centre), ("std", VARIANCE, 0), ("mean_plus_std", -1, centre)):
            scaled = part_of(found, row, slice(components))
            estimates[name] = Estimated(offset + scale * scaled.value, scale * scaled.error * uncertain, scaled.freedom)
        if self.copies == 2:
            first, total = np.split(np.arange(NUMERATORS, len(value)), 2)
            estimates |= {"sobol_first": part_of(found, first), "sobol_total": part_of(found, total)}
        return estimates, value[VARIANCE, :components]

    def matched(self) -> Array:
        """Tell, by component, whether the second model follows the first exactly, wherever both of them ran."""
        segment = self.segments[0]
        means = segment.by_group[:, :2, 0] / np.diff(segment.design.edges)[:, None, None]
        return is_linear(*(means - means.mean(axis=0)).transpose(1, 2, 0)) & (self.linear[1] != 0)

    def shape(self) -> Array:
        """Return the skewness and kurtosis of the first model's own sample."""
        means = self.totals[0][0, :POWERS] / (self.counts[0] * self.copies)
        return np.where(self.constant, np.nan, shape_of_powers(means))


def is_linear(first: Array, second: Array) -> Array:
    """Tell whether two arrays of centred values are proportional along the last axis, up to rounding."""
    product, square, other = (np.sum(a * b, axis=-1) for a, b in ((first, second), (first, first), (second, second)))
    return (square == 0) | (product**2 > (1 - AGREEMENT) * square * other)


def part_of(estimated: Estimated, *index: Any) -> Estimated:
    return Estimated(*(array[index] for array in (estimated.value, estimated.error, estimated.freedom)))
