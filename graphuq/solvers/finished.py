"""A store's finished runs: writing them out as a table, and dropping bad ones."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from graphuq import display
from graphuq.errors import InputError, warn
from graphuq.files import FilePath
from graphuq.solvers.layout import element_labels
from graphuq.solvers.offline import check_absent
from graphuq.solvers.store import FinishedRun, Store, StoredCall, run_id, run_key
from graphuq.tables import write_table


def export_runs(store: FilePath, path: FilePath, *, solver: str | None = None) -> int:
    """Write a solver's finished runs as CSV: an id, the inputs and the outputs. Return their number.

    path    The file to write, which must not exist.
    solver  The solver's name or identity, if the store has several.
    """
    with closing(Store(store, create=False)) as opened:
        runs = list(_with_calls(opened, _chosen_identity(opened, solver)))
    check_absent(path)
    ids, (inputs, outputs) = (
        [run_id(run.key) for run, _ in runs],
        zip(*(_cells(run, call) for run, call in runs), strict=True),
    )
    input_labels, output_labels = (list({label: 0 for row in rows for label in row}) for rows in (inputs, outputs))
    rows = (
        [name, *map(given.get, input_labels), *map(result.get, output_labels)]
        for name, given, result in zip(ids, inputs, outputs, strict=True)
    )
    write_table(path, _distinct(["id", *input_labels, *output_labels]), rows)
    if unnamed := sum(call is None and run.description is None for run, call in runs):
        warn(
            f"{unnamed} runs were stored without names, so their columns are numbered, and fixed arguments such as a "
            "fidelity are not shown. To name them, run their study with the store again; it repeats no finished run."
        )
    return len(runs)


def drop_runs(store: FilePath, ids: str | Iterable[str]) -> int:
    """Remove the runs with these `ids`, from an export, so that a study makes them again. Return their number.

    If an id is unknown, nothing is removed. An offline solver's run becomes pending again.
    """
    listed = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"A run's id is a string such as 'run-3f2a9c01d4e5b677', from export_runs; not {ids!r:.80}.")
    wanted = {str(name).strip().lower() for name in listed}
    with closing(Store(store, create=False)) as opened:
        every = (pair for identity, _, _ in opened.solvers() for pair in _with_calls(opened, identity))
        chosen = [(run, call) for run, call in every if run_id(run.key) in wanted]
        if unknown := sorted(wanted - {run_id(run.key) for run, _ in chosen}):
            raise InputError(
                f"{store} has no finished run {display.listing(list(map(repr, unknown)))}, so nothing was dropped. "
                "`graphuq export --finished` (export_runs) lists the ids."
            )
        outputs = [run_key(call.output_prefix, run.arguments) for run, call in chosen if call and call.output_prefix]
        opened.drop([run.key for run, _ in chosen], outputs)
    return len(chosen)


def _chosen_identity(store: Store, solver: str | None) -> str:
    if not (solvers := store.solvers()):
        raise InputError(f"{store.path} has no finished runs.")
    chosen = [row for row in solvers if row[0] == solver] or [row for row in solvers if solver in (None, row[1])]
    if len(chosen) != 1:
        problem = "runs of several solvers" if chosen else f"no finished runs of {solver!r}"
        rows = "".join(f"\n  {name}, identity {identity}: {count} runs" for identity, name, count in chosen or solvers)
        raise InputError(
            f"{store.path} has {problem}. Give --solver (solver=) a name or an identity. The latest is last:{rows}"
        )
    return chosen[0][0]


def _with_calls(store: Store, identity: str) -> Iterator[tuple[FinishedRun, StoredCall | None]]:
    """A run's key tells which call it belongs to, even if it was stored before that call was recorded."""
    calls = store.calls(identity)
    for run in store.finished_runs(identity):
        place = next((i for i, call in enumerate(calls) if run_key(call.prefix, run.arguments) == run.key), None)
        if place:
            calls.insert(0, calls.pop(place))  # the next run is likely to be of the same call
        yield run, None if place is None else calls[0]


def _cells(run: FinishedRun, call: StoredCall | None) -> tuple[dict[str, Any], dict[str, float]]:
    """Return a run's inputs and outputs by label."""
    arguments, result = np.frombuffer(run.arguments, "<f8").tolist(), run.result.tolist()
    if run.description:
        inputs, outputs = run.description["inputs"], run.description["outputs"]
    elif call:
        inputs = {label: arguments[cell[0]] if isinstance(cell, list) else cell for label, cell in call.inputs.items()}
        outputs = call.outputs
    else:
        inputs = dict(zip(element_labels("argument", (len(arguments),)), arguments, strict=True))
        outputs = element_labels("result", (len(result),) if len(result) > 1 else ())
    return inputs, dict(zip(outputs, result, strict=True))


def _distinct(labels: list[str]) -> list[str]:
    """Tables are read in any letter case, and an output may be named like an input."""
    names: dict[str, str] = {}
    for label in labels:
        name, number = label, 1
        while name.casefold() in names:
            name = f"{label}_{(number := number + 1)}"
        names[name.casefold()] = name
    return list(names.values())
