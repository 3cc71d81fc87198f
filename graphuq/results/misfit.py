"""How far a surrogate may lie from its model, point by point. Tails that come from a surrogate carry this error."""

import math
from collections.abc import Sequence

import numpy as np

from graphuq.ir.graph import Array
from graphuq.quadrature.basis import Basis
from graphuq.results.coefficients import Terms
from graphuq.results.expansion import Expansion
from graphuq.results.polynomials import hash_form
from graphuq.results.statistics import Statistics
from graphuq.results.tails import RULE_OF_THREE

NEGLIGIBLE = 1e-6  # of the std: far below the error of sampling
LOWEST_TELLING = 3  # below this degree, an odd function cannot be told from a line
MOST_HIDDEN = 10  # the last terms may exceed the error by this factor; larger ones belong to a polynomial model
MOST_UNMET = 4  # factor. On the first three seeds of benchmarks/surrogate_tails.py, a larger one catches no more.
SLOW = 0.02  # the variance in two degrees over that in the two before; √x passes it by degree 6


class Misfit:
    """`rms` is the root mean square error, as a share of the std, by component. It is `known` unless nothing shows it.

    An expansion's error is mostly the first polynomials that it omits. In the inputs' tails, beyond most of the runs
    that measured `rms`, those grow as the last ones that it has do. The error also grows with the output's distance
    from its mean, as it does near a pole. This is a heuristic: the tests compare it with exact tails.
    """

    def __init__(self, statistics: Statistics) -> None:
        self._expansion = expansion = statistics.expansion
        self._bases = {axis: basis for axis, basis in enumerate(expansion.bases) if not _is_complete(basis)}
        shape, std = (len(self._bases), len(expansion.mean)), np.where(expansion.constant, np.inf, expansion.std)
        omitted = np.reshape([_next_energy(expansion, axis) for axis in self._bases], shape)
        self._slow = [_decays_slowly(expansion, axis) for axis in self._bases]
        total, self.known = omitted.sum(axis=0), True
        self._weights = np.where(total > 0, omitted / np.where(total > 0, total, 1.0), 1 / max(len(self._bases), 1))
        unexplained = np.where(expansion.constant, 0.0, expansion.unexplained())
        last = total * (expansion.scale / std) ** 2
        if statistics.misfit is not None:
            shares = (statistics.misfit / std) ** 2
        elif statistics.errors is not None:  # what is omitted lowers the variance by its own
            shares = (statistics.errors[0] / std) ** 2 + 2 * statistics.errors[1] / std + unexplained
        else:
            shares = last + _corner_energy(expansion, list(self._bases)) * (expansion.scale / std) ** 2 + unexplained
            degrees = [int(basis.degrees.max()) for basis in self._bases.values()]
            self.known = max(degrees, default=LOWEST_TELLING) >= LOWEST_TELLING
        self.known &= bool(np.isfinite(shares).all())
        self.rms = np.where(np.isfinite(shares), np.sqrt(shares), 1.0)
        self.rms[self.rms < NEGLIGIBLE] = 0.0
        self._last = np.clip(np.sqrt(last), self.rms, MOST_HIDDEN * self.rms)

    def at(self, germ_values: Sequence[Array], values: Array, components: Array | slice) -> Array:
        """Return the error of the surrogate's `values`, which are by point and component."""
        sizes = np.zeros((len(self._bases), len(values)))
        for size, basis, slow in zip(sizes, self._bases.values(), self._slow, strict=True):
            for variable, germ, degree in zip(basis.variables, basis.germs, basis.degrees.max(axis=0), strict=True):
                last = germ.polynomials(germ_values[variable], int(degree))[-2:]  # these two have no common zero
                squares = np.square(last).mean(axis=0)
                # Towards a singularity at a bound, many omitted terms add up with one sign. Their sum can grow as the
                # degree does, where one term grows as its square root.
                adding = slow and not germ.discrete and np.isfinite(germ.support).all()
                size += (squares * np.maximum(squares, 1.0) if adding else squares) / len(basis.variables)
        growth = np.sqrt(np.maximum(np.einsum("ap,ac->pc", sizes, self._weights[:, components]), 1.0))
        errors = self.rms[components] + self._last[components] * (growth - 1)
        return errors * distances(values, self._expansion.mean[components], self._expansion.std[components])


def beyond_the_runs(values: Array, runs: int) -> Array:
    """Return a factor for the errors of a sample's values, which grows in the tails that hardly any run has met.

    The error was measured on so many `runs`, and says little about a part that is rarer than 3 in as many.
    """
    ranks = np.empty_like(values)
    np.put_along_axis(ranks, values.argsort(axis=0), np.arange(len(values))[:, None] + 0.5, axis=0)
    met = runs * np.minimum(ranks, len(values) - ranks) / len(values)
    return np.clip(RULE_OF_THREE / met, 1.0, MOST_UNMET)


def distances(values: Array, mean: Array, std: Array) -> Array:
    """Return what an error is a share of, at each point: the std, or the distance from the mean if that is more."""
    return np.maximum(abs(values - mean), std)


def _is_complete(basis: Basis) -> bool:
    """Whether its polynomials span every function of its variables, which are then discrete."""
    return len(basis.degrees) >= math.prod(germ.atoms or math.inf for germ in basis.germs)


def _next_energy(expansion: Expansion, axis: int) -> Array:
    """Estimate the variance in an axis's first omitted degree. The top one alone can vanish by symmetry."""
    spectrum = expansion.spectrum(axis, 4)
    if len(spectrum) < LOWEST_TELLING:
        # A list leaves out the terms that came out as zero, so there a line may be all that there is.
        line = len(spectrum) == 1 and isinstance(expansion.coefficients, Terms)
        return np.zeros_like(expansion.mean) if line or not len(spectrum) else spectrum[0]
    lower = spectrum[2:].sum(axis=0)
    return np.maximum(spectrum[0], spectrum[1] ** 2 / np.maximum(np.maximum(lower, spectrum[1]), np.finfo(float).tiny))


def _decays_slowly(expansion: Expansion, axis: int) -> bool:
    spectrum = expansion.spectrum(axis, 4)
    return len(spectrum) == 4 and bool(np.any(spectrum[:2].sum(axis=0) > SLOW * spectrum[2:].sum(axis=0)))


def _corner_energy(expansion: Expansion, axes: Sequence[int]) -> Array | float:
    """Return the variance in those mixed terms of a list that no term follows on any of these axes.

    A sparse grid has high degrees in one input at a time, and errs mostly by its products of low ones.
    """
    held = expansion.coefficients
    if not isinstance(held, Terms) or not axes:
        return 0.0
    form = hash_form(held.rows.shape[1])
    keys, (terms, places) = held.rows @ form, np.nonzero(held.rows)
    followed = np.isin(keys, keys[terms] - form[places])
    beyond_lines = np.isin(np.arange(len(keys)), terms[np.isin(places, axes) & (held.rows[terms, places] > 1)])
    corners = ~followed & beyond_lines & (np.bincount(terms, minlength=len(keys)) > 1)
    return np.square(held.values[:, corners]).sum(axis=1)
