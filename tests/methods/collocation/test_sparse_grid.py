"""Single-fidelity grids, against closed forms and plain tensor interpolation."""

import itertools
import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_models import ISHIGAMI, ishigami
from scipy import stats

import graphuq as gq
from graphuq.methods.collocation.indices import close_downward, combination_coefficients
from graphuq.quadrature.nested import clenshaw_curtis, lagrange

U, UNIT = gq.Uniform(-1, 1), gq.Uniform(0, 1)
RARE = stats.bernoulli(0.02)


def black_box(function, distributions):
    solver = gq.external(function, name="solver")
    return gq.Model(lambda x: solver(x), {"x": distributions})


@pytest.mark.parametrize(
    ("inputs", "level", "points"),
    [
        *zip([2, 5, 10, 20, 40], [2] * 5, [13, 61, 221, 841, 3281], strict=True),
        *zip([2] * 6, range(6), [1, 5, 13, 29, 65, 145], strict=True),
    ],
)
def test_isotropic_grids_have_the_published_sizes(inputs, level, points):
    result = gq.sparse_grid(black_box(lambda x: np.exp(x.mean()), [U] * inputs), level=level)
    assert result.cost.points == result.cost.external_calls["solver"] == result.work == points
    below = level - result.subgrids["level"].sum(axis=1)
    assert result.subgrids["coefficient"].tolist() == [(-1) ** n * math.comb(inputs - 1, n) for n in below.tolist()]


@given(st.lists(st.lists(st.integers(0, 3), min_size=3, max_size=3), min_size=1, max_size=4))
def test_coefficients_follow_their_definition_on_any_downward_closed_set(tops):
    def sparse(levels):
        return tuple((axis, level) for axis, level in enumerate(levels) if level)

    indices = {}
    for top in tops:
        close_downward(sparse(top), (), indices)
    found = combination_coefficients(indices)
    assert sum(found.values()) == 1
    for index, coefficient in found.items():
        dense = np.array([dict(index).get(axis, 0) for axis in range(3)])
        steps = itertools.product((0, 1), repeat=3)
        assert coefficient == sum((-1) ** sum(step) * (sparse(dense + step) in indices) for step in steps)


def test_the_surrogate_is_the_combination_of_tensor_interpolants():
    def function(a, b):
        return np.exp(a) * np.cos(3 * b + a)

    result, (a, b) = (
        gq.sparse_grid(gq.Model(function, {"a": U, "b": U}), budget=60),
        np.linspace(-1, 1, 14).reshape(2, 7),
    )
    expected = 0
    for levels, coefficient in zip(result.subgrids["level"].tolist(), result.subgrids["coefficient"], strict=True):
        x, y = map(clenshaw_curtis, levels)
        expected += coefficient * np.einsum("pi,ij,pj->p", lagrange(x, a), function(x[:, None], y), lagrange(y, b))
    np.testing.assert_allclose(result.surrogate(a=a, b=b), expected, atol=1e-13)


def test_the_variance_does_not_come_from_negative_weights():
    result = gq.sparse_grid(gq.Model(lambda x: np.sum(x**2), {"x": [U] * 10}), level=1)
    assert (result.mean, result.variance) == pytest.approx((10 / 3, 8 / 9))
    assert result.kurtosis == pytest.approx(3 + (15 / 7 - 3) / 10)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_polynomial_of_mixed_inputs_agrees_with_the_gauss_grid(seed):
    c = np.random.default_rng(seed).normal(size=4)
    inputs = {"a": gq.Normal(1, 0.5), "b": gq.Gamma(shape=3, scale=1), "n": stats.binom(4, 0.3)}
    model = gq.Model(lambda a, b, n: (c[0] + c[1] * a + c[2] * b + c[3] * n) ** 3, inputs)
    found, expected = gq.sparse_grid(model, rtol=1e-10), gq.nipc(model, level=7, structure="full")
    for field in ("mean", "std", "skewness", "kurtosis", "sobol_first", "sobol_total"):
        assert getattr(found, field) == pytest.approx(getattr(expected, field), rel=1e-8, abs=1e-10)


