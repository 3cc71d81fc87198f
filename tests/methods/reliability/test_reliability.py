"""`reliability` against closed forms. benchmarks/reliability.py measures coverage over many seeds."""

import json
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from tie_rod import tie_rod

import graphuq as gq
from benchmarks.limit_states import CASES
from graphuq.cli import main
from graphuq.methods.reliability import direct
from graphuq.methods.reliability.mixture import Component, Mixture
from graphuq.methods.reliability.subset import subset_simulation

N, sf = gq.Normal(0, 1), stats.norm.sf
SUM = gq.Model(lambda a, b: (a + b) / math.sqrt(2), {"a": N, "b": N})
TWO = gq.Model(lambda a, b: {"x": 1e6 * a, "y": 1e-6 * b, "z": np.sqrt(a)}, {"a": N, "b": N})


def assert_near(result, exact, cov=0.05):
    found = result.failure_probability
    assert abs(found - exact) < 3.5 * found.error <= 3.5 * cov * found
    assert result.settings["converged"]


def solver_model(function, inputs, **options):
    solver = gq.external(function, cost=60, **options)
    return gq.Model(lambda **x: solver(**x), inputs)


@cache
def rod():
    return gq.reliability(tie_rod, below=0, cov=0.01)


@pytest.mark.parametrize(
    "name", ["many_loads", "ring_6", "step_10", "weakest_60", "parallel_2", "hidden_12", "ball_4", "copula_3", "trucks"]
)
def test_a_compiled_model(name):
    assert_near(gq.reliability(CASES[name].model(), below=0), CASES[name].exact())


def test_the_design_point_of_the_tie_rod_is_its_closed_form():
    sigmas = np.array([0.08, 0.04, 0.14])
    index = math.log(400e6 * math.pi * 1e-4 / 50e3) / np.linalg.norm(sigmas)
    (point,) = rod().design_points
    assert_near(rod(), sf(index), 0.01)
    assert point["reliability_index"] == pytest.approx(index, abs=1e-6)
    assert list(point["importance"].values()) == pytest.approx(sigmas**2 / (sigmas @ sigmas), abs=1e-4)
    assert tie_rod.function(**point["inputs"]) == pytest.approx(0, abs=0.1)
    assert rod().reliability_index == pytest.approx(stats.norm.isf(rod().failure_probability))
    assert rod().interval("reliability_index") == pytest.approx(
        stats.norm.isf(rod().interval("failure_probability"))[::-1]
    )


@pytest.mark.parametrize(("name", "indices"), [("four_branch", [3] * 4), ("parallel_6", [1.5 * 6**0.5])])
def test_every_design_point_is_found_even_at_a_kink(name, indices):
    result = gq.reliability(CASES[name].model(), below=0)
    assert [point["reliability_index"] for point in result.design_points] == pytest.approx(indices, abs=1e-4)
    assert_near(result, CASES[name].exact())


def test_importance_factors_do_not_depend_on_the_order_of_correlated_inputs():
    model = gq.Model(lambda a, b, v: a + 2 * b + 0 * v[1], {"a": N, "b": N, "v": [N, N]}, correlation={("a", "b"): 0.5})
    (point,) = gq.reliability(model, above=12).design_points
    assert np.hstack(list(point["importance"].values())) == pytest.approx([0.2, 0.8, 0, 0])
    assert point["reliability_index"] == pytest.approx(12 / 7**0.5) and point["inputs"]["v"].shape == (2,)


def branching(a, b):
    if b > 4.5:
        return -1.0
    return 5.5 - a


