import math
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import reference_models
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import legendre, line_of

import graphuq as gq
from graphuq.backends import stream
from graphuq.methods.chaos import folding

UNIT = gq.Uniform(0, 1)
X, W = legendre(8)
TRUNCATION = folding._Truncation
A = np.linspace(0.2, 3, 100)


def wide(function, count=100, distribution=UNIT):
    return gq.Model(function, {"x": [distribution] * count})


def assert_same(found, expected, tolerance=1e-9):
    assert np.all(abs(found.mean - expected.mean) <= tolerance * expected.std + 1e-14 * abs(expected.mean))
    for field in ("std", "skewness", "kurtosis"):
        np.testing.assert_allclose(
            getattr(found, field), getattr(expected, field), rtol=tolerance, atol=tolerance * (field != "std")
        )
    for field in ("sobol_first", "sobol_total"):
        np.testing.assert_allclose(*(list(getattr(r, field).values()) for r in (found, expected)), atol=tolerance)


def test_wing_weight_at_level_10():
    model = gq.Model(*reference_models.MODELS["wing_weight"])
    result = gq.nipc(model, 10, structure="full")
    assert (result.cost.points, result.cost.operations < 5000) == (10**10, True)
    assert (round(result.mean, 6), round(result.std, 5)) == (268.075237, 48.08249)
    assert_same(
        gq.nipc(model, 4, structure="full", factorize=True),
        coarse := gq.nipc(model, 4, structure="full", factorize=False),
    )
    assert_same(result, coarse, tolerance=5e-3)


@pytest.mark.parametrize(
    "factors",
    [
        lambda x, a=A: (abs(4 * x - 2) + a) / (1 + a),
        lambda x, a=A: 1 / (a**-2 + (x - 0.3) ** 2),
    ],
    ids=["g-function", "product peak"],
)
def test_products_of_100_factors(factors):
    assert_product(gq.nipc(wide(lambda x: np.prod(factors(x))), 8), factors(X[:, None]))


def test_genz_gaussian():
    result = gq.nipc(wide(lambda x: np.exp(-np.sum(A**2 * (x - 0.4) ** 2))), 8)
    assert_product(result, np.exp(-(A**2) * (X[:, None] - 0.4) ** 2))


def assert_product(result, table):
    first, second, third = (W @ table**power / (W @ table) ** power for power in (1, 2, 3))
    mean, ratio = np.prod(W @ table), np.prod(second) - 1
    assert result.settings["factorized"] == ["output"]
    assert (result.mean / mean, result.variance / mean**2) == pytest.approx((1, ratio), rel=1e-11)
    assert result.skewness == pytest.approx((np.prod(third) - 3 * ratio - 1) / ratio**1.5, rel=1e-8)
    np.testing.assert_allclose(list(result.sobol_first.values()), (second - first) / ratio, rtol=1e-7, atol=1e-15)
    np.testing.assert_allclose(list(result.sobol_total.values()), (ratio + 1) * (1 - 1 / second) / ratio, rtol=1e-8)


def test_genz_oscillatory():
    result = gq.nipc(wide(lambda x: np.cos(0.7 + A @ x)), 8)
    once, twice = (np.prod(W @ np.exp(1j * n * A * X[:, None])) * np.exp(0.7j * n) for n in (1, 2))
    assert result.mean / once.real == pytest.approx(1, rel=1e-11)
    assert result.variance == pytest.approx(0.5 + twice.real / 2 - once.real**2, rel=1e-12)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_rosenbrocks_chain():
    link = 100 * (X - X[:, None] ** 2) ** 2 + (1 - X[:, None]) ** 2
    link_mean = W @ link @ W
    link -= link_mean
    as_first, as_second = link @ W, W @ link
    variance = 99 * W @ link**2 @ W + 2 * 98 * W @ (as_first * as_second)
    result = gq.nipc(wide(rosenbrock), 8)
    assert (result.mean, result.variance) == pytest.approx((99 * link_mean, variance), rel=1e-12)
    assert result.sobol_first["x[50]"] == pytest.approx(W @ (as_first + as_second) ** 2 / variance, rel=1e-10)
    assert result.sobol_interaction("x[3]", "x[5]") == pytest.approx(0, abs=1e-14)
    point = np.random.default_rng(0).random(100)
    assert result.surrogate(x=point) == pytest.approx(rosenbrock(point), rel=1e-11)


