"""A Result as paragraphs and tables, for the terminal, Jupyter and the report."""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from graphuq import display
from graphuq.diagnostics import Topic
from graphuq.display import Block, Table
from graphuq.errors import GraphUQWarning, NotComputedError
from graphuq.frontend.program import Output
from graphuq.limits import format_count
from graphuq.results import failures, reliability
from graphuq.results.designs import design_tables
from graphuq.results.expansion import UNSEEN_SHARE
from graphuq.results.fields import ResultFields
from graphuq.results.statistics import Statistics

MOST_COMPONENTS, MOST_INPUTS = 12, 20
UNEQUAL_SPREADS = 10  # a ratio of stds at which the smaller has under 1% of the weight in aggregated indices
MOMENTS = {"mean": "Mean", "mean_error": "± error", "std": "Std", "std_error": "± error"}
MOMENTS |= {"skewness": "Skewness", "kurtosis": "Kurtosis", "unexplained_variance": "Variance left out"}


def by_output(result: ResultFields, field: str, interval: bool = False) -> list[Any] | None:
    """Return a field, or its 95% interval, for each output; None if it was not computed. It gives no warning."""
    try:
        with warnings.catch_warnings(action="ignore", category=GraphUQWarning):
            value = result.interval(field) if interval else getattr(result, field)
    except NotComputedError:
        return None
    return [value] if result._outputs[0].name is None else list(value.values())


def component_labels(output: Output) -> Iterator[tuple[tuple[int, ...], str]]:
    return ((index, output.label + (str(list(index)) if index else "")) for index in np.ndindex(output.shape))


def warnings_of(result: ResultFields) -> list[str]:
    return [*result.warnings, *result._messages(Topic.INDICES)]


def shape_warnings(result: ResultFields) -> list[str]:
    """A summary has these as notes, since it shows skewness and kurtosis without being asked for them."""
    with suppress(NotComputedError):
        return result._messages(Topic.SHAPE)
    return []


def notes(result: ResultFields) -> list[str]:
    expanded = result._space.variables.items() if isinstance(result._statistics[0], Statistics) else ()
    found = [f"{name} is {d.note}." for name, d in expanded if d.note][:MOST_INPUTS]
    for output, statistics in zip(result._outputs, result._statistics, strict=True):
        if result._has_moments and statistics.constant.any():
            subject = output.label if statistics.constant.all() else f"part of {output.label}"
            found.append(f"{subject} is constant, so it has no variance to share out and its indices are NaN.")
    if _has_unequal_elements(result):
        found.append(
            "Indices of the whole output weigh its elements by their variances, which differ widely. "
            "sobol_total has each element's. Return a dict to list separate quantities apart."
        )
    return found + shape_warnings(result)


def _has_unequal_elements(result: ResultFields) -> bool:
    """A model that returns a short tuple often means separate quantities, in different units."""
    output = result._outputs[0]
    if not (result._has_moments and output.name is None and 1 < output.size <= MOST_COMPONENTS):
        return False
    std = result._statistics[0].std
    return 0 < np.min(std) < np.max(std) / UNEQUAL_SPREADS and bool(by_output(result, "sobol_total_aggregated"))


def blocks(result: ResultFields) -> list[Block]:
    cost, (title, *lines) = result.cost, result._headline or [result.method]
    if cost.naive_operations:
        lines.append(
            f"Cost: {format_count(cost.operations)} operations for {format_count(cost.points)} points"
            + f", against {format_count(cost.naive_operations)} point by point"
            * (cost.operations <= cost.naive_operations)
        )
    lines += [
        f"Runs of {name}: {cost.external_calls.get(name, 0):,}"
        + (f", and {cost.reused_calls[name]:,} from the store" if name in cost.reused_calls else "")
        for name in cost.external_calls | cost.reused_calls
    ]
    heading = "\n".join(map(display.printable, [f"{result._name}: {title}", *lines]))
    tables = *statistics_blocks(result, MOST_COMPONENTS), *indices_tables(result, MOST_INPUTS)
    designs, remarks = design_tables(result, MOST_INPUTS), display.remarks(notes(result), warnings_of(result))
    return [heading, *designs, *tables, failures.summary(result), remarks]


def statistics_blocks(result: ResultFields, most: int) -> list[Block]:
    return [_moments_table(result, most)] if result._has_moments else reliability.blocks(result, most)


def _moments_table(result: ResultFields, most: int) -> Table:
    columns = {field: values for field in MOMENTS if (values := by_output(result, field)) is not None}
    rows = []
    for position, output in enumerate(result._outputs):
        for index, label in itertools.islice(component_labels(output), most):
            row = {field: np.asarray(column[position])[index] for field, column in columns.items()}
            rows.append([label, *(_cell(field, row) for field in row)])
        rows += [[f"… {output.size - most} more"]] * (output.size > most)
    return Table(["Output", *(MOMENTS[field] for field in columns)], rows)


def _cell(field: str, row: dict[str, Any]) -> str:
    value, error = row[field], row.get(f"{field}_error", 0.0)
    if field == "mean" and 0 < row["std"] < 1e-5 * abs(value):  # a large offset must not hide the digits that vary
        return display.rounded(value, max(error, 1e-3 * row["std"]), 16)
    if field in ("skewness", "kurtosis"):
        return f"{round(value, 4) + 0.0:.4f}"
    return display.rounded(value, error, 9) if field in ("mean", "std") else f"{value:.1e}" if value else "0"


def indices_tables(result: ResultFields, most: int) -> list[Block]:
    tables = _indices_table(result, most, "sobol", "Input"), _indices_table(result, most, "sobol_group", "Group")
    return [table for table in tables if table]


def _indices_table(result: ResultFields, most: int, prefix: str, heading: str) -> Block:
    found = {kind: by_output(result, f"{prefix}_{kind}_aggregated") for kind in ("first", "total")}
    columns = {f"Sobol {kind}": values for kind, values in found.items() if values}
    rows = []
    for output, *indices in zip(result._outputs, *columns.values(), strict=True) if columns else ():
        names = sorted(indices[-1], key=lambda name: -np.nan_to_num(round(indices[-1][name], 9)))
        label = output.label + " (all)" * bool(output.shape)
        rows += [[label * (n == names[0]), n, *(_index(shares[n]) for shares in indices)] for n in names[:most]]
        rows += [["", f"… {len(names) - most} more"]] * (len(names) > most)
    return Table(["Output", heading, *columns], rows, (0, 1)) if rows else ""


def _index(share: Any) -> str:
    text = "0" if abs(share) < UNSEEN_SHARE else f"{share:.1e}" if abs(share) < 1e-3 else f"{share:.4f}"
    return text + (f" ± {share.error:.2g}" if 0 < getattr(share, "error", 0) < math.inf else "")
