"""A Result as JSON, and its tables as CSV files and data frames."""

import json
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from graphuq.diagnostics import Topic
from graphuq.errors import GraphUQError, InputError, NotComputedError
from graphuq.files import FilePath, replacing
from graphuq.frontend.program import unflatten
from graphuq.ir.graph import Array
from graphuq.probability.space import suggestion
from graphuq.results import failures, reliability, summary
from graphuq.results.fields import ResultFields
from graphuq.results.listing import terms_of
from graphuq.results.summary import component_labels

JSON_VERSION = 1
SMALLEST = 1e-12  # of the standard deviation: rounding noise
INDICES, GROUP_INDICES = ("sobol_first", "sobol_total"), ("sobol_group_first", "sobol_group_total")
Rows = tuple[list[str], list[list[Any]]]


def to_json(result: ResultFields, path: FilePath | None = None) -> str:
    """Return the statistics, settings, cost and warnings as JSON, and write them to `path` if one is given."""
    text = json_text(as_json(result))
    if path is not None:
        with replacing(path, "utf-8") as file:
            file.write(text + "\n")
    return text


def as_json(result: ResultFields) -> dict[str, Any]:
    """Fields are shaped like the model's outputs, as in the Result. Intervals are at 95%."""
    data = {"format_version": JSON_VERSION, "model": result._name, "method": result.method, "settings": result.settings}
    for field in (*summary.MOMENTS, "variance", *INDICES, *GROUP_INDICES):
        if (values := summary.by_output(result, field)) is not None:
            data[field] = unflatten(result._outputs, values)
    for field in ("mean", "std", "variance", *INDICES, *GROUP_INDICES):
        if (values := summary.by_output(result, field, interval=True)) is not None:
            data[f"{field}_interval"] = unflatten(result._outputs, values)
    data |= reliability.fields_of(result) | {
        "cost": _public(vars(result.cost)),
        "warnings": [*summary.warnings_of(result), *summary.shape_warnings(result)],
    }
    data |= {"inputs": {name: repr(d) for name, d in result._space.variables.items()}, "versions": result.versions}
    return _plain(data | {name: value for name, value in _public(result._details).items() if name not in data})


def _public(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name[0] != "_"}


def json_text(data: Any) -> str:
    """NaN and infinity become null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else repr(value)


def to_csv(result: ResultFields, path: FilePath, table: str = "statistics", *, smallest: float = SMALLEST) -> None:
    """Write a `table` to `path`. NaN is a blank cell.

    The table is "statistics", "sobol", "sobol_groups", "coefficients", "history", "fidelities", "failures" or
    "design_points". Coefficients below `smallest` times the output's std are left out.
    """
    from graphuq.tables import write_table

    header, rows = table_of(result, table, smallest)
    write_table(path, header, ([None if cell != cell else cell for cell in row] for row in rows))


def to_pandas(result: ResultFields, table: str = "statistics", *, smallest: float = SMALLEST) -> Any:
    """Return a DataFrame. `table` and `smallest` are as for `to_csv`."""
    try:
        import pandas
    except ImportError:
        raise GraphUQError("to_pandas needs pandas. Install it with `pip install pandas`, or use to_csv.") from None
    header, rows = table_of(result, table, smallest)
    return pandas.DataFrame(rows, columns=header)


def table_of(result: ResultFields, name: str, smallest: float = SMALLEST) -> Rows:
    tables: dict[str, Callable[[ResultFields], Rows]] = {
        "statistics": _statistics if result._has_moments else reliability.statistics_table,
        "sobol": lambda _: _indices(_, INDICES, "input"),
        "sobol_groups": lambda _: _indices(_, GROUP_INDICES, "group"),
        "coefficients": lambda _: _coefficients(_, smallest),
        "history": _history,
        "fidelities": _fidelities,
        "failures": failures.table,
        "design_points": reliability.design_points_table,
    }
    if not isinstance(name, str) or name not in tables:
        raise InputError(f"There is no table {name!r}. {suggestion(name, tables)}")
    return tables[name](result)


def _statistics(result: ResultFields) -> Rows:
    fields = ("mean", "mean_error", "std", "std_error", "variance", "skewness", "kurtosis", "unexplained_variance")
    columns = {field: values for field in fields if (values := summary.by_output(result, field)) is not None}
    if "skewness" in columns:
        result._warn_about(Topic.SHAPE)
    return ["output", *columns], [
        [label, *(float(np.asarray(values[position])[index]) for values in columns.values())]
        for position, output in enumerate(result._outputs)
        for index, label in component_labels(output)
    ]


def _indices(result: ResultFields, fields: tuple[str, str], heading: str) -> Rows:
    getattr(result, fields[0])  # raises if there are no indices, and issues their warnings
    columns, units = {}, result._units(fields[0])
    for field in fields:
        if (values := summary.by_output(result, field)) is not None:
            columns[field] = values
        if (intervals := summary.by_output(result, field, interval=True)) is not None:
            for end in ("lower", "upper"):
                columns[f"{field}_{end}"] = [
                    {k: getattr(ends, end) for k, ends in by_unit.items()} for by_unit in intervals
                ]
    return ["output", heading, *columns], [
        [label, unit, *(float(np.asarray(values[position][unit])[index]) for values in columns.values())]
        for position, output in enumerate(result._outputs)
        for index, label in component_labels(output)
        for unit in units
    ]


def listed_terms(result: ResultFields, smallest: float) -> list[list[tuple[Array, Array]]]:
    """Return degrees and coefficients, by output and component."""
    if isinstance(smallest, bool) or not (isinstance(smallest, Real) and 0 <= smallest < 1):
        raise InputError(f"smallest is a share of the standard deviation, from 0 up to 1; not {smallest!r}.")
    count = len(result._space.names)
    return [[terms_of(e, c, count, smallest) for c in range(len(e.mean))] for e in result._expansions]


def _coefficients(result: ResultFields, smallest: float) -> Rows:
    return ["output", "coefficient", *(f"degree of {name}" for name in result._space.names)], [
        [label, coefficient, *degrees]
        for output, components in zip(result._outputs, listed_terms(result, smallest), strict=True)
        for (_, label), (terms, coefficients) in zip(component_labels(output), components, strict=True)
        for degrees, coefficient in zip(terms.tolist(), coefficients.tolist(), strict=True)
    ]


def _history(result: ResultFields) -> Rows:
    columns = {name: values for name, values in result._history.items() if np.ndim(values) == 1}
    return list(columns), [list(row) for row in zip(*(np.asarray(v).tolist() for v in columns.values()), strict=True)]


def _fidelities(result: ResultFields) -> Rows:
    if not (entries := result._details.get("fidelities")):
        raise NotComputedError(f"{result.method} has a single fidelity. Use misc or mfmc.")
    names = list(dict.fromkeys(name for entry in entries for name in entry))
    names = [name for name in names if all(isinstance(entry.get(name), Real | str | None) for entry in entries)]
    return names, [[entry.get(name) for name in names] for entry in entries]
