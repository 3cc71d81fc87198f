"""Emulation: `python -m benchmarks.emulation [counts] [statistics] [curves]`.

All count solver runs, and so give the same figures on any machine.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any
from unittest import mock

import heat_sink as example
import numpy as np
import reference_models
from numpy.polynomial import chebyshev
from scipy import optimize, special, stats

import graphuq as gq
from benchmarks.timing import save, show

LOWER, UPPER, NODES = np.log([1e-5, 60]), np.log([6e-4, 240]), 20  # the Biot number and the slenderness, to 7 sigma
SOLVER, INPUTS = example.fin_efficiency, example.heat_sink.inputs
TAIL = 0.001


@cache
def table() -> Callable[..., Any]:
    """The solver's Chebyshev interpolant, right to 1e-10, for the reference values and the many runs of the curves."""
    nodes = chebyshev.chebpts1(NODES)
    biots, slendernesses = np.exp(LOWER + np.outer(nodes + 1, UPPER - LOWER) / 2).T
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1))
    coefficients = inverse @ np.array([[SOLVER(b, s) for s in slendernesses] for b in biots]) @ inverse.T

    def efficiency(*arguments: Any) -> Any:
        x, y = (2 * (np.log(a) - low) / (high - low) - 1 for a, low, high in zip(arguments, LOWER, UPPER, strict=True))
        return chebyshev.chebval2d(*np.broadcast_arrays(x, y), coefficients)

    assert abs(efficiency(7e-5, 131.0) / SOLVER(7e-5, 131.0) - 1) < 1e-10
    return efficiency


def temperature(**inputs: Any) -> Any:
    with mock.patch.object(example, "fin_efficiency", table()):
        return example.heat_sink(**inputs)


@cache
def truth() -> dict[str, float]:
    """The heat sink's statistics on a Gauss grid, by NumPy alone."""
    axes, weights = {}, []
    for axis, (name, law) in enumerate(INPUTS.items()):
        is_uniform, count = isinstance(law, gq.Uniform), {"power": 3, "contact": 6}.get(name, 7)
        x, w = (special.roots_legendre if is_uniform else special.roots_hermitenorm)(count)
        axes[name] = law.ppf((x + 1) / 2 if is_uniform else special.ndtr(x)).reshape(-1, *[1] * (7 - axis))
        weights.append((w / w.sum()).reshape(axes[name].shape))

    def mean(values: Any, kept: tuple[int, ...] = ()) -> Any:
        for axis in set(range(8)) - set(kept):
            values = np.sum(values * weights[axis], axis=axis, keepdims=True)
        return values

    values = temperature(**axes)
    centred = values - mean(values)
    variance = mean(centred**2).item()
    found = {"mean": mean(values).item(), "std": variance**0.5, "kurtosis": mean(centred**4).item() / variance**2}
    for axis, name in enumerate(INPUTS):
        found[f"first {name}"] = mean(mean(centred, (axis,)) ** 2).item() / variance
        found[f"total {name}"] = 1 - mean(mean(centred, tuple(set(range(8)) - {axis})) ** 2).item() / variance
    return found


def true_quantile() -> float:
    """The temperature is linear in the power, which is normal, so that input is integrated exactly."""
    shares = stats.qmc.Sobol(8, rng=1).random_base2(20).T
    columns = {name: law.ppf(share + 2.0**-31) for (name, law), share in zip(INPUTS.items(), shares, strict=True)}
    air, resistance = columns["air"], temperature(**columns | {"power": 1.0}) - columns["air"]
    return optimize.brentq(lambda t: INPUTS["power"].cdf((t - air) / resistance).mean() - TAIL, 290, 330)


def error_of(result: gq.Result, mean: float, std: float) -> float:
    return max(abs(result.mean - mean), abs(result.std - std)) / std


