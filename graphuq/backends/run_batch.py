"""The distinct points of one solver call: which are in the store, which are sent, and which have failed."""

import heapq
import math
import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from graphuq import display, progress
from graphuq.backends.run_context import RunContext
from graphuq.backends.stored_runs import StoredRuns
from graphuq.errors import Failure, InputError, SolverError, warn
from graphuq.ir.graph import Array, Call
from graphuq.solvers.command import Command
from graphuq.solvers.dispatch import Dispatcher, in_child_process
from graphuq.solvers.integers import with_integers
from graphuq.solvers.offline import Offline
from graphuq.solvers.run import Outcome, RunError, RunRequest, Solver, Task, describe_traces
from graphuq.solvers.server import UMBridge

VECTORIZED_BATCHES = 32  # for an executor; fixed, so that results do not depend on its size
SHOWN_FAILURES = 3
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0  # seconds before a retry; it doubles, so six retries span half a minute


class RunBatch:
    """Distinct points of one call, each to be found in the store or run."""

    def __init__(self, context: RunContext, call: Call, keys: list[bytes], columns: list[Array]) -> None:
        self.context, self.call, self.keys, self.columns = context, call, keys, columns
        self.bound: Any = call.function
        self.solver = call.function, call.settings, tuple(column.shape[1:] for column in columns)
        self.skips = context.skip_failed and not call.settings.internal
        self.task = Task(self.bound, call.settings.layout, call.vectorized, context.study)
        self.executor: Any = None if call.settings.internal else context.executor
        self.store: StoredRuns | None = None
        if context.store and not call.settings.internal:
            identity = context.identity(call, [column.shape[1:] for column in columns])
            self.store = StoredRuns(context.store, identity, call, self.task, keys)
        solver = getattr(self.bound, "function", None)
        self.endings = context.endings[solver] if isinstance(solver, Command) and solver.newline is None else None
        self._queue = context.queues[solver.url] if isinstance(solver, UMBridge) else None
        self.found: dict[bytes, Array] = {}
        self.attempts: Counter[int] = Counter()
        self.again: list[tuple[float, tuple[int, ...]]] = []  # a heap of retries, by the time when each is due
        self.failures: dict[int, Outcome] = {}
        self.advance: progress.Advance = lambda amount: None
        self._elsewhere: list[int] = []  # rows that another process is running
        self._reused: set[int] = set()
        self._moved: set[tuple[int, ...]] = set()  # rows that were sent again, to a child of the worker
        self._unsent: Iterator[tuple[int, ...]] | None = self._batches()

    @property
    def has_more(self) -> bool:
        return bool(self._unsent or self.again or self._elsewhere)

    def first_made(self) -> int | None:
        """Return the first row that was run with success, and not found in the store."""
        return next((row for row, key in enumerate(self.keys) if key in self.found and row not in self._reused), None)

    def _missing(self, rows: Sequence[int] | None = None) -> Iterator[int]:
        """Look in the store as late as possible, since another process may be filling it."""
        for row in range(len(self.keys)) if rows is None else rows:
            if (stored := self.store.get(row) if self.store else None) is None:
                yield row
            elif stored.values is not None:
                self._reuse(row, stored)
            elif isinstance(self.bound.function, Offline):
                self.failures[row] = stored
            else:  # a result that is now known to be a failure, which is run again like any other
                yield row

    def _reuse(self, row: int, stored: Outcome) -> None:
        self.context.reused[self.call.name] += 1
        self._reused.add(row)
        self._accept([row], stored.values, stored)

    def _claimed(self, rows: Sequence[int] | None = None) -> Iterator[tuple[int, ...]]:
        for row in self._missing(rows):
            if self.store is None:
                yield (row,)
            elif not self.store.claim(row):
                self._elsewhere.append(row)
            elif not list(self._missing([row])):  # the other process may have finished it just now
                self.store.release(row)
            elif kept := self.store.read_kept_output(row):
                self._reuse(row, kept)
                self.store.release(row)
            else:
                yield (row,)

    def look_again(self) -> None:
        if self._unsent is None and self._elsewhere:
            self._unsent, self._elsewhere = self._claimed(self._elsewhere), []

    def _batches(self) -> Iterator[tuple[int, ...]]:
        if not self.call.vectorized:
            yield from self._claimed()
        elif rows := tuple(self._missing()):
            size = math.ceil(len(rows) / VECTORIZED_BATCHES) if self.executor else len(rows)
            yield from (rows[start : start + size] for start in range(0, len(rows), size))

    def _point(self, row: int) -> list[Any]:
        return [column[row].copy() if column.ndim > 1 else column[row].item() for column in self.columns]

    def _next_rows(self) -> tuple[int, ...] | None:
        if self.again and self.again[0][0] <= time.monotonic():
            return heapq.heappop(self.again)[1]
        if (rows := next(self._unsent or iter(()), None)) is None:
            self._unsent = None
        return rows

    def submit_next(self, dispatcher: Dispatcher, total: int) -> bool:
        """Tell whether there were rows to submit now. `total` counts the points of all batches that run together."""
        queue, slots = self._queue, min(dispatcher.slots, total) if self._queue else 0
        if (queue and queue.open >= queue.places(self.bound.function, slots)) or not (rows := self._next_rows()):
            return False
        function = self.context.packed(self.task) if self.executor else self.task
        isolate = self.call.settings.isolate
        if isolate or (isolate is None and id(self.bound.function) in self.context.isolated):
            function = in_child_process(self.task, function, self.executor)
        arguments = [column[list(rows)] for column in self.columns] if self.call.vectorized else self._point(rows[0])
        queued = queue.enter(self.bound.function, slots) if queue else 0
        dispatcher.submit((self, rows), function, RunRequest(len(rows), arguments, queued))
        return True

    def take(self, rows: tuple[int, ...], outcome: Outcome) -> None:
        if not self.call.settings.internal:
            self.context.counts[self.call.name] += len(rows)
        if self._queue:
            self._queue.leave(outcome)
        if self.store:
            self.store.note_kept_output(rows[0], outcome)
        if outcome.silent_worker and self._isolate(rows):
            return
        if outcome.values is None and self.skips and len(rows) > 1:  # bisect, to find the points that a call fails at
            for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
                heapq.heappush(self.again, (0.0, half))
            return
        failures = dict.fromkeys(rows, outcome)
        if (values := outcome.values) is not None:
            layout, good, failures = self.call.settings.layout, list(rows), {}
            failed = layout.is_failure(values.reshape(len(rows), -1)).any(axis=1)
            if failed.any() and not self.call.settings.cut_out:
                failures = {rows[i]: Outcome(None, cause=layout.fault(values[i : i + 1])) for i in failed.nonzero()[0]}
                good, values = [row for row in rows if row not in failures], values[~failed]
            if self.store and good:
                self.store.put(good, values, outcome)
            self._accept(good, values, outcome)
        is_repeated = bool(failures) and self._fail(failures)
        if self.store and not self.call.vectorized and not is_repeated:
            self.store.release(rows[0])

    def _isolate(self, rows: tuple[int, ...]) -> bool:
        """Move a solver that has cost Dask a worker into a child process, if it may, and send these rows again."""
        solver = self.bound.function
        if self.call.settings.isolate is not None or isinstance(solver, Solver) or rows in self._moved:
            return False
        if id(solver) not in self.context.isolated:
            self.context.isolated.add(id(solver))
            warn(
                f"Dask killed a worker that stopped answering while it ran {self.call.name}, which may hold the GIL. "
                "Its runs now go to child processes, which lack what client.run or a preload put in a worker. Give its "
                "external isolate=True to begin that way, or isolate=False and raise distributed.scheduler.worker-ttl."
            )
        self._moved.add(rows)
        heapq.heappush(self.again, (0.0, rows))
        return True

    def _fail(self, failures: dict[int, Outcome]) -> bool:
        """Count a failed attempt at these rows, and tell whether they will be run again."""
        first = next(iter(failures))
        self.attempts.update(failures.keys())
        if (attempts := self.attempts[first]) > self.call.settings.retries:
            self.failures.update(failures)
            self.advance(len(failures) * self.skips)
            return False
        pause = min(FIRST_PAUSE * 2 ** min(attempts - 1, 32), LONGEST_PAUSE) if failures[first].transient else 0.0
        heapq.heappush(self.again, (time.monotonic() + pause, tuple(failures)))
        return True

    def _accept(self, rows: list[int], values: Any, outcome: Outcome) -> None:
        self.found.update(zip([self.keys[row] for row in rows], values, strict=True))
        timing = self.context.timings[self.bound]
        timing[0], timing[1] = timing[0] + outcome.seconds, timing[1] + len(rows)
        if self.endings and outcome.complete:
            self.endings.complete += len(rows)
        elif self.endings and outcome.complete is not None:
            self.endings.bare += [(self, row) for row in rows]
        self.advance(len(rows))

    def reject(self, row: int, others: int, may_repeat: bool) -> None:
        """Take back a result whose output was cut short."""
        last = self.found.pop(self.keys[row]).flat[-1]
        cause = (
            f"left its output cut short, giving {last:g}: it ends in a number with no newline, unlike that of "
            f"{others} other runs. If that is as it should be, give the Command newline=False"
        )
        if self.store:
            self.store.drop(row)
        if not may_repeat:
            self.failures[row] = Outcome(None, cause=cause)
            return
        self.advance(-1)
        if row in self._reused:
            self._reused.remove(row)
            self.context.reused -= Counter([self.call.name])
            heapq.heappush(self.again, (0.0, (row,)))
        else:
            self._fail({row: Outcome(None, cause=cause)})

    def leave_pending(self) -> int:
        """Return the number of an offline solver's points that the store has no result for."""
        name, outputs = self.call.name, self.call.settings.layout.labels
        if self.store is None:
            raise InputError(f"{name} is an offline solver, so its points must wait in a store. Pass store='runs.db'.")
        inputs = {}
        for row in self._missing():
            try:
                with_integers(self.bound.integers, *self.bound.arguments(self._point(row)))
                inputs[row] = self.bound.labelled(self._point(row))
            except RunError as error:
                self.failures[row] = Outcome(None, cause=error.cause)
        if not inputs:
            return 0
        labels = "id", *next(iter(inputs.values())), *outputs
        if len({label.casefold() for label in labels}) < len(labels):
            raise InputError(f"The inputs and outputs of {name} are a table's columns. Name them apart, and none 'id'.")
        self.store.put_pending(inputs, outputs)
        return len(inputs)

    def error(self) -> SolverError:
        failures = [
            Failure(
                self.bound.labelled(self._point(row)),
                outcome.cause,
                outcome.stderr,
                outcome.directory,
            )
            for row, outcome in sorted(self.failures.items())
        ]
        name, tries = (
            self.call.name,
            f", each tried {self.call.settings.retries + 1} times" * bool(self.call.settings.retries),
        )
        lines = [f"{name} failed at {len(failures)} of {len(self.keys)} points{tries}:"]
        for failure in failures[:SHOWN_FAILURES]:
            inputs = display.listing([f"{label}={value!r}" for label, value in failure.inputs.items()], 16)
            lines.append(f"  {name}({inputs}) {failure.cause}{describe_traces(failure.stderr, failure.directory)}")
        lines += [f"  … and {len(failures) - SHOWN_FAILURES} more"] * (len(failures) > SHOWN_FAILURES)
        if re.search("must be integers|only integers|interpreted as an integer", failures[0].cause):
            lines.append("An input arrives as a float, even a discrete one. Take int() of it, or name it in integers=.")
        if self.store:
            lines.append(
                f"The other {len(self.found)} are in the store, so another study runs only these. "
                "`graphuq export --finished` (export_runs) writes them out."
            )
        else:
            lines.append(
                "The study stopped there. With store=, the other runs go on and are kept; retries= repeats a run."
            )
        return SolverError("\n".join(lines), failures)
