"""A solver's margin as a Gaussian process: the Bayesian expansion of `fit_pce`, in wide Hermite polynomials."""

from typing import NamedTuple

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.regression.bayesian import STARTS, Process
from graphuq.methods.reliability.limit_state import LimitState
from graphuq.probability import Normal

WIDTH = 3.0  # the standard deviation under which the polynomials are orthonormal, so that they serve far tails
# Each input's degree is DEGREES over the square of their number. Degree n resolves waves up to a frequency of
# sqrt(n) / WIDTH in a normal score, and with few inputs there are runs enough to see one of 3.
MOST_DEGREE, LEAST_DEGREE, DEGREES = 100, 8, 400
MOST_MODES = 8  # that get a process each; more are reduced to their least margin on each side
TUNING_RUNS, RETUNE = 200, 1.3  # the most runs that the parameters are fitted to, and the growth that refits them
NOISE_GROWTH = 30  # the nugget grows by this times the squared margin over its median, since far values matter little
ROWS = 512  # points whose kernel fits in a processor's cache
DIFFERENCE = 1e-4


class _Warp(NamedTuple):
    """A rising function that keeps a margin's sign: linear within `width` of its `centre`, and logarithmic beyond."""

    centre: float
    width: float

    def __call__(self, margins: Array) -> Array:
        return np.arcsinh((margins - self.centre) / self.width) + np.arcsinh(self.centre / self.width)

    def log_slope(self, margins: Array) -> float:
        return -float(np.log(np.hypot(margins - self.centre, self.width)).sum())


def _warps(margins: Array) -> dict[str, _Warp]:
    """Take margins whose median size is 1. A positive output gives margins that are bounded on one side."""
    found = {"linear": _Warp(0, 100 * abs(margins).max()), "compressed": _Warp(0, 0.3)}
    end = max(margins.min(), margins.max(), key=lambda end: -abs(end - np.median(margins)))
    if (width := np.quantile(abs(margins - end), 0.1)) > 0:
        found["logarithmic"] = _Warp(end, width)
    return found


class _Mode:
    """The process of one margin. Its values are warped, by whichever function makes them likeliest."""

    def __init__(self) -> None:
        self.tuned_at, self.scale, self.kind, self.warp = 0, 1.0, "", _Warp(0, 1)
        self.parameters: dict[str, Array] = {}

    def _relative(self, margins: Array) -> Array:
        return np.where(margins == 0, 1.0, np.clip(margins / self.scale, -1e9, 1e9))  # a margin of 0 is safe

    def warped(self, margins: Array) -> Array:
        return self.warp(self._relative(margins))

    def _process(self, tables: list[Array], values: Array) -> Process:
        return Process(tables, values, 1 + NOISE_GROWTH * (values / np.median(abs(values[: self.tuned_at]))) ** 2)

    def fit(self, tables: list[Array], margins: Array) -> None:
        """A run that gave no margin takes the value that the others predict, so that it is not asked for again."""
        known = ~np.isnan(margins)
        good = [table[:, known] for table in tables]
        if known.sum() >= RETUNE * self.tuned_at:
            self._tune(good, margins[known])
        values = self.warped(margins)
        self._condition(good, values[known])
        if not known.all():
            values[~known] = self.mean(self.kernel([table[:, ~known] for table in tables]))
            self._condition(tables, values)

    def _tune(self, tables: list[Array], margins: Array) -> None:
        sizes = abs(margins[np.isfinite(margins) & (margins != 0)])
        self.tuned_at, self.scale = len(margins), float(np.median(sizes)) if len(sizes) else 1.0
        rows = np.linspace(0, len(margins) - 1, min(len(margins), TUNING_RUNS)).astype(int)
        tables, margins, scores = [table[:, rows] for table in tables], self._relative(margins[rows]), {}
        for kind, warp in (warps := _warps(margins)).items():
            process = self._process(tables, warp(margins))
            earlier = [self.parameters[kind]] if kind in self.parameters else []
            fresh = () if earlier and len(rows) == TUNING_RUNS else STARTS[1:] if earlier else STARTS
            self.parameters[kind] = found = process.optimum([*earlier, *fresh])
            scores[kind] = process.objective(found)[0] - warp.log_slope(margins)
        self.kind = min(scores, key=scores.__getitem__)
        self.warp = warps[self.kind]

    def _condition(self, tables: list[Array], values: Array) -> None:
        from scipy.linalg import lapack

        process, parameters = self._process(tables, values), self.parameters[self.kind]
        self.variances = process.variances(parameters)
        self._scaled = [table.T * variances for table, variances in zip(tables, self.variances, strict=True)]
        factor = process.cholesky(self.kernel(tables), parameters)
        self._whitening = lapack.dtrtri(factor, lower=True)[0]
        white = self._whitening @ values
        self._weights, self.signal = white @ self._whitening, float(white @ white) / len(values)
        self.nugget = float(np.exp(parameters[-1]))

    def kernel(self, tables: list[Array], scaled: list[Array] | None = None) -> Array:
        """Return the prior covariance of the runs with some points, over the signal's variance."""
        product = None
        for left, table in zip(scaled or self._scaled, tables, strict=True):
            factor = left @ table
            factor += 1
            product = factor if product is None else np.multiply(product, factor, out=product)
        assert product is not None
        return product

    def mean(self, kernel: Array) -> Array:
        return self._weights @ kernel

    def std(self, tables: list[Array], kernel: Array) -> Array:
        prior = np.prod([1 + v @ table**2 for v, table in zip(self.variances, tables, strict=True)], axis=0)
        white = self._whitening @ kernel
        left = np.maximum(prior - np.einsum("ij,ij->j", white, white), 1e-12 * prior)
        return np.sqrt(self.signal * (left + self.nugget))

    def covariance(self, tables: list[Array]) -> Array:
        """Return the posterior covariance among some points, with the nugget."""
        prior = self.kernel(tables, [table.T * v for table, v in zip(tables, self.variances, strict=True)])
        white = self._whitening @ self.kernel(tables)
        return self.signal * (prior - white.T @ white + np.diag(self.nugget + 1e-12 * np.diag(prior)))


