"""What the solver runs of one study share: an executor, a store and counts."""

import os
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from graphuq.backends.failed_runs import FailedRuns
from graphuq.backends.stored_runs import call_labels
from graphuq.frontend.fingerprint import user_modules
from graphuq.frontend.identity import Identity
from graphuq.ir.graph import Call
from graphuq.solvers.command import Command
from graphuq.solvers.dispatch import check_executor, packed
from graphuq.solvers.run import Outcome, RunRequest, Task
from graphuq.solvers.server import ServerQueue
from graphuq.solvers.store import Store
from graphuq.solvers.workers import Workers


@dataclass
class Endings:
    """How a command's outputs end. `x = 2.9` with no newline is cut short only if the program usually writes one."""

    complete: int = 0
    bare: list[tuple[Any, int]] = field(default_factory=list)  # batches' rows whose output ends in the number
    warned: bool = False


class RunContext:
    """Where a study's solvers run and are stored, and the count of their runs."""

    def __init__(self, executor: Any = None, workers: int | None = None, store: str | os.PathLike[str] | None = None):
        check_executor(executor, workers)
        self.store = None if store is None else Store(store)
        self.executor: Any = Workers(workers) if workers else executor
        self.counts: Counter[str] = Counter()  # runs made
        self.reused: Counter[str] = Counter()  # results from the store
        self.timings: dict[Any, list[float]] = defaultdict(lambda: [0.0, 0])  # seconds and runs, by function
        self.endings: dict[Command, Endings] = defaultdict(Endings)
        self.queues: dict[str, ServerQueue] = defaultdict(ServerQueue)  # by address
        self.isolated: set[int] = set()  # by id, the solvers that have had to leave Dask's workers
        self.failed = FailedRuns()
        self.skip_failed = False  # a failed run then raises no error
        self.withdrawn = 0  # how often results that had been handed out were found to be cut short
        self.study = uuid.uuid4().hex
        self._identities: dict[Any, Identity] = {}
        self._packed: dict[Task, Callable[[RunRequest], Outcome]] = {}
        self._cleanup = ExitStack()

    def close(self) -> None:
        if isinstance(self.executor, Workers):
            self.executor.close()
        self._packed.clear()
        self._cleanup.close()
        if self.store:
            self.store.close()

    def identity(self, call: Call, shapes: list[Any]) -> Identity:
        key = call.function, call.settings, tuple(shapes)
        if key not in self._identities:
            new = self._identities[key] = Identity(call, shapes)
            if self.store:
                self.store.register_call(new.solver, new.prefix, new.output_prefix, lambda: call_labels(call, shapes))
        return self._identities[key]

    def packed(self, task: Task) -> Callable[[RunRequest], Outcome]:
        """Return a task as the executor takes it. It is pickled once for the whole study."""
        if task not in self._packed:
            self._packed[task] = packed(task, lambda: user_modules(task.function), self.executor, self._cleanup)
        return self._packed[task]
