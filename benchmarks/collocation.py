"""Collocation: `python -m benchmarks.collocation [curves] [reuse] [estimates] [bookkeeping]`.

All but the last count work, and so give the same figures on any machine.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import advection_diffusion as pde
import nozzle
import numpy as np

import graphuq as gq
from benchmarks.timing import machine, milliseconds, ratio, save, show
from graphuq.ir.graph import Array

SAMPLES = 250
ERRORS = [1e-1, 3e-2, 1e-2, 3e-3, 1e-3]
LAST_ERROR = 5e-4
STEP = 2**0.5  # between budgets


def error_curve(model: gq.Model, cost: Callable[..., float], z: Array, reference: Array, store: str | None) -> Array:
    """Return the work and the largest error at the samples, over their range, as the budget grows."""
    rows, result = [], None
    budget = 25 * cost(**{name: ladder.values[0] for name, ladder in model.inputs.items() if name != "z"})
    while not rows or max(error for _, error in rows[-2:]) > LAST_ERROR:
        result = gq.misc(model, budget=budget, cost=cost, kappa=1, resume=result, store=store)
        if not rows or result.work > rows[-1][0]:
            rows.append((result.work, abs(result.surrogate(z=z) - reference).max() / np.ptp(reference)))
        budget *= STEP
    return np.array(rows)


def work_for(curve: Array, error: float) -> float:
    """The work after which the error stays below a target, interpolated between two budgets."""
    last = np.flatnonzero(curve[:, 1] > error)[-1]
    work, errors = np.log(curve[last : last + 2].T)
    return float(np.exp(np.interp(np.log(error), errors[::-1], work[::-1])))


def curves(options: argparse.Namespace) -> None:
    model, finest = pde.advection_diffusion, pde.SIZES[-1]
    z = np.random.default_rng(0).uniform(-np.sqrt(3), np.sqrt(3), (SAMPLES, 10))
    reference = gq.compile(model, store=options.store)(z=z)
    largest = np.argsort(reference)[-3:]
    finer = gq.compile(model.with_inputs(nx=2 * finest, ny=2 * finest, steps=2 * finest), store=options.store)
    saturation = abs(finer(z=z[largest]) - reference[largest]).max() / np.ptp(reference)

    def ladder(sizes):
        return gq.Model(lambda z, n: pde.transport(z, n, n, n), {"z": model.inputs["z"], "n": gq.Fidelity(sizes)})

    studies = {
        "single-fidelity": (ladder([finest]), lambda n: pde.cost(n, n, n)),
        "multi-level": (ladder(pde.SIZES), lambda n: pde.cost(n, n, n)),
        "multi-index": (model, pde.cost),
    }
    found = {name: error_curve(*study, z, reference, options.store) for name, study in studies.items()}
    for name, curve in found.items():
        show(f"Advection–diffusion, {name}", ["Work", "Error"], [[f"{w:.3g}", f"{e:.2e}"] for w, e in curve])
    rows = []
    for error in ERRORS:
        single, level, index = (work_for(curve, error) for curve in found.values())
        works = [f"{work:.3g}" for work in (single, level, index)]
        rows.append([f"{error:g}", *works, ratio(single / level), ratio(single / index)])
    title = f"Work at equal error. The finest mesh's own error is {saturation:.1e}."
    show(title, ["Error", *found, "multi-level saves", "multi-index saves"], rows)
    if options.svg:
        draw(found, saturation, options.svg)


def draw(found: dict[str, Array], saturation: float, path: str) -> None:
    from matplotlib.figure import Figure

    axes = Figure((6.4, 3.8), layout="constrained").subplots()
    for name, curve in found.items():
        axes.loglog(*curve.T, label=name)
    axes.axhline(saturation, color="grey", linestyle=":", label="error of the finest mesh")
    axes.set(xlabel="Work, in runs at the finest fidelity", ylabel="Largest error, over the range")
    axes.minorticks_off()
    axes.legend()
    save(axes.figure, path)


def reuse(options: argparse.Namespace) -> None:
    names = list(nozzle.RANGES)
    outputs = dict.fromkeys(["mass", "thrust", "temperature_ratio", "strain_ratio"], ())

    @gq.external(shape=outputs)
    def whole(values, flow_mesh, wall_mesh):
        return nozzle.chain(flow_mesh, wall_mesh, **dict(zip(names, values, strict=True)))

    def black_box(flow_mesh, wall_mesh, **inputs):
        return whole(np.stack([inputs[name] for name in names]), flow_mesh, wall_mesh)

    def total(**meshes):
        return sum(nozzle.cost(**meshes).values())

    reference, rows = gq.misc(nozzle.nozzle, rtol=1e-5, cost=nozzle.cost), []
    for goal in ({"level": 2}, {"rtol": 1e-2}, {"rtol": 1e-3}, {"rtol": 1e-4}):
        staged = gq.misc(nozzle.nozzle, cost=nozzle.cost, **goal)
        boxed = gq.misc(gq.Model(black_box, nozzle.INPUTS), cost=total, **goal)
        calls = staged.cost.external_calls
        errors = [max(abs(own.std[name] / reference.std[name] - 1) for name in outputs) for own in (boxed, staged)]
        rows.append(
            [
                "{}={:g}".format(*next(iter(goal.items()))),
                f"{boxed.cost.external_calls['whole']:,}",
                ", ".join(f"{calls[name]:,}" for name in ("flow", "thermal", "structure")),
                *(f"{own.work:,.0f}" for own in (boxed, staged)),
                f"{boxed.work / staged.work:.1f}×",
                ", ".join(f"{error:.0e}" for error in errors),
            ]
        )
    header = [
        "Goal",
        "Black-box runs",
        "Flow, thermal, structure",
        "Black-box work",
        "Staged",
        "Saved",
        "Errors of std",
    ]
    show("The nozzle chain; work in seconds of its declared costs", header, rows)


def estimates(options: argparse.Namespace) -> None:
    """Random products of one-dimensional functions, whose moments a Gauss rule gives exactly."""
    shapes = [
        lambda t: 1 / (1 + 4 * t**2),
        lambda t: np.exp(-4 * t**2),
        np.exp,
        lambda t: 1 + np.sin(3 * t),
        lambda t: 0.5 + np.tanh(2 * t),
    ]
    generator, ratios = np.random.default_rng(7), []
    for trial in range(120):
        count, shape = generator.choice([1, 2, 3, 5, 8]), shapes[trial % len(shapes)]
        distribution, slope = (gq.Uniform(-1, 1), 1.0) if trial % 3 else (gq.Normal(0, 1), 0.4)
        slopes = slope * generator.uniform(0.2, 1, count) * np.arange(1, count + 1) ** -generator.uniform(0, 2)
        centres = generator.uniform(-1, 1, count) * (trial % 2)
        rule = gq.rule({"x": distribution}, 150)
        factors = shape(slopes * (rule.nodes["x"][:, None] - centres))
        mean = np.prod(rule.weights @ factors)
        std = np.sqrt(np.prod(rule.weights @ factors**2) - mean**2)
        solver = gq.external(lambda x, f=shape, a=slopes, c=centres: f(a * (x - c)).prod(axis=-1), vectorized=True)
        model, result = gq.Model(lambda x, solver=solver: solver(x), {"x": [distribution] * count}), None
        for rtol in (1e-2, 1e-4, 1e-6):
            result = gq.sparse_grid(model, rtol=rtol, budget=6000, resume=result)
            if not result.settings["converged"]:
                break
            ratios.append(max(abs(result.mean - mean) / max(abs(mean), std / 10), abs(result.std / std - 1)) / rtol)
    row = [str(len(ratios)), str(sum(ratio > 1 for ratio in ratios)), f"{np.median(ratios):.2g}", f"{max(ratios):.2g}"]
    show("True error over rtol, in studies that converged", ["Studies", "Above 1", "Median", "Largest"], [row])


def bookkeeping(options: argparse.Namespace) -> None:
    weights = 1 / np.arange(1, 41)
    model = gq.Model(lambda x: np.exp(weights @ x), {"x": [gq.Uniform(-1, 1)] * 40})
    gq.sparse_grid(model, budget=200)
    rows, first = [], None
    for budget in (1e4, 1e5):
        start = time.perf_counter()
        result = gq.sparse_grid(model, budget=budget)
        seconds = time.perf_counter() - start
        first = first or seconds
        subgrids = len(result.subgrids["coefficient"])
        rows.append([f"{result.cost.points:,}", f"{subgrids:,}", milliseconds(seconds), f"{seconds / first:.1f}×"])
    show(f"An adaptive study of a cheap model of 40 inputs, on {machine()}", ["Points", "Subgrids", "Time", ""], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (curves, reuse, estimates, bookkeeping)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--store", help="keep the PDE's runs in this file")
    parser.add_argument("--svg", help="draw the curves in this file")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gq.GraphUQWarning)  # the smallest budgets are meant to be too small
    for name in options.parts or parts:
        parts[name](options)
