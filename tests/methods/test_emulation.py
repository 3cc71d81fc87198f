"""Emulated models, against the models themselves with their solvers written as plain NumPy."""

import csv
import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference_models
from heat_sink import heat_sink

import graphuq as gq
from graphuq.cli import main
from graphuq.compiler.emulation.savings import savings

HEAT_SINK = heat_sink.function.__code__.co_filename
FOUR = {"a": gq.Normal(2, 0.2), "b": gq.Uniform(1, 2), "c": gq.Normal(0, 1), "d": gq.Uniform(0, 1)}


def counted(function, **options):
    """Return a solver, and the list of its runs."""
    runs = []

    def solver(*arguments):
        runs.append(arguments)
        return function(*arguments)

    return gq.external(solver, **{"name": function.__name__} | options), runs


def decay(x):
    return np.exp(-x / 3) + 0.1 * x


def through(solver):
    return lambda a, b, c, d: solver(a * b) * (1 + d) + 0.05 * c


@pytest.fixture(scope="module")
def emulated():
    return gq.emulate(gq.Model(through(gq.external(decay)), FOUR))


def compare(build, *solvers, inputs=FOUR, rtol=1e-4, **options):
    """Emulate, and check the stated error against the true one at random points. Return the account."""
    model = gq.Model(
        build(*(gq.external(s[0], shape=s[1]) if type(s) is tuple else gq.external(s) for s in solvers)), inputs
    )
    plain = build(*(s[0] if type(s) is tuple else s for s in solvers))
    emulated = gq.emulate(model, rtol=rtol, **options)
    shares = np.random.default_rng(1).uniform(size=(200, 64))
    points, columns = {}, iter(shares.T)
    for name, law in inputs.items():
        points[name] = (
            np.column_stack([d.ppf(next(columns)) for d in law]) if type(law) is list else law.ppf(next(columns))
        )
    true = np.array([plain(**{name: x[row] for name, x in points.items()}) for row in range(len(shares))])
    error = np.max(abs(gq.compile(emulated, "numpy")(**points) - true).mean(axis=0) / true.std(axis=0))
    assert error <= max(emulated.emulation.error, 1e-10)
    assert emulated.emulation.converged
    return emulated.emulation


def test_the_uav_takes_six_runs_at_most(monkeypatch):
    exact = gq.nipc(gq.Model(reference_models.uav, reference_models.UAV), 5, structure="full")
    solver, runs = counted(reference_models.wing_polar, shape=(2,))
    monkeypatch.setattr(reference_models, "wing_polar", solver)
    emulated = gq.emulate(gq.Model(reference_models.uav, reference_models.UAV))
    result = gq.nipc(emulated, 5, structure="full")
    assert emulated.emulation.runs == {"wing_polar": len(runs)}
    assert len(runs) <= 6
    assert abs(result.std / exact.std - 1) < emulated.emulation.error < 1e-4


def test_the_plain_uav_needs_no_annotation():
    model = gq.Model(reference_models.uav, reference_models.UAV)
    emulated = gq.emulate(model)
    (stage,) = emulated.emulation.stages
    assert (stage.inputs, stage.arguments, stage.runs) == (["speed", "altitude"], 1, 5)
    exact, result = (gq.nipc(m, 4, structure="full") for m in (model, emulated))
    assert result.std == pytest.approx(exact.std, rel=emulated.emulation.error)
    assert result.cost.naive_work < exact.cost.naive_work / 300


def test_the_heat_sink_takes_25_runs_at_most():
    emulated = gq.emulate(heat_sink)
    result = gq.nipc(emulated, 5, structure="full")
    assert emulated.emulation.runs["fin_efficiency"] <= 25
    assert not result.cost.external_calls
    assert (result.mean, result.std) == pytest.approx((334.029164, 7.638539), abs=1e-4)


