"""The mean of an output given one input, from its expansion."""

import numpy as np

from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.probability.askey import NORMAL
from graphuq.probability.space import Space
from graphuq.results.expansion import Expansion


def main_effect(expansion: Expansion, space: Space, position: int, values: Array) -> Array:
    """Return the conditional mean by value and component.

    An independent input's is the sum of the terms in it alone. A correlated input's normal score is z = l·u, for a unit
    vector l and independent normals u. Given z, the orthonormal Hermite term of degrees a has the mean
    √(n!/a!) lᵃ Heₙ(z), where n = Σa, by the generating function of those polynomials.
    """
    from scipy.special import gammaln

    law, score = space.variables[space.names[position]], score_weights(space, position)
    correlated, direction = bool(score), score or {position: 1.0}
    mixed = len(direction) > 1
    weights = {}
    for axis in expansion.axes_of(direction):
        basis = expansion.bases[axis]
        products = np.prod(np.array([direction.get(v, 0.0) for v in basis.variables]) ** basis.degrees, axis=1)
        factorials = np.exp(-gammaln(basis.degrees + 1).sum(axis=1) / 2) if mixed else 1.0
        weights[axis] = products * factorials, basis.degrees.sum(axis=1)
    sums = expansion.coefficients.by_degree(weights)
    sums = sums[:, : np.flatnonzero(sums.any(axis=0)).max(initial=0) + 1]
    if mixed:
        with np.errstate(divide="ignore"):
            sums = np.sign(sums) * np.exp(np.log(abs(sums)) + gammaln(np.arange(sums.shape[1]) + 1) / 2)
    germ, at = (NORMAL, law.to_normal(values)) if correlated else (law.germ, law.to_germ(values))
    varying = np.einsum("np,cn->pc", germ.polynomials(at, sums.shape[1] - 1), sums)
    return expansion.mean + np.where(expansion.constant, 0.0, expansion.scale) * varying


def score_weights(space: Space, position: int) -> dict[int, float]:
    """Return the weights of the independent normals in a correlated input's normal score; none for another input."""
    for members, factor in space.clusters:
        if position in members:
            row = zip(members, factor[members.index(position)].tolist(), strict=True)
            return {variable: weight for variable, weight in row if weight}
    return {}


def scalar_position(space: Space, name: str) -> int:
    if len(positions := space.positions(name)) > 1:
        raise InputError(f"{name!r} is a vector. Name one of its components, such as {space.names[positions[0]]!r}.")
    return positions[0]
