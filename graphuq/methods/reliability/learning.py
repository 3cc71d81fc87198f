"""The probability of failure of a model whose runs are costly.

Runs teach an emulator where the sign of the margin is uncertain and failure is likely (Echard, Gayton and Lemaire,
2011). The emulator's probability is then corrected by runs at random points, which makes the estimate unbiased whatever
the emulator has got wrong (after Dubourg, Sudret and Deheeger, 2013).
"""

import math
from collections.abc import Callable

import numpy as np

from graphuq.diagnostics import Code, Diagnostic
from graphuq.ir.graph import Array
from graphuq.methods.reliability import design_points
from graphuq.methods.reliability.design_points import DesignPoint
from graphuq.methods.reliability.direct import STARTS, WIDTH, Direct
from graphuq.methods.reliability.emulator import Emulator
from graphuq.methods.reliability.limit_state import LimitState
from graphuq.methods.reliability.mixture import Mixture, adapted, clustered
from graphuq.methods.reliability.outcome import SHOWN, Outcome, Shown
from graphuq.methods.reliability.subset import resampled, subset_simulation
from graphuq.probability.distribution import special
from graphuq.results.tails import RULE_OF_THREE

# These were chosen on the cases that benchmarks/limit_states.py marks as tuned.
FIRST_WIDTH, FARTHEST = 2.5, 8.0  # of the first runs; and the largest normal score at which a solver is run
EXPLORING = 31  # later runs far around the origin; each passes a plane that matters with a probability of about 13%
BATCH, GROWTH = 12, 0.2  # the least runs of a step, and its share of the runs so far
MOST_LEARNT, LEARNING_SHARE = 500, 0.7  # the most runs that the emulator takes in, and their share of a budget
LEVEL, POOL, CANDIDATES = 400, 2000, 400  # points of the emulator, in a step
FINAL_POOL, MOST_POOL = 8000, 400_000
CAUTION = 2.0  # a failure is possible within so many standard deviations of the emulator
FEWEST_CHECKS = 24
INFLATION = 1.25  # of the standard deviations in the stated error, since the emulator's misses have heavy tails
OF_DOUBTS = 0.3, 0.8  # the least and the most share of the checks that go where the emulator is in doubt
OF_FAILURES = 0.75  # of the others, the share that go where it is sure of failure; the rest may go anywhere
# An emulator is given up if, after so many runs for each input, one check has a larger relative variance than this.
FAIR_RUNS, POOR, DIRECT_RUNS = 25, 1.5, 400  # importance sampling has about twice that, and needs so many runs
FLAT_RUNS = 120  # after so many equal margins, only plain samples are left to try
SMALLEST_BOUND = 1e-12


def least_runs(dimension: int) -> int:
    return _first_runs(dimension) + FEWEST_CHECKS


def _first_runs(dimension: int) -> int:
    return 12 + 3 * max(dimension, 2)


class _Pool:
    """Points of a proposal, with the emulator's probability that each fails."""

    def __init__(self, points: Array, proposal: Mixture, predict: Callable[[Array], Array]) -> None:
        self.points, self.weights = points, proposal.weights(points) / len(points)
        self.means, self.stds = predict(points)
        self.chances = self.chances_with(1.0)
        self.probability = float(self.weights @ self.chances)
        self.error = float(np.std(self.weights * self.chances) * math.sqrt(len(points)))

    def chances_with(self, factor: float) -> Array:
        """Return the probabilities of failure if the standard deviations were so many times as large."""
        return special.ndtr(-self.means / (factor * self.stds)).max(axis=1)

    def doubts(self, factor: float = 1.0) -> Array:
        """Return the standard deviation of each point's part in the probability."""
        chances = self.chances_with(factor)
        return self.weights * np.sqrt(chances * (1 - chances))