def test_subgrids_that_the_graph_rules_out_are_not_run():
    model = gq.Model(lambda x, unused: np.sum(np.exp(x)) + x[0] * x[1], {"x": [U] * 39, "unused": U})
    result = gq.sparse_grid(model, level=2)
    assert result.cost.points == 3281 and result.fidelities[0]["runs"] == 1 + 39 * 4 + 4
    assert result.sobol_total["unused"] == 0


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("kappa", [0, 0.5, 1])
def test_ishigami_is_zero_at_the_centre_and_has_an_input_that_never_acts_alone(opaque, kappa):
    solver = gq.external(ishigami) if opaque else ishigami
    result = gq.sparse_grid(gq.Model(lambda x1, x2, x3: solver(x1, x2, x3), ISHIGAMI), rtol=1e-6, kappa=kappa)
    variance = 49 / 8 + np.pi**4 / 50 + np.pi**8 / 1800 + 0.5
    assert abs(result.std - variance**0.5) <= result.std_error + 1e-14 <= 1e-6 * result.std
    assert result.sobol_interaction("x1", "x3") == pytest.approx(0.2436837, abs=1e-6)
    assert result.settings["converged"] and result.cost.points < 400


@pytest.mark.parametrize(
    ("function", "inputs", "variance"),
    [
        (lambda x: x[0] * x[1], 2, 1 / 9),
        (lambda x: np.prod(x[:5]) + x[7], 20, 3**-5 + 1 / 3),
        (lambda x: np.sin(2 * np.pi * x[0]) ** 2 * x[1], 2, 1 / 8),
        (lambda x: x[0] * (x[0] ** 2 - 1) * (x[0] ** 2 - 0.5), 1, 1 / 11 - 1 / 3 + 13 / 28 - 3 / 10 + 1 / 12),
        (lambda x: x[0] + x[1] + x[2] + 0.1 * x[0] * x[1] * x[2], 3, 1 + 0.01 / 27),
        (lambda x: x[0] * np.exp(x[1] + x[2]), 3, (np.sinh(2) / 2) ** 2 / 3),
    ],
)
def test_a_black_box_that_vanishes_on_the_first_subgrids(function, inputs, variance):
    assert gq.sparse_grid(black_box(function, [U] * inputs), rtol=1e-6).variance == pytest.approx(variance, rel=2e-6)


@pytest.mark.parametrize(
    ("function", "distribution", "mean", "variance"),
    [
        (lambda x: x, gq.Normal(10, 0.1), 10, 0.01),
        (lambda x: 1e9 + x, UNIT, 1e9 + 0.5, 1 / 12),
        (lambda x: 1e-150 * np.exp(x), UNIT, 1e-150 * (np.e - 1), 1e-300 * ((np.e**2 - 1) / 2 - (np.e - 1) ** 2)),
        (lambda x: 1 / x, gq.LogNormal(mu=0, sigma=1), np.exp(0.5), np.e * (np.e - 1)),
        (lambda x: x, gq.Normal(0, 1).truncated(-1, 2), 0.2296371790913, 0.5197625392115),
        (lambda x: x, gq.Triangular(0, 0.3, 1), 13 / 30, 0.79 / 18),
        (lambda x: np.where(x == 2, 1.0, 0.0), stats.randint(1, 4), 1 / 3, 2 / 9),
        (lambda x: x, stats.bernoulli(0.5), 0.5, 0.25),
        (lambda x: 0.5**x, stats.poisson(3), np.exp(-1.5), np.exp(-2.25) - np.exp(-3)),
        (lambda x: np.exp(-10 * x**2), U, 0.28024739, 0.11962776),
    ],
)
def test_hard_inputs(function, distribution, mean, variance):
    result = gq.sparse_grid(gq.Model(function, {"x": distribution}), rtol=1e-6)
    assert (result.mean, result.variance) == pytest.approx((mean, variance), rel=2e-6, abs=0)


def test_correlated_inputs():
    inputs = {"a": gq.Normal(0, 1), "b": gq.Gamma(shape=9, scale=1)}
    model = gq.Model(lambda a, b: a + b, inputs, correlation={("a", "b"): 0.6})
    result = gq.sparse_grid(model, rtol=1e-6)
    assert result.variance == pytest.approx(gq.nipc(model, level=20).variance, rel=1e-6)
    assert result.surrogate(a=0.5, b=10.0) == pytest.approx(10.5, rel=1e-5)
    assert gq.sparse_grid(model.with_inputs(b=gq.Normal(0, 1)), level=1).variance == pytest.approx(3.2)


