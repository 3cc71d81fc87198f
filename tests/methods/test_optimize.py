"""`optimize`, against optima that are known in closed form."""

import json
import math

import numpy as np
import pytest

import graphuq as gq
from graphuq.backends.code import PlanCode
from graphuq.cli import main

BOWL = gq.Model(lambda x, size: (size - x) ** 2, {"x": gq.Normal(1, 0.5), "size": 3.0})
SIZE = {"size": (-2, 4)}


def mean(r):
    return r.mean


def test_an_interior_optimum_and_its_result(tmp_path):
    result = gq.optimize(BOWL, design=SIZE, minimize=lambda r: r.mean + 2 * r.std)
    assert result.design == pytest.approx({"size": 1}, abs=1e-5) and result.settings["converged"]
    assert (result.mean, result.std, result.objective) == pytest.approx((0.25, 0.125**0.5, 0.25 + 0.5**0.5))
    assert result.mean_gradient["size"] == pytest.approx(0, abs=1e-4) and result.mean_error < 1e-12
    assert result.history["level"][-1] > result.history["level"][0] and result.history["objective"][0] > 8
    assert result.quantile(0.5) == pytest.approx(0.25 * 0.454936, rel=0.01)
    result.save(tmp_path / "best.npz")
    result.report(tmp_path / "best.html")
    assert gq.load(tmp_path / "best.npz").design == result.design
    assert all(text in (tmp_path / "best.html").read_text() for text in ("History of optimize", "Optimum"))


def test_a_portfolio_of_fifty():
    """The least variance for a given mean has weights in proportion to mean over variance."""
    means, stds = np.linspace(1, 2, 50), np.linspace(0.5, 0.2, 50)
    inputs = {"gains": list(map(gq.Normal, means, stds)), "weights": np.full(50, 0.02)}
    model = gq.Model(lambda gains, weights: gains @ weights, inputs)
    goals = {"minimize": lambda r: r.variance, "subject_to": [lambda r: r.mean - 1]}
    result = gq.optimize(model, design={"weights": (0, 0.1)}, level=2, structure="full", **goals)
    np.testing.assert_allclose(result.design["weights"], means / stds**2 / np.sum((means / stds) ** 2), atol=1e-5)
    assert result.constraints == [pytest.approx(0, abs=1e-9)]


def test_bounds_and_constraints_on_arrays_and_on_the_design():
    model = gq.Model(
        lambda x, a, b: {"cost": a + 3 * b, "load": np.stack([x / a, x / b])}, {"x": gq.Uniform(0, 2), "a": 5, "b": 9}
    )
    limits = [lambda r: 1 - r.mean["load"] - r.std["load"], lambda r: r.design["a"] - r.design["b"] - 1]
    result = gq.optimize(model, design={"a": (1, 6), "b": (2, 6)}, minimize=lambda r: r.mean["cost"], subject_to=limits)
    assert result.design == {"a": pytest.approx(3), "b": 2}
    assert result.constraints[0] == pytest.approx(1 - (1 + 3**-0.5) / np.array([3, 2]))


def test_it_traces_and_compiles_once(monkeypatch):
    calls, plans, create = [], [], PlanCode.__init__
    monkeypatch.setattr(PlanCode, "__init__", lambda self, plan: plans.append(1) or create(self, plan))
    solver = gq.external(math.cosh, cost=1e-3)

    def optimum(start):
        plans.clear()
        model = gq.Model(lambda x, size: solver(size - x) * math.exp(0 * size), {"x": gq.Uniform(0, 1), "size": start})
        result = gq.optimize(model, design=SIZE, minimize=lambda r: calls.append(1) or r.mean, level=4)
        assert result.design["size"] == pytest.approx(0.5, abs=1e-4)
        return len(result.history["study"]), len(plans)

    (few, plans_for_few), (many, plans_for_many) = optimum(0.5), optimum(4.0)
    assert many > max(few, 5) and plans_for_many == plans_for_few <= 3


def test_a_branch_on_a_design_variable_is_followed():
    def function(x, size):
        return x + ((size - 1) ** 2 if size < 2 else 2 * size - 3)

    result = gq.optimize(gq.Model(function, {"x": gq.Normal(0, 1), "size": 3.0}), design=SIZE, minimize=mean)
    assert result.design["size"] == pytest.approx(1, abs=1e-5)


PEAKED = gq.Model(lambda x, size: np.exp(size * x) - 9 * size, {"x": gq.Normal(0, 1), "size": 0.1})