class Learning:
    def __init__(self, state: LimitState, cov: float, generator: np.random.Generator) -> None:
        self.state, self.cov, self.generator, self.emulator = state, cov, generator, Emulator(state)
        self.points, self.margins = np.empty((0, state.dimension)), np.empty((0, len(state.event.components)))
        self.directions = self.points  # of the first runs, and of the exploring ones
        self.surprise = 1.0  # the emulator's latest misses, over its own standard deviations
        self.bound, self._failures = 1.0, self.points
        self._is_poor, self._tried_directly = False, set[bool]()  # with any failing run to start from, or with none

    def outcome(self) -> Outcome:
        state = self.state
        first = self._exploring(_first_runs(state.dimension) - 1, FIRST_WIDTH)
        self._run(np.vstack([np.zeros(state.dimension), first]))
        if np.isnan(self.margins[0, 0]) or 4 * state.undefined > 3 * state.runs:
            raise state.undefined_error(state.undefined, state.runs)
        if (flat := self._while_flat()) is not None:
            return flat
        while True:
            proposal = self._learn()
            if (proposal is None or self._is_poor) and (outcome := self._without_emulator()):
                return outcome
            if outcome := self._corrected(proposal) if proposal else self._bounded():
                return outcome

    def _may_sample_directly(self) -> bool:
        return self.state.room >= DIRECT_RUNS and bool((self.margins < 0).any()) not in self._tried_directly

    def _without_emulator(self) -> Outcome | None:
        """Sample the solver itself, if there are runs enough for that and any sign of a failure."""
        if not self._may_sample_directly():
            return None
        failures = self.points[self.margins.min(axis=1) < 0]
        self._tried_directly.add(bool(len(failures)))
        return Direct(self.state, self.cov, self.generator).around(failures, FARTHEST)

    def _run(self, points: Array) -> Array:
        margins = self.state.by_mode(points)
        self.points, self.margins = np.vstack([self.points, points]), np.vstack([self.margins, margins])
        return margins

    def _exploring(self, count: int, width: float) -> Array:
        """Return wide points, each in a direction far from those before it."""
        points = self.generator.standard_normal((8 * count, self.state.dimension))
        directions, chosen = points / np.linalg.norm(points, axis=1, keepdims=True), []
        nearness = (directions @ self.directions.T).max(axis=1, initial=-1.0)
        for _ in range(count):
            chosen.append(best := int(nearness.argmin()))
            nearness = np.maximum(nearness, directions @ directions[best])
            nearness[chosen] = np.inf
        self.directions = np.vstack([self.directions, directions[chosen]])
        radii = width * math.sqrt(self.state.dimension + 2) * self.generator.uniform(0.55, 1.05, (count, 1))
        return np.clip(radii * directions[chosen], -FARTHEST, FARTHEST)

    def _while_flat(self) -> Outcome | None:
        """Mostly equal margins teach an emulator nothing. If no sign changes, return the bound of a plain sample."""
        state, plain = self.state, 0

        def is_flat() -> bool:
            least = self.margins.min(axis=1)
            is_mixed = (least < 0).any() and (least >= 0).any()
            return not is_mixed and 2 * np.sum(least == least[0]) > np.isfinite(least).sum()

        while is_flat() and (count := int(min(2 * BATCH, min(FLAT_RUNS, state.budget / 2) - state.runs))) > 0:
            self._run(self._exploring(count, WIDTH))
        if is_flat():
            plain = int(min(FLAT_RUNS, state.room))
            self._run(self.generator.standard_normal((plain, state.dimension)))
        if not is_flat():
            return None
        return Outcome("Monte Carlo", float(self.margins[0].min() < 0), 1 / plain, self._runs, (), self._undefined())

    # Learning

    def _predict(self, points: Array) -> Array:
        found = self.emulator.predict(points)
        found[1] *= self.surprise
        return found

    def _cautious(self, points: Array) -> Array:
        means, stds = self._predict(points)
        return (means - CAUTION * stds).min(axis=1)

    def _proposal(self) -> Mixture | None:
        """Return a mixture for all that may fail, or None if nothing may."""
        dimension, generator = self.state.dimension, self.generator
        found = [subset_simulation(self._cautious, dimension, LEVEL, w, generator, math.inf) for w in (1.0, WIDTH)]
        self.bound = RULE_OF_THREE * max(
            levels.probability for levels in found if len(levels.points) or levels is found[0]
        )
        populations = [levels.points for levels in found if len(levels.points)]
        if not populations or self.bound < SMALLEST_BOUND / 100:
            return None
        self._failures = np.vstack(populations)
        return adapted(self._cautious, clustered(self._failures), POOL // 2, generator, 1.5 * POOL)

    def _pool(self, mixture: Mixture, size: int) -> _Pool:
        proposal = mixture.defended()
        return _Pool(proposal.draw(size, self.generator), proposal, self._predict)

    @property
    def _unexplored(self) -> int:
        """The first runs do not count, since they are made before it is known how far out to look."""
        return EXPLORING + _first_runs(self.state.dimension) - 1 - len(self.directions)

    def _learning_room(self) -> int:
        budget = self.state.budget
        return int(min(MOST_LEARNT, LEARNING_SHARE * budget, budget - FEWEST_CHECKS) - self.state.runs)

    def _learn(self) -> Mixture | None:
        """Add runs until correcting the emulator is cheaper than improving it."""
        is_tested = False  # whether it has had to predict runs near the limit state
        while True:
            self.emulator.fit(self.points, self.margins)
            proposal, batch = self._proposal(), max(BATCH, int(GROWTH * self.state.runs))
            pool = proposal and self._pool(proposal, POOL)
            variance = (pool.doubts().sum() / pool.probability) ** 2 if pool and pool.probability else 0.0
            is_learnt = not pool or (is_tested and variance / self.cov**2 <= max(FEWEST_CHECKS / 2, batch))
            unexplored, room = self._unexplored, self._learning_room()
            self._is_poor = variance > POOR and self.state.runs >= FAIR_RUNS * (2 + self.state.dimension)
            is_learnt |= self._is_poor and self._may_sample_directly()
            if room <= 0 or (is_learnt and unexplored <= 0):
                return proposal
            index = -special.ndtri(min(pool.probability, 0.1)) if pool else FARTHEST
            around = min(unexplored if is_learnt else batch // 3, room if is_learnt else room // 3)
            near = self._chosen(pool, min(batch, room - around)) if pool and not is_learnt else self.points[:0]
            wide = self._exploring(around, float(np.clip(index / 1.25, 1.2, 4.0))) if around else self.points[:0]
            margins = self._run(np.vstack([near, wide]))
            self.surprise = self._surprise(near, margins[: len(near)]) if len(near) else self.surprise
            is_tested = (is_tested or bool(len(near))) and not self._has_missed(wide, margins[len(near) :])

    def _misses(self, points: Array, margins: Array) -> Array:
        """Return each run's miss over the standard deviation, in the process that is nearest to failure there."""
        means, stds = self.emulator.predict(points)
        columns = zip(self.emulator.modes, self.emulator.grouped(margins).T, strict=True)
        misses = (np.column_stack([mode.warped(values) for mode, values in columns]) - means) / stds
        return misses[np.arange(len(points)), (means / stds).argmin(axis=1)]

    def _surprise(self, points: Array, margins: Array) -> float:
        return float(np.clip(np.sqrt(np.mean(np.nan_to_num(self._misses(points, margins)) ** 2)), 1.0, 4.0))

    def _has_missed(self, points: Array, margins: Array) -> bool:
        return bool(np.any((margins.min(axis=1) < 0) & (self._cautious(points) > 0)))

    def _chosen(self, pool: _Pool, count: int) -> Array:
        """Return the points whose runs, one after another, most reduce the variance at the doubtful points."""
        doubts = pool.doubts() + 1e-3 * pool.weights * special.ndtr(-abs(pool.means / pool.stds) / 30).max(axis=1)
        rows, repeats = np.unique(resampled(doubts + 1e-300, CANDIDATES, self.generator), return_counts=True)
        points = np.clip(pool.points[rows], -FARTHEST, FARTHEST)
        owners, tables = (pool.means / pool.stds)[rows].argmin(axis=1), self.emulator.tables(points)
        matrix = np.zeros((len(rows), len(rows)))
        for place, mode in enumerate(self.emulator.modes):
            own = np.flatnonzero(owners == place)
            matrix[np.ix_(own, own)] = mode.covariance([table[:, own] for table in tables])
        stds, chosen = np.sqrt(np.maximum(np.diag(matrix), 1e-100)), list[int]()
        matrix = np.clip(matrix / stds / stds[:, None], -1, 1)
        for _ in range(min(count, len(rows))):
            left = np.maximum(np.diag(matrix), 1e-6)
            gains = repeats @ matrix**2 / left
            gains[chosen] = -1
            chosen.append(best := int(gains.argmax()))
            matrix = np.clip(matrix - np.outer(matrix[best], matrix[best]) / left[best], -1, 1)  # against rounding
        return points[chosen]

    # The correction

    def _corrected(self, proposal: Mixture) -> Outcome | None:
        """Return None if the checks show that more should be learnt. They are then among the emulator's runs."""
        state, generator = self.state, self.generator
        proposal = adapted(self._cautious, proposal, FINAL_POOL // 2, generator, math.inf)
        pool = self._pool(proposal, FINAL_POOL)
        if not pool.probability:
            return self._bounded()
        while (excess := 3 * pool.error / (self.cov * pool.probability)) > 1.2 and len(pool.points) < MOST_POOL:
            pool = self._pool(proposal, int(min(len(pool.points) * excess**2, MOST_POOL)))
        doubts = pool.doubts(CAUTION) + 1e-9 * pool.weights * pool.chances
        of_doubts = np.clip(2 * (doubts.sum() / (self.cov * pool.probability)) ** 2 / FEWEST_CHECKS, *OF_DOUBTS)
        sure = OF_FAILURES * pool.weights * pool.chances / pool.probability + (1 - OF_FAILURES) / len(doubts)
        shares = of_doubts * doubts / doubts.sum() + (1 - of_doubts) * sure
        rows, margins, count = np.empty(0, int), self.margins[:0], FEWEST_CHECKS
        while True:
            if count := int(min(count, state.room)):
                more = generator.choice(len(shares), count, p=shares)
                rows, margins = np.append(rows, more), np.vstack([margins, self._run(pool.points[more])])
            least, ratios = margins.min(axis=1), pool.weights[rows] / shares[rows]
            terms = np.where(np.isnan(least), 0.0, ratios * ((least < 0) - pool.chances[rows]))
            # A few checks may meet no miss by luck. So the variance is at least what the emulator expects, with its
            # standard deviations raised to fit the checks' margins.
            surprise = self._surprise(pool.points[rows], margins) if len(rows) else 4.0
            chances = pool.chances_with(INFLATION * max(surprise / self.surprise, 1.0))
            expected = np.sum(pool.weights**2 / shares * (chances * (1 - chances) + (chances - pool.chances) ** 2))
            variance = max(expected, np.mean(terms**2) if len(rows) else 0.0)
            probability = pool.probability + (terms.mean() if len(rows) else 0.0)
            error, goal = math.sqrt(pool.error**2 + variance / max(len(rows), 1)), self.cov * probability
            if error <= goal or state.room < 1 or (goal > 0 and pool.error > goal and error < 1.2 * pool.error):
                break
            count = math.ceil(variance / max(goal**2 - pool.error**2, goal**2 / 4, 1e-300)) - len(rows)
            if count > state.runs / 2 and self._learning_room() >= BATCH:
                return None
            if variance > 2 * POOR * probability**2 and (outcome := self._without_emulator()):
                return outcome
            count = min(max(count, BATCH), max(2 * len(rows), state.runs // 2))
        if probability <= 0 or not (self.margins < 0).any():
            self.bound = max(self.bound, probability + RULE_OF_THREE * error)
            return self._bounded()
        if probability >= 1 - error:
            probability, error = 1.0, max(error, (1 - probability) / RULE_OF_THREE + error)
        diagnostics = []
        if self._unexplored > 0:
            message = (
                f"The budget left out {self._unexplored} of the {EXPLORING} runs that search for separate regions of "
                "failure. If one was missed, the probability is too low. Raise the budget."
            )
            diagnostics.append(Diagnostic(Code.STOPPED_EARLY, message))
        shown = generator.permutation(len(pool.points))[:SHOWN]
        sample = Shown(pool.points[shown], pool.means[shown].min(axis=1), pool.weights[shown])
        parts = self._design_points(), self._undefined(), self.emulator, diagnostics, self._runs
        return Outcome("an emulator, corrected by runs", float(probability), error, sample, *parts)

    @property
    def _runs(self) -> Shown:
        return Shown(self.points, self.margins.min(axis=1))

    def _undefined(self) -> float:
        return math.nan if self.state.undefined else 0.0

    def _design_points(self) -> list[DesignPoint]:
        emulator, failures = self.emulator, self._failures
        starts = self.state.scores_of_cells(failures[self.generator.permutation(len(failures))[: 2 * STARTS]], False)
        found = design_points.search(emulator, starts, emulator.by_mode(starts).argmin(axis=1), lambda _: True)
        found = design_points.significant(found, bool(self.margins[0].min() < 0))
        nearest = [np.linalg.norm(self.points - p.point, axis=1).argmin() for p in found]
        groups = [emulator.groups[p.mode] for p in found]
        modes = [
            int(group[np.nan_to_num(self.margins[row, group]).argmin()])
            for row, group in zip(nearest, groups, strict=True)
        ]
        return [p._replace(mode=mode) for p, mode in zip(found, modes, strict=True)]

    def _bounded(self) -> Outcome:
        message = (
            f"The bound rests on an emulator of {self.state.runs:,} runs, which cannot rule out a region of failure "
            "that no run came near. Only monte_carlo gives a bound that assumes nothing."
        )
        parts = (), self._undefined(), self.emulator, [Diagnostic(Code.UNCHECKED_OFF_GRID, message)]
        return Outcome(
            "an emulator", 0.0, min(max(self.bound, SMALLEST_BOUND), 1.0) / RULE_OF_THREE, self._runs, *parts
        )