def test_operations_grow_linearly_with_the_inputs():
    counts = [gq.nipc(wide(rosenbrock, count), 8).cost.operations for count in (21, 41, 81)]
    assert counts[2] - counts[1] == 2 * (counts[1] - counts[0])


@pytest.mark.parametrize(
    ("function", "variance"),
    [
        (lambda x: 1e9 + np.sum(x), 30 / 12),
        (lambda x: 1e9 + np.prod(1 + 0 * x[1:]) * x[0], 1 / 12),
        (lambda x: (1e9 + np.sum(x[:15])) * (1 + 1e-9 * np.sum(x[15:])), 30 / 12),
        (lambda x: np.log(np.prod(np.exp(x) * 1e30)), 30 / 12),
        (lambda x: np.exp(np.sum(np.log(x[:2])) + np.sum(x[2:] * 0 + 900 * (-1.0) ** np.arange(28))), 1 / 9 - 1 / 16),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_offsets_and_huge_factors_do_not_spoil_the_variance(function, variance):
    assert gq.nipc(wide(function, 30), 6, structure="full").variance == pytest.approx(variance, rel=1e-6)


UNARY = [
    lambda a: -a,
    lambda a: a**2,
    lambda a: a**3 / 4,
    lambda a: 2.5 * a + 1,
    lambda a: np.exp(a / 4),
    lambda a: 1.5 ** (a / 2),
    np.sin,
    np.cos,
    lambda a: np.log(abs(a)),
    lambda a: abs(a) ** 0.7,
    lambda a: np.sqrt(a * a),
    np.cbrt,
    lambda a: 1 / a,
]
BINARY = [np.add, np.subtract, np.multiply, np.multiply, np.divide, lambda a, b: np.sum(a * b ** np.arange(2.0, 4))]
SEEDS = [
    lambda x: np.sum(x),
    lambda x: np.prod(x),
    lambda x: np.prod(x[1:]) / x[0],
    lambda x: x[1:] @ x[:-1],
    lambda x: np.sum(np.hypot(x[0], x[1:])),
    lambda x: np.prod(np.hypot(x[2], x)),
    lambda x: np.cumsum(x)[3],
    lambda x: np.tanh(x[0] * x[2] * x[4] * x[3]),
    lambda x: x[1] - 1.1,
    lambda x: -x[3],
]
expressions = st.recursive(
    st.sampled_from(SEEDS),
    lambda parts: st.one_of(
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), parts),
        st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), parts, parts),
    ),
    max_leaves=5,
)


@settings(max_examples=150)
@given(expressions, st.sampled_from(["full", [["x[3]", "x[0]"], ["x[1]"], ["x[2]"], ["x[4]"]]]))
@pytest.mark.filterwarnings("ignore:The expansion of", "ignore:.*takes the denominator", "ignore:.*its domain")
def test_random_programs_equal_the_plain_grid(function, structure):
    model = wide(function, 5, gq.Uniform(0.6, 1.4))
    try:
        plain = gq.nipc(model, 3, structure=structure, factorize=False)
    except gq.EvaluationError:
        with pytest.raises(gq.EvaluationError, match="NaN or infinite"):
            gq.nipc(model, 3, structure=structure, factorize=True)
        return
    assume(1e-5 * max(abs(plain.mean), 1) < plain.std < 1e4)  # else the grid's own rounding decides
    found = gq.nipc(model, 3, structure=structure, factorize=True)
    assert_same(found, plain, tolerance=1e-8)
    point, degrees = np.linspace(0.7, 1.3, 5), {"x[0]": 1, "x[2]": 2}
    assert found.surrogate(x=point) == pytest.approx(plain.surrogate(x=point), abs=1e-8 * plain.std)
    assert found.coefficient(**degrees) == pytest.approx(plain.coefficient(**degrees), abs=1e-8 * plain.std)


def test_array_outputs_dense_arrays_and_parameters():
    times = np.linspace(0, 1, 12)

    @gq.model(x=[gq.Normal(1, 0.1)] * 6, power=1.3)
    def response(x, power):
        early, late = np.exp(-times * x[0] * x[1]), np.sin(times * x[2] + x[3])
        return {
            "curve": early * late * x[4] + x[5],
            "area": early @ late * np.prod(x) ** power,
            "plain": np.tanh(x.sum()),
        }

    found, plain = (gq.nipc(response, 4, structure="full", factorize=choice) for choice in (True, False))
    assert found.settings["factorized"] == ["curve", "area"]
    for name in found.mean:
        np.testing.assert_allclose(found.std[name], plain.std[name], rtol=1e-11)
        np.testing.assert_allclose(found.sobol_total[name]["x[2]"], plain.sobol_total[name]["x[2]"], atol=1e-11)


