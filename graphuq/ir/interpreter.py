"""The reference interpreter: one point, one node at a time. It also traces a NaN back to where it began."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphuq.ir.graph import Array, Call, Graph, Node
from graphuq.ir.ops import OPS

Caller = Callable[[Call, Sequence[Array]], Array]


def interpret(graph: Graph, arguments: Sequence[Any], caller: Caller) -> list[Any]:
    """Evaluate a graph. `caller` runs its external nodes."""
    return _Interpreter(caller).evaluate(graph, arguments)


def first_failures(graph: Graph, arguments: Sequence[Any], caller: Caller) -> list[Node | None]:
    """For each output that is NaN or infinite, return the first operation on its way that was."""
    return [value.origin for value in _FailureTracker(caller).evaluate(graph, arguments)]


class _Interpreter:
    def __init__(self, caller: Caller) -> None:
        self.caller = caller

    def evaluate(self, graph: Graph, arguments: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            return self.prepare(graph)([self.wrap(np.asarray(argument)[()]) for argument in arguments])

    def wrap(self, array: Any) -> Any:
        return array

    def unwrap(self, value: Any) -> Any:
        return value

    def lift(self, node: Node, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn a function of arrays into one of this interpreter's values."""
        return function

    def prepare(self, graph: Graph) -> Callable[[list[Any]], list[Any]]:
        """Look every node up once, so that a loop body does not pay for it at each step."""
        nodes = graph.nodes
        start = [self.wrap(node.parameter.values[()]) if node.op == "constant" else None for node in nodes]
        inputs = [(index, node.parameter) for index, node in enumerate(nodes) if node.op == "input"]
        steps = [(i, self._function(n), n.operands) for i, n in enumerate(nodes) if not n.is_leaf]

        def run(arguments: list[Any]) -> list[Any]:
            values = start.copy()
            for index, position in inputs:
                values[index] = arguments[position]
            for index, function, operands in steps:
                if len(operands) == 2:
                    values[index] = function(values[operands[0]], values[operands[1]])
                else:
                    values[index] = function(*[values[operand] for operand in operands])
            return [values[output] for output in graph.outputs]

        return run

    def _function(self, node: Node) -> Callable[..., Any]:
        if node.body:
            iterate = {"root": self._root, "ode": self._ode}.get(node.op, self._loop)
            return partial(iterate, node, self.prepare(node.body))
        if node.op == "result":
            return lambda results: results[node.parameter]
        if node.call:
            return self.lift(node, lambda *arrays: self.caller(node.parameter, arrays))
        return self.lift(node, OPS[node.op].at_point(node))

    def _root(self, node: Node, body: Callable[[list[Any]], list[Any]], *operands: Any) -> list[Any]:
        root = node.parameter
        statuses = np.ones(len(root.body.outputs) - root.carries, bool)

        def function(x: Array) -> Any:
            outputs = [self.unwrap(output) for output in body([self.wrap(x), *operands[1:]])]
            statuses[...] &= np.array(outputs[root.carries :], bool)
            return outputs[0]

        carries, converged = root.iteration(function, list(map(self.unwrap, operands[: root.carries])), root.steps)
        return [self.wrap(value) for value in (*carries, *statuses, np.bool_(converged))]

    def _ode(self, node: Node, body: Callable[[list[Any]], list[Any]], *operands: Any) -> list[Any]:
        def function(time: Array, state: Array, output: int = 0) -> Any:
            return self.unwrap(body([self.wrap(state), self.wrap(time), *operands[2:]])[output])

        return list(map(self.wrap, node.parameter.iteration(function, *map(self.unwrap, operands[:2]))))

    def _loop(self, node: Node, body: Callable[[list[Any]], list[Any]], *operands: Any) -> list[Any]:
        loop = node.parameter
        carried, streams, invariants = map(list, loop.split(operands))
        row, stack = self.lift(node, lambda array, step: array[step]), self.lift(node, lambda *rows: np.stack(rows))
        collected = []
        for step in range(loop.steps):
            if node.op == "while" and not self.unwrap(carried[0]):
                break
            outputs = body(carried + [row(stream, self.wrap(step)) for stream in streams] + invariants)
            carried = outputs[: loop.carries]
            collected.append(outputs[loop.carries :])
        return carried + [stack(*values) for values in zip(*collected, strict=True)]


class _Tracked(NamedTuple):
    array: Any
    origin: Node | None = None


class _FailureTracker(_Interpreter):
    def wrap(self, array: Any) -> _Tracked:
        return _Tracked(array)

    def unwrap(self, value: _Tracked) -> Any:
        return value.array

    def lift(self, node: Node, function: Callable[..., Any]) -> Callable[..., _Tracked]:
        def tracked(*operands: _Tracked) -> _Tracked:
            array = function(*(operand.array for operand in operands))
            failed = ~np.isfinite(array)
            if not failed.any():
                return _Tracked(array)
            if node.op == "where":  # a NaN on the side not taken is harmless
                operands = (operands[1 if (failed & operands[0].array).any() else 2],)
            return _Tracked(array, next((operand.origin for operand in operands if operand.origin), node))

        return tracked
