"""What a newcomer tries first. Each gets the right number, or a message with a remedy that works."""

import numpy as np
import pandas
import pytest
from scipy import integrate, optimize

import graphuq as gq

INPUTS = {"rev": gq.Normal(100, 20), "delay": gq.Discrete({0: 0.5, 1: 0.25, 2: 0.25})}
TABLE, YEARS = np.array([1, 0.8, 0.5]), np.arange(5)
LOAD = gq.Gumbel(mean=5e4, std=1e4)


def decay(rev):
    return integrate.solve_ivp(lambda t, y: -y, (0, 1), [rev])


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda rev, delay: sum([1.0] * rev), "repeats the list(.|\n)*years >= delay"),
        (lambda rev, delay: rev * np.where(delay == "high", 1.4, 1), "scenario == 2"),
        (lambda rev, delay: optimize.brentq(lambda r: rev - r, 0, 1e3), "graphuq.solve"),
        (lambda rev, delay: np.roots(rev * TABLE), r"may be complex(.|\n)*\.real"),
        (lambda rev, delay: np.searchsorted(TABLE, rev), "Sort the table"),
        (lambda rev, delay: decay(rev).y[0, -1], r"graphuq.ode(.|\n)*shape=100"),
        (lambda rev, delay: gq.external(decay)(rev).y, "Wrap a function of your own"),
        (lambda rev, delay: gq.external(np.atleast_2d)(rev)[:, 0], "Wrap a function of your own"),
    ],
)
def test_what_cannot_be_traced(function, remedy):
    with pytest.raises(gq.TraceError, match=remedy):
        gq.nipc(gq.Model(function, INPUTS, strict=True), 3)


@pytest.mark.parametrize(
    ("function", "mean"),
    [
        (lambda rev, delay: sum(([0] * delay + [rev] * 5)[:5]), 100 * (5 - 0.75)),
        (lambda rev, delay: sum(delay * (rev,)), 75),
        (lambda rev, delay: rev * TABLE[delay], 100 * (0.5 + 0.25 * 0.8 + 0.25 * 0.5)),
    ],
)
def test_a_discrete_input_serves_as_a_count_or_an_index(function, mean):
    assert gq.nipc(gq.Model(function, INPUTS, strict=True), 3).mean == pytest.approx(mean)


def test_a_comparison_with_text_is_a_mistake_that_no_solver_hides():
    with pytest.raises(gq.TraceError, match="scenario == 2"):
        gq.compile(gq.Model(lambda rev, delay: rev * (1.4 if delay == "high" else 1), INPUTS))


def test_the_remedies_work():
    def model(rev, delay):
        share = np.interp(delay, np.arange(len(TABLE)), TABLE)
        return np.array([np.where(delay <= YEARS, rev, 0).sum(), rev * share, rev * (rev != "auto")])

    np.testing.assert_allclose(gq.nipc(gq.Model(model, INPUTS), 3).mean, [425, 82.5, 100])


def test_a_solver_that_indexes_with_a_float_is_told_so():
    with pytest.raises(gq.SolverError, match=r"Take int\(\) of it"):
        gq.nipc(gq.Model(lambda rev, delay: gq.external(lambda i: [1, 2, 3][i], cost=1)(delay), INPUTS), 3)


def test_a_warning_of_the_trace_stays_with_every_result():
    model = gq.Model(lambda rev: rev if type(rev).__name__ == "Traced" else 1 / 0, {"rev": INPUTS["rev"]})
    with pytest.warns(gq.GraphUQWarning, match="unchecked"):
        first = gq.nipc(model, 2)
    assert first.warnings == gq.monte_carlo(model, 1e3).warnings != ()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: gq.LogNormal(210, 21), r"LogNormal\(mean=..., std=...\)"),
        (lambda r: gq.Gumbel(5, 1), r"Gumbel\(mean="),
        (lambda r: gq.Model(lambda rev, delay: rev, INPUTS, correlation=np.eye(2)), "must be a dict"),
        (lambda r: gq.model(**INPUTS, correlation=np.eye(2))(lambda rev, delay: rev), "must be a dict"),
        (lambda r: gq.nipc(gq.Model(lambda rev, delay: rev, INPUTS), 1e-3), "rtol="),
        (lambda r: gq.Model(lambda **x: 1, INPUTS)(1, 2), "by keyword: rev, delay"),
        (lambda r: r.probability(1.2), r"probability\(above="),
        (lambda r: r["npv"], r"result.mean\['npv'\]"),
        (lambda r: r.mean["NPV"], "There is no output 'NPV'"),
        (lambda r: r.sobol_first["rev"], r"Name the output first: \['npv'\]\['rev'\]"),
        (lambda r: r.sobol, "sobol_first or sobol_total"),
        (lambda r: r.percentile(95), "quantile"),
        (lambda r: r.means, "Did you mean 'mean'"),
    ],
)
def test_wrong_calls(call, message):
    result = gq.nipc(gq.Model(lambda rev, delay: {"npv": rev + delay}, INPUTS), 3)
    with pytest.raises(gq.GraphUQError, match=message):
        call(result)


@pytest.mark.parametrize(("level", "message"), [(2, "the same at every node"), (6, "has not settled")])
def test_a_fixed_level_warns_of_a_jump(level, message):
    with pytest.warns(gq.GraphUQWarning, match=f"can jump, and output .*{message}"):
        gq.nipc(gq.Model(lambda load: load > 9e4, {"load": LOAD}), level)