def test_inputs_that_meet_far_apart_are_brought_together():
    result = gq.nipc(wide(lambda x: np.sum(x) + np.sum(np.maximum(x[:30], x[30:])), 60), 8, structure="full")
    pair = X + X[:, None] + np.maximum(X, X[:, None])
    assert result.variance == pytest.approx(30 * (W @ pair**2 @ W - (W @ pair @ W) ** 2))


def test_a_power_of_a_long_sum():
    result = gq.nipc(wide(lambda x: np.sum(x) ** 4, 50, gq.Normal(0, 1)), 5, structure="full")
    assert (result.mean, result.variance) == pytest.approx((3 * 50**2, 96 * 50**4), rel=1e-10)


def test_products_that_cancel_are_not_factorised():
    model = wide(lambda x: np.prod(x) - np.prod(x) + x[0], 12, gq.Uniform(100, 101))
    result = gq.nipc(model, 2, structure="full", factorize=True)
    assert (result.variance, result.settings["factorized"]) == (pytest.approx(1 / 12), [])


@pytest.mark.parametrize(
    ("function", "distribution", "level", "mean"),
    [
        (lambda x: (np.sum(x) - 301.5) ** 2, gq.Uniform(10, 10.1), 5, 30 * 0.01 / 12),
        (lambda x: np.var(x), UNIT, 8, 29 / 30 / 12),
        (lambda x: x @ np.eye(30) @ x, UNIT, 8, 10),
        (lambda x: np.sum(x**2), gq.Normal(0, 1), 100, 30),
    ],
)
def test_quadratic_forms(function, distribution, level, mean):
    assert gq.nipc(wide(function, 30, distribution), level, structure="full").mean == pytest.approx(mean, rel=1e-10)


def test_kurtosis_survives_negligible_weights():
    assert gq.nipc(wide(lambda x: np.sum(x**2), 30, gq.Normal(0, 1)), 100).kurtosis == pytest.approx(3 + 12 / 30)


def test_no_rule_is_designed_for_a_grid_that_will_be_refused(monkeypatch):
    monkeypatch.setattr("graphuq.quadrature.design.rules.search", None)
    with pytest.raises(gq.LimitError, match="cosh mixes"):
        gq.nipc(wide(lambda x: np.cosh(np.sum(x) / 100)), 8)


def test_the_growth_of_terms_is_capped():
    def function(x):
        return math.prod(np.sin(7 * x[i] * x[j]) for i in range(12) for j in range(i))

    with pytest.raises(gq.LimitError, match="terms grow to rank"):
        gq.nipc(wide(function, 12), 8, structure="full")


def test_a_failure_is_reported_without_the_grid():
    model = wide(lambda x: np.sqrt(np.prod(x)), 40, gq.Uniform(-0.1, 1))
    with pytest.raises(gq.EvaluationError, match=rf"(?s)at least.*sqrt.*line {line_of('np.sqrt')}"):
        gq.nipc(model, 8, structure="full")


def test_explain_says_when_it_applies_or_which_line_prevents_it():
    text = str(gq.analyze(wide(rosenbrock), 8))
    assert "its grid is never formed" in text
    blocked = str(gq.analyze(wide(lambda x: 2 * np.tanh(np.sum(x)), 6)))
    assert "tanh mixes all 6 of its inputs" in blocked
    assert f"line {line_of('np.tanh')}" in blocked


def test_a_tolerance_on_many_inputs():
    result = gq.nipc(wide(lambda x: np.exp(np.sum(x * A[:40]) / 5), 40), rtol=1e-8)
    assert result.mean == pytest.approx(np.prod(np.expm1(A[:40] / 5) / (A[:40] / 5)), rel=1e-8)