def test_vector_constant_and_noisy_outputs():
    def function(a, b):
        return {"v": np.array([a, 2 * b, 5, np.sin(a + b) ** 2 + np.cos(a + b) ** 2 - 1]), "c": 192.53}

    result = gq.sparse_grid(gq.Model(function, {"a": UNIT, "b": UNIT}))
    assert result.sobol_first_aggregated["v"] == pytest.approx({"a": 0.2, "b": 0.8})
    assert result.std["c"] == 0 and math.isnan(result.sobol_first["c"]["a"]) and result.cost.points < 100
    assert gq.sparse_grid(gq.Model(lambda a: 2 * a, {"a": 3.0})).mean == 6


def test_the_worst_output_drives_refinement_whatever_its_scale():
    model = gq.Model(lambda a, b: {"big": 1e12 * a, "small": 1e-12 * np.exp(3 * b)}, {"a": U, "b": U})
    levels = gq.sparse_grid(model, budget=25).subgrids["level"].max(axis=0)
    assert levels.tolist() == [2, 4]


def test_kappa_weighs_the_mean_against_the_variance():
    model = gq.Model(lambda odd, even: 2 + np.sin(2 * odd) + 0.2 * np.cos(2 * even), {"odd": U, "even": U})
    levels = [gq.sparse_grid(model, budget=7, kappa=kappa).subgrids["level"].max(axis=0).tolist() for kappa in (0, 1)]
    assert levels == [[2, 1], [1, 2]]


def test_history_tails_and_saving():
    result = gq.sparse_grid(gq.Model(lambda a, b: np.exp(a + b), dict.fromkeys("ab", gq.Normal(0, 0.3))), rtol=1e-7)
    history, law = result.history, stats.lognorm(0.3 * 2**0.5)
    assert np.all(np.diff(history["work"]) > 0) and history["work"][-1] == result.work
    assert history["error"][0] > 0.1 and history["error"][-1] <= 1e-7
    assert result.quantile(0.9, samples=2**14) == pytest.approx(law.ppf(0.9), rel=3e-3)
    assert result.density(1.2, samples=2**14) == pytest.approx(law.pdf(1.2), rel=3e-2)
    assert result.skewness == pytest.approx(law.stats("s"), rel=1e-4)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.std == result.std and copy.fidelities == result.fidelities
    with pytest.raises(gq.InputError, match="store="):
        gq.sparse_grid(gq.Model(lambda a: a, {"a": U}), resume=copy)


def test_shape_moments_of_many_inputs_are_exact_and_those_of_a_high_degree_are_refused():
    result = gq.sparse_grid(gq.Model(lambda x: x.sum() ** 2, {"x": [gq.Normal(0, 1)] * 12}), level=2)
    assert (result.skewness, result.kurtosis) == pytest.approx((8**0.5, 15))  # chi-squared
    with pytest.warns(gq.GraphUQWarning, match="not smooth"):
        result = gq.sparse_grid(gq.Model(lambda x: abs(x), {"x": U}), level=8)
    with pytest.raises(gq.NotComputedError, match="too large"):
        _ = result.skewness


@pytest.mark.parametrize(
    ("function", "distributions", "mean", "variance"),
    [
        (lambda x: x[0] + 100 * x[1] * x[2], [U, RARE, RARE], 0.04, 1 / 3 + 4 - 0.04**2),
        (lambda x: x[0] * (1 + x[1]), [RARE, U], 0.02, 0.02 * 4 / 3 - 0.02**2),
        (lambda x: x.sum() + 1e3 * np.prod(x), [RARE] * 3, 0.068, 0.0588 + 8 + 0.048 - 0.068**2 + 0.06**2),
        (lambda x: (1 - x[0]) * x[1], [stats.bernoulli(0.98), stats.poisson(0.01)], 2e-4, 0.02 * 0.0101 - 4e-8),
    ],
)
def test_rare_values_of_discrete_inputs_that_act_only_together(function, distributions, mean, variance):
    result = gq.sparse_grid(black_box(function, distributions))
    assert (result.mean, result.variance) == pytest.approx((mean, variance))


def test_a_misfit_is_judged_again_when_the_budget_ends():
    with pytest.warns(gq.GraphUQWarning, match="shows more than the grid"):
        result = gq.sparse_grid(black_box(lambda x: np.cos(2 * np.pi * x).prod(), [U, U]), budget=80)
    misfit = 1.5  # of the grid's cos + cos - 1. The errors are its upper confidence bound, from a few points.
    assert abs(result.mean) < result.mean_error < 1.5 * misfit
    assert abs(result.std - 0.5) < result.std_error < 1.5 * misfit


