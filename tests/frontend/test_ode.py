import math
import re
import subprocess
import sys
from collections import namedtuple

import numpy as np
import pytest
from epidemic import DAYS, epidemic
from scipy import integrate, linalg, signal

import graphuq as gq
from graphuq.frontend.integration import steppers

A = np.array([0.6, 1.0, 1.4])
both_methods = pytest.mark.parametrize("stiff", [False, True])


def model_of(function, **fixed):
    return gq.Model(function, {"a": gq.Uniform(0.5, 1.5), **fixed}, strict=True)


def assert_close(found, expected, rtol):
    np.testing.assert_allclose(found, expected, 0, rtol * np.max(np.abs(expected)))


def pulse(a):
    def rates(t, y):
        if 40 * a < t < 40.01 * a:
            return 100 - 0.1 * y
        return -0.1 * y

    return rates, 0, [0, 100]


def closed_form_of_pulse(a):
    return [0, 1000 * -np.expm1(-0.001 * a) * np.exp(-0.1 * (100 - 40.01 * a))]


# The arguments of ode, and the states, as functions of a
CASES = {
    "tiny units": (lambda a: (lambda t, y: [-a * y], 1e-18, [0, 2]), lambda a: 1e-18 * np.exp([0, -2 * a])),
    "tuples": (
        lambda a: (lambda t, y: (y[1], -a * a * y[0]), (a, 0), [0, 3]),
        lambda a: [[a, 0], [a * np.cos(3 * a), -a * a * np.sin(3 * a)]],
    ),
    "uncertain times, falling": (
        lambda a: (lambda t, y: math.cos(t) * y, a, [3 * a, 2 * a, 2 * a, a]),
        lambda a: a * np.exp(np.sin(a * np.array([3, 2, 2, 1])) - np.sin(3 * a)),
    ),
    "a pulse that moves": (pulse, closed_form_of_pulse),
    "a jump at an output": (
        lambda a: (lambda t, y: 1.0 if t < a else 3.0, 0, [0, a, 3]),
        lambda a: [0, a, 9 - 2 * a],
    ),
    "jumps that meet at a = 1": (
        lambda a: (lambda t, y: 1.0 * (t > 1) + 2.0 * (t > a) + 5.0 * (t >= 2 - a), 0, [0, 3]),
        lambda a: [0, 13 + 3 * a],
    ),
    "doses": (lambda a: (lambda t, y: 1.0 * (t % (1 + a / 99) < a / 10), 0, [0, 5.9]), lambda a: [0, 0.6 * a]),
    "a spike in a table": (
        lambda a: (lambda t, y: a * np.interp(t, [1, 1.01, 1.02], [0, 100, 0]), 0, [0, 9]),
        lambda a: [0, a],
    ),
    "a level that crosses and returns": (
        lambda a: (lambda t, y: a * max(0, -math.cos(2 * np.pi * t) - 0.5) + ((t - 9 * a) ** 2 < 1e-4), 0, [0, 20]),
        lambda a: [0, 20 * a * (3**0.5 / 2 / np.pi - 1 / 6) + 0.02],
    ),
    "a jump in the state": (lambda a: (lambda t, y: a if y < 1 else 3.0, 0, [0, 4]), lambda a: [0, 13 - 3 / a]),
    "a tank that empties": (
        lambda a: (lambda t, y: -a * math.sqrt(y) if y > 0 else 0.0, 1, [0, 1, 5]),
        lambda a: [1, (1 - a / 2) ** 2, 0],
    ),
}


@both_methods
@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_match_closed_forms(name, stiff):
    arguments, exact = CASES[name]
    evaluator = gq.compile(model_of(lambda a: gq.ode(*arguments(a), stiff=stiff)), "native")
    assert_close(evaluator(a=A), [exact(a) for a in A], 1e-6)
    assert_close(evaluator.gradient(a=A)["a"], [np.subtract(exact(a + 1e-5), exact(a - 1e-5)) / 2e-5 for a in A], 1e-6)


@both_methods
def test_plain_numbers_numpy_and_an_emitted_module_all_find_a_pulse(stiff):
    model = model_of(lambda a: gq.ode(*pulse(a), stiff=stiff, rtol=1e-6))
    evaluator, module = gq.compile(model, "numpy"), {}
    exec(evaluator.source, module)
    for found in (model(a=1.0), evaluator(a=1.0), module["evaluate"](a=1.0)):
        assert_close(found, closed_form_of_pulse(1.0), 1e-5)


