"""The pilot study of `mfmc`, which estimates the correlations and the costs of the fidelity models."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from graphuq.compiler import SECONDS_PER_ADDITION, TracedModel, work_of
from graphuq.compiler.measurement import undeclared, with_costs
from graphuq.ir.graph import Array, Call
from graphuq.methods.sampling.designs import random_design
from graphuq.methods.sampling.estimators import is_linear
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.methods.sampling.mlblue import Moments, pilot_moments
from graphuq.methods.sampling.segments import SampleSegment
from graphuq.results.expansion import ROUNDING

SIGNIFICANCE = 0.05  # of the t test that a correlation must pass, or count as 0
FIRST_TIMED = 2  # points that run first, to see whether the budget covers the rest of a timed pilot
SECONDS_PER_CALL = 2e-6  # to look a solver's point up, and to keep its result


@dataclass(frozen=True, eq=False)
class Relations:
    """How each model is correlated with the first, and its control-variate weights."""

    correlations: list[float]  # by model; for several components, the root of their weighted mean square
    alphas: Array  # by model and component
    reasons: dict[int, str] = field(default_factory=dict)  # why a model's correlation counts as 0
    values: Array | None = None  # the first model's values in the pilot, by component
    moments: Sequence[Moments] = ()  # among all the models, where those are known


def shares_of(stds: Array, slices: Sequence[slice]) -> Array:
    """Return each component's weight in the allocation: outputs count alike, and their components by variance."""
    squares = [(stds[part] / (stds[part].max() or 1)) ** 2 for part in slices]
    shares = np.concatenate([square / (square.sum() or 1) for square in squares])
    return shares / (shares.sum() or 1)


def run_pilot(
    hierarchy: Hierarchy,
    models: Sequence[TracedModel],
    count: int,
    seed: int,
    check_budget: Callable[[list[float]], None] | None,
) -> Relations:
    """With `check_budget`, time the solvers that declare no cost, and call it with the costs of the first points."""
    design = random_design(count, seed)
    if check_budget is None:
        return _relations(hierarchy, models, SampleSegment(hierarchy, models, design, None, "everything").values)
    sampler = hierarchy.sampler(design, 1)
    pieces = [columns for task in sampler.tasks() for _, _, columns in sampler.draw(task)]
    columns = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    first, times = _timed(hierarchy, models, [column[:FIRST_TIMED] for column in columns], FIRST_TIMED, count)
    check_budget(estimated_costs(hierarchy, models, times))
    rest, times = _timed(hierarchy, models, [column[FIRST_TIMED:] for column in columns], count - FIRST_TIMED, count)
    for model, measured in zip(models, times, strict=True):
        known = model.program.remember("timed", dict)
        # Without a store, which keeps the times, reuse the first measurement as long as the trace is cached.
        if hierarchy.engine.calls.store or model.sources not in known:
            known[model.sources] = measured
    return _relations(hierarchy, models, np.concatenate([first, rest], axis=-1))


def _timed(
    hierarchy: Hierarchy, models: Sequence[TracedModel], columns: list[Array], rows: int, total: int
) -> tuple[Array, list[dict[Call, float]]]:
    """Run the models one by one. Return their values, and the seconds that each one's solvers took for a run."""
    values, times, timings = [], [], hierarchy.engine.calls.timings
    for model in models:
        before = {call: tuple(timings[call.function]) for call in undeclared(model.program)}
        values.append(hierarchy.engine.at_runs([model], None, columns, rows, total)[0, 0])
        times.append({call: _rounded(start, timings[call.function]) for call, start in before.items()})
    return np.array(values), times


def _rounded(before: Sequence[float], after: Sequence[float]) -> float:
    """Return the seconds per run as a power of two. If an earlier model made all the runs, its times count."""
    seconds, runs = (after[0] - before[0], after[1] - before[1]) if after[1] > before[1] else after
    return 2.0 ** round(math.log2(seconds / max(runs, 1) + SECONDS_PER_CALL))


def estimated_costs(
    hierarchy: Hierarchy, models: Sequence[TracedModel], times: Sequence[dict[Call, float]] | None = None
) -> list[float]:
    """Return costs in runs of the first model: from the graph, declared costs, and earlier or given times."""
    seconds = []
    for model, given in zip(models, times or [{}] * len(models), strict=True):
        measured: dict[Call, float] = model.program.remember("timed", dict).get(model.sources, given)
        program = with_costs(model.program, measured) if measured else model.program
        seconds.append(work_of(program) * SECONDS_PER_ADDITION + hierarchy.overhead)
    return [each / seconds[0] for each in seconds]


def _relations(hierarchy: Hierarchy, models: Sequence[TracedModel], values: Array) -> Relations:
    from scipy.special import stdtrit

    count, centre = values.shape[-1], np.median(values, axis=-1, keepdims=True)
    scale = np.abs(values - centre).max(axis=-1, keepdims=True)
    varies = (scale > 4 * ROUNDING * abs(centre))[..., 0]
    deviations = (values - centre) / np.where(varies[..., None], scale, np.inf)
    deviations -= deviations.mean(axis=-1, keepdims=True)
    norms = np.sqrt((deviations**2).sum(axis=-1))
    stds = norms * scale[..., 0]
    products = np.where(varies & varies[0], norms * norms[0], np.inf)
    found = np.clip((deviations * deviations[0]).sum(axis=-1) / products, -1, 1)
    # By chance alone a useless model looks correlated, and weighting it would add noise.
    t = stdtrit(count - 2, 1 - SIGNIFICANCE / 2)
    rhos = np.where(found**2 > t**2 / (t**2 + count - 2), found, 0.0)
    alphas = rhos * stds[0] / np.where(varies, stds, 1.0)
    alphas[0] = 1
    # Models with a jump or a kink may differ in a region that the pilot missed. So a perfect ρ² counts as 1 − 1/count,
    # which leaves the first model enough of the budget to find that region.
    for place, model in enumerate(models[1:], 1):
        if (perfect := is_linear(deviations[0], deviations[place]) & (rhos[place] != 0)).any():
            rhos[place, perfect & hierarchy.may_differ_locally(model)] *= math.sqrt(1 - 1 / count)
    shares = shares_of(stds[0], hierarchy.slices)
    pooled = np.copysign(np.sqrt(np.minimum(rhos**2 @ shares, 1)), rhos @ shares)
    reasons = {}
    for place in np.flatnonzero(pooled == 0).tolist():
        best = found[place, np.argmax(abs(found[place]))]
        reasons[place] = f"its correlation of {best:.2f} in {count:,} pilot points could be chance"
        if not (varies[0].any() and varies[place].any()):
            reasons[place] = f"{'it' if varies[0].any() else 'the first model'} is constant in the pilot"
    doubt = (
        np.array(
            [
                hierarchy.may_differ_locally(model) & is_linear(deviations[0], row)
                for model, row in zip(models, deviations, strict=True)
            ]
        )
        / count
    )
    moments = pilot_moments(values, doubt) if count > len(models) + 2 else ()
    return Relations([1.0, *pooled[1:].tolist()], alphas, reasons, values[0], moments)