EVENTS = {
    "outside": (SUM, {"below": -5, "above": 5.1}, sf(5) + sf(5.1)),
    "a thin band": (SUM, {"above": 4, "below": 4.01}, sf(4) - sf(4.01)),
    "the median": (SUM, {"below": 0.5}, sf(-0.5)),
    "only the median": (gq.Model(lambda a, b: a * a + b * b, SUM.inputs), {"below": 1e-6}, 5e-7),
    "one output": (TWO, {"above": 5e6, "output": "x"}, sf(5)),
    "two outputs": (TWO, {"above": {"x": 5e6}, "below": {"y": -5e-6}}, 2 * sf(5)),
    "an array": (gq.Model(lambda u: u * [1, 20, 3], {"u": [N] * 3}), {"above": [5, 100, np.inf]}, 2 * sf(5)),
    "a truth value": (gq.Model(lambda a, b: a > 4 + 0 * b, SUM.inputs), {"above": 0}, sf(4)),
    "a count": (gq.Model(lambda k: k, {"k": stats.poisson(3)}), {"above": 17}, stats.poisson(3).sf(17)),
    "a corner": (gq.Model(lambda u: np.sum(u), {"u": [gq.Uniform(0, 1)] * 5}), {"below": 0.02}, 0.02**5 / 120),
    "a rare branch": (gq.Model(branching, SUM.inputs), {"below": 0}, sf(4.5) + sf(5.5)),
    "overflow": (gq.Model(lambda a: np.exp(150 * a), {"a": N}), {"above": math.exp(690)}, sf(4.6)),
    "NaN far out": (gq.Model(lambda a, b: a + 0 * np.sqrt(8 + b), SUM.inputs), {"above": 4}, sf(4)),
}


@pytest.mark.parametrize("name", EVENTS)
def test_an_event(name):
    model, thresholds, exact = EVENTS[name]
    assert_near(gq.reliability(model, **thresholds), exact)


def test_a_tail_with_no_value_is_bounded_and_a_common_one_is_an_error():
    with pytest.warns(gq.GraphUQWarning, match=r"gives no value.*sqrt"):
        found = gq.reliability(gq.Model(lambda a: np.sqrt(4.2 - a), {"a": N}), below=0.2**0.5).failure_probability
    assert found.bounds == pytest.approx((sf(4) - sf(4.2), sf(4)), rel=0.2)
    with pytest.raises(gq.EvaluationError, match=r"no value at .* log"):
        gq.reliability(gq.Model(lambda a: np.log(a), {"a": N}), below=0)


def test_no_failure_gives_a_bound_and_so_does_no_survival():
    model = gq.Model(lambda a, b: a * a + b * b, SUM.inputs)
    never, always = gq.reliability(model, below=-1), gq.reliability(model, above=-1)
    assert (repr(never.failure_probability), never.failure_probability.error > 0) == ("< 1e-15", True)
    assert never.interval("failure_probability") == pytest.approx((0, 1e-15), rel=0.01, abs=0)
    assert "Reliability index: > 7.94" in repr(never) and "Probability: > 1 - 0.0015" in repr(always)
    with pytest.warns(gq.GraphUQWarning, match="only known to be below"):
        flat = gq.reliability(gq.Model(lambda a: 1.0 * (a > 2), {"a": gq.Uniform(0, 1)}), above=0, budget=10_000)
    assert flat.failure_probability == 0 and flat.failure_probability.error > 1 / 10_000


@pytest.mark.parametrize("budget", [333, 3000, 20_000])
def test_a_budget_is_kept_and_a_shortfall_is_told(budget):
    with pytest.warns(gq.GraphUQWarning) as caught:
        result = gq.reliability(tie_rod, below=0, cov=0.002, budget=budget)
    assert result.cost.points <= budget and not result.settings["converged"]
    assert "did not converge" in str(caught[-1].message)
    assert abs(result.failure_probability - CASES["tie_rod"].exact()) < 3.5 * result.failure_probability.error


def test_subset_simulation_answers_where_the_mixture_misses_a_region(monkeypatch):
    monkeypatch.setattr(direct.Direct, "_mixture", lambda *_: Mixture([Component.at(np.full(2, 3.5))], [1]))
    monkeypatch.setattr(direct, "adapted", lambda margin, mixture, *_: mixture)
    monkeypatch.setattr("graphuq.methods.reliability.mixture.WIDE", 1e-12)
    result = gq.reliability(SUM, below=-4.5, above=4.5, cov=0.1)
    assert result.settings["estimator"] == "subset simulation"
    assert_near(result, 2 * sf(4.5), 0.1)