def test_a_narrow_smooth_pulse_is_found():
    model = model_of(lambda a: gq.ode(lambda t, y: np.exp(-(((t - 40 * a) / 0.005) ** 2)), 0, [0, 100])[-1])
    assert_close(gq.compile(model, "native")(a=A), [0.005 * np.pi**0.5] * 3, 1e-6)


def test_a_polynomial_in_time():
    assert gq.ode(lambda t, y: np.sum(t ** np.arange(3)), 0, [0, 1])[-1] == pytest.approx(11 / 6)


def test_doses_are_found_in_rates_with_too_many_paths_to_trace():
    def rates(t, y):
        return sum(1.0 for start in (10, 30, 50, 70) if start <= t and t - start < 0.01)

    assert gq.ode(rates, 0, [0, 100])[-1] == pytest.approx(0.04)


def test_a_schedule_that_cannot_be_seen_is_named():
    def total(a):
        return gq.ode(lambda t, y: a * signal.square(t), 0, [0, 1])[-1]

    for call in (lambda: total(1.0), lambda: gq.compile(gq.Model(total, {"a": gq.Uniform(0, 1)}))):
        with pytest.warns(gq.GraphUQWarning) as caught:
            call()
        assert any("pass over a short pulse" in str(warning.message) for warning in caught)


def test_rates_that_remember_are_refused():
    valve = {"flow": 1.0}

    def rates(t, y):
        if y > 1:
            valve["flow"] = -1.0
        return valve["flow"]

    with pytest.raises(gq.InputError, match="remembers its position"):
        gq.ode(rates, 0, [0, 3])


def test_a_branch_that_leaves_state_behind_is_not_traced_as_a_pulse():
    def tripped(a):
        valve = {"flow": a}

        def rates(t, y):
            if t < 10 or t > 11:
                return valve["flow"]
            valve["flow"] = 0.0
            return 0.0

        return gq.ode(rates, 0, [0, 30])[-1]

    with pytest.raises(gq.TraceError, match="remembers its position"):
        gq.compile(model_of(tripped))


def test_a_state_that_dies_out_and_grows_again_is_right_without_atol():
    model = model_of(lambda a: gq.ode(lambda t, y: (-a if t < 50 else a) * y, a, [0, 100], atol=0)[-1])
    assert_close(gq.compile(model, "native")(a=A), A, 1e-5)


@pytest.mark.parametrize(("stiff", "order", "start", "longer"), [(False, 5, 2.0, 0.1), (True, 4, 1.0, 0.02)])
def test_each_tableau_has_its_order(stiff, order, start, longer):
    def errors(step):
        def rates(t, y):
            return np.cos(t) * y**2

        y = np.ones((1, 1))
        at = steppers.Interval(start, start + step, y, rates(start, y))
        slopes = 2 * np.cos(start) * y[None], -np.sin(start) * y
        trial = steppers.implicit_step(rates, at, *slopes, False) if stiff else steppers.explicit_step(rates, at, False)
        return np.ravel([trial.state - 1 / (1 + np.sin(start) - np.sin(start + step)), trial.error])

    assert np.log2(errors(longer) / errors(longer / 2)) == pytest.approx([order + 1, order], abs=0.25)


def robertson(a, end, **options):
    def rates(_, y):
        slow, back, fast = 0.04 * a * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return np.array([back - slow, slow - back - fast, fast])

    return gq.ode(rates, [1, 0, 0], [0, end], **options)[-1]


def test_robertson_matches_the_test_set_for_ivp_solvers():
    found = gq.compile(model_of(lambda a: robertson(a, 1e11, stiff=True)))(a=1.0)
    np.testing.assert_allclose(found, [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050], 1e-7)


@both_methods
def test_a_long_chain_of_states_that_start_at_zero(stiff):
    size = 30
    matrix, start = np.eye(size, k=-1) - np.eye(size), np.eye(size)[0]

    def chain(a):
        def rates(_, y):
            return [-a * y[0]] + [a * (y[i - 1] - y[i]) * (1 + 0 * y[i]) for i in range(1, size)]

        return gq.ode(rates, start, [0, 20], stiff=stiff, rtol=1e-6)[-1]

    assert_close(gq.compile(model_of(chain), "native")(a=1.2), linalg.expm(24 * matrix) @ start, 1e-5)


@both_methods
def test_a_small_state_is_resolved_beside_a_huge_one(stiff):
    found = gq.ode(lambda t, y: [-0.01 * y[0], np.cos(30 * t)], [2.5e19, 0], [0, 3], stiff=stiff, rtol=1e-5)
    assert found[-1, 1] == pytest.approx(np.sin(90) / 30, 1e-4)