def test_the_heat_sinks_statistics_lie_within_their_errors():
    """The true values are those of benchmarks/emulation.py, which finds them without graphuq's methods."""
    result = gq.nipc(gq.emulate(heat_sink), rtol=1e-5, structure="full")
    found = result.kurtosis, result.sobol_first["speed"], result.sobol_total["thickness"]
    assert all(abs(x - true) < x.error < 5e-3 for x, true in zip(found, (3.0364694, 0.127201, 0.0145849), strict=True))
    assert abs(result.quantile(0.001) - 311.224) < 2 * result.quantile(0.001).error < 0.4


def test_a_solver_that_is_linear_in_positive_arguments_is_exact_after_one_step():
    found = compare(lambda f: lambda a, b, c, d: f(a, b * (1 + d)) + c, lambda x, y: 2 * x + y)
    assert found.history[0] == (6, pytest.approx(0, abs=1e-9))
    assert found.stages[0].runs == 10  # to reach the ends of the arguments


def test_a_remote_node_does_not_spoil_the_higher_moments():
    emulated = gq.emulate(gq.Model(through(gq.external(lambda x: np.sin(2 * x))), FOUR))
    models = emulated, gq.Model(through(lambda x: np.sin(2 * x)), FOUR)
    found, exact = (gq.nipc(m, {"a": 40, "b": 12, "c": 3, "d": 3}, structure="full").kurtosis for m in models)
    assert found == pytest.approx(exact, rel=1e-4)


def test_a_chain_of_solvers():
    def bend(x, y):
        return np.sqrt(1 + x + y**2)

    found = compare(lambda f, g: lambda a, b, c, d: g(f(a * b), d + 0.1 * c) + f(a * b), decay, bend)
    assert [(stage.name, stage.arguments) for stage in found.stages] == [("decay", 1), ("bend", 2)]


def test_solvers_side_by_side_are_refined_by_their_effect():
    def twin(x):
        return decay(x)

    found = compare(lambda f, g: lambda a, b, c, d: f(a * b) + 1e-5 * g(a * b + d), decay, twin, rtol=1e-7)
    assert found.runs["twin"] < found.runs["decay"]


def test_a_field_that_goes_on_to_another_solver():
    x = np.linspace(0, 1, 40)

    def field(k):
        return np.exp(-k * x) + k

    def total(u):
        return np.sum(u**2)

    compare(lambda f: lambda a, b, c, d: f(a * b) * (1 + d), (field, (40,)))
    found = compare(lambda f, g: lambda a, b, c, d: g(f(a * b)) + c, (field, (40,)), total)
    assert [stage.arguments for stage in found.stages] == [1]


def test_an_array_of_low_rank():
    mixing = np.random.default_rng(0).normal(size=(30, 2)) @ np.random.default_rng(1).normal(size=(2, 12)) / 40

    def mean_flux(k):
        return 1 / np.mean(1 / k)

    inputs = {"xi": [gq.Normal(0, 1)] * 12}
    assert compare(lambda f: lambda xi: f(np.exp(mixing @ xi)), mean_flux, inputs=inputs).stages[0].arguments == 2


def test_discrete_arguments_keep_to_their_values():
    def fins(n, x):
        assert n in (2, 3, 5)
        return np.sin(n) * np.sqrt(x)

    inputs = FOUR | {"c": gq.Discrete([2, 3, 5], [0.2, 0.3, 0.5])}
    compare(lambda f: lambda a, b, c, d: f(c, a * b) + d, fins, inputs=inputs)
    found = compare(lambda f: lambda a, b, c, d: f(c, 2.0) + d, fins, inputs=inputs)
    assert (found.runs, found.error) == ({"fins": 3}, pytest.approx(0, abs=1e-12))


def test_a_solver_in_a_root_or_a_loop():
    compare(lambda f: lambda a, b, c, d: gq.fixed_point(lambda x: f(x) + a * b, 1.0) + c, decay)

    def unrolled(f):
        def model(a, b, c, d):
            x = a * b
            for _ in range(12):
                x = x + 0.1 * f(x)
            return x + d

        return model

    assert len(compare(unrolled, decay).stages) == 1