@pytest.mark.parametrize(
    ("model", "options", "messages"),
    [
        (gq.Model(ishigami, ISHIGAMI), {"rtol": 1e-8, "budget": 90}, ["did not converge.*past the budget of 90"]),
        (gq.Model(ishigami, ISHIGAMI), {"budget": 5}, ["never varied x3"]),
        (gq.Model(ishigami, ISHIGAMI), {"budget": 20}, ["uses x2, x3, but the grid shows no effect"]),
        (gq.Model(lambda a, b: a * b, {"a": U, "b": U}), {"level": 1}, ["uses a, b, but the grid shows no effect"]),
        (gq.Model(lambda a, b: {"s": a + b, "p": a * b}, {"a": U, "b": U}), {"level": 1}, ["uses a, b, but"]),
        (gq.Model(lambda a, b: {"s": a + b, "p": a * b}, {"a": U, "b": U}), {"budget": 8}, ["uses a, b, but"]),
        (gq.Model(lambda x: x[0] + x[1] * x[2], {"x": [U] * 3}), {"level": 1}, [r"uses x\[1\], x\[2\], but"]),
        (black_box(lambda x: x.sum() + 5 * x.prod(), [U] * 3), {"budget": 25}, ["no room to check"]),
        (gq.Model(lambda x: np.where(x > 0.3, 1, 0), {"x": U}), {}, ["most nodes", "x passes through a comparison"]),
        (gq.Model(lambda x: np.where(x > 2.5, 1, 0), {"x": gq.Normal(0, 1)}), {}, ["did not converge", "not smooth"]),
        (black_box(lambda x: abs(x[0] - 0.3), [U]), {"budget": 100}, ["decay slowly"]),
        (gq.Model(lambda x: 1e9 + np.exp(x), {"x": U}), {"rtol": 1e-12}, ["rounding errors"]),
        (gq.Model(lambda x: x, {"x": stats.t(3)}), {"level": 2}, ["'x' has no finite moments"]),
        (black_box(np.prod, [U] * 14), {}, ["no affordable subgrid"]),
    ],
)
def test_a_doubtful_study_says_so(model, options, messages):
    with pytest.warns(gq.GraphUQWarning) as caught:
        result = gq.sparse_grid(model, **options)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    for warning, message in zip(result.warnings, messages, strict=True):
        assert re.search(message, warning)


def test_a_failed_point_is_named_with_its_line():
    with pytest.raises(gq.EvaluationError, match=r"(?s)at 2 of 5 points, such as x=-0\.41.*np\.sqrt\(x\)"):
        gq.sparse_grid(gq.Model(lambda x: np.sqrt(x), {"x": gq.Normal(1, 1)}), level=2)
    with pytest.raises(gq.EvaluationError, match="nodes at the ends"):
        gq.sparse_grid(gq.Model(lambda x: np.log(x), {"x": UNIT}))
    with pytest.raises(gq.ConvergenceError, match=r"x=-1\.0"):
        gq.sparse_grid(gq.Model(lambda x: gq.solve(lambda y: y**2 - x - 0.5, 1.0), {"x": U}), level=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"level": 2, "budget": 10}, gq.InputError, "not both"),
        ({"level": -1}, gq.InputError, "whole number"),
        ({"budget": math.nan}, gq.InputError, "positive"),
        ({"budget": 0.5}, gq.InputError, "Not even one run"),
        ({"rtol": 2}, gq.InputError, "rtol"),
        ({"kappa": 1.5}, gq.InputError, "kappa"),
        ({"resume": "runs.db"}, gq.InputError, "resume takes"),
        ({"level": 7}, gq.LimitError, "give budget="),
        ({"level": 10**9}, gq.InputError, "nodes end at level"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        gq.sparse_grid(gq.Model(lambda x: np.exp(x.sum()), {"x": [U] * 40}), **options)


def test_leja_nodes_for_uniform_inputs_are_exact_to_their_degree_and_never_mix_with_others():
    model = gq.Model(lambda a, b: a**4 + a * b, dict.fromkeys("ab", gq.Uniform(0, 1)))
    result = gq.sparse_grid(model, level=2, nodes="leja")
    assert result.mean == pytest.approx(0.45)
    assert result.variance == pytest.approx(1 / 9 + 1 / 9 + 1 / 6 - 0.45**2)
    with pytest.raises(gq.InputError, match="has nodes='leja'"):
        gq.sparse_grid(model, level=3, resume=result)
    with pytest.raises(gq.InputError, match="'clenshaw_curtis' or 'leja'"):
        gq.sparse_grid(model, nodes="gauss")