def test_a_branch_that_is_never_taken_or_is_enumerated_draws_no_warning():
    model = gq.Model(lambda rev, delay: np.where(rev > -1e3, rev, 0) * (delay > 0), INPUTS)
    assert gq.nipc(model, 4).mean == pytest.approx(50)


def test_the_branches_inside_a_copula_are_no_jump():
    model = gq.Model(lambda a, b: a + b, dict.fromkeys("ab", gq.Uniform(0, 1)), correlation={("a", "b"): 0.5})
    assert gq.nipc(model, 4, structure="full").quantile(0.5) == pytest.approx(1, abs=1e-3)


@gq.limits(tail_seconds=1e-9)
def test_a_kink_casts_doubt_only_on_the_tails_that_pass_through_it():
    result = gq.nipc(gq.Model(lambda x: {"smooth": np.exp(x), "bent": abs(x)}, {"x": gq.Normal(0, 1)}), 8)
    assert result.probability(above={"smooth": 1})["smooth"] == pytest.approx(0.5, abs=3e-3)
    with pytest.warns(gq.GraphUQWarning, match="surrogate of bent"):
        result.probability(above={"bent": 1})


def test_a_failure_at_remote_nodes_says_how_remote_and_ends_a_refinement_gently():
    model = gq.Model(lambda x: np.sqrt(x) + np.sin(x / 4), {"x": gq.Normal(70, 10)})
    with pytest.raises(gq.EvaluationError, match=r"as improbable as 7\.8 standard deviations"):
        gq.nipc(model, 21)
    with pytest.warns(gq.GraphUQWarning, match="did not converge.*outermost nodes.*truncated"):
        result = gq.nipc(model, rtol=1e-13)
    truth = gq.nipc(model.with_inputs(x=gq.Normal(70, 10).truncated(0)), 60)
    assert abs(result.mean - truth.mean) < result.mean_error < 1e-2


def test_a_singular_matrix_is_called_so():
    with pytest.raises(gq.EvaluationError, match="matrix is singular"):
        gq.nipc(gq.Model(lambda load: np.linalg.solve(load * np.ones((2, 2)), np.ones(2)), {"load": LOAD}), 2)


def test_a_sparse_grid_warns_of_a_jump_that_it_never_met():
    with pytest.warns(gq.GraphUQWarning) as caught:
        gq.sparse_grid(gq.Model(lambda load: load > 1.5e5, {"load": LOAD}), rtol=0.01, budget=300)
    assert any("load passes through a comparison" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_a_sparse_grid_is_not_sure_of_a_worst_stress_that_is_wrong(seed):
    forces = np.array([0.6, 0.6, 0.6, 2 / 3])
    inputs = {"load": LOAD, "areas": [gq.Normal(1e-3, 5e-5)] * 4}
    model = gq.Model(lambda load, areas: np.max(load * forces / areas), inputs)
    truth = 5e4 * np.max(forces / np.random.default_rng(0).normal(1e-3, 5e-5, (200_000, 4)), axis=1).mean()
    with (
        pytest.warns(gq.GraphUQWarning, match="did not converge.*past the budget of 600"),
        pytest.warns(gq.GraphUQWarning, match=r"not be smooth: areas\[\d\] passes through maximum"),
    ):
        result = gq.sparse_grid(model, rtol=1e-4, budget=600, seed=seed)
    assert not result.settings["converged"]
    assert abs(result.mean - truth) < result.mean_error < 0.02 * truth
    confirmed = gq.sparse_grid(model, rtol=0.01, budget=600, seed=seed)  # by the model itself, though cut short
    assert confirmed.settings["converged"] and abs(confirmed.mean - truth) < confirmed.mean_error < 0.01 * truth


def test_a_sparse_grid_ends_gently_at_a_failure_at_remote_nodes():
    with pytest.warns(gq.GraphUQWarning, match="did not converge.*outermost nodes"):
        result = gq.sparse_grid(gq.Model(lambda x: np.sqrt(x), {"x": gq.Normal(70, 10)}), rtol=1e-13)
    assert result.mean == pytest.approx(70**0.5 - 100 / 8 / 70**1.5, rel=1e-4)


def test_a_hierarchy_in_the_wrong_order_draws_a_warning():
    model = gq.Model(lambda rev, dt: rev * (1 + dt) + rev**2 * dt, {"rev": INPUTS["rev"], "dt": gq.Fidelity([0.1, 1])})
    with pytest.warns(gq.GraphUQWarning, match="from coarse to fine"):
        gq.mfmc(model, 2000, costs=lambda dt: 1 / dt)


def test_one_data_frame_may_hold_inputs_and_outputs():
    inputs = {"a": gq.Uniform(0, 1), "b": gq.Uniform(0, 1)}
    frame = pandas.DataFrame({name: own.sample(300, seed) for seed, (name, own) in enumerate(inputs.items())})
    frame["y"] = frame.a + 2 * frame.b
    for y in ("y", frame.y):
        assert gq.fit_pce(inputs, frame, y, degree=1).mean == pytest.approx(1.5)
        assert list(gq.rank_indices(frame, y).sobol_first) == ["a", "b"]
    with pytest.raises(gq.InputError, match="different pandas indices"):
        gq.fit_pce(inputs, frame.sort_values("a"), frame.y)
    with pytest.raises(gq.InputError, match=r"'note', which is no uncertain input. Drop it"):
        gq.fit_pce(inputs, frame.assign(note=1), "y")
