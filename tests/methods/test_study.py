import json
import math

import numpy as np
import pytest
from reference_models import ISHIGAMI, ishigami

import graphuq as gq
from graphuq.cli import main
from graphuq.compiler import ExecutionOptions
from graphuq.methods.automatic.trials import Trials

UNIT, NORMAL = gq.Uniform(0, 1), gq.Normal(0, 1)


def assert_within_errors(result, mean, std, rtol=1e-3):
    assert result.settings["converged"] and not result.warnings
    assert abs(result.mean - mean) <= min(4 * result.mean_error + 1e-12, 2 * rtol * max(abs(mean), 0.1 * std))
    assert abs(result.std - std) <= min(4 * result.std_error + 1e-12, 2 * rtol * std)


def test_a_smooth_model_gets_chaos_with_errors_on_everything(tmp_path):
    result = gq.study(gq.Model(ishigami, ISHIGAMI))
    first = 0.5 * (1 + 0.1 * math.pi**4 / 5) ** 2
    variance = first + 49 / 8 + 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    assert (
        result.method == "nipc"
        and result.choice in str(result).splitlines()[0]
        and "smooth in 3 inputs" in result.choice
    )
    assert_within_errors(result, 3.5, math.sqrt(variance))
    result.save(tmp_path / "result.npz")
    for found in (result, gq.load(tmp_path / "result.npz")):
        assert abs(found.sobol_first["x1"] - first / variance) <= found.sobol_first["x1"].error + 1e-14 < 3e-3
    assert abs(result.quantile(0.5) - 3.5) < 4 * result.quantile(0.5).error


def test_jumps_in_several_inputs_are_sampled():
    model = gq.Model(lambda x: sum(1.0 if v > 0.5 + 0.01 * i else 0.0 for i, v in enumerate(x)), {"x": [UNIT] * 4})
    result = gq.study(model)
    shares = 0.5 - 0.01 * np.arange(4)
    variances = shares * (1 - shares)
    assert result.method == "monte_carlo" and "a jump at test_study.py" in result.choice
    assert_within_errors(result, shares.sum(), math.sqrt(variances.sum()))
    index = result.sobol_total["x[0]"]
    assert abs(index - variances[0] / variances.sum()) < 4 * index.error < 0.05
    assert gq.study(model, threads=1).mean == result.mean


def test_many_inputs_that_do_not_factorise():
    weights = 1 / np.arange(1, 31) ** 2
    result = gq.study(gq.Model(lambda x: np.tanh(x @ weights), {"x": [NORMAL] * 30}))
    nodes, shares = np.polynomial.hermite_e.hermegauss(120)
    assert_within_errors(result, 0, math.sqrt(shares @ np.tanh(np.linalg.norm(weights) * nodes) ** 2 / shares.sum()))


def counted(function, cost=1.0):
    calls = []
    return gq.external(lambda *x: calls.append(x) or function(*x), cost=cost), calls


def test_a_smooth_solver_needs_few_runs():
    solver, calls = counted(lambda a, b: math.exp(a + b))
    result = gq.study(gq.Model(lambda a, b, c: solver(a, b) * c, dict.fromkeys("abc", UNIT)), budget=300)
    second = ((math.e**2 - 1) / 2) ** 2 / 3
    assert_within_errors(result, (math.e - 1) ** 2 / 2, math.sqrt(second - (math.e - 1) ** 4 / 4))
    assert len(calls) == sum(result.cost.external_calls.values()) < 150


@pytest.mark.parametrize("inputs", [1, 6], ids=["grid", "emulator"])
def test_runs_from_a_store_are_counted_as_such(inputs, store):
    solver = gq.external(math.exp, cost=60)
    model = gq.Model(lambda x: solver(x.sum() / 6), {"x": [UNIT] * inputs})
    first, second = (gq.study(model, store=store).cost for _ in range(2))
    assert first.external_calls == second.reused_calls != {} == second.external_calls


def test_a_solver_that_sees_few_numbers_is_emulated():
    solver, calls = counted(math.exp, cost=60)
    result = gq.study(gq.Model(lambda x: solver(x.sum() / 6), {"x": [UNIT] * 6}))
    mean, second = (6 / k * math.expm1(k / 6) for k in (1, 2))
    assert_within_errors(result, mean**6, math.sqrt(second**6 - mean**12))
    assert "made emulators" in result.choice and len(calls) == sum(result.cost.external_calls.values()) < 15


