"""`graphuq fit`: an expansion from a table with a row for each run."""

import argparse
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from graphuq.cli import output, table_options
from graphuq.cli.distributions import parse_distribution
from graphuq.cli.loading import ModelFiles, file_of
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import InputError
from graphuq.frontend.model import space_of
from graphuq.ir.graph import Array
from graphuq.probability import Distribution, Uniform
from graphuq.probability.space import Space
from graphuq.results.result import Result
from graphuq.tables import DataTable, read_table
from graphuq.tables.names import name_list
from graphuq.tables.numerals import looks_numeric
from graphuq.tables.runs import doubtful_first_row, is_named_counter, unnamed_counter

STATED = re.compile(r"(.+?)=\s*([\w.]+\s*\(.*)", re.DOTALL)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a text table or a workbook, with a row per run")
    stated = parser.add_mutually_exclusive_group()
    stated.add_argument(
        "--input",
        action="append",
        default=[],
        metavar="COLUMN=DISTRIBUTION",
        help="default: every other column of numbers is an input, uniform over its range",
    )
    stated.add_argument("--model", metavar="FILE[:MODEL]", help="take the inputs from this model, which is not run")
    parser.add_argument("--output", action="append", default=[], metavar="COLUMN", help="default: the last column")
    parser.add_argument("--ignore", action="append", default=[], metavar="COLUMN", help="neither input nor output")
    parser.add_argument("--degree", type=int, help="the highest total degree (default: by leave-one-out error)")
    parser.add_argument("--sparse", action=argparse.BooleanOptionalAction, help="default: unless --degree is given")
    parser.add_argument("--skip-failed", action="store_true", help="leave out runs whose output is no finite number")
    parser.add_argument("--seed", type=int, default=0, help="divides the runs for cross-validation (default: 0)")
    table_options.add_arguments(parser)
    output.add_arguments(parser)


def fit(options: argparse.Namespace) -> None:
    """Fit a polynomial chaos expansion to a table of runs, and print its statistics."""
    output.check_targets(options, [options.table, options.model and file_of(options.model)])
    with output.quiet_stdout():
        inputs = space_of(ModelFiles().model(options.model)) if options.model else _stated(options.input)
    keywords = ("ignore", "degree", "sparse", "skip_failed", "seed", "decimal", "names", "zone")
    result, unused, note = fitted(options.table, inputs, options.output, **{k: getattr(options, k) for k in keywords})
    preface = f"{note}Inputs: {name_list(result._space.names)}." + f" Not used: {name_list(unused)}." * bool(unused)
    result = result.with_groups(options.groups) if options.groups else result
    output.deliver(result, options, f"{preface}\n", unused_columns=unused)


