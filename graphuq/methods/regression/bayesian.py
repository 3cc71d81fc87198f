"""A Bayesian expansion: a Gaussian prior on every coefficient of the full tensor basis.

The prior variance of a coefficient is a product of θᵢ ρᵢ^(kᵢ−1) over the inputs whose degree kᵢ is above 0. That makes
a Gaussian process with the kernel Πᵢ (1 + θᵢ Σₖ ρᵢ^(k−1) Pₖ(xᵢ) Pₖ(x′ᵢ)), whose parameters and nugget maximise the
marginal likelihood (Rasmussen and Williams, 2006, chapter 5). The posterior mean is again an expansion.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.regression.terms import design_matrix
from graphuq.probability.germ import Germ
from graphuq.results.surrogates import root_mean_square

DEGREE = 10
STARTS = ((-1.5, -2.0, -9.0), (-3.0, -0.5, -5.0))  # log θ, logit ρ and log nugget: a smooth model, and a rough one
BOUNDS = (-16.0, 6.0), (-8.0, 3.0), (-20.0, 1.0)
TIE = 1.0  # the prior standard deviation of each logit ρ about their mean
FOLDS = 5
FIRST_TERMS, MOST_TERMS = 256, 4096
DROPPED = 0.1  # the norm of the terms that are not listed, as a share of the fit's error
MIXED_POINTS = 2048  # with the runs' values of each input in random order, for the fit's skewness
# Further errors, as shares of the validation error times the skewness. They are fitted to products of powers of
# uniform, normal and lognormal inputs, whose std the posterior alone misses by three to five of its errors.
TAIL_OF_MEAN, TAIL_OF_STD = 0.1, 0.6


class BayesianFit(NamedTuple):
    """In the units of the values."""

    terms: Array
    coefficients: Array
    left_over: float
    loo_error: float
    validation_error: float
    mean_error: float
    std_error: float


class Process:
    """`tables` has each input's polynomials from degree 1, by degree and point. `noise` scales each point's nugget."""

    def __init__(self, tables: Sequence[Array], values: Array, noise: Array | float = 1.0) -> None:
        self.tables, self.values, self.noise = tables, values, noise

    def variances(self, parameters: Array) -> list[Array]:
        sizes, logits = np.split(parameters[:-1], 2)
        rows = zip(np.exp(sizes), 1 / (1 + np.exp(-logits)), self.tables, strict=True)
        return [theta * rho ** np.arange(len(table)) for theta, rho, table in rows]

    def factors(self, variances: Sequence[Array]) -> Array:
        return np.array([1 + (table.T * v) @ table for table, v in zip(self.tables, variances, strict=True)])

    def cholesky(self, kernel: Array, parameters: Array) -> Array:
        """Return the lower factor of the kernel with its nugget."""
        from scipy.linalg import lapack

        nugget = np.exp(parameters[-1]) * self.noise + 1e-12 * np.diag(kernel)
        factor, failed = lapack.dpotrf(kernel + np.diag(nugget), lower=True)
        if failed:
            raise np.linalg.LinAlgError
        return factor

    def inverse(self, kernel: Array, parameters: Array) -> tuple[Array, float]:
        """Return the inverse of the kernel with its nugget, and the logarithm of its determinant."""
        from scipy.linalg import lapack

        factor = self.cholesky(kernel, parameters)
        lower = lapack.dpotri(factor, lower=True)[0]
        return lower + np.tril(lower, -1).T, 2 * np.log(np.diag(factor)).sum()

    def objective(self, parameters: Array) -> tuple[float, Array]:
        """Return minus the log posterior, with the signal's variance maximised out, and its gradient."""
        count, variances, logits = len(self.values), self.variances(parameters), np.split(parameters[:-1], 2)[1]
        factors = self.factors(variances)
        before = np.cumprod(np.concatenate([np.ones_like(factors[:1]), factors]), axis=0)
        inverse, logarithm = self.inverse(before[-1], parameters)
        weights = inverse @ self.values
        signal = self.values @ weights / count
        after = slope = (inverse - np.outer(weights, weights) / signal) / 2
        gradient = np.zeros((2, len(factors)))
        for i in reversed(range(len(factors))):
            by_degree = variances[i] * np.sum(self.tables[i] @ (after * before[i]) * self.tables[i], axis=1)
            gradient[:, i] = by_degree.sum(), by_degree @ np.arange(len(by_degree)) / (1 + np.exp(logits[i]))
            after = after * factors[i]
        apart = (logits - logits.mean()) / TIE
        gradient[1] += apart / TIE
        value = (count * np.log(signal) + logarithm + apart @ apart) / 2
        return value, np.append(gradient, np.exp(parameters[-1]) * np.sum(np.diag(slope) * self.noise))

    def optimum(self, starts: Sequence[Sequence[float] | Array]) -> Array:
        """A start has one value for each kind of parameter, or is an earlier optimum."""
        from scipy.optimize import minimize

        repeats = [len(self.tables)] * 2 + [1]
        settings = {"jac": True, "method": "L-BFGS-B", "bounds": np.repeat(BOUNDS, repeats, axis=0)}
        options = {"maxiter": 80, "ftol": 1e-5}
        whole = (np.repeat(start, repeats) if len(start) == len(BOUNDS) else start for start in starts)
        found = [minimize(self.objective, start, options=options, **settings) for start in whole]
        return min(found, key=lambda result: result.fun).x


