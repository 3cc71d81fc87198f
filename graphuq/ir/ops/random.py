"""Philox4x32-10, from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).

It turns a counter of four 32-bit words into four random words, so any part of a sample can be drawn by itself.
NumPy's own Philox has 64-bit words, which vector units cannot multiply.

The operands are the counter's words, of which the third is a vector, and the parameter is the key's two words. Each
counter gives two uniform variates. A variate is the middle of one of 2⁵² cells, which the leading bits of two words
choose. So it is never 0 or 1, and both back ends give the same bits.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from graphuq.ir.graph import Node, Shape
from graphuq.ir.ops import array_functions
from graphuq.ir.ops.row import (
    PIECEWISE_CONSTANT,
    Elements,
    Index,
    Loops,
    Lowering,
    Op,
    Smoothness,
    Trait,
    Value,
    calling,
    expect,
)

MULTIPLIERS, KEY_STEPS, ROUNDS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85), 10
LOW, ONE = (1 << 32) - 1, 0x3FF << 52  # a word's mask, and the bits of 1.0
WORK = 40  # additions for a variate, as NumPy takes them


def _round_keys(key: Sequence[int]) -> list[list[int]]:
    return [[(word + n * step) & LOW for word, step in zip(key, KEY_STEPS, strict=True)] for n in range(ROUNDS)]


def _shape(operands: Sequence[Node], key: Any) -> Shape:
    expect([len(operand.shape) for operand in operands] == [0, 0, 1, 0], "only the third word is a vector")
    return operands[2].size, 2


def _loops(code: Lowering, node: Node, sources: Sequence[Node], operands: Sequence[Elements]) -> Elements:
    emit, apply, result = code.emit, code.emit.on_integers, code.scratch.allocate(node.size)

    def word(value: Value) -> str:
        """Adding 2⁵² moves a whole number into a float's low bits. Only the low word of any integer counts."""
        return emit.bits(emit("add", value, 2.0**52))

    def one_round(words: Sequence[str], key: Sequence[int]) -> list[str]:
        following = []
        for half in range(2):
            product = apply("mul", apply("and", words[2 - 2 * half], LOW), MULTIPLIERS[1 - half])
            following += [apply("xor", apply("lshr", product, 32), apply("xor", words[1 + 2 * half], key[half]))]
            following += [product]
        return following

    def uniform(high: str, low: str) -> Value:
        bits = apply("or", apply("lshr", apply("or", apply("shl", high, 32), apply("and", low, LOW)), 12), ONE)
        return emit("subtract", emit.from_bits(bits), 1 - 2.0**-53)

    a, b, d = (word(operands[place](0)) for place in (0, 1, 3))

    def draw(place: Index) -> None:
        words = reduce(one_round, _round_keys(node.parameter), [a, b, word(operands[2](place)), d])
        for half in range(2):
            result.store(emit.offset(place, 2, half), uniform(*words[2 * half : 2 * half + 2]))

    emit.loop(0, sources[2].size, draw)
    return result


# fmt: off
ROWS = [
    Op("philox", "ffff:f", _shape, lambda node, operands: (node.size, WORK * node.size), Smoothness.JUMP, Trait.NONE,
       numpy=calling(array_functions.philox, lambda key: (MULTIPLIERS, _round_keys(key))),
       llvm=Loops(_loops), sympy=None, failure=None, derivative=PIECEWISE_CONSTANT),
]
# fmt: on
