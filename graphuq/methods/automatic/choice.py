"""`study`: chooses a method from the graph, and another if that one stalls."""

import math
from dataclasses import replace
from typing import Any

from graphuq.checks import positive_number, tolerance, whole_number
from graphuq.compiler import ExecutionOptions, StorePath, following_branches
from graphuq.diagnostics import Code, Diagnostic, issue
from graphuq.frontend.model import Model
from graphuq.limits import format_count
from graphuq.methods.automatic.trials import SECONDS_PER_GRID_POINT, NewSolverError, Trial, Trials, trace_likely_paths
from graphuq.results.result import Result
from graphuq.results.statistics import Statistics

# The shares below were chosen on benchmarks/automatic.py.
QUICK = 0.5  # seconds, or a tenth of those allowed: what is spent on a method that may not succeed
CHAOS_SHARE, ROUGH_CHAOS_SHARE = 0.1, 0.01  # of that, for one step of chaos; it takes several
INDEX_SHARE = 0.1  # of the seconds allowed, for sampled indices
COSTLY = 1e-3  # seconds a run; from here on, runs are all that counts
FIRST_SAMPLES, INDEX_SAMPLES, MOST_GROWTH = 2**13, 2**12, 64
SOBOL_RATE = 0.75  # errors fall as the samples to this power: 1 or more if smooth, and 0.5 across a jump
GRID_SHARE = 0.4  # of a costly model's runs, before it is decided whether to go on with the grid
LEAST_RUNS, LEAST_RUNS_PER_INPUT = 20, 4  # fewer give a grid no estimate of its error
SAMPLED_RUNS_PER_INPUT = 64  # fewer give no useful indices
LEAST_INDEX_SAMPLES = 4  # fewer give them no error
USEFUL_SURROGATE = 0.3  # relative error, up to which it is worth having as a control variate
HEAVY_TAIL_SAMPLES = 2**18  # a tail that still looks heavy in so many is no rare event that more would resolve


