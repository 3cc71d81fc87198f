"""`linearize` and `uncertainty_factor`, which run a model at and around its nominal point."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from graphuq.compiler import (
    Engine,
    ExecutionOptions,
    StorePath,
    component_slices,
    following_branches,
    solver_variables,
    used_variables,
)
from graphuq.display import listing
from graphuq.errors import InputError, warn
from graphuq.frontend.model import Model
from graphuq.frontend.program import Output, Program, unflatten
from graphuq.ir.graph import Array
from graphuq.methods.sampling.single_fidelity import monte_carlo
from graphuq.probability.distribution import Distribution
from graphuq.probability.space import Space
from graphuq.results.result import Result
from graphuq.results.statistics import AnyStatistics, SampledStatistics
from graphuq.results.tails import as_numbers, with_error

EXTREME = 6.0  # normal scores, for an input that has no bound
DEVIATIONS = 2  # standard deviations in an uncertainty factor, as in Cataldo et al.
RESOLVED = 1000  # units in the last place: a smaller change of an output gives a rough slope


def nominal_point(space: Space, given: Mapping[str, Any] | None) -> Array:
    """Each input is at its mean, or at its median if it is discrete or has no mean, unless it is given."""
    point = np.array(
        [d.ppf(0.5) if d.germ.discrete or d.finite_moments <= 1 else d.mean for d in space.variables.values()], float
    )
    if not isinstance(given, Mapping | None):
        raise InputError(f"The nominal point is a dict from inputs to values, not {given!r}.")
    for name, value in (given or {}).items():
        positions, array = space.positions(name), as_numbers(value)
        if array is None or array.shape not in ((), (len(positions),)) or not np.isfinite(array).all():
            raise InputError(f"The nominal value of {name!r} must be a number for each component, not {value!r}.")
        point[positions] = array
    return point


def _one_at_a_time(engine: Engine, point: Array, ends: Array) -> tuple[Array, Array]:
    """Return the outputs' components at the point, and (by variable and end) with one variable moved to an end."""
    used = used_variables(engine.program)
    with engine.running([engine.model], repeat=False) as running:
        moved = [(variable, end) for variable in used for end in range(ends.shape[1])]
        columns = np.repeat(point[:, None], 1 + len(moved), axis=1)
        for row, (variable, end) in enumerate(moved, 1):
            columns[variable, row] = ends[variable, end]
        values = running.at_runs([engine.model], None, list(columns), 1 + len(moved), 1 + len(moved))[0, 0].T
    around = np.tile(values[0], (*ends.shape, 1))
    around[used] = values[1:].reshape(len(used), ends.shape[1], values.shape[1])
    return values[0], around


def unflatten_traced(outputs: Sequence[Output], row: Any) -> Any:
    """Arrange a row of components as a model's function returns them, in operations that can be traced."""
    parts = zip(component_slices(outputs), outputs, strict=True)
    return unflatten(outputs, [row[part].reshape(o.shape) if o.shape else row[part.start] for part, o in parts])


class Linearization:
    """value + slopes @ (inputs − point), as a model's function."""

    def __init__(self, name: str, inputs: Sequence[str], outputs: Sequence[Output], *terms: Array) -> None:
        self.__name__, self.inputs, self.outputs = name, inputs, outputs
        self.point, self.value, self.slopes = terms

    def __call__(self, /, **inputs: Any) -> Any:
        if inputs.keys() != set(self.inputs):
            raise InputError(f"{self.__name__} takes the inputs {list(self.inputs)}, not {list(inputs)}.")
        if np.size(self.point) != sum(map(np.size, inputs.values())):
            raise InputError(f"{self.__name__} takes one point. For arrays of points, use graphuq.compile on it.")
        stacked = np.concatenate([np.ravel(inputs[name]) for name in self.inputs]) if self.inputs else np.zeros(0)
        return unflatten_traced(self.outputs, self.value + self.slopes @ (stacked - self.point))


