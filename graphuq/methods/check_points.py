"""The random points at which results are checked. They reach far into the tails, and have weights that undo that.

They come from a defensive mixture (Hesterberg, 1995). Half are drawn from the inputs' own laws, so no weight is above
two. In the others a group of variables has wider normal scores, or takes each of its listed values equally often.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from graphuq.ir.graph import Array, bits
from graphuq.probability import Discrete, Uniform
from graphuq.probability.distribution import Distribution

REACH = 6.5  # normal scores; the 8e-11 of a law beyond them is left out
NEGLIGIBLE = 1e-6  # a region of less probability draws no warning
WIDENINGS = 0.6, 1.5  # of the scores' spread. With the second, 4 in 100 points lie beyond a score of 4.5.
FULLY_WIDENED = 3  # variables. A larger group is widened less, or its weights would vanish.
MOST_STRATIFIED = 10  # variables. With 50, the std of their maximum was 4 standard errors off.
TABLE = np.linspace(-REACH, REACH, 261)


class CheckPoints(NamedTuple):
    """Any first part of the points is a sample too."""

    columns: list[Array]  # of the independent variables
    weights: Array  # their mean is near 1


@lru_cache(maxsize=4)
def check_points(laws: tuple[Distribution, ...], groups: tuple[int, ...], count: int) -> CheckPoints:
    """`groups` are masks of the variables that are widened together."""
    generator = np.random.default_rng(0)
    scores = np.empty((len(laws), count))
    scores[:, ::2] = _stratified(generator, scores[:, ::2].shape)
    listed = {v: law for v, law in enumerate(laws) if isinstance(law, Discrete)}
    picks = {v: generator.choice(len(law.values), count, p=law.probabilities) for v, law in listed.items()}
    parts = [(bits(group), widening) for group in groups for widening in WIDENINGS]
    smooth = [[v for v in variables if v not in listed] for variables, _ in parts]
    spreads = [1 + w * math.sqrt(FULLY_WIDENED / max(len(vs), FULLY_WIDENED)) for vs, w in parts]
    for place, (variables, _) in enumerate(parts):
        rows = slice(2 * place + 1, None, 2 * len(parts))
        scores[:, rows] = _stratified(generator, scores[:, rows].shape)
        scores[smooth[place], rows] *= spreads[place]
        for v in listed.keys() & variables:
            picks[v][rows] = generator.integers(len(listed[v].values), size=len(picks[v][rows]))
    density = np.full(count, 0.5)  # of the mixture, over that of the laws
    for (variables, _), chosen, spread in zip(parts, smooth, spreads, strict=True):
        ratio = np.square(scores[chosen]).sum(axis=0) * (1 - spread**-2) / 2 - len(chosen) * math.log(spread)
        for v in listed.keys() & variables:
            ratio -= np.log(len(listed[v].values) * listed[v].probabilities[picks[v]])
        density += np.exp(np.minimum(ratio, 600)) / (2 * len(parts))
    weights = np.where((abs(scores) <= REACH).all(axis=0), 1 / density, 0.0)
    scores[:, weights == 0] = 0.0
    columns = [listed[v].values[picks[v]] if v in listed else _values(law, scores[v]) for v, law in enumerate(laws)]
    return CheckPoints(columns, weights)


def _stratified(generator: "np.random.Generator", shape: tuple[int, ...]) -> Array:
    """Return a Latin hypercube of normal scores. All checks share one seed, so a chance drift would affect them all.

    The variables share their strata's values, whose bias would add up over many of them.
    """
    if shape[0] > MOST_STRATIFIED:
        return generator.standard_normal(shape)
    return generator.permuted(np.broadcast_to(_strata(shape[1]), shape), axis=1)


@lru_cache(maxsize=64)
def _strata(count: int) -> Array:
    shares = (np.arange(count) + np.random.default_rng(count).random(count)) / count
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


def _values(law: Distribution, scores: Array) -> Array:
    if type(law) is Uniform:  # its own transform imports SciPy, which takes longer than a small study
        gaps = (law.upper - law.lower) / 2 * np.array(list(map(math.erfc, (abs(scores) / math.sqrt(2)).tolist())))
        return np.where(scores < 0, law.lower + gaps, law.upper - gaps)
    if law.traceable or law.germ.discrete:
        return law.from_normal(scores)
    return np.interp(scores, TABLE, law.from_normal(TABLE))  # some of SciPy's quantiles take a millisecond each


def probability(weights: Array, marked: Any) -> float:
    return float(weights[marked].sum() / weights.sum())


def moments(values: Array, weights: Array) -> Array:
    """Return the mean and the standard deviation of values by point and component."""
    shifted, shares = values - values[0], weights / weights.sum()
    scale = np.maximum(abs(shifted).max(axis=0), np.finfo(float).tiny)
    mean = shares @ (shifted / scale)
    return np.array([values[0] + scale * mean, scale * np.sqrt(shares @ np.square(shifted / scale - mean))])


def rows_of(columns: Sequence[Array], chosen: Array | slice) -> list[Array]:
    return [column[chosen] for column in columns]
