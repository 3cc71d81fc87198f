"""A grid or time-step study on a model with a Fidelity input."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from graphuq import display
from graphuq.checks import positive_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches
from graphuq.errors import EvaluationError, InputError, PendingError
from graphuq.frontend.model import Model, space_of
from graphuq.ir.graph import Array
from graphuq.methods.sampling.nominal import nominal_point
from graphuq.probability.fidelity import Fidelity
from graphuq.probability.space import Space, suggestion
from graphuq.vv.components import OutputLayout, numbers
from graphuq.vv.grids import GridStudy, spacing_of, study_of


@following_branches
def fidelity_study(
    model: Model,
    *,
    spacing: str | Mapping[str, Any] | None = None,
    cells: str | Mapping[str, Any] | None = None,
    dimensions: int | None = None,
    order: float = 2,
    at: Mapping[str, Any] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> GridStudy:
    """Run a model at each value of one Fidelity input, and make a `grid_study` of the solutions.

    Any other Fidelity input stays at its finest.

    spacing  The input's name, if its values are sizes. Or its name and sizes: {"mesh": [0.4, 0.2, 0.1]}.
    cells    Instead, its name if its values are counts.
    dimensions, order  As for `grid_study`.
    at       Values of the uncertain inputs. By default, their means (medians, if discrete). Arrays make a study at each
             point.

    The execution options are those of `graphuq.compile`.
    """
    space = space_of(model)
    name, resolution = _resolution(space, spacing, cells)
    sizes, counts = (None, resolution) if spacing is None else (resolution, None)
    spacing_of(sizes, counts, dimensions)  # refuse before any run
    positive_number("order", order)
    columns, shape = _point(space, at)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    engines = [Engine(model.with_inputs(**{name: Fidelity([v])}), execution) for v in space.fidelities[name]]
    if len({engine.program.outputs for engine in engines}) > 1:
        raise InputError(f"The outputs change shape with {name}. Interpolate them to the same points on every grid.")
    rows, pending = [], []
    with engines[0].running(repeat=False) as first:
        for engine, value in zip(engines, space.fidelities[name], strict=True):
            running = first.share_with(engine)  # a solver that the fidelity does not reach runs once
            try:
                rows.append(running.at_rows(np.reshape(columns, (len(columns), math.prod(shape))).T))
            except PendingError as error:  # go on, so that one export holds the points of every grid
                pending.append(error)
            except EvaluationError as error:
                error.args = (f"With {name}={value!r}: {error}",)
                raise
    if pending:
        total = sum(error.count for error in pending)
        raise PendingError(
            f"{len(pending)} grids wait for {total} results. For the finest of them: {pending[-1]}", total
        )
    at_one_point = OutputLayout(engines[0].program.outputs)
    layout = OutputLayout(tuple(output._replace(shape=shape + output.shape) for output in at_one_point.outputs))
    values = np.array(
        [layout.flat(at_one_point.unflatten(row.reshape(*shape, at_one_point.size)), "The model") for row in rows]
    )
    point = [
        f"{n}={c[0]:.6g}" if np.ptp(c) == 0 else f"{n} as given" for n, c in zip(space.names, columns, strict=True)
    ]
    notes = [f"The solutions are at {display.listing(point)}."] * bool(point)
    return study_of(layout, values, sizes, counts, dimensions, order, notes)


def _resolution(space: Space, spacing: Any, cells: Any) -> tuple[str, Array]:
    if not space.fidelities:
        raise InputError("The model has no Fidelity input. Declare one, coarse to fine: cells=Fidelity([20, 40, 80]).")
    kind, given = ("cells", cells) if spacing is None else ("spacing", spacing)
    if (spacing is None) == (cells is None) or not (
        isinstance(given, str) or (isinstance(given, Mapping) and len(given) == 1)
    ):
        first = next(iter(space.fidelities))
        raise InputError(
            f"Say what one Fidelity's values are: spacing={first!r} for sizes or time steps, cells={first!r} with "
            f"dimensions= for counts, or spacing={{{first!r}: [...]}} with a size for each value."
        )
    name = given if isinstance(given, str) else next(iter(given))
    if name not in space.fidelities:
        raise InputError(f"There is no Fidelity input {name!r}. {suggestion(name, space.fidelities)}")
    values = space.fidelities[name]
    remedy = f"Give a number for each, from coarse to fine: spacing={{{name!r}: [...]}}."
    try:
        resolution = numbers(values if isinstance(given, str) else given[name], kind)
    except InputError:
        raise InputError(f"The values of {name!r} need their {kind}. {remedy}") from None
    if resolution.shape != (len(values),):
        raise InputError(f"{name!r} has {len(values)} values. {remedy}")
    if not np.all(np.diff(resolution) < 0 if kind == "spacing" else np.diff(resolution) > 0):
        raise InputError(
            f"A Fidelity runs from coarse to fine, so its {kind} must {'fall' if kind == 'spacing' else 'rise'}; not "
            f"{resolution.tolist()}. Use spacing= for sizes and cells= for counts."
        )
    return name, resolution


def _point(space: Space, at: Mapping[str, Any] | None) -> tuple[list[Array], tuple[int, ...]]:
    if not isinstance(at := {} if at is None else at, Mapping):
        raise InputError(f"at is a dict from uncertain inputs to their values, not {at!r}.")
    given = {position for name in at for position in space.positions(name)}
    others = {space.names[p]: value for p, value in enumerate(nominal_point(space, None)) if p not in given}
    return space.columns(others | {name: numbers(value, f"at[{name!r}]") for name, value in at.items()})
