"""Work grows in proportion to the job. Calls of Python functions and array elements are counted, never seconds."""

import math
import sys
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import graphuq as gq
from graphuq.backends.native import stage
from graphuq.compiler import program_for
from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.graph import bits, mask_of
from graphuq.ir.interpreter import interpret


def calls(function):
    count = 0

    def note(frame, event, argument):
        nonlocal count
        count += event in ("call", "c_call")

    sys.setprofile(note)
    try:
        function()
    finally:
        sys.setprofile(None)
    return count


def yearly(count):
    weights = np.linspace(0, 1, count)
    return gq.Model(lambda x: np.sum(weights * np.exp(x / 5)), {"x": [gq.Normal(0, 1)] * count})


def test_sampling_many_inputs_is_linear(backend, monkeypatch):
    """The sizes at which the code changes its ways are scaled down, so that small models are past them."""
    for name, value in {
        "ir.arrays.LARGEST_SCALAR": 50,
        "ir.builder.MANY_VARIABLES": 50,
        "ir.masks.MANY_VARIABLES": 50,
        "backends.numpy_stage.MANY_INPUTS": 50,
        "backends.numpy_stage.CACHED_ELEMENTS": 400,
        "backends.native.stage.SPILL_ELEMENTS": 400,
        "backends.native.stage.LONGEST_KERNEL": 50,
    }.items():
        monkeypatch.setattr(f"graphuq.{name}", value)
    sources, library = [], stage.library
    monkeypatch.setattr(stage, "library", lambda source, *rest: sources.append(source) or library(source, *rest))
    result = gq.monte_carlo(yearly(100), 256, backend=backend, threads=1)
    assert result.mean == pytest.approx(50 * math.exp(0.02), abs=4 * result.mean_error)
    few, many = (calls(lambda n=n: gq.monte_carlo(yearly(n), 256, backend=backend, threads=1)) for n in (100, 400))
    assert many < 4.2 * few
    assert len({source.count("\n") for source in sources}) == (backend == "native")


def test_the_masks_of_many_inputs_take_little_memory():
    builder = Builder()
    inputs = [builder.input() for _ in range(20_000)]
    assert sum(map(sys.getsizeof, list.__iter__(builder.variables))) < 40 * len(inputs)
    assert builder.variables[builder.elementwise("add", (inputs[7], inputs[-1]))] == mask_of([7, 19_999])


def springs(count):
    def tip(stiffness):
        matrix = np.zeros((count, count))
        for i in range(count):
            matrix[i, i] += stiffness * (i + 1)
            if i:
                matrix[i - 1 : i + 1, i - 1 : i + 1] += stiffness * (i + 1) * np.array([[1, -1], [-1, 0]])
        return np.linalg.solve(matrix, np.eye(count)[-1])[-1]

    return gq.Model(tip, {"stiffness": gq.Uniform(1, 2)})


def test_assembly_holds_a_few_copies_of_the_matrix():
    program_for(springs(3))
    model = springs(80)
    tracemalloc.start()
    try:
        program_for(model)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * 8 * 80**2  # a table for each write makes 160 copies, and each is held twice
    assert gq.compile(model)(stiffness=2.0) == pytest.approx(sum(1 / (2 * i) for i in range(1, 81)))


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([4, 9, 70]))
def test_collected_writes_give_the_operations_of_immediate_ones(seed, size):
    def function(a, b):
        generator, matrix, total = np.random.default_rng(seed), np.zeros((size, size)), 0.0
        matrix[0, 0] = a
        row = matrix[1]
        for _ in range(12):
            i, j, kind = generator.integers(3), generator.integers(3), generator.integers(8)
            if kind == 0:
                matrix[i] = np.sin(matrix[j] + b)
            elif kind == 1:
                matrix[[i, j], [j, j]] = np.stack([a, a * b])
            elif kind == 2:
                row[j] = 2.5
            elif kind == 3:
                total = total + np.sum(row) + np.sum(matrix[:2, :3])
            elif kind == 4:
                matrix.T[i][j] -= b
            else:
                matrix[i, j] += a * (kind + b)
        return {"matrix": matrix, "total": total + np.sum(matrix)}

    def graph():
        return program_for(gq.Model(function, dict.fromkeys("ab", gq.Uniform(1, 2)))).graph

    collected = graph()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays.Assignments, "suit", lambda *_: False)
        immediate = graph()
    assert len({frozenset(Counter(n[::3] for n in g.nodes).items()) for g in (collected, immediate)}) == 1
    found, released = (interpret(g, [1.25, 1.7], None) for g in (collected, immediate))
    assert all(map(np.array_equal, found, released))
    assert np.allclose(found[0], function(1.25, 1.7)["matrix"])


def variance(count, centre=0.0, function=np.var):
    return gq.Model(lambda x: function(x), {"x": [gq.Normal(centre, 1)] * count})


@pytest.mark.parametrize("centre", [0.0, 1e6])
@pytest.mark.parametrize("function", [np.var, lambda x: np.mean((np.mean(x) - x) ** 2)])
def test_the_variance_of_normals_is_chi_squared(centre, function):
    result = gq.nipc(variance(40, centre, function), 5, structure="full")
    assert (result.mean, result.std) == pytest.approx((39 / 40, math.sqrt(78) / 40), rel=1e-8)
    assert result.skewness == pytest.approx(math.sqrt(8 / 39), rel=1e-7)


def test_squares_about_a_weighted_centre_match_the_grid():
    weights = np.linspace(0.1, 0.3, 16)
    inputs = {"x": [gq.Gamma(shape=2 + i, scale=1) for i in range(16)]}
    model = gq.Model(lambda x: np.sum((np.sqrt(x) - weights @ x) ** 2) + x[0] * x[9], inputs)
    factorised, grid = (gq.nipc(model, 2, structure="full", factorize=choice) for choice in (True, False))
    assert (factorised.mean, factorised.std) == pytest.approx((grid.mean, grid.std), rel=1e-11)
    assert factorised.sobol_total == pytest.approx(grid.sobol_total, rel=1e-8)


def test_a_variance_is_linear():
    gq.nipc(variance(20), 3, structure="full")
    few, many = (calls(lambda n=n: gq.nipc(variance(n), 3, structure="full")) for n in (30, 120))
    assert many < 4.5 * few


@given(st.sets(st.integers(0, 300), max_size=80))
def test_bits_inverts_mask_of(positions):
    assert bits(mask_of(positions)) == sorted(positions)