def fitted(
    path: str,
    inputs: Space | dict[str, Distribution],
    outputs: list[str],
    *,
    ignore: Sequence[str] = (),
    degree: int | None = None,
    sparse: bool | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    decimal: str | None = None,
    names: Sequence[str] = (),
    zone: Sequence[str] = (),
) -> tuple[Result, list[str], str]:
    """Return the fit, the unused columns and a note on the header. Without a space, other columns are inputs too."""
    from graphuq.methods.regression.fit import fit_runs
    from graphuq.methods.regression.runs import checked_runs

    space, stated = (inputs, inputs.variables) if isinstance(inputs, Space) else (None, inputs)
    named = [*stated, *outputs, *ignore]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"The column {twice[0]!r} is named twice. It is an input, an output or ignored, once.")
    table = read_table(path, named, decimal=decimal, names=names).joined(zone, "Choose those to fit with --zone")
    table.refuse_summaries()
    if len(table) < 2:
        raise InputError(f"A fit needs a row for each of several runs, and {path} has {len(table)}.")
    taken = [table.heading(name) for name in named]
    others = [name for name in table.columns if name not in taken and _holds_values(table, name)]
    if not (outputs or others):
        raise InputError(f"No column of {name_list(table.columns)} is left as the output. Name one with --output.")
    outputs = outputs or [others.pop()]
    y = {name: _outputs(table, name, path, skip_failed) for name in outputs}
    x = {name: _inputs(table, name, path) for name in stated}
    guessed = {} if space else _guessed(table, others, path, alone=not stated)
    x |= guessed
    if not x:
        raise InputError(f"No column of {name_list(table.columns)} is left as an input that varies. Add one.")
    uniform = {name: Uniform(column.min(), column.max()) for name, column in guessed.items()}
    space = space or Space(stated | uniform)
    runs = checked_runs(space, x, y, skip_failed)
    if uniform:
        assumption = (
            f"No distribution is stated for {name_list(list(uniform))}, so each is taken as an input that is uniform "
            'over its range in the table. The statistics depend on that: give --input "COLUMN=Normal(100, 10)" or the '
            "like, or --output or --ignore for a column that is not an input."
        )
        runs = replace(runs, diagnostics=[Diagnostic(Code.ASSUMED_DISTRIBUTION, assumption), *runs.diagnostics])
    if doubt := doubtful_first_row(table):
        runs = replace(runs, diagnostics=[Diagnostic(Code.DOUBTFUL_RUN, doubt), *runs.diagnostics])
    used = [table.heading(name) for name in (*x, *y)]
    result = fit_runs(Path(path).name, space, runs, degree, sparse, seed)
    return result, [name for name in table.columns if name not in used], table_options.header_note(table)


def _stated(entries: list[str]) -> dict[str, Distribution]:
    stated = {}
    for entry in entries:
        if not (match := STATED.fullmatch(entry)):
            raise InputError(f'--input takes COLUMN=DISTRIBUTION, as in "speed=Normal(100, 10)"; not {entry!r}.')
        if (name := match[1].strip()) in stated:
            raise InputError(f"--input is given twice for {name!r}. Keep one.")
        try:
            stated[name] = parse_distribution(match[2])
        except InputError as error:
            raise InputError(f"The input {name!r}: {error}") from None
    return stated


def _holds_values(table: DataTable, name: str) -> bool:
    """A column whose cells begin with digits counts, so that a unit or an odd format raises an error."""
    filled = [text for text in table.text(name) if text.strip()]
    if is_named_counter(table, name) or not filled:
        return not filled and name == table.columns[-1]  # an output that was never filled in
    return any(map(looks_numeric, filled)) or all(re.match(r"\W{0,2}\d[\d.,]*\s*(?!.*\d)", text) for text in filled)


def _guessed(table: DataTable, names: list[str], path: str, alone: bool) -> dict[str, Array]:
    """Leave out what never varies, and a first column that only counts the rows."""
    columns = {name: column for name in names if np.ptp(column := _inputs(table, name, path)) > 0}
    if len(columns) > alone and (counter := unnamed_counter(table)):
        columns.pop(counter, None)
    return columns


def _inputs(table: DataTable, name: str, path: str) -> Array:
    values = table.numbers(name)
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(
            f"{path}, row {table.lines[row]}, column {name!r} is {values[row]}. Correct or remove the row."
        )
    return values


def _outputs(table: DataTable, name: str, path: str, skip_failed: bool) -> Array:
    """A failed run has a blank, NaN or infinity, or with --skip-failed any word or error value."""
    values = np.full(len(table), math.nan)
    for row, text in enumerate(table.text(name)):
        if not skip_failed or re.search(r"\d", re.sub(r"#\S+", "", text)):
            values[row] = math.nan if (value := table.number(name, row)) is None else value
        if not (skip_failed or math.isfinite(values[row])):
            raise InputError(
                f"{path}, row {table.lines[row]}, column {name!r} is {text.strip() or 'blank'}. Repeat that "
                "run, or leave out all such runs with --skip-failed."
            )
    return values
