"""Models that once gave a wrong result with a tiny error and no warning, and others that drew a false alarm."""

import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

import graphuq as gq
from benchmarks import honesty
from benchmarks.test_functions import case, cases
from graphuq import vv
from graphuq.methods.regression import cuts

N, U = gq.Normal, gq.Uniform
METHODS = {
    "nipc": lambda model, **options: gq.nipc(model, rtol=1e-2, **options),
    "nipc at a level": lambda model, **options: gq.nipc(model, 2, **options),
    "sparse_grid": lambda model, **options: gq.sparse_grid(model, budget=200, rtol=1e-2, seed=1, **options),
    "sparse_grid at a level": lambda model, **options: gq.sparse_grid(model, level=1, **options),
    "misc": lambda model, **options: gq.misc(model, budget=60, **options),
    "hdmr": lambda model, **options: gq.hdmr(model, budget=100, **options),
    "monte_carlo": lambda model, **options: gq.monte_carlo(model, 64, **options),
    "sobol": lambda model, **options: gq.monte_carlo(model, 64, sampling="sobol", **options),
    "mfmc": lambda model, **options: gq.mfmc([model], 64, costs=[1], **options),
    "converge": lambda model, **options: vv.converge(model, start=16, budget=150, **options).result,
    "metamodel": lambda model, **options: vv.metamodel(model, samples=128, **options).result,
    "point_collocation": lambda model, **options: vv.point_collocation(model, 1, samples=32, **options),
    "integrate": lambda model, **options: vv.integrate(model, 3, rule="trapezoidal", **options),
}
SAMPLING = ["monte_carlo", "sobol", "mfmc", "converge"]


def quietly(method, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning), gq.limits(refinement_seconds=0.05):
        return METHODS.get(method, method)(*arguments, **options)


