import functools
import itertools
import math

import numpy as np
import pytest
import reference_models
from air_taxi import air_taxi
from scipy import stats
from support import anova, legendre, line_of, model_of

import graphuq as gq
from graphuq.methods.chaos import folding


@functools.cache
def reference(name):
    return air_taxi if name == "air_taxi_scan" else gq.Model(*reference_models.MODELS[name])


@pytest.mark.parametrize(
    ("name", "level", "mean", "std"),
    [
        ("uav", 5, 17.233585291, 10.2280274272),
        ("air_taxi", 4, 59.6111424111, 0.757327583548),
        ("air_taxi_scan", 4, 59.6111424111, 0.757327583548),
        ("piston", 8, 0.462496236483, 0.139500542451),
    ],
)
def test_reference_values_on_the_full_grid(name, level, mean, std, backend):
    result = gq.nipc(reference(name), level, structure="full", backend=backend)
    assert (result.mean, result.std) == pytest.approx((mean, std), rel=1e-10)


def test_ishigami_indices_equal_their_closed_forms(backend):
    result = gq.nipc(reference("ishigami"), 20, backend=backend)
    first, second, joint = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    variance = first + second + joint
    assert (result.mean, result.variance) == pytest.approx((3.5, variance), rel=1e-12)
    assert list(result.sobol_first.values()) == pytest.approx(np.array([first, second, 0]) / variance, abs=1e-12)
    assert list(result.sobol_total.values()) == pytest.approx(
        np.array([first + joint, second, joint]) / variance, abs=1e-12
    )
    assert result.sobol_interaction("x1", "x3") == pytest.approx(joint / variance, abs=1e-12)
    assert result.sobol_interaction("x1", "x2", "x3") == pytest.approx(0, abs=1e-12)


