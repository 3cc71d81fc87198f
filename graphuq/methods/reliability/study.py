"""`reliability`: chooses the estimator by the cost of a run, and turns its outcome into a Result."""

import math
from typing import Any

import numpy as np

from graphuq.checks import by_keyword, tolerance, whole_number
from graphuq.compiler import SECONDS_PER_ADDITION, Engine, ExecutionOptions, StorePath, following_branches, work_of
from graphuq.compiler.emulation.effects import changes_at, effects_of, has_emulators
from graphuq.diagnostics import Code, Diagnostic, issue
from graphuq.errors import InputError
from graphuq.frontend.model import Model, program_of
from graphuq.methods.reliability.description import described, plane_of
from graphuq.methods.reliability.direct import Direct
from graphuq.methods.reliability.limit_state import Event, LimitState
from graphuq.methods.reliability.outcome import Outcome
from graphuq.results import emulation
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.reliability import detail_of
from graphuq.results.result import Result
from graphuq.results.statistics import SampledStatistics
from graphuq.results.tails import RULE_OF_THREE
from graphuq.threads import serial_blas

CHEAP_SOLVER = 1e-4  # seconds; a solver that declares no more is run like a compiled model
MOST_LEARNT_INPUTS = 20  # a step of learning takes seconds from here on
# The default budgets: a compiled model's, by its estimated time; and a solver's, with an emulator and without
SECONDS, SECONDS_PER_POINT, SECONDS_PER_INPUT, FEWEST_RUNS = 20, 3e-7, 3e-8, 200_000
LEARNING_RUNS, SOLVER_RUNS = 2000, 30_000
LEAST_BUDGET = 100
ROUGH = 0.15  # a larger coefficient of variation rests on too few failures to be known itself
UNRELIABLE = "So large an error may itself be too small. Raise the budget, or return a smooth margin."
SMALL_BOUND = 1e-12  # a bound below this answers the question


