"""Runs external nodes, once for each distinct tuple of arguments. Every method's solver calls come through here."""

import math
import os
import threading
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from graphuq.backends.failed_runs import failure_numbers
from graphuq.backends.run_batch import RunBatch
from graphuq.backends.run_context import RunContext
from graphuq.backends.runs import run_together
from graphuq.errors import SolverError, warn
from graphuq.ir.graph import Array, Call
from graphuq.limits import limit
from graphuq.solvers.offline import Offline

ENTRY_BYTES = 250  # Python's overhead for one remembered call
CHEAP_SECONDS = 1e-3  # a solver that declares less than this always has one run repeated
MUCH_SHARED = 8  # so has one whose runs stand for this many requests each
REPEATABLE = 1e-6  # the relative difference that threads or a solver's own tolerance may leave

Request = tuple[Call, Sequence[Array], int]  # a call, its arguments by point, and the number of points


class Calls(RunContext):
    """The external calls of one study, with their results. Close it when the study ends."""

    def __init__(self, executor: Any = None, workers: int | None = None, store: str | os.PathLike[str] | None = None):
        super().__init__(executor, workers, store)
        self._known: dict[Any, dict[bytes, Array]] = defaultdict(dict)
        self._announced: set[str] = set()
        self._draws: dict[Any, Counter[bytes]] = defaultdict(Counter)  # a random solver's runs, by their arguments
        self._first_runs: dict[Any, tuple[RunBatch, int]] = {}  # of each solver, the first that this study made
        self._asked: Counter[Any] = Counter()
        self.unrepeatable: dict[str, tuple[float, float]] = {}  # by name, two results for the same arguments
        self._room = limit("memory") / 4
        self._lock = threading.RLock()  # a user's function is never entered twice at once, unless by an executor

    def close(self) -> None:
        super().close()
        self._note_states()

    def _note_states(self) -> None:
        states: dict[int, bytes] = {}  # many fidelities share a solver, which is fingerprinted once
        for identity in self._identities.values():
            identity.note_state(states)

    def continue_from(self, earlier: "Calls") -> None:
        """Share what an earlier study remembers."""
        self._known, self._room, self.failed = earlier._known, earlier._room, earlier.failed

    def remember_at_most(self, size: float) -> None:
        """Bound the bytes of results that are kept in memory, for a study whose points seldom come again."""
        self._room = min(self._room, size)

    def announce(self, calls: Sequence[tuple[Call, list[Any]]]) -> None:
        """Take the identities of a model's calls before any of them runs, and say which solvers have changed.

        A study with several fidelities announces each in turn.
        """
        if self.store is None:
            return
        self._note_states()
        identities = [(call, self.identity(call, shapes)) for call, shapes in calls if not call.settings.internal]
        present = self._announced = self._announced | {identity.solver for _, identity in identities}
        for call, identity in identities:
            earlier = [old for old in self.store.register(identity.solver, call.name) if old not in present]
            if earlier and self.store.has_outputs(identity.output_prefix):  # only the parser has changed
                continue
            if earlier and call.name != "<lambda>" and call.settings.version is call.settings.identity is None:
                warn(
                    f"{call.name} is not the solver whose results the store holds under that name, so it is run anew. "
                    f"If its results cannot have changed, give its external identity={earlier[0]!r} to reuse them."
                )

    def any_result(self, call: Call) -> Array | None:
        """Return a result that a call has had, if one is remembered."""
        known = (runs for (function, *_), runs in self._known.items() if function == call.function)
        return next((result for runs in known for result in runs.values() if result.shape == call.shape), None)

    def repeat_runs(self, relied_on: Collection[Call]) -> None:
        """Run a solver once more, if that is cheap or much rests on its results being repeatable.

        Only a run that this study made is repeated, so a study that finds all in its store makes none.
        """
        functions = {call.function for call in relied_on}
        for solver, (first, row) in self._first_runs.items():
            call, key = first.call, first.keys[row]
            shared = self._asked[solver] >= MUCH_SHARED * self.timings[call.function][1]
            if not (shared or call.function in functions or (call.seconds or math.inf) < CHEAP_SECONDS):
                continue
            again = RunBatch(self, call, [key], [column[[row]] for column in first.columns])
            again.store = None
            with suppress(SolverError):  # the study has its results, and a run that fails now does not spoil them
                run_together([again])
                before, after = np.ravel(first.found[key]), np.ravel(again.found[key])
                if (gaps := np.nan_to_num(abs(before - after))).max() > REPEATABLE * abs(before).max():
                    self.unrepeatable[call.name] = before[gaps.argmax()], after[gaps.argmax()]
                    if first.store:  # so that the next study makes a run, and warns too
                        first.store.drop(row)

    def at_point(self, call: Call, arguments: Sequence[Array]) -> Array:
        return self.on_grid(call, arguments, [np.ndim(argument) for argument in arguments])[()]

    def on_grid(self, call: Call, arguments: Sequence[Any], ranks: Sequence[int], active: Any = True) -> Array:
        """Call at each point where `active`. An argument's last `rank` axes are its own; the others are the grid's.

        Where an argument is NaN, something has failed already; the result is NaN, and no run is spent.
        """
        arrays = [np.asarray(argument) for argument in arguments]
        if call.function is failure_numbers:
            return np.where(active, failure_numbers(arrays[0], ranks[0]), 0.0)
        shapes = [array.shape[array.ndim - rank :] for array, rank in zip(arrays, ranks, strict=True)]
        for array, rank in zip(arrays, ranks, strict=True):
            active = active & ~np.isnan(array).any(axis=tuple(range(array.ndim - rank, array.ndim)))
        chosen = np.asarray(active)
        columns = [np.broadcast_to(a, chosen.shape + shape)[chosen] for a, shape in zip(arrays, shapes, strict=True)]
        result = np.full(chosen.shape + call.shape, np.nan)
        if call.settings.direct:
            result[chosen] = call.function(*columns)
        elif count := int(np.count_nonzero(chosen)):
            result[chosen] = self._rows([(call, columns, count)])[0]
        return result

    def together(self, requests: Sequence[Request]) -> list[Array]:
        """Return the results of several of the user's solvers, by point. Their runs share the executor."""
        usable, results = [], []
        for call, columns, count in requests:
            usable.append(~np.isnan(_table(columns, count)).any(axis=1))
            results.append(np.full((count, *call.shape), np.nan))
        chosen = [
            (call, [column[mask] for column in columns], int(mask.sum()))
            for (call, columns, _), mask in zip(requests, usable, strict=True)
        ]
        for result, mask, rows in zip(results, usable, self._rows(chosen), strict=True):
            if rows:
                result[mask] = rows
        return results

    def _skipped(self, solver: Any, keys: Sequence[bytes]) -> dict[bytes, Array]:
        failed = self.failed.results[solver] if self.skip_failed else None
        return {key: failed[key] for key in keys if key in failed} if failed else {}

    def _rows(self, requests: Sequence[Request]) -> list[list[Array]]:
        with self._lock:
            asked: list[tuple[Any, list[bytes]]] = []
            batches: list[tuple[Any, RunBatch]] = []
            fresh: dict[Any, dict[bytes, Any]] = defaultdict(dict)
            drawn: dict[Any, Counter[bytes]] = defaultdict(Counter)
            for call, columns, count in requests:
                solver = call.function, call.settings, tuple(column.shape[1:] for column in columns)
                self._asked[solver] += count
                if call.settings.random:
                    columns = _numbered(columns, count, self._draws[solver], drawn[solver])
                keys = [row.tobytes() for row in _table(columns, count).astype("<f8", copy=False)]
                known, coming = self._known[solver], fresh[solver]
                asked.append((solver, keys))
                coming.update(self._skipped(solver, keys))
                if new := {key: row for row, key in enumerate(keys) if key not in known and key not in coming}:
                    rows = list(new.values())
                    batches.append((solver, RunBatch(self, call, list(new), [column[rows] for column in columns])))
                    coming.update(new)
            try:
                run_together([runs for _, runs in batches])
            except SolverError:  # `error.runs` may ask for the others, except for any that may yet be cut short
                for solver, runs in batches:
                    self._known[solver].update({} if runs.endings and runs.endings.bare else runs.found)
                raise
            for solver, counts in drawn.items():
                self._draws[solver].update(counts)
            for solver, runs in batches:
                if solver not in self._first_runs and _can_repeat(runs) and (row := runs.first_made()) is not None:
                    self._first_runs[solver] = runs, row
                fresh[solver].update(runs.found)
                self._room -= sum(ENTRY_BYTES + len(key) + value.nbytes for key, value in runs.found.items())
                if self._room > 0:
                    self._known[solver].update(runs.found)
            for solver, keys in asked:
                fresh[solver].update(self._skipped(solver, keys))
            sources = [(fresh[solver], self._known[solver], keys) for solver, keys in asked]
            return [[new[key] if key in new else old[key] for key in keys] for new, old, keys in sources]


def _numbered(columns: Sequence[Array], count: int, earlier: Counter[bytes], now: Counter[bytes]) -> list[Array]:
    """Replace a random solver's last operand by the number of runs that have had the same arguments before."""
    numbers = np.empty(count)
    for place, row in enumerate(_table(columns[:-1], count)):
        key = row.tobytes()
        numbers[place] = earlier[key] + now[key]
        now[key] += 1
    return [*columns[:-1], numbers]


def _can_repeat(runs: RunBatch) -> bool:
    settings = runs.call.settings
    return not (settings.internal or settings.random or isinstance(getattr(runs.bound, "function", None), Offline))


def _table(columns: Sequence[Array], count: int) -> Array:
    flat = (column.reshape(count, math.prod(column.shape[1:])) for column in columns)
    return np.concatenate([np.empty((count, 0)), *flat], axis=1)
