"""Sampling: `python -m benchmarks.sampling`, or with one of `speed`, `memory` and `accuracy` for that part."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from timeit import timeit
from typing import Any

import numpy as np
from ishigami_hierarchy import COSTS, EXACT, KNOWN, MODELS
from reference_models import PISTON, piston

import graphuq as gq
from benchmarks import peers
from benchmarks.timing import in_new_process, machine, medians, milliseconds, model, peak_megabytes, ratio, show

ROWS = 2**17
REPEATS = 1000
BLOCKS = 10_000, 100_000  # points at a time; the first suits NumPy best
JAX_GENERATORS = "threefry2x32", "rbg", "philox2x32"  # its other ones are slower on a CPU


def speed() -> None:
    """Both sides draw scrambled Sobol points, run the model, and give main and total indices."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    own = model("piston")
    problem = {"num_vars": 7, "names": list(own.inputs), "bounds": [d.support() for d in own.inputs.values()]}

    def ours() -> Any:
        result = gq.monte_carlo(own, ROWS, sampling="sobol", sensitivity="pick_freeze")
        return result.interval("sobol_first"), result.interval("sobol_total")

    def outputs() -> Any:
        return piston(*design.sample(problem, ROWS, calc_second_order=False, seed=0).T)

    def with_intervals(**options: Any) -> Any:
        return analysis.analyze(problem, outputs(), calc_second_order=False, seed=0, **options)

    def without_intervals() -> Any:
        """SALib always resamples, so this calls its estimators directly."""
        values = outputs()
        a, b, swapped, _ = analysis.separate_output_values((values - values.mean()) / values.std(), 7, ROWS, False)
        return [(analysis.first_order(a, c, b), analysis.total_order(a, c, b)) for c in swapped.T]

    start = time.perf_counter()
    intervals = ours()[1]
    first = time.perf_counter() - start
    gap = np.abs([np.mean(ends) for ends in intervals.values()] - np.array(without_intervals())[:, 1].ravel()).max()
    others = with_intervals, partial(with_intervals, parallel=True, n_processors=2), without_intervals
    mine, serial, parallel, bare = medians(ours, *others, seconds=1.0, rounds=3)
    rows = [
        ["graphuq, with intervals", milliseconds(mine), ""],
        ["graphuq, first call, which traces and compiles", milliseconds(first), ""],
        ["SALib, 100 resamples", milliseconds(serial), ratio(serial / mine)],
        ["SALib, 100 resamples on 2 processes", milliseconds(parallel), ratio(parallel / mine)],
        ["SALib, no intervals", milliseconds(bare), ratio(bare / mine)],
    ]
    show(f"Piston, N = 2¹⁷. The total indices agree to {gap:.0e}.", ["Analysis", "Time", "Ratio"], rows)


