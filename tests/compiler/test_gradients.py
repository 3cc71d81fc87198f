"""Gradients as users and methods get them, and the Jacobian that `solve` uses."""

import math

import numpy as np
import pytest
from scipy import stats
from support import model_of

import graphuq as gq
from graphuq.compiler import Engine, ExecutionOptions, program_for, work_of
from graphuq.compiler.gradients import gradient_program
from graphuq.frontend.model import program_of
from graphuq.ir.graph import nested


def test_the_layout_is_by_output_and_then_by_input(backend):
    def wing(speed, loads, blades, chord, panels):
        return {"lift": chord * speed**2 * blades, "field": np.arange(panels) * loads[1] * speed}

    laws = {"speed": gq.Normal(3, 1), "loads": [gq.Uniform(0, 1)] * 2, "blades": stats.randint(2, 5)}
    evaluator = gq.compile(gq.Model(wing, laws | {"chord": 1.5, "panels": 3}), backend)
    found = evaluator.gradient(speed=[[1.0], [2.0]], loads=[0.25, 0.5], blades=[2, 3, 4])
    assert list(found["lift"]) == list(found["field"]) == ["speed", "loads[0]", "loads[1]", "chord"]
    assert found["lift"]["chord"].tolist() == [[2, 3, 4], [8, 12, 16]]
    assert found["lift"]["speed"][1].tolist() == [12, 18, 24]
    assert found["field"]["loads[1]"][1, 0].tolist() == [0, 2, 4]
    assert found["field"]["loads[0]"].shape == (2, 3, 3) and not found["field"]["loads[0]"].any()
    assert evaluator.gradient(speed=[], loads=[0, 0], blades=2)["field"]["chord"].shape == (0, 3)


def test_a_root_is_differentiated_implicitly(backend):
    evaluator = gq.compile(model_of(lambda a: gq.solve(lambda x: x**2 - a, 2.0)), backend)
    assert evaluator.gradient(a=4.0) == {"a": 0.25}
    with pytest.raises(gq.ConvergenceError, match=r"a=-1\.0"):
        evaluator.gradient(a=[4.0, -1.0])


def test_the_derivative_of_a_nan_is_nan():
    found = gq.compile(model_of(lambda a, b: np.log(a) + b)).gradient(a=[-1.0, 2.0], b=1.0)
    np.testing.assert_array_equal([found["a"], found["b"]], [[np.nan, 0.5], [np.nan, 1]])


def test_a_branch_that_was_not_traced_is_followed():
    evaluator = gq.compile(model_of(lambda a: math.sqrt(a) if a < 50 else a * a))
    assert evaluator.gradient(a=[4.0, 100.0])["a"].tolist() == [0.25, 200]


def test_fixed_floats_that_had_to_be_plain_are_named():
    model = gq.Model(lambda a, terms: sum(a**k for k in range(int(terms))), {"a": gq.Normal(0, 1), "terms": 3.0})
    with pytest.warns(gq.GraphUQWarning, match="no entry for terms"):
        assert gq.compile(model).gradient(a=2.0) == {"a": 5}


def test_a_method_gets_gradients_through_the_copula():
    inputs = {"a": gq.Uniform(1, 2), "b": stats.gamma(3), "c": stats.weibull_min(2), "d": gq.Triangular(0, 1, 3)}
    correlation = {("a", "b"): 0.5, ("b", "c"): -0.3, ("c", "d"): 0.2}
    model = gq.Model(lambda a, b, c, d: {"x": a * b + c, "y": np.stack([d, a / c])}, inputs, correlation=correlation)
    points = np.array([[0, 0, 0, 0], [1, -2, 0.5, 1.5], [-1, 6, -3, -1]], float)
    with Engine(model, ExecutionOptions(), independent=True).running() as engine:
        values, slopes = engine.gradients_at(points)
        np.testing.assert_array_equal(values, engine.at_rows(points))
        for variable, step in enumerate(1e-5 * np.eye(4)):
            expected = (engine.at_rows(points + step) - engine.at_rows(points - step)) / 2e-5
            np.testing.assert_allclose(slopes[..., variable], expected, rtol=1e-6, atol=1e-9)


def test_a_solver_is_differenced_in_its_own_arguments():
    runs = []
    solver = gq.external(lambda x, count: runs.append(x) or math.exp(x) * count, integers=["count"])
    model = gq.Model(lambda v, n: solver(np.sum(v), n), {"v": [gq.Normal(0, 1)] * 30, "n": 2.0})
    evaluator = gq.compile(model)
    for total, count in ((0.6, 3), (1e-17, 5), (0.0, 3)):  # near zero, the first step is lost and is widened
        runs.clear()
        found = evaluator.gradient(v=np.eye(30)[0] * total)
        assert found["v[7]"] == pytest.approx(2 * math.exp(total), rel=1e-7) and found["n"] == 0
        assert len(runs) == count


