"""The state of one trace, and the user's line that it has reached."""

import dis
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

from graphuq.diagnostics import Diagnostic
from graphuq.errors import PACKAGE_DIRECTORY, GraphUQError, TraceError
from graphuq.frontend.installed import is_installed_file
from graphuq.frontend.refusals import library_remedy
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Array, Source
from graphuq.ir.ops import OPS
from graphuq.limits import enforce

_SPECS = filter(None, map(find_spec, ("numpy", "scipy")))  # they need not be installed side by side
_FOLDERS = [PACKAGE_DIRECTORY, *(folder for spec in _SPECS for folder in spec.submodule_search_locations or ())]
# contextlib's frames stand between ours where a context manager decorates a function.
_LIBRARIES = (*(str(Path(folder) / "_")[:-1] for folder in _FOLDERS), contextmanager.__code__.co_filename)

active: ContextVar["Recording | None"] = ContextVar("recording", default=None)


class Check(NamedTuple):
    """What it means if a status is false. The message has {where} in the place of the points."""

    message: str
    error: type[GraphUQError]


class Scope:
    """The model's own body, or a loop's. `checks` maps each check to the node of its status."""

    def __init__(self) -> None:
        self.checks: dict[Check, int] = {}
        self.arguments: list[int] = []  # the nodes of a loop's state and rows


class Recording:
    def __init__(self, builder: Builder | None = None) -> None:
        self.builder = builder or Builder()
        self.lost_booleans = False  # some went into an array of objects, which would add them as `or`
        self.refusal: TraceError | None = None  # the last value refused, in case the model catches the error
        self.latest_refusal: TraceError | None = None  # of any kind, since NumPy may raise its own error instead
        self.source: Source | None = None  # of every node, where no line of the user's is
        self.discrete = self.parameters = 0  # the variables of the discrete inputs, and of the fixed floats
        self.variables: list[int] = []  # the nodes of the uncertain inputs
        self.random_calls = 0
        self.on_external: Callable[[Any], None] = lambda call: None
        self.scopes = [Scope()]
        self.held = 0  # the variables that reach what an emulator saw only one value of
        self.diagnostics: list[Diagnostic] = []  # of the emulated models that were called
        self.stale_buffers: list[Array] = []  # plain arrays that were the target of `+= traced`
        self._sites: dict[tuple[int, int, str], tuple[int, Source | None, CodeType]] = {}
        # Only where the model's code is instrumented: see paths.py and interception.py.
        self.paths: Any = None
        self.interceptor: Any = None

    def here(self) -> Builder:
        """Return the builder, set to label new nodes with the user's current line."""
        self.builder.source = self.source or user_line()
        return self.builder

    def site_of(self, op: str, frame: FrameType) -> int:
        """Do as `here`, for a scalar operation that this frame asks for, and return the builder's site of it."""
        code = frame.f_code
        key = id(code), frame.f_lasti, op  # a line number is slow to find, and a code object is slow to hash
        if self.source is None and (known := self._sites.get(key)):
            site, self.builder.source, _ = known
            return site
        if self.source is None and is_library(code.co_filename) and (user := _user_frame(frame)):
            return self.site_of(op, user)
        site = self.here().site(op, None, (), OPS[op].arity)
        if self.source is None:
            self._sites[key] = site, self.builder.source, code  # which keeps its id from being used again
        return site

    @contextmanager
    def body(self, scope: Scope | None = None) -> Iterator[Scope]:
        """Record the body of a loop or a root, whose checks are kept apart."""
        enforce("nesting", len(self.scopes), "The model nests loops {} deep", "Merge some of them")
        self.scopes.append(scope or Scope())
        try:
            yield self.scopes[-1]
        finally:
            self.scopes.pop()

    @contextmanager
    def labelled(self, source: Source | None) -> Iterator[None]:
        """Give new nodes this line."""
        earlier, self.source = self.source, source
        try:
            yield
        finally:
            self.source = earlier

    def promote(self, array: Any) -> bool:
        """Ask for a plain array to be a traced one in the next pass. Tell whether it can be."""
        return bool(self.interceptor and self.interceptor.promote(array))

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of the user's as the model's own code would."""
        return self.interceptor.call(None, function, *arguments) if self.interceptor else function(*arguments)

    def starts_as(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Note the first value of each argument of a body, for a plain call from inside it."""
        if self.paths:
            self.paths.samples.first_values.update(pairs)

    def is_parameter(self, node: int) -> bool:
        """Tell whether a value depends on fixed floats, and on nothing else."""
        variables = self.builder.variables[node]
        return bool(variables) and not variables & ~self.parameters

    def require(self, condition: int, check: Check) -> None:
        checks, condition = self.scopes[-1].checks, self.paths.on_path(condition) if self.paths else condition
        if check in checks:
            condition = self.builder.elementwise("logical_and", (checks[check], condition))
        checks[check] = condition


