"""`rank_indices`: main Sobol indices from a table of runs that the user already has."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.checks import whole_number
from graphuq.compiler import Cost, component_slices, group_sums
from graphuq.diagnostics import issue
from graphuq.display import listing
from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.methods.sampling.designs import random_design
from graphuq.methods.sampling.diagnostics import diagnose_runs, heavy_tailed_output
from graphuq.methods.sampling.estimators import Estimator
from graphuq.methods.sampling.ranks import check_rank_limits, rank_estimates
from graphuq.methods.sampling.segments import Sums, scaling_of
from graphuq.methods.sampling.study import by_output
from graphuq.methods.tabular import by_name, finished_outputs, run_values, separated
from graphuq.probability import Empirical
from graphuq.probability.space import Space
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result
from graphuq.results.tails import Sample
from graphuq.solvers.layout import element_labels
from graphuq.tables import read_table
from graphuq.tables.runs import is_named_counter, unnamed_counter


def rank_indices(
    x: Any,
    y: Any,
    *,
    inputs: Sequence[str] | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    decimal: str | None = None,
) -> Result:
    """Estimate first-order Sobol indices, moments and tails from existing runs, which must be a random sample.

    x            The runs: columns by name, a data frame, or the path of a table.
    y            The outputs: an array with a row per run, a dict of such arrays, or names of columns of `x`.
    inputs       The columns to use. By default all the others, except a file's counters, such as `run` or `eval_id`.
    skip_failed  Leave out runs whose output is NaN or infinite, which are otherwise an error.
    seed         Of the random order of tied values.
    decimal      "." or ",", for a table whose numbers are ambiguous.
    """
    seed, inputs = whole_number("seed", seed, 0), [inputs] if isinstance(inputs, str) else inputs
    if not (inputs is None or np.iterable(inputs)):
        raise InputError(f"inputs lists the names of columns, not {inputs!r}.")
    if isinstance(x, str | os.PathLike):
        x, y = _read(x, y, inputs, decimal)
    x, y = separated(x, y)
    names, columns = _columns(x, inputs)
    outputs, flat, kept, diagnostics = finished_outputs(y, columns.shape[1], skip_failed)
    # Shuffle the rows: ties keep their order, and the file may be sorted by an input or by the output.
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(kept))
    columns, values, slices = columns[:, rows], np.hstack(flat)[rows], component_slices(outputs)
    varying = np.ptp(columns, axis=1) > 0
    if not varying.any():
        raise InputError("No input varies from run to run, so none has an index. Check the columns.")
    check_rank_limits(len(rows), len(names), values.shape[1])
    space = Space({n: Empirical(c) if v else float(c[0]) for n, c, v in zip(names, columns, varying, strict=True)})

    design, block = random_design(len(rows), seed), values.T.copy()[None, None]
    scaling = scaling_of(block)
    standardised = scaling.standardised(block)
    sums = Sums(design, 1, scaling, group_sums(block, scaling.centre, scaling.scale, design.edges[:-1]))
    estimator = Estimator([sums], np.ones((1, 1)), slices)
    estimates, variance = estimator.estimates()
    units, weights = list(columns[varying, None]), estimator.quadratic * ~estimator.constant
    estimates["sobol_first"] = rank_estimates(units, [standardised[0, 0]], weights, variance, estimator.pooled)
    shape = estimator.shape()
    statistics = by_output(estimates, slices, [Sample(values[:, part]) for part in slices], shape)

    diagnostics += diagnose_runs(space.names, columns[varying])
    for output, part in zip(outputs, slices, strict=True):
        diagnostics += heavy_tailed_output(output, shape[1, part], ~estimator.constant[part], len(rows))
    issue(diagnostics)
    headline = [f"rank indices from {len(rows):,} runs", "± is one standard error"]
    headline += [f"The same in every run, and so left out: {listing(list(space.fixed))}"] * bool(space.fixed)
    settings, cost = {"seed": seed, "skip_failed": skip_failed}, Cost(len(rows), 0, 0, 0, 0, {}, {}, {})
    found = statistics, settings, cost, diagnostics, headline
    return Result("runs", "rank_indices", space, outputs, *found, error_kind=ErrorKind.SAMPLE, from_table=True)


def _read(path: Any, y: Any, inputs: Sequence[str] | None, decimal: str | None) -> tuple[dict[str, Array], Any]:
    outputs = [y] if isinstance(y, str) else y
    if not (isinstance(outputs, list | tuple) and outputs and all(isinstance(name, str) for name in outputs)):
        raise InputError("With the path of a table, y names its output column, or is a list of such names.")
    table = read_table(path, [*outputs, *(inputs or ())], decimal=decimal).joined((), "Keep one in the file")
    values = {name: np.array([table.number(name, row) for row in range(len(table))], float) for name in outputs}
    taken = [table.heading(name) for name in outputs]
    names = [name for name in table.columns if name not in taken] if inputs is None else inputs
    if inputs is None:
        counter = unnamed_counter(table)
        names = [name for name in names if name != counter and not is_named_counter(table, name)] or names
    try:
        return {name: table.numbers(name) for name in names}, values[y] if isinstance(y, str) else values
    except InputError as error:
        raise InputError(f"{error}{' To leave a column out, name the others with inputs=.' * (not inputs)}") from None


def _columns(x: Any, inputs: Sequence[str] | None) -> tuple[list[str], Array]:
    """Return the variables' names, and their values by variable and run."""
    named = by_name(x)
    named = {"x": x} if named is None else {str(name): column for name, column in named.items()}
    if missing := [name for name in inputs or () if name not in named]:
        raise InputError(f"x has no column {missing[0]!r}. It has {listing(list(named))}.")
    if not (chosen := list(named if inputs is None else dict.fromkeys(inputs))):
        raise InputError("There is no input. x maps each input's name to its column.")
    if (count := len(named[chosen[0]]) if np.iterable(named[chosen[0]]) else 0) < 2:
        raise InputError(f"Each column of x needs one value per run, and {chosen[0]!r} has fewer than two.")
    arrays = {name: run_values(f"x[{name!r}]", named[name], count) for name in chosen}
    names = [label for name, array in arrays.items() for label in element_labels(name, array.shape[1:])]
    columns = np.vstack([array.reshape(count, -1).T for array in arrays.values()])
    if len(set(names)) < len(names):
        raise InputError("Two inputs have the same name, one of them as a component of a vector. Rename one.")
    for variable, row in np.argwhere(~np.isfinite(columns))[:1]:
        raise InputError(
            f"{names[variable]!r} is {columns[variable, row]} at index {row}. Correct or remove such runs."
        )
    return names, columns