def against_jax(samples: int = 10**7, seconds: float = 1.0) -> dict[str, float]:
    """Return the seconds of a warm call that draws the piston's inputs, and gives its mean and standard deviation.

    JAX has float64, `jit`, `scan`, and whichever of its generators and of two block sizes is the fastest here. Only
    graphuq also keeps the tails, and gives errors and higher moments.
    """
    jax, traced = peers.jax(), peers.jax_function("piston")
    own, (lower, upper) = model("piston"), np.array([law.support() for law in PISTON.values()]).T[..., None]

    def moments(total: Any, squares: Any) -> tuple[float, float]:
        return float(total) / samples, math.sqrt(float(squares) / samples - (float(total) / samples) ** 2)

    def ours() -> tuple[float, float]:
        result = gq.monte_carlo(own, samples)
        return result.mean, result.std

    def in_jax(generator: str, block: int) -> Callable[[], tuple[float, float]]:
        def step(sums: Any, key: Any) -> Any:
            values = traced(*(lower + (upper - lower) * jax.random.uniform(key, (len(lower), block), float)))
            return (sums[0] + values.sum(), sums[1] + (values * values).sum()), None

        run = jax.jit(lambda key: jax.lax.scan(step, (0.0, 0.0), jax.random.split(key, samples // block))[0])
        return lambda: moments(*run(jax.random.key(0, impl=generator)))

    def in_numpy() -> tuple[float, float]:
        generator, total, squares = np.random.default_rng(0), 0.0, 0.0
        for _ in range(samples // BLOCKS[0]):
            values = piston(*(lower + (upper - lower) * generator.random((len(lower), BLOCKS[0]))))
            total, squares = total + values.sum(), squares + (values * values).sum()
        return moments(total, squares)

    def second_call(function: Callable[[], Any]) -> float:
        try:
            function()
        except ValueError:  # an older JAX lacks that generator
            return math.inf
        return timeit(function, number=1)

    if samples % max(BLOCKS):
        raise ValueError(f"samples must be a multiple of {max(BLOCKS)}")
    best = min((in_jax(generator, block) for generator in JAX_GENERATORS for block in BLOCKS), key=second_call)
    sides = {"graphuq": ours, "JAX": best, "NumPy": in_numpy}
    answers = np.array([side() for side in sides.values()])
    # The samples are independent, and the errors of mean and std are both at most std / √N.
    np.testing.assert_allclose(answers, answers[[0] * len(sides)], rtol=0, atol=6 * answers[0, 1] / math.sqrt(samples))
    return dict(zip(sides, medians(*sides.values(), seconds=seconds, rounds=3), strict=True))


def streamed(sampling: str) -> list[str]:
    own, start = model("piston"), time.perf_counter()
    result = gq.monte_carlo(own, 10**8, sampling=sampling)
    seconds, tail = time.perf_counter() - start, result.quantile(1 - 1e-6)
    return [
        sampling,
        f"{result.mean:.8f} ± {result.mean_error:.0e}",
        repr(tail),
        milliseconds(seconds),
        peak_megabytes(),
    ]


def memory() -> None:
    rows = [in_new_process("sampling", "streamed", sampling) for sampling in ("random", "lhs", "sobol")]
    show("Piston, 10⁸ samples.", ["Design", "Mean", "1 − 10⁻⁶ quantile", "Time", "Peak"], rows)


def repeated(study: Callable[..., gq.Result], repeats: int) -> dict[str, np.ndarray]:
    """Return, by field: the error of each estimate by seed and input, and then whether its interval holds the truth."""
    found: dict[str, list[Any]] = {}
    for seed in range(repeats):
        result = study(seed=seed)
        fields = {None: 2, "rank": 3, "pick_freeze": 4}[result.settings["sensitivity"]]
        for field, exact in list(EXACT.items())[:fields]:
            parts = exact, getattr(result, field), result.interval(field)
            triples = zip(*(part.values() for part in parts), strict=True) if isinstance(exact, dict) else [parts]
            found.setdefault(field, []).append([(v - true, low <= true <= high) for true, v, (low, high) in triples])
    return {field: np.moveaxis(np.array(rows), -1, 0) for field, rows in found.items()}


def accuracy() -> None:
    mfmc, single = partial(gq.mfmc, MODELS, costs=COSTS), partial(gq.monte_carlo, MODELS[0], 1024)
    studies: dict[str, tuple[Any, int]] = {  # with the high-fidelity runs that plain Monte Carlo would have
        "mfmc, known, budget 40": (partial(mfmc, 40, **KNOWN), 40),
        "mfmc, known, budget 400": (partial(mfmc, 400, **KNOWN), 400),
        "mfmc, known, 200, pick-freeze": (partial(mfmc, 200, sensitivity="pick_freeze", **KNOWN), 80),
        "mfmc, pilot, 400, pick-freeze": (partial(mfmc, 400, sensitivity="pick_freeze"), 160),
        "mfmc, pilot, 400, rank": (partial(mfmc, 400, sensitivity="rank"), 400),
        "random, rank": (partial(single, sensitivity="rank"), 1024),
    }
    for sampling in ("random", "lhs", "sobol"):
        studies[f"{sampling}, pick-freeze"] = partial(single, sampling=sampling, sensitivity="pick_freeze"), 2048
    rows = []
    for name, (study, plain) in studies.items():
        with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
            found = repeated(study, REPEATS)
        errors, indices = found["mean"][0], [own for field, own in found.items() if field.startswith("sobol")]
        row = [name, f"{errors.mean():+.4f} ± {errors.std() / REPEATS**0.5:.4f}"]
        row += [f"{EXACT['variance'] / plain / np.mean(errors**2):.1f}×"]
        row += [f"{found[field][1].mean():.1%}" for field in ("mean", "variance")]
        if indices:
            bias, cover = np.concatenate(indices, axis=-1).mean(axis=1)
            row += [f"{abs(bias).max():.4f}", f"{cover.min():.1%} to {cover.max():.1%}"]
        rows.append(row)
    header = ["Study", "Bias of mean", "Gain", "Mean covered", "Variance covered", "Index bias", "Indices covered"]
    show(f"Ishigami, {REPEATS:,} seeds, 95% intervals. Single-fidelity studies have 1,024 samples.", header, rows)


if __name__ == "__main__":
    print(machine())
    parts = {"speed": speed, "memory": memory, "accuracy": accuracy}
    for part in sys.argv[1:] or parts:
        parts[part]()