def test_named_states_come_back_under_their_names():
    found = gq.ode(lambda t, y: {"v": -y["v"], "x": y["v"].sum()}, {"x": 0, "v": np.ones(2)}, [0, 1], atol=1e-10)
    assert found["v"].shape == (2, 2) and found["x"] == pytest.approx([0, 2 - 2 / math.e])
    state = namedtuple("State", "x v")(1, 0)
    swing = model_of(lambda a: gq.ode(lambda t, s: (s.v, -a * s.x), state, range(3)).x)
    assert gq.compile(swing)(a=1.0) == pytest.approx(np.cos([0, 1, 2]))


def test_an_ode_inside_a_root_and_a_root_inside_an_ode():
    def shooting(a):
        return gq.solve(lambda k: gq.ode(lambda t, y: -k * y, 1, [0, 1])[-1] - a / 2, 1.0)

    def implicit(a):
        return gq.ode(lambda t, y: -gq.fixed_point(lambda x: (x + a * y) / 2, 1.0), 1, [0, 1])[-1]

    assert_close(gq.compile(model_of(shooting), "native").gradient(a=A)["a"], -1 / A, 1e-7)
    assert_close(gq.compile(model_of(implicit), "native").gradient(a=A)["a"], -np.exp(-A), 1e-7)


def test_the_points_of_another_branch_are_not_integrated():
    model = model_of(lambda a: gq.ode(lambda t, y: a * y * y, 1, [0, 0.9])[-1] if a < 1.05 else a)
    assert gq.compile(model)(a=A) == pytest.approx([1 / 0.46, 10, 1.4])


def time_in(error):
    return float(re.search(r"stopped at time (\S+)\. ", str(error.value))[1])


def test_a_failure_names_its_points_and_the_time_reached(backend):
    model = model_of(lambda a: gq.ode(lambda t, y: a * y * y, 1, [0, 0.5, 0.9], rtol=1e-5)[-1])
    with pytest.raises(gq.ConvergenceError, match="could not advance at 1 of 3 points") as error:
        gq.compile(model, backend)(a=A)
    assert error.value.points["a"].tolist() == [1.4] and time_in(error) == pytest.approx(1 / 1.4, 1e-4)


def test_stiffness_is_found_early_and_a_limit_on_steps_holds():
    with pytest.raises(gq.ConvergenceError, match=r"Set stiff=True") as error:
        gq.compile(model_of(lambda a: robertson(a, 1e4)), "native")(a=A)
    assert error.value.count == 3 and 0 < time_in(error) < 5
    with pytest.raises(gq.ConvergenceError, match="did not finish in 50 steps") as error:
        gq.ode(lambda t, y: [y[1], -y[0]], [1, 0], [0, 1000], max_steps=50)
    assert 1 < time_in(error) < 20


