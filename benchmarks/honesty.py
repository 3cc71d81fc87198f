"""Whether stated errors hold, and warnings are deserved: `python -m benchmarks.honesty [first seed] [seeds]`.

A result *misses* if its mean or standard deviation is more than three stated errors from the reference. It is
*accurate* if it does not miss, and both are within the accuracy that was asked for.
"""

import math
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import graphuq as gq
from benchmarks.test_functions import Case, cases
from benchmarks.timing import show

ERRORS = 3
ROUGHLY = 0.05  # the accuracy that counts as asked for, where a call has no rtol
FIRST_REPORTED_SEED = 200  # constants were tuned on seeds below this
REFINEMENT_SECONDS = 0.3  # so that a study that cannot converge gives up soon


def with_fidelities(model: gq.Model) -> gq.Model:
    """Return the model with two coarser fidelities, whose errors are 10% and 1% of a function of its first input."""

    def coarsened(step: float, **x: Any) -> Any:
        return model.function(**x) * (1 + step * np.cos(x["x0"]))

    inputs = dict(model.inputs) | {"step": gq.Fidelity([0.1, 0.01, 0.0])}
    return gq.Model(coarsened, inputs, correlation=model.correlation)


def as_solver(model: gq.Model) -> gq.Model:
    """Return the model as one opaque call, which no check may run and no graph check can see into."""
    solver = gq.external(lambda **x: model.function(**x), cost=1.0, vectorized=True, name="solver", identity="solver")
    return gq.Model(lambda **x: solver(**x), model.inputs, correlation=model.correlation)


def _misc(model: gq.Model, seed: int) -> gq.Result:
    return gq.misc(with_fidelities(model), rtol=1e-2, budget=3000, cost=lambda step: 1 / (1 + 100 * step), seed=seed)


def _mfmc(model: gq.Model, seed: int) -> gq.Result:
    models = [with_fidelities(model).with_inputs(step=step) for step in (0.0, 0.1)]
    return gq.mfmc(models, budget=2000, costs=[1, 0.02], seed=seed)


class Method(NamedTuple):
    run: Callable[[gq.Model, int], Any]
    accuracy: float


METHODS = {
    "nipc(rtol=1e-3)": Method(lambda model, seed: gq.nipc(model, rtol=1e-3), 1e-3),
    "sparse_grid(rtol=1e-2, budget=3000)": Method(
        lambda model, seed: gq.sparse_grid(model, rtol=1e-2, budget=3000, seed=seed), 1e-2
    ),
    "sparse_grid(budget=100)": Method(lambda model, seed: gq.sparse_grid(model, budget=100, seed=seed), ROUGHLY),
    "misc(rtol=1e-2, budget=3000)": Method(_misc, 1e-2),
    "hdmr(budget=300)": Method(lambda model, seed: gq.hdmr(model, budget=300, seed=seed), 1e-2),
    "monte_carlo(4096)": Method(lambda model, seed: gq.monte_carlo(model, 4096, seed=seed), ROUGHLY),
    "monte_carlo(4096, sampling='sobol')": Method(
        lambda model, seed: gq.monte_carlo(model, 4096, sampling="sobol", seed=seed), ROUGHLY
    ),
    "mfmc(budget=2000)": Method(_mfmc, ROUGHLY),
}


class Outcome(NamedTuple):
    case: str
    method: str
    warnings: list[str]
    errors_off: float  # the larger of the two misses, in stated errors
    accurate: bool
    refused: bool = False  # with an error, so that there is no number

    @property
    def silent_miss(self) -> bool:
        return not self.warnings and self.errors_off > ERRORS


def judge(case: Case, method: str, seed: int = 0, opaque: bool = False) -> Outcome:
    with warnings.catch_warnings(), gq.limits(refinement_seconds=REFINEMENT_SECONDS):
        warnings.simplefilter("ignore", gq.GraphUQWarning)
        try:
            result = METHODS[method].run(as_solver(case.model) if opaque else case.model, seed)
        except gq.GraphUQError as error:
            return Outcome(case.name, method, [str(error)], math.inf, False, refused=True)
    reference = case.reference
    if not math.isfinite(reference.std) or result.mean_error is None:
        return Outcome(case.name, method, list(result.warnings), math.inf, False)
    misses = abs(np.array([result.mean - reference.mean, result.std - reference.std]))
    stated = np.array([result.mean_error + reference.mean_error, result.std_error + reference.std_error])
    scales = np.array([max(abs(reference.mean), reference.std / 10), reference.std])
    errors_off = float(np.max(misses / stated))
    accurate = errors_off <= ERRORS and bool(np.all(misses <= METHODS[method].accuracy * scales))
    return Outcome(case.name, method, list(result.warnings), errors_off, accurate)


def outcomes(seeds: Iterable[int], methods: Iterable[str] = METHODS) -> list[Outcome]:
    return [judge(case, method, seed) for seed, case in enumerate(cases(seeds)) for method in methods]


def _share(chosen: int, among: int) -> str:
    return f"{chosen} of {among:,} ({chosen / max(among, 1):.1%})"


def _row(name: str, found: list[Outcome]) -> list[str]:
    silent, accurate = [o for o in found if not o.warnings], [o for o in found if o.accurate]
    return [
        name,
        _share(sum(o.silent_miss for o in silent), len(silent)),
        _share(sum(bool(o.warnings) for o in accurate), len(accurate)),
        str(sum(o.refused for o in found)),
    ]


def seeds_asked_for() -> range:
    first, count = (*map(int, sys.argv[1:]), *(FIRST_REPORTED_SEED, 6)[len(sys.argv) - 1 :])
    return range(first, first + count)


def show_outcomes(every: list[Outcome]) -> None:
    methods = dict.fromkeys(outcome.method for outcome in every)
    rows = [_row(f"`{method}`", [o for o in every if o.method == method]) for method in methods]
    columns = ["Call", "Results without a warning that miss", "Accurate results that warn", "Refused"]
    show(f"{len({o.case for o in every})} models", columns, [*rows, _row("All", every)])


if __name__ == "__main__":
    show_outcomes(outcomes(seeds_asked_for()))
