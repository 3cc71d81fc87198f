"""Adaptive refinement: the indicator, the estimate of the error, and when to stop."""

from typing import NamedTuple

import numpy as np

from graphuq import progress
from graphuq.compiler import rough_of
from graphuq.errors import EvaluationError, InputError
from graphuq.ir.graph import Array
from graphuq.methods.collocation.active_set import ACTIVE, REFINED, SATURATED, ActiveSet
from graphuq.methods.collocation.blocks import MOST_DRAWS
from graphuq.methods.collocation.budget import StudyStopped
from graphuq.methods.collocation.indices import Index, raised, split
from graphuq.methods.collocation.interpolant import ROUNDING, Interpolant, norms
from graphuq.methods.collocation.missed_terms import Misfit, MissedTermSearch
from graphuq.methods.diagnostics import failed_at_remote_nodes
from graphuq.methods.off_grid import Measured, OffGridCheck, confidence_factor
from graphuq.results.diagnostics import Stop, StopReason
from graphuq.results.statistics import error_scales

# These constants are heuristic. `python -m benchmarks.collocation estimates` measures how well they keep rtol.
FULL_PRECISION = 1e-14  # the tolerance of a study that has only a budget
LARGEST_SCALE = 10  # standard deviations: the cap on the centre value that scales the indicator
LEAST_WEIGHT = 0.03  # whatever κ is, the indicator counts this share of what a surplus adds to the error of the std
STEP_SHARE = 0.05  # a step refines indices until it has used this share of the work so far
STEP_RANGE = 8  # and only those whose indicators are within this factor of the largest
FIRST_CHECK, NOISE_CHECK = 32, 2000  # terms at which the off-grid check first runs, and rounding noise is measured
UNCONFIRMED_ERROR = 1e-2  # a smaller estimated error is not trusted before an off-grid check
RUNNING_DRAWS, FINAL_DRAWS, ROUGH_DRAWS, MANY_DRAWS = 4, 8, 32, 64  # random points in a check
# A misfit may be this many times the size of the active surpluses. At a kink they decay slowly, so it must be smaller.
RUNNING_SLACK, FINAL_SLACK, ROUGH_SLACK = 10, 1.5, 0.1
STEP_NOISE = 8  # times the error of the model's ODEs, since a surplus sums several values
NOISE_SLACK = 30  # a misfit below this many times the rounding noise is ignored
MOST_FAILED_CHECKS = 12  # of a cheap model, each of which adds subgrids
SURE = 2  # standard errors of a cheap model's check, which bound the errors of a grid that is cut short
NEARLY = 0.99  # of rtol: an error that is widened this far still meets it after rounding, so no points are added
SAFETY = 2  # for indices that are not yet admissible: the plain sum of surpluses missed rtol in one study of twenty
ALIASED = 0.02  # the share of a surplus that its children may add to the moments, even if it adds nothing itself
UNEXPLAINED = "at random points the model differs from the grid in a way that no affordable subgrid shows"


class ErrorEstimate(NamedTuple):
    """Each field is by component. `errors` and `irreducible` have a row for the mean and one for the std."""

    mean: Array
    std: Array
    noise_floor: Array  # a surplus this small is rounding noise
    errors: Array
    irreducible: Array  # the part of the errors that no refinement can remove
    remainder: Array  # the joint size of the surpluses that are not refined

    def relative(self, errors: Array) -> Array:
        """Return the larger relative error."""
        scales = error_scales(self.mean, self.std)
        with np.errstate(over="ignore"):
            return (errors / np.maximum(scales, np.maximum(self.noise_floor, np.finfo(float).tiny))).max(axis=0)

    def is_final(self, rtol: float) -> bool:
        """Tell whether every component meets the tolerance, or has come as near to it as it can."""
        errors, irreducible = self.relative(self.errors), self.relative(self.irreducible)
        return bool(np.all((errors <= rtol) | ((irreducible > rtol) & (errors <= 1.1 * irreducible))))