def says(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def holds(result, mean, std, errors=3):
    if result.mean_error is None:
        return False
    return abs(result.mean - mean) <= errors * result.mean_error and abs(result.std - std) <= errors * result.std_error


def counted(function, **options):
    """Return a solver, and the list of its calls' arguments."""
    calls = []

    def solver(*arguments):
        calls.append(arguments)
        return function(*arguments)

    return gq.external(solver, **{"cost": 1} | options), calls


# A branch that no point took

LOADS = {"c": N(100, 10), "load": N(100, 10), "r": N(130, 10)}


def excess_moments(gap, spread):
    """The mean and variance of max(x - gap, 0), for a centred normal x."""
    z = gap / spread
    first = spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    return first, spread**2 * ((1 + z * z) * stats.norm.sf(z) - z * stats.norm.pdf(z)) - first**2


def test_a_kink_that_no_node_crossed():
    model = gq.Model(lambda c, load, r: c + 1000 * np.maximum(load - r, 0), LOADS)
    result = quietly(gq.sparse_grid, model, budget=1000, seed=1)
    assert holds(result, 186.2286, math.sqrt(100 + 1e6 * excess_moments(30, 200**0.5)[1]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", ["none", "beside", "after"])
def test_every_method_finds_or_names_a_rare_kink(method, solver):
    same = gq.external(lambda x: x, cost=1)

    def cost(c, load, r):
        excess = 1000 * np.maximum(load - r - 15, 0)
        return {"none": lambda: c + excess, "beside": lambda: same(c) + excess, "after": lambda: same(c + excess)}[
            solver
        ]()

    result, (mean, variance) = quietly(method, gq.Model(cost, LOADS)), excess_moments(45, 200**0.5)
    assert says(result, "maximum at test_honest_errors.py") or holds(
        result, 100 + 1000 * mean, math.sqrt(100 + 1e6 * variance)
    )
    assert not says(result, "c takes") and not says(result, "c passes")


@pytest.mark.parametrize("method", ["nipc", "sparse_grid", "misc"])
@pytest.mark.parametrize("excess", [lambda b: np.maximum(b - 3.2, 0), lambda b: special.expit(10 * (b - 3.2))])
def test_a_threshold_inside_a_solver_that_no_run_reached(method, excess):
    model = honesty.as_solver(gq.Model(lambda a, b: a + 50 * excess(b), {"a": N(0, 1), "b": N(0, 1)}))
    result = quietly(method, model)
    assert says(result, "A solver gets b, but") or (method == "misc" and says(result, "in b"))


@pytest.mark.parametrize("method", ["nipc", "sparse_grid"])
def test_a_faint_effect_on_a_solver_or_none_within_bounds_draws_no_warning(method):
    inputs = {"a": N(0, 1), "linear": N(0, 1), "even": N(0, 1), "bounded": U(0, 1)}
    model = gq.Model(lambda a, linear, even, bounded: a + 1e-6 * linear + 1e-6 * even**2, inputs)
    assert not METHODS[method](honesty.as_solver(model)).warnings


def test_converge_does_not_converge_on_a_jump_that_it_has_not_met():
    with pytest.warns(gq.GraphUQWarning, match=r"about 0.0007, x takes a comparison at test_honest_errors.py"):
        study = vv.converge(gq.Model(lambda x: 1 + 0.01 * x + np.where(x > 3.2, 50, 0), {"x": N(0, 1)}))
    assert not study and "not converged" in str(study)
    assert holds(study.result, 1 + 50 * stats.norm.sf(3.2), 1.311, errors=1.5)


def test_the_check_follows_a_python_branch_that_no_node_took():
    def stepped(x):
        if x > 3.7:
            return 50 + x
        return x

    chance = stats.norm.sf(3.7)
    result = quietly(gq.sparse_grid, gq.Model(stepped, {"x": N(0, 1)}), budget=9)
    assert result.warnings or holds(result, 50 * chance, math.sqrt(1 + 2500 * chance + 100 * stats.norm.pdf(3.7)))


@pytest.mark.parametrize(
    "method", [method for method in METHODS if method not in ("converge", "metamodel", "integrate")]
)
def test_branches_that_never_switch_draw_no_warning(method):
    sun = np.maximum(np.sin(np.linspace(0, 4 * np.pi, 48)), 0)

    def solar_yield(area, loss, unrelated):
        power = area * sun
        return np.sum(np.where(np.equal(power, 0), 0.0, power)) + np.maximum(loss, -1) + abs(unrelated)

    model = gq.Model(solar_yield, {"area": N(10, 0.5), "loss": U(0, 1), "unrelated": N(20, 1)})
    assert METHODS[method](model).mean == pytest.approx(10 * sun.sum() + 20.5, rel=0.02)


def test_a_branch_that_changes_little_draws_no_warning_beside_a_solver():
    solver, calls = counted(lambda x: 1e6 * x)
    gq.nipc(gq.Model(lambda x, y: solver(x) + np.maximum(y - 3, 0), {"x": U(0, 1), "y": N(0, 1)}), 3)
    assert len(calls) == 3


# Smooth models


@pytest.mark.parametrize("method", [method for method in METHODS if "level" not in method and "colloc" not in method])
def test_a_smooth_step_in_a_tail(method):
    model = gq.Model(lambda a, b: a + 50 * special.expit(10 * (b - 3.2)), {"a": N(0, 1), "b": N(0, 1)})
    first, second = (stats.norm.expect(lambda b, k=k: (50 * special.expit(10 * (b - 3.2))) ** k) for k in (1, 2))
    result = quietly(method, model)
    assert result.warnings or holds(result, first, math.sqrt(1 + second - first**2))


def test_a_sparse_grid_goes_on_to_resolve_a_smooth_step():
    model = gq.Model(lambda a, b: a + 50 * special.expit(10 * (b - 3.2)), {"a": N(0, 1), "b": N(0, 1)})
    result = quietly(gq.sparse_grid, model, rtol=1e-2)
    assert abs(result.std - 1.5378095) <= result.std_error < 0.016  # by the trapezoidal rule on 400,001 points


@pytest.mark.parametrize("opaque", [False, True])
def test_an_error_estimate_from_too_few_steps(opaque):
    inputs = {"s": gq.LogNormal(mean=1, std=0.2), "a": gq.LogNormal(mean=1, std=0.5), "m": N(4, 0.5)}
    model = gq.Model(lambda s, a, m: a * s**-m, inputs)
    result = quietly(gq.sparse_grid, honesty.as_solver(model) if opaque else model, budget=60)
    assert abs(result.std - 1.820689) <= (3 if opaque else 1.2) * result.std_error < 1.5


@pytest.mark.parametrize(("family", "seed", "draws"), [("reciprocal", 3, 126), ("dice", 1, 65)])
def test_a_solvers_converged_grid_states_its_misfit_up_to_rtol(family, seed, draws):
    outcome = honesty.judge(case(family, seed), "sparse_grid(rtol=1e-2, budget=3000)", draws, opaque=True)
    assert outcome.errors_off < 3 and not outcome.warnings


@pytest.mark.parametrize("opaque", [False, True])
def test_nipc_keeps_its_tolerance_at_a_root(opaque):
    model = gq.Model(lambda x: np.sqrt(x), {"x": U(0, 1)})
    result = gq.nipc(honesty.as_solver(model) if opaque else model, rtol=1e-3)
    assert (result.mean, result.std) == pytest.approx((2 / 3, math.sqrt(1 / 18)), rel=1e-3)
    assert holds(result, 2 / 3, math.sqrt(1 / 18), errors=1.2)


def test_a_stored_study_at_a_root_keeps_its_points_and_says_what_they_miss(store):
    model = honesty.as_solver(gq.Model(lambda x: x**0.25, {"x": U(0, 1)}))
    with pytest.warns(gq.GraphUQWarning, match="Give a smaller rtol"):
        result = gq.nipc(model, rtol=1e-2, store=store)
    assert result.cost.external_calls == {"solver": 27}  # as in 0.1.0, whose std is 2% off
    assert holds(result, 0.8, math.sqrt(2 / 3 - 0.64), errors=1.2) and not result.settings["converged"]


def test_hdmr_puts_off_the_fits_of_a_rough_pair(monkeypatch):
    fitted, fit = [], cuts.sparse_fit
    monkeypatch.setattr(cuts, "sparse_fit", lambda rows, *rest: fitted.append((rows, rest[0])) or fit(rows, *rest))
    model = gq.Model(lambda a, b: abs(a * b) * np.arange(1, 9), dict.fromkeys("ab", U(-1, 1)))
    result = quietly(gq.hdmr, model, max_degree=5)
    widths = [values.shape[1] for rows, values in fitted if rows.shape[1] > 5]
    assert len(widths) > 5 and set(widths) == {1}
    assert result.std == pytest.approx(result.std[0] * np.arange(1, 9))


def test_hdmr_states_the_misfit_that_ten_runs_underrate():
    model = gq.Model(lambda a, b, c: a + b + c + 2 * (a * b * c) ** 6, dict.fromkeys("abc", U(0, 1)))
    points = dict(zip("abc", np.random.default_rng(1).random((3, 100_000)), strict=True))
    underrated = 0
    for seed in range(6):
        result = quietly(gq.hdmr, model, rtol=0.05, seed=seed)
        misfit = np.sqrt(np.mean((result.surrogate(**points) - model(**points)) ** 2))
        underrated += result.validation_error * result.std < misfit / 3
        assert result.std_error > 0.75 * misfit
    assert underrated


# Poles and domains


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("behind_a_solver", [False, True])
def test_a_pole_inside_the_support(method, behind_a_solver):
    same = gq.external(lambda x: x, cost=1) if behind_a_solver else lambda x: x
    result = quietly(method, gq.Model(lambda a, b: same(a) / b, {"a": N(10, 1), "b": N(1, 0.25)}))
    assert says(result, "b takes the denominator of divide at test_honest_errors.py", "do not exist")


@pytest.mark.parametrize(
    ("function", "law"),
    [
        (lambda x: x**-2, N(1, 0.25)),
        (lambda x: 1 / abs(x), N(1, 0.25)),
        (np.tan, N(0.5, 0.3)),
        (lambda x: 1 / x, U(0, 1)),
        (lambda x: x**-1.5, gq.Exponential(mean=1)),
    ],
)
def test_other_poles(function, law):
    model = gq.Model(lambda x, y: y + function(x), {"x": law, "y": U(0, 1)})
    assert says(quietly(gq.monte_carlo, model, 100), "x takes the denominator")


@pytest.mark.parametrize(
    ("function", "law"),
    [
        (lambda x: np.sin(x) / x, N(0.1, 1)),
        (lambda x: (np.exp(x) - 1 - x) / x**2, N(0.1, 1)),
        (lambda x: np.arctan(1 / x), N(1, 0.5)),
        (lambda x: np.where(x > 0.2, 1 / x, 5.0), N(1, 0.3)),
        (lambda x: np.where(x > 0.2, np.log(x), 0.0), N(1, 0.3)),
        (lambda x: 1 / x, N(1, 0.1)),
        (lambda x: 1 / x, gq.LogNormal(mu=0, sigma=0.5)),
        (lambda x: x**-0.2, U(0, 1)),
        (lambda x: np.log(x), U(0, 1)),
        (lambda x: 1 / (x - 0.5), gq.Discrete([0, 1, 2])),
    ],
)
def test_a_denominator_or_a_logarithm_that_does_no_harm(function, law):
    assert not gq.monte_carlo(gq.Model(lambda x: function(x), {"x": law}), 4000).warnings


@pytest.mark.parametrize("method", ["nipc at a level", "sparse_grid at a level", "monte_carlo"])
def test_a_logarithm_whose_argument_can_be_negative(method):
    solver, calls = counted(lambda x: x)
    model = gq.Model(lambda a, b: solver(np.log(b + 0.01 * a)), {"a": U(-1, 1), "b": N(1, 0.25)})
    result = quietly(method, model)
    assert says(result, "e-05, b takes log at test_honest_errors.py", "domain")
    assert len(calls) == result.cost.external_calls["solver"] <= 64


# Discrete inputs


def test_a_declared_value_never_drawn():
    model = gq.Model(lambda w, n: w / n**2, {"w": N(10, 1), "n": gq.Discrete({1: 0.002, 4: 0.498, 5: 0.3, 6: 0.2})})
    results = [quietly(gq.monte_carlo, model, 1024, sampling="sobol", seed=seed) for seed in range(12)]
    assert all(abs(result.mean - 0.506806) <= 3 * result.mean_error for result in results)
    never = [result for result in results if result.mean < 0.49]
    assert never and all(says(result, "n is 1, and no point") for result in never)


@pytest.mark.parametrize("method", SAMPLING)
def test_a_declared_value_that_a_solver_never_got(method):
    solver = gq.external(lambda n: 10 / n**2, cost=1)
    model = gq.Model(lambda w, n: w * solver(n), {"w": N(1, 0.1), "n": gq.Discrete({-100: 5e-4, 4: 0.5, 5: 0.4995})})
    assert says(quietly(method, model), "n is -100, and no point")


@pytest.mark.parametrize("method", [*METHODS, "designed", "default"])
@pytest.mark.parametrize("law", [gq.Discrete([1, 2, 3, 4]), gq.Discrete(range(40)), stats.poisson(6)])
def test_a_solver_gets_only_a_count(method, law):
    solver, calls = counted(lambda n, k: n * k)
    model = gq.Model(lambda n, k: solver(n, k), {"n": law, "k": U(0.3, 0.7)})
    run = {"designed": lambda model: gq.nipc(model, 3, structure="designed"), "default": gq.nipc}.get(method)
    result = run(model) if run else quietly(method, model)
    assert all(n == round(n) for n, _ in calls)
    if run or "nipc" in method:
        mean, variance = (law.mean, law.variance) if isinstance(law, gq.Discrete) else (6, 6)
        exact = mean / 2, (variance + mean**2) * (0.25 + 0.16 / 12) - mean**2 / 4
        assert (result.mean, result.variance) == pytest.approx(exact, rel=1e-9)
        assert not result.warnings


# Solvers with their own randomness


def noisy(**options):
    generator = np.random.default_rng(0)
    solver, calls = counted(lambda n: n + generator.normal(), identity="noisy", **options)
    return gq.Model(lambda n: solver(n), {"n": gq.Discrete([0, 1])}), solver, calls


@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("metamodel", "point_collocation")])
def test_a_repeated_run_shows_that_a_solver_is_random(method):
    model, _, calls = noisy()
    assert says(quietly(method, model), "solver gave", "random=True")
    assert len(calls) == 3


def test_a_store_does_not_hide_that_a_solver_is_random(store):
    model = noisy()[0]
    assert all(says(quietly("monte_carlo", model, store=store), "random=True") for _ in range(2))


def test_a_repeatable_solver_is_repeated_once_and_never_from_a_store(store):
    solver, calls = counted(lambda n: 2 * n, identity="twice")
    model = gq.Model(lambda n: solver(n), {"n": gq.Discrete([0, 1])})
    assert [gq.monte_carlo(model, 99, store=store).cost.external_calls for _ in range(2)] == [{"solver": 3}, {}]
    assert len(calls) == 3


def test_a_random_solver_has_a_run_for_every_point_and_keeps_them_in_a_store(store):
    model, _, calls = noisy(random=True)
    first, second = (gq.monte_carlo(model, 1024, store=store) for _ in range(2))
    assert holds(first, 0.5, math.sqrt(1.25)) and (first.mean, first.std) == (second.mean, second.std)
    assert len(calls) == 1024 == second.cost.reused_calls["solver"]
    assert says(quietly("nipc at a level", model), "solver is random")


@pytest.mark.parametrize(
    ("function", "runs", "variance"),
    [
        (lambda solver, x: solver(1.0) - solver(1.0), 2, 2),
        (lambda solver, x: gq.scan(lambda total, _: (total + solver(0.0), None), 0.0, length=3)[0], 3, 3),
    ],
)
def test_no_pass_shares_a_random_solvers_runs(function, runs, variance):
    _, solver, calls = noisy(random=True)
    result = gq.monte_carlo(gq.Model(lambda x: function(solver, x), {"x": U(0, 1)}), 500)
    assert holds(result, 0, math.sqrt(variance)) and len(calls) == 500 * runs


def test_pick_freeze_does_not_credit_an_input_with_a_solvers_noise():
    _, solver, _ = noisy(random=True)
    model = gq.Model(lambda a, b: solver(a) + b, {"a": N(0, 1), "b": N(0, 1)})
    assert gq.monte_carlo(model, 2000, sensitivity="pick_freeze").sobol_first["a"] == pytest.approx(1 / 3, abs=0.08)


# The benchmark


def test_a_part_of_the_benchmark():
    """Each model meets one method. At the benchmark's rate of 1%, two of 36 would miss in one draw of twenty."""
    methods = [method for method in honesty.METHODS if not method.startswith(("hdmr", "nipc"))]
    found = [honesty.judge(case, methods[place % 6]) for place, case in enumerate(cases([50]))]
    assert sum(outcome.silent_miss for outcome in found) <= 1
    accurate = [outcome for outcome in found if outcome.accurate]
    assert sum(bool(outcome.warnings) for outcome in accurate) <= 0.1 * len(accurate) and len(accurate) > 25