def test_a_solver_on_one_branch_runs_only_there():
    def above(x):
        assert x > 3
        return np.log(x)

    def build(f):
        def model(a, b, c, d):
            if a * b > 3:
                return f(a * b) + d
            return d

        return model

    compare(build, above)


def test_a_wide_stage_is_left_alone_and_the_rest_is_emulated():
    wide, runs = counted(np.sum, name="wide")
    narrow = gq.external(decay)
    inputs = {"x": [gq.Uniform(0, 1)] * 12, "a": gq.Uniform(1, 2)}
    with pytest.warns(gq.GraphUQWarning, match="No emulator replaces wide, because it has no narrow place: it sees 12"):
        emulated = gq.emulate(gq.Model(lambda x, a: wide(x * narrow(a)), inputs))
    assert not runs
    assert emulated(np.ones(12), 1.5) == pytest.approx(12 * decay(1.5), rel=1e-5)
    assert gq.monte_carlo(emulated, 200).cost.external_calls == {"wide": 200}


def test_a_cheap_model_is_returned_as_it_is():
    with pytest.warns(gq.GraphUQWarning, match="nothing to emulate"):
        assert gq.emulate(gq.Model(through(decay), FOUR))(2, 1, 0, 0) == decay(2)


def test_a_jump_in_the_solver_warns_in_every_result():
    model = gq.Model(through(gq.external(lambda x: decay(x) + 0.2 * (x > 3.3))), FOUR)
    with pytest.warns(gq.GraphUQWarning, match="the solver jumps"):
        emulated = gq.emulate(model)
    assert emulated.emulation.stages[0].runs < 60
    result = gq.monte_carlo(emulated, 2**14, sampling="sobol")
    exact = gq.monte_carlo(gq.Model(through(lambda x: decay(x) + 0.2 * (x > 3.3)), FOUR), 2**14, sampling="sobol")
    assert "jumps" in result.warnings[0]
    assert abs(result.std - exact.std) < result.std_error


@pytest.mark.parametrize(
    "solver",
    [lambda x, y: x + (x > 0.9), lambda x, y: x + y + 0.1 * (y < -0.95), lambda x, y: x + y + (x > 0.5) * (y > 0.5)],
)
def test_a_solver_that_is_linear_up_to_a_threshold_warns(solver):
    inputs, external = dict.fromkeys("xy", gq.Uniform(-1, 1)), gq.external(solver)
    with pytest.warns(gq.GraphUQWarning, match="may err by"):
        found = gq.emulate(gq.Model(lambda x, y: external(x, y), inputs), budget=15)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 20_000))
    true = solver(x, y)
    assert abs(gq.compile(found, "numpy")(x=x, y=y).mean() - true.mean()) < found.emulation.error * true.std()


@pytest.mark.parametrize(("values", "odd_share"), [([1, 4], 1e-4), ([1, 2, 4, 5], 1e-4), ([1, 2, 3, 4, 5, 6], 1 / 6)])
def test_every_discrete_value_is_run(values, odd_share):
    shares = [odd_share if value == 4 else (1 - odd_share) / (len(values) - 1) for value in values]
    solver = gq.external(lambda n, x: x + 100 * (n == 4))
    found = gq.emulate(gq.Model(lambda n, x: solver(n, x), {"n": gq.Discrete(values, shares), "x": gq.Uniform(0, 1)}))
    assert [found(n, 0.3) for n in values] == pytest.approx([0.3 + 100 * (n == 4) for n in values], abs=1e-6)