class GridRefiner:
    def __init__(self, interpolant: Interpolant, rtol: float | None, kappa: float, seed: int) -> None:
        self.interpolant, self.budget, self.kappa = interpolant, interpolant.budget, kappa
        self.rtol = FULL_PRECISION if rtol is None else rtol
        self.active_set, self.search = ActiveSet(interpolant), MissedTermSearch(interpolant, seed)
        self.history: dict[int, tuple[float, float]] = {}  # work and error, by the number of runs
        self.unexplained = np.zeros(interpolant.width)  # a misfit that the surpluses do not account for
        self.noise = np.zeros(interpolant.width)
        finest = self.budget.fidelities.check if self.budget.fidelities.tops else OffGridCheck(self.budget.engine)
        self.integration_error = finest.integration_error if finest else np.zeros(interpolant.width)
        self.started = self.checked = False
        self._measured: tuple[int, Measured | None] = 0, None  # with the number of subgrids that it holds for
        self.rough = bool(rough_of(self.budget.engine.program))
        self.final_slack = ROUGH_SLACK if self.rough else FINAL_SLACK

    def run(self) -> Stop | None:
        """Refine until the tolerance is met. Return the reason if it is not."""
        try:
            self.interpolant.extend([()])
        except StudyStopped:
            raise InputError(f"Not even one run is possible: {self.budget.refusal.message}.") from None
        try:
            total = self.budget.total if self.budget.total < np.inf else None
            with progress.task("Refining", total) as advance:
                return self._refine(advance)
        except StudyStopped:
            stop = self.budget.refusal
            if self.started and (count := self.search.draws_run()):
                # Judge the random points again: the surpluses that explained their misfit may since have shrunk.
                misfits = self._misfits(self.estimate(), self.final_slack, {(): count})
                self.unexplained = np.maximum(self.unexplained, _largest(misfits, self.interpolant.width))
            return stop
        except EvaluationError as failure:
            if not (self.started and self.budget.engine.failed_remotely(failure)):
                raise
            return failed_at_remote_nodes("subgrid", failure)
        finally:
            if self.started:
                self._record(self.estimate())

    def _refine(self, advance: progress.Advance) -> Stop | None:
        self._advance([(0, None)])
        self.started, next_check, shown, failed_checks = True, FIRST_CHECK, 0.0, 0
        while True:
            self.interpolant.extend(list(self.active_set.reopened()))
            self._record(estimate := self.estimate())
            advance(self.budget.spent - shown)
            shown = self.budget.spent
            final = estimate.is_final(self.rtol)
            if final or self.interpolant.terms >= next_check or self.is_unconfirmed(estimate):
                found = self._check_off_grid(estimate, final)
                next_check = 0 if found else max(2 * self.interpolant.terms, FIRST_CHECK)
                if found:
                    continue
                estimate = self.estimate()
            if not estimate.is_final(self.rtol):
                self._advance(self._best(estimate))
            elif not final:
                continue
            elif np.all(estimate.relative(estimate.errors) <= self.rtol):
                if np.all(estimate.relative(self.final_estimate().errors) <= self.rtol):
                    return None
                if (failed_checks := failed_checks + 1) > MOST_FAILED_CHECKS or not self._add_missed_terms():
                    return Stop(StopReason.NO_PROGRESS, UNEXPLAINED)
            elif self.unexplained.any() and not np.any(self.active_set.states == SATURATED):
                return Stop(StopReason.NO_PROGRESS, UNEXPLAINED)
            else:
                return Stop(StopReason.HIGHEST_LEVEL, "an input has reached the most nodes that it can have")

    def is_unconfirmed(self, estimate: ErrorEstimate) -> bool:
        """Tell whether the estimate rests on small surpluses that no random point has confirmed."""
        if not self.search.used:
            return False
        if not self.search.draws_run(1) and estimate.relative(estimate.errors).max() < UNCONFIRMED_ERROR:
            return True
        firsts = [raised((), axis) for axis, top in self.budget.fidelities.tops.items() if top]
        return any(not self.search.draws_run(1, alpha) and self._is_negligible(alpha, estimate) for alpha in firsts)

    def _is_negligible(self, alpha: Index, estimate: ErrorEstimate) -> bool:
        return bool(np.all(norms(self.interpolant.coefficients(alpha)) <= estimate.noise_floor))

    def _record(self, estimate: ErrorEstimate) -> None:
        self.history[self.budget.points] = self.budget.spent, float(estimate.relative(estimate.errors).max())

    def estimate(self) -> ErrorEstimate:
        """Estimate the errors as the sum of the absolute changes that the unrefined surpluses made."""
        (mean, std), states = self.interpolant.moments(), self.active_set.states
        noise_floor = np.maximum(ROUNDING * (np.maximum(abs(mean), abs(self.interpolant.centre)) + std), self.noise)
        noise_floor = np.maximum(noise_floor, STEP_NOISE * self.integration_error)

        def errors_of(chosen: Array) -> tuple[Array, Array]:
            shift, spread, overlap = self._above_noise(np.flatnonzero(chosen), noise_floor)
            changes = np.array([abs(shift), _spread_changes(shift, spread, overlap, std)]).sum(axis=1)
            size = np.hypot(norms(shift), norms(spread))
            return SAFETY * changes + ALIASED * size + self.unexplained, size

        errors, remainder = errors_of(states != REFINED)
        return ErrorEstimate(mean, std, noise_floor, errors, errors_of(states == SATURATED)[0], remainder)

    def measured(self) -> Measured | None:
        """Compare the grid with a cheap model at thousands of points, which the budget does not count."""
        interpolant, check = self.interpolant, self.budget.fidelities.check
        if check and self._measured[0] != len(interpolant.indices):
            self._measured = (
                len(interpolant.indices),
                check.measure([interpolant.expansion(interpolant.coefficients())]),
            )
        return self._measured[1]

    def final_estimate(self, cut_short: bool = False) -> ErrorEstimate:
        """Widen the estimate by the errors that are measured on a cheap model.

        Where a grid is `cut_short`, its surpluses overstate the errors, and the measurement caps them too.
        Another model's errors are bounded only by its misfit, or by rtol once it has passed the final check.
        """
        estimate, errors = self.estimate(), np.zeros(self.interpolant.width)
        if measured := self.measured():
            errors = measured.errors
            if cut_short:
                most = np.maximum(measured.shifts + SURE * measured.scatter, NOISE_SLACK * estimate.noise_floor)
                estimate = estimate._replace(errors=np.minimum(estimate.errors, most))
        elif count := self.search.draws_run():
            misfit = self.search.misfit((), count, errors)
            errors = misfit.size * confidence_factor(count) if misfit else errors
            if not cut_short:
                errors = np.minimum(errors, NEARLY * self.rtol * error_scales(estimate.mean, estimate.std))
        errors = np.where(errors > NOISE_SLACK * estimate.noise_floor, errors, 0.0)
        return estimate._replace(errors=np.maximum(estimate.errors, errors))

    def _add_missed_terms(self) -> bool:
        """Add subgrids in the variables behind the largest residual of a cheap model. Tell whether there were any."""
        estimate, measured = self.final_estimate(), self.measured()
        assert measured
        misfit = self.search.misfit_at(
            measured.worst, measured.misfit, int(estimate.relative(estimate.errors).argmax())
        )
        self.interpolant.extend(list(missing := self.active_set.next_shell(misfit.alpha, self.search.locate(misfit))))
        return bool(missing)

    def _above_noise(self, numbers: Array, noise_floor: Array) -> Array:
        surpluses = np.moveaxis(self.interpolant.surpluses[numbers], 1, 0)
        return surpluses * (np.maximum(abs(surpluses[0]), surpluses[1]) > noise_floor)

    def _best(self, estimate: ErrorEstimate) -> list[tuple[int, int | None]]:
        """Return the active indices with the largest indicators (eqs 29 and 38), and the component behind each."""
        active = np.flatnonzero(self.active_set.states == ACTIVE)
        centre, std = abs(self.interpolant.centre), estimate.std
        # The centre value alone would hide the variance behind a large offset, and may be zero.
        scale = np.where(
            std > estimate.noise_floor, np.clip(centre, std, LARGEST_SCALE * std), abs(estimate.mean) + centre
        )
        scale = np.where(scale > 0, scale, 1.0)
        shift, spread, overlap = self._above_noise(active, estimate.noise_floor) / scale
        gains = self.kappa * abs(shift) + (1 - self.kappa) * abs(spread * (2 * overlap + spread))
        least = _spread_changes(shift, spread, overlap, std / scale) + ALIASED * spread
        gains = np.maximum(gains, LEAST_WEIGHT * least)
        added_work = self.interpolant.added_work
        with np.errstate(divide="ignore"):  # round the logarithms, so that rounding errors do not break ties
            indicators = (np.log(gains.max(axis=1)) - np.log(added_work[active])).round(6)
        close = np.flatnonzero(indicators >= indicators.max() - np.log(STEP_RANGE))
        close = close[np.argsort(-indicators[close], kind="stable")]
        return list(zip(active[close].tolist(), gains[close].argmax(axis=1).tolist(), strict=True))

    def _advance(self, chosen: list[tuple[int, int | None]], share: float = STEP_SHARE) -> None:
        """Refine these indices in order until the step has used its `share`, and evaluate the children in one batch."""
        missing: dict[Index, None] = {}
        states: dict[int, int] = {}
        room = share * self.interpolant.added_work.sum()
        for number, component in chosen:
            children: dict[Index, None] = {}
            states |= self.active_set.refine(number, component, children)
            new = [child for child in children if child not in missing]
            missing |= children
            room -= sum(self.budget.expected_work(*split(child, self.interpolant.variables)) for child in new)
            if room <= 0:
                break
        self.interpolant.extend(list(missing))
        self.active_set.states[list(states)] = list(states.values())

    def _check_off_grid(self, estimate: ErrorEstimate, final: bool) -> bool:
        """Look for terms that the surpluses have missed. Return whether the grid or the noise floor changed."""
        interpolant, search = self.interpolant, self.search
        finer = interpolant.fidelities[1:]
        negligible = [alpha for alpha in finer if self._is_negligible(alpha, estimate)]
        # Two fidelities may agree although the next one differs, so try that one before stopping.
        unrefined = [interpolant.numbers[alpha] for alpha in negligible if len(alpha) == 1]
        if final and (unrefined := [number for number in unrefined if self.active_set.states[number] == ACTIVE]):
            self._advance([(number, None) for number in unrefined], np.inf)
            return True
        if not search.used:
            return False
        magnitudes = abs(estimate.mean) + estimate.std
        tiny = (estimate.std > estimate.noise_floor) & (estimate.std < 1e-9 * magnitudes.max())
        if not self.noise.any() and (tiny.any() or interpolant.terms > NOISE_CHECK):
            self.noise = search.noise(FINAL_DRAWS)
            if np.any(self.noise > estimate.noise_floor):
                return True
        slack, draws = (self.final_slack, self._final_draws()) if final else (RUNNING_SLACK, RUNNING_DRAWS)
        alphas = finer if final else negligible
        search.evaluate([()], search.points(draws))
        search.evaluate(alphas, search.points(1))
        misfits = self._misfits(estimate, slack, {(): draws} | dict.fromkeys(alphas, 1))
        self.unexplained = _largest(misfits, interpolant.width)  # in case the budget ends in the next step
        least = self._least_misfit(estimate)
        allowed = least if final else np.maximum(least, estimate.remainder / 10)
        misfits = search.inactive_misfits(estimate.noise_floor, allowed) + misfits
        self.unexplained, self.checked = _largest(misfits, interpolant.width), True
        for misfit in misfits:
            if missing := self.active_set.next_shell(misfit.alpha, search.locate(misfit)):
                interpolant.extend(list(missing))
                return True
        return False

    def _least_misfit(self, estimate: ErrorEstimate) -> Array:
        return np.maximum(self.rtol * estimate.std, NOISE_SLACK * estimate.noise_floor)

    def _misfits(self, estimate: ErrorEstimate, slack: float, draws: dict[Index, int]) -> list[Misfit]:
        """Return the misfits that the active surpluses do not explain, at the given draws of each fidelity."""
        found = []
        for alpha, count in draws.items():
            explained = slack * np.minimum(estimate.remainder, norms(self.interpolant.coefficients(alpha)))
            found.append(self.search.misfit(alpha, count, np.maximum(self._least_misfit(estimate), explained)))
        return [misfit for misfit in found if misfit]

    def _final_draws(self) -> int:
        """Return the last check's number of points. A jump may affect a small region, so use many if they are free."""
        coarsest = self.budget.fidelities[()]
        if self.budget.total == np.inf and self.rough and not any(s.solvers for s in coarsest.stages):
            return MOST_DRAWS
        return int(np.clip(self.interpolant.terms // 20, ROUGH_DRAWS if self.rough else FINAL_DRAWS, MANY_DRAWS))


def _largest(misfits: list[Misfit], width: int) -> Array:
    return np.max([np.zeros(width), *(misfit.size for misfit in misfits)], axis=0)


def _spread_changes(shift: Array, spread: Array, overlap: Array, std: Array) -> Array:
    """Return a bound on the change that each surplus makes in the standard deviation.

    A new fidelity's first surplus is a constant. Its size is taken as the estimate of that fidelity's variation.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(spread > 0, spread * np.fmin((abs(overlap) + spread / 2) / std, 1.0), abs(shift))