def counts(options: argparse.Namespace) -> None:
    def row(name: str, model: gq.Model, mean: float, std: float) -> list[str]:
        emulated = gq.emulate(model, rtol=1e-4)
        runs = (
            *(method(model, rtol=1e-4).cost.external_calls for method in (gq.nipc, gq.sparse_grid)),
            emulated.emulation.runs,
        )
        errors = emulated.emulation.error, error_of(gq.nipc(emulated, 7, structure="full"), mean, std)
        return [name, *(str(sum(count.values())) for count in runs), *(f"{error:.0e}" for error in errors)]

    exact = gq.nipc(gq.Model(reference_models.uav, reference_models.UAV), 7, structure="full")
    with mock.patch.object(reference_models, "wing_polar", gq.external(reference_models.wing_polar, 60, (2,))):
        rows = [row("UAV", gq.Model(reference_models.uav, reference_models.UAV), exact.mean, exact.std)]
    rows.append(row("Heat sink", example.heat_sink, truth()["mean"], truth()["std"]))
    show("Solver runs at rtol 1e-4", ["Model", "nipc", "sparse_grid", "emulate", "Stated error", "True error"], rows)


def statistics(options: argparse.Namespace) -> None:
    result = gq.nipc(gq.emulate(example.heat_sink), rtol=1e-6, structure="full")
    found = {"kurtosis": result.kurtosis, "quantile": result.quantile(TAIL, samples=2**20)}
    found |= {f"{kind} {n}": i for kind in ("first", "total") for n, i in getattr(result, f"sobol_{kind}").items()}
    true = truth() | {"quantile": true_quantile()}
    rows = []
    for name, x in found.items():
        miss = abs(x - true[name])
        rows.append([name, f"{x:.7f}", f"{true[name]:.7f}", f"{x.error:.1e}", f"{miss:.1e}"])
    show("The emulated heat sink", ["Statistic", "Emulated", "True", "Stated error", "True error"], rows)


def studies(model: gq.Model) -> Iterator[tuple[str, int, list[gq.Result]]]:
    """Yield each method's runs and results. A random method has several seeds."""
    for budget in (6, 10, 15, 21, 28):
        emulated = gq.emulate(model, rtol=1e-8, budget=budget)
        yield "emulate", sum(emulated.emulation.runs.values()), [gq.nipc(emulated, 7, structure="full")]
    adaptive = [("nipc", gq.nipc(model, level)) for level in (2, 3, 4)]
    adaptive += [("sparse_grid", gq.sparse_grid(model, budget=budget)) for budget in (40, 120, 400, 1200)]
    adaptive += [("hdmr", gq.hdmr(model, rtol=rtol)) for rtol in (1e-1, 1e-2, 1e-3)]
    for name, result in adaptive:
        yield name, sum(result.cost.external_calls.values()), [result]
    for runs in (32, 128, 512):
        sampled = [gq.monte_carlo(model, runs, sampling="sobol", replicates=2, seed=seed) for seed in range(5)]
        yield "monte_carlo, Sobol points", runs, sampled
    for runs in (20, 60, 180):
        designs = (stats.qmc.LatinHypercube(8, rng=seed).random(runs).T for seed in range(3))
        tables = [{name: law.ppf(u) for (name, law), u in zip(INPUTS.items(), d, strict=True)} for d in designs]
        yield "fit_pce", runs, [gq.fit_pce(INPUTS, x, temperature(**x)) for x in tables]


def curves(options: argparse.Namespace) -> None:
    found: dict[str, list[tuple[int, float]]] = {}
    mean, std, efficiency = truth()["mean"], truth()["std"], table()
    with mock.patch.object(example, "fin_efficiency", gq.external(lambda b, s: efficiency(b, s), cost=60)):
        for name, runs, results in studies(example.heat_sink):
            error = float(np.sqrt(np.mean([error_of(result, mean, std) ** 2 for result in results])))
            found.setdefault(name, []).append((runs, error))
    rows = [[name, ", ".join(f"{runs}: {error:.0e}" for runs, error in curve)] for name, curve in found.items()]
    show("The heat sink: the error of the mean or std, over the std", ["Method", "Runs: error"], rows)
    if options.svg:
        from matplotlib.figure import Figure

        figure = Figure((6.4, 3.8), layout="constrained")
        axes = figure.subplots()
        for name, curve in found.items():
            axes.loglog(*np.transpose(curve), marker="o", markersize=4, label=name)
        axes.set(xlabel="Solver runs", ylabel="Error of the mean or std, over the std")
        axes.minorticks_off()
        axes.legend(frameon=False)
        save(figure, options.svg)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (counts, statistics, curves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--svg", help="draw the curves in this file")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gq.GraphUQWarning)  # the smallest budgets are meant to be too small
    for name in options.parts or parts:
        parts[name](options)
