import math

import numpy as np
import pytest
from scipy import integrate, stats

import graphuq as gq
from graphuq import vv

RULES = ["gauss", "trapezoidal", "simpson"]


@pytest.mark.parametrize(
    ("rule", "reference", "order"), [("trapezoidal", integrate.trapezoid, 2), ("simpson", integrate.simpson, 4)]
)
def test_the_rules_have_their_orders(rule, reference, order):
    model, x = gq.Model(lambda x: np.exp(x), {"x": gq.Uniform(0, 1)}), np.linspace(0, 1, 33)
    results = [vv.integrate(model, count, rule=rule) for count in (33, 65, 129)]
    assert results[0].mean == pytest.approx(reference(np.exp(x), x), rel=1e-14)
    assert abs(results[0].mean - (math.e - 1)) < results[0].mean_error < 1e-3
    study = vv.grid_study([own.mean for own in results], cells=[32, 64, 128], dimensions=1, order=order)
    assert study.order_ratio == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("function", "distribution", "mean", "variance"),
    [
        (lambda x: x, gq.Normal(10, 0.1), 10, 0.01),
        (lambda x: 1e9 + x, gq.Uniform(0, 1), 1e9 + 0.5, 1 / 12),
        (lambda x: 1 / x, gq.LogNormal(mu=0, sigma=1), math.exp(0.5), math.e * (math.e - 1)),
        (lambda x: x, gq.Normal(0, 1).truncated(-1, 2), 0.2296371790913, 0.5197625392115),
        (lambda x: x, gq.Triangular(0, 0.3, 1), 13 / 30, 0.79 / 18),
        (lambda x: x, stats.beta(0.5, 0.5), 0.5, 0.125),
        (lambda x: x, gq.Discrete([1, 2, 3]), 2, 2 / 3),
        (lambda x: 192.53, gq.Normal(0, 1), 192.53, 0),
        (lambda x: 2 * x, 3.0, 6, 0),
    ],
)
def test_hard_cases(rule, function, distribution, mean, variance):
    result = vv.integrate(gq.Model(function, {"x": distribution}), 21 if rule == "gauss" else 201, rule=rule)
    assert result.mean == pytest.approx(mean, abs=1e-4, rel=0) and result.variance == pytest.approx(variance, rel=1e-4)
    mean_shown = next(line for line in str(result).splitlines() if line.startswith("output ")).split()[1]
    assert float(mean_shown) == pytest.approx(mean, abs=1e-3, rel=0)


def test_a_grid_computes_each_value_once(counted):
    solver, runs = counted(lambda a: a)
    inputs = {"a": gq.Normal(0, 1), "b": gq.Normal(0, 1), "idle": gq.Uniform(0, 1)}
    model = gq.Model(lambda a, b, idle: {"v": np.stack([solver(a) + b, 5.0])}, inputs, correlation={("a", "b"): 0.6})
    result = vv.integrate(model, {"a": 15, "b": 21, "idle": 3}, rule="trapezoidal")
    assert result.variance["v"] == pytest.approx([3.2, 0], rel=1e-6) and len(runs) == 15
    assert result.kurtosis["v"] == pytest.approx([3, math.nan], rel=1e-4, nan_ok=True)


def test_too_few_points_warn_and_bad_ones_are_refused():
    model = gq.Model(lambda x: np.sqrt(x), {"x": gq.Uniform(0, 1)})
    with pytest.warns(gq.GraphUQWarning, match="misses the mean or spread of 'x'"):
        vv.integrate(model, 3, rule="trapezoidal")
    for points, rule, message in ((4, "simpson", "odd"), (2, "trapezoidal", "3 or more"), (5, "boole", "one of")):
        with pytest.raises(gq.InputError, match=message):
            vv.integrate(model, points, rule=rule)
    with pytest.raises(gq.EvaluationError, match="sqrt"):
        vv.integrate(model.with_inputs(x=gq.Normal(1, 1)), 9, rule="simpson")
    with pytest.raises(gq.LimitError, match="points to evaluate"):
        vv.integrate(gq.Model(lambda x: x.sum(), {"x": [gq.Uniform(0, 1)] * 30}), 9, rule="simpson")


def test_a_discrete_input_with_more_values_than_points_is_not_called_exact():
    inputs = {"k": gq.Discrete(range(20))}
    result = vv.integrate(gq.Model(lambda k: np.exp(k / 5), inputs), 3, rule="simpson")
    assert 0.1 < abs(result.std - np.exp(np.arange(20) / 5).std()) < result.std_error
    with pytest.warns(gq.GraphUQWarning, match="between its values"):
        vv.integrate(gq.Model(lambda k: k + np.where(k == 7, 100, 0), inputs), 5, rule="trapezoidal")


@pytest.mark.parametrize("rule", ["trapezoidal", "simpson"])
def test_a_rare_branch_at_an_end_node_draws_a_warning(rule):
    model = gq.Model(lambda x: x + 1000 * (x > 0.999), {"x": gq.Uniform(0, 1)})
    with pytest.warns(gq.GraphUQWarning, match="x passes through a comparison.*can jump"):
        assert vv.integrate(model, 17, rule=rule).mean > 20  # it is 1.5
