"""The off-grid check, which runs the model at random points.

There, the residuals of an expansion show what every node has missed, and the change in the outputs under a tiny move
of the inputs shows how much is only rounding noise. A cheap model is run at thousands of weighted points, which
measure the errors of the mean and the standard deviation. Arrays have the components of all outputs side by side.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphuq.compiler import SECONDS_PER_ADDITION, Engine, work_of
from graphuq.errors import EvaluationError
from graphuq.ir.graph import Array
from graphuq.methods.check_points import NEGLIGIBLE, CheckPoints, moments, probability, rows_of
from graphuq.methods.screening import MOST_VALUES, WORK, Screening
from graphuq.probability.distribution import Distribution
from graphuq.probability.space import Space
from graphuq.results.expansion import EXACT, Expansion
from graphuq.results.surrogates import root_mean_square

FEWEST, FEWEST_CHEAP, SMOOTH_POINTS, MOST = 8, 512, 2048, 16384  # points
SURROGATE_WORK = 2000  # a rough count of the additions that an expansion takes, per point and input
NOISE_POINTS, INTEGRATION_POINTS = 64, 16
NUDGE = 8 * np.finfo(float).eps
SIGNIFICANT = 4  # standard errors, for one component
TINY = np.finfo(float).tiny


def nudged(distribution: Distribution, column: Array) -> Array:
    """Move the values of a continuous variable by a few units of rounding."""
    return column if distribution.germ.discrete else column * (1 + NUDGE)


def confidence_factor(count: int) -> float:
    """Return the ratio of a 95% upper bound on a root mean square to its estimate from so many normal residuals."""
    from scipy.special import chdtri

    return math.sqrt(count / chdtri(count, 0.95))


def residuals(
    expansion: Expansion, space: Space, columns: Mapping[int, Array], values: Array, tolerance: float = EXACT
) -> Array:
    """Return `values` minus the expansion, by point and component. `columns` has the points, by variable."""
    germs: list = [d.to_germ(columns[v]) if v in columns else None for v, d in enumerate(space.independent)]
    return values - expansion.evaluate(germs, len(values), tolerance)


class Measured(NamedTuple):
    """How far a result is from the model. `shifts` and `scatter` have a row for the mean and one for the std."""

    shifts: Array
    scatter: Array  # their standard errors
    misfit: Array  # the root-mean-square residual
    worst: list[float]  # the point that adds most to it

    @property
    def errors(self) -> Array:
        return self.shifts + self.scatter

    def beyond(self, stated: Array) -> Array:
        """Return the errors where they surely exceed the stated ones, and 0 elsewhere."""
        margin = math.sqrt(SIGNIFICANT**2 + 2 * math.log(self.shifts.shape[1]))
        return np.where(self.shifts - margin * self.scatter > stated, self.errors, 0.0)


class OffGridCheck:
    """The model at points from a fixed seed, which are evaluated in one batch when first needed.

    Only a `cheap` model's points are weighted, and free of charge. Where the model fails the check finds nothing, and
    `failure` has the message.
    """

    def __init__(self, engine: Engine, smooth_points: int = SMOOTH_POINTS) -> None:
        self.engine, self.space, self.screening, program = engine, engine.space, Screening(engine), engine.program
        self.failure: str | None = None
        width, surrogate = sum(output.size for output in program.outputs), SURROGATE_WORK * len(program.variables)
        self.count = self.screening.affordable(0, width)
        self.cheap = bool(program.variables) and not self.screening.probe.costly and self.count >= FEWEST_CHEAP
        if self.cheap:
            self.count = min(self.count, MOST if self.screening.rough() else smooth_points)
        else:  # a store holds a solver's runs at these points, so neither their number nor their seed may change
            self.count = int(np.clip(min(WORK / (work_of(program) + surrogate + 1), MOST_VALUES / width), FEWEST, MOST))

    @cached_property
    def points(self) -> CheckPoints:
        if self.cheap:
            return self.screening.points(self.count)
        generator = np.random.default_rng(0)
        return CheckPoints([law.sample(self.count, generator) for law in self.space.independent], np.ones(self.count))

    def _evaluate(self, columns: Sequence[Array], weights: Array) -> tuple[Array, Array] | None:
        """Return the values, and the weights with 0 where the model fails."""
        probe, outputs = self.screening.probe, len(self.engine.program.outputs)
        try:
            if not self.cheap:
                return np.hstack(self.engine.at_points(columns, len(weights))), weights
            found = probe.values(probe.cheap_part(), inputs := probe.inputs(columns))
            values = np.hstack(found[:outputs])
            valid = np.isfinite(values).all(axis=1) & np.all([status.all(axis=1) for status in found[outputs:]], axis=0)
            if probability(weights, ~valid) >= NEGLIGIBLE:
                self._explain(rows_of(inputs, ~valid & (weights > 0)), probability(weights, ~valid))
        except EvaluationError as error:
            self.failure = str(error)
            return None
        return (np.where(valid[:, None], values, values[valid.argmax()]), weights * valid) if valid.any() else None

    def _explain(self, inputs: Sequence[Array], chance: float) -> None:
        """A point that has only left the traced paths starts the study over from here."""
        try:
            self.screening.probe.require_success(rows_of(inputs, slice(NOISE_POINTS)))
        except EvaluationError as error:
            self.failure = f"Their probability is about {chance:.1g}. {error}"

    @cached_property
    def values(self) -> tuple[Array, Array] | None:
        return self._evaluate(*self.points)

    def follow_branches(self) -> None:
        """Start the study over if the points take a path that has not been traced, so that its graph has them all."""
        _ = self.values

    def measure(self, expansions: Sequence[Expansion], tolerance: float = EXACT) -> Measured | None:
        """Compare expansions with the model. They are a control variate, so only their residuals scatter."""
        if self.values is None:
            return None
        seconds = sum(expansion.seconds(tolerance) for expansion in expansions) if self.count > SMOOTH_POINTS else 0.0
        count = max(int(4 * WORK * SECONDS_PER_ADDITION / seconds), FEWEST_CHEAP) if seconds else self.count
        rows = slice(count if self.cheap else None)
        (values, weights), columns = (part[rows] for part in self.values), rows_of(self.points.columns, rows)
        parts = np.split(values, np.cumsum([len(expansion.mean) for expansion in expansions])[:-1], axis=1)
        pairs, points = zip(expansions, parts, strict=True), dict(enumerate(columns))
        missed = np.hstack([residuals(expansion, self.space, points, part, tolerance) for expansion, part in pairs])
        missed = np.where(weights[:, None] > 0, missed, 0.0)
        mean, std, left_out = np.hstack([[e.mean, e.std, e.unexplained()] for e in expansions])
        misfit = root_mean_square(missed, weights / weights.sum())
        scale = np.maximum(np.maximum(std, misfit), TINY)
        missed, spread = missed / scale, std / scale
        shift, scatter = _mean_and_error(np.array([missed, missed * (2 * (values - mean) / scale - missed)]), weights)
        shift[1] -= shift[0] ** 2 + left_out * spread**2
        worst = int(np.argmax(weights * np.square(missed).max(axis=1)))
        shifts, scatter = _in_std(shift, scatter, spread)
        return Measured(scale * shifts, scale * scatter, misfit, [float(column[worst]) for column in columns])

    def measure_moments(self, mean: Array, std: Array) -> Measured | None:
        """Compare moments that have no expansion behind them, such as a sample's."""
        if self.values is None:
            return None
        values, weights = self.values
        own = moments(values, weights)
        scale = np.maximum(np.maximum(own[1], std), TINY)
        deviations = (values - own[0]) / scale
        scatter = _mean_and_error(np.array([deviations, deviations**2]), weights)[1]
        shift = np.array([(own[0] - mean) / scale, (own[1] / scale) ** 2 - (std / scale) ** 2])
        shifts, scatter = _in_std(shift, scatter, std / scale)
        return Measured(scale * shifts, scale * scatter, own[1], [])

    def tail_scatter(self, share: float) -> Array:
        """Return the standard errors that the two tails of this probability give one point's mean and std.

        A stratified replicate has one point in such a tail, and a few replicates seldom show how far it can lie.
        """
        assert self.values
        (values, weights), variances = self.values, np.zeros((2, self.values[0].shape[1]))
        mean, std = moments(values, weights)
        order = np.argsort(values, axis=0)
        scores, shares = np.take_along_axis(values - mean, order, 0) / np.maximum(std, TINY), weights[order]
        shares /= weights.sum()
        for side in (slice(None), slice(None, None, -1)):
            inside = np.diff(np.minimum(np.cumsum(shares[side], axis=0), share), axis=0, prepend=0.0)
            terms = np.array([scores[side], scores[side] ** 2 / 2])
            variances += (inside * np.square(terms - (inside * terms).sum(axis=1, keepdims=True) / share)).sum(axis=1)
        return std * np.sqrt(variances)

    @cached_property
    def noise(self) -> Array | None:
        """Return how far each component moves when the inputs are nudged."""
        rows = slice(0, 2 * NOISE_POINTS, 2) if self.cheap else slice(NOISE_POINTS)
        moved = list(map(nudged, self.space.independent, rows_of(self.points.columns, rows)))
        if self.values is None or (others := self._evaluate(moved, self.points.weights[rows])) is None:
            return None
        return root_mean_square((self.values[0][rows] - others[0]) * (others[1] > 0)[:, None])

    @cached_property
    def integration_error(self) -> Array:
        """Return how far each component moves when the model's ODEs get tighter tolerances.

        The steps differ from point to point, so this error is also noise, which no refinement of a rule can remove.
        """
        probe, outputs = self.screening.probe, self.engine.program.outputs
        if not (self.space.names and (programs := probe.with_tighter_odes())):
            return np.zeros(sum(output.size for output in outputs))
        generator = np.random.default_rng(0)
        inputs = probe.inputs([law.sample(INTEGRATION_POINTS, generator) for law in self.space.independent])
        usual, tighter = (probe.values(program, inputs) for program in programs)
        valid = np.all([status.all(axis=1) for status in usual[len(outputs) :] + tighter[len(outputs) :]], axis=0)
        with np.errstate(invalid="ignore"):
            changes = np.hstack(usual[: len(outputs)]) - np.hstack(tighter[: len(outputs)])
        return root_mean_square(np.where(valid[:, None] & np.isfinite(changes), changes, 0.0))


def _mean_and_error(terms: Array, weights: Array) -> tuple[Array, Array]:
    """Terms go by statistic, point and component."""
    shares = weights / weights.sum()
    mean = np.einsum("p,spc->sc", shares, terms)
    return mean, np.sqrt(np.einsum("p,spc->sc", shares**2, np.square(terms - mean[:, None])))


def _in_std(shift: Array, scatter: Array, std: Array) -> tuple[Array, Array]:
    """Turn the second rows, which are changes of the variance, into changes of the standard deviation."""
    moved = np.sqrt(np.maximum(std**2 + shift[1], 0))
    change = abs(shift[1]) / np.maximum(moved + std, TINY)
    spread = scatter[1] / np.maximum(moved + np.sqrt(moved**2 + scatter[1]), TINY)
    return np.array([abs(shift[0]), np.minimum(change, np.maximum(moved, std))]), np.array([scatter[0], spread])
