"""Accuracy for equal runs: MLBLUE beside MFMC, Leja nodes beside Clenshaw–Curtis, and the Bayesian expansion."""

import warnings
from functools import cache

import numpy as np
from reference_models import MODELS
from scipy.stats import qmc

import graphuq as gq
from benchmarks.timing import show

SEEDS, DESIGNS = 500, 12
BUDGETS = 50, 70, 100, 140, 200, 280, 400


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


@cache
def true_std(name: str) -> float:
    return gq.nipc(gq.Model(*MODELS[name]), {"piston": 7, "wing_weight": 8}[name], structure="full").std


def fit_errors(name: str, runs: int, seed: int) -> np.ndarray:
    """Return the errors of the sparse fit, the default one and scikit-learn's, on one Latin hypercube."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    function, inputs = MODELS[name]
    shares, unseen = qmc.LatinHypercube(len(inputs), rng=seed).random(runs), qmc.Sobol(len(inputs), rng=9).random(4096)
    x, others = ({key: inputs[key].ppf(u) for key, u in zip(inputs, s.T, strict=True)} for s in (shares, unseen))
    y, kernel = function(**x), kernels.ConstantKernel() * kernels.RBF(np.ones(len(inputs)))
    process = GaussianProcessRegressor(kernel, alpha=1e-8, n_restarts_optimizer=2, normalize_y=True, random_state=0)
    fits = [gq.fit_pce(inputs, x, y, sparse=sparse).surrogate(**others) for sparse in (True, None)]
    fits.append(process.fit(shares, y).predict(unseen))
    return np.sqrt(np.mean((np.array(fits) - function(**others)) ** 2, axis=1)) / true_std(name)


def fits() -> None:
    rows = []
    for name, runs in (("piston", 140), ("wing_weight", 50)):
        errors = np.array([fit_errors(name, runs, seed) for seed in range(DESIGNS)])
        wins = np.sum(errors[:, 1] < errors[:, 2])
        rows.append([f"{name}, {runs}", *(f"{error:.3f}" for error in np.median(errors, axis=0)), str(wins)])
    header = ["Model, runs", "Sparse fit", "Default fit", "scikit-learn", "Designs where the default beats it"]
    show(f"Error of a fit at unseen points, over the std; the median of {DESIGNS} designs", header, rows)


def leja() -> None:
    rows = []
    for name in ("piston", "wing_weight"):
        model, kinds = gq.Model(*MODELS[name]), ("leja", "clenshaw_curtis")
        stds = np.array([[gq.sparse_grid(model, budget=budget, nodes=k).std for budget in BUDGETS] for k in kinds])
        ratios = np.divide(*abs(stds - true_std(name)))
        rows.append([name, f"{np.exp(np.log(ratios).mean()):.2f}"])
    show("Error of the std, in the geometric mean over 50 to 400 runs", ["Model", "Leja ÷ Clenshaw–Curtis"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    monomials()
    fits()
    leja()
