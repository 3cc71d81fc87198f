"""The graph checks: which branches a model takes, and whether it has a pole or leaves a domain within the support.

They evaluate only the cheap part of the graph, at weighted random points. A solver's result is held constant.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphuq.compiler import Engine, Hazard, HazardKind, Probe, rough_of, used_variables
from graphuq.diagnostics import Code, Diagnostic
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, Graph, Node, bits, mask_of, union
from graphuq.methods.check_points import NEGLIGIBLE, REACH, CheckPoints, check_points, moments, probability, rows_of
from graphuq.probability import Discrete, Empirical, LogNormal
from graphuq.probability.distribution import Distribution

WORK = 2e8  # additions that a check may take: about 50 ms
MOST_VALUES = 1e6  # of the outputs or the watched values, at all the points together
DRAW_WORK = 400  # additions to draw one value
POINTS, FEWEST_POINTS = 4096, 100
MOST_GROUPS = 6  # sets of variables that are widened by themselves
MOST_NODES = 1 << 15  # a study with more points is taken to have met every branch that matters
MOST_POLES, BISECTIONS, SEGMENTS = 8, 32, 8
DISTANCES = np.array([1e-2, 1e-4, 1e-6])  # from a zero, along a segment; nearer ones would show rounding errors
GROWTH = 9  # from one distance to the next. With 10, as 1/√x has, the variance is just infinite.
NEAR_ZERO = 1e-4  # of a denominator's usual size
SMALLEST_JUMP = 1e-11  # of an output's size: a thousand times the step to either side of a threshold

Nodes = Callable[[list[int]], Sequence[Array] | None]  # the points of a study, of which these variables matter


class Unseen(NamedTuple):
    """What the branches and values that no point of a study took would change."""

    cause: str
    shifts: list[Array]  # of the mean and the standard deviation, by output and component
    hidden: float  # the largest such shift in a solver's argument or a status, over its standard deviation


class Survey(NamedTuple):
    """What the watched values do at the points."""

    idle: frozenset[int]  # the places of the branches that never switch
    blamed: dict[int, int]  # for the places of the others, the variable that switches them most
    singular: list[Hazard]  # the denominators that come near zero, and the arguments that leave their domains


def where(node: Node) -> str:
    return node.label + (f" at {node.source}" if node.source else "")


class Screening:
    def __init__(self, engine: Engine) -> None:
        self.probe, self.program, self.space = Probe(engine), engine.program, engine.space
        laws = self.space.independent if engine.independent else self.space.variables.values()
        self.hazards = self.probe.hazards(list(map(_is_positive, laws)))

    def affordable(self, work: float, values: int) -> int:
        """Return how many points fit in WORK and MOST_VALUES, if each takes this further work and so many values."""
        work += self.probe.work() + DRAW_WORK * len(self.space.names) + 1
        return int(min(WORK / work, MOST_VALUES / max(values, 1)))

    def points(self, count: int) -> CheckPoints:
        masks = sorted({self._independent(hazard.mask) for hazard in self.hazards}, key=lambda m: (m.bit_count(), m))
        masks = masks if len(masks) <= MOST_GROUPS else [*masks[: MOST_GROUPS - 1], union(masks)]
        groups = dict.fromkeys([self._independent(mask_of(used_variables(self.program))), *masks])
        return check_points(tuple(self.space.independent), tuple(groups), count)

    def _independent(self, mask: int) -> int:
        return mask | union(mask_of(members) for members, _ in self.space.clusters if mask & mask_of(members))

    @cached_property
    def _sample(self) -> tuple[Sequence[Array], Array] | None:
        """The program's variables at the points, and their weights; None if too few points are affordable."""
        sizes = [*(hazard.node.size for hazard in self.hazards), *(output.size for output in self.program.outputs)]
        if (count := min(self.affordable(0, sum(sizes) // 4), POINTS)) < FEWEST_POINTS:
            return None
        columns, weights = self.points(count)
        return self.probe.inputs(columns), weights

    def _watched(self, hazards: Sequence[Hazard], inputs: Sequence[Array]) -> list[Array]:
        chosen = dict(zip(self.hazards, self.probe.values(self.probe.watching(self.hazards), inputs), strict=True))
        return [chosen[hazard] for hazard in hazards]

    @cached_property
    def _survey(self) -> Survey:
        """It is kept with the program, for the latest inputs."""
        if not self.hazards:
            return Survey(frozenset(), {}, [])
        key = tuple(self.space.variables.values()), self.space.correlation, self.probe.parameters
        kept: list[Any] = self.program.remember("survey", list)
        if not kept or kept[0] != key:
            kept[:] = key, self._surveyed(*self._sample) if self._sample else Survey(frozenset(), {}, [])
        return kept[1]

    def _surveyed(self, inputs: Sequence[Array], weights: Array) -> Survey:
        idle, blamed, singular, shares = set(), {}, [], weights / weights.sum()
        for hazard, values in zip(self.hazards, self._watched(self.hazards, inputs), strict=True):
            if hazard.kind is HazardKind.BRANCH:
                moved = (values != values[0]) & ~np.isnan(values)
                if (switching := shares @ moved).max() < NEGLIGIBLE / 10:
                    idle.add(hazard.place)
                else:
                    blamed[hazard.place] = _most_telling(hazard.mask, inputs, moved[:, switching.argmax()], weights)
            elif hazard.kind is HazardKind.DOMAIN:
                singular += [hazard] * (probability(weights, (values <= 0).any(axis=1)) >= NEGLIGIBLE)
            elif _crossing(values, shares).max() >= NEGLIGIBLE or _near_zero(values).any():
                singular.append(hazard)
        return Survey(frozenset(idle), blamed, singular)

    def rough(self, kind: Any = "kink", output: int | None = None) -> dict[int, Node]:
        """Like `rough_of`, without the operations that never switch. The variables that switch one most come first."""
        if not rough_of(self.program, kind, output):
            return {}
        found, nodes = rough_of(self.program, kind, output, self._survey.idle), self.probe.graph.nodes
        first = {v: nodes[place] for place, v in self._survey.blamed.items() if nodes[place] in found.values()}
        return first | {variable: node for variable, node in found.items() if variable not in first}

    def untraced(self) -> dict[str, Array]:
        """Return the inputs at the points that leave the traced paths, but for the least probable ones."""
        if not (self.program.guards and self._sample):
            return {}
        inputs, weights = self._sample
        traced = self._on_traced_paths(self.probe.values(self.probe.cheap_part(), inputs))
        rows = (order := np.argsort(weights, kind="stable"))[~traced[order]]
        rows = rows[np.cumsum(weights[rows]) >= NEGLIGIBLE / 2 * weights.sum()]
        return dict(zip(self.space.names, rows_of(inputs, rows), strict=True)) if len(rows) else {}

    def skipped_work(self) -> float:
        """Return the work of solvers on other branches, which even the costliest path skips."""
        return self.probe.skipped_work(self._sample[0]) if len(self.probe.costly) > 1 and self._sample else 0.0

    def is_continuous(self, graph: Graph, place: int) -> bool:
        """Tell whether the outputs are known to agree on the two sides of a comparison, at all the points."""
        if self.probe.costly or not self._sample or not (program := self.probe.either_side(graph, place)):
            return False
        inputs, weights = self._sample
        below, above = np.split(np.hstack(self.probe.values(program, inputs)), 2, axis=1)
        usual = np.hstack(self.probe.values(self.probe.cheap_part(), inputs))[:, : below.shape[1]]
        allowed = SMALLEST_JUMP * np.average(np.where(np.isfinite(usual), abs(usual), 0.0), axis=0, weights=weights)
        undefined = np.isnan(below) & np.isnan(above)
        with np.errstate(all="ignore"):
            agree = abs(above - below) <= allowed + SMALLEST_JUMP * np.minimum(abs(below), abs(above))
        return bool(np.all(agree | undefined) and undefined.mean(axis=0).max() < 0.5)

    def _on_traced_paths(self, values: Sequence[Array]) -> Any:
        statuses = zip(self.program.graph.outputs, values, strict=False)
        return np.all([status[:, 0] > 0 for node, status in statuses if node in self.program.guards], axis=0)

    # Poles and domains

    def singularities(self) -> list[Diagnostic]:
        """Warn of the first domain that is left, or else the first pole, that reaches an output or a solver."""
        if not self._survey.singular or not self._sample:
            return []
        hazards, (inputs, weights), program = self._survey.singular, self._sample, self.probe.cheap_part()
        found_values, watched = self.probe.values(program, inputs), self._watched(hazards, inputs)
        values = np.hstack(found_values)
        values = values[:, np.isfinite(values).any(axis=0)]  # the others fail because a solver is held constant
        traced = self._on_traced_paths(found_values)
        failed = ~np.isfinite(values).all(axis=1) & traced  # on another path, the model does not run these operations
        for hazard, found in zip(hazards, watched, strict=True):
            outside = (found <= 0 if hazard.kind is HazardKind.DOMAIN else found == 0).any(axis=1) & failed
            if (chance := probability(weights, outside)) >= NEGLIGIBLE and chance < 0.5:
                message = (
                    f"With a probability of about {chance:.1g}, {self._culprit(hazard, outside)} takes "
                    f"{where(hazard.node)} outside its domain. The model is undefined there, which the result leaves "
                    "out. Guard the operation with np.where or np.maximum, or bound the input with .truncated(lower, "
                    "upper)."
                )
                return [Diagnostic(Code.OUTSIDE_DOMAIN, message)]
        poles = [pair for pair in zip(hazards, watched, strict=True) if pair[0].kind is HazardKind.POLE][:MOST_POLES]
        valid = ~failed & traced
        for hazard, found in poles if valid.any() else ():
            if (near := self._blows_up(hazard, found, program, values, valid)) is not None:
                message = (
                    f"{self._culprit(hazard, near)} takes the denominator of {where(hazard.node)} to zero, and the "
                    "model grows without bound there. Its variance, and perhaps its mean, do not exist, whatever their "
                    "errors say. Bound the input with .truncated(lower, upper), or use quantiles."
                )
                return [Diagnostic(Code.POLE, message)]
        return []

    def _culprit(self, hazard: Hazard, marked: Array) -> str:
        assert self._sample
        return self.space.names[_most_telling(hazard.mask, self._sample[0], marked, self._sample[1])]

    def _blows_up(self, hazard: Hazard, found: Array, program: Program, values: Array, valid: Array) -> Array | None:
        """If the model has no variance because of this denominator, mark the points near its zero or beyond it."""
        assert self._sample
        weights = self._sample[1] * valid
        values = np.where(valid[:, None], values, 0.0)
        deviations = abs(values - np.median(values[::2], axis=0))
        spread = np.quantile(deviations[::2], 0.9, axis=0)
        if (crossing := _crossing(found, weights / weights.sum())).max() >= NEGLIGIBLE:
            column = found[:, (element := int(crossing.argmax()))]
            beyond = column < 0 if probability(weights, column < 0) < 0.5 else column > 0
            steps = abs(np.diff(self._towards_zero(hazard, element, beyond & valid, ~beyond & valid, program), axis=0))
            return beyond if np.any((steps[1] > GROWTH * steps[0]) & (steps[1] > spread)) else None
        near = _near_zero(found).any(axis=1) & valid  # a zero at a bound of the support, or one that is only touched
        with np.errstate(all="ignore"):
            squares = np.square(deviations / spread)
            unbounded = (weights * near) @ squares > (weights * ~near) @ squares
            return near if np.any(unbounded & (deviations[near].max(axis=0, initial=0) > 100 * spread)) else None

    def _towards_zero(self, hazard: Hazard, element: int, beyond: Array, before: Array, program: Program) -> Array:
        """Bisect some segments that cross a zero. Return the program's values by distance, segment and component."""
        assert self._sample
        inputs, weights = self._sample
        ends = [np.argsort(-weights * side, kind="stable")[: min(SEGMENTS, beyond.sum())] for side in (before, beyond)]
        starts, stops = (np.array(rows_of(inputs, rows)) for rows in ends)
        discrete = [law.germ.discrete for law in self.space.variables.values()]
        starts[discrete] = stops[discrete]

        def at(shares: Array) -> list[Array]:
            return list(starts + np.clip(shares, 0, 1) * (stops - starts))

        def is_negative(shares: Array) -> Array:
            return self._watched([hazard], at(shares))[0][:, element] < 0

        shares = np.zeros(starts.shape[1])
        first = is_negative(shares)
        for step in 0.5 ** np.arange(1, BISECTIONS + 1):
            shares += step * (is_negative(shares + step) == first)
        return np.array([np.hstack(self.probe.values(program, at(shares - distance))) for distance in DISTANCES])

    # Branches and values that a study never took

    def unseen(self, nodes: Nodes, listed: bool) -> Unseen | None:
        """With `listed`, a Discrete input's value that no point has counts too. A polynomial extrapolates to it."""
        live = [h for h in self.hazards if h.kind is HazardKind.BRANCH and h.place not in self._survey.idle]
        laws = {v: self.space.independent[v] for v in used_variables(self.program)} if listed else {}
        declared = {v: law for v, law in laws.items() if isinstance(law, Discrete) and not isinstance(law, Empirical)}
        if not (live or declared) or not self._sample:
            return None
        seen = nodes(bits(union(hazard.mask for hazard in live) | mask_of(declared)))
        if seen is None or len(seen[0]) * sum(hazard.node.size for hazard in live) > 10 * MOST_VALUES:
            return None
        (inputs, weights), pieces = self._sample, {}
        regions: dict[str, Any] = {}
        pairs = zip(live, self._watched(live, seen), self._watched(live, inputs), strict=True) if live else ()
        other: Any
        for hazard, taken, values in pairs:
            lowest, highest = np.fmin.reduce(taken, axis=0), np.fmax.reduce(taken, axis=0)
            if probability(weights, other := ((values < lowest) | (values > highest)).any(axis=1)) >= NEGLIGIBLE:
                ends = np.nan_to_num(lowest, nan=-math.inf), np.nan_to_num(highest, nan=math.inf)
                pieces[hazard.place] = ends[0].reshape(hazard.node.shape), ends[1].reshape(hazard.node.shape)
                regions[f"{self._culprit(hazard, other)} takes {where(hazard.node)} to another branch"] = other
        confined = list(inputs)
        for variable, law in declared.items():
            if (other := ~np.isin(inputs[variable], seen[variable])).any():
                confined[variable] = np.where(other, np.resize(seen[variable], len(other)), inputs[variable])
                values = np.setdiff1d(law.values, seen[variable])
                more = f", or one of {len(values) - 1} other values" * (len(values) > 1)
                regions[f"{self.space.names[variable]} is {values[0]:g}{more}"] = other
        if not regions:
            return None
        whole = self.probe.values(self.probe.cheap_part(), inputs)
        return self._difference(whole, self.probe.values(self.probe.cheap_part(pieces), confined), regions, weights)

    def _difference(self, whole: list[Array], part: list[Array], regions: dict[str, Array], weights: Array) -> Unseen:
        shifts, relative, changes = [], [], np.zeros(len(weights))
        for pair in zip(whole, part, strict=True):
            valid: Any = np.isfinite(pair).all(axis=0)
            full, confined = np.where(valid, pair, np.where(valid[0], pair[0][0], 0.0))
            found = moments(full, weights)
            shifts.append(abs(found - moments(confined, weights)))
            scale = np.where(found[1] > 0, found[1], np.inf)
            relative.append(float((shifts[-1] / scale).max()))
            changes += weights * np.square((full - confined) / scale).max(axis=1)
        cause = max(regions, key=lambda cause: changes[regions[cause]].sum())
        cause = f"With a probability of about {probability(weights, regions[cause]):.1g}, {cause}"
        count = len(self.program.outputs)
        return Unseen(cause, shifts[:count], max(relative[count:], default=0.0))


def _is_positive(law: Distribution) -> bool:
    lower, upper = law.support
    if lower == -math.inf and upper > 0 and law.traceable:
        return bool(law.from_normal(-REACH) > 0)
    return lower > 0 or type(law) is LogNormal


def _crossing(values: Array, shares: Array) -> Array:
    """Return, by element, the probability of the rarer sign."""
    return np.minimum(shares @ (values < 0), shares @ (values > 0))


def _near_zero(values: Array) -> Any:
    sizes = abs(values)
    return sizes < NEAR_ZERO * np.nan_to_num(sizes[:64:2]).mean(axis=0)


def _most_telling(mask: int, inputs: Sequence[Array], marked: Array, weights: Array) -> int:
    """Return the variable whose mean and spread differ most between the marked points and the others."""

    def contrasts() -> Iterator[tuple[float, int]]:
        for variable in bits(mask):
            column = inputs[variable][:, None]
            inside, outside = (moments(column, weights * side + 1e-300)[:, 0] for side in (marked, ~marked))
            yield abs(inside - outside).sum() / (moments(column, weights)[1, 0] or math.inf), variable

    return max(contrasts())[1]
