"""Each kind of distribution at normal scores that leave 1e-12 in either tail, against closed forms of its tails."""

import math

import numpy as np
import pytest
from scipy import special, stats

import graphuq as gq
from graphuq.compiler import Engine, ExecutionOptions
from graphuq.probability.convert import as_distribution

TAIL = 1e-12
SCORE = -special.ndtri(TAIL)


def erlang(x):
    return math.exp(-x) * (1 + x + x * x / 2)


def between(law, lower, upper):
    """Return the tails of a truncated law, each as the integral of its density."""
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def mass(a, b):
        return weights @ law.pdf(a + (b - a) * (nodes + 1) / 2) * (b - a) / 2

    total = law.cdf(upper) - law.cdf(lower)
    return (
        lambda x: (mass(lower, x) if lower > -np.inf else law.cdf(x)) / total,
        lambda x: (mass(x, upper) if upper < np.inf else law.sf(x)) / total,
    )


# Each has the probability below x, and that above it.
LAWS = {
    "normal": (gq.Normal(1, 2), lambda x: math.erfc((1 - x) / 8**0.5) / 2, lambda x: math.erfc((x - 1) / 8**0.5) / 2),
    "lognormal": (gq.LogNormal(mu=0, sigma=1), lambda x: special.ndtr(np.log(x)), lambda x: special.ndtr(-np.log(x))),
    "uniform": (gq.Uniform(0, 2), lambda x: x / 2, lambda x: 1 - x / 2),
    "triangular": (gq.Triangular(0, 0.25, 1), lambda x: 4 * x * x, lambda x: (1 - x) ** 2 / 0.75),
    "beta": (gq.Beta(2, 3), lambda x: x * x * (6 - 8 * x + 3 * x * x), lambda x: (1 - x) ** 3 * (1 + 3 * x)),
    "exponential": (gq.Exponential(rate=2), lambda x: -math.expm1(-2 * x), lambda x: math.exp(-2 * x)),
    "gamma": (gq.Gamma(shape=3, scale=1), lambda x: x**3 / 6 * (1 - 0.75 * x + 0.3 * x * x), erlang),
    "weibull": (gq.Weibull(shape=2, scale=1), lambda x: -math.expm1(-x * x), lambda x: math.exp(-x * x)),
    "gumbel": (gq.Gumbel(location=0, scale=1), lambda x: math.exp(-math.exp(-x)), lambda x: -math.expm1(-math.exp(-x))),
    "logistic": (stats.logistic(), special.expit, lambda x: special.expit(-x)),
    "laplace": (stats.laplace(), lambda x: math.exp(x) / 2, lambda x: math.exp(-x) / 2),
    "cauchy": (stats.cauchy(), lambda x: math.atan(-1 / x) / math.pi, lambda x: math.atan(1 / x) / math.pi),
    "frechet": (stats.invweibull(6), lambda x: math.exp(-(x**-6)), lambda x: -math.expm1(-(x**-6))),
    "lomax": (stats.lomax(5), lambda x: -math.expm1(-5 * math.log1p(x)), lambda x: (1 + x) ** -5),
    "rayleigh": (stats.rayleigh(), lambda x: -math.expm1(-x * x / 2), lambda x: math.exp(-x * x / 2)),
    "student": (stats.t(2), *[lambda x: 1 / (math.sqrt(2 + x * x) * (math.sqrt(2 + x * x) + abs(x)))] * 2),
    "truncnorm": (stats.truncnorm(0, np.inf), *between(stats.norm(), 0, np.inf)),
    "normal from 0": (gq.Normal(-3, 1).truncated(0), *between(stats.norm(-3), 0, np.inf)),
    "gumbel to 0": (gq.Gumbel(location=-1, scale=1).truncated(upper=0), *between(stats.gumbel_r(-1), -np.inf, 0)),
    "lognormal from 1": (gq.LogNormal(mu=0, sigma=1).truncated(1), *between(stats.lognorm(1), 1, np.inf)),
    "weibull to 1": (gq.Weibull(shape=2, scale=1).truncated(upper=1), *between(stats.weibull_min(2), 0, 1)),
    "gamma from 1": (gq.Gamma(shape=3, scale=1).truncated(1), *between(stats.gamma(3), 1, np.inf)),
    "logistic from 0": (gq.Truncated(stats.logistic(), 0), *between(stats.logistic(), 0, np.inf)),
}


def assert_in_tail(tail, x, name):
    """Beside a bound, rounding is a good part of the tail. A shifted law rounds at the size of its shift."""
    spacing = np.spacing(3.0 if name in ("normal from 0", "gumbel to 0") else x)
    ends = sorted(tail(x + steps * spacing) for steps in (-4, 4))
    assert ends[0] * (1 - 1e-6) <= TAIL <= ends[1] * (1 + 1e-6)


@pytest.mark.parametrize("name", LAWS)
def test_a_marginal(name):
    law, below, above = LAWS[name]
    for tail, x in zip((below, above), as_distribution(law).from_normal(np.array([-SCORE, SCORE])), strict=True):
        assert_in_tail(tail, x, name)


@pytest.mark.parametrize("name", LAWS)
def test_a_marginal_through_the_copula(name):
    law, below, above = LAWS[name]
    model = gq.Model(lambda a, b: b, {"a": gq.Normal(0, 1), "b": law}, correlation={("a", "b"): 0.6})
    with Engine(model, ExecutionOptions(), independent=True).running() as engine:
        values = engine.at_rows(np.outer([-SCORE, SCORE], [0.6, 0.8]))
    for tail, x in zip((below, above), values[:, 0], strict=True):
        assert_in_tail(tail, x, name)


@pytest.mark.parametrize(
    ("law", "first", "last"),
    [
        (gq.Discrete([0, 1, 2], [TAIL, 1 - 2 * TAIL, TAIL]), 0, 2),
        (stats.binom(12, 0.1), None, 12),
        (stats.binom(12, 0.9), 0, None),
        (stats.geom(0.9), None, 13),
    ],
)
def test_a_discrete_value_begins_where_its_tail_does(law, first, last):
    for value, sign in ((first, -1), (last, 1)):
        if value is not None:
            outer, inner = as_distribution(law).from_normal(sign * (SCORE + np.array([1e-6, -1e-6])))
            assert (outer, inner) == (value, value - sign)
