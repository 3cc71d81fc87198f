"""A Gaussian mixture for importance sampling, adapted by weighted EM (Cappé, Douc, Guillin, Marin and Robert, 2008).

A component's covariance is a multiple of the identity but for a few axes, so it can be learnt in many dimensions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.reliability.limit_state import BLOCK_VALUES, Margin

DEFENSIVE, WIDE = 0.25, 0.03  # the shares of the components' wide copies, and of one wide component at the origin
FEWEST = 15  # effective points, below which a component keeps its shape
INFLATION = 1.3  # of a variance below 1, since the failures' tails are heavier than a normal one's
CLUSTERS, LLOYD_STEPS = 8, 4
WORTH = 0.25  # independent points that one state of a Markov chain is worth
FEWEST_ROUNDS, MOST_ROUNDS, GAIN = 2, 10, 0.7  # adaptation goes on while the variance falls by this factor
DOMINANT = 0.1  # a point with this share of all the weight is in a region that the mixture lacks


class Component(NamedTuple):
    mean: Array
    axes: Array  # orthonormal, by row; there is at least one
    variances: Array  # along them
    rest: float  # the variance in every other direction

    @classmethod
    def at(cls, mean: Array, variance: float = 1.0) -> "Component":
        return cls(mean, _unit(mean)[None], np.full(1, variance), variance)

    def widened(self) -> "Component":
        """A variance below ½ could make that of the weights infinite."""
        factor = 1 + 0.5 / math.sqrt(len(self.mean))
        return self._replace(variances=factor * np.maximum(self.variances, 1), rest=factor * max(self.rest, 1))

    def fitted(self, points: Array, weights: Array, count: float) -> "Component":
        """Take up only what stands out from the noise of `count` effective points. The weights add up to 1."""
        dimension, centre = len(self.mean), weights @ points
        deviations, change, axis = points - centre, centre - self.mean, _unit(self.mean)
        total = weights @ np.einsum("ij,ij->i", deviations, deviations)
        across = change - (change @ axis) * axis
        mean = centre - across * min(total / count / max(across @ across, 1e-300), 1.0)
        if count < 8 * dimension:
            axes = _unit(mean)[None]
            variances = weights @ (deviations @ axes.T) ** 2
        else:
            values, vectors = np.linalg.eigh((deviations.T * weights) @ deviations)
            # Noise alone spreads the eigenvalues this far (Marchenko and Pastur).
            reach = 1.3 * math.sqrt(dimension / count)
            apart = abs(np.sqrt(abs(values) / max(np.median(values), 1e-300)) - 1)
            chosen = apart >= min(reach, apart.max())
            axes, variances = vectors.T[chosen], values[chosen]
        rest = (total - variances.sum()) / (dimension - len(axes)) if len(axes) < dimension else 1.0
        variances = np.maximum(np.maximum(variances, np.minimum(INFLATION * variances, 1)), 1e-24)
        return Component(mean, axes, variances, max(rest, 1e-10))


def _unit(vector: Array) -> Array:
    length = np.linalg.norm(vector)
    return vector / length if length else np.eye(1, len(vector))[0]


class Mixture:
    def __init__(self, components: Sequence[Component], shares: Sequence[float] | Array) -> None:
        self.components, self.shares = list(components), np.divide(shares, np.sum(shares))
        self.dimension = len(components[0].mean)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """The points come component by component."""
        points = generator.standard_normal((count, self.dimension))
        parts = np.split(points, np.cumsum(generator.multinomial(count, self.shares))[:-1])
        for part, (mean, axes, variances, rest) in zip(parts, self.components, strict=True):
            along = (part @ axes.T) * (np.sqrt(variances) - math.sqrt(rest))
            part *= math.sqrt(rest)
            part += np.column_stack([along, np.ones(len(part))]) @ np.vstack([axes, mean])
        return points

    def _log_terms(self, points: Array) -> Array:
        """Return the logarithm of each component's term over the standard normal density, by component and point."""
        parts = self.components
        means, rests = np.array([c.mean for c in parts]), np.array([[c.rest] for c in parts])
        squares = np.einsum("ij,ij->i", points, points)
        terms = (np.sum(means**2, axis=1, keepdims=True) - 2 * means @ points.T + squares) / rests - squares
        for row, (mean, axes, variances, rest), share in zip(terms, parts, self.shares, strict=True):
            row += (1 / variances - 1 / rest) @ (axes @ points.T - (axes @ mean)[:, None]) ** 2
            row += np.log(variances / rest).sum() + self.dimension * math.log(rest) - 2 * math.log(share)
        return terms / -2

    def weights(self, points: Array) -> Array:
        """Return the standard normal density over the mixture's."""
        rows, found = max(BLOCK_VALUES // 8 // len(self.components), 256), np.empty(len(points))
        for start in range(0, len(points), rows):
            with np.errstate(over="ignore", divide="ignore"):
                found[start : start + rows] = 1 / np.exp(self._log_terms(points[start : start + rows])).sum(axis=0)
        return found

    def fitted(self, points: Array, weights: Array, worth: float = 1.0) -> "Mixture":
        """Make one step of EM. Each point is `worth` so many independent ones."""
        terms = self._log_terms(points)
        terms = np.exp(terms - terms.max(axis=0))
        terms *= weights / weights.sum() / terms.sum(axis=0)
        shares, components = terms.sum(axis=1), []
        for component, row, share in zip(self.components, terms, shares, strict=True):
            rows = np.flatnonzero(row > 1e-6 * share)
            own = row[rows] / row[rows].sum()
            count = worth / (own @ own) if len(rows) else 0.0
            components.append(component.fitted(points[rows], own, count) if count >= FEWEST else component)
        # A component that few points have met keeps enough of a share to be met again.
        return Mixture(components, 0.7 * shares + 0.25 * self.shares + 0.05 / len(shares))

    def fitted_to_chains(self, points: Array) -> "Mixture":
        return self.fitted(points, weights := np.ones(len(points)), WORTH).fitted(points, weights, WORTH)

    def defended(self) -> "Mixture":
        """Add wider components, which keep the weights bounded (Hesterberg, 1995)."""
        radius = self.shares @ [c.mean @ c.mean + c.rest * self.dimension for c in self.components]
        wide = Component.at(np.zeros(self.dimension), max(radius / self.dimension, 1.0))
        components = [*self.components, *(c.widened() for c in self.components), wide]
        return Mixture(components, [*(1 - DEFENSIVE - WIDE) * self.shares, *DEFENSIVE * self.shares, WIDE])

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture([*self.components, *other.components], [*(1 - share) * self.shares, *share * other.shares])


def clustered(points: Array) -> Mixture:
    """Return a mixture for a sample, by k-means from points that lie far apart. One component may become a ring."""
    centres = points[[np.argmin(squares := np.sum(points**2, axis=1))]]

    def distances() -> Array:
        return np.sum(centres**2, axis=1) - 2 * points @ centres.T + squares[:, None]

    while len(centres) < min(CLUSTERS, WORTH * len(points) / (2 * points.shape[1])):
        centres = np.vstack([centres, points[distances().min(axis=1).argmax()]])
    for _ in range(LLOYD_STEPS):
        nearest = distances().argmin(axis=1)
        centres = np.array([points[nearest == k].mean(axis=0) for k in np.unique(nearest)])
    ring = Component.at(np.zeros(points.shape[1]), max(float(squares.mean()) / points.shape[1], 1.0))
    counts = np.unique(nearest, return_counts=True)[1]
    return Mixture([*map(Component.at, centres), ring], [*counts, len(points) / 4]).fitted_to_chains(points)


def adapted(margin: Margin, mixture: Mixture, size: int, generator: np.random.Generator, runs: float) -> Mixture:
    """Fit the mixture to the failures of its own samples, `size` at a time, in at most so many `runs`."""
    variance = math.inf
    for done in range(1, int(min(MOST_ROUNDS, runs // size)) + 1):
        proposal = mixture.defended()
        points = proposal.draw(size, generator)
        points = points[margin(points) < 0]
        weights = proposal.weights(points)
        points, weights = points[weights > 0], weights[weights > 0]
        if not len(weights):
            break
        weights /= weights.sum()
        if lacking := weights.max() > DOMINANT:
            mixture = mixture.joined(Mixture([Component.at(points[weights.argmax()])], [1]), DOMINANT)
        before, variance = variance, size * weights @ weights
        # Too uneven weights are flattened, which moves the mixture only part of the way (Koblents and Míguez, 2015).
        while weights.sum() ** 2 < min(len(weights) / 4, 3 * mixture.dimension + FEWEST) * (weights @ weights):
            weights, lacking = weights**0.8, True
        mixture = mixture.fitted(points, weights)
        if done >= FEWEST_ROUNDS and variance > GAIN * before and not lacking:
            break
    return mixture
