"""Raises levels, input by input, until the mean and the standard deviation settle.

The variance in an axis's highest degrees tells which levels to raise, at no cost. Whether to stop is decided by
measurement: the study is repeated with every level lower, and its expansion is tried at points off the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from graphuq.compiler import ANY_DESIGN, SECONDS_PER_ADDITION, component_slices, rough_of, used_variables
from graphuq.errors import EvaluationError, InputError, LimitError
from graphuq.ir.graph import Array
from graphuq.limits import limit
from graphuq.methods.chaos.study import Integrator, Study
from graphuq.methods.diagnostics import failed_at_remote_nodes
from graphuq.methods.missed import widened
from graphuq.methods.off_grid import OffGridCheck
from graphuq.quadrature.gauss import gauss
from graphuq.results.diagnostics import Stop, StopReason
from graphuq.results.statistics import error_scales

# Steps grow, so that a slowly converging study still changes by as much as its error. Odd and even alternate,
# since all symmetric rules of one parity agree on a jump near the centre.
LEVELS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 13, 16, 21, 28, 37, 48, 63, 82, 107, 140, 183, 238)
FIRST_LEVEL, FIRST_SMOOTH_LEVEL, FIRST_ROUGH_LEVEL = 3, 5, 37  # the last two only within the work below
FREE_SMOOTH_WORK, FREE_ROUGH_WORK = 4e6, 4e8  # additions: about 1 ms and 100 ms
SMALLEST_FIRST_WEIGHT = 1e-9  # the first study has no node of less weight, where a model may be undefined
ALLOWED_GROWTH = 50  # a study may always take this many times the first one's work, even past refinement_seconds
STEEPEST_START = 1000  # a slow first study that takes this many times the work of level 2 gives way to that level
KINK_ORDER = 2  # across a kink, the error of a Gauss rule falls no faster than this power of its level
BRIEF_SHARE = 0.03  # of the work allowed; a step that takes less is tried even if the tolerance seems out of reach
ORDERS = np.linspace(1, 20, 39)  # of algebraic convergence; a jump has the first
EPSILON, TINY, LARGEST = np.finfo(float).eps, np.finfo(float).tiny, 1e300
POSSIBLE_NOISE = 1e-10  # an output this small beside the model's other values may be nothing but rounding
LEVELS_AGREE = Stop(StopReason.LEVELS_AGREE, "a study with a store ends once its levels agree within rtol")


@dataclass(frozen=True)
class Refined:
    study: Study
    error: float  # relative, the worst over the outputs
    worst: int  # the output that has it
    stopped: Stop | None  # why it ended short of the tolerance
    unsettled: list[int]  # the variables whose levels would have been raised next
    failure: str | None  # how the model failed off the grid
    history: dict[str, Array]  # the points and estimated error of each step
    integration_error: Array  # of the model's ODEs, by component


class Spectra(NamedTuple):
    tails: dict[int, float]  # for each variable that can be refined, the share of variance in its top two degrees
    top: float  # the largest share in a top degree
    decay: float  # the slowest decay of the top degrees' variance, over the axes


class LevelRefiner:
    def __init__(self, integrator: Integrator, rtol: float) -> None:
        self.integrator, self.rtol, engine = integrator, rtol, integrator.engine
        self.distributions = engine.space.independent
        self.used, self.check = used_variables(engine.program), OffGridCheck(engine)
        # A solver's study counts even the kinks that are never reached, so that it keeps the points of its store.
        self.rough = self.check.screening.rough() if self.check.cheap else rough_of(engine.program)
        self.slices = component_slices(engine.program.outputs)
        self.atoms = [distribution.germ.atoms or math.inf for distribution in self.distributions]
        self.most_work = math.inf
        self._studies: dict[tuple[int, ...], Study] = {}

    def refine(self) -> Refined:
        levels = self._first_levels()
        self.most_work = self._most_work(levels)
        study, stopped, stored = self._run(levels), None, self.integrator.planning.stored
        steps: list[tuple[float, float]] = []
        while True:
            floors = self._noise_floors(study)
            spectra = self._spectra(study, levels, floors)
            threshold = min(self.rtol, 0.1 * max(spectra.tails.values(), default=0.0))
            unsettled = [variable for variable, tail in spectra.tails.items() if tail >= threshold]
            if spectra.top <= 100 * self.rtol or stopped:
                measured, errors = self._with_errors(study, levels, spectra, floors, extrapolated=not stored)
                due = errors.max() <= self.rtol or (stopped and self.check.cheap)
                if due and (missed := self._off_grid_errors(measured, spectra, floors, bool(stopped))):
                    (measured, errors), unsettled = missed, unsettled if stopped else list(spectra.tails)
                finished = errors.max() <= self.rtol or stopped
                if finished and stored:  # the extrapolation widens its errors, but must not add to its points
                    measured, errors = self._with_errors(measured, levels, spectra, floors, extrapolated=True)
                steps[len(steps) - bool(stopped) :] = [(min(study.rule.size, LARGEST), errors.max())]
                if finished:
                    reason = None if errors.max() <= self.rtol else stopped or LEVELS_AGREE
                    history = dict(zip(("points", "error"), np.array(steps, float).T, strict=True))
                    worst = errors.max(), int(errors.argmax())
                    least = np.tile(self.check.integration_error, (2, 1))
                    measured = replace(measured, statistics=widened(measured.statistics, least))
                    return Refined(measured, *worst, reason, unsettled, self.check.failure, history, least[0])
            else:
                steps.append((min(study.rule.size, LARGEST), spectra.top))
            higher = self._moved(levels, unsettled, 1)
            stopped = self._reason_to_stop(levels, higher, spectra) or self._out_of_reach(levels, higher, steps)
            if stopped is None:
                try:
                    study, levels = self._run(higher), higher
                except (LimitError, InputError) as refusal:
                    stopped = Stop(StopReason.LIMIT, f"the next level was refused ({refusal})")
                except EvaluationError as failure:
                    if not self.integrator.engine.failed_remotely(failure):
                        raise
                    stopped = failed_at_remote_nodes("level", failure)

    def _most_work(self, levels: list[int]) -> float:
        least, first = limit("refinement_seconds") / SECONDS_PER_ADDITION, self.integrator.strategy(levels)
        if self.integrator.planning.search_seconds is None or ALLOWED_GROWTH * first.work <= least:
            return max(least, ALLOWED_GROWTH * first.work)
        # Only a costly model earns longer steps: neither a design does, nor the points that a quick plan adds.
        plans = first, self.integrator.strategy(levels, ANY_DESIGN)
        work = min(plan.work - plan.design_seconds / SECONDS_PER_ADDITION for plan in plans)
        return max(least, ALLOWED_GROWTH * work)

    def _first_levels(self) -> list[int]:
        """Start as high as is cheap: all low levels agree if a jump or a narrow peak lies between their nodes."""
        levels = [FIRST_LEVEL if variable in self.used else 1 for variable in range(len(self.atoms))]
        if self.integrator.planning.search_seconds is not None:
            work, lower = self.integrator.strategy(levels).work, self._moved(levels, self.used, -1)
            slow = work * SECONDS_PER_ADDITION > limit("refinement_seconds")
            if slow:  # a grid that is too large even with a long design is refused, since level 2 would say little
                self.integrator.check_size(levels, ANY_DESIGN)
            if slow and work > STEEPEST_START * self.integrator.strategy(lower).work:
                return lower

        def can_rise(variable: int, most: int) -> bool:
            germ, level = self.distributions[variable].germ, levels[variable]
            return level < most and (germ.atoms is not None or gauss(germ, level)[1].min() > SMALLEST_FIRST_WEIGHT)

        stages = (
            (self.used, FIRST_SMOOTH_LEVEL, FREE_SMOOTH_WORK),
            (list(self.rough), FIRST_ROUGH_LEVEL, FREE_ROUGH_WORK),
        )
        for variables, most, free in stages:
            while (higher := self._moved(levels, [v for v in variables if can_rise(v, most)], 1)) != levels:
                if self.integrator.strategy(higher).work > free:
                    break
                levels = higher
        return levels

    def _moved(self, levels: Sequence[int], variables: Sequence[int], steps: int) -> list[int]:
        """Move variables by `steps` along LEVELS. A discrete one whose values are all nodes is exact, and stays."""
        result = list(levels)
        for variable in (variable for variable in variables if levels[variable] < self.atoms[variable]):
            result[variable] = LEVELS[max(min(LEVELS.index(levels[variable]) + steps, len(LEVELS) - 1), 0)]
        return result

    def _run(self, levels: Sequence[int]) -> Study:
        if tuple(levels) not in self._studies:
            if len(self._studies) > 4:  # their coefficients can be large
                del self._studies[next(iter(self._studies))]
            self._studies[tuple(levels)] = self.integrator.run(levels, self.most_work if self._studies else math.inf)
        return self._studies[tuple(levels)]

    def _reason_to_stop(self, levels: list[int], higher: list[int], spectra: Spectra) -> Stop | None:
        largest = max(spectra.tails.values(), default=0.0)
        if higher == levels or any(levels[v] == LEVELS[-1] and tail == largest for v, tail in spectra.tails.items()):
            return Stop(StopReason.HIGHEST_LEVEL, f"it reached level {LEVELS[-1]}, its highest")
        if (work := self.integrator.strategy(higher).work) == math.inf:
            return Stop(StopReason.LIMIT, "the next designed rule is past the limit design_seconds")
        if work > self.most_work:
            needs = f"the next level needs about {work * SECONDS_PER_ADDITION:.2g} s"
            return Stop(StopReason.LIMIT, f"{needs}, past the limit refinement_seconds")
        return None

    def _out_of_reach(self, levels: list[int], higher: list[int], steps: list[tuple[float, float]]) -> Stop | None:
        """Stop before the long steps, if across a kink even the last that is allowed would miss the tolerance."""
        growths = [higher[variable] / levels[variable] for variable in self.rough]
        if self.integrator.planning.stored or len(steps) < 2 or max(growths, default=1) == 1:
            return None
        now, following = (self.integrator.strategy(either).work for either in (levels, higher))
        if following < BRIEF_SHARE * self.most_work or following <= now:
            return None
        (_, before), (_, error) = steps[-2:]
        fall = max(max(growths) ** KINK_ORDER, before / max(error, TINY))  # at best, in each step
        remaining = math.floor(math.log(self.most_work / now) / math.log(following / now))
        if min(before, error) * (1 / fall) ** remaining <= self.rtol:
            return None
        return Stop(StopReason.LIMIT, "its error falls too slowly to get there within the limit refinement_seconds")

    def _noise_floors(self, study: Study) -> list[Array]:
        """Return, by output and component, the change that rounding or an ODE's steps alone can make."""
        sizes = [abs(statistics.mean) + statistics.std for statistics in study.statistics]
        largest = max(float(abs(values).max()) for values in (*sizes, *self.check.points.columns))
        tiny = any(np.any((size > 0) & (size < POSSIBLE_NOISE * largest)) for size in sizes)
        moved = self.check.noise if tiny else None
        noise = np.maximum(self.check.integration_error, 0.0 if moved is None else moved)
        return [np.maximum(64 * EPSILON * size, 4 * noise[part]) for size, part in zip(sizes, self.slices, strict=True)]

    def _spectra(self, study: Study, levels: Sequence[int], floors: list[Array]) -> Spectra:
        tails: dict[int, float] = {}
        top, decays = 0.0, []
        for expansion, floor in zip((statistics.expansion for statistics in study.statistics), floors, strict=True):
            varies = expansion.std > floor
            weights = varies / np.where(varies, expansion.energy, 1.0)
            for axis, basis in enumerate(expansion.bases):
                variables = [variable for variable in basis.variables if levels[variable] < self.atoms[variable]]
                if not variables or basis.size == 1:
                    continue
                shares = (expansion.spectrum(axis, 4) * weights).max(axis=1)
                tails.update({variable: max(tails.get(variable, 0.0), shares[:2].sum()) for variable in variables})
                top = max(top, shares[0])
                if shares[:2].sum() > 0.01 * self.rtol:
                    half = len(shares) // 2  # compare pairs of degrees, since symmetry makes every other one 0
                    decay = shares[:half].sum() / max(shares[half : 2 * half].sum(), 1e-300)
                    decays.append(1.0 if self.rough.keys() & variables and shares[0] > 1e-25 else min(decay, 1.0))
        return Spectra(tails, top, max(decays, default=1.0))

    def _with_errors(
        self, study: Study, levels: list[int], spectra: Spectra, floors: list[Array], extrapolated: bool
    ) -> tuple[Study, Array]:
        """Estimate the errors from the change over one step, and from that over two steps times the spectrum's decay.

        The second is needed because two levels can agree by chance. Slow, steady changes can be `extrapolated` too.
        """
        one_down = self._moved(levels, self.used, -1)
        two_down = self._moved(one_down, [v for v in self.used if one_down[v] > 2], -1)  # level 1 has no variance
        slowest = max(spectra.tails, key=spectra.tails.__getitem__, default=None)
        sizes = [some[slowest] for some in (two_down, one_down, levels) if extrapolated and slowest is not None]
        statistics = []
        for current, one, two in zip(
            study.statistics, self._run(one_down).statistics, self._run(two_down).statistics, strict=True
        ):
            now, before, earlier = (np.array([found.mean, found.std]) for found in (current, one, two))
            errors = np.maximum(abs(now - before), spectra.decay * abs(now - earlier))
            errors = np.maximum(errors, _algebraic_remainder(sizes, before - earlier, now - before))
            errors = np.maximum(errors, current.errors or 0.0)
            statistics.append(replace(current, errors=(errors[0], errors[1]), earlier_shape_moments=one.shape_moments))
        return _with_relative_errors(replace(study, statistics=statistics), floors)

    def _off_grid_errors(
        self, study: Study, spectra: Spectra, floors: list[Array], last: bool
    ) -> tuple[Study, Array] | None:
        """Return the study with larger errors, if off the grid it is much further from the model than it should be."""
        expansions, floor = [statistics.expansion for statistics in study.statistics], 4 * np.hstack(floors)
        if not (found := self.check.measure(expansions, 1e-3 * self.rtol)):
            return None
        stated, std = np.hstack([s.errors or () for s in study.statistics]), np.hstack([e.std for e in expansions])
        allowed = math.sqrt(max(10 * self.rtol, 30 * sum(spectra.tails.values())))
        errors = np.where(found.misfit > allowed * std + floor, found.misfit, 0.0) + np.zeros_like(stated)
        if self.check.cheap:
            # Levels can agree by chance across a kink. A smooth model's Gauss rule is far better than a check can show.
            measured = found.errors if self.rough else found.beyond(stated)
            measured = np.where(measured > floor, measured, 0.0)
            errors = np.maximum(found.errors * (errors > 0) if last else errors, measured)  # the misfit is only a bound
        if not np.any(errors > stated):
            return None
        return _with_relative_errors(replace(study, statistics=widened(study.statistics, errors)), floors)


def _algebraic_remainder(sizes: Sequence[int], first: Array, second: Array) -> Array:
    """Return what remains after two changes of one sign, if the error falls as a power of the number of nodes.

    Near a singularity, as of √x at 0, a step of one node changes a result by much less than its error.
    """
    if len(set(sizes)) < 3:
        return np.zeros_like(second)
    errors = np.power.outer(np.array(sizes) / sizes[-1], -ORDERS)  # over the last one, by size and order
    changes = -np.diff(errors, axis=0)
    with np.errstate(all="ignore"):
        remainder = np.interp(first / second, changes[0] / changes[1], 1 / changes[1]) * abs(second)
        return np.where(first / second > 1, remainder, 0.0)


def _with_relative_errors(study: Study, floors: list[Array]) -> tuple[Study, Array]:
    """Return a study with the worst relative error of each output."""
    worst = []
    for statistics, floor in zip(study.statistics, floors, strict=True):
        errors, std = np.array(statistics.errors), statistics.std
        scales = error_scales(statistics.mean, std)
        worst.append(np.max(np.where(errors > floor, errors, 0.0) / np.maximum(scales, errors + TINY)))
    return study, np.array(worst)
