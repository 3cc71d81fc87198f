"""A design problem as an optimiser sees it: an objective and constraints on the unit box, with their gradients."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.compiler import Engine
from graphuq.display import listing
from graphuq.errors import EvaluationError, GraphUQError, InputError
from graphuq.frontend.model import Model, varying
from graphuq.frontend.program import Output
from graphuq.frontend.retracing import Retracing, retracing
from graphuq.ir.graph import Array
from graphuq.methods.chaos.gradients import by_name, engine_with, fixed_values, labels_of, study_gradients
from graphuq.methods.chaos.study import Integrator, Study
from graphuq.probability.space import Space
from graphuq.quadrature.rule import Structure
from graphuq.results.fields import arranged

# The user's functions of the statistics are cheap, and are differenced along the exact gradients of those statistics.
STEP = 1e-5  # of each design variable's range; it balances truncation and rounding in a central difference

Goal = Callable[[Any], Any]


class Box:
    """The design variables, end to end, with their bounds. The search starts from the model's own values."""

    def __init__(self, space: Space, design: Any) -> None:
        if not isinstance(design, Mapping) or not design:
            raise InputError(f"design= gives fixed inputs their bounds, as in {{'chord': (0.8, 1.4)}}; not {design!r}.")
        self.values = fixed_values(space, list(design), "design")
        self.labels = labels_of(self.values)
        self.lower, self.upper = np.hstack([_bounds(name, design[name], v.shape) for name, v in self.values.items()])
        self.widths = self.upper - self.lower
        self.start = np.clip((np.concatenate(list(self.values.values()), axis=None) - self.lower) / self.widths, 0, 1)

    def design(self, unit: Array) -> dict[str, Any]:
        """An optimiser leaves a variable within rounding of its bound, and it is put on that bound."""
        inside = np.where(unit < 1e-12, self.lower, self.lower + self.widths * unit)
        return by_name(self.values, np.where(unit > 1 - 1e-12, self.upper, inside))


def _bounds(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    try:
        lower, upper = (np.broadcast_to(np.asarray(end, float), shape).ravel() for end in given)
        if np.all(np.isfinite(upper - lower) & (lower < upper)):
            return np.array([lower, upper])
    except (TypeError, ValueError):
        pass
    kind = f"numbers or arrays of shape {shape}" if shape else "numbers"
    raise InputError(f"The bounds of {name} are two finite {kind}, the lower one first; not {given!r}.")


class Candidate:
    """What the objective and the constraints are given: `mean`, `std` and `variance`, as in a Result, and `design`."""

    def __init__(self, outputs: Sequence[Output], moments: Sequence[Array], design: Callable[[], Any]) -> None:
        self._outputs, self._moments, self._design = outputs, moments, design

    mean = cached_property(lambda self: arranged(self._outputs, [part[:, 0] for part in self._moments]))
    std = cached_property(lambda self: arranged(self._outputs, [part[:, 1] for part in self._moments]))
    variance = cached_property(lambda self: arranged(self._outputs, [part[:, 1] ** 2 for part in self._moments]))
    design = cached_property(lambda self: self._design())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"An objective or a constraint may use mean, std, variance and design, but not {name}. For a tail, "
            "bound the mean plus some standard deviations, and check the tail in the result."
        )