@pytest.mark.parametrize(
    ("solver", "rtol"),
    [
        (lambda x, y: np.tanh(x), 1e-4),
        (lambda x, y: np.exp(1.5 * x), 1e-4),
        (lambda x, y: np.sin(x + 0.6 * y) * (2 + np.sin(0.9 * y - 0.7 * x)), 1e-2),
    ],
)
def test_the_tails_of_normal_arguments_spoil_no_moment(solver, rtol):
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    x, y, weights = np.repeat(nodes, 100), np.tile(nodes, 100), np.outer(weights, weights).ravel() / (2 * np.pi)
    external, count = gq.external(solver), 1 + (rtol > 1e-3)
    model = gq.Model(lambda x, y: external(x, y if count == 2 else 0.0), dict.fromkeys("xy", gq.Normal(0, 1)))
    found = gq.emulate(model, rtol=rtol)
    with pytest.warns(gq.GraphUQWarning, match="points lie outside the region where the emulator of <lambda> was"):
        both = np.array([gq.compile(found, "numpy")(x=x, y=y), solver(x, y)])
    second, fourth = ((both - (both @ weights)[:, None]) ** power @ weights for power in (2, 4))
    assert abs(np.sqrt(second[0] / second[1]) - 1) < found.emulation.error < rtol
    assert fourth[0] == pytest.approx(fourth[1], rel=0.02 if fourth[1] < 100 else 0.2)


def test_an_argument_that_varies_only_in_a_far_tail():
    solver = gq.external(lambda excess: 1000 * excess)
    found = gq.emulate(gq.Model(lambda x: solver(np.maximum(x - 3.9, 0)) + x, {"x": gq.Normal(0, 1)}))
    assert found(4.5) == pytest.approx(604.5)


def test_the_error_allows_for_slow_convergence_at_a_singular_end():
    solver = gq.external(lambda x: np.log(x))
    with pytest.warns(gq.GraphUQWarning, match="may err by"):
        found = gq.emulate(gq.Model(lambda x: solver(x), {"x": gq.Uniform(0, 1)}))
        values = gq.compile(found, "numpy")(x=(np.arange(10**5) + 0.5) / 10**5)
    assert max(abs(values.mean() + 1), abs(values.std() - 1)) < found.emulation.error < 0.1


def test_an_oscillation_is_not_taken_for_a_jump():
    compare(lambda f: lambda a, b, c, d: f(d) + 0.1 * c, lambda x: np.sin(40 * x))


def test_a_run_that_fails_in_a_tail_names_a_remedy_that_works():
    solver = gq.external(lambda x: math.sqrt(x))
    with pytest.raises(gq.SolverError, match=r"bound the inputs with \.truncated"):
        gq.emulate(gq.Model(lambda x: solver(x), {"x": gq.Normal(2, 0.6)}))
    found = gq.emulate(gq.Model(lambda x: solver(x), {"x": gq.Normal(2, 0.6).truncated(0.5)}))
    assert found(2.25) == pytest.approx(1.5, rel=1e-4)


def test_a_budget_is_kept():
    solver, runs = counted(lambda x, y: np.exp(x * y / 3))
    model = gq.Model(lambda a, b, c, d: solver(a * b, d) + c, FOUR)
    with pytest.raises(gq.InputError, match="bring the runs to 5, and the budget is 4"):
        gq.emulate(model, budget=4)
    assert not runs
    with pytest.warns(gq.GraphUQWarning, match="Raise the budget"):
        assert not gq.emulate(model, budget=13).emulation.converged
    assert len(runs) == 13


@pytest.mark.parametrize(
    "method",
    [
        lambda model: gq.nipc(model, rtol=1e-6, structure="full"),
        lambda model: gq.sparse_grid(model, rtol=1e-3),
        lambda model: gq.monte_carlo(model, 2**16, sampling="sobol"),
    ],
)
def test_the_error_joins_that_of_any_result(method, tmp_path):
    def wave(x):
        return np.sin(2 * x)

    rough = gq.emulate(gq.Model(through(gq.external(wave)), FOUR), rtol=0.1)
    outer = gq.Model(lambda a, b, c, d: rough(a, b, c, d), FOUR)
    exact, result = method(gq.Model(through(wave), FOUR)), method(outer)
    result.save(tmp_path / "result.npz")
    for found in (result, gq.load(tmp_path / "result.npz")):
        assert abs(found.mean - exact.mean) < found.mean_error > 10 * exact.mean_error
        assert abs(found.std - exact.std) < found.std_error > 10 * exact.std_error
        assert (
            abs(found.quantile(0.01) - exact.quantile(0.01)) < found.quantile(0.01).error > exact.quantile(0.01).error
        )
    if result.method == "nipc":
        assert abs(result.kurtosis - exact.kurtosis) < result.kurtosis.error
        assert all(abs(index - exact.sobol_total[name]) < index.error for name, index in result.sobol_total.items())
    assert "_emulation" not in result.to_json()


