"""The state of a Result, and its moments, Sobol indices and surrogate."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from graphuq.checks import CallError
from graphuq.compiler import Cost
from graphuq.compiler.snapshot import Snapshot
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.errors import InputError, NotComputedError, warn
from graphuq.frontend.program import Output, unflatten
from graphuq.ir.graph import Array
from graphuq.probability.space import Space, suggestion
from graphuq.results import emulation, tails
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.expansion import Expansion
from graphuq.results.groups import positions_of
from graphuq.results.indices import GroupIndices, Indices, by_output, unit_named
from graphuq.results.main_effects import main_effect, scalar_position
from graphuq.results.statistics import AnyStatistics, SampledStatistics, Statistics, has_moments
from graphuq.results.versions import running_versions

UNSETTLED = 0.05  # the change of skewness or kurtosis between two levels that draws a warning
LARGEST_INTERACTION = 12
NO_HISTORY = "A history comes from a study that refines: nipc with an rtol, sparse_grid, misc, hdmr or vv.converge."
GIVE_GROUPS = "Give groups= to monte_carlo or mfmc, or call with_groups on a result that has an expansion."
REMEDIES = {
    "history": NO_HISTORY,
    "fidelities": "It comes from misc or mfmc.",
    "groups": GIVE_GROUPS,
    "failures": "It comes from monte_carlo with skip_failed=True.",
    "allocation": "It comes from mfmc.",
    "design": "It comes from optimize.",
    **dict.fromkeys(("failure_probability", "reliability_index", "design_points"), "It comes from reliability."),
    **dict.fromkeys(
        ("mean_gradient", "std_gradient"), "Name some fixed inputs, as in nipc(model, gradient=['chord'])."
    ),
    **dict.fromkeys(("sobol", "sensitivity", "indices", "S1", "ST"), "Use sobol_first or sobol_total."),
    **dict.fromkeys(("percentile", "median", "ppf"), "Use quantile, as in quantile(0.5)."),
    **dict.fromkeys(("cdf", "prob"), "Use probability(below=...)."),
    "pdf": "Use density.",
    "var": "Use variance.",
    "plot": "Use plot_density, plot_cdf, plot_sobol or plot_band; or report, for all of them.",
    "summary": "Use print(result).",
}
INDEX_FIELDS_BY_INPUT = ("sobol_first", "sobol_total", "sobol_first_aggregated", "sobol_total_aggregated")
INDEX_FIELDS = (*INDEX_FIELDS_BY_INPUT, *(name.replace("sobol", "sobol_group") for name in INDEX_FIELDS_BY_INPUT))


class Interval(NamedTuple):
    lower: Any
    upper: Any


class MissingFieldError(NotComputedError, AttributeError):
    pass


class ResultFields:
    """The part of a Result that its tables, exports and saved file are made from."""

    def __init__(
        self,
        name: str,
        method: str,
        space: Space,
        outputs: Sequence[Output],
        statistics: Sequence[AnyStatistics],
        settings: dict[str, Any],
        cost: Cost | Callable[[], Cost],
        diagnostics: Sequence[Diagnostic],
        headline: Sequence[str] = (),
        details: Mapping[str, Any] | None = None,
        *,
        error_kind: ErrorKind,
        from_table: bool = False,
        model: Snapshot | None = None,
    ) -> None:
        """`diagnostics` begins with those of the model's Program. The method has already issued them.

        `headline` has the summary's first lines, and `details` the fields that only this method has.
        `from_table` says that the user brought the runs, so that `name` need not be a model's.
        `model` is kept for the tails, if it is cheap.
        """
        self._headline, self._details = headline, dict(details or {})
        self._name, self._space, self._outputs, self._statistics, self._cost = name, space, outputs, statistics, cost
        self._diagnostics = tuple(dict.fromkeys(diagnostics))
        self._error_kind, self._from_table, self._model = error_kind, from_table, model
        self.method, self.settings = method, settings
        self.warnings = tuple(dict.fromkeys(d.message for d in self._diagnostics if d.topic is None))

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_details", ()):
            return self._details[name]
        fields = [field for field in dir(self) if not field.startswith("_")]
        remedy = REMEDIES.get(name) or suggestion(name, fields)
        remedy = "Use plot_limit_state." if name == "plot" and not self._has_moments else remedy
        raise MissingFieldError(f"This result of {vars(self).get('method')} has no field {name!r}. {remedy}")

    def __getitem__(self, key: Any) -> NoReturn:
        raise CallError(f"A result is indexed by field first, and then by output: result.mean[{key!r}].")

    __iter__ = None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self).get("_details", ())]

    def _arranged(self, flat: Iterable[Array]) -> Any:
        return by_output(self._outputs, [shaped(v, o.shape) for v, o in zip(flat, self._outputs, strict=True)])

    @property
    def _has_moments(self) -> bool:
        return has_moments(self._statistics[0])

    @property
    def _surrogates(self) -> list[Statistics]:
        if surrogates := [found for found in self._statistics if isinstance(found, Statistics)]:
            return surrogates
        raise NotComputedError(
            f"This needs an expansion, which {self.method} does not build. Use nipc or fit_pce; or sparse_grid(model, "
            "budget=...), which builds one within a budget of runs."
        )

    @property
    def _expansions(self) -> list[Expansion]:
        return [found.expansion for found in self._surrogates]

    @property
    def _history(self) -> Mapping[str, Any]:
        if "history" in self._details:
            return self._details["history"]
        remedy = "Give it an rtol in place of the level." if "level" in self.settings else NO_HISTORY
        raise NotComputedError(f"This study by {self.method} made one step, so it has no history. {remedy}")

    @cached_property
    def versions(self) -> dict[str, str]:
        """The software that made this result."""
        return dict(running_versions())

    @cached_property
    def cost(self) -> Cost:
        """The points, operations, work and solver runs of the study, beside those of running it point by point."""
        return self._cost() if callable(self._cost) else self._cost

    @cached_property
    def mean(self) -> Any:
        return self._arranged(found.mean for found in self._statistics)

    @cached_property
    def std(self) -> Any:
        return self._arranged(found.std for found in self._statistics)

    @cached_property
    def variance(self) -> Any:
        return self._arranged(found.std**2 for found in self._statistics)

    def _diagnostics_on(self, topic: Topic) -> list[Diagnostic]:
        return [diagnostic for diagnostic in self._diagnostics if diagnostic.topic is topic]

    def _messages(self, topic: Topic, names: Collection[Any] = ()) -> list[str]:
        """Return the messages of the diagnostics on a topic, for the outputs with these names or for all."""
        found, diagnostics = [], self._diagnostics_on(topic)
        for position, (output, statistics) in enumerate(zip(self._outputs, self._statistics, strict=True)):
            if output.name in names or not names:
                found += [d for d in diagnostics if d.output in (None, position)]
                found += _unsettled_shape(output, statistics) if topic is Topic.SHAPE else []
        return list(dict.fromkeys(diagnostic.message for diagnostic in found))

    def _warn_about(self, topic: Topic, names: Collection[Any] = ()) -> None:
        for message in self._messages(topic, names):
            warn(message)

    @cached_property
    def _emulation_errors(self) -> list[emulation.EmulationError]:
        return emulation.errors_in(self._details, self._statistics)

    def _shape(self, place: int) -> Any:
        """Return the skewness or the kurtosis. On an emulated model, a value may have an `.error`."""
        self._warn_about(Topic.SHAPE)
        moments = [np.where(found.constant, np.nan, _shape_moments(found)) for found in self._statistics]
        errors = [added.of_shape(pair) for added, pair in zip(self._emulation_errors, moments, strict=False)]
        found = [
            tails.with_error(shaped(pair[place], o.shape), None if error is None else shaped(error[place], o.shape))
            for pair, error, o in zip_longest(moments, errors, self._outputs)
        ]
        return by_output(self._outputs, found)

    @property
    def skewness(self) -> Any:
        return self._shape(0)

    @property
    def kurtosis(self) -> Any:
        """The fourth standardised moment, which is 3 for a normal distribution."""
        return self._shape(1)

    @property
    def mean_error(self) -> Any:
        """An estimate of the absolute error of `mean`."""
        return self._arranged(_errors(found)[0] for found in self._statistics)

    @property
    def std_error(self) -> Any:
        """An estimate of the absolute error of `std`."""
        return self._arranged(_errors(found)[1] for found in self._statistics)

    @cached_property
    def unexplained_variance(self) -> Any:
        """The share of the variance that the expansion leaves out."""
        return self._arranged([expansion.unexplained() for expansion in self._expansions])

    def _units(self, field: str) -> dict[str, list[int]]:
        """Return the variables that each entry of a field of indices covers."""
        if "group" not in field:
            return self._space.units
        if "groups" not in self._details:
            raise NotComputedError(f"This result has no groups of inputs. {GIVE_GROUPS}")
        return positions_of(self._space, self._details["groups"])

    def _by_unit(self, name: str, arrays: Sequence[Sequence[Any]], join: Callable[..., Any]) -> Any:
        """Arrange each output's arrays as indices. They have a row per unit or group, which `join` combines."""
        self._warn_about(Topic.INDICES)
        found, units = [], self._units(name)
        for parts, output in zip(arrays, self._outputs, strict=True):
            shape, given = () if name.endswith("aggregated") else output.shape, [p for p in parts if p is not None]
            entries = [join(*(shaped(row, shape) for row in rows)) for rows in zip(*given, strict=True)]
            named = dict(zip(units, entries, strict=True))
            found.append(GroupIndices(named) if "group" in name else Indices(named, self._space))
        return by_output(self._outputs, found)

    def _indices(self, name: str) -> Any:
        units = list(self._units(name).values())
        pairs: list[tuple[Array, Array | None]] = [found.indices(name, units) for found in self._statistics]
        for place, added in enumerate(self._emulation_errors):
            pairs[place] = added.with_indices(name, *pairs[place])
        return self._by_unit(name, pairs, tails.with_error)

    @cached_property
    def sobol_first(self) -> Any:
        return self._indices("sobol_first")

    @cached_property
    def sobol_total(self) -> Any:
        return self._indices("sobol_total")

    @cached_property
    def sobol_first_aggregated(self) -> Any:
        """One index per input for a whole array: its components' indices, weighted by their variances."""
        return self._indices("sobol_first_aggregated")

    @cached_property
    def sobol_total_aggregated(self) -> Any:
        return self._indices("sobol_total_aggregated")

    @cached_property
    def sobol_group_first(self) -> Any:
        """The share of the variance that a group's inputs explain, alone and with each other."""
        return self._indices("sobol_group_first")

    @cached_property
    def sobol_group_total(self) -> Any:
        """The share of the variance in which any of a group's inputs takes part."""
        return self._indices("sobol_group_total")

    @cached_property
    def sobol_group_first_aggregated(self) -> Any:
        return self._indices("sobol_group_first_aggregated")

    @cached_property
    def sobol_group_total_aggregated(self) -> Any:
        return self._indices("sobol_group_total_aggregated")

    def interval(self, field: str, confidence: float = 0.95) -> Any:
        """Return the confidence interval (lower, upper) of "mean", "std", "variance" or a field of Sobol indices."""
        if field not in (fields := ("mean", "std", "variance", *INDEX_FIELDS)):
            raise InputError(f"There is no interval for {field!r}. {suggestion(field, fields)}")
        confidence = checked_confidence(confidence)
        if field in INDEX_FIELDS:
            self._units(field)  # raises if there are no groups
        bounds = [s.interval(field, confidence) for s in self._statistics if isinstance(s, SampledStatistics)]
        if not bounds:
            raise NotComputedError(f"{self.method} has no confidence intervals. See mean_error, or use monte_carlo.")
        if field in INDEX_FIELDS:
            return self._by_unit(field, bounds, Interval)
        pairs = zip(bounds, self._outputs, strict=True)
        return unflatten(self._outputs, [Interval(*(shaped(end, o.shape) for end in ends)) for ends, o in pairs])

    def sobol_interaction(self, *names: str | tuple[str, ...]) -> Any:
        """Return the Sobol index of the interaction of exactly the inputs with these `names`."""
        units = [unit_named(self._space, name) for name in names]
        if not 0 < len(set(units)) == len(units) <= LARGEST_INTERACTION:
            raise InputError(f"Name from 1 to {LARGEST_INTERACTION} different inputs: sobol_interaction('a', 'b').")
        self._warn_about(Topic.INDICES)
        return self._arranged([e.interaction([self._space.units[unit] for unit in units]) for e in self._expansions])

    def coefficient(self, /, **degrees: int) -> Any:
        """Return the coefficient of the product of orthonormal polynomials with these `degrees`, by input."""
        if not all(isinstance(degree, Integral) and degree >= 0 for degree in degrees.values()):
            raise InputError(f"Degrees are whole numbers from 0 up, not {degrees}.")
        by_position = {position: n for name, n in degrees.items() for position in self._space.positions(name)}
        return self._arranged([expansion.coefficient(by_position) for expansion in self._expansions])

    def _check_range(self, name: str, column: Array) -> None:
        box, support = self._details.get("box", {}), self._space.variables[name].support
        if name in box and np.any((column < box[name][0]) | (column > box[name][1])):
            raise InputError(
                f"Values of {name!r} lie outside the range from {box[name][0]:g} to {box[name][1]:g}, on which "
                "the surrogate was fitted. Fit it on a wider range."
            )
        if name not in box and np.any((column < support[0]) | (column > support[1])):
            warn(f"Values of {name!r} lie outside its range {support}, where the surrogate extrapolates.")

    def main_effect(self, name: str, values: Any) -> Any:
        """Return the mean output given that the input `name` has these `values`, whose shape leads each output's."""
        expansions, position = self._expansions, scalar_position(self._space, name)
        if (given := tails.as_numbers(values)) is None or not np.isfinite(given).all():
            raise InputError(f"The values of {name!r} must be finite numbers, not {values!r}.")
        self._check_range(self._space.names[position], column := given.astype(float).ravel())
        self._warn_about(Topic.INDICES)
        pairs = zip((main_effect(e, self._space, position, column) for e in expansions), self._outputs, strict=True)
        return unflatten(self._outputs, [flat.reshape(given.shape + output.shape)[()] for flat, output in pairs])

    def surrogate(self, /, **columns: Any) -> Any:
        """Evaluate the expansion. The inputs' `columns` broadcast together, and their shape leads each output's."""
        space, surrogates = self._space, self._surrogates
        flat, shape = space.columns(columns)
        for name, column in zip(space.names, flat, strict=True):
            self._check_range(name, column)
        germs = [d.to_germ(column) for d, column in zip(space.independent, space.to_independent(flat), strict=True)]
        values = [found.expansion.evaluate(germs, math.prod(shape), found.negligible) for found in surrogates]
        pairs = zip(values, self._outputs, strict=True)
        return unflatten(self._outputs, [flat.reshape(shape + output.shape)[()] for flat, output in pairs])


