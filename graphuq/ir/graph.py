"""The operation graph: an immutable, topologically ordered tuple of nodes of one type."""

import linecache
import math
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]

FEW_BITS = 32  # each step on a mask copies it, so a fuller one is read in a single pass


class Source(NamedTuple):
    """A line of the user's code."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{os.path.basename(self.file)}:{self.line}"

    def quote(self) -> str:
        text = linecache.getline(self.file, self.line).strip()
        return f'File "{self.file}", line {self.line}' + (f"\n    {text}" if text else "")


COPULA = Source("<the Gaussian copula>", 0)  # of the nodes that correlate inputs, which are smooth as a whole


class FrozenArray:
    """A private copy of an array, compared by dtype, shape and bytes so that nodes can be interned."""

    __slots__ = ("key", "values")

    def __init__(self, values: Array) -> None:
        data = values.tobytes()
        self.key = (values.dtype.char, values.shape, data)
        self.values: Array = np.frombuffer(data, values.dtype).reshape(values.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenArray) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Node(NamedTuple):
    """One operation. Shapes are those of a single input point; values are float64 or boolean."""

    op: str
    operands: tuple[int, ...]
    parameter: Any
    shape: Shape
    boolean: bool
    source: Source | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_leaf(self) -> bool:
        return self.op in ("input", "constant")

    @property
    def body(self) -> "Graph | None":
        """The body of a loop or a root."""
        return self.parameter.body if isinstance(self.parameter, Loop) else None

    @property
    def call(self) -> "Call | None":
        """The call of an external function."""
        return self.parameter if isinstance(self.parameter, Call) else None

    @property
    def solver(self) -> "Call | None":
        """The call of a user's solver: an external function that is not graphuq's own."""
        return self.call if self.call and not self.call.settings.internal else None

    @property
    def label(self) -> str:
        """What to call the operation in a message."""
        if self.op in ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"):
            return "a comparison"
        if self.op == "result":
            return "a loop"
        return self.call.name if self.call else getattr(self.parameter, "label", self.op)


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes in topological order. An `input` node's parameter is its position among the arguments."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    @cached_property
    def inputs(self) -> list[Node]:
        """The `input` nodes. An argument that nothing reads has none."""
        return [node for node in self.nodes if node.op == "input"]

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        return tuple(node[:5] for node in self.nodes), self.outputs

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.nodes, self.outputs)  # a hash is of no use in another process


@dataclass(frozen=True)
class Loop:
    """The parameter of a `scan` or `while` node, whose values are read through `result` nodes.

    Operands and body inputs: carried values, then streams (one row per step), then invariants.
    Body outputs and results: carried values, then values collected per step.
    A `while` has no streams and collects nothing; it runs while its first carried value is true.
    """

    body: Graph
    carries: int
    streams: int
    steps: int  # for a `while`, the most that it may take
    typical: int | None = field(default=None, kw_only=True)  # the steps to expect of a `while`, where they are known

    def like(self, body: Graph, carries: int, streams: int, steps: int) -> "Loop":
        """Return a loop of the same kind, such as a root with the same iteration."""
        return replace(self, body=body, carries=carries, streams=streams, steps=steps)

    def split(self, operands: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        """Return the carried values, the streams and the invariants."""
        end = self.carries + self.streams
        return operands[: self.carries], operands[self.carries : end], operands[end:]

    @property
    def results(self) -> list[tuple[Shape, bool]]:
        """The shape of each result, and whether it is boolean."""
        outputs = [self.body.nodes[output] for output in self.body.outputs]
        return [((self.steps,) * (i >= self.carries) + node.shape, node.boolean) for i, node in enumerate(outputs)]


@dataclass(frozen=True)
class Rolled(Loop):
    """The parameter of a `scan` that stands for a Python loop, and so may be unrolled again."""

    stored: int  # the values that it stores, at most, if it is split by dependencies


@dataclass(frozen=True)
class Root(Loop):
    """The parameter of a `root` node: an implicit equation, which keeps its form until a pass lowers it to loops.

    Operands: the carried vectors that the iteration starts from, the guess first; then invariants.
    Body: a function of the first carried vector, the unknowns, and of the invariants. Its outputs are the residual
    (or a fixed point's update), once for each carry, followed by statuses that must hold at every step.
    Results: the carried vectors at the solution, those statuses, and whether the iteration converged.
    """

    # (function, carries, max_steps) -> (carries, converged), written so that it runs on plain and on traced values
    iteration: Callable[..., Any]

    @property
    def results(self) -> list[tuple[Shape, bool]]:
        outputs = [self.body.nodes[output] for output in self.body.outputs]
        return [*((node.shape, node.boolean) for node in outputs), ((), True)]


@dataclass(frozen=True)
class Ode(Root):
    """The parameter of an `ode` node, which is lowered like a root.

    Operands: the initial state; the times, as a stream; then invariants. Body: the rates, of the state and one time.
    Results: the state at each time, and for each of three kinds of failure the time reached, or NaN.
    The iteration takes the body as a function, the state and the times, and returns those results.
    """

    iteration: Any

    @property
    def results(self) -> list[tuple[Shape, bool]]:
        return [((self.steps, *self.body.nodes[self.body.outputs[0]].shape), False), *[((), False)] * 3]


@dataclass(frozen=True)
class Call:
    """The parameter of an `external` node."""

    function: Callable[..., Any]
    name: str
    seconds: float | None
    shape: Shape
    vectorized: bool
    settings: Any  # how it is run and stored: see frontend/external.py


def ancestors(nodes: Sequence[Node], roots: Iterable[int], enter: Callable[[int], Any] = lambda _: True) -> list[int]:
    """Return the roots and all that they need, in order, without looking behind nodes that `enter` rejects."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        index = pending.pop()
        if enter(index):
            for operand in nodes[index].operands:
                if operand not in seen:
                    seen.add(operand)
                    pending.append(operand)
    return sorted(seen)


def nested(nodes: Iterable[Node]) -> Iterator[Node]:
    """Yield the nodes, and those in their bodies."""
    for node in nodes:
        yield node
        if node.body:
            yield from nested(node.body.nodes)


def has_solver(nodes: Iterable[Node]) -> bool:
    """Tell whether any of these nodes runs a user's solver, itself or in its body."""
    return any(node.solver for node in nested(nodes))


def bits(mask: int) -> list[int]:
    """Return the positions of the set bits. Sets of inputs and of groups are kept as integers."""
    if mask.bit_count() > FEW_BITS:
        packed = np.frombuffer(mask.to_bytes((mask.bit_length() + 7) // 8, "little"), np.uint8)
        return np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist()
    positions = []
    while mask:
        lowest = mask & -mask
        positions.append(lowest.bit_length() - 1)
        mask ^= lowest
    return positions


def mask_of(positions: Iterable[int]) -> int:
    return sum(1 << position for position in set(positions))


def union(masks: Iterable[int]) -> int:
    return reduce(operator.or_, masks, 0)