def test_a_step_after_the_emulator_keeps_an_error():
    solver = gq.external(decay)
    assert 0 < gq.emulate(gq.Model(lambda a, b, c, d: solver(a * b) > 0.67, FOUR), rtol=1e-3).emulation.error < 1e-3


def test_a_query_outside_the_region_warns(emulated):
    gq.nipc(emulated.with_inputs(a=2.1, d=gq.Uniform(5, 9)))
    with pytest.warns(gq.GraphUQWarning, match="outside the region where the emulator of decay was fitted"):
        assert gq.nipc(emulated.with_inputs(a=gq.Normal(5, 0.2))).warnings
    with pytest.warns(gq.GraphUQWarning, match="1 of 2 points lie outside"):
        gq.compile(emulated)(a=[2, 9], b=1.5, c=0, d=0)
    with pytest.warns(gq.GraphUQWarning, match="This point lies outside"):
        emulated(9, 1.5, 0, 0)


def test_a_far_tail_warns():
    solver = gq.external(decay)
    emulated = gq.emulate(gq.Model(lambda a: solver(a), {"a": gq.Normal(0, 1)}))
    gq.nipc(emulated).quantile(0.001)
    with pytest.warns(gq.GraphUQWarning, match="Much of a tail of .* may lie outside"):
        gq.nipc(emulated.with_inputs(a=gq.Normal(0, 1.4))).quantile(0.001)


def test_a_fixed_input_may_change_unless_the_solver_saw_it():
    solver = gq.external(lambda x, k, n: np.exp(-k * x / n))
    inputs = {"x": gq.Uniform(0, 1), "k": 1.0, "n": 2, "scale": 1.0}
    emulated = gq.emulate(gq.Model(lambda x, k, n, scale: scale * solver(x, k, n), inputs))
    assert gq.nipc(emulated.with_inputs(scale=3.0)).mean == pytest.approx(6 * (1 - np.exp(-0.5)), rel=1e-5)
    with pytest.warns(gq.GraphUQWarning, match="outside the region"):
        gq.nipc(emulated.with_inputs(k=1.001))
    for n in (3, gq.Uniform(1, 2)):
        with pytest.raises(gq.InputError, match="'n' was fixed when the model was emulated"):
            gq.nipc(emulated.with_inputs(n=n))


def test_fixed_floats_stay_free_where_the_model_gives_them_to_math_or_if():
    solver = gq.external(decay)

    def function(a, angle, gain):
        return solver(a) * math.sin(angle) * (gain if gain > 1 else 1)

    emulated = gq.emulate(gq.Model(function, {"a": gq.Uniform(0, 3), "angle": 1.0, "gain": 2.0}))
    best = gq.optimize(emulated, design={"angle": (0.5, 2.5)}, minimize=lambda r: -r.mean)
    assert best.design["angle"] == pytest.approx(np.pi / 2, abs=1e-3)
    assert best.mean == pytest.approx(2 * (1.15 - np.exp(-1)), rel=1e-4)
    with pytest.raises(gq.EvaluationError, match="a branch that it did not take when it was emulated"):
        gq.nipc(emulated.with_inputs(gain=0.5))


def test_it_is_native_differentiable_and_can_be_pickled(emulated):
    evaluator = gq.compile(pickle.loads(pickle.dumps(emulated)), "native")
    assert evaluator(a=2, b=1.5, c=0, d=0) == pytest.approx(decay(3), rel=1e-5)
    assert evaluator.gradient(a=2, b=1.5, c=0, d=0)["a"] == pytest.approx(1.5 * (0.1 - np.exp(-1) / 3), rel=1e-3)


