import math

import numpy as np
import pytest

from graphuq.backends.sampling import ordering, sums

COUNT, BINS = 40_000, 3200
NORMALS = np.random.default_rng(0).normal(size=COUNT)
SHAPES = {
    "normal": NORMALS,
    "offset": 1e9 + NORMALS,
    "skewed": np.exp(3 * NORMALS),
    "atoms": np.round(NORMALS),
    "rare": np.where(NORMALS > 3, NORMALS, 0),
    "two narrow peaks": np.sign(NORMALS) + 1e-6 * NORMALS[::-1],
    "sorted": np.sort(NORMALS),
    "huge": np.tanh(NORMALS) * 1.7e308,
    "subnormal": NORMALS * 1e-320,
}


@pytest.mark.parametrize("runs", [1, 2, 4])
@pytest.mark.parametrize("native", [False, True])
def test_sums_are_those_of_a_plain_loop(runs, native):
    generator, edges = np.random.default_rng(0), [0, 1, 17, 50, 66]
    values, centre = 1e9 + generator.normal(size=(2, runs, 3, 66)), 1e9 + generator.normal(size=(2, 3))
    found = sums.group_sums(values, centre, np.full((2, 3), 3.0), np.array(edges[:-1]), native)
    for group, model, component in np.ndindex(4, 2, 3):
        x = (values[model, :, component, edges[group] : edges[group + 1]] - centre[model, component]) / 3
        terms = [x[:2].ravel() ** power for power in (1, 2, 3, 4)]
        if runs > 1:
            terms += [x[0], *(x[2:] - x[1]), *(x[0] * (x[2:] - x[1])), *(x[2:] - x[1]) ** 2]
        assert found[group, model, :, component] == pytest.approx(list(map(math.fsum, terms)), abs=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_rough_order_keeps_each_value_within_two_bins_of_its_rank(shape):
    values, places = np.array([SHAPES[shape], -SHAPES[shape]]), np.arange(COUNT)
    ordered, in_numpy = (ordering.roughly_sorted(values.copy(), BINS, 10**9, native) for native in (True, False))
    assert (ordered == in_numpy).all()
    for exact, row in zip(np.sort(values), ordered, strict=True):
        assert (np.sort(row) == exact).all()
        distance = np.maximum(exact.searchsorted(row) - places, places + 1 - exact.searchsorted(row, "right"))
        assert (distance <= 2 * np.pi * np.sqrt(places * (COUNT - 1 - places)) / BINS).all()


def test_only_the_tails_of_a_smooth_sample_are_sorted():
    (row,) = ordering.roughly_sorted(NORMALS[None].copy(), BINS, 10**9, True)
    assert (np.diff(row[:500]) > 0).all() and np.mean(np.diff(row) < 0) > 0.25
