"""Accuracy for equal runs: MLBLUE beside MFMC, Leja nodes beside Clenshaw–Curtis, and the Bayesian expansion."""

import warnings

import numpy as np
from reference_models import MODELS
from scipy.stats import qmc

import graphuq as gq
from benchmarks.timing import show

SEEDS = 200


def monomials() -> None:
    powers, costs = np.arange(5, 0, -1), 10.0 ** -np.arange(5)
    models = [gq.Model(lambda x, p=int(p): x**p, {"x": gq.Uniform(0, 1)}) for p in powers]
    covariance = 1 / (powers[:, None] + powers + 1) - 1 / np.outer(powers + 1, powers + 1)
    stds = np.sqrt(np.diag(covariance))
    known = {"correlations": covariance / np.outer(stds, stds), "stds": stds}
    rows = []
    for label, options in {
        "mfmc": {},
        "mlblue": {"estimator": "mlblue"},
        "mlblue, covariance known": {"estimator": "mlblue", **known},
    }.items():
        results = [gq.mfmc(models, 200, costs=costs, seed=seed, **options) for seed in range(SEEDS)]
        gain = covariance[0, 0] / 200 / np.mean([(result.mean - 1 / 6) ** 2 for result in results])
        covered = [
            np.mean([lower < exact < upper for lower, upper in (result.interval(field) for result in results)])
            for field, exact in (("mean", 1 / 6), ("std", stds[0]))
        ]
        rows.append([label, f"{gain:.0f}", *(f"{share:.1%}" for share in covered)])
    show(f"x⁵ to x at a budget of 200, {SEEDS} seeds", ["Estimator", "Gain", "Mean covered", "Std covered"], rows)


def few_runs() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    rows = []
    for name, runs, level in (("piston", 140, 7), ("wing_weight", 50, 8)):
        function, inputs = MODELS[name]
        model = gq.Model(function, inputs)
        std, unseen, errors = (
            gq.nipc(model, level, structure="full").std,
            qmc.Sobol(len(inputs), rng=9).random(4096),
            [],
        )

        def at(shares: np.ndarray, inputs: dict = inputs) -> dict:
            return {key: law.ppf(column) for (key, law), column in zip(inputs.items(), shares.T, strict=True)}

        for seed in range(5):
            shares = qmc.LatinHypercube(len(inputs), rng=seed).random(runs)
            y, kernel = function(**at(shares)), kernels.ConstantKernel() * kernels.RBF(np.ones(len(inputs)))
            process = GaussianProcessRegressor(
                kernel, alpha=1e-8, n_restarts_optimizer=2, normalize_y=True, random_state=0
            )
            fits = [
                gq.fit_pce(inputs, at(shares), y, **options).surrogate(**at(unseen))
                for options in ({"sparse": True}, {})
            ]
            fits.append(process.fit(shares, y).predict(unseen))
            errors.append(np.sqrt(np.mean((np.array(fits) - function(**at(unseen))) ** 2, axis=1)) / std)
        ratios = [
            abs(gq.sparse_grid(model, budget=budget, nodes="leja").std - std)
            / abs(gq.sparse_grid(model, budget=budget).std - std)
            for budget in (50, 70, 100, 140, 200, 280, 400)
        ]
        rows.append(
            [
                f"{name}, {runs}",
                *(f"{e:.3f}" for e in np.median(errors, axis=0)),
                f"{np.exp(np.log(ratios).mean()):.2f}",
            ]
        )
    header = ["Model, runs", "Sparse fit", "Default fit", "scikit-learn", "Leja ÷ Clenshaw–Curtis"]
    show("Error of a fit over the std, median of 5 designs; and of a grid's std, at 50 to 400 runs", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    monomials()
    few_runs()
