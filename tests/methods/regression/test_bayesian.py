import numpy as np
import pytest
from reference_models import WING_WEIGHT, wing_weight
from scipy import optimize
from scipy.stats import qmc

import graphuq as gq
from graphuq.methods.regression.bayesian import Process


@pytest.fixture(scope="module")
def runs():
    shares = qmc.LatinHypercube(10, rng=0).random(50).T
    x = {name: law.ppf(column) for (name, law), column in zip(WING_WEIGHT.items(), shares, strict=True)}
    return x, wing_weight(**x)


def test_few_runs_of_a_smooth_model_get_the_bayesian_fit_and_honest_errors(runs, tmp_path):
    gq.fit_pce(WING_WEIGHT, *runs).save(tmp_path / "fit.npz")
    result = gq.load(tmp_path / "fit.npz")
    unseen = {name: law.rvs(2000, random_state=seed) for seed, (name, law) in enumerate(WING_WEIGHT.items())}
    error = np.std(result.surrogate(**unseen) - wing_weight(**unseen)) / 48.0824945
    assert result.bayesian and error < 0.03 and 0.5 < result.validation_error / error < 3
    assert abs(result.mean - 268.075237) < 3 * result.mean_error < 1.5
    assert abs(result.std - 48.0824945) < 3 * result.std_error < 2


def test_the_errors_allow_for_the_long_tail_of_a_skewed_output():
    inputs, powers = dict.fromkeys("abcd", gq.LogNormal(mu=0, sigma=0.15)), np.array([1, 2, -1, -3])
    variance, scores = 0.15**2 * powers @ powers, []  # of the output's logarithm
    for seed in range(6):
        x = np.exp(0.15 * np.random.default_rng(seed).standard_normal((40, 4)))
        result = gq.fit_pce(inputs, dict(zip("abcd", x.T, strict=True)), np.prod(x**powers, axis=1), bayesian=True)
        scores.append((result.std - np.sqrt(np.expm1(variance) * np.exp(variance))) / result.std_error)
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2


def test_a_sparse_polynomial_keeps_its_short_expansion(runs):
    result = gq.fit_pce(WING_WEIGHT, runs[0], runs[0]["area"] * runs[0]["paint"])
    assert not result.bayesian and result.terms == 4


def test_the_gradient_of_the_likelihood_equals_differences():
    generator = np.random.default_rng(0)
    germ, points = gq.Uniform(0, 1).germ, generator.uniform(-1.7, 1.7, (3, 25))
    process = Process([germ.polynomials(column, 6)[1:] for column in points], np.sin(points.sum(axis=0)))
    parameters = generator.normal(-2, 0.5, 7)
    expected = optimize.approx_fprime(parameters, lambda x: process.objective(x)[0], 1e-6)
    np.testing.assert_allclose(process.objective(parameters)[1], expected, atol=1e-4)


def test_it_takes_no_degree(runs):
    with pytest.raises(gq.InputError, match="neither degree= nor sparse="):
        gq.fit_pce(WING_WEIGHT, *runs, degree=2, bayesian=True)
