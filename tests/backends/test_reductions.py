"""The reductions of a grid's values, against plain sums."""

import math
import pickle
from functools import reduce

import numpy as np
import pytest

import graphuq as gq
from graphuq.backends import stream
from graphuq.backends.arena import Arena
from graphuq.backends.native import reductions
from graphuq.backends.native.toolchain import toolchain
from graphuq.methods.chaos import folding
from graphuq.results import coefficients


@pytest.fixture(params=["numpy", "native", "four lanes"])
def native(request, monkeypatch):
    if request.param == "four lanes":
        target = toolchain().target
        monkeypatch.setattr(
            toolchain(), "target", target._replace(features=target.features.replace("+avx512", "-avx512"))
        )
    return request.param != "numpy"


def any_matrix(generator, nodes):
    return generator.normal(size=(nodes, nodes)) if nodes > 1 else np.ones((1, 1))


def projected(values, matrices):
    for matrix in matrices:
        values = np.tensordot(values, matrix, (1, 1))
    return values.reshape(len(values), -1)


@pytest.mark.parametrize("seed", range(12))
def test_rows_are_reduced_as_plain_sums_would(seed, native):
    generator = np.random.default_rng(seed)
    sizes = generator.permutation([*generator.integers(1, 8, 2), generator.integers(8, 30), 9]).tolist()
    highest = generator.integers(1, 25) if seed % 3 else math.inf
    weights, matrices = (
        [generator.random(n) for n in sizes],
        [any_matrix(generator, n)[: min(n, highest + 1)] for n in sizes],
    )
    counts, degrees = [], [0]
    for matrix in matrices:
        counts.append(np.array([min(len(matrix), highest + 1 - degree) for degree in degrees]))
        degrees = [degree + row for degree, count in zip(degrees, counts[-1], strict=True) for row in range(count)]
    reduction = reductions.row_reduction(weights, matrices, counts if seed % 3 else (), native)
    reduction = pickle.loads(pickle.dumps(reduction))
    assert isinstance(reduction, reductions.NativeRowReduction) == native
    values, central, scales = (
        generator.normal(size=(3, math.prod(sizes))),
        np.array([0, 1, -2.0]),
        np.array([1, 4, 0.5]),
    )
    out = np.full((5, reduction.terms), 7.0)
    sums = reduction(values, np.array([central, scales]), out[1:4], Arena())
    deviations = (values - central[:, None]) / scales[:, None]
    kept = np.indices([len(matrix) for matrix in matrices]).sum(axis=0).ravel() <= highest
    np.testing.assert_allclose(out[1:4], projected(deviations.reshape(3, *sizes), matrices)[:, kept], atol=1e-10)
    assert (out[[0, 4]] == 7).all()
    weight = reduce(np.kron, weights)
    np.testing.assert_allclose(sums, [deviations**power @ weight for power in (1, 2, 3, 4)], atol=1e-9, rtol=1e-12)


@pytest.mark.parametrize(("sizes", "width"), [([5], 8), ([13, 1, 5], 21), ([5, 13], 3), ([1], 9), ([5, 5, 5], 16)])
def test_columns_are_projected_in_place_and_their_neighbours_left(sizes, width, native):
    generator = np.random.default_rng(width)
    matrices, whole = [any_matrix(generator, n) for n in sizes], generator.normal(size=(math.prod(sizes), 40))
    expected = whole.copy()
    expected[:, 2 : 2 + width] = reduce(np.kron, matrices) @ whole[:, 2 : 2 + width]
    reductions.column_projection(matrices, native)(whole[:, 2 : 2 + width], Arena())
    np.testing.assert_allclose(whole, expected, atol=1e-11)


@pytest.fixture(params=["whole", "streamed"])
def small_blocks(request, monkeypatch):
    for name, value in {"ROW_VALUES": 130, "BLOCK_VALUES": 300, "FEWEST_COLUMNS": 20, "NATIVE_VALUES": 0}.items():
        monkeypatch.setattr(folding, name, value)
    monkeypatch.setattr(coefficients, "BLOCK_VALUES", 200)
    monkeypatch.setattr(coefficients, "ROW_VALUES", 30)
    if request.param == "streamed":
        monkeypatch.setattr("graphuq.methods.chaos.study.is_streamed", lambda points, components: True)
        monkeypatch.setattr(folding, "STACKED_VALUES", 500)
        monkeypatch.setattr(stream, "WINDOW_ELEMENTS", 1000)


@pytest.mark.parametrize("size", [1.0, 1e200, 1e-200])
def test_a_grid_in_many_blocks_has_its_closed_form_on_any_number_of_threads(small_blocks, backend, size):
    def model(x):
        total = x[0] + 2 * x[1] + 3 * x[2] + x[3] * x[4]  # of variance 15, and fourth cumulant 6
        value = size * (1e9 + total)
        return {"value": value, "again": value, "vector": size * total * np.array([1.0, -2.0])}

    own = gq.Model(model, {"x": [gq.Normal(0, 1)] * 5})
    result, other = (gq.nipc(own, 5, structure="full", factorize=False, backend=backend, threads=n) for n in (1, 3))
    for name, factor, error in (("value", 1, 1e-7), ("again", 1, 1e-7), ("vector", np.array([1, 2]), 1e-13)):
        assert result.std[name] / size == pytest.approx(15**0.5 * factor, rel=error)
        assert result.kurtosis[name] == pytest.approx(3 + 6 / 225, rel=10 * error)
        for index, shares in ((result.sobol_first, [1, 4, 9, 0, 0]), (result.sobol_total, [1, 4, 9, 1, 1])):
            np.testing.assert_allclose(np.array(list(index[name].values())).T - np.divide(shares, 15), 0, atol=error)
    np.testing.assert_equal(
        *([dict(r.mean), dict(r.std), dict(r.skewness), dict(r.sobol_total)] for r in (result, other))
    )


def test_streamed_outputs_of_one_stage_share_its_evaluation(monkeypatch):
    own = gq.Model(lambda x: {"a": np.tanh(x.sum()), "b": np.cos(x.sum())}, {"x": [gq.Uniform(0, 1)] * 3})
    monkeypatch.setattr("graphuq.methods.chaos.study.is_streamed", lambda points, components: True)
    assert gq.nipc(own, 4, structure="full").cost.by_operation["tanh"] == 4**3