def test_the_level_is_raised_where_the_optimum_needs_it():
    result = gq.optimize(PEAKED, design={"size": (0, 3)}, minimize=mean, rtol=1e-2)
    size = result.design["size"]
    assert size * math.exp(size**2 / 2) == pytest.approx(9, rel=1e-4)


def test_a_level_that_is_too_low_is_reported():
    with pytest.warns(gq.GraphUQWarning, match="statistics change by .* at level 3"):
        assert not gq.optimize(PEAKED, design={"size": (0, 3)}, minimize=mean, level=2).settings["converged"]


def test_failures_are_reported():
    with pytest.warns(gq.GraphUQWarning, match=r"no design that meets the constraints: subject_to\[1\]"):
        gq.optimize(BOWL, design=SIZE, minimize=mean, subject_to=[mean, lambda r: 0.1 - r.mean])
    with pytest.warns(gq.GraphUQWarning, match="stopped short of an optimum"):
        gq.optimize(PEAKED, design={"size": (0, 3)}, minimize=mean, level=30, max_steps=1)
    model = gq.Model(lambda x, size: np.log(size + x), {"x": gq.Uniform(0, 1), "size": 3.0})
    with pytest.raises(gq.EvaluationError, match=r"At the design size=-2: The output is NaN"):
        gq.optimize(model, design=SIZE, minimize=mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": ["size"]}, "gives fixed inputs their bounds"),
        ({"design": {"x": (0, 1)}}, "is uncertain"),
        ({"design": {"size": (1, 0)}}, "the lower one first"),
        ({"design": {"size": (0, math.inf)}}, "two finite numbers"),
        ({"minimize": "mean"}, "take functions"),
        ({"minimize": lambda r: r.quantile(0.9)}, "but not quantile"),
        ({"minimize": lambda r: [r.mean, r.std]}, "must return a number"),
        ({"subject_to": [lambda r: r.mean < 2]}, "not a comparison"),
    ],
)
def test_mistakes_are_explained(changes, message):
    with pytest.raises(gq.InputError, match=message):
        gq.optimize(BOWL, **{"design": SIZE, "minimize": mean} | changes)


def test_no_design_near_the_examples_optimum_is_better():
    import robust_uav

    result = robust_uav.robust()
    best = np.hstack(list(result.design.values()))
    for move in np.random.default_rng(0).normal(0, 0.02, (20, len(best))):
        values = dict(zip(robust_uav.NAMES, np.minimum(best * (1 + move), [130] + [2] * 12).tolist(), strict=True))
        other = gq.nipc(robust_uav.BY_STATION.with_inputs(**values), 5, structure="full")
        assert robust_uav.shortfall(other) > result.objective or robust_uav.stall_margin(other) < 0


def test_on_the_command_line(tmp_path, capsys):
    (file := tmp_path / "bowl.py").write_text(
        "import graphuq as gq\n"
        "bowl = gq.Model(lambda x, size: (size - x) ** 2, {'x': gq.Normal(1, 0.5), 'size': 3.0})\n"
        "def cost(r): return r.mean\n"
        "def large(r): return r.design['size'] - 2\n"
    )
    options = ["--design", "size=-2:4", "--minimize", "cost", "--subject-to", "large", "--json"]
    assert main(["run", str(file), "--method", "optimize", *options]) == 0
    assert json.loads(capsys.readouterr().out)["design"] == pytest.approx({"size": 2})
    assert main(["run", str(file), "--gradient", "size", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mean_gradient"] == pytest.approx({"size": 4})


@pytest.mark.parametrize(
    ("function", "start", "bounds", "best"),
    [
        (lambda x: x + x**-3, 0.001, (0.001, 10), 3**0.25),
        (lambda x: np.exp(5 * x) + np.exp(-x), 9.0, (-10, 10), -np.log(5) / 6),
        (np.cos, 0.0, (-1, 4), np.pi),
    ],
)
def test_a_start_that_is_very_steep_or_level(function, start, bounds, best):
    model = gq.Model(lambda a, x: a * function(x), {"a": gq.Normal(1, 0.1), "x": start})
    assert gq.optimize(model, design={"x": bounds}, minimize=lambda r: r.mean).design["x"] == pytest.approx(best, 1e-4)


def test_a_variable_without_a_slope_is_named_and_the_bounds_are_kept():
    model = gq.Model(lambda a, x, n: a * x + np.floor(n), {"a": gq.Normal(1, 0.1), "x": 1.0, "n": 2.5})
    with pytest.warns(gq.GraphUQWarning, match="no slope in n,"):
        found = gq.optimize(model, design={"x": (0, 5), "n": (0, 5)}, minimize=lambda r: r.mean + r.design["x"] ** 0.5)
    assert found.design == {"x": 0, "n": 2.5}
