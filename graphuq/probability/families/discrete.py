"""Distributions with finitely many values."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphuq.errors import InputError
from graphuq.probability.distribution import Distribution, elementwise
from graphuq.probability.germ import Floats
from graphuq.probability.numerical.atoms import AtomicGerm
from graphuq.probability.numerical.germ import digest, nearest
from graphuq.probability.parameters import numbers

LONGEST_REPR = 12


class Discrete(Distribution):
    """Takes the `values` with their `probabilities`, which are equal by default. A dict gives both.

    A rule with a node for each value uses the values themselves, exactly. A smaller rule has nodes between them.
    """

    _discrete = True
    values: Floats
    _weights: Floats

    def __init__(self, values: ArrayLike | Mapping[float, float], probabilities: ArrayLike | None = None) -> None:
        if isinstance(values, Mapping) and probabilities is None:
            probabilities, values = list(values.values()), list(values)
        values = numbers("Discrete", "values", values)
        if probabilities is None:
            self._assign(*np.unique(values, return_counts=True))
            return
        weights = numbers("Discrete", "probabilities", probabilities)
        if len(weights) != len(values):
            raise InputError(
                f"Discrete: there are {len(values)} values but {len(weights)} probabilities. Give one each."
            )
        if weights.min() < 0:
            raise InputError(f"Discrete: a probability cannot be negative, as {weights.min()} is.")
        if abs(weights.sum() - 1) > 1e-6:
            raise InputError(
                f"Discrete: the probabilities sum to {weights.sum():.9g}, not 1. Divide them by their sum."
            )
        distinct, position = np.unique(values, return_inverse=True)
        self._assign(distinct, np.bincount(position, weights))

    def _assign(self, values: Floats, weights: np.ndarray) -> None:
        """The weights are not normalised, so that sums of counts stay exact."""
        values, weights = values[weights > 0], weights[weights > 0].astype(float)
        if len(values) == 1:
            raise InputError(
                f"The distribution takes only the value {values[0]}. "
                "For an input that does not vary, give a plain number."
            )
        values.flags.writeable = False
        self._set(values=values, _weights=weights)

    @cached_property
    def probabilities(self) -> Floats:
        probabilities = self._weights / self._weights.sum()
        probabilities.flags.writeable = False
        return probabilities

    @cached_property
    def _moments(self) -> tuple[float, float, float]:
        """The median, the mean's offset from it, and the standard deviation. The split avoids cancellation."""
        anchor = float(self._ppf(np.array([0.5]))[0])
        offset = float((self._weights * (self.values - anchor)).sum() / self._weights.sum())
        deviations = self.values - anchor - offset
        largest = np.abs(deviations).max()
        return anchor, offset, float(largest * np.sqrt((self.probabilities * (deviations / largest) ** 2).sum()))

    @property
    def mean(self) -> float:
        return self._moments[0] + self._moments[1]

    @property
    def std(self) -> float:
        return self._moments[2]

    @property
    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    @cached_property
    def germ(self) -> AtomicGerm:
        return AtomicGerm(self._standardise(self.values), self.probabilities)

    def to_germ(self, x: ArrayLike) -> Any:
        return elementwise(lambda flat: _look_up(self.values, self.germ.nodes, flat, self._standardise(flat)), x)

    def _standardise(self, x: Floats) -> Floats:
        anchor, offset, std = self._moments
        return (x - anchor - offset) / std

    def _unstandardise(self, xi: Floats) -> Floats:
        # A node that is within rounding error of an atom becomes that atom's value.
        rounding = 8 * np.spacing(np.maximum(np.abs(xi), 1.0))
        return _look_up(self.germ.nodes, self.values, xi, super()._unstandardise(xi), rounding)

    @cached_property
    def _below(self) -> Floats:
        """The probability of the first 0, 1, 2, ... values."""
        sums = np.append(0.0, np.cumsum(self._weights))
        return sums / sums[-1]

    @cached_property
    def _above(self) -> Floats:
        """The probability of the last 0, 1, 2, ... values."""
        sums = np.append(0.0, np.cumsum(self._weights[::-1]))
        return sums / sums[-1]

    def _pdf(self, x: Floats) -> Floats:
        return _look_up(self.values, self.probabilities, x, np.zeros_like(x))

    def _cdf(self, x: Floats) -> Floats:
        return self._below[np.searchsorted(self.values, x, side="right")]

    def _sf(self, x: Floats) -> Floats:
        return self._above[len(self.values) - np.searchsorted(self.values, x, side="right")]

    def _ppf(self, p: Floats) -> Floats:
        return np.where(p < 1, self.values[np.searchsorted(self._below[1:-1], p)], self.values[-1])

    def _isf(self, q: Floats) -> Floats:
        return self.values[::-1][np.searchsorted(self._above[1:-1], q, side="right")]

    def _sample(self, count: int, generator: "np.random.Generator") -> Floats:
        return self._ppf(generator.random(count))

    def _restricted(self, lower: float, upper: float) -> Distribution:
        inside = (self.values >= lower) & (self.values <= upper)
        if not inside.any():
            raise InputError(f"Truncated: no value of {self!r} lies between {lower!r} and {upper!r}. Widen the bounds.")
        return Discrete(self.values[inside], self._weights[inside] / self._weights[inside].sum())

    def _parameters(self) -> dict[str, Any]:
        return {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}

    @cached_property
    def _digest(self) -> str:
        return digest(self.values, self.probabilities)

    def _identity(self) -> tuple[Any, ...]:
        return (self._digest,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._assign(state["values"], state["_weights"])

    def __repr__(self) -> str:
        if len(self.values) <= LONGEST_REPR:
            return super().__repr__()
        return f"Discrete(<{len(self.values):,} values from {self.values[0]:.6g} to {self.values[-1]:.6g}>)"


class Empirical(Discrete):
    """Measured `samples`, each equally likely. Its moments are those of the samples, with divisor n."""

    def __init__(self, samples: ArrayLike) -> None:
        self._assign(*np.unique(numbers("Empirical", "samples", samples), return_counts=True))

    def _parameters(self) -> dict[str, Any]:
        return {"samples": np.repeat(self.values, self._weights.astype(int)).tolist()}

    def __repr__(self) -> str:
        count = int(self._weights.sum())
        if count <= LONGEST_REPR:
            return super().__repr__()
        return f"Empirical(<{count:,} samples from {self.values[0]:.6g} to {self.values[-1]:.6g}>)"


def _look_up(keys: Floats, answers: Floats, x: Floats, otherwise: Floats, tolerance: Floats | float = 0.0) -> Floats:
    """Return the answer for each x that is one of the ascending keys, and `otherwise` for the rest."""
    closest = nearest(keys, x)
    return np.where(np.abs(keys[closest] - x) <= tolerance, answers[closest], otherwise)
