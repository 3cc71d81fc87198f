"""The off-grid check and its weighted points, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import graphuq as gq
from graphuq.compiler import Engine, ExecutionOptions
from graphuq.methods.check_points import check_points, moments, probability
from graphuq.methods.off_grid import OffGridCheck


def test_the_check_measures_the_term_that_an_expansion_lacks():
    """Two Gauss nodes give x² as the constant 1/3, and what is left has the variance 4/45."""
    model = gq.Model(lambda x: x**2, {"x": gq.Uniform(-1, 1)})
    result = gq.nipc(model, level=2)
    with Engine(model, ExecutionOptions(), independent=True).running() as engine:
        check = OffGridCheck(engine)
        measured = check.measure(result._expansions)
        assert 0 < check.noise.item() < 1e-14
        assert engine.cost().points == 0
    assert measured.misfit == pytest.approx([np.sqrt(4 / 45)], rel=0.01)
    assert measured.shifts[:, 0] == pytest.approx([0, np.sqrt(4 / 45)], abs=0.003)


@pytest.mark.parametrize("others", [0, 3, 40])
def test_weighted_points_give_rare_events_their_probabilities(others):
    laws = gq.Normal(0, 1), gq.Discrete({0: 0.5, 1: 1e-5, 2: 0.5 - 1e-5}), *[gq.Gamma(shape=2, scale=1)] * others
    columns, weights = check_points(laws, ((1 << len(laws)) - 1, 1, 2), 16384)
    assert weights.max() <= 2 and weights.mean() == pytest.approx(1, abs=0.02)
    assert probability(weights, columns[0] > 4.5) == pytest.approx(stats.norm.sf(4.5), rel=0.4)
    assert probability(weights, columns[1] == 1) == pytest.approx(1e-5, rel=0.15)
    found = moments(np.transpose(columns), weights)
    assert found == pytest.approx(np.transpose([(law.mean, law.std) for law in laws]), abs=0.06)


def test_the_scatter_within_the_tails_of_an_exponential():
    """Beyond any point it is an exponential again, of variance 1. The lower tail is too narrow to count."""
    with Engine(gq.Model(lambda x: x, {"x": gq.Exponential(mean=1)}), ExecutionOptions()).running() as engine:
        assert OffGridCheck(engine).tail_scatter(0.01)[0, 0] == pytest.approx(np.sqrt(0.01), rel=0.1)


def test_the_points_of_many_inputs_share_no_bias():
    """The largest of 50 normals has the mean 2.24907 and the standard deviation 0.46445."""
    columns, weights = check_points((gq.Normal(0, 1),) * 50, ((1 << 50) - 1,), 4096)
    assert moments(np.max(columns, axis=0)[:, None], weights)[:, 0] == pytest.approx([2.24907, 0.46445], abs=0.015)
