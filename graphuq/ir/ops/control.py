"""Operations that give a graph its structure: its leaves, loops, roots, ODEs, and calls of external functions."""

from collections.abc import Callable, Sequence
from typing import Any

from graphuq.ir.graph import Loop, Node, Shape
from graphuq.ir.ops.row import BuiltIn, Op, Smoothness, Trait, expect, free

SECONDS_PER_ADDITION = 2.5e-10  # relates an external's declared cost to the op table's
UNDECLARED_SECONDS = 1e-3


def _body_shape(operands: Sequence[Node], loop: Loop) -> Shape:
    """The node itself has no value. Its operands must match the body's inputs, and its carries the body's outputs."""
    for argument in loop.body.inputs:
        streamed = loop.carries <= argument.parameter < loop.carries + loop.streams
        expect(argument.parameter < len(operands), f"argument {argument.parameter} has no operand")
        shape, operand = (loop.steps,) * streamed + argument.shape, operands[argument.parameter]
        matches = (operand.shape, operand.boolean) == (shape, argument.boolean)
        expect(matches, f"argument {argument.parameter} does not match its operand")
    for initial, output in zip(operands[: loop.carries], loop.body.outputs, strict=False):
        after = loop.body.nodes[output]
        expect(
            (initial.shape, initial.boolean) == (after.shape, after.boolean),
            "a carried value changes its shape or type",
        )
    return ()


def _result_shape(operands: Sequence[Node], position: int) -> Shape:
    expect(operands[0].body and position < len(operands[0].parameter.results), "its operand has no such result")
    return operands[0].parameter.results[position][0]


def _call_cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    return 1, (node.parameter.seconds or UNDECLARED_SECONDS) / SECONDS_PER_ADDITION


def _row(name: str, types: str, shape: Callable[[Sequence[Node], Any], Shape], sympy: BuiltIn | None = None) -> Op:
    """Such a node costs nothing itself, and is smooth. The passes look into its body, if it has one."""
    built_in = BuiltIn.STRUCTURAL
    return Op(name, types, shape, free, Smoothness.SMOOTH, Trait.NONE, built_in, built_in, sympy, None, built_in)


# fmt: off
ROWS = [
    _row("input", ":a", lambda operands, position: (), BuiltIn.STRUCTURAL),  # or any shape that the node declares
    _row("constant", ":a", lambda operands, array: array.values.shape, BuiltIn.STRUCTURAL),
    _row("scan", "*:f", _body_shape),
    _row("while", "*:f", _body_shape),
    _row("root", "*:f", _body_shape),  # passes/roots.py lowers it to loops before code is generated
    _row("ode", "*:f", _body_shape),  # likewise
    _row("result", "*:a", _result_shape),
    Op("external", "*:f", lambda operands, call: call.shape, _call_cost, Smoothness.UNKNOWN, Trait.NONE,
       numpy=BuiltIn.STRUCTURAL, llvm=None, sympy=None, failure=None, derivative=BuiltIn.STRUCTURAL),
]
# fmt: on
