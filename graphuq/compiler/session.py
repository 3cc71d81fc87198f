"""The execution options of a study, and the state that all its evaluations share."""

import os
import threading
from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

from graphuq.backends.arena import Arena
from graphuq.backends.code import BACKENDS
from graphuq.backends.externals import Calls
from graphuq.backends.grid import Resources
from graphuq.compiler.asked_points import AskedPoints
from graphuq.compiler.forecast import Announcer
from graphuq.compiler.programs import TracedModel
from graphuq.errors import InputError
from graphuq.passes.plan import Plan
from graphuq.probability.space import Space
from graphuq.solvers.dispatch import check_executor
from graphuq.threads import thread_count

StorePath = str | os.PathLike[str] | None


@dataclass(frozen=True)
class ExecutionOptions:
    """The arguments that every method shares. They say how a model is run, and are checked here."""

    backend: str = "auto"
    threads: int | None = None
    executor: Any = None
    workers: int | None = None
    store: StorePath = None

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"The back end is 'auto', 'numpy' or 'native', not {self.backend!r}.")
        object.__setattr__(self, "threads", thread_count(self.threads))  # None becomes the number of cores
        check_executor(self.executor, self.workers)


class Session:
    """With `independent`, the programs take the space's independent variables. Close `calls` when the study ends."""

    def __init__(self, options: ExecutionOptions, space: Space, independent: bool, arena: Arena) -> None:
        self.backend, self.threads = options.backend, options.threads or 1
        self.space, self.independent, self.arena = space, independent, arena
        self.calls = Calls(options.executor, options.workers, options.store)
        self.announcer = Announcer(self.calls)
        self.native = False  # whether any stage has run as native code
        self.runs: dict[TracedModel, int] = defaultdict(int)
        self.evaluations: dict[object, tuple[Plan, list[list[int]]]] = {}
        self.stored_as: dict[bytes, Any] = {}  # the solver behind each identity in the store
        self.asked = AskedPoints()  # in the independent variables
        self._lock = threading.Lock()

    def count_runs(self, models: Iterable[TracedModel], count: int) -> None:
        with self._lock:
            for model in models:
                self.runs[model] += count

    def count_stages(self, plan: Plan, points: list[int], batch: bool) -> None:
        """Keep an evaluation's running count of points by stage. The batches of one plan are one evaluation."""
        self.evaluations.setdefault(plan if batch else object(), (plan, []))[1].append(points)

    def resources(self, plan: Plan, threads: int | None, feeds_solver: bool) -> Resources:
        """`feeds_solver` says that the plan's outputs go on to a solver in another program."""
        pinned: Container[int] = ()
        if self.calls.store:
            pinned = range(len(plan.stages)) if feeds_solver else plan.feeding_externals
        return Resources(self.backend, threads or self.threads, self.calls, self.arena, pinned)
