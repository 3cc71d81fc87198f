"""The probability of failure of a model that can be run many times.

Design points and subset simulation locate the failures, and a mixture is adapted to them. A further subset simulation,
which the mixture has not seen, then tests it. The answer comes from importance sampling if it passes, and otherwise
from repeated subset simulation.
"""

import math
from collections.abc import Sequence

import numpy as np

from graphuq.diagnostics import Code, Diagnostic
from graphuq.ir.graph import Array
from graphuq.methods.reliability import design_points
from graphuq.methods.reliability.design_points import DesignPoint, unexplained, upper_tail
from graphuq.methods.reliability.limit_state import BLOCK_VALUES, LimitState, Margin
from graphuq.methods.reliability.mixture import Component, Mixture, adapted, clustered
from graphuq.methods.reliability.outcome import Outcome
from graphuq.methods.reliability.subset import CHAIN, Levels, subset_simulation
from graphuq.results.tails import RULE_OF_THREE

# These were chosen on the limit states of benchmarks/reliability.py that it marks as used for tuning.
SIZE, FEWEST, SIZE_SHARE = 2000, 100, 1 / 60  # points of a level or a round; under a budget, this share of it
SEARCH_SHARE = 0.6  # of the budget, for all that comes before the estimate
WIDTH = 3.0  # of the wide search, in which 1% of the points pass a plane whose probability is 1e-12
WORTH = 0.25  # independent points that one state of a chain is worth
STARTS, MOST_STARTS, MOST_DESIGN_POINTS = 24, 192, 512
ATTEMPTS, GOOD_VARIANCE = 3, 50  # a mixture is fitted anew unless one point's relative variance is below this
SUBSET_VARIANCE = 30  # that of subset simulation is about this, times the square of its levels
REPLICATES = 16
BLIND_VALUES, SMALLEST_BOUND = 1 << 22, 1e-15
SHOWN = 2000


