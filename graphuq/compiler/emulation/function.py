"""A program as the function of a Model: traced values copy its graph, and plain ones evaluate it."""

import hashlib
import inspect
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from graphuq.backends.externals import Calls
from graphuq.checks import CallError
from graphuq.compiler.emulation.effects import named, outside_message
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import EvaluationError, InputError, NewPathError, warn
from graphuq.frontend.control import with_value
from graphuq.frontend.external import substitute
from graphuq.frontend.fingerprint import fingerprint
from graphuq.frontend.model import Model, space_of
from graphuq.frontend.program import Program, unflatten
from graphuq.frontend.recording import Check, Recording, active
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.graph import Graph, union
from graphuq.ir.interpreter import interpret
from graphuq.ir.rewrite import inline
from graphuq.passes.emulators import inputs_of_emulators

NEW_BRANCH = Check(
    "The model takes a branch that it did not take when it was emulated{where}. Emulate it with these inputs.",
    EvaluationError,
)
CHANGED = (
    "{} was fixed when the model was emulated. Change it first: emulate(model.with_inputs(...)). Fixed floats stay "
    "free, as for optimize, unless one of them goes to a call that can be traced only with a plain number."
)


class EmulatedFunction:
    def __init__(self, model: Model, program: Program, diagnostics: Sequence[Diagnostic]) -> None:
        space, checks = space_of(model), tuple(NEW_BRANCH if c.error is NewPathError else c for c in program.checks)
        self.__name__, self.__doc__ = model.name, model.__doc__
        order = list(model.inputs)
        with suppress(TypeError, ValueError):  # some built-in callables do not tell
            declared = [name for name in inspect.signature(model.function).parameters if name in order]
            order = list(dict.fromkeys(declared + order))
        self._order, self._vectors = order, space.vectors
        self._baked = {name: value for name, value in space.fixed.items() if name not in program.parameters}
        calling = any(node.call or node.body for node in program.graph.nodes)
        kept = [d for d in program.diagnostics if calling or d.code is not Code.UNTRACED_CALL]
        self._program = replace(program, checks=checks, diagnostics=(*kept, *diagnostics), derived={})
        self._held = sorted(p for p in inputs_of_emulators(program.graph) if p >= len(program.variables))
        constants = (node.parameter.key[2] for node in program.graph.nodes if node.op == "constant")
        self._digest = hashlib.sha256(b"".join(constants)).digest()  # a fingerprint may not reach the graph

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(self._order, arguments, strict=False)) | keywords
        if unknown := [name for name in given if name not in self._order]:
            raise InputError(CHANGED.format(repr(unknown[0])))
        if len(arguments) + len(keywords) != len(given) or len(given) < len(self._order):
            raise CallError(f"{self.__name__} takes each of these once: {', '.join(self._order)}.")
        for name, components in self._vectors.items():
            if np.shape(given[name]) != (len(components),):
                raise InputError(f"{name!r} had {len(components)} components when the model was emulated.")
            given.update((component, given[name][place]) for place, component in enumerate(components))
        recording = active.get()
        for name, value in self._baked.items():
            is_traced = isinstance(given[name], Traced)
            if recording and is_traced and recording.is_parameter(given[name].node) and isinstance(value, int | float):
                recording.require((given[name] == value).node, Check(CHANGED.format(repr(name)), InputError))
            elif is_traced or not _same(given[name], value):
                raise InputError(CHANGED.format(repr(name)))
        names = (*self._program.variables, *self._program.parameters)
        if arrays := [name for name in names if np.ndim(given[name])]:
            raise InputError(f"{arrays[0]!r} must be one number. For many points, use graphuq.compile(model).")
        inputs = [given[name] for name in names]
        return unflatten(self._program.outputs, self._traced(recording, inputs) if recording else self._plain(inputs))

    def _traced(self, recording: Recording, inputs: Sequence[Any]) -> list[Traced]:
        program, count = self._program, len(self._program.outputs)
        arguments = [lift(value).astype(float).node for value in inputs]
        nodes = inline(recording.builder, program.graph, arguments)
        recording.held |= union(recording.builder.variables[arguments[position]] for position in self._held)
        for status, check in zip(nodes[count:], program.checks, strict=True):
            recording.require(status, check)
        recording.diagnostics += program.diagnostics
        return [Traced(recording, node) for node in nodes[:count]]

    def _plain(self, inputs: Sequence[Any]) -> list[Any]:
        program, count, mock = self._program, len(self._program.outputs), substitute.get()
        flags = {node.operands[2]: node.source for node in program.graph.nodes if node.op == "emulated"}
        graph = Graph(program.graph.nodes, (*program.graph.outputs, *flags))
        with closing(Calls()) as calls:
            values = interpret(graph, [float(value) for value in inputs], mock or calls.at_point)
        for holds, check in zip(values[count:], program.checks, strict=False):
            if not holds:
                raise check.error(with_value(check.message.replace("{where}", "", 1), None))
        for outside, source in zip(values[len(program.graph.outputs) :], flags.values(), strict=True):
            if outside and not mock:
                warn(outside_message("This point lies", named(source)))
        return [np.array(value)[()] for value in values[:count]]


def _same(given: Any, value: Any) -> bool:
    if isinstance(given, int | float | np.number) and isinstance(value, int | float | np.number):
        return bool(given == value)
    if isinstance(given, np.ndarray) and isinstance(value, np.ndarray):
        return np.array_equal(given, value, equal_nan=value.dtype.kind == "f")
    return given is value or fingerprint(None, given) == fingerprint(None, value)