def test_an_input_that_varied_in_the_emulation_has_a_gradient_once_it_is_fixed():
    solver = gq.external(decay)
    emulated = gq.emulate(gq.Model(lambda a, b: solver(a * b), {"a": gq.Uniform(1, 2), "b": gq.Uniform(1, 2)}))
    slope = gq.nipc(emulated.with_inputs(b=1.5), 5, gradient="b").mean_gradient["b"]
    a = np.linspace(1, 2, 2001)[1::2]
    assert slope == pytest.approx(np.mean(a * (0.1 - np.exp(-a / 2) / 3)), rel=1e-3)


def test_correlated_inputs():
    model = gq.Model(through(gq.external(decay)), FOUR, correlation={("a", "b"): 0.7})
    exact = gq.nipc(gq.Model(through(decay), FOUR, correlation={("a", "b"): 0.7}), 6, structure="full")
    assert gq.nipc(gq.emulate(model), 6, structure="full").std == pytest.approx(exact.std, rel=1e-4)


def test_a_tighter_tolerance_finds_its_first_runs_in_the_store(tmp_path):
    solver, runs = counted(decay, identity="decay")
    model = gq.Model(through(solver), FOUR)
    with ThreadPoolExecutor(2) as executor:
        first = gq.emulate(model, rtol=1e-2, store=tmp_path / "runs.db", executor=executor).emulation
    second = gq.emulate(model, rtol=1e-7, store=tmp_path / "runs.db").emulation
    assert first.runs["decay"] < second.runs["decay"] == len(runs)


def test_an_offline_solver_is_asked_in_batches(tmp_path, emulated):
    model, batches = gq.Model(through(gq.external(gq.Offline("decay"))), FOUR), []
    store, table = tmp_path / "runs.db", tmp_path / "points.csv"
    while len(batches) < 5:
        try:
            found = gq.emulate(model, store=store)
            break
        except gq.PendingError as error:
            batches.append(error.count)
        gq.export_pending(store, table)
        header, *rows = csv.reader(table.read_text().splitlines())
        table.write_text("\n".join(map(",".join, [header, *([*r[:2], str(decay(float(r[1])))] for r in rows)])))
        gq.import_results(store, table)
        table.unlink()
    assert batches[0] == 5
    assert found(2, 1.5, 0, 0) == pytest.approx(emulated(2, 1.5, 0, 0), rel=1e-12)


def test_the_savings_are_found_with_no_run():
    solver, runs = counted(decay)
    assert savings(gq.Model(through(solver), FOUR))[:2] == (True, 1)
    assert savings(heat_sink)[:3] == (True, 2, 21)
    assert not savings(gq.Model(lambda a: solver(a), {"a": FOUR["a"]})).pays
    assert savings(gq.Model(lambda a: abs(solver(a) - 0.7), {"a": FOUR["a"]})).pays
    assert not savings(gq.Model(through(decay), FOUR)).pays
    assert not runs


@pytest.mark.parametrize("options", [{"rtol": 0}, {"rtol": 2}, {"budget": 0}, {"budget": 2.5}])
def test_bad_options_are_refused(options):
    with pytest.raises(gq.InputError, match=next(iter(options))):
        gq.emulate(heat_sink, **options)


def test_explain_shows_what_emulation_would_save(tmp_path, capsys):
    assert main(["explain", HEAT_SINK, "--plot-emulation", str(tmp_path / "runs.svg")]) == 0
    assert capsys.readouterr().out.split()[-5:] == ["fin_efficiency", "6", "2", "462", "21"]
    assert all(text in (tmp_path / "runs.svg").read_text() for text in ("21 runs of fin_eff", "biot", "slenderness"))


def test_the_command_line_emulates(capsys):
    assert main(["run", HEAT_SINK, "--emulate", "1e-2", "--level", "3", "--structure", "full", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["emulation"]["runs"]["fin_efficiency"] <= 10
    assert found["std"] == pytest.approx(7.638539, rel=1e-3)
