"""Runs blocks of work on threads. The blocks never depend on the number of threads, so results do not either."""

import ctypes
import importlib
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from graphuq.errors import InputError

Item = TypeVar("Item")

WAKE_SECONDS = 0.1  # a signal that reaches another thread does not end the main thread's wait

# A word that becomes 1 after Ctrl-C. Python raises KeyboardInterrupt only in the main thread, and only between
# bytecodes, so the loops of a model read this word at each step.
_stop: ContextVar[ctypes.c_int64 | None] = ContextVar("stop", default=None)


@contextmanager
def stoppable() -> Iterator[ctypes.c_int64]:
    """Yield the stop word, which nested blocks and the threads that they start all share."""
    outer = _stop.get()
    token = _stop.set(word := ctypes.c_int64() if outer is None else outer)
    try:
        yield word
    finally:
        _stop.reset(token)


def steps(count: int) -> Iterator[int]:
    """Count like `range`, for a model's loop on any thread."""
    word = _stop.get()
    for step in range(count):
        if word:
            raise KeyboardInterrupt
        yield step


def interruptible(function: Callable[[], None], word: ctypes.c_int64) -> None:
    """Call native code that reads the stop word. The main thread only waits for it, and so can take a signal."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    with ThreadPoolExecutor(1, thread_name_prefix="graphuq-native") as pool:
        try:
            _wait([pool.submit(function)])
        except BaseException:
            word.value = 1
            raise


def _wait(futures: Sequence[Future[None]]) -> None:
    while wait(futures, WAKE_SECONDS).not_done:
        pass


@cache
def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """Return the cores' worth of time that a Linux process's control groups allow it. Containers are limited so."""
    quotas = [math.inf]
    with suppress(OSError, ValueError):
        for folder in _control_groups(process):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
                with suppress(OSError, ValueError):  # no limit is written "max" in version 2, and -1 in version 1
                    quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                    quotas += [quota / period] if min(quota, period) > 0 else []
    return min(quotas)


def _control_groups(process: Path) -> Iterator[Path]:
    """Yield the folders of a process's groups and of their ancestors, whose limits hold too. See cgroups(7)."""
    groups = [line.split(":", 2) for line in (process / "cgroup").read_text(errors="replace").splitlines()]
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        _, _, _, root, mount, *_, kind, _, options = line.split(" ")
        if kind == "cgroup2" or (kind == "cgroup" and "cpu" in options.split(",")):
            for _, controllers, group in groups:
                if ("" if kind == "cgroup2" else "cpu") in controllers.split(","):
                    # A container may see only its own group, mounted as if it were the root.
                    own = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                    yield from (mount / folder for folder in (own, *own.parents))


def thread_count(threads: int | None) -> int:
    if threads is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return math.ceil(min(cores, cpu_quota()))
    if isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads must be a whole number from 1 up, or None for all cores, not {threads!r}.")
    return int(threads)


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="graphuq")


def run_blocks(function: Callable[[Item], Any], items: Sequence[Item], threads: int) -> list[Any]:
    """Return [function(item) for item in items]. The calling thread works too; the earliest error is raised."""
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, Exception] = {}
    queue = iter(range(len(items)))

    def work() -> None:
        for index in queue:
            try:
                results[index] = function(items[index])
            except Exception as error:
                errors[index] = error
            if errors or word:
                return

    pool = _pool(threads - 1, os.getpid())
    helpers: list[Future[None]] = []
    with stoppable() as word:
        try:
            helpers += (pool.submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1))
            work()
            _wait([helper for helper in helpers if not helper.cancel()])
        except BaseException:
            word.value = 1
            _wait([helper for helper in helpers if not helper.cancel()])
            raise
    for helper in helpers:
        if not helper.cancelled():
            helper.result()
    if word:  # this thread is itself a helper, and its results are not whole
        raise KeyboardInterrupt
    if errors:
        raise errors[min(errors)]
    return results


def _threadpoolctl() -> Any:
    """Importing it sets a variable in the environment, which solvers would inherit. That is undone."""
    before = set(os.environ)
    import threadpoolctl

    for name in os.environ.keys() - before:
        del os.environ[name]
    return threadpoolctl


class _Controller(_threadpoolctl().ThreadpoolController):  # type: ignore[misc]
    """Passes over Python's extension modules. None is a BLAS, and resolving SciPy's paths takes 5 ms."""

    def _make_controller_from_path(self, filepath: str) -> None:
        if not filepath.endswith(EXTENSION_SUFFIXES[0]):  # the one with the interpreter's tag
            super()._make_controller_from_path(filepath)


class _SerialBlas:
    """BLAS may round differently on several threads, and its threads would compete with ours."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None
        self.knows_scipy, self.limits = False, ExitStack()

    @contextmanager
    def __call__(self, scipy: bool = False) -> Iterator[None]:
        """SciPy has a BLAS of its own, which can be limited only once it is loaded. Say if the block uses it."""
        if scipy:
            importlib.import_module("scipy.linalg")
        with self.lock:
            loaded = "scipy.linalg" in sys.modules
            if stale := self.controller is None or loaded != self.knows_scipy:
                self.controller, self.knows_scipy = _Controller(), loaded
            if self.users == 0 or stale:
                self.limits.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if self.users == 0:
                    self.limits.close()


serial_blas = _SerialBlas()