class Trial:
    """One design, studied at some levels. `values` has the objective, and then the constraints."""

    def __init__(self, problem: "Problem", unit: Array, engine: Engine, study: Study) -> None:
        self.problem, self.unit, self.engine, self.study = problem, unit, engine, study
        self.moments = [np.stack([found.mean, found.std], axis=-1) for found in study.statistics]
        self.goals = self._goals(self.moments, lambda: problem.box.design(unit))
        self.values = np.concatenate(self.goals, axis=None)

    def _goals(self, moments: Sequence[Array], design: Callable[[], Any]) -> list[Array]:
        candidate, found = Candidate(self.engine.program.outputs, moments, design), []
        for place, goal in enumerate(self.problem.goals):
            value = np.asarray(returned := goal(candidate))
            if value.dtype.kind not in "iuf" or not np.isfinite(value).all() or (place == 0 and value.size != 1):
                what = (
                    f"subject_to[{place - 1}] must return finite numbers" if place else "minimize must return a number"
                )
                remedy = " Return a margin, such as limit - r.mean, and not a comparison." * (value.dtype == bool)
                raise InputError(f"{what}, but gave {returned!r:.80} at {self.problem.describe(self.unit)}.{remedy}")
            found.append(value.astype(float))
        return found

    @cached_property
    def slopes(self) -> list[Array]:
        """Each output's derivatives by component, statistic and design variable."""
        return study_gradients(self.engine, self.study, self.problem.box.labels)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the values on the unit box."""
        box = self.problem.box
        if not (finite := np.isfinite(np.concatenate(self.slopes)).all(axis=(0, 1))).all():
            raise EvaluationError(
                f"At {self.problem.describe(self.unit)}, the model has no finite slope by "
                f"{box.labels[np.argmin(finite)]}, as sqrt has none at 0. Move its bounds, or its value in the model."
            )

        def moved(variable: int, by: float) -> Array:
            step = by * box.widths[variable]
            moments = [now + step * slope[..., variable] for now, slope in zip(self.moments, self.slopes, strict=True)]
            flat = box.lower + box.widths * self.unit + step * (np.arange(len(self.unit)) == variable)
            inside = np.clip(flat, box.lower, box.upper)
            return np.concatenate(self._goals(moments, lambda: by_name(box.values, inside)), axis=None)

        # A function of the design may be undefined beyond the bounds.
        up, down = np.minimum(STEP, 1 - self.unit), np.minimum(STEP, self.unit)
        return np.array([moved(v, up[v]) - moved(v, -down[v]) for v in range(len(self.unit))]).T / (up + down)


class Problem:
    """The model is traced and compiled once, with the design variables as parameters of its graph."""

    def __init__(
        self,
        engine: Engine,
        model: Model,
        box: Box,
        goals: Sequence[Goal],
        structure: Structure,
        factorize: bool | None,
    ) -> None:
        self.model, self.box, self.goals = model, box, goals
        self.integrator = Integrator(engine, structure, factorize)
        self.history: list[tuple[int, float, float]] = []  # the highest level, the objective and the worst violation
        self._branches = retracing.get() or Retracing()
        self._engine, self._witnesses = engine, len(self._branches.witnesses)
        self._last: tuple[Any, Trial] | None = None

    def describe(self, unit: Array) -> str:
        values = self.box.lower + self.box.widths * unit
        return listing([f"{label}={value:.6g}" for label, value in zip(self.box.labels, values, strict=True)], 8)

    def at(self, unit: Array, levels: Sequence[int]) -> Trial:
        unit = np.clip(unit, 0, 1)
        if self._last is None or self._last[0] != (unit.tobytes(), levels):
            try:
                trial = self._branches.run(lambda: self._trial(unit, levels))
            except EvaluationError as error:
                _note_design(error, self.describe(unit))
                raise
            self._last = (unit.tobytes(), levels), trial
            self.history.append((max(levels, default=1), trial.values[0], abs(trial.values[1:].min(initial=0.0))))
        return self._last[1]

    def _trial(self, unit: Array, levels: Sequence[int]) -> Trial:
        design = self.box.design(unit)
        if self._witnesses != len(self._branches.witnesses):  # this design takes a branch that was not traced
            self._engine = engine_with(self._engine, self.model, design)
            self._witnesses = len(self._branches.witnesses)
        engine = self.integrator.engine = self._engine.with_parameters(varying(self.model, design))
        return Trial(self, unit, engine, self.integrator.run(levels))


def _note_design(error: GraphUQError, design: str) -> None:
    error.args = (
        f"At the design {design}: {error}\nIf that design makes no sense, narrow the bounds.",
        *error.args[1:],
    )
