"""Models with long vectors. Their rows are sorted by NumPy, in one operation."""

import numpy as np
import pytest
from support import assert_traces, model_of

import graphuq as gq
from graphuq.compiler import Engine, ExecutionOptions
from graphuq.compiler.programs import program_for, work_of
from graphuq.methods.screening import Screening

WAVE = np.sin(np.arange(300.0))


def sorted_rows(a, b):
    values = np.cos(a * WAVE + b)
    with_ties = np.where(WAVE > 0.9, np.nan, np.round(values, 1))
    return np.concatenate(
        [
            np.sort(values.reshape(100, 3), axis=0)[[0, 40, -1]].ravel(),
            np.argsort(with_ties, kind="stable")[::37],
            np.sort(a - 1 < WAVE)[::50],
            [np.median(values), np.percentile(values, 90), np.isnan(np.sort(with_ties)[-1])],
        ]
    )


def test_long_rows_are_sorted_in_few_nodes(backend):
    model = model_of(sorted_rows, strict=True)
    assert_traces(model, backend)
    assert len(program_for(model).graph.nodes) < 100


@pytest.mark.parametrize("outputs", [1, 4])  # which are differentiated in reverse, and forward
def test_a_long_sort_has_derivatives(outputs):
    def ranked(a, b, c):
        return np.sort((a * WAVE + b * WAVE**2 + c).reshape(2, 150))[1, 70 : 70 + outputs]

    places = np.argsort((0.7 * WAVE + 0.2 * WAVE**2)[150:])[70 : 70 + outputs]
    slopes = gq.compile(model_of(ranked)).gradient(a=0.7, b=0.2, c=0.0)
    np.testing.assert_allclose([slopes["a"], slopes["b"]], [WAVE[150:][places], WAVE[150:][places] ** 2])


def test_a_model_with_a_solver_keeps_the_work_that_decides_its_points():
    solver = gq.external(lambda x: 2 * x, cost=1e-9)
    model = model_of(lambda a: solver(np.sort(a * WAVE[:80])[3]))
    assert work_of(program_for(model)) >= 80 * 78
    assert gq.compile(model)(a=0.5) == np.sort(WAVE[:80])[3]


def test_the_checks_do_not_store_a_long_convolution():
    def smoothed(a):
        return np.convolve(np.maximum(a * np.tile(WAVE, 20) - 1.4, 0), np.ones(100)).sum()

    screening = Screening(Engine(model_of(smoothed), ExecutionOptions()))
    assert screening.affordable(0, 1) * 6000 * 100 < 3e7
