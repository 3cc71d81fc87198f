"""Studies far past what a grid can hold: `python -m benchmarks.scale`. Each runs in a new process."""

import time
import warnings
from typing import Any

import numpy as np

import graphuq as gq
from benchmarks.timing import in_new_process, machine, milliseconds, model, peak_megabytes, show
from graphuq.limits import format_count

A = np.linspace(0.2, 3, 100)
WIDE = {
    "Sobol's g-function": lambda x: np.prod((abs(4 * x - 2) + A) / (1 + A)),
    "Genz's product peak": lambda x: np.prod(1 / (A**-2 + (x - 0.3) ** 2)),
    "Genz's Gaussian": lambda x: np.exp(-np.sum(A**2 * (x - 0.4) ** 2)),
    "Genz's oscillatory": lambda x: np.cos(0.7 + A @ x),
    "Rosenbrock's chain": lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
}


def timed(own: gq.Model, level: Any) -> list[Any]:
    start = time.perf_counter()
    result = gq.nipc(own, level, structure="full")
    mean, std, *_ = result.mean, result.std, result.sobol_first, result.sobol_total
    return [format_count(result.cost.points), f"{mean:.9g}", f"{std:.9g}", milliseconds(time.perf_counter() - start)]


def factorised(name: str, count: int = 100) -> list[Any]:
    own, level = (gq.Model(WIDE[name], {"x": [gq.Uniform(0, 1)] * count}), 8) if name in WIDE else (model(name), 10)
    return [*timed(own, level), timed(own, level)[-1]]


def streamed(levels: list[int]) -> list[Any]:
    row = timed(own := model("piston"), dict(zip(own.inputs, levels, strict=True)))
    return [*row, peak_megabytes()]


def yearly(count: int) -> Any:
    sun = np.maximum(np.sin(2 * np.pi * np.arange(count) / 24), 0)
    own = gq.Model(lambda x: np.sum(np.minimum(sun * np.exp(0.2 * x), 1.1)), {"x": [gq.Normal(0, 1)] * count})
    return gq.monte_carlo(own, 1000)


def springs(count: int) -> Any:
    def tip(stiffness: Any, taper: Any) -> Any:
        matrix = np.zeros((count, count))
        for i in range(count):
            spring = stiffness * (1 + taper * i / count)
            matrix[i, i] += spring
            if i:
                matrix[i - 1, i - 1] += spring
                matrix[i, i - 1] -= spring
                matrix[i - 1, i] -= spring
        return np.linalg.solve(matrix, np.ones(count))[-1]

    return gq.nipc(gq.Model(tip, dict.fromkeys(("stiffness", "taper"), gq.Uniform(1, 2))), 4, structure="full")


def variance(count: int) -> Any:
    return gq.nipc(gq.Model(lambda x: np.var(x), {"x": [gq.Normal(0, 1)] * count}))


def reciprocal(count: int) -> Any:
    weights = 1 / np.arange(1, count + 1) ** 2
    return gq.nipc(gq.Model(lambda x: 1 / (2 + 0.3 * (weights @ x)), {"x": [gq.Uniform(-1, 1)] * count}))


GROWING = {
    "1,000 samples, by number of inputs": (yearly, 8760, 87600),
    "16 points of a matrix of springs, by rows": (springs, 300, 950),  # ten times the entries
    "Default nipc of np.var, by inputs": (variance, 100, 1000),
    "Default nipc of 1 / (2 + 0.3 w·x), by inputs": (reciprocal, 30, 1000),
}


def grown(name: str, size: int) -> list[str]:
    start, note = time.process_time(), ""
    try:
        with warnings.catch_warnings(action="ignore"):
            GROWING[name][0](size)
    except gq.LimitError:
        note = ", refused"
    return [milliseconds(time.process_time() - start) + note, peak_megabytes()]


if __name__ == "__main__":
    print(machine())
    rows = [[name, *in_new_process("scale", "factorised", name)] for name in ("wing_weight", *WIDE)]
    show("Factorised studies, with all indices", ["Model", "Points", "Mean", "Std", "First call", "Again"], rows)
    counts = (100, 200, 400)
    rows = [[str(count), in_new_process("scale", "factorised", "Rosenbrock's chain", count)[-2]] for count in counts]
    show("Rosenbrock's chain", ["Inputs", "First call"], rows)
    rows = [in_new_process("scale", "streamed", levels) for levels in ([20] * 7, [20] * 6 + [2])]
    show("Piston, streamed", ["Points", "Mean", "Std", "Time", "Peak memory"], rows)
    sizes = [(name, size) for name, (_, *both) in GROWING.items() for size in both]
    rows = [[name, f"{size:,}", *in_new_process("scale", "grown", name, size)] for name, size in sizes]
    show("Growth", ["Study", "Size", "CPU time", "Peak memory"], rows)