@pytest.mark.parametrize("width", [1, 3])
def test_subset_simulation_from_either_width(width):
    found = subset_simulation(lambda u: 4 - u[:, 0], 5, 20_000, width, np.random.default_rng(0), math.inf)
    assert found.probability == pytest.approx(sf(4), rel=0.25)
    assert found.points.var(axis=0)[1:] == pytest.approx(1, rel=0.3)


def test_a_mixture_has_the_density_that_it_draws_from():
    axes = np.array([[0.6, 0.8, 0.0]])
    mixture = Mixture([Component(np.ones(3), axes, np.array([0.2]), 1.5), Component.at(np.zeros(3), 2)], [1, 3])
    laws = (
        stats.multivariate_normal(np.ones(3), 1.5 * np.eye(3) - 1.3 * axes.T @ axes),
        stats.multivariate_normal(cov=2 * np.eye(3)),
    )
    points = mixture.draw(40_000, np.random.default_rng(0))
    expected = stats.norm.pdf(points).prod(axis=1) / (0.25 * laws[0].pdf(points) + 0.75 * laws[1].pdf(points))
    assert mixture.weights(points) == pytest.approx(expected) and expected.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (SUM, {}, "needs the threshold"),
        (SUM, {"below": {}}, "needs the threshold"),
        (SUM, {"below": "low"}, "is a number"),
        (SUM, {"below": math.nan}, "is a number"),
        (SUM, {"below": math.inf}, "infinite"),
        (SUM, {"above": math.inf}, "infinite"),
        (SUM, {"below": 0, "cov": 5}, "cov is a fraction"),
        (SUM, {"below": 0, "budget": 10}, "at least 100 runs"),
        (SUM, {"below": 0, "seed": -1}, "seed"),
        (TWO, {"below": 0}, "several outputs"),
        (TWO, {"below": 0, "output": "xx"}, "Did you mean 'x'"),
        (TWO, {"below": {"x": 0}, "above": 1}, "in a dict"),
        (gq.Model(lambda a: a, {"a": 1.0}), {"below": 0}, "no uncertain input"),
        (abs, {"below": 0}, "A Model is needed"),
    ],
)
def test_bad_arguments(model, arguments, message):
    with pytest.raises(gq.InputError, match=message):
        gq.reliability(model, **arguments)


@pytest.mark.parametrize("name", ["four_branch", "tie_rod"])
def test_a_solver_is_within_a_tenth_in_200_runs(name):
    result = gq.reliability(CASES[name].model(solver=True), below=0, budget=200)
    assert_near(result, CASES[name].exact())
    assert result.failure_probability == pytest.approx(CASES[name].exact(), rel=0.1)
    assert len(result.design_points) == {"four_branch": 4, "tie_rod": 1}[name]
    assert sum(result.cost.external_calls.values()) <= result.cost.points <= 200
    assert result.plot_limit_state().get_legend_handles_labels()[1][0] == "limit state, emulated"


def test_runs_come_in_batches_and_are_found_again(store):
    batches = []

    def margin(a, b):
        batches.append(len(a))
        return 4 - a - 0.1 * b * b

    model = solver_model(margin, SUM.inputs, vectorized=True, identity="margin")
    first = gq.reliability(model, below=0, store=store)
    assert len(batches) < 8 and sum(batches) > 60
    with ThreadPoolExecutor(2) as executor:
        again = gq.reliability(model, below=0, store=store, executor=executor, threads=1)
    assert sum(batches) == first.cost.external_calls["margin"] == again.cost.reused_calls["margin"]
    assert again.failure_probability == first.failure_probability


def test_a_solver_that_only_says_whether_it_fails_is_sampled_itself():
    result = gq.reliability(solver_model(lambda a, b: 1.0 * (a + b > 5), SUM.inputs), above=0.5, cov=0.1)
    assert_near(result, sf(5 / 2**0.5), 0.1)


