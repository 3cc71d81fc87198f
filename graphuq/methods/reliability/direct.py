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
from graphuq.methods.reliability.design_points import DesignPoint, pulled_in, unexplained, upper_tail
from graphuq.methods.reliability.importance import ImportanceSample
from graphuq.methods.reliability.limit_state import BLOCK_VALUES, LimitState
from graphuq.methods.reliability.mixture import Component, Mixture, adapted, clustered
from graphuq.methods.reliability.outcome import SHOWN, Outcome, Shown
from graphuq.methods.reliability.subset import CHAIN, Levels, subset_simulation
from graphuq.results.tails import RULE_OF_THREE

# These were chosen on the cases that benchmarks/limit_states.py marks as tuned.
SIZE, FEWEST, SIZE_SHARE = 2000, 100, 1 / 60  # points of a level or a round; under a budget, this share of it
SEARCH_SHARE = 0.6  # of the budget, for all that comes before the estimate
WIDTH = 3.0  # of the wide search, in which 1% of the points pass a plane whose probability is 1e-12
STARTS, MOST_STARTS, MOST_DESIGN_POINTS = 24, 192, 1000
FEW = 8  # design points, of which one test sees them all
THIN = 0.1  # the share of failures about the design points, below which their region is thin
ATTEMPTS, GOOD_VARIANCE = 3, 50  # a mixture is fitted anew unless one point's relative variance is below this
SUBSET_VARIANCE = 30  # that of subset simulation is about this, times the square of its levels
REPLICATES, BISECTIONS = 16, 4
FEWEST_EFFECTIVE = 40  # failures in a sample, below which its variance cannot be relied on
BLIND_VALUES, SMALLEST_BOUND = 1 << 22, 1e-15