@pytest.mark.parametrize("budget", [40, 1500])
def test_a_solver_that_jumps_stays_within_its_budget_and_says_why_it_misses(budget):
    solver, calls = counted(lambda a, b: a + b + 0.3 * (a + b > 1.2))
    with pytest.warns(gq.GraphUQWarning) as caught:
        result = gq.study(gq.Model(lambda a, b: solver(a, b), dict.fromkeys("ab", UNIT)), rtol=1e-4, budget=budget)
    assert sum("did not reach rtol=0.0001 within its budget" in str(warning.message) for warning in caught) == 1
    assert len(calls) <= budget and not result.settings["converged"]
    assert abs(result.mean - (1 + 0.3 * 0.32)) < 4 * result.mean_error
    assert abs(result.sobol_total["a"] - 0.53) < 0.15


def test_a_budget_too_small_for_a_grid_still_gives_errors():
    solver, calls = counted(np.sum)
    with pytest.warns(gq.GraphUQWarning, match="did not reach"):
        result = gq.study(gq.Model(lambda x: solver(x), {"x": [UNIT] * 12}), budget=20)
    assert len(calls) <= 20 and abs(result.mean - 6) < 4 * result.mean_error < 2


def test_a_budget_too_small_for_sampling_goes_to_a_grid():
    result = gq.study(gq.Model(lambda a, b: b * np.exp(a), {"a": NORMAL, "b": UNIT}), budget=40_000)
    assert_within_errors(result, math.exp(0.5) / 2, math.sqrt(math.e**2 / 3 - math.e / 4))


def test_a_sum_too_long_for_a_quick_trial_is_still_factorised():
    result = gq.study(gq.Model(lambda x: np.exp(x.sum() / 10), {"x": [NORMAL] * 60}), seconds=1)
    assert "factorises" in result.choice
    assert_within_errors(result, math.exp(0.3), math.sqrt(math.exp(1.2) - math.exp(0.6)))


@pytest.mark.parametrize(("rate", "method"), [(0, "sparse_grid"), (100, "mfmc")])
def test_an_input_that_shows_no_effect_on_a_solver_is_checked_by_sampling(rate, method):
    solver = gq.external(
        lambda x: x[..., 0] + rate * np.maximum(x[..., 1:].sum(axis=-1) - 6, 0), vectorized=True, cost=1
    )
    with pytest.warns(gq.GraphUQWarning):
        result = gq.study(gq.Model(lambda x: solver(x), {"x": [NORMAL] * 10}), budget=4000)
    assert result.method == method and (result.std > 5 if rate else result.std == pytest.approx(1))


def test_fidelities_get_collocation():
    def solver(x, steps):
        return (1 + x / steps) ** steps

    def function(x, steps):
        return gq.external(solver, cost=1e-3 * steps)(x, steps)

    result = gq.study(gq.Model(function, {"x": UNIT, "steps": gq.Fidelity([16, 64, 256])}))
    assert result.method == "misc" and result.mean == pytest.approx(256 / 257 * ((1 + 1 / 256) ** 257 - 1), rel=1e-3)


def test_a_variance_that_does_not_exist_is_not_pursued():
    model = gq.Model(lambda a, b: a / b, {"a": gq.Normal(10, 1), "b": gq.Normal(1, 0.4)})
    with pytest.warns(gq.GraphUQWarning):
        result = gq.study(model)
    assert not result.settings["converged"] and "did not reach" in result.warnings[-1]
    assert result.settings.get("samples", 0) < 1e7