def test_all_statistics_equal_their_definitions_with_a_level_per_input():
    def function(a, b, c):
        return np.exp(a * b) / (c + a * b * c**2)

    levels = {"a": 3, "b": 5, "c": 4}
    nodes, weights = zip(*(legendre(level, 0.5, 1.5) for level in levels.values()), strict=True)
    *moments, closed = anova(function(*np.ix_(*nodes)), weights)
    result = gq.nipc(model_of(function), levels, structure="full")
    assert [result.mean, result.variance, result.skewness, result.kurtosis] == pytest.approx(moments, rel=1e-12)
    for axis, name in enumerate("abc"):
        assert result.sobol_first[name] == pytest.approx(closed[axis,], abs=1e-13)
        assert result.sobol_total[name] == pytest.approx(1 - closed[tuple(sorted({0, 1, 2} - {axis}))], abs=1e-13)
    for i, j in itertools.combinations(range(3), 2):
        assert result.sobol_interaction("abc"[i], "abc"[j]) == pytest.approx(
            closed[i, j] - closed[i,] - closed[j,], abs=1e-13
        )
    np.testing.assert_allclose(
        result.surrogate(**dict(zip("abc", np.ix_(*nodes), strict=True))), function(*np.ix_(*nodes))
    )


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (gq.Normal(3, 2), stats.norm(3, 2)),
        (gq.Uniform(-1, 4), stats.uniform(-1, 5)),
        (gq.Exponential(mean=2), stats.expon(0, 2)),
        (gq.Gamma(shape=3, scale=2), stats.gamma(3, 0, 2)),
        (gq.Beta(2, 5, lower=1, upper=3), stats.beta(2, 5, 1, 2)),
        (gq.Weibull(shape=2, scale=3), stats.weibull_min(2, 0, 3)),
        (gq.Gumbel(location=1, scale=2), stats.gumbel_r(1, 2)),
        (stats.Binomial(n=12, p=0.3), stats.binom(12, 0.3)),
        (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
        (stats.poisson(3), stats.poisson(3)),
    ],
)
def test_the_moments_of_each_family(ours, scipys):
    mean, variance, skewness, excess = map(float, scipys.stats("mvsk"))
    for distribution in (ours, scipys):
        result = gq.nipc(model_of(lambda x: x, distribution), 4)
        found = [result.mean, result.variance, result.skewness, result.kurtosis]
        assert found == pytest.approx([mean, variance, skewness, excess + 3], rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("structure", ["designed", [["c", "a"], ["b"]]])
def test_designed_rules_recover_a_polynomial(structure):
    model = model_of(lambda a, b, c: 1 + 2 * a + 3 * a * c + b**3, gq.Normal(0, 1))
    result = gq.nipc(model, 4, structure=structure)
    assert (result.variance, result.unexplained_variance) == pytest.approx((4 + 9 + 15, 0))
    assert result.sobol_first == pytest.approx({"a": 4 / 28, "b": 15 / 28, "c": 0}, abs=1e-12)
    assert result.sobol_total == pytest.approx({"a": 13 / 28, "b": 15 / 28, "c": 9 / 28})
    assert result.surrogate(a=2, b=-1, c=0.5) == pytest.approx(7)
    assert (result.coefficient(a=1, c=1), result.coefficient(b=3), result.coefficient()) == pytest.approx(
        (3, 6**0.5, 1)
    )


def test_a_fixed_level_reports_the_variance_that_it_leaves_out():
    model = model_of(lambda a, b: np.exp(a + b), gq.Uniform(-1, 1))
    rule, result = gq.rule(model.inputs, 3, "designed"), gq.nipc(model, 3, structure="designed")
    residuals = model(**rule.nodes) - result.surrogate(**rule.nodes)
    assert 1e-4 < result.unexplained_variance == pytest.approx(residuals**2 @ rule.weights / result.variance)
    with pytest.warns(gq.GraphUQWarning, match="leaves out"):
        gq.nipc(model_of(lambda a, b: a**2 * b**2, gq.Uniform(-1, 1)), 4, structure="designed")


def test_a_failure_is_traced_to_its_first_operation(backend):
    def function(x, y):
        harmless = np.where(x > 9, np.log(x - 9), 0.0)

        def step(total, time):
            return total + np.sqrt(x - time), None

        return {"fine": x, "spoilt": np.sin(gq.scan(step, harmless, [-9.0, 0.0])[0]) * y}

    expected = rf"(?s)'spoilt' is NaN or infinite at 10 of 25 points, such as x=-1\.85.*sqrt.*line {line_of('np.sqrt')}"
    with pytest.raises(gq.EvaluationError, match=expected) as caught:
        gq.nipc(model_of(function, gq.Normal(1, 1)), 5, structure="full", backend=backend)
    assert caught.value.count == 10


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(scale):
    result = gq.nipc(model_of(lambda x: scale * x, gq.Normal(0, 1)), 3)
    assert (result.std / scale, result.kurtosis, result.sobol_first["x"]) == pytest.approx((1, 3, 1))


def test_a_model_with_no_uncertain_input():
    assert gq.nipc(gq.Model(lambda x: 2 * x, {"x": 1.5})).mean == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 3, "rtol": 1e-3}, "not both"),
        ({"rtol": 0}, "rtol is a fraction"),
        ({"rtol": "1e-3"}, "rtol is a fraction"),
        ({"threads": 0}, "threads must be"),
        ({"factorize": "yes"}, "factorize is True, False"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gq.InputError, match=message):
        gq.nipc(reference("ishigami"), **arguments)


