"""Sorting along the last axis, by NumPy. Ties keep their order, and NaN goes last."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.ir.graph import Node, Shape
from graphuq.ir.ops.row import PIECEWISE_CONSTANT, Derivative, Op, Site, Smoothness, Traced, Trait, expect

COMPARISON = 1  # additions: np.sort takes about 0.25 ns for each of its n log2(n) comparisons
STABLE_COMPARISON = 40  # and a stable np.argsort 10 ns


def _shape(operands: Sequence[Node], parameter: Any) -> Shape:
    expect(operands[0].shape and operands[0].size, "the last axis is missing or empty")
    return operands[0].shape


def _cost(work: float) -> Any:
    return lambda node, operands: (node.size, work * node.size * math.log2(node.shape[-1]))


def _places(at: Site) -> Traced:
    """Return the flat place that each element of the result comes from."""
    x = at.operands[0]
    return (at.apply("argsort", x) + (np.arange(x.size) // x.shape[-1] * x.shape[-1]).reshape(x.shape)).reshape(-1)


def _forward(at: Site, tangent: Traced) -> Traced:
    return at.apply("take", tangent.reshape(-1), _places(at)).reshape(tangent.shape)


def _reverse(at: Site, cotangent: Traced) -> list[Traced]:
    return [at.apply("put", np.zeros(cotangent.size), _places(at), cotangent.reshape(-1)).reshape(cotangent.shape)]


# fmt: off
ROWS = [
    Op("sort", "f:f", _shape, _cost(COMPARISON), Smoothness.KINK, Trait.SELECTS, numpy="np.sort({0}, axis=-1)",
       llvm=None, sympy=None, failure=None, derivative=Derivative(_forward, _reverse)),
    Op("argsort", "f:f", _shape, _cost(STABLE_COMPARISON), Smoothness.JUMP, Trait.NONE,
       numpy="np.argsort({0}, axis=-1, kind='stable').astype(float)", llvm=None, sympy=None, failure=None,
       derivative=PIECEWISE_CONSTANT),
]
# fmt: on
