"""Solvers that graphuq cannot run: their pending points go out as a table, and their results come back in one."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graphuq import display
from graphuq.errors import InputError, warn
from graphuq.files import FilePath
from graphuq.solvers.run import RunError, Solver
from graphuq.solvers.store import OFFLINE_SECONDS, OfflineRun, Store, run_id
from graphuq.spelling import spelled
from graphuq.tables import DataTable, read_table, write_table

ROUNDING = 5e-6  # a spreadsheet may save as few as six digits
SPREAD_SHARE = 1e-4  # but an input may change by no more than this share of its range over the points


class Offline(Solver):
    """A solver that you run by hand, known to the store by its `name`. Pass it to `external`.

    A study then stops with a PendingError, until its points' results are imported.
    """

    usual_seconds = OFFLINE_SECONDS

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"An offline solver needs a name, not {name!r}.")
        self.name = name

    def identity(self) -> list[Any]:
        return ["offline", self.name]

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        raise RunError(f"{self.name} is an offline solver, so it has values only in a study with store=.")


def _alike(runs: Sequence[OfflineRun], other: OfflineRun) -> list[OfflineRun]:
    """Return the runs that go in one table with another."""
    key = other.identity, list(other.inputs), other.outputs
    return [run for run in runs if (run.identity, list(run.inputs), run.outputs) == key]


def check_absent(path: FilePath) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and may hold results. Choose another name, or delete it first.")


def has_offline_runs(store: FilePath, solver: str | None) -> bool:
    """Tell whether an export is about an offline solver: one of this name, or any if no other has the name."""
    with closing(Store(store, create=False)) as opened:
        offline = {run.identity: run.solver for run in opened.offline_runs()}
        others = {
            text for identity, name, _ in opened.solvers() if identity not in offline for text in (identity, name)
        }
    return bool(offline) and (solver in offline.values() or solver not in others)


def export_pending(store: FilePath, path: FilePath, *, solver: str | None = None) -> int:
    """Write an offline solver's pending points as CSV, with empty columns for its outputs. Return their number.

    path    The file to write, which must not exist.
    solver  The solver's name. By default, the one at which a study last stopped.
    """
    with closing(Store(store, create=False)) as opened:
        pending = [run for run in opened.offline_runs() if run.result is None]
    chosen = [run for run in pending if solver in (None, run.solver)]
    if not chosen:
        others = f" Points are pending for: {', '.join(sorted({run.solver for run in pending}))}." * bool(pending)
        others = others or " For its finished runs, use --finished (export_runs)."
        raise InputError(f"{store} has no pending points{f' for {solver!r}' if solver else ''}.{others}")
    check_absent(path)
    runs, last = _alike(chosen, chosen[-1]), chosen[-1]
    rows = [[run_id(run.key), *run.inputs.values(), *[None] * len(run.outputs)] for run in runs]
    write_table(path, ["id", *last.inputs, *last.outputs], rows)
    return len(runs)


@dataclass(frozen=True)
class Imported:
    """How many results were stored, and what is wrong with the others, by id."""

    stored: int
    missing: list[str] = field(default_factory=list)  # still pending: not in the table, or left blank
    repeated: list[str] = field(default_factory=list)  # in several rows; stored only if those agree
    altered: list[str] = field(default_factory=list)  # its inputs are not the exported ones
    unknown: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    conflicting: list[str] = field(default_factory=list)  # another result is stored already
    details: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return spelled("\n".join([f"Stored {self.stored} results.", *map(display.printable, self.details)]))


def import_results(store: FilePath, path: FilePath, *, decimal: str | None = None, replace: bool = False) -> Imported:
    """Read an offline solver's results into the store, matching rows by id. Invalid rows are listed and skipped.

    path     The table of results.
    decimal  "." or ",", for a table whose numbers are ambiguous.
    replace  Let a row overwrite a stored result.
    """
    with closing(Store(store, create=False)) as opened:
        runs = opened.offline_runs()
        by_id, table = {run_id(run.key): run for run in runs}, read_table(path, ["id"], decimal=decimal)
        rows = defaultdict(list)
        for row, text in enumerate(table.text("id")):
            rows[text.lower()].append(row)
        if not (known := [by_id[name] for name in rows if name in by_id]):
            raise InputError(
                f"No id in {path} is that of an offline run in {store}. Is it the store that they came from?"
            )
        same_table = _alike(runs, known[0])
        table = read_table(path, ["id", *known[0].outputs], decimal=decimal)
        for row in rows.pop("id", ()):  # tables that were joined end to end
            if any(table.text(label)[row].casefold() != label.casefold() for label in known[0].outputs):
                raise InputError(
                    f"{path}, row {table.lines[row]} is a second header, with other columns than the first. "
                    "Import each part as a file of its own."
                )
        check = _ImportCheck(table, same_table, replace)
        for name, positions in rows.items():
            check.read_run(name, positions)
        opened.complete(check.results)
    report = check.report()
    if report.details:
        warn(str(report))
    return report


class _ImportCheck:
    def __init__(self, table: DataTable, runs: list[OfflineRun], replace: bool) -> None:
        self.table, self.runs, self.replace = table, {run_id(run.key): run for run in runs}, replace
        self.results: dict[bytes, Any] = {}
        self.faults: dict[str, dict[str, str]] = defaultdict(dict)
        self.inputs = [label for label in runs[0].inputs if label in table]
        self.texts = {label: table.text(label) for label in self.inputs}
        numbers = {
            label: [r.inputs[label] for r in runs if not isinstance(r.inputs[label], str)] for label in self.inputs
        }
        self.spreads = {label: max(xs, default=0) - min(xs, default=0) for label, xs in numbers.items()}

    def read_run(self, name: str, rows: list[int]) -> None:
        where = f"row{'s' * (len(rows) > 1)} {', '.join(str(self.table.lines[row]) for row in rows)}"
        if (run := self.runs.get(name)) is None:
            self.faults["unknown"][name] = f"{where}: {'not an id of this solver' if name else 'its id is blank'}"
            return
        try:
            changes = [change for row in rows for change in self._changes(run, row)]
            found = {self._outputs(run, row) for row in rows} - {None}
        except InputError as error:
            self.faults["unreadable"][name] = str(error)
            return
        if len(rows) > 1:
            self.faults["repeated"][name] = (
                f"{where}, which {'differ, so none is stored' if len(found) > 1 else 'agree'}"
            )
        if changes:
            self.faults["altered"][name] = f"{where}: {changes[0]}"
        elif len(found) == 1:
            values = np.array(found.pop())
            if run.result is None or self.replace:
                self.results[run.key] = values
            elif not np.allclose(values, run.result, rtol=ROUNDING, atol=0):
                self.faults["conflicting"][name] = f"{where}: {run.result.tolist()} is stored; replace overwrites it"

    def _changes(self, run: OfflineRun, row: int) -> list[str]:
        changes = []
        for label in self.inputs:
            exported = run.inputs[label]
            if isinstance(exported, str):
                same = self.texts[label][row].casefold() == exported.strip().casefold()
            else:
                value, share = self.table.number(label, row), SPREAD_SHARE * self.spreads[label] or math.inf
                allowed = min(ROUNDING * abs(exported), max(share, 1e-14 * abs(exported)))
                same = value is not None and (value == exported or abs(value - exported) <= allowed)
            if not same:
                changes.append(f"{label} is {self.texts[label][row] or 'blank'}, but was exported as {exported}")
        return changes

    def _outputs(self, run: OfflineRun, row: int) -> tuple[Any, ...] | None:
        values = [self.table.number(label, row) for label in run.outputs]
        if all(value is None for value in values):
            return None
        for label, value in zip(run.outputs, values, strict=True):
            if value is None or math.isnan(value):
                fault = "blank" if value is None else "NaN; to mark a failed run, write the external's failure_value"
                raise InputError(f"row {self.table.lines[row]}: {label} is {fault}")
        return tuple(values)

    def report(self) -> Imported:
        faulty = {name for ids in self.faults.values() for name in ids}
        waiting = [name for name, run in self.runs.items() if run.result is None and run.key not in self.results]
        details = [
            f"{kind.capitalize()}: {name} ({why})" for kind, ids in self.faults.items() for name, why in ids.items()
        ]
        if missing := [name for name in waiting if name not in faulty]:
            details.append(f"Missing: {display.listing(missing, 40)}")
        return Imported(
            len(self.results), missing, details=details, **{kind: list(ids) for kind, ids in self.faults.items()}
        )
