"""The gradients of `nipc`'s mean and std, against closed forms and differences of whole studies."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import graphuq as gq
from graphuq.compiler import adjoints

LAWS = {"a": gq.Uniform(0.5, 1.5), "b": gq.Normal(0, 0.3), "c": gq.Uniform(1, 2), "d": gq.Uniform(-1, 1)}
FIXED = {"p": 0.7, "q": 1.3, "r": 0.0}
RAMP = np.linspace(0.2, 2, 12)


def flat(value):
    return np.concatenate([np.ravel(part) for part in (value.values() if isinstance(value, dict) else [value])])


def assert_matches_differences(function, names=tuple(FIXED), inputs=LAWS, correlation=None, rtol=2e-7, **options):
    model, step = gq.Model(function, inputs | FIXED, correlation=correlation), 1e-5
    options = {"level": 3, "structure": "full"} | options
    result = gq.nipc(model, gradient=list(names), **options)
    for name in names:
        up, down = (gq.nipc(model.with_inputs(**{name: FIXED[name] + move}), **options) for move in (step, -step))
        for field in ("mean", "std"):
            found = getattr(result, f"{field}_gradient")
            found = flat({k: v[name] for k, v in found.items()} if isinstance(result.mean, dict) else found[name])
            expected = (flat(getattr(up, field)) - flat(getattr(down, field))) / (2 * step)
            np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol * (1 + abs(flat(result.mean)).max()))
    return result


def test_a_closed_form():
    model = gq.Model(lambda x, rate, unused: np.exp(rate * x), {"x": gq.Normal(0, 1), "rate": 0.5, "unused": 1})
    result = gq.nipc(model, rtol=1e-10, gradient=["rate", "unused"])
    assert result.mean_gradient == pytest.approx({"rate": 0.5 * math.exp(0.125), "unused": 0})
    assert result.std_gradient["rate"] == pytest.approx((2 * math.exp(0.5) - math.exp(0.25)) / (2 * result.std))


def staged(a, b, c, d, p, q, r):
    matrix = np.exp(-abs(RAMP[:, None] - RAMP) * q) + np.eye(12) * (a + p)
    field = np.linalg.solve(matrix, np.sin(RAMP * b + r))
    decayed = gq.scan(lambda s, t: ((s[0] * np.cos(t * p * a), s[1] + s[0] * c * q), None), (1.0, 0.0), RAMP)[0][1]
    root = gq.solve(lambda x: x**3 + x * p - c, 1.0, rtol=1e-14)
    return np.tanh(field @ np.cos(RAMP * d)) * root + np.where(b > 0, np.sqrt(b) * q, decayed * d) + p * q


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"backend": "native"},
        {"structure": [["a", "b"], ["c"], ["d"]]},
        {"names": ["p"]},
        {"level": {"a": 1, "b": 4, "c": 1, "d": 3}},
        {"correlation": {("a", "c"): 0.5}},
    ],
    ids=str,
)
def test_through_stages_loops_and_roots(options):
    assert_matches_differences(staged, factorize=False, **options)


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
def test_window_by_window(monkeypatch):
    monkeypatch.setattr(adjoints, "HELD_VALUES", 16)
    monkeypatch.setattr("graphuq.backends.stream.WINDOW_ELEMENTS", 7)
    assert_matches_differences(staged, factorize=False)


@pytest.mark.parametrize("factorize", [False, True])
def test_several_outputs_and_arrays(factorize):
    def function(a, b, c, d, p, q, r):
        lift = np.exp(p * a + b * q + r) * c * (2 + d)
        return {"lift": lift, "field": lift * np.sin(RAMP[:3] * q * a), "mass": p * q, "same": p, "other": a}

    result = assert_matches_differences(function, factorize=factorize)
    assert result.mean_gradient["field"]["q"].shape == (3,)
    assert result.mean_gradient["mass"] == {"p": 1.3, "q": 0.7, "r": 0} and result.std_gradient["mass"]["p"] == 0


TERMS = [
    lambda a, b, c, d, p, q, r: (a + p) * (b + r) * (c * q) * d,  # some nodes of b + r, and of d, are zero
    lambda a, b, c, d, p, q, r: r * (a * b * c * d) + np.exp(p * a + b - q * c + d),
    lambda a, b, c, d, p, q, r: np.log10(a**p * (2 + b) * (c + q) / (3 + d + r)),
    lambda a, b, c, d, p, q, r: (a * (2 + b * p) * c * (2 + d)) ** q - np.sqrt(a * (q + b) * c * (2 + d * p)),
    lambda a, b, c, d, p, q, r: np.sin(p * a + b + q * c + d) * np.cos(a - b * q + c + d + r),
    lambda a, b, c, d, p, q, r: (p * a + b + c + q * d) ** 2 * -(a + r),
    lambda a, b, c, d, p, q, r: q ** (a + b + c * p + d) + np.cbrt(abs(a * (b - 2 * p) * c * (d + 3))),
    lambda a, b, c, d, p, q, r: (
        (a * p + c) * np.hypot(b, q * d + 2) / (a + c * q) + (a + b + c + d) * p * np.sin(q * a)
    ),
    lambda a, b, c, d, p, q, r: np.prod(np.stack([a, b, c, d]) * p + q) + np.stack([a, b, c, d]) @ np.sin(RAMP[:4] * q),
]


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@pytest.mark.parametrize("function", TERMS)
def test_each_kind_of_term(function):
    assert assert_matches_differences(function, factorize=True).settings["factorized"]


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@settings(max_examples=10)
@given(st.lists(st.sampled_from(TERMS), min_size=3, max_size=3), st.permutations(list(LAWS)))
def test_the_factorised_form_agrees_with_the_grid(terms, order):
    model = gq.Model(lambda **x: terms[0](**x) * terms[1](**x) - terms[2](**x), {n: LAWS[n] for n in order} | FIXED)
    both = [gq.nipc(model, 3, structure="full", factorize=way, gradient=list(FIXED)) for way in (True, False)]
    for field in ("mean_gradient", "std_gradient"):
        found, expected = (flat(getattr(result, field)) for result in both)
        np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


def test_fifty_inputs_that_no_grid_could_hold():
    shares = np.linspace(0.1, 0.6, 50)
    model = gq.Model(lambda x, shares: np.prod(1 + shares * x), {"x": [gq.Uniform(0, 1)] * 50, "shares": shares})
    result, squares = gq.nipc(model, 2, structure="full", gradient=["shares"]), 1 + shares + shares**2 / 3
    np.testing.assert_allclose(result.mean_gradient["shares"], result.mean / (2 + shares))
    variance = np.prod(squares) * (1 + 2 * shares / 3) / squares - 2 * result.mean**2 / (2 + shares)
    np.testing.assert_allclose(result.std_gradient["shares"], variance / (2 * result.std))


def test_a_solver_runs_only_on_its_own_axes():
    runs = []
    solver = gq.external(lambda x: runs.append(x) or math.exp(x), cost=1.0)
    sizes = np.linspace(0, 1, 50)
    model = gq.Model(lambda a, b, c, d, sizes: solver(a * np.mean(sizes)) * c + b * d, LAWS | {"sizes": sizes})
    result = gq.nipc(model, 4, structure="full", gradient=["sizes"])
    assert result.cost.external_calls == {"<lambda>": 12} and result.cost.points == 4**4
    assert result.mean_gradient["sizes"] == pytest.approx([1.5 * (3 * math.exp(0.25) - math.exp(0.75)) / 50] * 50)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b, c, d, p, q, r: a * math.sqrt(p) + c * (q if q > 1 else 1 / q) + r * d,
        lambda a, b, c, d, p, q, r: a * float(repr(float(p * q))) + b * r,
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot be traced")
def test_fixed_floats_that_a_plain_study_takes_as_numbers(function):
    assert_matches_differences(function, rtol=1e-6)


def test_an_emulator_has_no_slope_by_a_fixed_input_that_it_saw():
    solver = gq.external(lambda x, y: math.exp(x * y), cost=1.0)
    model = gq.emulate(gq.Model(lambda a, p, q: solver(a, p) * q, {"a": gq.Uniform(0, 1), "p": 0.5, "q": 1.0}))
    assert gq.nipc(model, 4, gradient="q").mean_gradient["q"] == pytest.approx(2 * math.expm1(0.5))
    with pytest.raises(gq.InputError, match="no gradient by p"):
        gq.nipc(model, 4, gradient=["p", "q"])
    with pytest.warns(gq.GraphUQWarning, match="no entry for p"):
        found = gq.compile(model).gradient(a=0.5)
    assert found == pytest.approx({"a": math.exp(0.25) / 2, "q": math.exp(0.25)}, rel=1e-4)


def test_warnings_about_what_a_gradient_cannot_see():
    def study(function):
        return gq.nipc(gq.Model(function, {"a": gq.Uniform(0, 1), "p": 0.0}), 4, gradient="p")

    with pytest.warns(gq.GraphUQWarning, match="p can move .* across the uncertain inputs"):
        study(lambda a, p: a + 1e-9 * (a > p + 0.5))
    with pytest.warns(gq.GraphUQWarning, match="gradient by p is NaN or infinite"):
        study(lambda a, p: a * np.sqrt(p) + a)
    assert study(lambda a, p: np.maximum(a, p - 1) + np.where(p > 1, 0, p)).mean_gradient == pytest.approx({"p": 1})


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda a, b, p: b * (a - p) if a > p else 0.0, False),
        (lambda a, b, p: (a * p if a * p < 0.2 else 0.2) + (0.0 if b - p < 0 else (b - p) ** 2), False),
        (lambda a, b, p: b * (a - p) + 1e-6 if a > p else 0.0, True),
        (lambda a, b, p: (a - p if a > p else 0.0) + (b > p), True),
        (lambda a, b, p: a + ((a > p) & (b > 0.99)), True),
        (lambda a, b, p: a + ((a > p) & (2 * a > 2 * p)), True),
        (lambda a, b, p: np.where(a > p, a, 0.5), True),
    ],
)
def test_a_moving_comparison_draws_a_warning_only_if_the_output_jumps(function, jumps):
    with warnings.catch_warnings(action="ignore"):
        result = gq.nipc(gq.Model(function, {"a": gq.Uniform(0, 1), "b": gq.Uniform(0, 1), "p": 0.5}), 4, gradient="p")
    assert any("p can move" in warning for warning in result.warnings) == jumps


@pytest.mark.parametrize(
    ("names", "message"),
    [(["a"], "is uncertain"), (["pp"], "Did you mean 'p'"), (["s"], "takes numbers"), (3, "names")],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(gq.InputError, match=message):
        gq.nipc(gq.Model(lambda a, p, s: a * p, {"a": LAWS["a"], "p": 1.0, "s": "text"}), 2, gradient=names)


def test_a_while_loop_draws_a_warning_only_if_its_steps_matter():
    def flight(a, d):
        return gq.while_loop(lambda s: s[1] > 0, lambda s: (s[0] + 1e-3, s[1] - 1e-3 * a), (0.0, d))[0]

    def newton(a, d):
        return gq.while_loop(lambda x: abs(x * x - a * d) > 1e-12, lambda x: (x + a * d / x) / 2, 1.0)

    inputs = {"a": gq.Uniform(1, 2), "d": 1.2}
    with pytest.warns(gq.GraphUQWarning, match="disagree with a difference"):
        gq.nipc(gq.Model(flight, inputs), 4, gradient=["d"])
    result = gq.nipc(gq.Model(newton, inputs), 4, gradient=["d"])
    assert result.mean_gradient["d"] == pytest.approx(result.mean / 2.4)
