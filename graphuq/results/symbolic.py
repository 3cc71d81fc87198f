"""An expansion as a SymPy expression in the model's inputs."""

import math
from functools import cache
from typing import Any

import numpy as np

from graphuq.errors import warn
from graphuq.frontend.program import unflatten
from graphuq.probability import LogNormal, Normal
from graphuq.probability.distribution import Distribution
from graphuq.probability.germ import Germ
from graphuq.probability.jacobi import eigensystem
from graphuq.probability.space import Space
from graphuq.results.export import SMALLEST, listed_terms
from graphuq.results.fields import ResultFields

HIGHEST_EXPANDED = 6  # above this degree, a polynomial's monomials cancel, and it is written by its roots


def to_sympy(result: ResultFields, *, smallest: float = SMALLEST) -> Any:
    """Return the surrogate in symbols named after the inputs, without terms below `smallest` times the std."""
    import sympy

    space, by_output = result._space, listed_terms(result, smallest)
    germs = _germ_expressions(space)

    @cache
    def polynomial(variable: int, degree: int) -> Any:
        return _polynomial(space.independent[variable].germ, degree, germs[variable], space.names[variable])

    def expression(degrees: Any, coefficients: Any) -> Any:
        factors = ([polynomial(v, int(row[v])) for v in np.flatnonzero(row).tolist()] for row in degrees)
        return sympy.Add(*(sympy.Mul(_exact(c), *product) for c, product in zip(coefficients, factors, strict=True)))

    values = []
    for output, components in zip(result._outputs, by_output, strict=True):
        flat = [expression(*terms) for terms in components]
        values.append(sympy.Array(flat, output.shape) if output.shape else flat[0])
    return unflatten(result._outputs, values)


def _exact(value: float) -> Any:
    """SymPy prints a float to 15 digits, which loses some."""
    import sympy

    return sympy.Float(repr(float(value)), 17)


def _germ_expressions(space: Space) -> list[Any]:
    import sympy

    symbols, marginals = [sympy.Symbol(name) for name in space.names], list(space.variables.values())
    germs = [_standard(marginals[v], x, v, marginals[v].note is not None) for v, x in enumerate(symbols)]
    for members, factor in space.clusters:
        normals = [_standard(marginals[v], symbols[v], v, normal=True) for v in members]
        for variable, row in zip(members, np.tril(np.linalg.inv(factor)), strict=True):
            germs[variable] = sympy.Add(*(_exact(share) * z for share, z in zip(row, normals, strict=True) if share))
    return germs


def _standard(distribution: Distribution, x: Any, position: int, normal: bool) -> Any:
    """A normal score with no formula is a function that `lambdify` can still evaluate."""
    import sympy
    from sympy.utilities.lambdify import implemented_function

    if not normal or isinstance(distribution, Normal):
        return (x - _exact(distribution.mean)) / _exact(distribution.std)
    if isinstance(distribution, LogNormal):
        return (sympy.log(x - _exact(distribution.support[0])) - _exact(distribution.mu)) / _exact(distribution.sigma)
    return implemented_function(f"normal_score_{position}", distribution.to_normal)(x)


def _polynomial(germ: Germ, degree: int, x: Any, name: str) -> Any:
    import sympy

    a, b = germ.recurrence(degree + 1)
    roots, leading = eigensystem(a[:-1], b[:-1])[0], 1 / math.prod(b)
    nodes, vectors = eigensystem(a, b)
    if abs(np.linalg.norm(vectors[0] * leading * np.prod(nodes[:, None] - roots, axis=1)) - 1) > 1e-6:
        warn(f"The polynomial of degree {degree} in {name!r} has no accurate formula in floats. Use surrogate.")
    if degree > HIGHEST_EXPANDED:
        return sympy.Mul(_exact(leading), *(x - _exact(root) for root in roots))
    powers = leading * np.poly(roots)[::-1]
    return sympy.Add(*(_exact(c) * x**n for n, c in enumerate(powers) if abs(c) > 1e-14 * abs(powers).max()))