@following_branches
def linearize(
    model: Model,
    *,
    nominal: Mapping[str, Any] | None = None,
    step: float = 1e-3,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Model:
    """Return a model's first-order Taylor expansion, as a Model. Its central differences take 2d + 1 runs.

    nominal  The point of the expansion, by input. By default, the means.
    step     The step, in standard deviations. Raise it for a solver that is noisy or prints few digits.

    The execution options are those of `compile`.
    """
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < step < math.inf:
        raise InputError(f"step is a positive number of standard deviations, not {step!r}.")
    engine = Engine(model, ExecutionOptions(backend, threads, executor, workers, store))
    space, point = engine.space, nominal_point(engine.space, nominal)
    ends = np.reshape([_around(d, x, step) for d, x in zip(space.variables.values(), point, strict=True)], (-1, 2))
    value, around = _one_at_a_time(engine, point, ends)
    widths = np.diff(ends)
    _warn_of_rounding(engine.program, space, value, around, widths[:, 0] > 0)
    slopes = (around[:, 1] - around[:, 0]) / np.where(widths > 0, widths, np.inf)
    inputs = {name: given for name, given in model.inputs.items() if name not in space.fixed}
    linear = Linearization(f"linear_{model.name}", list(inputs), engine.program.outputs, point, value, slopes.T.copy())
    return Model(linear, inputs, correlation=model.correlation)


def _around(distribution: Distribution, x: float, step: float) -> Array:
    """Return the two values of a central difference. They are values that the input can take."""
    if distribution.germ.discrete:
        ends = distribution.from_normal(np.array([-2.0, 2.0]))
        return ends if ends[0] < ends[1] else _extremes(distribution)
    spread = distribution.std if distribution.finite_moments > 2 else np.ptp(distribution.ppf([0.16, 0.84])) / 2
    lower, upper = distribution.support
    ends = x + np.array([-1, 1]) * max(step * spread, np.spacing(abs(x)))
    return np.clip(ends, lower, upper) if lower <= x <= upper else ends


def _warn_of_rounding(program: Program, space: Space, value: Array, around: Array, moved: Array) -> None:
    """Warn where a step is lost in the rounding of an output, or in the few digits that a solver prints."""
    changes, outputs = abs(around - value).max(axis=1), program.outputs
    largest = changes.max(axis=0, initial=0.0)
    for output, part in zip(outputs, component_slices(outputs), strict=True):
        if largest[part].any() and np.all(largest[part] < RESOLVED * np.spacing(abs(value[part]))):
            warn(f"The steps change only the last digits of {output.label}, so its slopes are rough. Raise step=.")
    solved = solver_variables(program)
    if inactive := [space.names[place] for place in solved if moved[place] and not changes[place].any()]:
        warn(
            f"No output changes with a step in {listing(inactive)}, so the slopes are 0 there. If a solver gives few "
            "digits, raise step=."
        )


@following_branches
def uncertainty_factor(
    model: Model,
    result: Result | None = None,
    *,
    method: str = "sampling",
    nominal: Mapping[str, Any] | None = None,
    samples: int = 10_000,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Any:
    """Return the factor by which each nominal output must grow to cover its uncertainty (Cataldo et al., 2022).

    result   A study of the model, by any method. By default a Monte Carlo sample is drawn.
    method   "sampling" gives (|mean| + 2 std) / |nominal|, with its `.error`. "rss" gives 1 + √Σ(largest change)² /
             |nominal|, as each input in turn goes to its bounds, or to ±6σ.
    nominal  The nominal point, by input. By default, the means.
    samples  The size of that sample.

    The execution options are those of `compile`.
    """
    if method not in ("sampling", "rss"):
        raise InputError(f"method is 'sampling' or 'rss', not {method!r}.")
    engine = Engine(model, ExecutionOptions(backend, threads, executor, workers, store))
    space, outputs = engine.space, engine.program.outputs
    if result is not None:
        if method == "rss" or not isinstance(result, Result):
            raise InputError("Give a Result of this model, or else method='rss', which runs the model itself.")
        if (tuple(result._outputs), result._space.names) != (outputs, space.names):
            raise InputError(f"The result has other inputs or outputs than {model.name}. Give one of this model.")
        _warn_of_other_model(result, model.name, space)
    ends = np.reshape([_extremes(d) for d in space.variables.values()], (-1, 2))[:, : 2 * (method == "rss")]
    value, around = _one_at_a_time(engine, nominal_point(space, nominal), ends)
    slices = component_slices(outputs)
    if method == "rss":
        if space.clusters:
            warn("The root-sum-square factor moves one input at a time, so it ignores their correlation.")
        reach = abs(value) + np.hypot.reduce(abs(around - value).max(axis=1), axis=0, initial=0.0)
        found: list[tuple[Array, Array | None]] = [(reach[part], None) for part in slices]
    else:
        result = result or monte_carlo(model, samples, seed=seed, **vars(engine.options))
        found = [(abs(s.mean) + DEVIATIONS * s.std, _error(s)) for s in result._statistics]
    factors = []
    for output, part, parts in zip(outputs, slices, found, strict=True):
        divisor = np.where(abs(value[part]) > 1e-12 * parts[0], abs(value[part]), np.nan)
        if np.isnan(divisor).any():
            warn(f"{output.label} is 0 at the nominal point, where no factor applies, so its factor is NaN there.")
        shaped = [(array / divisor).reshape(output.shape) for array in parts if array is not None]
        factors.append(with_error(*(array if array.shape else float(array) for array in shaped)))
    return unflatten(outputs, factors)


def _warn_of_other_model(result: Result, name: str, space: Space) -> None:
    """The statistics and the nominal value must be those of one model. A table's runs have no model's name."""
    studied = result._space
    moved = ~np.isclose(nominal_point(studied, None), nominal_point(space, None), rtol=1e-9, atol=1e-12)
    other = [space.names[place] for place in np.flatnonzero(moved)]
    other += [
        key for key, value in space.fixed.items() if isinstance(value, Real) and studied.fixed.get(key, value) != value
    ]
    if not result._from_table and result._name != name:
        warn(f"The result is that of {result._name}, but the nominal value is that of {name}.")
    elif other:
        warn(f"The result was found with another {listing(other)} than the model has, so the factor mixes two models.")


def _extremes(distribution: Distribution) -> Array:
    bounded = np.isfinite(distribution.support).all()
    return np.array(distribution.support) if bounded else distribution.from_normal(np.array([-EXTREME, EXTREME]))


def _error(statistics: AnyStatistics) -> Array | None:
    """Return the error of |mean| + 2 std. In a skewed sample the two errors are correlated."""
    if statistics.errors is None:
        return None
    mean, std = statistics.errors
    if not isinstance(statistics, SampledStatistics) or "mean_plus_std" not in statistics.estimates:
        return mean + DEVIATIONS * std
    unit = np.where(statistics.std > 0, statistics.std, 1.0)
    mean, std, both = mean / unit, std / unit, statistics.estimates["mean_plus_std"].error / unit
    covariance = np.clip((both**2 - mean**2 - std**2) / 2, -mean * std, mean * std) * np.sign(statistics.mean)
    return unit * np.sqrt(np.maximum(mean**2 + (DEVIATIONS * std) ** 2 + 2 * DEVIATIONS * covariance, 0))
