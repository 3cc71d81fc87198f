"""Quick and optimised code give the same bits, and a stage gets optimised code when that pays."""

import itertools

import numpy as np
import pytest
import reference_models
from air_taxi import air_taxi
from support import model_of

import graphuq as gq
from benchmarks.maths import optimising
from graphuq.backends import code
from graphuq.backends.externals import Calls
from graphuq.backends.native import stage
from graphuq.backends.numpy_stage import Job
from graphuq.compiler.programs import code_of
from graphuq.frontend.model import program_of


@pytest.fixture
def built(monkeypatch):
    """The variants that are compiled, in order."""
    variants = []

    class Recorded(stage.NativeStage):
        def __init__(self, plan, stage, variant):
            variants.append(variant)
            super().__init__(plan, stage, variant)

    monkeypatch.setattr(code, "NativeStage", Recorded)
    return variants


def mixed(a, b):
    count = gq.while_loop(lambda x: x < 9, lambda x: x * (1 + a), 1 + b)
    matrix = np.eye(3) * a + np.outer([a, b, 1], [a, b, 1])
    return np.linalg.eigvalsh(matrix)[0] + np.interp(count, [0, 20], [1, 2]) + np.sort(np.arange(5) % b)[3]


@pytest.mark.parametrize(
    "make",
    [
        lambda: gq.Model(air_taxi.function, air_taxi.inputs),
        lambda: gq.Model(*reference_models.MODELS["uav"]),
        lambda: model_of(mixed),
    ],
    ids=["air taxi", "uav", "mixed"],
)
def test_both_tiers_give_the_same_bits(make, built):
    def values():
        model = make()
        columns = {name: d.ppf(np.linspace(0.1, 0.9, 101)) for name, d in model.inputs.items()}
        return gq.compile(model, "native")(**columns)

    quick = values()
    assert not built[-1].optimised
    with optimising():
        np.testing.assert_array_equal(values(), quick)
    assert built[-1].optimised


def test_a_stage_is_optimised_for_a_long_run_or_after_many_short_ones(built):
    def model():
        return model_of(lambda x: gq.scan(lambda y, _: (y * x + 1, None), x, length=1000)[0])

    evaluator, x = gq.compile(model(), "native"), np.full(2000, 0.5)
    for _ in range(5):
        evaluator(x=x)
    assert [variant.optimised for variant in built] == [False]
    for _ in range(50):
        evaluator(x=x)
    assert [variant.optimised for variant in built] == [False, True]
    gq.compile(model(), "native")(x=np.tile(x, 50))
    assert [variant.optimised for variant in built] == [False, True, True]


@pytest.mark.parametrize(("total", "optimised"), [(80, False), (200, True)])
def test_a_run_in_batches_is_compiled_once(total, optimised, built):
    plan_code = code_of(program_of(model_of(lambda x: gq.scan(lambda y, _: (y * x, None), x, length=1000)[0])), ((0,),))
    for _ in range(total):
        plan_code.stage(0, "native", 1000 * total, sizes=(1000,))
    assert [variant.optimised for variant in built] == [optimised]


def test_optimised_code_reads_each_join_in_its_best_way(built, monkeypatch):
    monkeypatch.setattr(stage, "SHORTEST_ROW", 12)
    model = model_of(lambda a, b, c: np.where(a > 0.5, b * c, a * b * np.arange(3)) + a * c)
    for sizes in [(5, 4, 9), (2, 1, 40), (3, 2, 2), (1, 1, 3)]:
        rule = gq.rule(model.inputs, dict(zip("abc", sizes, strict=True)))
        with optimising():
            np.testing.assert_array_equal(gq.compile(model, "native").on_grid(rule), gq.compile(model).on_grid(rule))
    assert {*itertools.chain(*(variant.accesses for variant in built))} >= {"by row", "consecutive", "gathered"}


def test_a_window_unlike_its_grid_is_still_read_rightly():
    plan_code = code_of(program_of(model_of(lambda a, b: a - b)), ((0,), (1,)))
    with optimising():
        native = plan_code.stage(2, "native", 3000, sizes=(5, 600))
    assert native.variant.accesses == ("by row", "consecutive")
    a, b = np.arange(5.0).reshape(1, 5, 1), np.sqrt(np.arange(1200.0)).reshape(1, 1, -1)
    for columns in (slice(600), slice(100, 130), slice(0, 1200, 2), slice(2)):
        out = np.empty(np.shape(expected := a - b[..., columns]))
        native.fill(Job(out, [], [a, b[..., columns]], Calls(), 1, lambda points: None))
        np.testing.assert_array_equal(out, expected)


def test_short_work_wakes_few_threads(monkeypatch):
    counts, run_blocks = [], stage.run_blocks
    monkeypatch.setattr(stage, "run_blocks", lambda f, blocks, n: counts.append(n) or run_blocks(f, blocks, n))
    evaluator = gq.compile(model_of(lambda x: np.exp(np.sin(x))), "native", threads=64)
    for points in (1000, 400_000):
        evaluator(x=np.ones(points))
    assert counts[0] == 1 < counts[-1] < 8
