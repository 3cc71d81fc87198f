"""Reads the runs that a user brings as dicts, data frames or arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphuq.diagnostics import Code, Diagnostic
from graphuq.display import listing
from graphuq.errors import InputError
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array
from graphuq.probability.space import suggestion


def by_name(data: Any) -> dict[Any, Any] | None:
    """Accept a dict, a data frame or a structured array."""
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return {name: data[name] for name in getattr(data, "columns", data)}
    names = data.dtype.names if isinstance(data, np.ndarray) else None
    return {name: data[name] for name in names} if names else None


def separated(x: Any, y: Any) -> tuple[Any, Any]:
    """One table may hold both. Then y names its outputs or is some of its columns, and they are taken out of x."""
    if hasattr(x, "iloc") and hasattr(y, "iloc") and len(x) == len(y) and not x.index.equals(y.index):
        raise InputError(
            "x and y have different pandas indices, so their rows may not be the same runs. Align them with "
            "y.loc[x.index], or pass y.to_numpy() to match rows by position."
        )
    if (named := by_name(x)) is None:
        return x, y
    names = [y] if isinstance(y, str) else y
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        for missing in (name for name in names if name not in named):
            raise InputError(f"x has no column {missing!r} to be the output. {suggestion(missing, map(str, named))}")
        y = named[y] if isinstance(y, str) else {name: named[name] for name in names}
    else:
        columns = by_name(y) or {getattr(y, "name", None): y}
        names = [n for n, column in columns.items() if n in named and _same(named[n], column)]
    return {name: column for name, column in named.items() if name not in names}, y


def _same(a: Any, b: Any) -> bool:
    first, second = np.asarray(a), np.asarray(b)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def run_values(label: str, given: Any, count: int) -> Array:
    try:
        if np.asarray(given).dtype.kind in "cUSMm":
            raise TypeError
        array: Array = np.ma.asarray(given, float).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be real numbers, with one row of the same shape for each run.") from None
    if array.shape[:1] != (count,) or array.size == 0:
        remedy = "Transpose it." if array.shape[-1:] == (count,) else "Give one row for each."
        raise InputError(f"x has {count} runs, but {label} has the shape {array.shape}. {remedy}")
    return array


def finished_outputs(
    y: Any, count: int, skip_failed: bool
) -> tuple[list[Output], list[Array], Array, list[Diagnostic]]:
    """Return the outputs, their values by run and component, a mask of the finished runs, and any diagnostic."""
    named = by_name(y)
    if named is not None and not (named and all(isinstance(name, str) for name in named)):
        raise InputError(f"y is an array, or a dict of arrays with strings as keys; it has the keys {list(named)}.")
    given: dict[Any, Any] = {None: y} if named is None else named
    arrays = {
        name: run_values("y" if name is None else f"y[{name!r}]", column, count) for name, column in given.items()
    }
    outputs = [Output(name, array.shape[1:]) for name, array in arrays.items()]
    values = [array.reshape(count, -1) for array in arrays.values()]
    failures = [~np.isfinite(rows).all(axis=1) for rows in values]
    failed = np.any(failures, axis=0)
    if not failed.any():
        return outputs, values, ~failed, []
    labels = listing([output.label for output, mask in zip(outputs, failures, strict=True) if mask.any()])
    cause = f"{failed.sum()} of {len(failed)} runs have no finite value of {labels}"
    if (~failed).sum() < 2:
        raise InputError(f"{cause}, which leaves nothing to fit. Check the runs.")
    if not skip_failed:
        raise InputError(
            f"{cause}, the first at index {np.argmax(failed)}. Repeat them, or leave them out with skip_failed=True."
        )
    message = f"{cause}, and are left out. If their failure depends on the inputs, the statistics are biased."
    return outputs, values, ~failed, [Diagnostic(Code.FAILED_RUNS, message)]