class Emulator:
    """It has the limit state's methods for margins and their gradients, and gives each margin's uncertainty too."""

    gradient_runs = 0

    def __init__(self, state: LimitState) -> None:
        self.state, self.discrete, event = state, state.discrete, state.event
        self._degree = int(np.clip(DEGREES // state.dimension**2, LEAST_DEGREE, MOST_DEGREE))
        places, one_sided = np.arange(len(event.components)), event.lower == -np.inf
        sides = [group for group in (places[one_sided], places[~one_sided]) if len(group)]
        self.groups = list(places[:, None]) if len(places) <= MOST_MODES else sides
        self.modes = [_Mode() for _ in self.groups]

    def tables(self, points: Array) -> list[Array]:
        scores = self.state.scores_of_cells(points, True) / WIDTH
        return list(np.moveaxis(Normal(0, 1).germ.polynomials(scores.T, self._degree)[1:], 1, 0))

    def grouped(self, margins: Array) -> Array:
        """Take the limit state's margins by point and mode, and return those of the processes."""
        return np.column_stack([margins[:, group].min(axis=1) for group in self.groups])

    def fit(self, points: Array, margins: Array) -> None:
        tables = self.tables(points)
        for mode, values in zip(self.modes, self.grouped(margins).T, strict=True):
            mode.fit(tables, values)

    def predict(self, points: Array, with_std: bool = True) -> Array:
        """Return the means and the standard deviations, each by point and process."""
        found = np.zeros((2, len(points), len(self.modes)))
        for start in range(0, len(points), ROWS):
            tables = self.tables(points[start : start + ROWS])
            for place, mode in enumerate(self.modes):
                kernel, part = mode.kernel(tables), found[:, start : start + ROWS, place]
                part[0], part[1] = mode.mean(kernel), mode.std(tables, kernel) if with_std else 0.0
        return found

    def __call__(self, points: Array) -> Array:
        return self.by_mode(points).min(axis=1)

    def by_mode(self, points: Array) -> Array:
        return self.predict(points, False)[0]

    def gradients(self, points: Array, modes: Array) -> tuple[Array, Array]:
        count, dimension = points.shape
        steps = DIFFERENCE * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
        values = self.by_mode((points[:, None] + steps).reshape(-1, dimension)).reshape(count, len(steps), -1)
        values = values[np.arange(count), :, modes]
        slopes = (values[:, 1 : dimension + 1] - values[:, dimension + 1 :]) / (2 * DIFFERENCE)
        return values[:, 0], np.where(self.discrete, 0.0, slopes)
