"""`study` on the seeded test functions, beside the quickest single method that meets the same tolerance.

`python -m benchmarks.automatic [first seed] [seeds]`
"""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import graphuq as gq
from benchmarks.honesty import seeds_asked_for, seeds_parser
from benchmarks.test_functions import KINDS, Case, cases
from benchmarks.timing import show

RTOL = 1e-3
Clock = Callable[[], float]


def timed(run: Callable[[], gq.Result], clock: Clock) -> tuple[gq.Result | None, float]:
    start = clock()
    try:
        result = run()
    except gq.GraphUQError:
        result = None
    return result, clock() - start


def is_accurate(case: Case, result: gq.Result | None) -> bool:
    mean, std = case.reference[:2]
    if result is None or not np.isfinite(std):
        return False
    return bool(abs(result.mean - mean) <= RTOL * max(abs(mean), 0.1 * std) and abs(result.std - std) <= RTOL * std)


def best_single(case: Case, most: float, clock: Clock) -> float | None:
    """Return the least time in which one method, set with hindsight, gives indices and meets the tolerance."""

    def fresh() -> gq.Model:
        return gq.Model(case.model.function, case.model.inputs, correlation=case.model.correlation)

    times = []
    with gq.limits(refinement_seconds=most / 4, design_seconds=0.05):
        for run in (partial(gq.nipc, rtol=RTOL), partial(gq.sparse_grid, rtol=RTOL, budget=2000)):
            result, seconds = timed(partial(run, fresh()), clock)
            times += [seconds] * is_accurate(case, result)
    for power in range(10, 21, 2):
        run = partial(gq.monte_carlo, fresh(), 2**power, sampling="sobol", sensitivity="pick_freeze")
        result, seconds = timed(run, clock)
        if is_accurate(case, result) or seconds > min([most, *times]):
            times += [seconds] * is_accurate(case, result)
            break
    return min(times, default=None)


def main(seeds: range, kinds: Sequence[str], compare: bool, clock: Clock) -> None:
    warnings.simplefilter("ignore", gq.GraphUQWarning)
    found = []
    for case in cases(seeds, kinds):
        result, seconds = timed(partial(gq.study, case.model, rtol=RTOL), clock)
        accurate, warned = is_accurate(case, result), bool(result and result.warnings)
        single = best_single(case, max(seconds, 0.2), clock) if compare else None
        if not (accurate or warned) or seconds >= 2:
            print(
                f"{case.name}: {seconds:.1f} s" + ", off by more than rtol with no warning" * (not (accurate or warned))
            )
        found.append((case.kind, accurate, warned, seconds, seconds / single if single else np.nan))
    rows = []
    for kind in (*kinds, "all"):
        accurate, warned, seconds, ratios = np.array([row[1:] for row in found if kind in (row[0], "all")], float).T
        answered = np.logical_or(accurate, warned)
        counts = [len(accurate), accurate.sum(), ((1 - accurate) * warned).sum(), (~answered).sum()]
        quick, ratio = np.mean(answered & (seconds < 2)), np.nanmedian(ratios) if compare else np.nan
        rows.append([kind, *(f"{n:.0f}" for n in counts), f"{quick:.0%}", f"{np.median(seconds):.3f}", f"{ratio:.2f}"])
    header = ["Kind", "Models", "Within rtol", "Says why not", "Neither", "In under 2 s", "Median s", "÷ best single"]
    show(f"study(rtol={RTOL:g}), each model's first call in a running process", header, rows)


if __name__ == "__main__":
    parser = seeds_parser()
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--alone", action="store_true", help="do not time the single methods")
    parser.add_argument("--cpu", action="store_true", help="count the CPU time of all threads, for a busy machine")
    chosen = parser.parse_args()
    main(
        seeds_asked_for(parser), chosen.kinds, not chosen.alone, time.process_time if chosen.cpu else time.perf_counter
    )