class Direct:
    def __init__(self, state: LimitState, cov: float, generator: np.random.Generator) -> None:
        self.state, self.cov, self.generator = state, cov, generator
        self.size = int(min(SIZE, max(SIZE_SHARE * state.budget, min(FEWEST, state.budget // 5))))
        self._search_end = state.runs + SEARCH_SHARE * state.room
        self.design_points: list[DesignPoint] = []
        self.searches: list[tuple[float, Levels]] = []  # each with its width
        self.bound, self._origin_fails = 1.0, False
        self._is_ring = False
        self._is_cut_short = False  # several design points are known, and the budget left some starts untried

    @property
    def _allowed(self) -> float:
        """The runs that are left for searching."""
        return self._search_end - self.state.runs

    def _affords(self, runs: int) -> bool:
        return runs <= self._allowed

    def outcome(self) -> Outcome:
        state = self.state
        plain = ImportanceSample(state, Mixture([Component.at(np.zeros(state.dimension))], [1]), self.generator)
        plain.extend(self.size)
        if state.undefined > (self.size / 2 if state.solvers else 0):  # a solver may crash now and then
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
            sample = self._adapted(self._mixture(np.vstack([*self._populations(), plain.failures])))
            known = len(self.design_points)
            is_simple = 0 < len(self.design_points) <= FEW and attempt == ATTEMPTS - 1
            for width in (1.0,) if is_simple else (1.0, WIDTH):
                self._search(width)
            sample.held_out = [sample.proposal.weights(points) for points in self._populations()]
            is_known = self._is_ring or known == len(self.design_points) < MOST_DESIGN_POINTS
            is_last = not attempt or self._allowed < 10 * self.size
            levels = max(-math.log10(sample.probability or 1.0), 2.0)
            variance = SUBSET_VARIANCE * levels**2 if is_last else GOOD_VARIANCE
            count = max(min(variance / self.cov**2, state.room), sample.count)
            if is_known and sample.hits and sample.error_at(count) <= math.sqrt(variance / count) * sample.probability:
                break
            if is_last:
                if outcome := self._replicated():
                    return outcome
                break
        is_searched = any(levels.finished for _, levels in self.searches)
        return self._sampled("importance sampling", sample, is_known and is_searched and not self._is_cut_short)

    def around(self, failures: Array, farthest: float) -> Outcome | None:
        """Sample about the failures that another search has found, and about any design points, in few runs.

        Return None if all those have a reliability index beyond `farthest`.
        """
        state = self.state
        self._from_origin()
        self._from_failures(failures)
        found, left = self.design_points, unexplained(failures, self.design_points)
        left = left[np.argsort(np.linalg.norm(left, axis=1))[: int(min(STARTS, max(self._allowed, 0) / 20))]]
        if len(left) and not self._origin_fails:  # bisect towards the origin
            if state(centre := 1.5 * left.mean(axis=0, keepdims=True))[0] < 0:  # far nearer, in many dimensions
                left = np.vstack([centre, left])
            scales = np.ones((len(left), 1))
            for step in 0.5 ** np.arange(1, BISECTIONS + 1):
                scales -= step * (state((scales - step) * left) < 0)[:, None]
            left = left * scales
        centres = [*(p.point * (p.reliability_index > 0) for p in found), *left]
        if not centres or (not len(left) and found[0].reliability_index > farthest):
            return None
        radii = np.linalg.norm(centres, axis=1)
        shares = np.exp((radii.min() ** 2 - radii**2) / 4) + 0.02  # flatter than the density, since rays are rough
        return self._sampled("importance sampling", self._adapted(Mixture(list(map(Component.at, centres)), shares)))

    # Locating the failures

    def _from_origin(self) -> None:
        """Start once for each of the modes that are nearest to failure, and a little aside, where no symmetry holds."""
        state = self.state
        start = state.scores_of_cells(0.01 * self.generator.standard_normal((1, state.dimension)), False)
        self._origin_fails = bool(state(0 * start)[0] < 0)
        margins = state.by_mode(start)[0]
        modes = np.argsort(margins, kind="stable")[: min(MOST_STARTS, self._affordable_starts())]
        self._descend(np.repeat(start, len(modes), axis=0), modes)
        if not self.design_points and not self._origin_fails:
            self.design_points = design_points.corner(state, start[0], int(modes[0]), self._affords)

    def _affordable_starts(self) -> int:
        """Ten steps from each may take a quarter of the runs that are left."""
        return max(int(self._allowed / (40 * (self.state.gradient_runs + len(design_points.STEP_LENGTHS)))), 1)

    def _from_failures(self, points: Array) -> None:
        """Start at failures that no design point explains, for as long as that finds new ones."""
        state, count, known = self.state, STARTS, -1
        while len(points) and known < len(self.design_points) < MOST_DESIGN_POINTS and not self._is_ring:
            known, tried = len(self.design_points), int(min(8 * count, self._allowed / 20))
            if tried < 1:
                return
            starts = pulled_in(points[self.generator.permutation(len(points))[:tried]], self.design_points)
            margins = state.by_mode(starts := state.scores_of_cells(starts, False))
            least = margins.min(axis=1)
            rows = np.flatnonzero((least < 0) & np.isfinite(least))[:count]
            self._is_cut_short = len(rows) > self._affordable_starts() and bool(self.design_points[FEW // 2 :])
            rows = rows[: self._affordable_starts()]
            self._descend(starts[rows], margins[rows].argmin(axis=1))
            if len(self.design_points) > max(known, STARTS / 2):
                self._is_ring = design_points.is_continuum(state, self.design_points, self.generator, self._affords)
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
        self._from_failures(found.first)
        self._from_failures(found.points)
        return found

    def _search_blindly(self) -> None:
        """Where the margin gives no lead, only larger samples can find a failure or lower the bound."""
        for width in (WIDTH, math.sqrt(WIDTH), 1.0):
            size = int(min(BLIND_VALUES / max(self.state.dimension, 4), self._allowed / 30))
            if self._least_bound() <= SMALLEST_BOUND or size < 4 * self.size:
                return
            if len(self._search(width, size).points):
                return

    def _populations(self) -> list[Array]:
        found = (levels.points for _, levels in self.searches if len(levels.points))
        return [points[:: math.ceil(len(points) / SIZE)] for points in found]

    def _mixture(self, failures: Array) -> Mixture:
        """Return a component at each design point, with others for the failures that those do not explain."""
        if not (found := self.design_points):
            return clustered(failures)
        centres = [p.point * (p.reliability_index > 0) for p in found]
        mixture = Mixture(list(map(Component.at, centres)), [upper_tail(p.reliability_index) for p in found])
        if len(left := unexplained(failures, found)):
            return mixture.joined(clustered(left), min(len(left) / len(failures) + 0.02, 0.7))
        # Chains mix too little to give a better shape than this, unless the region of failure is thin.
        if not (len(failures) and self._affords(FEWEST)):
            return mixture
        is_thin = np.mean(self.state(mixture.draw(FEWEST, self.generator)) < 0) < THIN
        return mixture.fitted_to_chains(failures) if is_thin else mixture

    def _adapted(self, mixture: Mixture) -> ImportanceSample:
        state = self.state
        size = min(max(self.size, 20 * len(mixture.components)), int(max(self._allowed, 0) / 4))
        if size >= FEWEST:
            mixture = adapted(state, mixture, size, self.generator, self._allowed / 2)
        sample = ImportanceSample(state, mixture.defended(), self.generator)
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

    def _sampled(self, estimator: str, sample: ImportanceSample, is_complete: bool = True) -> Outcome:
        undefined = self._undefined()
        cov = min(self.cov, FEWEST_EFFECTIVE**-0.5)
        while sample.error > cov * sample.probability and self.state.room >= 1:
            needed = 1.05 * sample.count * (sample.error / max(cov * sample.probability, 1e-100)) ** 2
            sample.extend(int(min(max(min(needed, 8 * sample.count) - sample.count, self.size / 4), self.state.room)))
        if not sample.hits:
            return self._bounded(sample)._replace(estimator=estimator)
        diagnostics = []
        if not is_complete:
            message = (
                f"In {self.state.runs:,} runs, the search for separate regions of failure could not be finished. If "
                "one was missed, the probability is too low. Raise the budget."
            )
            diagnostics.append(Diagnostic(Code.STOPPED_EARLY, message))
        parts = self.design_points, (undefined or self._undefined()), self.state, diagnostics
        return Outcome(estimator, min(sample.probability, 1.0), sample.error, sample.shown, *parts)

    def _least_bound(self) -> float:
        """Subset simulation gives a bound only if no search has seen a failure, since it may have been misled."""
        if any(len(levels.first) for _, levels in self.searches):
            return self.bound
        return max(min([self.bound, *(levels.probability for _, levels in self.searches)]), SMALLEST_BOUND)

    def _bounded(self, sample: ImportanceSample) -> Outcome:
        error = self._least_bound() / RULE_OF_THREE
        parts = self.design_points, self._undefined(), self.state
        return Outcome("subset simulation", 0.0, error, sample.shown, *parts)

    def _replicated(self) -> Outcome | None:
        """A search that is misled finds too little. So the wide one is repeated only if it has found far more."""
        state, found = self.state, [pair for pair in self.searches if len(pair[1].points)]
        if not found:
            return None
        width, levels = max(found, key=lambda pair: pair[1].probability / pair[0])
        largest = min(BLOCK_VALUES * 4 / state.dimension, state.room / (1.5 * REPLICATES * (levels.levels + 1)))
        if (size := int(min(max(4 * levels.levels / self.cov**2 / REPLICATES, SIZE), largest))) < FEWEST:
            return None
        undefined, values = self._undefined(), list[float]()
        while state.room > 2 * size * levels.levels:
            latest = subset_simulation(state, state.dimension, size, width, self.generator, state.room)
            if not latest.finished:
                break
            values.append(latest.probability if len(latest.points) else 0.0)
            levels = latest if len(latest.points) else levels
            if len(values) == REPLICATES // 4 and _is_skewed(values) and 2 * size <= largest:
                size, values = int(min(4 * size, largest)), []
            elif len(values) >= REPLICATES and _mean_and_error(values)[1] <= self.cov * np.mean(values):
                break
        if len(values) < 4 or not any(values):
            return None
        points = levels.points[:: math.ceil(len(levels.points) / SHOWN)]
        shown = Shown(points, np.full(len(points), -1.0))
        message = (
            "The replicates of subset simulation scatter so widely that their mean may be too low, and its error too "
            "small. Raise the budget, or return a margin that falls smoothly towards failure."
        )
        is_doubtful = _is_skewed(values) and len(values) < 4 * REPLICATES
        parts = self.design_points, undefined, state, [Diagnostic(Code.NOT_CONVERGED, message)] * is_doubtful
        probability, error = _mean_and_error(values)
        return Outcome("subset simulation", probability, error, shown, *parts)


def _is_skewed(values: Sequence[float]) -> bool:
    """Replicates are about lognormal, so from this scatter on, their mean rests on a few large ones."""
    return bool(np.std(values, ddof=1) > 0.5 * np.mean(values))


def _mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The error is widened, so that a normal interval covers about as Student's does."""
    count = len(values)
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(count)) * (1 + 1.5 / (count - 1))