def test_a_field_is_differenced_along_the_few_inputs_that_move_it():
    runs, places = [], np.linspace(0, 1, 200)
    solver = gq.external(lambda field: runs.append(1) or np.sum(field**3))
    evaluator = gq.compile(model_of(lambda a, b: solver(a * places + b)))
    runs.clear()
    found = evaluator.gradient(a=2.0, b=1e-3)
    assert found["a"] == pytest.approx(np.sum(3 * (2 * places + 1e-3) ** 2 * places), rel=1e-7)
    assert len(runs) == 5


def test_a_solver_is_not_run_on_a_branch_that_is_not_taken():
    solver = gq.external(math.sqrt)
    evaluator = gq.compile(model_of(lambda a, b: solver(a - 1) * b if a > 1 else b))
    found = evaluator.gradient(a=[0.5, 5.0], b=3.0)
    np.testing.assert_allclose([found["a"], found["b"]], [[0, 0.75], [1, 2]], rtol=1e-7)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_declared_gradient_is_used(vectorized, tmp_path):
    def beam(width, *, stiffness, area):
        return np.stack([width * stiffness, area**2], axis=-1)

    def slopes(width, *, stiffness, area):
        runs.append(width)
        pairs = (stiffness, 0 * area), (width, 0 * area), (0 * area, 2 * area)
        return tuple(np.stack(pair, axis=-1) for pair in pairs)

    runs, solver = [], gq.external(beam, shape=(2,), vectorized=vectorized, gradient=slopes, identity="beam")
    model = model_of(lambda a, b, c: solver(a, area=c, stiffness=b) @ np.array([1.0, 10.0]))
    for _ in range(2):
        assert gq.compile(model, store=tmp_path / "runs.db").gradient(a=2.0, b=3.0, c=4.0) == {"a": 3, "b": 2, "c": 80}
    assert len(runs) == 1


def test_a_gradient_of_the_wrong_kind_or_size_is_refused():
    with pytest.raises(gq.InputError, match="gradient is a function"):
        gq.external(math.hypot, gradient=True)
    solver = gq.external(math.hypot, gradient=lambda x, y: x)
    with pytest.raises(gq.SolverError, match="hypot's gradient failed"):
        gq.compile(model_of(lambda a, b: solver(a, b))).gradient(a=1.0, b=2.0)


def operations(function):
    return {node.op for node in nested(program_for(model_of(function)).graph.nodes)}


def test_solve_has_an_exact_jacobian_unless_the_model_has_a_solver():
    solver = gq.external(math.exp)

    def root(a, of=lambda x: x):
        return gq.solve(lambda x: np.sin(of(x)) + 2 * x - a, 0.0)

    assert "cos" in operations(lambda a: root(a))
    assert "cos" not in operations(lambda a, b: root(a) + solver(b))
    assert "cos" not in operations(lambda a: solver(root(a)))
    assert "cos" not in operations(lambda a: root(a, solver))
    assert "cos" not in operations(lambda a: gq.scan(lambda x, _: (root(solver(x)), None), a, length=2)[0])


@pytest.mark.parametrize("residual", [np.square, np.sqrt, lambda x: np.floor(x * 1e3) / 1e3, np.cbrt])
def test_solve_takes_differences_where_the_exact_slope_is_zero_or_infinite(residual, backend):
    model = model_of(lambda a: gq.solve(lambda x: residual(x) - a, 0.0, atol=1e-12))
    assert residual(gq.compile(model, backend)(a=[0.5, 2.0])) == pytest.approx([0.5, 2.0], abs=1e-9)


def test_all_derivatives_take_a_few_times_the_work_of_the_model():
    import air_taxi
    import reference_models

    for model in (gq.Model(reference_models.piston, reference_models.PISTON), air_taxi.air_taxi):
        derived = gradient_program(program_of(model), range(len(model.inputs)))
        assert work_of(derived) <= 5 * work_of(program_for(model))


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("summed", [False, True])
def test_a_root_along_a_grid_that_starts_at_zero(count, summed):
    grid = np.linspace(0, 1, count)
    total = np.sum if summed else lambda values: values
    model = gq.Model(lambda a, b: total(np.sqrt(a * b * grid)), {"a": gq.Uniform(1, 5), "b": gq.Uniform(1, 5)})
    assert gq.compile(model).gradient(a=4, b=1)["a"] == pytest.approx(total(np.sqrt(grid)) / 4)