def test_the_command(tmp_path, capsys):
    (file := tmp_path / "model.py").write_text(
        "import graphuq as gq\nm = gq.Model(lambda x: x**2, {'x': gq.Uniform(0, 1)})\n"
    )
    assert main(["study", str(file), "--rtol", "1e-5", "--seconds", "5"]) == 0
    assert "study chose nipc" in capsys.readouterr().out
    assert main(["study", str(file), "--json"]) == 0
    assert "0.3333333" in json.dumps(json.loads(capsys.readouterr().out))


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
def test_a_solver_on_exclusive_branches_is_costed_once():
    solver = gq.external(lambda v, k: math.floor(9 * v.sum()) + k, cost=0.1)

    def one_of_eight(x, y):
        k = next((k for k in range(7) if y < (k + 1) / 8), 7)
        return solver(x, k)

    def up_to_two(x, y):
        return solver(x, 0) + solver(x, 1) if y > 0.5 else solver(x, 2)

    result = gq.study(gq.Model(one_of_eight, {"x": [UNIT] * 12, "y": UNIT}), seconds=60)
    assert 150 < sum(result.cost.external_calls.values()) <= 600
    trials = Trials(gq.Model(up_to_two, {"x": [UNIT] * 2, "y": UNIT}), ExecutionOptions(), 1e-3, 0)
    assert trials.run_seconds == pytest.approx(0.2, rel=1e-3)


def test_main_effects_are_drawn_where_it_samples(tmp_path):
    def function(a, b, c):
        return (1.0 if a > 0.5 else 0.0) + np.floor(2 * c) / 4 + b

    result = gq.study(
        gq.Model(function, {"a": NORMAL, "b": NORMAL, "c": UNIT}, correlation={("a", "b"): 0.6}), rtol=0.01
    )
    assert result.method == "monte_carlo"
    assert [text.get_text() for text in result.plot_main_effects().get_legend().get_texts()] == ["a", "b", "c"]
    result.save(tmp_path / "result.npz")
    for found in (result, gq.load(tmp_path / "result.npz")):
        a, mean = found.plot_main_effects(inputs="a").lines[0].get_data()
        np.testing.assert_allclose(mean, (a > 0.5) + 0.125 + 0.6 * a, atol=0.01)
        c, mean = found.plot_main_effects(inputs="c").lines[0].get_data()
        np.testing.assert_allclose(mean, 0.30854 + np.floor(2 * c) / 4, atol=0.01)


def test_a_model_that_becomes_a_solver_on_a_remote_branch_is_planned_again():
    def remote(x):
        return math.exp(x) if x > -7 else float(f"{math.exp(x)}")

    with pytest.warns(gq.GraphUQWarning, match="runs as a solver") as caught:
        result = gq.study(gq.Model(remote, {"x": NORMAL}), rtol=1e-9)
    assert len(caught) == 1 and "is a solver" in result.choice
    assert result.mean == pytest.approx(math.exp(0.5), rel=1e-8)


def test_a_grid_that_stalls_is_left_for_a_sample_no_larger_than_needed(monkeypatch):
    monkeypatch.setattr("graphuq.methods.automatic.trials.FIRST_GRID_RUNS", 64)
    monkeypatch.setattr("graphuq.methods.automatic.choice.FIRST_SAMPLES", 256)
    monkeypatch.setattr("graphuq.methods.automatic.choice.INDEX_SAMPLES", 64)
    teeth = gq.external(lambda a, b, c: (37.3 * a + 21.7 * b + 11.1 * c) % 1, cost=1e-3)
    result = gq.study(gq.Model(lambda a, b, c: teeth(a, b, c), dict.fromkeys("abc", UNIT)), rtol=0.1)
    assert_within_errors(result, 0.5, 12**-0.5, rtol=0.1)
    assert sum(result.cost.external_calls.values()) < 3000


def test_a_missed_tolerance_names_the_output_and_seconds_that_would_do():
    model = gq.Model(lambda a, b: {"easy": a + b, "hard": 1.0 * (a > 0.3) * (b > a)}, {"a": UNIT, "b": UNIT})
    with pytest.warns(gq.GraphUQWarning, match=r"error of hard is .* seconds to at least \d") as caught:
        gq.study(model, rtol=1e-4, seconds=0.01)
    seconds = float(str(caught[0].message).split()[-1].rstrip(".").replace(",", ""))
    assert gq.study(model, rtol=1e-4, seconds=seconds).settings["converged"]


def test_a_summary_says_when_one_element_decides_the_indices():
    def summary(scale):
        return str(gq.study(gq.Model(lambda a, b: (a, scale * b), {"a": UNIT, "b": UNIT})))

    assert "Return a dict" in " ".join(summary(100).split()) and "Note" not in summary(2)
