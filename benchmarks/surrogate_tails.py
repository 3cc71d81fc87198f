"""Whether the errors of a surrogate's tails hold: `python -m benchmarks.surrogate_tails [first seed] [seeds]`.

Each model of `test_functions` runs as a solver, so that its tails come from its surrogate. A result *misses* if one of
its quantiles is more than three stated errors from that of a large plain sample. It is *accurate* if it does not miss,
and all are within 5% of a standard deviation.
"""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import graphuq as gq
from benchmarks.honesty import ERRORS, REFINEMENT_SECONDS, ROUGHLY, Outcome, as_solver, seeds_asked_for, show_outcomes
from benchmarks.test_functions import Case, cases

SHARES = np.array([0.001, 0.01, 0.5, 0.99, 0.999])
REFERENCE_SAMPLES, SAMPLES = 400_000, 2**15
AT_AN_ATOM = 1e-5  # of the std. There the sample has no error, and the surrogate states none below 1e-6.


def _fitted(model: gq.Model, seed: int) -> gq.Result:
    random, space = np.random.default_rng(seed), model._space
    columns = space.from_independent([law.sample(150, random) for law in space.independent])
    points = dict(zip(space.names, columns, strict=True))
    return gq.fit_pce(model, points, gq.compile(model)(**points))


CALLS: dict[str, Callable[[gq.Model, int], gq.Result]] = {
    "nipc(level=5)": lambda model, seed: gq.nipc(model, 5),
    "nipc(rtol=1e-2)": lambda model, seed: gq.nipc(model, rtol=1e-2),
    "sparse_grid(budget=100)": lambda model, seed: gq.sparse_grid(model, budget=100, seed=seed),
    "hdmr(budget=100)": lambda model, seed: gq.hdmr(model, budget=100, seed=seed),
    "fit_pce, 150 runs": _fitted,
}


def judge(case: Case, seed: int) -> Iterator[Outcome]:
    reach = np.sqrt(SHARES * (1 - SHARES) / REFERENCE_SAMPLES)
    lower, right, upper = np.quantile(case.sample(REFERENCE_SAMPLES), [SHARES - reach, SHARES, SHARES + reach])
    for name, call in CALLS.items():
        with warnings.catch_warnings(record=True) as caught, gq.limits(refinement_seconds=REFINEMENT_SECONDS):
            warnings.simplefilter("always", gq.GraphUQWarning)
            try:
                result = call(as_solver(case.model), seed)
                found = result.quantile(SHARES, samples=SAMPLES)
            except gq.GraphUQError as error:
                yield Outcome(case.name, name, [str(error)], math.inf, False, refused=True)
                continue
        misses, stated = abs(found - right), np.hypot(found.error, (upper - lower) / 2 + AT_AN_ATOM * result.std)
        messages = [str(warning.message) for warning in caught if issubclass(warning.category, gq.GraphUQWarning)]
        off = float(np.max(misses / stated))
        yield Outcome(case.name, name, messages, off, off <= ERRORS and bool(np.all(misses <= ROUGHLY * result.std)))


if __name__ == "__main__":
    every = [outcome for seed, case in enumerate(cases(seeds_asked_for())) for outcome in judge(case, seed)]
    show_outcomes(every)
    print("Misses without a warning:", ", ".join(f"{o.case} by {o.method}" for o in every if o.silent_miss))
