"""Exponentials, logarithms, powers, sines and cosines as vector IR, for any processor with a fused multiply-add.

Each function reduces its argument (Cody and Waite, 1980) and evaluates a polynomial (Estrin, 1960). Where a double
is too short, a number is a pair whose second part holds the rounding error of the first (Dekker, 1971). There are no
tables, since few processors gather quickly.

Each returns its values, and the lanes in which they hold. The other lanes, with a NaN, an infinity, a subnormal
number, a base that is not positive or a huge angle, are left to the C library.
"""

import math
import struct
import sys
from collections.abc import Callable, Sequence

from graphuq.backends.native import coefficients as c
from graphuq.backends.native.emitter import Emitter, Value

ROUNDER = 1.5 * 2**52  # adding it rounds a number to an integer, which the sum's lowest bits then hold
LARGEST_EXPONENT = 708.0  # up to here, exp(x) and exp(-x) are normal numbers
LARGEST_ANGLE = 2.0**30  # up to here, three parts of pi / 2 leave even the least remainder with all its bits


class Vector:
    """A value whose operators emit instructions."""

    def __init__(self, emit: Emitter, value: Value) -> None:
        self.emit, self.value = emit, value

    def apply(self, op: str, *others: "Operand") -> "Vector":
        return Vector(self.emit, self.emit(op, self.value, *map(self._operand, others)))

    def __add__(self, other: "Operand") -> "Vector":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Vector":
        return self.apply("subtract", other)

    def __mul__(self, other: "Operand") -> "Vector":
        return self.apply("multiply", other)

    def __neg__(self) -> "Vector":
        return self.apply("negative")

    def fma(self, factor: "Operand", term: "Operand") -> "Vector":
        """Return self * factor + term, rounded once."""
        return Vector(self.emit, self.emit.primitive("llvm.fma", *map(self._operand, (self, factor, term))))

    def bitwise(self, instruction: str, other: "Vector | int") -> "Vector":
        """Apply an integer instruction to the bits."""
        emit = self.emit
        operand = emit.bits(other.value) if isinstance(other, Vector) else other
        result = emit.on_integers(instruction, emit.bits(self.value), operand)
        return Vector(emit, Value(result, True) if instruction.startswith("icmp") else emit.from_bits(result))

    def constant(self, number: float) -> "Vector":
        return Vector(self.emit, self.emit.literal(number))

    def _operand(self, operand: "Operand") -> Value:
        return operand.value if isinstance(operand, Vector) else self.emit.literal(operand)


Operand = Vector | float
Pair = tuple[Vector, Vector]