@by_keyword("reliability(model, below=...) or reliability(model, above=...)")
@following_branches
def reliability(
    model: Model,
    *,
    below: Any = None,
    above: Any = None,
    output: str | None = None,
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Return a Result with `.failure_probability`, `.reliability_index` and `.design_points`, down to 1e-12 and less.

    below, above  The model fails if its output is below the one, or above the other. If `above` is the smaller, it
                  fails between them. An array fails if any element does, and a dict gives thresholds by output.
    output        The output that they concern, if there are several.
    cov           The coefficient of variation to aim for: the standard error over the probability.
    budget        The most runs of the model. By default 2,000 with a solver, and otherwise about 20 seconds' worth.

    The execution options are those of `compile`.
    """
    cov, seed = tolerance("cov", cov, 1e-4), whole_number("seed", seed, 0)
    most = None if budget is None else whole_number("budget", budget, 1)
    traced = Engine(model, ExecutionOptions(backend, threads, executor, workers, store), independent=True)
    event, space = Event(traced.program.outputs, below, above, output), traced.space
    if not space.names:
        raise InputError(f"{model.name} has no uncertain input, so it fails always or never. Give one a distribution.")
    with traced.running([traced.model], repeat=False) as engine, serial_blas():
        state, generator = LimitState(engine, event), np.random.default_rng(seed)
        found = _outcome(state, cov, most, generator)
        plane = plane_of(found, state)
    details: dict[str, Any] = {}
    diagnostics = [*found.diagnostics, *_diagnostics(found, state, cov)]
    converged = not any(diagnostic.code in (Code.NOT_CONVERGED, Code.STOPPED_EARLY) for diagnostic in diagnostics)
    if has_emulators(engine.traced):
        effects = effects_of(program_of(model), space)
        details |= emulation.detail_of(effects)
        diagnostics += emulation.diagnostics_of(effects)
        found, widened = _with_emulators(found, state, cov)
        diagnostics, converged = diagnostics + widened, converged and not widened
    issue(diagnostics)
    diagnostics += emulation.warn_of_far_tail(details, np.array(found.probability or RULE_OF_THREE * found.error))
    details |= detail_of(event.text, found.probability, found.error, found.undefined, described(found, state), plane)
    settings = {"below": below, "above": above, "output": output, "cov": cov, "budget": most, "seed": seed}
    settings |= {"estimator": found.estimator, "backend": engine.backend_used, "converged": converged}
    headline = [f"reliability by {found.estimator}, in {state.runs:,} runs"]
    statistics = [SampledStatistics({}) for _ in event.outputs]
    parts = statistics, settings, engine.cost(), [*engine.program.diagnostics, *diagnostics], headline, details
    return Result(engine.name, "reliability", space, event.outputs, *parts, error_kind=ErrorKind.STANDARD)


def _outcome(state: LimitState, cov: float, budget: int | None, generator: np.random.Generator) -> Outcome:
    is_costly = any((call.seconds or math.inf) > CHEAP_SOLVER for call, _ in state.solvers)
    if is_costly and state.dimension <= MOST_LEARNT_INPUTS:
        from graphuq.methods.reliability.learning import Learning, least_runs

        state.budget = _checked(budget or LEARNING_RUNS, least_runs(state.dimension))
        with serial_blas(scipy=True):
            return Learning(state, cov, generator).outcome()
    seconds = SECONDS_PER_ADDITION * work_of(state.engine.program) + SECONDS_PER_POINT
    default = SOLVER_RUNS if is_costly else max(SECONDS // (seconds + SECONDS_PER_INPUT * state.dimension), FEWEST_RUNS)
    state.budget = _checked(budget or default, LEAST_BUDGET)
    return Direct(state, cov, generator).outcome()


def _checked(budget: float, least: int) -> float:
    if budget < least:
        raise InputError(f"reliability needs at least {least} runs of this model, not {budget}. Raise the budget.")
    return budget


def _diagnostics(found: Outcome, state: LimitState, cov: float) -> list[Diagnostic]:
    diagnostics, probability, bound = [], found.probability, RULE_OF_THREE * found.error
    if not probability and bound > 1.001 * SMALL_BOUND:
        message = (
            f"{state.runs:,} runs found too few failures for an estimate, so the probability is only known to be below "
            f"{bound:.2g}. Raise the budget; or, if the output is flat, return a margin that falls towards failure."
        )
        diagnostics.append(Diagnostic(Code.NOT_CONVERGED, message))
    elif probability and found.error > cov * probability:
        ratio = found.error / (cov * probability)
        remedy = f"Raise the budget, to {state.runs * ratio**2:.2g} or so."
        message = (
            f"reliability did not converge: after {state.runs:,} runs the coefficient of variation is "
            f"{ratio * cov:.2g}, against cov={cov:g}. {remedy if ratio * cov < ROUGH else UNRELIABLE}"
        )
        diagnostics.append(Diagnostic(Code.NOT_CONVERGED, message))
    if not found.undefined <= found.error / 3:
        share = "an unknown probability" if math.isnan(found.undefined) else f"probability {found.undefined:.1g}"
        taken = "The emulator stands in for it there" if found.runs else "Those do not count as failures"
        message = (
            f"With {share} the model gives no value, as in {state.undefined:,} of these runs. {taken}. The likeliest "
            f"was at {state.undefined_run()[0]}. Guard the model there with np.where, or bound the inputs with "
            ".truncated(lower, upper)."
        )
        diagnostics.append(Diagnostic(Code.FAILED_RUNS, message))
    return diagnostics


def _with_emulators(found: Outcome, state: LimitState, cov: float) -> tuple[Outcome, list[Diagnostic]]:
    """Add the error of the model's own emulators: the share of the failures whose side it could change."""
    engine, event, failing = state.engine, state.event, found.sample.margins < 0
    if not (found.probability and failing.any()):
        return found, []
    values, changes = changes_at(program_of(engine.source), engine.space, state.inputs(found.sample.points))
    if np.isnan(values[:, event.components]).all(axis=0).any():
        message = "The error leaves out that of the model's emulators, which feed a solver. Use the original model."
        return found, [Diagnostic(Code.NO_ERROR_ESTIMATE, message)]
    with np.errstate(invalid="ignore"):
        margins, slack = event.margins(values), changes[:, event.components]
        slack = np.fmax(slack, np.sqrt(np.mean(slack**2, axis=0)))  # a stated error has zeros where the true has none
        lost, gained = failing & ((margins + slack).min(axis=1) >= 0), ~failing & ((margins - slack).min(axis=1) < 0)
    weights = found.sample.weights
    share = float(max(np.sum(weights * lost), np.sum(weights * gained)) / np.sum(weights * failing))
    found = found._replace(error=math.hypot(found.error, share * found.probability))
    message = (
        f"The model's emulators leave this probability uncertain by {share:.0%}, against cov={cov:g}. Emulate with a "
        "smaller rtol, or give reliability the original model."
    )
    return found, [Diagnostic(Code.NOT_CONVERGED, message)] * (share > cov)
