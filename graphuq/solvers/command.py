"""A command-line program as a solver."""

import errno
import math
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from graphuq.errors import InputError
from graphuq.limits import enforce
from graphuq.solvers.children import Child
from graphuq.solvers.contents import named_files
from graphuq.solvers.integers import as_integers
from graphuq.solvers.kept import file_stamps, record_written, was_written
from graphuq.solvers.parsers import checked_parser, parsed
from graphuq.solvers.run import RunError, Solver, check_timeout, current_run, run_of, stop_file
from graphuq.solvers.sources import helpers_of

PLACEHOLDER = re.compile(r"\{\{\s*([A-Za-z_]\w*)\s*(?::([^{}]*))?\}\}")
STDOUT, STDERR = "graphuq.stdout", "graphuq.stderr"
STDERR_BYTES = 4000
POLL_SECONDS = 0.05
BUSY_ATTEMPTS = 20


class Command(Solver):
    """A program that is run once per point, in a new directory, with no shell. Pass it to `external`.

    arguments  The program and its arguments. `{{name}}` or `{{name:.6e}}` stands for a keyword of the call.
    templates  Files to write first, by name: text with such placeholders, or the Path of a file that has it.
    files      Files or folders to copy into the directory as they are.
    output     The file that holds the result; standard output by default.
    parser     None, if that is nothing but numbers; a regular expression with one group, or a dict of them; a list of a
               table's columns; or a function of its text.
    timeout    Seconds, after which the program and its children are killed.
    directory  Where the runs' directories are made.
    keep       Keep the directories of successful runs too. Those of failed runs always stay.
    env        Variables to add to the program's environment; None unsets one. Placeholders work in them.
    newline    Whether output that ends in a number, with no newline, is a failed run. By default it is if most of the
               study's runs do not end that way.
    last_row   With a list of columns as the parser, take only their last row, as of a convergence history.
    """

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str]],
        *,
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        output: str | None = None,
        parser: str | Mapping[str, str] | Sequence[str] | Callable[[str], Any] | None = None,
        timeout: float | None = None,
        directory: str | os.PathLike[str] | None = None,
        keep: bool = False,
        env: Mapping[str, str | float | os.PathLike[str] | None] | None = None,
        newline: bool | None = None,
        last_row: bool = False,
    ) -> None:
        if not _is_list_of_paths(arguments) or not arguments or not _is_list_of_paths(files):
            raise InputError(
                "A command's arguments and files are lists of strings, such as ['solver', '-i', 'in.txt']."
            )
        if not isinstance(templates, Mapping | None):
            raise InputError("A command's templates are a dict by file name, such as {'in.txt': Path('deck.txt')}.")
        check_timeout(timeout)
        self._templates = {_inside(name): _template(source) for name, source in (templates or {}).items()}
        self._files = [_existing(file) for file in files]
        if len({file.name for file in self._files}) < len(set(self._files)):
            raise InputError(
                "Two of a command's files have one name, so one would replace the other. Give their folders."
            )
        self._output, self._parser = _inside(output or STDOUT), checked_parser(parser)
        if last_row and not isinstance(self._parser, list):
            raise InputError("last_row needs a list of a table's columns as the parser, such as parser=['drag'].")
        self._last_row = bool(last_row)
        self._timeout, self._keep, self._environment, self.newline = timeout, keep, _variables(env), newline
        self._directory = None if directory is None else Path(directory).absolute()
        program, *rest = (os.fspath(argument) for argument in arguments)
        found = _program(program, self._environment.get("PATH"))
        self._arguments = [self._copy_of(found) or found, *map(self._located, rest)]
        self.name = Path(program).name

    def _located(self, argument: str) -> str | Path:
        """The program runs in a new directory, so an argument that names an existing file becomes its full path."""
        local = {*self._templates, self._output, *(file.name for file in self._files)}
        if os.path.normpath(argument) in local or not os.path.isfile(argument):
            return argument
        return self._copy_of(Path(argument)) or Path(argument).absolute()

    def _copy_of(self, file: Path) -> str | None:
        """For a file in a copied folder, return its copy's path: only the copy is beside the filled templates."""
        for folder in self._files:
            if folder in (path := Path(os.path.abspath(file))).parents:
                return str(path.relative_to(folder.parent))
        return None

    def identity(self) -> list[Any]:
        return self.output_identity(self._output, self._parser, *["last row"] * self._last_row)

    def output_identity(self, *reading: Any) -> list[Any]:
        """Return all that decides what the program writes. `reading` adds how a result is read from that."""
        files = [(file.name, file) for file in self._files]
        helpers = [helper for script in self._arguments if isinstance(script, Path) for helper in helpers_of(script)]
        options = named_files(a.partition("=")[2] for a in self._arguments if isinstance(a, str))  # --mesh=FILE
        # The number of threads is no more a change of solver here than when it is inherited.
        variables = {
            name: next(iter(named_files([text])), text)
            for name, text in self._environment.items()
            if not name.endswith("_NUM_THREADS")
        }
        rest = [*helpers, *options, *[variables] * bool(variables)]
        return ["command", self._arguments, self._templates, files, *reading, *rest]

    def check_call(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> None:
        texts = [*self._arguments, *map(_text, self._templates.values()), *self._environment.values()]
        used = {match[1] for text in texts if isinstance(text, str) for match in PLACEHOLDER.finditer(text)}
        if arguments or used - keywords.keys():
            raise InputError(f"Call the command {self.name} with a keyword for each placeholder: {sorted(used)}.")
        if unused := sorted(keywords.keys() - used):
            raise InputError(
                f"The command {self.name} would ignore {unused[0]!r}. Put {{{{{unused[0]}}}}} in a template."
            )

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        self.check_call(arguments, keywords)
        if self._directory:
            self._directory.mkdir(parents=True, exist_ok=True)
        directory, keep = Path(tempfile.mkdtemp(prefix="graphuq-run-", dir=self._directory)), self._keep
        ended_well = False
        try:
            self._prepare(directory, keywords)
            before = file_stamps(directory)
            self._execute(keywords, directory)
            ended_well = True
            return self._result(directory)
        except RunError as error:
            keep = True
            raise RunError(error.cause, _tail(directory / STDERR), str(directory), not ended_well) from None
        finally:
            if not keep:
                shutil.rmtree(directory, ignore_errors=True)
            elif ended_well and (run := run_of(self)) and record_written(directory, before):
                run.kept = str(directory)

    def read_kept(self, directory: str) -> Any:
        """Return the result of an earlier run, as the present parser reads it."""
        if not was_written(Path(directory), self._output):
            raise RunError(f"has no {self._label} as the program left it")
        return self._result(Path(directory))

    @property
    def _label(self) -> str:
        return "output" if self._output == STDOUT else self._output

    def _prepare(self, directory: Path, keywords: dict[str, Any]) -> None:
        for file in self._files:
            (shutil.copytree if file.is_dir() else shutil.copy2)(file, directory / file.name)
        for name, template in self._templates.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(_filled(_text(template), keywords).encode(errors="surrogateescape"))
        if self._output not in self._templates:  # a copy of an old result must not be mistaken for a new one
            (directory / self._output).unlink(missing_ok=True)

    def _execute(self, keywords: dict[str, Any], directory: Path) -> None:
        arguments = [_filled(a, keywords) if isinstance(a, str) else str(a) for a in self._arguments]
        variables = {name: text and _filled(text, keywords) for name, text in self._environment.items()}
        env = {name: text for name, text in (os.environ | variables).items() if text is not None} if variables else None
        run = current_run.get()
        with (directory / STDOUT).open("wb") as out, (directory / STDERR).open("wb") as err:
            process = _started(arguments, cwd=directory, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
            deadline = time.monotonic() + (self._timeout or math.inf)
            try:
                while process.poll() is None:
                    if time.monotonic() > deadline:
                        raise RunError(f"timed out after {self._timeout:g} s")
                    if run and stop_file(run.task.study).exists():
                        raise InterruptedError("the study was stopped")
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(POLL_SECONDS)
            finally:
                process.end()
        if (status := process.returncode) != 0:
            raise RunError(f"exited with status {status}" if status > 0 else f"was killed by signal {-status}")

    def _result(self, directory: Path) -> Any:
        path, label = directory / self._output, self._label
        if not path.is_file():
            raise RunError(f"wrote no {label}")
        try:
            enforce("file_bytes", path.stat().st_size, "It has {} bytes", "Have the solver write less")
            value, complete = parsed(path, self._parser, self._last_row)
        except Exception as error:  # the parser may be the user's
            raise RunError(f"left an unreadable {label}: {error}") from None
        if self.newline and not complete:
            raise RunError(f"left its {label} cut short: it ends in a number, with no newline")
        if run := run_of(self):  # a result that the study would reject must fail here, to keep its directory
            run.complete = complete if self.newline is None else None
            try:
                fault = run.task.layout.fault(run.task.layout.pack(value))
            except ValueError as error:
                is_history = isinstance(self._parser, list) and not self._last_row
                fault = str(error) + ", or take only the table's last row with last_row=True" * is_history
            if fault:
                raise RunError(fault)
        return value


def _started(arguments: list[str], **options: Any) -> Child:
    attempts = 0
    while True:
        try:
            return Child(arguments, **options)
        except OSError as error:  # a process that other code is starting may briefly hold a file that was just copied
            if error.errno != errno.ETXTBSY or (attempts := attempts + 1) == BUSY_ATTEMPTS:
                raise RunError(f"could not be started: {error}") from None
        time.sleep(POLL_SECONDS)


def _filled(template: str, values: Mapping[str, Any]) -> str:
    """Floats keep all their digits unless a format is given, and an array's elements are set apart by spaces."""

    def text(match: re.Match[str]) -> str:
        items = np.ravel(np.array(values[match[1]], object)).tolist()
        try:
            if (match[2] or "").endswith(tuple("bdoxX")):
                items = as_integers(items)
            return " ".join(format(item, match[2] or "") for item in items)
        except (TypeError, ValueError) as error:
            raise ValueError(f"the placeholder {match[0]} cannot hold {values[match[1]]!r}: {error}") from None

    return PLACEHOLDER.sub(text, template)


def _is_list_of_paths(items: Any) -> bool:
    return isinstance(items, list | tuple) and all(isinstance(item, str | os.PathLike) for item in items)


def _template(source: Any) -> str | Path:
    if isinstance(source, str) and "\n" not in source and not PLACEHOLDER.search(source) and os.path.isfile(source):
        raise InputError(f"A template that is a string is the text itself. For the file, write Path({source!r}).")
    return source if isinstance(source, str) else _existing(source)


def _text(template: str | Path) -> str:
    """Bytes that are not UTF-8 pass through unchanged, as do line endings."""
    return template if isinstance(template, str) else template.read_bytes().decode(errors="surrogateescape")


def _existing(file: str | os.PathLike[str]) -> Path:
    if not os.path.exists(file):
        raise InputError(f"The command needs {os.fspath(file)}, which does not exist.")
    return Path(os.path.abspath(file))


def _inside(name: str) -> str:
    if not isinstance(name, str) or os.path.isabs(name) or ".." in Path(name).parts:
        raise InputError(f"{name!r} must be a file's name within a run's own directory.")
    return os.path.normpath(name)


def _variables(env: Any) -> dict[str, str | None]:
    if not isinstance(env, Mapping | None):
        raise InputError("A command's env is a dict, such as {'OMP_NUM_THREADS': 16}.")
    variables = {}
    for name, value in (env or {}).items():
        is_name = isinstance(name, str) and name and not {"=", "\0"} & set(name)
        if not is_name or not isinstance(value, str | Real | os.PathLike | None) or "\0" in str(value):
            raise InputError(f"A command's env holds strings, numbers, paths or None by name; not {name!r}: {value!r}.")
        text = os.path.abspath(value) if isinstance(value, os.PathLike) else str(value)
        variables[name] = None if value is None else text
    return dict(sorted(variables.items()))


def _program(name: str, search_path: str | None) -> Path:
    if (found := shutil.which(name, path=search_path)) is None:
        hint = (
            "Make it executable" if os.path.isfile(name) else "Give its path, and each argument as an item of its own"
        )
        raise InputError(f"The program {name!r} cannot be run: it is not an executable file here or on PATH. {hint}.")
    return Path(found).absolute()


def _tail(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - STDERR_BYTES))
        return file.read().decode(errors="replace")
    return ""