AnyResult = TypeVar("AnyResult", bound=ResultFields)


def checked_confidence(confidence: Any) -> float:
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise InputError(f"The confidence lies strictly between 0 and 1, such as 0.95; not {confidence!r}.")
    return float(confidence)


def shaped(flat: Array, shape: tuple[int, ...]) -> Any:
    return flat.reshape(shape).copy() if shape else float(flat.item())


def arranged(outputs: Sequence[Output], flat: Iterable[Array]) -> Any:
    """Arrange each output's components as the model's function returned them."""
    return unflatten(outputs, [shaped(values, output.shape) for values, output in zip(flat, outputs, strict=True)])


def _shape_moments(statistics: AnyStatistics) -> tuple[Array, Array]:
    if statistics.shape_moments is None:
        raise NotComputedError("This method does not compute skewness and kurtosis. Use nipc or monte_carlo.")
    return statistics.shape_moments()


def _unsettled_shape(output: Output, statistics: AnyStatistics) -> list[Diagnostic]:
    """This check waits until skewness or kurtosis is read, because those can cost more than the study."""
    if statistics.earlier_shape_moments is None:
        return []
    now, before = np.array(_shape_moments(statistics)), np.array(statistics.earlier_shape_moments())
    if not np.any((abs(now - before) > UNSETTLED * np.maximum(abs(now), 1)) & ~statistics.constant):
        return []
    message = (
        f"The skewness and kurtosis of {output.label} may not have settled, or may not exist: "
        "rtol covers only mean and std. Compare two higher levels."
    )
    return [Diagnostic(Code.UNSETTLED_SHAPE_MOMENTS, message, Topic.SHAPE)]


def _errors(statistics: AnyStatistics) -> tuple[Array, Array]:
    if statistics.errors is None:
        raise NotComputedError(
            "This result has no estimate of its error, because it comes from a fixed level or degree, or from "
            "with_inputs. Run a study with rtol=, or use monte_carlo."
        )
    return statistics.errors
