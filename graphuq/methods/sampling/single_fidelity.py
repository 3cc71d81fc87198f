"""Monte Carlo on one model."""

from typing import Any

import numpy as np

from graphuq.checks import whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches
from graphuq.errors import InputError, with_remedy
from graphuq.frontend.model import Model, space_of
from graphuq.limits import enforce
from graphuq.methods.assembly import model_result
from graphuq.methods.sampling.designs import NAMES, design_of
from graphuq.methods.sampling.failed_runs import FailureLog
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.methods.sampling.ranks import check_rank_limits
from graphuq.methods.sampling.study import SENSITIVITIES, check_sensitivity, runs_per_row, study, with_groups
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.groups import Groups
from graphuq.results.result import Result
from graphuq.results.tails import REPLICATES

MOST_REPLICATES = 1024
IF_FAILED = "With skip_failed=True (--skip-failed), the study goes on without the runs that fail."


@following_branches
def monte_carlo(
    model: Model,
    samples: int | float,
    *,
    sampling: str = "random",
    sensitivity: str | None = None,
    groups: Groups | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    replicates: int = REPLICATES,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Estimate a model's statistics by sampling, with standard errors and confidence intervals.

    samples      The number of points. For "sobol" it is rounded down to whole replicates of a power of two.
    sampling     "random", "lhs" (Latin hypercube) or "sobol" (scrambled).
    sensitivity  Adds Sobol indices: "pick_freeze" gives first-order and total ones, for up to d + 2 runs per sample;
                 "rank" gives first-order ones, with no further run.
    groups       Adds the indices of groups of inputs, such as {"wing": ["span", "chord"]} or ["a_vector"]. For g groups
                 it takes up to g + 2 runs per sample.
    skip_failed  Leave out runs that fail. `result.failures` says where and why, and probabilities and quantiles get
                 `.bounds` that allow for them.
    replicates   The number of independent "lhs" or "sobol" samples, whose scatter gives the errors. "sobol" may take up
                 to twice as many.

    The execution options are those of `compile`.
    """
    samples, seed = whole_number("samples", samples, 2), whole_number("seed", seed, 0)
    if whole_number("replicates", replicates, 2) > MOST_REPLICATES:
        raise InputError(f"replicates is at most {MOST_REPLICATES}; 16 to 64 are enough for an error.")
    check_sensitivity(asked := sensitivity)
    sensitivity, grouped = with_groups(space_of(model), asked, groups)
    if skip_failed not in (True, False):
        raise InputError(f"skip_failed is True or False, not {skip_failed!r}.")
    design = design_of(sampling, samples, int(replicates), seed)
    if sensitivity == "rank" and sampling == "sobol" and design.groups < min(REPLICATES, design.count):
        raise InputError(
            f"Rank indices pair Sobol points of different replicates, which takes at least {REPLICATES} replicates. "
            "Drop replicates=, or use sensitivity='pick_freeze'."
        )
    traced = Engine(model, ExecutionOptions(backend, threads, executor, workers, store))
    with traced.running([traced.model]) as engine, with_remedy("" if skip_failed else IF_FAILED):
        hierarchy = Hierarchy(engine, [engine.model], **grouped, by_input=bool(asked or not grouped))
        runs = design.count * runs_per_row(hierarchy, sensitivity)
        enforce("points", runs, "The study has {} runs", "Take fewer samples")
        if sensitivity == "rank":
            check_rank_limits(design.count, len(engine.space.names), hierarchy.components)
        log, sample = FailureLog(hierarchy) if skip_failed else None, ([engine.model], [design], np.ones((1, 1)))
        statistics, diagnostics = study(hierarchy, *sample, sensitivity, shape=True, log=log)
        details = {"failures": log.details()} if log else {}
        diagnostics[:0] = log.diagnostics(details["failures"], sensitivity) if log else ()
    settings = {"samples": design.count, "sampling": sampling, "sensitivity": asked, "seed": seed}
    settings |= {"replicates": design.groups} if sampling != "random" else {}
    settings |= {"skip_failed": True} if skip_failed else {}
    settings |= {"backend": engine.backend_used} | grouped
    headline = [
        f"Monte Carlo, {design.count:,} {NAMES[sampling]} samples"
        + f" in {design.groups} replicates" * (sampling != "random")
        + f"{SENSITIVITIES[sensitivity]}, {settings['backend']} back end",
        *[f"{samples:,} is rounded down, as each replicate has a power of two of points"] * (design.count < samples),
        "± is one standard error",
    ]
    found = statistics, ErrorKind.SAMPLE, settings, diagnostics, headline, grouped | details
    return model_result("monte_carlo", engine, *found, cost=engine.cost())
