"""Tails of expansions: from the model if it is cheap, and otherwise from the surrogate with its error."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import graphuq as gq
from graphuq import vv
from graphuq.ir.ops import OPS

POLE = {"load": gq.Uniform(0.4, 0.799), "limit": gq.Uniform(0.8, 1.2)}
RATE = {"k": gq.LogNormal(mean=3, std=2)}
SIGMA = math.sqrt(math.log(1 + 4 / 9))
RATE_LAW = stats.lognorm(SIGMA, scale=3 * math.exp(-(SIGMA**2) / 2))


def amplification(load, limit):
    return 1 / (1 - load / limit)


def decay(k):
    return np.exp(-k)


def as_solver(function, inputs):
    solver = gq.external(function, vectorized=True, cost=1e-6)
    return gq.Model(lambda **x: solver(*x.values()), inputs)


def fitted(model):
    x = {name: law.sample(200, seed) for seed, (name, law) in enumerate(model.inputs.items())}
    return gq.fit_pce(model, x, gq.compile(model)(**x))


OF_MODELS = {
    "nipc": lambda model: gq.nipc(model, rtol=1e-2),
    "nipc at a level": lambda model: gq.nipc(model, 5),
    "sparse_grid": lambda model: gq.sparse_grid(model, budget=60),
    "hdmr": lambda model: gq.hdmr(model, rtol=0.3),
    "point_collocation": lambda model: vv.point_collocation(model, 3),
}
OF_SURROGATES = OF_MODELS | {"fit_pce": fitted, "metamodel": lambda model: vv.metamodel(model, samples=4096).result}


def quietly(study, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
        return study(*arguments, **keywords)


def reloaded(result, tmp_path):
    result.save(tmp_path / "result.npz")
    return gq.load(tmp_path / "result.npz")


def assert_within_errors(found, expected, errors=4):
    assert np.all(abs(np.asarray(found) - expected) <= errors * found.error), (found, found.error, expected)


@pytest.mark.parametrize("method", OF_MODELS)
def test_a_cheap_model_gives_its_own_tails_however_poor_its_surrogate(method):
    impossible = quietly(OF_MODELS[method], gq.Model(amplification, POLE)).probability(below=0)
    assert (impossible, repr(impossible)) == (0, "< 2.3e-05 (gq.reliability estimates smaller probabilities)")
    result, edge = quietly(OF_MODELS[method], gq.Model(decay, RATE)), RATE_LAW.ppf(0.99)
    assert result.quantile(0.01) == pytest.approx(math.exp(-edge), rel=0.01)
    assert_within_errors(result.probability(below=1e-12), RATE_LAW.sf(12 * math.log(10)), 3)
    assert_within_errors(result.cvar(0.9), RATE_LAW.expect(decay, ub=RATE_LAW.ppf(0.1), conditional=True))
    assert result.density(0.3) == pytest.approx(RATE_LAW.pdf(-math.log(0.3)) / 0.3, rel=0.01)


@pytest.mark.parametrize("method", OF_SURROGATES)
@pytest.mark.parametrize(
    ("function", "inputs", "question", "right"),
    [
        (amplification, POLE, lambda result: result.probability(below=0), 0),
        (decay, RATE, lambda result: result.quantile(0.01), math.exp(-RATE_LAW.ppf(0.99))),
        (decay, RATE, lambda result: result.probability(above=0.5), RATE_LAW.cdf(math.log(2))),
    ],
    ids=["pole", "quantile", "probability"],
)
def test_the_tails_of_a_surrogate_are_within_their_errors_or_warn(method, function, inputs, question, right):
    result = quietly(OF_SURROGATES[method], as_solver(function, inputs))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = question(result)
    assert any("surrogate" in str(warning.message) for warning in caught) or abs(found - right) < 3 * found.error


def test_a_good_surrogate_of_a_solver_has_a_small_error_and_no_warning(tmp_path):
    result = gq.nipc(as_solver(decay, RATE))
    found, copy = result.quantile(0.01), reloaded(result, tmp_path).quantile(0.01)
    assert_within_errors(found, math.exp(-RATE_LAW.ppf(0.99)), 3)
    assert found.error < 0.05 * result.std
    assert (copy, copy.error) == (found, found.error)


def test_the_error_of_a_surrogate_grows_towards_a_singularity_at_a_bound():
    result = gq.nipc(as_solver(lambda u: u**-0.2, {"u": gq.Uniform(0, 1)}), 7)
    assert_within_errors(result.quantile(0.999), 0.001**-0.2, 3)
    assert result.quantile(0.5).error < 0.2 * result.std


@pytest.mark.parametrize("seed", [1, 2, 7, 10])
def test_the_error_of_a_fit_grows_in_a_tail_that_none_of_its_runs_has_met(seed):
    x = np.random.default_rng(seed).random(100)
    result = gq.fit_pce({"x": gq.Uniform(0, 1)}, {"x": x}, np.sqrt(x))
    assert_within_errors(result.quantile(0.001), 0.001**0.5, 3)
    assert result.quantile(0.5).error < 0.01 * result.std


def test_tails_never_run_a_solver():
    runs = []
    result = gq.nipc(as_solver(lambda k: runs.append(k) or k**2, {"k": gq.Uniform(0, 1)}), 5)
    runs.clear()
    assert result.quantile(0.5) == pytest.approx(0.25, abs=1e-4)
    assert not runs


def test_a_surrogate_too_short_to_show_its_error_warns():
    result = gq.nipc(as_solver(np.sin, {"x": gq.Normal(0, 1)}), 3)
    with pytest.warns(gq.GraphUQWarning, match="whose error is unknown"):
        result.quantile(0.99)


def test_counted_work_decides():
    def long(x):
        return np.sum(np.exp(np.linspace(0, 1e-3, 20_000) * x))

    model = gq.Model(long, {"x": gq.Uniform(0, 1)})
    with gq.limits(tail_seconds=100):
        assert gq.nipc(model, 4)._model
    assert gq.nipc(model, 4)._model is None


def test_misc_gives_the_tails_of_its_finest_fidelity():
    inputs = {"x": gq.Uniform(0, 1), "steps": gq.Fidelity([2, 4, 8])}
    result = quietly(
        gq.misc, gq.Model(lambda x, steps: (1 + x / steps) ** steps, inputs), budget=500, cost=lambda steps: steps
    )
    assert result._model and result.quantile(0.9) == pytest.approx((1 + 0.9 / 8) ** 8, rel=1e-4)


def test_new_inputs_of_hdmr_reach_the_model():
    model = gq.Model(lambda a, b: np.exp(a) + b, {"a": gq.Uniform(0, 1), "b": gq.Uniform(0, 1)})
    changed = gq.hdmr(model).with_inputs(a=gq.Uniform(0, 0.5), b=0.25)
    assert changed.quantile(0.8) == pytest.approx(math.exp(0.4) + 0.25, rel=1e-4)


def test_correlated_inputs_that_the_graph_cannot_transform(tmp_path):
    inputs = {"a": gq.Gamma(shape=2, scale=1), "b": gq.Gamma(shape=2, scale=1)}
    model = gq.Model(lambda a, b: np.minimum(a, b), inputs, correlation={("a", "b"): 0.5})
    result = reloaded(quietly(gq.nipc, model, 3), tmp_path)
    both_above_their_medians = 1 / 4 + math.asin(0.5) / (2 * math.pi)
    assert_within_errors(result.probability(above=stats.gamma(2).median(), samples=4096), both_above_their_medians)


def intricate(x, v, gain):
    root = gq.solve(lambda y: y**3 + y - x, 0.5)
    total, path = gq.scan(lambda state, t: (state * 0.9 + t * x, state), v[0], np.arange(4.0))
    solved = np.linalg.solve(np.eye(2) * 3 + np.outer(v, v), v)
    piece = np.searchsorted(np.array([0.2, 0.7]), x, side="right") + np.interp(x, [0, 0.5, 1], [-0.0, 2, 1])
    return {"scalar": gain * root + total + piece + np.where(x > 0.5, 1, 0), "array": np.concatenate([path, solved])}


def test_a_saved_model_gives_the_same_tails(backend, tmp_path):
    inputs = {"x": gq.Uniform(0, 1), "v": [gq.Normal(0, 1), gq.Uniform(1, 2)], "gain": 2.5}
    result = quietly(gq.nipc, gq.Model(intricate, inputs), 2, backend=backend)
    for copy in (reloaded(reloaded(result, tmp_path), tmp_path), pickle.loads(pickle.dumps(result))):
        assert copy._model.data.graph == result._model.data.graph
        np.testing.assert_equal(copy.cvar([0.3, 0.9], samples=512), result.cvar([0.3, 0.9], samples=512))


def test_saved_operations_keep_their_names():
    """Add to these, and never remove one: saved results hold them."""
    saved = """
        absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh assume cbrt ceil checked_index cholesky
        concat constant copysign cos cosh cumprod cumsum det divide eigh eigvals equal erf erfc exp exp10 exp2 expit
        expm1 floor floor_divide fmax fmin fmod gammaln gather greater greater_equal heaviside hypot input interp
        interpolation isfinite isinf isnan less less_equal log log10 log1p log2 log_ndtr logaddexp logaddexp2
        logical_and logical_not logical_or logical_xor matmul max maximum min minimum multiply ndtr ndtri negative
        nextafter not_equal power prod put remainder result rint scan searchsorted sign signbit sin sinh solve sqrt
        square subtract sum take tan tanh to_float trunc where while
    """
    assert set(saved.split()) <= OPS.keys()


PENALTY = 100.0


def rarely_penalised(x):
    if x > 4.0:
        return x + PENALTY
    return x


def test_a_rare_branch_is_followed_in_the_model_as_it_was(monkeypatch, tmp_path):
    result = quietly(gq.nipc, gq.Model(rarely_penalised, {"x": gq.Normal(0, 1)}), 3)
    monkeypatch.setitem(globals(), "PENALTY", -100.0)
    for found in (result, reloaded(result, tmp_path)):
        assert_within_errors(found.probability(above=100), stats.norm.sf(4), 3)
        assert found.probability(above=100) > 0


def very_rarely_penalised(a, b):
    if abs(a - 0.3712) + abs(b - 0.6219) < 7e-4:
        return a + PENALTY
    return a


def test_a_branch_that_only_a_larger_sample_takes(monkeypatch, tmp_path):
    model = gq.Model(very_rarely_penalised, {"a": gq.Uniform(0, 1), "b": gq.Uniform(0, 1)})
    result, later, size = quietly(gq.nipc, model, 3), quietly(gq.nipc, model, 3), 2**21
    copy, found = reloaded(result, tmp_path), result.probability(above=50, samples=size)
    assert found > 0
    monkeypatch.setitem(globals(), "PENALTY", 7.0)
    for unable in (copy, later):
        with pytest.warns(gq.GraphUQWarning, match=f"no longer be traced at {round(found * size)} of"):
            unable.probability(above=50, samples=size)


def test_failed_points_are_counted_and_other_outputs_keep_quiet():
    with pytest.warns(gq.GraphUQWarning, match="about 0.0002, x takes sqrt"):
        result = gq.nipc(gq.Model(lambda x: {"root": np.sqrt(x), "twice": 2 * x}, {"x": gq.Normal(3.5, 1)}), 4)
    assert result.probability(above={"twice": 7})["twice"] == pytest.approx(0.5, abs=1e-4)
    with pytest.warns(gq.GraphUQWarning, match=r"fails at [23]\d of 131,072 samples, such as x=-"):
        assert result.quantile(0.5)["root"] == pytest.approx(math.sqrt(3.5), abs=1e-3)


def test_certainty_reads_as_a_bound():
    model = gq.Model(lambda x: np.stack([x, x + 2]), {"x": gq.Uniform(0, 1)})
    found = gq.monte_carlo(model, 1000).probability(above=1.5)
    remedy = " (gq.reliability estimates smaller probabilities)"
    assert [repr(found[0]), repr(found[1]), f"{found[0]}"] == [f"< 0.003{remedy}", f"> 1 - 0.003{remedy}", "0.0"]


def test_a_warning_from_a_cached_field_points_at_its_reader():
    inputs = dict.fromkeys("abc", gq.Uniform(0, 1))
    result = gq.nipc(gq.Model(lambda a, b, c: a + b + c, inputs), 2, structure="designed")
    with pytest.warns(gq.GraphUQWarning) as caught:
        _ = result.sobol_first
    assert caught[0].filename == __file__


def test_only_a_method_that_takes_an_rtol_is_advised_to():
    model = gq.Model(decay, RATE)
    with pytest.raises(gq.NotComputedError, match="comes from a study that refines"):
        gq.monte_carlo(model, 100).to_pandas("history")
    with pytest.raises(gq.NotComputedError, match="Give it an rtol"):
        gq.nipc(model, 3).plot_convergence()


def test_sampled_tails_near_the_largest_float():
    def study(function):
        return gq.monte_carlo(gq.Model(function, {"x": gq.Uniform(-1, 1)}), 4096, sampling="sobol")

    for centre, width in ((1.2e308, 5e307), (0, 8e307)):
        result = study(lambda x, centre=centre, width=width: centre + width * x)
        assert result.mean == pytest.approx(centre, abs=1e-3 * width)
        for found, exact in ((result.quantile(0.9), 0.8), (result.cvar(0.9), 0.9)):
            assert abs(found - (centre + exact * width)) < 4 * found.error < 0.01 * width
    with pytest.raises(gq.InputError, match="differ by more than the largest float"):
        study(lambda x: np.where(x > 0.5, 1.7e308, -1.7e308))