def _bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    terms = [x.constant(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        terms = [terms[i + 1].fma(x, terms[i]) if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _sum(larger: Vector, smaller: Vector) -> Pair:
    total = larger + smaller
    return total, larger - total + smaller


def _product(a: Vector, b: Operand, b_low: Operand | None = None) -> Pair:
    high = a * b
    low = a.fma(b, -high)
    return high, low if b_low is None else a.fma(b_low, low)


def _within(x: Vector, bound: float) -> Vector:
    return x.apply("absolute").apply("less", bound)


def _exp(x: Vector, x_low: Vector | None = None) -> Pair:
    """exp x = 2**n exp r, where x = n log 2 + r."""
    rounded = x.fma(c.LOG2_E[0], ROUNDER)
    n = rounded - ROUNDER
    high = n.fma(-c.LN2[0], x)
    low = n * -c.LN2[1] if x_low is None else n.fma(-c.LN2[1], x_low)
    r = high + low
    value = (r * r).fma(_polynomial(r, c.EXP), low) + high + 1.0
    return value.bitwise("add", rounded.bitwise("shl", 52)), _within(x, LARGEST_EXPONENT)


def _split(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Return n and f, where x = 2**n (1 + f) and 1 + f is within a factor sqrt(2) of 1; and where they hold."""
    least, smallest = _bits(math.sqrt(0.5)), _bits(sys.float_info.min)
    shifted = x.bitwise("add", _bits(1.0) - least)
    n = shifted.bitwise("lshr", 52).bitwise("or", _bits(ROUNDER)) - (ROUNDER + 1023)
    f = shifted.bitwise("and", 2**52 - 1).bitwise("add", least) - 1.0
    return n, f, x.bitwise("sub", smallest).bitwise("icmp ult", _bits(math.inf) - smallest)


def _log(x: Vector) -> Pair:
    """log(1 + f) = 2 atanh s, where s = f / (2 + f). Writing 2 s as f - (1 - s) f**2 / 2 shrinks the error of s."""
    n, f, normal = _split(x)
    s, half_square = f.apply("divide", f + 2.0), f * 0.5 * f
    z = s * s
    small = s.fma(z.fma(_polynomial(z, c.LOG), half_square), n * c.LN2[1])
    return n.fma(c.LN2[0], small - half_square + f), normal


def _long_log(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Return log x as a pair, and where it holds. It has 64 bits, since a power multiplies its error by up to 708."""
    n, f, normal = _split(x)
    inverse = x.constant(1.0).apply("divide", f + 2.0)
    s = f * inverse
    s_low = (-s).fma(f, s.fma(-2.0, f)) * inverse
    z, z_low = _product(s, s)
    cube, cube_low = _product(s, z, z_low)
    rest = _polynomial(z, c.LONG_LOG)
    factor = z.fma(rest, c.TWO_THIRDS[0])
    factor_low = z.fma(rest, x.constant(c.TWO_THIRDS[0]) - factor) + z_low.fma(rest, c.TWO_THIRDS[1])
    tail, tail_low = _product(cube, factor, factor_low)
    head, head_low = _sum(n * c.LN2[0], s + s)
    high, low = _sum(head, tail)
    slope = z.fma(z, z).fma(2.0, 2.0)  # of 2 atanh s
    return high, s_low.fma(slope, n.fma(c.LN2[1], head_low)) + (cube_low.fma(factor, tail_low) + low), normal


def _log_times(x: Vector, factor: Sequence[float]) -> Pair:
    high, low, normal = _long_log(x)
    return high.fma(factor[0], high.fma(factor[1], low * factor[0])), normal


def _pow(x: Vector, y: Vector) -> Pair:
    high, low, normal = _long_log(x)
    value, in_range = _exp(*_product(y, high, low))
    return value, normal.apply("logical_and", in_range)


def _sine(x: Vector, quarter_turns: int) -> Pair:
    """sin(x + quarter_turns pi / 2) is ±sin r or ±cos r, where x = n pi / 2 + r."""
    rounded = x.fma(2 / math.pi, ROUNDER + quarter_turns)
    n = rounded - (ROUNDER + quarter_turns)
    second, second_low = _product(n, -c.HALF_PI[1], -c.HALF_PI[2])
    # The first term is exact, and a multiple of the second's last bit. So their sum's error is exact in either order.
    r, r_low = _sum(n.fma(-c.HALF_PI[0], x), second)
    r_low, z, minus_half = r_low + second_low, r * r, r * -0.5
    head = minus_half.fma(r, 1.0)
    head_low = minus_half.fma(r, x.constant(1.0) - head)
    sine = (r * z).fma(_polynomial(z, c.SIN), r_low * head) + r
    cosine = (z * z).fma(_polynomial(z, c.COS), (-r).fma(r_low, head_low)) + head
    value = rounded.bitwise("shl", 63).bitwise("icmp slt", 0).apply("where", cosine, sine)
    value = value.bitwise("xor", rounded.bitwise("and", 2).bitwise("shl", 62))
    if not quarter_turns:
        value = x.apply("equal", 0.0).apply("where", x, value)  # the sums lose the sign of a zero
    return value, _within(x, LARGEST_ANGLE)


# By their names in the C library
FUNCTIONS: dict[str, Callable[..., Pair]] = {
    "exp": _exp,
    "exp2": lambda x: _exp(*_product(x, *c.LN2)),
    "exp10": lambda x: _exp(*_product(x, *c.LN10)),
    "log": _log,
    "log2": lambda x: _log_times(x, c.LOG2_E),
    "log10": lambda x: _log_times(x, c.LOG10_E),
    "pow": _pow,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
}


def definition(name: str, function: str, arity: int, lanes: int, scalar: str) -> str:
    """Return a module that defines a function. It calls the symbol `scalar` for each lane that is left."""
    emit = Emitter(lanes, {})
    floats, mask, arguments = emit.floats, f"i{lanes}", [Value(f"%x{i}") for i in range(arity)]
    value, holds = FUNCTIONS[function](*(Vector(emit, argument) for argument in arguments))
    left = emit.assign(f"bitcast {emit.typed(holds.apply('logical_not').value)} to {mask}")
    done = emit.assign(f"icmp eq {mask} {left}, 0")
    emit.lines += [
        f'  br i1 {done}, label %usual, label %next, !prof !{{!"branch_weights", i32 1000, i32 1}}',
        f"usual:\n  ret {emit.typed(value.value)}",
        f"next:\n  %left = phi {mask} [{left}, %entry], [%rest, %next]",
        f"  %before = phi {floats} [{value.value.name}, %entry], [%after, %next]",
    ]
    lane = emit.call(f"llvm.cttz.{mask}", mask, f"{mask} %left, i1 true", [mask, "i1"])
    scalars = [emit.assign(f"extractelement {emit.typed(argument)}, {mask} {lane}") for argument in arguments]
    found = emit.call(scalar, "double", ", ".join(f"double {each}" for each in scalars), ["double"] * arity)
    emit.lines += [
        f"  %after = insertelement {floats} %before, double {found}, {mask} {lane}",
        f"  %below = sub {mask} %left, 1\n  %rest = and {mask} %left, %below\n  %done = icmp eq {mask} %rest, 0",
        "  br i1 %done, label %unusual, label %next",
        f"unusual:\n  ret {floats} %after",
    ]
    head = f"define {floats} @{name}({', '.join(map(emit.typed, arguments))}) nounwind {{"
    return "\n".join([head, "entry:", *emit.lines, "}", *emit.declarations.values()])