@contextmanager
def tracing(recording: Recording | None) -> Iterator[None]:
    """Record operations in this recording. With None, loops and roots run on plain numbers."""
    token = active.set(recording)
    try:
        yield
    finally:
        active.reset(token)


def current() -> Recording:
    recording = active.get()
    if recording is None:
        raise untraceable(
            "A traced value was used after its model had been traced.",
            "Return values from the model instead of storing them in a global, an attribute or a cache.",
        )
    return recording


@cache
def is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def _user_frame(frame: FrameType | None) -> FrameType | None:
    while frame is not None and is_library(frame.f_code.co_filename):
        frame = frame.f_back
    return frame


def user_line() -> Source | None:
    frame = _user_frame(sys._getframe(1))
    return Source(frame.f_code.co_filename, frame.f_lineno) if frame else None


def _model_frames() -> Iterator[FrameType]:
    """Yield the frames of the model's code and of the libraries that it calls, from the innermost."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame.f_globals.get("__name__") != "graphuq.frontend.tracer":
        if not is_library(frame.f_code.co_filename):
            yield frame
        frame = frame.f_back


def own_line() -> Source | None:
    """Return the line that the model has reached in the user's own code, outside any installed package."""
    lines = (Source(frame.f_code.co_filename, frame.f_lineno) for frame in _model_frames())
    return next((line for line in lines if not is_installed_file(line.file)), None)


def last_user_line(error: BaseException) -> Source | None:
    lines = [Source(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    return next((line for line in reversed(lines) if not is_library(line.file)), None)


def is_caught() -> bool:
    """Tell whether the model is inside a `try` that has an `except`."""
    return any(start <= frame.f_lasti < end for frame in _model_frames() for start, end in _try_ranges(frame.f_code))


@lru_cache(maxsize=4096)
def _try_ranges(code: CodeType) -> list[tuple[int, int]]:
    """`with`, `finally` and generators have handlers too, so ranges count only in a function that has an `except`."""
    names = [step.opname for step in dis.get_instructions(code)] if code.co_exceptiontable else []
    bare_except = ("PUSH_EXC_INFO", "POP_TOP") in pairwise(names)
    catches = bare_except or "CHECK_EXC_MATCH" in names or "CHECK_EG_MATCH" in names or "suppress" in code.co_names
    return [(entry.start, entry.end) for entry in dis.Bytecode(code).exception_entries] if catches else []  # type: ignore[attr-defined]


def located(cause: str, remedy: str, source: Source | None) -> str:
    return "\n".join(filter(None, [cause, source and f"  {source.quote()}", remedy]))


class MistakeError(TraceError):
    """The model runs on plain numbers, but cannot mean what it computes. So it is not run as a solver either."""


def mistake(cause: str, remedy: str) -> MistakeError:
    return MistakeError(located(cause, remedy, user_line()))


def untraceable(cause: str, remedy: str) -> TraceError:
    return TraceError(with_own_line(located(cause, library_remedy() or remedy, user_line())))


def with_own_line(message: str) -> str:
    """Add the user's own line to a message that quotes another, such as a library's."""
    line = own_line()
    return message if line is None or line.quote() in message else f"{message}\nIt is reached from\n  {line.quote()}"