def test_a_solver_that_crashes_far_out_or_never_fails():
    def fragile(a, b):
        if abs(b) > 3.5:
            raise ValueError("no mesh")
        return 3.5 - a

    with pytest.warns(gq.GraphUQWarning, match=r"emulator stands in.*no mesh"):
        assert_near(gq.reliability(solver_model(fragile, SUM.inputs), below=0), sf(3.5))
    with pytest.warns(gq.GraphUQWarning, match="bound rests on an emulator"):
        safe = gq.reliability(solver_model(lambda a: 1 + a * a, {"a": N}), below=0)
    assert repr(safe.failure_probability) == "< 1e-12" and safe.cost.points < 200


def test_an_emulated_model_adds_its_error_and_warns_beyond_its_region():
    model = solver_model(lambda a: np.exp(0.4 * a) + np.sin(a), {"a": N})
    emulated = gq.emulate(model, rtol=0.1)
    with pytest.warns(gq.GraphUQWarning, match="emulators leave this probability uncertain"):
        found = gq.reliability(emulated, above=math.exp(1.2) + math.sin(3), cov=0.003).failure_probability
    assert found.error > 0.003 * found and abs(found - sf(3)) < 2 * found.error
    with pytest.warns(gq.GraphUQWarning):
        far = gq.reliability(emulated, above=math.exp(2.4) + math.sin(6))
    assert any("Much of a tail" in message for message in far.warnings)


def test_the_result_saves_exports_plots_and_reports(tmp_path):
    rod().save(tmp_path / "rod.npz")
    for copy in (gq.load(tmp_path / "rod.npz"), pickle.loads(pickle.dumps(rod()))):
        assert (repr(copy), copy.to_json()) == (repr(rod()), rod().to_json())
    data, found = json.loads(copy.to_json()), rod().failure_probability
    assert (data["failure_probability"], data["failure_probability_error"]) == (found, found.error)
    assert copy.to_pandas()["failure_probability"][0] == found
    assert list(copy.to_pandas("design_points")["input"]) == ["strength", "diameter", "load"]
    star = next(line for line in copy.plot_limit_state().lines if line.get_label() == "design points")
    assert star.get_xydata()[0] == pytest.approx([rod().design_points[0]["reliability_index"], 0], abs=1e-3)
    copy.report(tmp_path / "rod.html")
    page = (tmp_path / "rod.html").read_text(encoding="utf-8")
    assert "output &lt; 0 is 1.4" in page and "matters most is load" in page and "Limit state" in page
    for question in (lambda: copy.mean, lambda: copy.sobol_first, lambda: copy.quantile(0.5), copy.plot_density):
        with pytest.raises(gq.NotComputedError):
            question()
    with pytest.raises(gq.NotComputedError, match="comes from reliability"):
        gq.nipc(SUM, 2).failure_probability  # noqa: B018


def test_the_command_and_a_new_process_give_the_same_number(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    example = Path(sys.modules["tie_rod"].__file__)
    assert main(["reliability", str(example), "--below", "0", "--cov", "0.01", "--threads", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["failure_probability"] == rod().failure_probability
    printed = subprocess.run([sys.executable, "-W", "error", example], capture_output=True, check=True).stdout
    assert f"{rod().cost.points:,} runs".encode() in printed


def test_a_rare_discrete_value_between_likely_ones_is_found():
    inputs = {"mode": gq.Discrete({1: 0.5, 2: 1e-6, 3: 0.5 - 1e-6}), "x": N}
    result = gq.reliability(gq.Model(lambda mode, x: x + 5 * (mode == 2), inputs), above=6)
    assert_near(result, sf(6) + 1e-6 * sf(1))
    assert result.design_points[0]["inputs"]["mode"] == 2


def test_a_solver_with_a_step_in_its_margin_is_learnt_in_few_runs():
    result = gq.reliability(solver_model(lambda a, b: 4 - a + math.tanh(2 * b), {"a": N, "b": N}), below=0)
    assert_near(result, stats.norm.expect(lambda b: sf(4 + math.tanh(2 * b))))
    assert result.cost.points < 200
