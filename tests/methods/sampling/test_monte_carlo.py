import json
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ishigami_hierarchy import EXACT, fine
from scipy import stats
from support import line_of, model_of

import graphuq as gq
from benchmarks.sampling import repeated
from graphuq.compiler import Engine, ExecutionOptions
from graphuq.methods.sampling import designs, segments, sketch
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.methods.sampling.quantiles import QuantileTable
from graphuq.probability.convert import as_distribution
from graphuq.results.export import as_json

UNIT, NORMAL = gq.Uniform(0, 1), gq.Normal(0, 1)
DESIGNS = ["random", "lhs", "sobol"]


def near(estimate, error, exact):
    return np.all(abs(np.asarray(estimate) - exact) <= 4 * np.asarray(error))


def test_the_statistics_are_those_of_the_points_that_ran():
    seen = []
    record = gq.external(lambda x: seen.append(x) or np.exp(x))
    result = gq.monte_carlo(gq.Model(lambda x: record(x), {"x": UNIT}), 300)
    y = np.exp(seen)
    assert len(y) == result.cost.points == 300
    assert [result.mean, result.variance, result.mean_error] == pytest.approx([y.mean(), y.var(ddof=1), stats.sem(y)])
    assert [result.skewness, result.kurtosis] == pytest.approx([stats.skew(y), stats.kurtosis(y, fisher=False)])
    assert result.interval("mean", 0.9) == pytest.approx(stats.t.interval(0.9, 299, y.mean(), stats.sem(y)))
    assert result.quantile(0.7) == pytest.approx(np.quantile(y, 0.7, method="hazen"))
    assert result.probability(above=2) == np.mean(y > 2)
    assert result.cvar(0.7) == pytest.approx(np.sort(y)[210:].mean())


@pytest.mark.parametrize("sampling", DESIGNS)
def test_intervals_cover_for_each_design(sampling):
    options = {"sampling": sampling, "sensitivity": "pick_freeze", "replicates": 8}
    found = repeated(lambda seed: gq.monte_carlo(fine, 1024, seed=seed, **options), 60)
    assert 0.9 <= np.hstack([covered for _, covered in found.values()]).mean() <= 0.985
    for errors, _ in found.values():
        assert near(errors.mean(axis=0), stats.sem(errors), 0)


def test_stratified_designs_have_smaller_errors_and_no_bias_in_the_variance():
    found = [gq.monte_carlo(model_of(lambda x, y: x + y, UNIT), 4096, sampling=name) for name in DESIGNS]
    assert max(found[1].mean_error, found[2].mean_error) < found[0].mean_error / 50
    line = gq.monte_carlo(model_of(lambda x: x, UNIT), 4096, sampling="lhs")
    assert near(line.std, line.std_error, 12**-0.5)
    assert line.std_error < line.std / 4096 / 2
    assert gq.monte_carlo(fine, 1000, sampling="sobol").settings | {"backend": 0} == {
        "samples": 992, "sampling": "sobol", "sensitivity": None, "seed": 0, "replicates": 31, "backend": 0,
    }  # fmt: skip


def test_the_summary_says_that_sobol_samples_were_rounded():
    assert ["rounded down" in repr(gq.monte_carlo(fine, n, sampling="sobol")) for n in (1000, 1024)] == [True, False]


@pytest.mark.parametrize("opaque", [False, True])
def test_replicates_that_miss_a_jump_alike_still_have_an_error(opaque):
    step = gq.external(lambda x: 1.0 * (x > 0.50001), vectorized=True) if opaque else lambda x: (x > 0.50001) + x / 1e6
    result = gq.monte_carlo(model_of(lambda x: step(x), UNIT), 1024, sampling="sobol")
    assert result.mean == pytest.approx(0.5, abs=1e-6)
    assert 0.498 < result.interval("mean").lower < 0.49999


