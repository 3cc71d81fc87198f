import numpy as np
import pytest

import graphuq as gq
from graphuq.methods.sampling.mlblue import known_moments, plan_groups

POWERS, COSTS = np.arange(5, 0, -1), 10.0 ** -np.arange(5)
MODELS = [gq.Model(lambda x, p=int(p): x**p, {"x": gq.Uniform(0, 1)}) for p in POWERS]
COVARIANCE = 1 / (POWERS[:, None] + POWERS + 1) - 1 / np.outer(POWERS + 1, POWERS + 1)
STDS = np.sqrt(np.diag(COVARIANCE))
CORRELATIONS = COVARIANCE / np.outer(STDS, STDS)


def true_gain(groups, budget):
    """From the definition, with the exact covariance."""
    precision = np.zeros((5, 5))
    for models, samples in groups:
        precision[np.ix_(models, models)] += samples * np.linalg.inv(COVARIANCE[np.ix_(models, models)])
    assert sum(samples * COSTS[list(models)].sum() for models, samples in groups) <= budget * (1 + 1e-9)
    return COVARIANCE[0, 0] / budget / np.linalg.inv(precision)[0, 0]


def test_the_allocation_is_near_the_optimum_of_232():
    plan = plan_groups(known_moments(CORRELATIONS, STDS), np.ones(1), COSTS, 1e4, 4, 1e9)
    assert 229 < true_gain(list(zip(plan.groups, plan.counts, strict=True)), 1e4) < 233


def test_a_known_covariance_needs_no_pilot():
    result = gq.mfmc(MODELS, 200, costs=COSTS, estimator="mlblue", correlations=CORRELATIONS, stds=STDS)
    assert true_gain([(group["models"], group["samples"]) for group in result.model_groups], 200) > 220
    assert abs(result.mean - 1 / 6) < 4 * result.mean_error < 0.01
    assert abs(result.std - STDS[0]) < 4 * result.std_error


def test_with_a_pilot_it_is_unbiased_and_its_intervals_cover():
    results = [gq.mfmc(MODELS, 200, costs=COSTS, estimator="mlblue", seed=seed) for seed in range(40)]
    errors = np.array([result.mean for result in results]) - 1 / 6
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(40)
    assert COVARIANCE[0, 0] / 200 / np.mean(errors**2) > 100
    assert max(result.work for result in results) <= 200
    assert sum(lower < 1 / 6 < upper for lower, upper in (result.interval("mean") for result in results)) >= 34


def test_arrays_constants_and_indices(tmp_path):
    def model(weight):
        def function(a, b):
            return {"y": np.array([a + 2 * b + weight * a * b, 7.0]), "z": 1e8 + np.sin(weight + a)}

        return gq.Model(function, dict.fromkeys("ab", gq.Normal(0, 1)))

    models, options = [model(w) for w in (0.5, 0.2, 0.0)], {"costs": [1, 0.05, 0.01], "sensitivity": "pick_freeze"}
    gq.mfmc(models, 3000, estimator="mlblue", **options).save(tmp_path / "result.npz")
    result = gq.load(tmp_path / "result.npz")
    assert (result.mean["y"][1], result.std["y"][1]) == (7, 0)
    assert abs(result.std["y"][0] - np.sqrt(5.25)) < 4 * result.std_error["y"][0] < 0.2
    assert abs(result.mean["z"] - 1e8 - np.sin(0.5) * np.exp(-0.5)) < 4 * result.mean_error["z"] < 0.05
    index = result.sobol_total["y"]["a"]
    assert abs(index[0] - 1.25 / 5.25) < 4 * index.error[0] < 0.1


@pytest.mark.parametrize("estimator", ["mfmc", "mlblue"])
def test_a_failed_run_names_a_remedy_that_works(estimator):
    def cheap(otherwise):
        return gq.Model(lambda x: np.where(x < 0.1, otherwise, x**4), {"x": gq.Uniform(0, 1)})

    with pytest.raises(gq.EvaluationError, match="let it return any finite value"):
        gq.mfmc([MODELS[0], cheap(np.nan)], 300, costs=COSTS[:2], estimator=estimator)
    result = gq.mfmc([MODELS[0], cheap(0.1)], 300, costs=COSTS[:2], estimator=estimator)
    assert abs(result.mean - 1 / 6) < 3 * result.mean_error < 0.03


def test_plain_mfmc_says_when_this_would_gain_much():
    assert 'estimator="mlblue" may' in str(gq.mfmc(MODELS, 200, costs=COSTS))
    assert "mlblue" not in str(gq.mfmc(MODELS[:2], 200, costs=COSTS[:2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "blue"}, "'mfmc' or 'mlblue'"),
        ({"sensitivity": "rank"}, "pick_freeze"),
        ({"correlations": CORRELATIONS[0], "stds": STDS}, "5 × 5 matrix"),
        ({"correlations": 2 * np.eye(5) - CORRELATIONS, "stds": STDS}, "semidefinite"),
        ({"pilot": 6}, "from 8 up"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(gq.InputError, match=message):
        gq.mfmc(MODELS, 200, costs=COSTS, **{"estimator": "mlblue"} | options)