class TestTolerance:
    TRUTH = (
        ("uav", 14),
        ("air_taxi_scan", 8),
        ("piston", {"mass": 12, "area": 20, "volume": 20, "stiffness": 16, "pressure": 7, "ambient": 3, "filling": 4}),
        ("wing_weight", 16),
        ("ishigami", 30),
    )

    @pytest.mark.parametrize(("name", "level"), TRUTH)
    def test_the_true_error_stays_within_rtol(self, name, level):
        truth = gq.nipc(reference(name), level, structure="full")
        for rtol in 10.0 ** -np.arange(3, 9):
            result = gq.nipc(reference(name), rtol=rtol)
            assert result.settings["converged"]
            assert (result.mean, result.std) == pytest.approx((truth.mean, truth.std), rel=rtol)
            assert result.std_error <= rtol * result.std

    def test_levels_rise_only_where_needed(self):
        levels = gq.nipc(model_of(lambda a, b, c: np.sin(20 * a) + b), rtol=1e-8).settings["level"]
        assert levels["a"] > 15 > 5 >= levels["b"] > levels["c"] == 1

    @pytest.mark.parametrize("edge", [0.31, 0.505, 0.97])
    def test_a_jump_stops_it_short_with_a_warning(self, edge):
        model = model_of(lambda x, y: np.where(x > edge, 1.0, 0.0) + 0.1 * y + x, gq.Uniform(0, 1))
        with pytest.warns(gq.GraphUQWarning, match="did not converge.*x passes through a comparison at test_nipc.py"):
            result = gq.nipc(model, rtol=1e-6)
        assert not result.settings["converged"]
        assert abs(result.mean - (1 - edge + 0.55)) <= result.mean_error < 0.01

    @pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-6])
    def test_a_singular_derivative_does_not_fool_it(self, rtol):
        result = gq.nipc(model_of(lambda x: np.sqrt(x), gq.Uniform(0, 1)), rtol=rtol)
        assert (result.mean, result.std) == pytest.approx((2 / 3, 18**-0.5), rel=3 * rtol)

    @pytest.mark.filterwarnings("ignore:The expansion of")
    def test_the_budget_stops_it_short(self):
        solver = gq.external(lambda a, b, c: math.sin(40 * a * b * c), cost=100.0)
        with gq.limits(design_seconds=1e-9), pytest.warns(gq.GraphUQWarning, match="refinement_seconds"):
            assert not gq.nipc(model_of(lambda a, b, c: solver(a, b, c))).settings["converged"]

    @pytest.mark.parametrize(
        ("function", "mean"),
        [
            (lambda x: gq.external(lambda x: x + 5 * (x > 0.96))(x), 0.7),
            (lambda x: np.arctan2(np.sin(3.25 * x), np.cos(3.25 * x)), 1.625 - 2 * np.pi * (1 - np.pi / 3.25)),
            (
                lambda x: gq.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 0.49 + 0.41 * x, s[1] + 1), (0, 0))[1],
                2.0244,
            ),
        ],
    )
    def test_a_jump_that_the_graph_does_not_show_is_found_off_the_grid(self, function, mean):
        with pytest.warns(gq.GraphUQWarning, match="did not converge"):
            assert gq.nipc(model_of(function, gq.Uniform(0, 1))).mean == pytest.approx(mean, rel=0.02)

    def test_a_narrow_feature_is_found_off_the_grid(self):
        result = gq.nipc(model_of(lambda x: x + np.exp(-(((x - 0.36) / 0.02) ** 2)), gq.Uniform(0, 1)))
        assert result.mean == pytest.approx(0.5 + 0.02 * math.sqrt(math.pi), rel=1e-4)

    def test_a_failure_off_the_grid_is_reported(self):
        with pytest.warns(gq.GraphUQWarning, match="about 0.01, x takes sqrt at test_nipc.py.* outside its domain"):
            gq.nipc(model_of(lambda x: x + 0 * np.sqrt(x - 0.01), gq.Uniform(0, 1)))
        with pytest.warns(gq.GraphUQWarning, match="failed at random points"):
            gq.nipc(model_of(lambda x: x + 0 * np.linalg.cholesky(np.eye(2) * (x - 0.01))[0, 0], gq.Uniform(0, 1)))

    def test_each_component_settles_on_its_own_scale_unless_it_is_noise(self):
        result = gq.nipc(model_of(lambda a, b: [2e11 * a, 1e-3 * np.sin(12 * b), (a + b) - a - b], gq.Uniform(0, 1)))
        assert result.mean[1] == pytest.approx(1e-3 * (1 - math.cos(12)) / 12, rel=1e-4)
        assert max(result.settings["level"].values()) < 30

    def test_a_kink_does_not_send_the_first_nodes_far_into_a_tail(self):
        model = gq.Model(lambda x, y: np.maximum(np.sqrt(x), y), {"x": gq.Normal(100, 10), "y": gq.Uniform(0, 1)})
        assert gq.nipc(model).mean == pytest.approx(9.98738, rel=1e-5)

    def test_kurtosis_that_has_not_settled_is_flagged(self):
        result = gq.nipc(model_of(lambda x: x**4, gq.Normal(0, 1)))
        with pytest.warns(gq.GraphUQWarning, match="may not have settled"):
            _ = result.kurtosis
        assert "may not have settled" in str(result)

    def test_a_fixed_level_has_no_error_estimate(self):
        with pytest.raises(gq.NotComputedError, match="rtol"):
            _ = gq.nipc(reference("ishigami"), 3).mean_error


def test_a_streamed_grid_warns_of_what_its_total_indices_lack(monkeypatch):
    monkeypatch.setattr(folding, "LARGEST_TENSOR", 200)  # room for every polynomial, but not for the remainder
    model = model_of(lambda a, b, c, d: abs(np.sin(9 * a * b * c)) * (d - 0.5), gq.Uniform(0, 1))
    result = gq.nipc(model, 5, structure=[["a", "b", "c"], ["d"]], factorize=False)
    with pytest.warns(gq.GraphUQWarning, match="leaves out .* so its Sobol indices"):
        assert 0.01 < 1 - result.sobol_total["d"] <= result.unexplained_variance + 1e-12  # the true index is 1