class TestStreaming:
    @pytest.fixture
    def tiny_windows(self, monkeypatch):
        def shrink(resident=stream.RESIDENT_BYTES):
            monkeypatch.setattr(folding, "LARGEST_TENSOR", 50)
            monkeypatch.setattr(folding, "_Truncation", lambda bases, _: TRUNCATION(bases, folding.STREAMED_TERMS))
            monkeypatch.setattr(stream, "WINDOW_ELEMENTS", 40)
            monkeypatch.setattr(stream, "RESIDENT_BYTES", resident)

        return shrink

    @pytest.mark.parametrize("resident", [0, 1e9])
    @pytest.mark.parametrize("structure", ["full", [["x[1]"], ["x[0]", "x[4]"], ["x[2]"], ["x[3]"]]])
    def test_it_equals_the_whole_grid(self, tiny_windows, resident, structure, backend):
        model = wide(lambda x: np.tanh(np.sin(x[1:].sum()) / 3 + x[0] * np.array([0.5, 1.0])) + 1e3, 5)
        whole = gq.nipc(model, 4, structure=structure)
        tiny_windows(resident)
        streamed = [gq.nipc(model, 4, structure=structure, backend=backend, threads=threads) for threads in (1, 3)]
        assert_same(streamed[0], whole, tolerance=1e-9 + whole.unexplained_variance.max())
        np.testing.assert_array_equal(*(result.sobol_total["x[2]"] for result in streamed))
        np.testing.assert_allclose(streamed[0].surrogate(x=[0.3] * 5), whole.surrogate(x=[0.3] * 5), rtol=1e-13)
        assert streamed[0].cost.by_operation["sin"] == whole.cost.by_operation["sin"] or not resident

    @pytest.mark.parametrize(("sharpness", "height"), [(1000, 1.0), (2000, 1.0), (5000, 1e-200), (5000, 1e200)])
    def test_a_peak_far_from_the_middle_window_keeps_its_moments(self, tiny_windows, sharpness, height, backend):
        def peak(x):
            return np.exp(-sharpness * (x[0] - 0.95) ** 2 + np.sin(x.sum()))

        nodes, weights = np.polynomial.legendre.leggauss(5)
        values = np.apply_along_axis(peak, 0, np.stack(np.meshgrid(*[(nodes + 1) / 2] * 4, indexing="ij")))
        mean = partial(np.einsum, "i,j,k,l,ijkl", *[weights / 2] * 4)
        deviations = values - mean(values)
        tiny_windows()
        result = gq.nipc(wide(lambda x: height * peak(x), 4), 5, structure="full", factorize=False, backend=backend)
        assert result.std / height == pytest.approx(mean(deviations**2) ** 0.5, rel=1e-9)
        assert result.kurtosis == pytest.approx(mean(deviations**4) / mean(deviations**2) ** 2, rel=1e-9)

    def test_a_cut_expansion_reports_what_it_leaves_out(self, tiny_windows, monkeypatch):
        model = wide(lambda x: np.log(1 + x.sum()), 5)
        whole = gq.nipc(model, 4, structure="full")
        tiny_windows()
        monkeypatch.setattr(folding, "STREAMED_TERMS", 30)
        cut = gq.nipc(model, 4, structure="full")
        assert cut.std == pytest.approx(whole.std, rel=1e-13)
        assert 0 < whole.sobol_total["x[0]"] - cut.sobol_total["x[0]"] <= cut.unexplained_variance < 1e-2

    def test_failures_are_found(self, tiny_windows):
        tiny_windows()
        with pytest.raises(gq.EvaluationError, match=r"(?s)at least.*log"):
            gq.nipc(wide(lambda x: np.log(4.5 - x.sum()), 5), 4, structure="full")
        with pytest.raises(gq.ConvergenceError, match=r"solve did not converge.*of 1,024 points"):
            gq.nipc(wide(lambda x: gq.solve(lambda y: y**2 + x.sum() - 4.5, 1.0), 5), 4, structure="full")

    @pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
    def test_100_million_points_stay_under_500_megabytes(self):
        script = """
import re, graphuq as gq, reference_models
result = gq.nipc(gq.Model(*reference_models.MODELS["piston"]), 14, structure="full")
print(result.mean, result.std, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
        directory = reference_models.__file__.removesuffix("reference_models.py")
        run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=directory, check=True)
        mean, std, kilobytes = map(float, run.stdout.split())
        assert (mean, std) == pytest.approx((0.462496236, 0.139500546), rel=1e-8)
        assert kilobytes < 500_000