class Direct:
    def __init__(self, state: LimitState, cov: float, generator: np.random.Generator) -> None:
        self.state, self.cov, self.generator = state, cov, generator
        self.size = int(min(SIZE, max(SIZE_SHARE * state.budget, min(FEWEST, state.budget // 5))))
        self.design_points: list[DesignPoint] = []
        self.searches: list[tuple[float, Levels]] = []  # each with its width
        self.bound, self._origin_fails = 1.0, False
        self._is_ring = False

    @property
    def _allowed(self) -> float:
        """The runs that are left for searching."""
        return SEARCH_SHARE * self.state.budget - self.state.runs

    def _affords(self, runs: int) -> bool:
        return runs <= self._allowed

    def outcome(self) -> Outcome:
        state = self.state
        plain = _ImportanceSample(state, Mixture([Component.at(np.zeros(state.dimension))], [1]), self.generator)
        plain.extend(self.size)
        if state.undefined:
            raise state.undefined_error(state.undefined, self.size)
        self._from_origin()
        self._from_failures(plain.failures)
        if plain.hits >= self.size / CHAIN:
            return self._sampled("Monte Carlo", plain)
        self.bound = (plain.hits + RULE_OF_THREE * math.sqrt(plain.hits + 1)) / self.size
        if not len(self._search(WIDTH).points) and not len(self._search(1.0).points) and not self.design_points:
            self._search_blindly()
        if not self.design_points and not self._populations():
            return self._sampled("Monte Carlo", plain) if plain.hits else self._bounded(plain)
        for attempt in reversed(range(ATTEMPTS)):
            sample = self._fitted(plain.failures)
            self._search(WIDTH if attempt == 1 else 1.0)
            sample.held_out = [sample.proposal.weights(points) for points in self._populations()]
            is_last = not attempt or self._allowed < 10 * self.size
            levels = max(-math.log10(sample.probability or 1.0), 2.0)
            variance = SUBSET_VARIANCE * levels**2 if is_last else GOOD_VARIANCE
            count = max(min(variance / self.cov**2, state.room), sample.count)
            if sample.hits and sample.error_at(count) <= math.sqrt(variance / count) * sample.probability:
                break
            if is_last:
                if outcome := self._replicated():
                    return outcome
                break
        return self._sampled("importance sampling", sample)

    # Locating the failures

    def _from_origin(self) -> None:
        """Start once for each of the modes that are nearest to failure, and a little aside, where no symmetry holds."""
        state = self.state
        start = state.scores_of_cells(0.01 * self.generator.standard_normal((1, state.dimension)), False)
        self._origin_fails = bool(state(0 * start)[0] < 0)
        margins = state.by_mode(start)[0]
        if len(modes := np.argsort(margins, kind="stable")[: min(MOST_STARTS, self._affordable_starts())]):
            self._descend(np.repeat(start, len(modes), axis=0), modes)

    def _affordable_starts(self) -> int:
        """Ten steps from each may take a quarter of the runs that are left."""
        return max(int(self._allowed / (40 * (self.state.gradient_runs + len(design_points.STEP_LENGTHS)))), 1)

    def _from_failures(self, points: Array) -> None:
        """Start at failures that no design point explains, for as long as that finds new ones."""
        count, known = STARTS, -1
        while known < len(self.design_points) < MOST_DESIGN_POINTS and self._allowed > count and not self._is_ring:
            known, left = len(self.design_points), unexplained(points, self.design_points)
            if not len(left):
                return
            starts = left[self.generator.permutation(len(left))[: min(count, self._affordable_starts())]]
            starts = self.state.scores_of_cells(starts, False)
            self._descend(starts, np.nan_to_num(self.state.by_mode(starts), nan=np.inf).argmin(axis=1))
            if len(self.design_points) > max(known, STARTS / 2):
                self._is_ring = design_points.is_continuum(
                    self.state, self.design_points, self.generator, self._affords
                )
            count = min(2 * count, MOST_STARTS)

    def _descend(self, starts: Array, modes: Array) -> None:
        found = design_points.search(self.state, starts, modes, self._affords)
        self.design_points = design_points.significant([*self.design_points, *found], self._origin_fails)

    def _search(self, width: float, size: int | None = None) -> Levels:
        size, none = size or self.size, np.empty((0, self.state.dimension))
        if size < FEWEST or self._allowed < 4 * size:
            return Levels(1.0, none, none, 0, False)
        found = subset_simulation(self.state, self.state.dimension, size, width, self.generator, 0.6 * self._allowed)
        self.searches.append((width, found))
        if not len(found.points):
            self.bound = min(self.bound, found.probability)
        self._from_failures(found.first)
        self._from_failures(found.points)
        return found

    def _search_blindly(self) -> None:
        """Where the margin gives no lead, only larger samples can find a failure or lower the bound."""
        for width in (WIDTH, math.sqrt(WIDTH), 1.0):
            size = int(min(BLIND_VALUES / max(self.state.dimension, 4), self._allowed / 30))
            if self.bound <= SMALLEST_BOUND or size < 4 * self.size or len(self._search(width, size).points):
                return

    def _populations(self) -> list[Array]:
        found = (levels.points for _, levels in self.searches if len(levels.points))
        return [points[:: math.ceil(len(points) / SIZE)] for points in found]

    def _fitted(self, failures: Array) -> "_ImportanceSample":
        state, found = self.state, self.design_points
        mixture = mixture_for(found, [*self._populations(), failures] if len(failures) else self._populations())
        size = min(max(self.size, 20 * len(mixture.components)), int(max(self._allowed, 0) / 4))
        if size >= FEWEST:
            mixture = adapted(state, mixture, size, self.generator, self._allowed / 2)
        sample = _ImportanceSample(state, mixture.defended(), self.generator)
        sample.extend(int(min(self.size, state.room)))
        return sample

    # The estimate

    def _undefined(self) -> float:
        """Return the probability that the model gives no margin, or NaN if there are too few runs to tell."""
        state = self.state
        if not state.undefined or state.room < 8 * self.size:
            return math.nan if state.undefined else 0.0

        def margin(points: Array) -> Array:
            return np.where(np.isnan(state(points)), -1.0, 1.0)

        found = subset_simulation(margin, state.dimension, self.size, WIDTH, self.generator, state.room / 2)
        return found.probability if len(found.points) else 0.0 if found.finished else math.nan

    def _sampled(self, estimator: str, sample: "_ImportanceSample") -> Outcome:
        undefined = self._undefined()
        while sample.error > self.cov * sample.probability and self.state.room >= 1:
            needed = 1.05 * sample.count * (sample.error / max(self.cov * sample.probability, 1e-300)) ** 2
            sample.extend(int(min(max(min(needed, 8 * sample.count) - sample.count, self.size / 4), self.state.room)))
        if not sample.hits:
            return self._bounded(sample)
        diagnostics = []
        if estimator != "Monte Carlo" and not any(levels.finished for _, levels in self.searches):
            message = (
                f"{self.state.budget:,.0f} runs are too few to search for other regions of failure than those at "
                "the design points. If there are any, the probability is too low. Raise the budget."
            )
            diagnostics.append(Diagnostic(Code.STOPPED_EARLY, message))
        parts = self.design_points, (undefined or self._undefined()), self.state, diagnostics
        return Outcome(estimator, min(sample.probability, 1.0), sample.error, *sample.shown, *parts)

    def _bounded(self, sample: "_ImportanceSample") -> Outcome:
        error = max(self.bound, SMALLEST_BOUND) / RULE_OF_THREE
        parts = self.design_points, self._undefined(), self.state
        return Outcome("subset simulation", 0.0, error, *sample.shown, *parts)

    def _replicated(self) -> Outcome | None:
        """A search that is misled finds too little. So the wide one is repeated only if it has found far more."""
        state, found = self.state, [pair for pair in self.searches if len(pair[1].points)]
        if not found:
            return None
        width, levels = max(found, key=lambda pair: pair[1].probability / pair[0])
        size = int(min(max(4 * levels.levels / self.cov**2 / REPLICATES, SIZE), BLOCK_VALUES * 4 / state.dimension))
        if (size := int(min(size, state.room / (2 * REPLICATES * (levels.levels + 1))))) < FEWEST:
            return None
        undefined, values = self._undefined(), list[float]()
        while state.room > 2 * size * levels.levels:
            latest = subset_simulation(state, state.dimension, size, width, self.generator, state.room)
            if not latest.finished:
                break
            values.append(latest.probability if len(latest.points) else 0.0)
            levels = latest if len(latest.points) else levels
            if len(values) >= REPLICATES and _mean_and_error(values)[1] <= self.cov * np.mean(values):
                break
        if len(values) < 4 or not any(values):
            return None
        points = levels.points[:: math.ceil(len(levels.points) / SHOWN)]
        shown = points, np.full(len(points), -1.0), np.ones(len(points))
        return Outcome("subset simulation", *_mean_and_error(values), *shown, self.design_points, undefined, state)


def _mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The error is widened, so that a normal interval covers about as Student's does."""
    count = len(values)
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(count)) * (1 + 1.5 / (count - 1))


def mixture_for(found: list[DesignPoint], populations: Sequence[Array]) -> Mixture:
    """Return a component at each design point, with others for the failures that those do not explain."""
    points = np.vstack(populations) if populations else np.empty((0, len(found[0].point)))
    left = unexplained(points, found, slack=0.1)
    if not found:
        mixture = clustered(left, WORTH)
    else:
        centres = [p.point * (p.reliability_index > 0) for p in found]
        mixture = Mixture(list(map(Component.at, centres)), [upper_tail(p.reliability_index) for p in found])
        if len(left):
            mixture = mixture.joined(clustered(left, WORTH), min(len(left) / len(points) + 0.02, 0.7))
    return mixture.fitted(points, np.ones(len(points)), WORTH) if len(left) else mixture


class _ImportanceSample:
    def __init__(self, margin: Margin, proposal: Mixture, generator: np.random.Generator) -> None:
        self.margin, self.proposal, self.generator = margin, proposal, generator
        self.count = self.hits = 0
        self._sum = self._squares = 0.0
        self.held_out: list[Array] = []  # the weights of other samples of the failures
        self.shown = np.empty((0, proposal.dimension)), np.empty(0), np.empty(0)

    @property
    def failures(self) -> Array:
        return self.shown[0][self.shown[1] < 0]

    def extend(self, count: int) -> None:
        rows = max(min(BLOCK_VALUES // 4 // self.proposal.dimension, 1 << 14), SIZE)
        for start in range(0, count, rows):
            points = self.proposal.draw(min(rows, count - start), self.generator)
            margins = self.margin(points)
            weights = self.proposal.weights(points[margins < 0])
            if not self.count:
                self.shown = points, margins, self.proposal.weights(points)
            self.count, self.hits = self.count + len(points), self.hits + len(weights)
            self._sum, self._squares = self._sum + weights.sum(), self._squares + weights @ weights

    @property
    def probability(self) -> float:
        return float(self._sum / max(self.count, 1))

    @property
    def error(self) -> float:
        return self.error_at(self.count)

    def error_at(self, count: float) -> float:
        """Return the error of so many points: by this sample's variance, or by what the held-out failures show.

        The weights' second moment is the probability times their mean over the failures. A failure whose weight
        is above the sum of all the others would seldom be drawn, so those count as a bias.
        """
        if not (probability := self.probability):
            return 1.0
        errors = [math.sqrt(max(self._squares / self.count - probability**2, 0.0) / count), probability / count]
        for weights in self.held_out:
            missed = weights > count * probability
            variance = max(probability * np.mean(np.where(missed, 0.0, weights)) - probability**2, 0.0) / count
            errors.append(math.hypot(math.sqrt(variance), probability * missed.sum() / max((~missed).sum(), 1)))
        return max(errors)