def test_many_threads_hold_only_a_few_blocks_at_once(monkeypatch):
    asked = []
    monkeypatch.setattr(segments, "run_blocks", lambda task, items, threads: asked.append((len(items), threads)))
    design = designs.random_design(10**8, 0)
    monkeypatch.setattr(segments.SampleSegment, "_task", lambda self, groups, threads, advance: asked.append(threads))
    costly = model_of(lambda x: gq.scan(lambda s, _: (np.sin(s + x), None), 0.0, np.zeros(9999))[0])
    for model in (fine, costly):
        traced = Engine(model, ExecutionOptions(threads=64))
        with traced.running([traced.model]) as engine:
            segments.SampleSegment(Hierarchy(engine, [engine.model]), [engine.model], design, None, "sums")
    # Beside a costly model the drawing takes no time, so its blocks go one by one, each on all threads.
    assert asked == [64, (127, 12), *[64] * 128, (0, 12)]


@pytest.mark.parametrize("sampling", DESIGNS)
def test_threads_change_nothing(sampling, monkeypatch):
    monkeypatch.setattr(segments, "KEPT_VALUES", 1 << 13)
    one, three = (
        gq.monte_carlo(fine, 140_000, sampling=sampling, sensitivity="pick_freeze", threads=n) for n in (1, 3)
    )
    assert as_json(one) == as_json(three)
    assert one.quantile(0.9) == three.quantile(0.9)


def test_back_ends_agree_and_seeds_differ():
    numpy, native, other = (
        gq.monte_carlo(fine, 999, backend=b, seed=s)
        for b, s in zip(["numpy", "native", "auto"], [0, 0, 1], strict=True)
    )
    assert (native.settings["backend"], native.mean) == ("native", pytest.approx(numpy.mean, rel=1e-13))
    assert other.mean != numpy.mean


def test_a_long_sample_is_streamed_and_keeps_its_far_tails(monkeypatch):
    monkeypatch.setattr(segments, "KEPT_VALUES", 1 << 17)
    model = model_of(lambda x: x, NORMAL)
    gq.monte_carlo(model, 100_000, backend="native")
    tracemalloc.start()
    result = gq.monte_carlo(model, 4e6, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4e6 / 3
    for share in (0.5, 1e-4):
        exact, binomial = stats.norm.isf(share), np.sqrt(share * (1 - share) / 4e6)
        probability, quantile, cvar = (
            result.probability(above=exact),
            result.quantile(1 - share),
            result.cvar(1 - share),
        )
        assert near(probability, probability.error, share)
        assert near(quantile, quantile.error, exact)
        assert near(cvar, cvar.error, stats.norm.pdf(exact) / share)
        assert [probability.error, quantile.error * stats.norm.pdf(exact)] == pytest.approx([binomial] * 2, rel=0.3)
    assert result.density(1.0) == pytest.approx(stats.norm.pdf(1), rel=0.01)


@settings(max_examples=25)
@given(st.lists(st.integers(1, 900), min_size=1, max_size=25), st.integers(0, 99))
def test_thinning_keeps_every_rank_within_a_few_bins(sizes, seed):
    generator, count = np.random.default_rng(seed), sum(sizes)
    values = np.array([generator.permutation(count) for _ in range(2)], float)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sketch, "BUFFERED", 500)
        thinner = sketch.QuantileSketch(256, generator)
        for block in np.split(values, np.cumsum(sizes)[:-1], axis=1):
            thinner.add(block)
        kept, weights = thinner.finish()
    assert weights.sum() == count
    assert len(weights) <= 256
    assert abs(kept - (np.cumsum(weights) - weights / 2)).max() <= 3 * weights.max()
    assert (kept[:, [0, -1]] == [0, count - 1]).all()


@pytest.mark.parametrize("sampling", ["random", "lhs"])
def test_the_errors_of_tails_match_their_scatter(sampling):
    model = model_of(lambda x, y: (x + y) / np.sqrt(2), NORMAL)
    results = [gq.monte_carlo(model, 1000, seed=seed, sampling=sampling) for seed in range(100)]
    for ask in (
        lambda r: r.quantile(0.9),
        lambda r: r.cvar(0.9),
        lambda r: r.probability(below=1),
        lambda r: r.density(0),
    ):
        found = list(map(ask, results))
        assert np.mean([value.error for value in found]) == pytest.approx(np.std(found), rel=0.3)


