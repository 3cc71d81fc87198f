"""Models as users write them: roots by SciPy, tables, rare branches, and solvers that fail far out in a tail."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import line_of

import graphuq as gq

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be traced")
NORMAL = gq.Normal(0, 1)


def test_a_sparse_grids_kurtosis_is_not_that_of_its_polynomial_beyond_the_nodes():
    solver = gq.external(lambda x: x + 0.3 * max(x - 0.5, 0), cost=1)
    values = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    values += 0.3 * np.maximum(values - 0.5, 0)
    with pytest.warns(gq.GraphUQWarning):
        result = gq.sparse_grid(gq.Model(lambda x: solver(x), {"x": NORMAL}), rtol=1e-5, budget=40, nodes="leja")
        assert result.skewness == pytest.approx(stats.skew(values), abs=0.05)
        assert result.kurtosis == pytest.approx(stats.kurtosis(values, fisher=False), abs=0.2)


def test_a_sparse_grid_keeps_the_exact_kurtosis_of_a_heavy_tail():
    result = gq.sparse_grid(gq.Model(lambda x: np.exp(x), {"x": NORMAL}), rtol=1e-10, nodes="leja")
    assert result.kurtosis == pytest.approx(math.e**4 + 2 * math.e**3 + 3 * math.e**2 - 3, rel=0.01)


@pytest.mark.parametrize("method", [gq.nipc, gq.sparse_grid])
@pytest.mark.parametrize("law", [gq.Normal(70, 10), gq.Normal(70, 10).truncated(-100, 200)])
def test_a_solver_that_fails_only_at_remote_nodes_ends_a_refinement_gently(method, law):
    root = gq.external(math.sqrt, cost=1e-4)
    options = {"nodes": "leja"} if method is gq.sparse_grid else {}
    with pytest.warns(gq.GraphUQWarning) as caught:
        result = method(gq.Model(lambda x: root(x - 10) + np.sin(x / 4), {"x": law}), rtol=1e-13, **options)
    assert any("outermost nodes, where x=" in str(warning.message) for warning in caught)
    truth = integrate.quad(lambda x: (math.sqrt(x - 10) + math.sin(x / 4)) * stats.norm.pdf(x, 70, 10), 10, 140)[0]
    assert abs(result.mean - truth) < result.mean_error


@pytest.mark.parametrize("method", [gq.nipc, gq.sparse_grid])
def test_a_solver_that_fails_at_likelier_nodes_is_still_an_error(method):
    root = gq.external(math.sqrt, cost=1e-4)
    with pytest.raises(gq.SolverError):
        method(gq.Model(lambda x: root(x + 3.5), {"x": NORMAL}), rtol=1e-13)


def test_a_call_that_is_cut_out_runs_once_a_point_among_guards():
    def function(a, b, c):
        if a > 9 or b > 9:
            return 0.0
        first = optimize.brentq(lambda x: x - a, -20, 20)
        return optimize.brentq(lambda x: x - first - b - c, -50, 50) if c < 9 else 0.0

    result = gq.monte_carlo(gq.Model(function, dict.fromkeys("abc", NORMAL)), 64)
    assert result.cost.external_calls == {"brentq": 2 * 64}


def test_a_call_that_fails_on_a_rare_path_leaves_the_rest_traced():
    def function(a):
        target = 3 * a if a > 4 else a
        return optimize.brentq(lambda x: x - target, -10, 10)

    with pytest.raises(gq.SolverError, match=r"^brentq failed"):
        gq.compile(gq.Model(function, {"a": NORMAL}))(a=[0.0, 5.0])


def test_study_traces_rare_branches_before_it_runs_a_solver():
    solver = gq.external(lambda x: x, cost=10)
    model = gq.Model(lambda x, y: solver(x) + (y if y < 3.7 else 3.7), {"x": NORMAL, "y": NORMAL})
    result = gq.study(model, rtol=0.01)
    assert not result.warnings and result.std == pytest.approx(2**0.5, rel=0.01)


def test_study_takes_a_grid_despite_branches_on_inputs_with_few_values():
    def function(x, female, kind):
        return math.exp(0.2 * x) * (0.85 if female else 1) * {0: 0.6, 1: 1.0, 2: 1.4}[kind]

    result = gq.study(gq.Model(function, {"x": NORMAL, "female": gq.Discrete([0, 1]), "kind": gq.Discrete([0, 1, 2])}))
    assert result.method == "nipc" and result.mean == pytest.approx(0.925 * math.exp(0.02), rel=1e-4)


def test_a_warning_from_inside_pandas_names_the_users_line_and_prints_on_several():
    def function(price):
        table = pd.DataFrame({"tonnes": [1.0, 2.0]})
        table["revenue"] = price * table.tonnes
        return table.revenue.sum()

    result = gq.nipc(gq.Model(function, {"price": gq.Uniform(1, 3)}), 2)
    assert result.mean == pytest.approx(6)
    assert f"line {line_of('= price *')}" in result.warnings[0] and "\\n" not in str(result)


def test_reliability_does_not_print_a_discrete_input_as_unimportant():
    model = gq.Model(lambda x, y, kind: x + y + 3 * kind, {"x": NORMAL, "y": NORMAL, "kind": gq.Discrete([0, 1])})
    result = gq.reliability(model, above=7)
    assert result.failure_probability == pytest.approx(stats.norm.sf(np.array([4, 7]) / 2**0.5).mean(), rel=0.15)
    assert ["kind", "1", "n/a"] in [line.split()[:3] for line in str(result).splitlines()]


def test_scipys_warning_about_a_traces_own_arrays_is_not_shown():
    def function(a):
        matrix = np.array([[a, 1.0], [1.0, 3.0]])
        if matrix.dtype == object:  # as SciPy does from 1.18 on
            warnings.warn("Calling eigh with arguments of dtype=object is deprecated", DeprecationWarning, stacklevel=1)
        return matrix.sum()

    with warnings.catch_warnings(action="error"):
        before = list(warnings.filters)
        assert gq.compile(gq.Model(function, {"a": NORMAL}, strict=True))(a=1.0) == 6
        assert warnings.filters == before
