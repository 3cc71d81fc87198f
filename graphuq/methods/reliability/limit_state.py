"""The event of failure, and a model's margins against it at points of standard normal space."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from graphuq.compiler import Engine, component_slices, output_masks, solvers_of
from graphuq.errors import EvaluationError, InputError
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array, bits, union
from graphuq.probability import Discrete
from graphuq.probability.distribution import Distribution, elementwise, special
from graphuq.probability.space import suggestion
from graphuq.results.summary import component_labels
from graphuq.results.tails import threshold

Margin = Callable[[Array], Array]  # of points by row: negative where they fail, and NaN where the model is undefined

BLOCK_VALUES = 1 << 20  # inputs and outputs that are held at once
RARE = 0.01  # of the likelier values on each side; one as rare as this gets about ten of the first 2,000 samples


class Event:
    """Failure is that of any mode. A mode is a component of an output that lies strictly between two ends."""

    def __init__(self, outputs: Sequence[Output], below: Any, above: Any, output: Any) -> None:
        self.outputs, self.places = outputs, _chosen_outputs(outputs, below, above, output)
        modes, phrases, slices = [], [], component_slices(outputs)
        for place in self.places:
            chosen = outputs[place]
            low, high = threshold(below, chosen, -math.inf), threshold(above, chosen, math.inf)
            pairs = zip(low.tolist(), high.tolist(), strict=True)
            for component, (under, over) in enumerate(pairs, slices[place].start):
                ends = [(over, under)] if over < under else [(-math.inf, under), (over, math.inf)]
                modes += [(component, *pair) for pair in ends if pair[0] < pair[1]]
            phrases.append(_phrase(chosen, low, high))
        if not modes or any(lower == -math.inf and upper == math.inf for _, lower, upper in modes):
            raise InputError("These thresholds are infinite, so failure is impossible or certain. Give finite ones.")
        self.components, self.lower, self.upper = map(np.array, zip(*modes, strict=True))
        self.text = " or ".join(filter(None, phrases))

    def margins(self, values: Array) -> Array:
        """Take all the components by point, and return the margins by point and mode."""
        chosen = values[:, self.components]
        with np.errstate(invalid="ignore"):  # an infinite value against an infinite end
            return np.fmax(self.lower - chosen, chosen - self.upper)

    def label(self, mode: int) -> str:
        labels = (label for output in self.outputs for _, label in component_labels(output))
        return next(islice(labels, self.components[mode], None))


def _chosen_outputs(outputs: Sequence[Output], below: Any, above: Any, output: Any) -> list[int]:
    labels, given = [o.label for o in outputs], [bound for bound in (below, above) if bound is not None]
    by_name = [bound for bound in given if isinstance(bound, Mapping)]
    if not any(not isinstance(bound, Mapping) or bound for bound in given):
        raise InputError("reliability needs the threshold of failure: below=, above= or both.")
    if by_name and (output is not None or len(by_name) < len(given)):
        raise InputError("A dict of thresholds names its outputs. Drop output=, and give every threshold in a dict.")
    names = [name for bound in by_name for name in bound] or [output] * (output is not None)
    for name in names:
        if not (isinstance(name, str) and name in labels):
            raise InputError(f"There is no output {name!r}. {suggestion(name, labels)}")
    if not names and len(outputs) > 1:
        raise InputError(
            f"The model has several outputs. Choose one, as in output={labels[0]!r}; or give thresholds by name, as in "
            f"below={{{labels[0]!r}: 0, {labels[1]!r}: 0}}."
        )
    if by_name and outputs[0].name is None:
        raise InputError("The model's output has no name. Give its threshold as a number or an array.")
    return sorted({labels.index(name) for name in names}) or [0]


def _phrase(output: Output, below: Array, above: Array) -> str:
    name = f"any of {output.label}" if output.size > 1 else output.label
    if np.ptp(np.nan_to_num(below) / 2) or np.ptp(np.nan_to_num(above) / 2):
        return f"{name} passes its threshold"
    if -math.inf < above[0] < below[0] < math.inf:
        return f"{above[0]:g} < {name} < {below[0]:g}"
    sides = ("<", below[0]), (">", above[0])
    return " or ".join(f"{name} {sign} {value:g}" for sign, value in sides if math.isfinite(value))


class LimitState:
    """A `Margin`: the least of the modes' margins, each over its spread in the first points that are run.

    Its coordinates are the normal scores of the independent variables that the event depends on.
    """

    def __init__(self, engine: Engine, event: Event) -> None:
        self.engine, self.event, self._evaluator = engine, event, engine.skipping()
        masks, laws = output_masks(engine.program), engine.space.independent
        # A variable that only a status reads may still lead to a branch that has not been traced.
        needed = union([*(masks[place] for place in event.places), *masks[len(event.outputs) :]])
        self.variables = [v for v in bits(needed) if v < len(laws)] or [0]
        self.dimension, self.laws = len(self.variables), [laws[v] for v in self.variables]
        self._ranked: dict[int, Array] = {}  # by variable: the values, where its law here is that of their ranks
        for coordinate, law in enumerate(self.laws):
            if isinstance(law, Discrete) and _has_rare_inner_value(law):
                order = np.argsort(-law.probabilities, kind="stable")
                self._ranked[self.variables[coordinate]] = law.values[order]
                self.laws[coordinate] = Discrete(np.arange(len(order)), law.probabilities[order])
        self.discrete = np.array([law._discrete for law in self.laws])
        self._medians = [law.from_normal(0.0) for law in laws]
        self._width = sum(output.size for output in event.outputs)
        self._by_law: dict[Distribution, list[int]] = defaultdict(list)
        for coordinate, law in enumerate(self.laws):
            self._by_law[law].append(coordinate)
        self.solvers = solvers_of(engine.program)
        differenced = [shapes for call, shapes in self.solvers if call.settings.gradient is None]
        self.gradient_runs = 1 + 2 * max((sum(map(math.prod, shapes)) for shapes in differenced), default=0)
        self.runs, self.budget, self.scales = 0, math.inf, np.empty(0)
        self.undefined = 0  # runs that gave no margin
        self._nearest_undefined: tuple[float, int, Array] = math.inf, 0, np.empty(0)  # its radius, code and variables

    @property
    def room(self) -> float:
        return self.budget - self.runs

    def columns(self, points: Array) -> Array:
        """Return the values of all the independent variables, by variable and point."""
        columns = np.empty((len(self._medians), len(points)))
        if self.dimension < len(columns):
            columns[:] = np.array(self._medians)[:, None]
        for law, coordinates in self._by_law.items():
            columns[[self.variables[c] for c in coordinates]] = law.from_normal(points.T[coordinates])
        for variable, values in self._ranked.items():
            columns[variable] = values[columns[variable].astype(int)]
        return columns

    def inputs(self, points: Array) -> list[Array]:
        """Return the model's own variables, a column for each."""
        return self.engine.space.from_independent(list(self.columns(points)))

    def __call__(self, points: Array) -> Array:
        return self.by_mode(points).min(axis=1)

    def by_mode(self, points: Array) -> Array:
        rows = max(BLOCK_VALUES // (len(self._medians) + self._width), 256)
        margins = np.vstack([self._run(points[start : start + rows]) for start in range(0, len(points), rows)])
        if not self.scales.size:
            finite = np.ma.masked_invalid(margins) if not np.isfinite(margins).all() else margins
            with np.errstate(over="ignore"):
                spread = np.asarray(np.nan_to_num(abs(finite - finite.mean(axis=0)).mean(axis=0)))
            self.scales = np.where(spread > 1e-12 * abs(np.nan_to_num(margins[0])), spread, 1.0)
        with np.errstate(over="ignore"):
            return margins / self.scales

    def _run(self, points: Array) -> Array:
        columns, count = self.columns(points), len(points)
        with np.errstate(all="ignore"):
            found = self._evaluator.evaluate(None, list(columns), count, count)
        self.runs += count
        margins, codes = self.event.margins(found.values[0, 0].T), found.codes[0]
        if codes.any():  # an infinite output still has its side of a threshold, and other outputs do not count
            broken = (codes != 0) & (~codes < len(self.engine.program.checks))
            margins[broken | np.isnan(margins).any(axis=1)] = np.nan
            if len(rows := np.flatnonzero(np.isnan(margins[:, 0]))):
                self.undefined += len(rows)
                row = rows[np.argmin(radii := np.linalg.norm(points[rows], axis=1))]
                if radii.min() < self._nearest_undefined[0]:
                    self._nearest_undefined = radii.min(), int(codes[row]), columns[:, row].copy()
        return margins

    def gradients(self, points: Array, modes: Array) -> tuple[Array, Array]:
        """Return one mode's margin at each point, and its gradient. Both are NaN if the model fails at any."""
        most = max(8 * BLOCK_VALUES // (self._width * len(self._medians)), 1)
        if len(points) > most:
            parts = [self.gradients(points[i : i + most], modes[i : i + most]) for i in range(0, len(points), most)]
            return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])
        columns, rows, event = self.columns(points), np.arange(len(points)), self.event
        self.runs += self.gradient_runs * len(points)
        with np.errstate(all="ignore"):
            try:
                values, slopes = self.engine.gradients_at(columns.T)
            except EvaluationError:  # the estimate does not need design points
                return np.full(len(points), np.nan), np.full(points.shape, np.nan)
            components = event.components[modes]
            under, over = event.lower[modes] - values[rows, components], values[rows, components] - event.upper[modes]
            gradients = slopes[rows, components][:, self.variables] * np.where(over > under, 1, -1)[:, None]
            for law, coordinates in self._by_law.items():
                density = law.pdf(columns[[self.variables[c] for c in coordinates]].T)
                stretch = np.exp(-(points[:, coordinates] ** 2) / 2) / math.sqrt(math.tau) / density
                gradients[:, coordinates] *= np.where(np.isfinite(stretch), stretch, 0.0)
            return np.maximum(under, over) / self.scales[modes], gradients / self.scales[modes, None]

    def scores_of_cells(self, points: Array, middle: bool) -> Array:
        """Move each discrete coordinate within the scores of its value: to their middle, or as near zero as it gets."""
        moved = points.copy()
        for law, coordinates in self._by_law.items():
            if law._discrete:
                values = law.from_normal(points[:, coordinates])
                moved[:, coordinates] = law.to_normal(values) if middle else _nearest_score(law, values)
        return moved

    def undefined_run(self) -> tuple[str, dict[str, Array]]:
        """Describe the likeliest run that gave no margin, and return its inputs too."""
        _, code, variables = self._nearest_undefined
        inputs = self._evaluator.inputs(variables[None])
        shown = ", ".join(f"{name}={column[0]:.6g}" for name, column in islice(inputs.items(), 12))
        return f"{shown}{', ...' * (len(inputs) > 12)}: {self._evaluator.cause(code, variables).text}", inputs

    def undefined_error(self, count: int, total: int) -> EvaluationError:
        text, inputs = self.undefined_run()
        message = (
            f"The model gives no value at {count:,} of {total:,} points, such as {text}. Guard the model there with "
            "np.where, and return a failing value if that is a failure; or bound the inputs with "
            ".truncated(lower, upper)."
        )
        return EvaluationError(message, count, inputs)


def _has_rare_inner_value(law: Discrete) -> bool:
    """Such a value is a thin slice of normal scores, which no search would find. Ranked last, it is a tail."""
    chances = law.probabilities
    before, after = np.maximum.accumulate(chances), np.maximum.accumulate(chances[::-1])[::-1]
    return bool(np.any(chances < RARE * np.minimum(before, after)))


def _nearest_score(law: Distribution, values: Array) -> Array:
    inside = 1 - 1e-9  # so that the score still gives its value
    lowest, highest = (
        -special.ndtri((elementwise(law._sf, values) + law.pdf(values)) * inside),
        special.ndtri(law.cdf(values) * inside),
    )
    return np.clip(0.0, lowest, highest)
