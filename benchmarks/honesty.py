"""Whether stated errors hold, and warnings are deserved: `python -m benchmarks.honesty [first seed] [seeds]`.

A result *misses* if its mean or standard deviation is more than three stated errors from the reference. It is
*accurate* if it does not miss, and both are within the accuracy that was asked for. What `hdmr` is asked for is
a surrogate, so that must be within it too.
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

import graphuq as gq
from benchmarks.test_functions import KINDS, Case, cases
from benchmarks.timing import show

ERRORS = 3
ROUGHLY = 0.05  # the accuracy that counts as asked for, where a call has no rtol
FIRST_REPORTED_SEED = 200  # constants were tuned on seeds below this
REFINEMENT_SECONDS = 0.3  # so that a study that cannot converge gives up soon
SURROGATE_POINTS = 20_000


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
    with warnings.catch_warnings(action="ignore"), gq.limits(refinement_seconds=REFINEMENT_SECONDS):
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
    if accurate and result.method == "hdmr":
        accurate = _misfit(case.model, result) <= METHODS[method].accuracy * reference.std
    return Outcome(case.name, method, list(result.warnings), errors_off, accurate)


def _misfit(model: gq.Model, result: gq.Result) -> float:
    """Return the root-mean-square error of a surrogate, at random points of its box."""
    names, matrix = list(model.inputs), np.eye(len(model.inputs))
    for (first, second), value in (model.correlation or {}).items():
        matrix[names.index(first), names.index(second)] = matrix[names.index(second), names.index(first)] = value
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(len(names)), matrix, SURROGATE_POINTS)
    points = {name: model.inputs[name].ppf(ndtr(column)) for name, column in zip(names, scores.T, strict=True)}
    inside = np.all(
        [(low <= points[name]) & (points[name] <= high) for name, (low, high) in result.box.items()], axis=0
    )
    points = {name: column[inside] for name, column in points.items()}
    with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
        return float(np.sqrt(np.mean(np.square(result.surrogate(**points) - model.function(**points)))))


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


def seeds_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int, nargs="?", default=FIRST_REPORTED_SEED, help="the first seed")
    parser.add_argument("seeds", type=int, nargs="?", default=6, help="how many; each gives 36 models")
    return parser


def seeds_asked_for(parser: argparse.ArgumentParser | None = None) -> range:
    chosen = (parser or seeds_parser()).parse_args()
    return range(chosen.first, chosen.first + chosen.seeds)


def show_outcomes(every: list[Outcome], remark: str = "") -> None:
    methods = dict.fromkeys(outcome.method for outcome in every)
    rows = [_row(f"`{method}`", [o for o in every if o.method == method]) for method in methods]
    columns = ["Call", "Results without a warning that miss", "Accurate results that warn", "Refused"]
    show(f"{len({o.case for o in every})} models{remark}", columns, [*rows, _row("All", every)])


def main() -> None:
    parser = seeds_parser()
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--calls", nargs="+", default=[""], help="only the calls that begin with one of these")
    chosen = parser.parse_args()
    models = cases(seeds_asked_for(parser), chosen.kinds)
    methods = [method for method in METHODS if method.startswith(tuple(chosen.calls))]
    for opaque in (False, True):
        every = [judge(case, method, seed, opaque) for seed, case in enumerate(models) for method in methods]
        show_outcomes(every, ", each as one solver" * opaque)
        missed = Counter(o.case.rpartition("-")[0] for o in every if o.silent_miss)
        print("Misses without a warning:", ", ".join(f"{name} {count}" for name, count in missed.most_common()))


if __name__ == "__main__":
    main()
