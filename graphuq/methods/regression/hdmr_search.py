"""The search of hdmr: it fits each input alone, then pairs in order of main effect, until validation passes."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from graphuq.errors import InputError
from graphuq.ir.graph import Array, bits
from graphuq.methods.regression.box import Variable, validation_points, with_rare_values
from graphuq.methods.regression.cuts import Cut
from graphuq.methods.regression.least_squares import EPSILON, least_squares
from graphuq.results.boxes import conversion
from graphuq.results.surrogates import root_mean_square

CONFIRMATIONS = 2
PAIR_PATIENCE = 8  # points
TIGHTENING, IMPROVEMENT, MOST_RETRIES = 4, 0.8, 4


@dataclass(frozen=True)
class HdmrOptions:
    rtol: float
    threshold: float
    max_degree: int
    nodes: int | None
    validation: int
    budget: int
    seed: int


class OutOfRunsError(Exception):
    pass


class HdmrSearch:
    """Arrays have the components of all outputs on their last axis.

    `sets` has, for each output, the masks of the variables that can act together on it, and `sizes` its components.
    """

    def __init__(
        self,
        box: list[Variable],
        evaluate: Callable[[Array], Array],
        sets: Sequence[Sequence[int]],
        sizes: Sequence[int],
        noise: Array,
        options: HdmrOptions,
        integration_error: Array,
    ) -> None:
        self.box, self.evaluate, self.sets, self.sizes = box, evaluate, sets, sizes
        self.noise, self.options, self.integration_error = noise, options, integration_error
        self.anchor = np.array([variable.anchor for variable in box])
        self.known: dict[bytes, Array] = {}
        self.threshold, self.confirmations = options.threshold, CONFIRMATIONS
        self.partners = [0] * len(box)  # for each variable, the mask of those it can act with, itself included
        for mask in set(itertools.chain(*sets)):
            for position in bits(mask):
                self.partners[position] |= mask
        self.axes = {p: self._cut(p) for p in range(len(box)) if self.partners[p]}
        self.pairs: list[Cut] = []
        self.history: list[tuple[int, float]] = []
        self.out_of_runs = False
        whole_box = [False, True] if any(variable.widened for variable in box) else [False]
        drawn = [validation_points(box, options.validation, options.seed, wide) for wide in whole_box]
        self.checks, self.weights = zip(*(with_rare_values(box, self.partners, rows) for rows in drawn), strict=True)
        for points in self.checks:  # points that differ only in an unused input then share one run
            points[:, [p not in self.axes for p in range(len(box))]] = np.delete(self.anchor, list(self.axes))

    def _cut(self, *positions: int) -> Cut:
        mask = sum(1 << position for position in positions)
        active = np.repeat([any(allowed & mask == mask for allowed in sets) for sets in self.sets], self.sizes)
        return Cut(positions, self.box, active, self.options.max_degree, self.options.seed)

    @property
    def cuts(self) -> list[Cut]:
        return [*self.axes.values(), *self.pairs]

    @property
    def dense_cuts(self) -> list[Cut]:
        """The cuts that had a point for every term, and still did not converge."""
        adaptive = self.options.nodes is None
        return [cut for cut in self.cuts if adaptive and cut.exhausted and not cut.settled(CONFIRMATIONS)]

    def run(self) -> None:
        self._begin()
        try:
            self._settle(list(self.axes.values()))
            self.main_effects = self._main_effects()
            self._record()
            ordered = itertools.combinations(self._ranking(), 2)
            waiting = (self._cut(a, b) for a, b in ordered if self.partners[a] >> b & 1)
            # The longer the search, the more pairs are opened at once, so that an executor can run them in parallel.
            while not self.converged and (batch := list(itertools.islice(waiting, max(1, len(self.pairs) // 3)))):
                self.pairs += batch
                self._settle(batch)
                self._record()
            self._retry()
        except OutOfRunsError:
            self.out_of_runs, self.pairs = True, [cut for cut in self.pairs if len(cut.points)]
            self.main_effects = self._main_effects()
            self._record()

    def _begin(self) -> None:
        """Run the anchor, the validation set and the first points of each axis, all in one batch."""
        axes = list(self.axes.values())
        drawn = [self._next_points(cut) for cut in axes]
        batch = [self.anchor[None], *self.checks, *map(self._full_points, axes, drawn)]
        try:
            (self.centre,), *values = self._values(batch)
        except OutOfRunsError:
            raise InputError(
                f"A budget of {self.options.budget:,} runs is too small: the anchor, the validation set and the first "
                f"points of each input take {len(np.unique(np.concatenate(batch), axis=0)):,}. Raise it."
            ) from None
        self.checked, values = values[: len(self.checks)], values[len(self.checks) :]
        self.constant = self.centre
        every = np.array(list(self.known.values()))
        self.rounding = 8 * EPSILON * np.abs(every).max(axis=0) + 4 * self.integration_error
        # If an output is constant on the validation set, its spread over all the runs is the scale.
        stds = np.array([_spread(runs - self.centre, w) for runs, w in zip(self.checked, self.weights, strict=True)])
        self.spreads = np.where(stds > self.rounding, stds, _spread(every - self.centre))
        self._add_runs(axes, drawn, values)

    def _values(self, batch: list[Array]) -> list[Array]:
        """Run the points that have not been run, together."""
        keys = [[(point + 0.0).tobytes() for point in points] for points in batch]
        fresh = [key for key in dict.fromkeys(itertools.chain(*keys)) if key not in self.known]
        if len(self.known) + len(fresh) > self.options.budget:
            raise OutOfRunsError
        if fresh:
            self.known.update(zip(fresh, self.evaluate(np.array([np.frombuffer(key) for key in fresh])), strict=True))
        return [np.reshape([self.known[key] for key in run], (len(run), len(self.noise))) for run in keys]

    def _full_points(self, cut: Cut, points: Array) -> Array:
        placed = np.tile(self.anchor, (len(points), 1))
        placed[:, cut.positions] = points
        return placed

    def _next_points(self, cut: Cut) -> Array:
        if self.options.nodes is None:
            return cut.draw(cut.wanted(self.confirmations))
        if len(cut.points) or len(cut.positions) == 1:
            return cut.draw(0 if len(cut.points) else self.options.nodes - 1)
        return np.array(list(itertools.product(*(self.axes[p].points[:, 0] for p in cut.positions))))

    def _settle(self, cuts: list[Cut]) -> None:
        """A pair that is slow to settle may be fitting an error of its axes, so those are checked again."""
        axes = dict.fromkeys(self.axes[p] for cut in cuts if len(cut.positions) > 1 for p in cut.positions)
        cuts = [*axes, *cuts]
        while any(map(len, drawn := [self._next_points(cut) for cut in cuts])):
            self._add_runs(cuts, drawn, self._values(list(map(self._full_points, cuts, drawn))))
            for pair, points in zip(cuts, drawn, strict=True):
                due = len(pair.points) % PAIR_PATIENCE < len(points) and not pair.settled(self.confirmations)
                for axis in [self.axes[p] for p in pair.positions] if due and len(pair.positions) > 1 else ():
                    axis.reopen(self.confirmations - 1)

    def _add_runs(self, cuts: list[Cut], drawn: list[Array], values: list[Array]) -> None:
        for cut, points, results in zip(cuts, drawn, values, strict=True):
            if len(points):
                cut.add(points, results)
                self._refit(cut)

    def _refit(self, cut: Cut) -> None:
        """A pair is fitted to the residual of its two axes, whose errors are added to its tolerance."""
        targets, slack = cut.values - self.centre, 2 * (self.noise + self.rounding) + 1e-13 * self.spreads[0]
        for axis in [self.axes[p] for p in cut.positions] if len(cut.positions) > 1 else ():
            targets = targets - axis(self._full_points(cut, cut.points))
            axis_error = axis.error(self.confirmations) if self.options.nodes is None else 0.0
            slack = slack + self.noise + self.rounding + axis_error
        cut.refit(targets, slack, self.threshold * self.spreads[0])

    def _retry(self) -> None:
        """A cut may have converged by chance, so tighten the test of every cut while the validation error falls."""
        pairs_suffice = all(mask.bit_count() <= 2 for sets in self.sets for mask in sets)
        for _ in range(MOST_RETRIES if self.options.nodes is None else 0):
            if self.converged or self.dense_cuts:
                return
            before = self.history[-1][1]
            self.threshold, self.confirmations = self.threshold / TIGHTENING, self.confirmations + 1
            for cut in self.cuts:
                cut.reopen(0)
            self._settle(list(self.axes.values()))
            self._settle(self.pairs)
            self._record()
            if self.history[-1][1] > IMPROVEMENT * before and not pairs_suffice:
                return

    def _main_effects(self) -> Array:
        """Return each variable's share of the variance of the additive surrogate, under its own distribution."""
        parts, scale = np.zeros((len(self.box), len(self.noise))), np.where(self.spreads[0] > 0, self.spreads[0], 1.0)
        for position, axis in self.axes.items():
            variable, degree = self.box[position], np.flatnonzero(axis.coefficients.any(axis=1)).max(initial=-1) + 1
            rows = conversion(variable.name, variable.side, variable.law, int(degree))[1:, 1:]
            parts[position] = np.square(rows.T @ axis.coefficients[:degree] / scale).sum(axis=0)
        with np.errstate(invalid="ignore"):
            return parts / parts.sum(axis=0)

    def _ranking(self) -> list[int]:
        """Order the variables by their largest main effect on a component that is still in error."""
        effects = np.nan_to_num(self.main_effects[:, self.unmet.any(axis=0)]).max(axis=1, initial=0.0)
        return sorted(self.axes, key=lambda position: -round(effects[position], 12))

    def _variation(self, points: Array) -> Array:
        return sum((cut(points) for cut in self.cuts), np.zeros(len(self.noise)))

    def surrogate(self, points: Array) -> Array:
        return self.constant + self._variation(points)

    @property
    def points(self) -> Array:
        """All that have been run, by row."""
        return np.array([np.frombuffer(key) for key in self.known])

    def _record(self) -> None:
        for cut in self.pairs:
            cut.finish()
        if self.noise.any() and self.cuts:
            self._smooth()
        sums = [self._variation(points) for points in self.checks]
        parts = zip(self.checked, sums, self.weights, strict=True)
        self.errors = np.array([root_mean_square(values - self.constant - fit, w) for values, fit, w in parts])
        self.history.append((len(self.known), float(self.relative_errors[0].max())))

    def _smooth(self) -> None:
        """Refit the chosen terms together. Otherwise the anchor's noise would count once for every axis."""
        points = np.concatenate([self.anchor[None], *(self._full_points(cut, cut.points) for cut in self.cuts)])
        values = np.concatenate([self.centre[None], *(cut.values for cut in self.cuts)]) - self.centre
        matrices, self.constant = [cut.matrix(points[:, cut.positions]) for cut in self.cuts], self.centre.copy()
        for component in np.flatnonzero(self.noise):
            kept = [cut.coefficients[:, component] != 0 for cut in self.cuts]
            columns = [np.ones(len(points)), *(m[:, chosen] for m, chosen in zip(matrices, kept, strict=True))]
            solution = least_squares(np.column_stack(columns), values[:, component]).coefficients
            self.constant[component] += solution[0]
            parts = np.split(solution[1:], np.cumsum([chosen.sum() for chosen in kept])[:-1])
            for cut, chosen, part in zip(self.cuts, kept, parts, strict=True):
                cut.coefficients[chosen, component] = part

    @property
    def relative_errors(self) -> Array:
        """By validation set and component, as are `errors`, `spreads` and `unmet`."""
        return np.where(self.spreads > self.rounding, self.errors, 0.0) / np.where(self.spreads > 0, self.spreads, 1.0)

    @property
    def unmet(self) -> Array:
        return self.errors > self.options.rtol * self.spreads + self.floor

    @property
    def floor(self) -> Array:
        """The error that noise and rounding explain."""
        return 2 * self.noise + (1 + len(self.cuts)) * self.rounding

    @property
    def converged(self) -> bool:
        return not self.unmet.any()


def _spread(values: Array, weights: Array | None = None) -> Array:
    return root_mean_square(values - np.average(values, axis=0, weights=weights), weights)