def fit_bayesian(germs: Sequence[Germ], points: Array, values: Array, caps: Sequence[int], seed: int) -> BayesianFit:
    """The values have a spread of about 1. `caps` has the highest degree that the points allow each input."""
    rows = zip(germs, points.T, caps, strict=True)
    process = Process([germ.polynomials(column, min(cap, DEGREE))[1:] for germ, column, cap in rows], values)
    parameters = process.optimum(STARTS)
    variances = process.variances(parameters)
    kernel = process.factors(variances).prod(axis=0)
    inverse = process.inverse(kernel, parameters)[0]
    weights = inverse @ values
    loo = float(root_mean_square(weights / np.diag(inverse)))
    validation = max(_cross_validated(process, seed), loo)

    # The mean's squared norm is known exactly, so terms are listed until what is left out does not matter.
    energy = weights @ process.factors([v**2 for v in variances]).prod(axis=0) @ weights
    ordered, listed = _by_prior(variances), list[tuple[float, tuple[int, ...]]]()
    while True:
        count = len(listed)
        listed += islice(ordered, max(count, FIRST_TERMS))
        priors, terms = (np.array(column) for column in zip(*listed, strict=True))
        matrix = design_matrix(germs, points, terms)
        coefficients = priors * (weights @ matrix)
        dropped = np.sqrt(max(energy - coefficients @ coefficients, 0.0))
        if dropped <= DROPPED * loo or len(listed) in (count, MOST_TERMS):
            break

    # The posterior is scaled up by as much as leaving runs out has flattered it.
    signal, std = values @ weights / len(values) * (validation / loo) ** 2, np.linalg.norm(coefficients[1:])
    validation = float(np.hypot(validation, dropped))

    def posterior_std(direction: Array) -> float:
        seen = matrix @ (priors * direction)
        return float(np.sqrt(signal * max(direction @ (priors * direction) - seen @ inverse @ seen, 0.0)))

    # The runs miss the long tail of a skewed output, where the prior draws the fit towards the mean.
    mixed = np.random.default_rng(seed).permuted(np.resize(points, (MIXED_POINTS, len(germs))), axis=0)
    deviations = design_matrix(germs, mixed, terms[1:]) @ coefficients[1:]
    missed = validation * abs(np.mean(deviations**3)) / max(float(root_mean_square(deviations)), validation) ** 3
    of_mean = math.hypot(posterior_std(np.eye(1, len(terms))[0]), TAIL_OF_MEAN * missed)
    of_spread = posterior_std(np.append(0, coefficients[1:]) / max(std, validation))
    of_std = math.hypot(of_spread, validation**2 / 2, TAIL_OF_STD * missed)
    left_over = float(root_mean_square(values - kernel @ weights))
    return BayesianFit(terms, coefficients, left_over, loo, validation, of_mean, of_std)


def _cross_validated(process: Process, seed: int) -> float:
    """Each fold has its own parameters, since those of all the runs have seen the ones that it leaves out."""
    order, residuals = np.random.default_rng(seed).permutation(len(process.values)), []
    for fold in np.array_split(order, FOLDS):
        kept = np.setdiff1d(order, fold)
        parameters = Process([table[:, kept] for table in process.tables], process.values[kept]).optimum(STARTS[:1])
        inverse = process.inverse(process.factors(process.variances(parameters)).prod(axis=0), parameters)[0]
        residuals.append((inverse @ process.values / np.diag(inverse))[fold])  # each left out alone
    return float(root_mean_square(np.concatenate(residuals)))


def _by_prior(variances: Sequence[Array]) -> Iterator[tuple[float, tuple[int, ...]]]:
    """Yield each term with its prior variance: the constant, then the others, about from the largest down."""
    start = (0,) * len(variances)
    heap, seen = [(-1.0, start)], {start}
    while heap:
        prior, term = heapq.heappop(heap)
        yield -prior, term
        for i, (degree, by_degree) in enumerate(zip(term, variances, strict=True)):
            if degree < len(by_degree) and (higher := (*term[:i], degree + 1, *term[i + 1 :])) not in seen:
                seen.add(higher)
                heapq.heappush(heap, (prior * by_degree[degree] / (by_degree[degree - 1] if degree else 1), higher))
