"""Writes LLVM IR as text. A value is a vector with one lane per grid point."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from graphuq.backends.native.toolchain import NativeUnavailableError, toolchain
from graphuq.ir.ops import OPS
from graphuq.ir.ops.row import Index

FindFunction = Callable[[str, int], tuple[str, int] | None]  # serves the `libm.` forms; see maths.Maths.find


class Value(NamedTuple):
    name: str
    boolean: bool = False


class Emitter:
    """The body of one function. Calling it applies a row of the op table."""

    def __init__(self, lanes: int, declarations: dict[str, str], find: FindFunction = lambda *_: None) -> None:
        self.lanes, self.declarations, self.find = lanes, declarations, find
        self.floats, self.booleans = f"<{lanes} x double>", f"<{lanes} x i1>"
        self.lines: list[str] = []
        self.block = "entry"
        self._count = 0

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def assign(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self.lines.append(f"  {name} = {instruction}")
        return name

    def type_of(self, value: Value) -> str:
        return self.booleans if value.boolean else self.floats

    def typed(self, value: Value) -> str:
        return f"{self.type_of(value)} {value.name}"

    def literal(self, value: Any) -> Value:
        if isinstance(value, Value):
            return value
        if isinstance(value, bool):
            return Value(f"splat (i1 {str(value).lower()})", True)
        return Value(f"splat (double 0x{struct.pack('>d', value).hex()})")

    def __call__(self, op: str, *operands: Any) -> Value:
        form, values = OPS[op].llvm, [self.literal(operand) for operand in operands]
        return form(self, *values) if callable(form) else self.primitive(str(form), *values)

    def primitive(self, form: str, *values: Value) -> Value:
        arguments = ", ".join(map(self.typed, values))
        if form == "select":
            return Value(self.assign(f"select {arguments}"), values[1].boolean)
        if form.startswith("llvm."):
            return Value(self.call(f"{form}.v{self.lanes}f64", self.floats, arguments, [self.floats] * len(values)))
        if form.startswith("libm."):
            return self._library_call(form.removeprefix("libm."), values)
        instruction = f"{form} {self.type_of(values[0])} {', '.join(value.name for value in values)}"
        return Value(self.assign(instruction), values[0].boolean or form.startswith("fcmp"))

    def call(self, symbol: str, result: str, arguments: str, types: Sequence[str]) -> str:
        self.declarations.setdefault(symbol, f"declare {result} @{symbol}({', '.join(types)}) nounwind")
        return self.assign(f"call {result} @{symbol}({arguments})")

    def link(self, symbol: str, address: int) -> None:
        """Name a C function of this process, so that the code can call it."""
        toolchain().llvm.add_symbol(symbol, address)

    def _library_call(self, function: str, values: Sequence[Value]) -> Value:
        if (found := self.find(function, len(values))) is None:
            if function == "exp10":  # it is a GNU extension
                return self("power", 10.0, *values)
            raise NativeUnavailableError(f"the C library has no function {function}")
        symbol, width = found
        kind = f"<{width} x double>" if width > 1 else "double"

        def call(parts: list[str]) -> str:
            return self.call(symbol, kind, ", ".join(f"{kind} {part}" for part in parts), [kind] * len(parts))

        if width == 1:
            return self.lane_by_lane(call, values)
        if width == self.lanes:
            return Value(call([value.name for value in values]))
        if width == 2 * self.lanes:
            doubled = [self._shuffle(value.name, value.name, self.lanes, 0, width) for value in values]
            return Value(self._shuffle(call(doubled), "poison", width, 0, self.lanes))
        starts = range(0, self.lanes, width)
        parts = [call([self._shuffle(v.name, "poison", self.lanes, start, width) for v in values]) for start in starts]
        while len(parts) > 1:
            parts = [self._shuffle(a, b, width, 0, 2 * width) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            width *= 2
        return Value(parts[0])

    def _shuffle(self, a: str, b: str, width: int, start: int, count: int) -> str:
        kind, picks = f"<{width} x double>", ", ".join(f"i32 {lane}" for lane in range(start, start + count))
        return self.assign(f"shufflevector {kind} {a}, {kind} {b}, <{count} x i32> <{picks}>")

    def lane_by_lane(self, function: Callable[[list[str]], str], values: Sequence[Value]) -> Value:
        return self.pack([function([self.lane(value, lane) for value in values]) for lane in range(self.lanes)])

    def lane(self, value: Value, lane: int) -> str:
        return self.assign(f"extractelement {self.typed(value)}, i32 {lane}")

    def lane_index(self, value: Value, lane: int) -> Index:
        """Return the whole number in one lane as an integer."""
        return self.assign(f"fptosi double {self.lane(value, lane)} to i64")

    def pack(self, scalars: Sequence[str]) -> Value:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.assign(f"insertelement {self.floats} {vector}, double {scalar}, i32 {lane}")
        return Value(vector)

    def integer(self, instruction: str, a: Index, b: Index) -> Index:
        """Apply add, sub, mul, smin or smax, folding what is known now."""
        if instruction in ("smin", "smax"):
            return self.call(f"llvm.{instruction}.i64", "i64", f"i64 {a}, i64 {b}", ["i64"] * 2)
        if isinstance(a, int) and isinstance(b, int):
            return {"add": a + b, "sub": a - b, "mul": a * b}[instruction]
        if instruction == "mul" and 0 in (a, b):
            return 0
        neutral = int(instruction == "mul")
        if b == neutral or (a == neutral and instruction != "sub"):
            return a if b == neutral else b
        return self.assign(f"{instruction} i64 {a}, {b}")

    def bits(self, value: Value) -> str:
        """Return the lanes' bits, as a vector of integers."""
        return self.assign(f"bitcast {self.typed(value)} to <{self.lanes} x i64>")

    def from_bits(self, integers: str) -> Value:
        return Value(self.assign(f"bitcast <{self.lanes} x i64> {integers} to {self.floats}"))

    def on_integers(self, instruction: str, a: str, b: str | int) -> str:
        """Apply an instruction to vectors of integers. A number stands for every lane."""
        return self.assign(f"{instruction} <{self.lanes} x i64> {a}, {b if isinstance(b, str) else f'splat (i64 {b})'}")

    def offset(self, row: Index, pitch: Index, column: Index) -> Index:
        return self.integer("add", self.integer("mul", row, pitch), column)

    def address(self, base: str, index: Index, kind: str = "double") -> str:
        return base if index == 0 else self.assign(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def load_integer(self, base: str, index: Index) -> str:
        return self.assign(f"load i64, ptr {self.address(base, index, 'i64')}")

    def load(self, address: str, boolean: bool) -> Value:
        """Memory holds booleans as 0.0 and 1.0."""
        return self.as_type(Value(self.assign(f"load {self.floats}, ptr {address}, align 8")), boolean)

    def load_uniform(self, address: str, boolean: bool) -> Value:
        first = self.pack([self.assign(f"load double, ptr {address}")])
        spread = f"shufflevector {self.typed(first)}, {self.floats} poison, <{self.lanes} x i32> zeroinitializer"
        return self.as_type(Value(self.assign(spread)), boolean)

    def as_type(self, value: Value, boolean: bool) -> Value:
        return self("not_equal", value, 0.0) if boolean else value

    def store(self, address: str, value: Value) -> None:
        stored = self("to_float", value) if value.boolean else value
        self.lines.append(f"  store {self.typed(stored)}, ptr {address}, align 8")

    def any_lane(self, value: Value) -> str:
        return self.call(f"llvm.vector.reduce.or.v{self.lanes}i1", "i1", self.typed(value), [self.booleans])

    def loop(
        self,
        start: Index,
        stop: Index,
        body: Callable[..., Sequence[Value] | None],
        initial: Sequence[Value] = (),
        step: int = 1,
        while_first: bool = False,
        stop_word: str | None = None,
    ) -> list[Value]:
        """Emit `for i in range(start, stop, step): values = body(i, *values)`, and return the last values.

        With `while_first`, the loop also ends when the first value is false in every lane. With the address of
        a `stop_word`, it ends when that is not 0.
        """
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= step and not while_first:
            return list((body(start, *initial) or ()) if stop > start else initial)
        head, inside, after, before = self.fresh(), self.fresh(), self.fresh(), self.block
        counter, carried = "%" + self.fresh(), [Value("%" + self.fresh(), value.boolean) for value in initial]
        self.lines += [f"  br label %{head}", f"{head}:", ""]
        phis = len(self.lines) - 1
        goes_on = self.assign(f"icmp slt i64 {counter}, {stop}")
        if while_first:
            goes_on = self.assign(f"and i1 {goes_on}, {self.any_lane(carried[0])}")
        if stop_word:
            word = self.assign(f"load volatile i64, ptr {stop_word}")
            goes_on = self.assign(f"and i1 {goes_on}, {self.assign(f'icmp eq i64 {word}, 0')}")
        self.lines += [f"  br i1 {goes_on}, label %{inside}, label %{after}", f"{inside}:"]
        self.block = inside
        following = body(counter, *carried) or ()
        merges = [(counter, "i64", start, self.integer("add", counter, step))]
        merges += [
            (c.name, self.type_of(c), a.name, b.name) for c, a, b in zip(carried, initial, following, strict=True)
        ]
        self.lines[phis] = "\n".join(f"  {n} = phi {t} [{a}, %{before}], [{b}, %{self.block}]" for n, t, a, b in merges)
        self.lines += [f"  br label %{head}", f"{after}:"]
        self.block = after
        return carried