@following_branches
def study(
    model: Model,
    *,
    rtol: float = 1e-3,
    budget: float | None = None,
    seconds: float = 60,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Return a model's mean, std, Sobol indices and tails, with their errors, by whichever method suits it.

    `result.choice` says what was chosen, and why.

    rtol     The relative error to aim for, in the mean and the std.
    budget   The most runs of the model. If it is given, `seconds` does not limit a solver's runs.
    seconds  About the longest that the study may take, as estimated from the graph and the solvers' costs.

    The execution options are those of `compile`.
    """
    rtol, seconds = tolerance("rtol", rtol), positive_number("seconds", seconds)
    budget = None if budget is None else positive_number("The budget", budget)
    options = ExecutionOptions(backend, threads, executor, workers, store)
    trace_likely_paths(model)
    trials = Trials(model, options, rtol, whole_number("seed", seed, 0))
    try:
        return _study(trials, budget, seconds)
    except NewSolverError:
        earlier, trials = trials, Trials(model, options, rtol, trials.seed)
        issue(diagnostic for diagnostic in trials.issued if diagnostic not in earlier.issued)
        return _study(trials, budget, seconds)


def _study(trials: Trials, budget: float | None, seconds: float) -> Result:
    rtol, most_runs = trials.rtol, math.inf if budget is None else budget
    timed_runs = seconds / trials.sample_seconds
    runs = most_runs if budget is not None and trials.solvers else min(most_runs, timed_runs)
    if trials.run_seconds < COSTLY and runs >= 2 * FIRST_SAMPLES:
        chosen, reason = _with_many_runs(trials, runs, seconds, counted=budget is not None)
    else:
        allowed = min(most_runs, max(runs, LEAST_RUNS + LEAST_RUNS_PER_INPUT * trials.inputs))
        if trials.solvers and not _has_fidelities(trials) and (emulated := trials.emulated(allowed)):
            chosen, reason = _with_many_runs(emulated, seconds / emulated.sample_seconds, seconds, counted=False)
            trials, reason = emulated, f"{emulated.solver_runs.total():,} solver runs made emulators, and then {reason}"
        else:
            left = max(allowed - trials.solver_runs.total(), 1)
            chosen, reason = _with_few_runs(trials, left, seconds, counted=budget is not None)
    limit = "budget" if runs == most_runs else "seconds"
    return _finished(trials, chosen, reason, {"rtol": rtol, "budget": budget, "seconds": seconds}, limit)


def _with_many_runs(trials: Trials, runs: float, seconds: float, counted: bool) -> tuple[Trial, str]:
    """Chaos has no budget of runs, so it is not tried where they are `counted`."""
    quick, rtol = min(QUICK, seconds / 10), trials.rtol
    chaos = None
    if not counted and len(trials.jumps) < 2:
        chaos = trials.chaos(quick * (ROUGH_CHAOS_SHARE if trials.kinks else CHAOS_SHARE))
    if chaos and chaos.meets(rtol):
        return chaos, _why_chaos(trials, chaos)
    sample = trials.sobol(FIRST_SAMPLES)
    needed = _needed_samples(sample, rtol)
    if not trials.jumps and not _is_final(sample) and needed > min(quick / trials.sample_seconds, runs / 4):
        # Sampling would be slow or short of runs, so polynomials get as much time as it would take.
        allowed = max(0.0 if trials.kinks else min(needed * trials.sample_seconds, seconds / 3), quick / 2)
        # nipc cannot tell that a solver is rough until it has spent its runs, whereas a sparse grid stops early.
        worth_chaos = not (counted or chaos or trials.solvers)
        if worth_chaos and (chaos := trials.chaos(allowed * CHAOS_SHARE)) and chaos.meets(rtol):
            return chaos, _why_chaos(trials, chaos)
        points = allowed / (trials.sample_seconds + SECONDS_PER_GRID_POINT)
        grid = trials.promising_grid(min(points, runs / 2))
        if grid.meets(rtol):
            return grid, f"sampling would cost more, {_shape(trials)}"
    return _sampled(trials, sample, runs, seconds, counted)


def _sampled(trials: Trials, sample: Trial, runs: float, seconds: float, counted: bool) -> tuple[Trial, str]:
    """Enlarge a sample until it meets the tolerance, and add indices. A polynomial that came nearer is preferred."""
    quick, rtol = min(QUICK, seconds / 10), trials.rtol
    affordable = max(INDEX_SHARE * seconds / trials.sample_seconds, SAMPLED_RUNS_PER_INPUT * (trials.inputs + 2))
    index_runs = min(INDEX_SAMPLES * (trials.inputs + 2), affordable, runs / 4)
    while sample.error > rtol and not _is_final(sample):
        left = runs - index_runs - sum(trial.runs for trial in trials.done if trial.result.method != "nipc")
        needed = _needed_samples(sample, rtol)
        # If the tolerance is out of reach, a moderate sample says so as well as the largest would.
        wanted = 2 * needed if needed <= left else left if counted else quick / trials.sample_seconds
        if (size := min(wanted, left, MOST_GROWTH * sample.runs)) < 2 * sample.runs:
            break
        sample = trials.sobol(size)
    polynomials = [trial for trial in trials.done if isinstance(trial.result._statistics[0], Statistics)]
    best = min((trial for trial in polynomials if trial.trusted), key=lambda trial: trial.error, default=None)
    if best and trials.solvers and not best.agrees_with(sample):  # a grid can miss what a solver hides
        best = None
    if best and sample.error > max(rtol, best.error) and not _is_final(sample):
        return best, f"it came nearer than sampling, {_shape(trials)}"
    reason = "polynomials converged too slowly" if polynomials else "a grid would not suit it"
    return trials.with_indices(sample, index_runs), f"{reason}, {_shape(trials)}"


def _why_chaos(trials: Trials, chaos: Trial) -> str:
    factorised = chaos.result.settings["factorized"]
    return "its output factorises" if factorised else f"it converged on a small grid, {_shape(trials)}"


def _needed_samples(sample: Trial, rtol: float) -> float:
    return sample.runs * max(sample.error / rtol, 1) ** (1 / SOBOL_RATE)


def _is_final(sample: Trial) -> bool:
    codes = {diagnostic.code for diagnostic in sample.diagnostics}
    return bool(codes & {Code.HEAVY_TAILED_OUTPUT, Code.POLE}) and sample.runs >= HEAVY_TAIL_SAMPLES


def _with_few_runs(trials: Trials, runs: float, seconds: float, counted: bool) -> tuple[Trial, str]:
    few = f"it may do the work of {format_count(int(runs))} runs, {_shape(trials)}"
    if _has_fidelities(trials) and trials.run_seconds >= COSTLY:
        return trials.collocation(runs * trials.run_seconds), f"it has coarser fidelities; {few}"
    if runs <= 2 * trials.inputs:
        return trials.sobol(runs), f"a grid could not vary every input; {few}"
    if any(call.settings.random for call in trials.solvers):
        indices = runs >= LEAST_INDEX_SAMPLES * (trials.inputs + 2)
        return trials.sobol(runs, indices), f"a solver is random; {few}"
    affordable = seconds / SECONDS_PER_GRID_POINT
    can_sample = (1 - GRID_SHARE) * runs >= SAMPLED_RUNS_PER_INPUT * (trials.inputs + 2)
    grid = trials.promising_grid(min(GRID_SHARE * runs if can_sample else runs, affordable))
    if grid.meets(trials.rtol) or not can_sample:
        return grid, few
    left = runs - grid.runs
    # A surrogate that is already nearer than the remaining samples could come is worth refining.
    if grid.trusted and not trials.jumps and grid.error < 1 / left**SOBOL_RATE:
        return trials.grid(min(runs, affordable), resume=grid), few
    if not counted and left >= 2 * FIRST_SAMPLES:  # the methods below would use all the time, needed or not
        return _sampled(trials, trials.sobol(FIRST_SAMPLES), runs, seconds, counted)
    if trials.solvers and grid.error < USEFUL_SURROGATE:
        sample = trials.controlled(grid, left)
        if grid.result.settings["converged"] and sample.trusted and sample.agrees_with(grid):
            return grid, f"a sample agrees with it; {few}"
        return sample, f"a sparse grid fell short, and serves as the cheap model; {few}"
    return trials.sobol(left, indices=True), f"a sparse grid fell short; {few}"


def _has_fidelities(trials: Trials) -> bool:
    return any(len(levels) > 1 for levels in trials.space.fidelities.values())


def _shape(trials: Trials) -> str:
    rough = trials.jumps or trials.kinks
    inputs = f"{trials.inputs} input{'s' * (trials.inputs != 1)}"
    if not rough:  # a guard stands for a branch that is not traced yet, which may hold anything
        kind = "is a solver in" if trials.solvers else "has" if trials.program.guards else "is smooth in"
        return f"and the model {kind} {inputs}"
    source = next(iter(rough.values())).source
    return f"and the model has {inputs} and a {'jump' if trials.jumps else 'kink'}" + f" at {source}" * bool(source)


def _finished(trials: Trials, chosen: Trial, reason: str, settings: dict[str, Any], limit: str) -> Result:
    """Return the chosen result with the choice, the cost of all trials, and one warning if it misses the tolerance."""
    result, rtol = chosen.result, settings["rtol"]
    converged = bool(result.settings.get("converged", chosen.error <= rtol))
    kept = [diagnostic for diagnostic in result._diagnostics if diagnostic.code is not Code.NOT_CONVERGED]
    if not converged:
        remedy = "No larger sample is likely to help" if _is_final(chosen) else f"Raise {limit}, or rtol"
        if limit == "seconds" and trials.solvers:
            remedy = "Give a budget of runs, or raise seconds or rtol"
        elif limit == "seconds" and result.method == "monte_carlo" and chosen.error < 1 and not _is_final(chosen):
            # Samples come in powers of two, so up to twice as many are taken as are needed.
            needed = max(2 * _needed_samples(chosen, rtol) * trials.sample_seconds, 2 * settings["seconds"], 1)
            remedy = f"Raise rtol, or seconds to at least {format_count(float(f'{needed:.1g}'))}"
        worst = result._outputs[chosen.errors.index(chosen.error)].name
        subject = "the relative error" + f" of {worst}" * (len(result._outputs) > 1)
        error = f"about {chosen.error:.2g}" if chosen.error < 1 else "unknown"
        message = f"study did not reach rtol={rtol:g} within its {limit}: {subject} is {error}. {remedy}."
        kept.append(Diagnostic(Code.NOT_CONVERGED, message))
    issue(diagnostic for diagnostic in kept if diagnostic not in trials.issued)
    choice = f"study chose {result.method}: {reason}."
    statistics = [replace(s, index_errors=True) if isinstance(s, Statistics) else s for s in result._statistics]
    costs = [trial.result.cost for trial in trials.done]
    operations, work = sum(cost.operations for cost in costs), sum(cost.work for cost in costs)
    calls: Any = {"external_calls": dict(trials.solver_runs - trials.reused), "reused_calls": dict(trials.reused)}
    return Result(
        result._name,
        result.method,
        result._space,
        result._outputs,
        statistics,
        result.settings | settings | {"converged": converged},
        replace(result.cost, operations=operations, work=work, **calls),
        kept,
        [choice, *result._headline],
        result._details | {"choice": choice},
        error_kind=result._error_kind,
        model=trials.cheap_model() if result._kept else result._model,
    )
