"""A kernel: one LLVM function that runs some nodes of a stage over a block of points.

A block is a rectangle of rows and columns, and vectors run along a row. Its one argument points to 64-bit words:
the five named below, then four for each buffer. A value is found in one of these ways:

direct       the stage's own buffers and inputs, with consecutive points side by side;
uniform      a buffer with a single point;
gathered     an earlier stage's buffer, at the sum of two offsets from tables, one by row and one by column;
consecutive  likewise, where the offsets by column count up, so one load fills a vector;
by row       likewise, where they are all 0.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from graphuq.backends.native.emitter import Emitter, Index, Value
from graphuq.backends.native.lowering import Lowering, as_elements
from graphuq.backends.native.memory import ConstantPool, Scratch
from graphuq.ir.graph import Graph

ROWS, COLUMNS, SCRATCH, POOL, STOP, HEADER_WORDS = range(6)
ADDRESS, PITCH, ROW_OFFSETS, COLUMN_OFFSETS, BUFFER_WORDS = range(5)


class Place(NamedTuple):
    access: str
    buffer: int
    row: int


class Kernel:
    def __init__(self, graph: Graph, places: Mapping[int, Place], emit: Emitter, pool: ConstantPool) -> None:
        self.graph, self.places, self.emit = graph, places, emit
        self.scratch = Scratch(self.emit, self._word(SCRATCH, "ptr"))
        self.lowering = Lowering(self.emit, self.scratch, pool, self._word(POOL, "ptr"), self._word(STOP, "ptr"))
        self._starts: dict[int, tuple[list[str], str]] = {}
        self._row: Index = 0
        self._column: Index = 0
        self._point: Index = 0

    def source(self, name: str, nodes: Sequence[int], wanted: Sequence[int]) -> str:
        emit = self.emit
        rows, columns = self._word(ROWS), self._word(COLUMNS)
        last = emit.integer("sub", columns, emit.lanes)

        def vector(row: Index, column: Index) -> None:
            # The last vector of a row overlaps the one before it, so no code is needed for a remainder.
            self._row, self._column = row, emit.integer("smin", column, last)
            self._point = emit.offset(row, columns, self._column)
            self.lowering.block(self.graph, nodes, self._fetch, wanted, self._deliver)

        def along(row: Index) -> None:
            emit.loop(0, columns, lambda column: vector(row, column), step=emit.lanes)

        emit.loop(0, rows, along)
        return "\n".join(
            [f"define void @{name}(ptr noalias %words) nounwind {{", "entry:", *emit.lines, "  ret void", "}"]
        )

    def _word(self, position: int, kind: str = "i64") -> str:
        return self.emit.assign(f"load {kind}, ptr {self.emit.address('%words', position, 'i64')}")

    def _start(self, place: Place) -> tuple[list[str], str]:
        """Return the address of this vector's first row in a buffer (per lane, if gathered), and the rows' pitch."""
        if place.buffer not in self._starts:
            emit, words = self.emit, HEADER_WORDS + BUFFER_WORDS * place.buffer
            addresses = [self._word(words + ADDRESS, "ptr")]
            if place.access == "direct":
                addresses = [emit.address(addresses[0], self._point)]
            elif place.access != "uniform":
                row = emit.address(addresses[0], emit.load_integer(self._word(words + ROW_OFFSETS, "ptr"), self._row))
                offsets = emit.address(self._word(words + COLUMN_OFFSETS, "ptr"), self._column, "i64")
                lanes = range({"gathered": emit.lanes, "consecutive": 1, "by row": 0}[place.access])
                addresses = [emit.address(row, emit.load_integer(offsets, lane)) for lane in lanes] or [row]
            self._starts[place.buffer] = addresses, self._word(words + PITCH)
        return self._starts[place.buffer]

    def _addresses(self, place: Place, element: Index) -> list[str]:
        starts, pitch = self._start(place)
        offset = self.emit.integer("mul", self.emit.integer("add", element, place.row), pitch)
        return [self.emit.address(start, offset) for start in starts]

    def _fetch(self, index: int) -> Any:
        emit, node, place = self.emit, self.graph.nodes[index], self.places[index]
        self._start(place)  # here, outside any inner loop, so that all later code may use it

        def element(position: Index) -> Value:
            addresses = self._addresses(place, position)
            if place.access == "gathered":
                return emit.as_type(emit.pack([emit.assign(f"load double, ptr {a}") for a in addresses]), node.boolean)
            load = emit.load if place.access in ("direct", "consecutive") else emit.load_uniform
            return load(addresses[0], node.boolean)

        return element if node.shape else element(0)

    def _deliver(self, index: int, value: Any) -> None:
        place, elements = self.places[index], as_elements(value)
        self._start(place)
        self.emit.loop(
            0, self.graph.nodes[index].size, lambda i: self.emit.store(self._addresses(place, i)[0], elements(i))
        )