@pytest.mark.parametrize("law", [stats.beta(0.3, 0.5), stats.gamma(0.2), stats.laplace(), stats.t(3)])
def test_tabulated_quantiles_are_scipys(law):
    scores = np.append(np.random.default_rng(0).normal(0, 1.5, 3000).clip(-5.5, 4), [0, 1e-3, -5.0, 5.2])
    exact = np.where(scores < 0, law.ppf(stats.norm.cdf(scores)), law.isf(stats.norm.sf(scores)))
    assert QuantileTable(as_distribution(law))(scores) == pytest.approx(exact, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("sampling", DESIGNS)
def test_kinds_of_input(sampling):
    inputs = {"a": NORMAL, "b": NORMAL, "k": gq.Discrete([1, 2, 3]), "t": NORMAL.truncated(-1, 2)}
    inputs |= {"v": [UNIT, gq.LogNormal(mean=500, std=270)], "g": stats.gamma(3), "h": NORMAL, "fixed": 2.0}

    def function(a, b, k, t, v, g, h, fixed):
        return {"sum": a + b, "k": k * fixed, "t": t, "v": v, "g": g, "offset": 1e9 + v[0], "tiny": 1e-170 * v[0]}

    model = gq.Model(function, inputs, correlation={("a", "b"): 0.6, ("g", "h"): 0.5})
    result = gq.monte_carlo(model, 2**14, sampling=sampling)
    exact = {"sum": (0, 3.2**0.5), "k": (4, 2 * (2 / 3) ** 0.5), "t": (0.22963718, 0.51976254**0.5), "g": (3, 3**0.5)}
    exact |= {"v": ([0.5, 500], [12**-0.5, 270]), "tiny": (0.5e-170, 1e-170 * 12**-0.5)}
    for name, (mean, std) in exact.items():
        assert near(result.mean[name], result.mean_error[name] + 1e-5 * abs(result.mean[name]), mean), name
        assert near(result.std[name], result.std_error[name] + 1e-5 * result.std[name], std), name
        # Stated errors that are too wide would excuse any estimate. A random sample's mean has std / √N.
        assert np.all(result.mean_error[name] < 1.3 * np.divide(std, 2**7)), name
        assert np.all(result.std_error[name] < 0.02 * np.array(std)), name
    assert result.std["offset"] == pytest.approx(result.std["v"][0], rel=1e-6)


@pytest.mark.parametrize("sampling", DESIGNS)
@pytest.mark.parametrize("inputs", [{"x": UNIT}, {"x": 1.0}])
def test_a_constant(inputs, sampling):
    result = gq.monte_carlo(gq.Model(lambda x: 192.53, inputs), 64, sampling=sampling, sensitivity="pick_freeze")
    assert (result.mean, result.std, result.mean_error, result.interval("std")) == (192.53, 0, 0, (0, 0))
    assert np.isnan([result.skewness, *result.sobol_first.values(), *result.sobol_total_aggregated.values()]).all()
    assert "is constant" in repr(result)
    json.dumps(as_json(result), allow_nan=False)


def test_heavy_tails_and_unseen_events_warn():
    with (
        pytest.warns(gq.GraphUQWarning, match="x takes the denominator"),
        pytest.warns(gq.GraphUQWarning, match="A few of the 5,000 points carry"),
    ):
        gq.monte_carlo(model_of(lambda x: 1 / x, NORMAL), 5000)
    with pytest.warns(gq.GraphUQWarning, match="'x' has no finite moments of order 1"):
        result = gq.monte_carlo(model_of(lambda x: np.arctan(x), stats.cauchy()), 5000)
    assert near(result.std, result.std_error, np.pi / 12**0.5)
    with pytest.warns(gq.GraphUQWarning, match="up to 0.003"):
        gq.monte_carlo(model_of(lambda x: np.where(x > 5, 1.0, 0.0), NORMAL), 1000)
    with pytest.warns(gq.GraphUQWarning, match="Only about 5 samples"):
        result.quantile(0.999)
    assert gq.monte_carlo(fine, 1000).quantile([0.025, 0.975]).error.all()  # and no warning


@pytest.mark.parametrize("sensitivity", [None, "pick_freeze"])
def test_failed_points_are_named(sensitivity):
    def root(x, y):
        return np.sqrt(x) + y

    with pytest.raises(gq.EvaluationError, match=f"x=-.*sqrt(.|\n)*line {line_of('return np.sqrt')}") as caught:
        gq.monte_carlo(model_of(root, gq.Normal(1, 1)), 200, sensitivity=sensitivity)
    assert caught.value.count == len(caught.value.points["x"]) > 10
    assert (caught.value.points["x"] < 0).all()
    with pytest.raises(gq.ConvergenceError, match="such as a=-"):
        gq.monte_carlo(model_of(lambda a: gq.solve(lambda t: t * t - a, 1.0), NORMAL), 20, sensitivity=sensitivity)


def test_a_store_serves_a_longer_sample(store):
    solver = gq.external(lambda a, b: a * b, name="solver")
    model = model_of(lambda a, b: solver(a, b), NORMAL)
    gq.monte_carlo(model, 20, store=store)
    cost = gq.monte_carlo(model, 50, store=store).cost
    assert (cost.external_calls, cost.reused_calls) == ({"solver": 30}, {"solver": 20})


def test_what_was_not_computed_says_how_to_get_it():
    result = gq.monte_carlo(fine, 200)
    for ask, message in [
        (lambda: result.sobol_first, "sensitivity='pick_freeze' or 'rank'"),
        (lambda: gq.monte_carlo(fine, 200, sensitivity="rank").interval("sobol_total"), "main effects only"),
        (lambda: result.surrogate(z1=0, z2=0, z3=0), "Use nipc or fit_pce"),
        (lambda: result.sobol_interaction("z1", "z3"), "Use nipc or fit_pce"),
        (lambda: gq.nipc(fine, 2).interval("mean"), "use monte_carlo"),
    ]:
        with pytest.raises(gq.NotComputedError, match=message):
            ask()
    for ask, message in (
        (lambda: result.interval("maen"), "Did you mean 'mean'"),
        (lambda: result.interval("mean", 95), "confidence lies strictly between"),
        (lambda: result.cvar(0.5, seed=1), "Drop samples= and seed="),
        (lambda: result.quantile([0.1, [0.9]]), "probability must lie"),
        (lambda: result.quantile(0.5, samples=np.ones(2)), "samples must be a whole number"),
        (lambda: result.probability(above={}), "needs a threshold"),
    ):
        with pytest.raises(gq.InputError, match=message):
            ask()


def test_a_result_and_its_indices_can_be_pickled():
    result = gq.monte_carlo(fine, 2000, sensitivity="pick_freeze")
    index = result.sobol_first["z1"]
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.sobol_first["z1"].error, repr(copy)) == (index.error, repr(result))
    assert near(index, index.error, EXACT["sobol_first"]["z1"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"samples": 1}, gq.InputError, "from 2 up"),
        ({"samples": 10.5}, gq.InputError, "whole number"),
        ({"sampling": "halton"}, gq.InputError, "'lhs'"),
        ({"sensitivity": True}, gq.InputError, "'pick_freeze'"),
        ({"seed": None}, gq.InputError, "seed"),
        ({"replicates": 1}, gq.InputError, "replicates"),
        ({"sampling": "sobol", "sensitivity": "rank", "replicates": 4}, gq.InputError, "at least 16"),
        ({"samples": 10**11}, gq.LimitError, "100,000,000,000 runs"),
        ({"samples": 10**30, "sampling": "sobol"}, gq.LimitError, "runs"),
        ({"samples": 10**8, "sensitivity": "rank"}, gq.LimitError, "whole sample"),
    ],
)
def test_mistakes(options, error, message):
    with pytest.raises(error, match=message):
        gq.monte_carlo(fine, **{"samples": 100} | options)


@pytest.mark.parametrize("sharpness", [1e8, 3e8])
def test_a_narrow_peak_that_the_first_points_miss_keeps_its_moments(sharpness):
    model = gq.Model(lambda x: np.exp(-sharpness * (x - 0.3) ** 2), {"x": gq.Uniform(0, 1)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gq.GraphUQWarning)  # of a rare event
        result = gq.monte_carlo(model, 10**6, seed=1)
    second, fourth = (np.sqrt(np.pi / (power * sharpness)) for power in (2, 4))
    assert result.std == pytest.approx(np.sqrt(second), rel=0.15)
    assert result.kurtosis == pytest.approx(fourth / second**2, rel=0.3)