def test_a_failure_inside_a_loop_has_no_time():
    def twice(a):
        return gq.scan(lambda y, _: (gq.ode(lambda t, y: a * y * y, y, [0, 0.5])[-1], None), 1.0, length=2)[0]

    with pytest.raises(gq.ConvergenceError, match=r"\nThe state or its rates become NaN"):
        gq.compile(model_of(twice), "native")(a=1.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": lambda y, t: -y}, "Swap the arguments"),
        ({"rates": lambda t, y, k: -y}, r"not rates\(t, y, k\)"),
        ({"rates": 3}, "is a function"),
        ({"rates": lambda t, y: [1, 2, 3]}, r"shape \(2,\), not \(3,\)"),
        ({"rates": lambda t, y: None}, "laid out like the state"),
        ({"rates": lambda t, y: np.random.default_rng().random(2)}, "differ between two calls"),
        ({"state": [1, [2, 3]]}, "in a dict"),
        ({"state": [1j, 0]}, "real numbers"),
        ({"state": []}, "no numbers"),
        ({"times": 5}, r"as in \[0, end\]"),
        ({"times": [0, 2, 1]}, "in order"),
        ({"times": [0, math.inf]}, "not finite"),
        ({"rtol": 0}, "at least 1e-14"),
        ({"atol": -1}, "not negative"),
        ({"atol": [1, 2, 3]}, "atol must have"),
        ({"stiff": "BDF"}, "True or False"),
        ({"max_steps": 0}, "whole number"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(gq.InputError, match=message):
        gq.ode(**{"rates": lambda t, y: -y, "state": [1, 2], "times": [0, 1]} | change)


def test_uncertain_times_out_of_order_and_random_rates_are_errors():
    with pytest.raises(gq.EvaluationError, match="in order at 1 of 3 points"):
        gq.compile(model_of(lambda a: gq.ode(lambda t, y: y, 1, [0, a, 1])))(a=A)
    with pytest.raises(gq.TraceError, match="pure function"):
        gq.compile(model_of(lambda a: gq.ode(lambda t, y: a * np.random.default_rng().random(), 1, [0, 1])))


@pytest.mark.parametrize("method", [gq.nipc, gq.sparse_grid])
def test_refinement_does_not_chase_the_noise_of_a_settled_state(method):
    times = np.array([0, 1, 80])
    result = method(model_of(lambda a: gq.ode(lambda t, y: a * (1 - y), 0, times)[1:]))
    exact = 1 - (np.exp(-0.5 * times[1:]) - np.exp(-1.5 * times[1:])) / times[1:]
    assert result.settings["converged"] and result.cost.points < 100
    assert np.all(abs(result.mean - exact) <= 2 * result.mean_error) and np.all(result.mean_error < 1e-4)


@pytest.mark.parametrize("method", [gq.nipc, gq.sparse_grid])
def test_a_loose_tolerance_shows_in_the_errors(method):
    model = model_of(lambda a: a * gq.ode(lambda t, y: [y[1], -y[0]], [1, 0], [0, 50], rtol=1e-3)[-1, 0])
    with pytest.warns(gq.GraphUQWarning, match="Lower ode's own rtol"):
        result = method(model)
    assert result.mean_error == pytest.approx(abs(result.mean - np.cos(50)), 0.5)


def test_gradients_of_statistics_by_a_rate_a_start_a_switch_and_the_times():
    def amount(a, rate, start, off, first, last):
        return gq.ode(lambda t, y: -a * rate * y * (t < off), start, [first, last])[-1] + 0 * last

    def ending(a, rate, start, first, last):
        return amount(a, rate, start, 9.0, first, last)

    def exact(rate, start, first, last=None, off=None):
        x = rate * ((off or last) - first)
        return start * (np.exp(-0.5 * x) - np.exp(-1.5 * x)) / x

    fixed = {"rate": 0.7, "start": 2.0, "first": 0.2, "last": 3.0}
    for function, given in ((ending, fixed), (amount, fixed | {"off": 1.5})):
        found = gq.nipc(model_of(function, **given), level=7, gradient=list(given)).mean_gradient
        for name, value in given.items():
            slope = (exact(**given | {name: value + 1e-5}) - exact(**given | {name: value - 1e-5})) / 2e-5
            assert found[name] == pytest.approx(slope, abs=1e-7)


def test_the_cost_model_expects_about_the_steps_that_are_taken():
    def operations(times):
        calls = []
        gq.ode(lambda t, y: calls.append(t) or -y, 1.0, times)
        model = model_of(lambda a: gq.ode(lambda t, y: -a * y, 1.0, times)[-1])
        return gq.monte_carlo(model, 64).cost.operations / len(calls)

    assert 0.3 < operations([0, 10]) / operations(np.linspace(0, 10, 300)) < 3


def test_a_saved_result_runs_its_ode_in_a_new_process(tmp_path):
    gq.nipc(model_of(lambda a: gq.ode(lambda t, y: -a * y, 1, [0, 1])[-1]), level=2).save(path := tmp_path / "r.npz")
    script = f"import graphuq as gq; print(float(gq.load({str(path)!r}).quantile(0.95)))"
    printed = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(np.exp(-0.55), abs=1e-3)  # the surrogate, a line, gives 0.55


def test_the_epidemic_matches_scipy():
    def rates(day, y):
        infections = 2.6 / 6 * (1 - 0.3 * (day >= 45)) * y[0] * y[2]
        return [-infections, infections - y[1] / 4, y[1] / 4 - y[2] / 6]

    y = integrate.odeint(rates, [1 - 1e-4, 1e-4, 0], DAYS, tfirst=True, rtol=1e-12, atol=1e-15)
    found = gq.compile(epidemic)(r0=2.6, latency=4, duration=6, cut=0.3, severe=0.04)
    assert list(found.values()) == pytest.approx([40 * y[:, 2].max(), 1 - y[-1, 0]], 1e-7)


def test_the_warning_for_solve_ivp_points_here():
    def decay(a):
        return integrate.solve_ivp(lambda t, y: -a * y, (0, 1), [1.0]).y[0, -1]

    with pytest.warns(gq.GraphUQWarning, match=r"graphuq\.ode\(rates, state, times\)"):
        gq.compile(gq.Model(decay, {"a": gq.Uniform(0, 1)}))
