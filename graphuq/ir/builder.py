"""Builds graphs. Constants are folded and common subexpressions shared as each node is added."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.ir.graph import Array, FrozenArray, Graph, Node, Shape, Source, ancestors
from graphuq.ir.masks import MANY_VARIABLES, PackedMasks
from graphuq.ir.ops import OPS
from graphuq.limits import enforce, limit

Site = tuple[str, Any, Shape, int, Source | None]  # op, parameter, shape, number of operands, and line

COMMUTATIVE = {name for name, op in OPS.items() if op.commutative}
UNARY = {name for name, op in OPS.items() if op.arity == 1}
LARGEST_MULTIPLIED_POWER = 8
# Operations from floats to a float that have no identity, unless an operand is the constant 1
PLAIN_OPS = {name for name, op in OPS.items() if op.elementwise and op.types in ("f:f", "ff:f")} - {"power"}

_new_tuple = tuple.__new__  # three times as fast as calling Node


class Builder:
    """A growing list of nodes. Methods take and return positions in that list.

    `variables[i]` has a bit for each input and loop argument that node i is computed from.
    A node belongs to a loop's body only if it has one of that loop's bits, which hoists invariants.

    `log` has four numbers for each operation that was asked for: its site, its node, and its first and last operands
    as they were given. A site is a kind of operation at one line. The log of a Python loop therefore repeats exactly,
    although some of its operations are shared or simplified, and add no node.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.variables: list[int] = []
        self.source: Source | None = None
        self.log: list[int] = []
        self.sites: dict[Site, int] = {}
        self._interned: dict[tuple[Any, ...], int] = {}
        self.floats: dict[float | str, int] = {}
        self._variable_count = 0
        self._capacity = limit("operations")

    def site(self, op: str, parameter: Any, shape: Shape, arity: int) -> int:
        """Return the number of a site at the current line. A gather's table may differ from one use to the next."""
        key = op, None if op == "gather" else parameter, shape, arity, self.source
        return self.sites.setdefault(key, len(self.sites))

    def add(self, op: str, operands: tuple[int, ...], parameter: Any, shape: Shape, boolean: bool = False) -> int:
        given = operands
        if op in COMMUTATIVE and operands[0] > operands[1]:
            operands = operands[::-1]
        key = (op, operands, parameter, shape, boolean)
        index = self._interned.get(key)
        if index is None:
            index = self._interned[key] = len(self.nodes)
            if index >= self._capacity:
                remedy = "Write long Python loops with graphuq.scan"
                enforce("operations", index + 1, "The model's graph has at least {} operations", remedy)
            variables = 0
            for operand in operands:
                variables |= self.variables[operand]
            self.nodes.append(_new_tuple(Node, (op, operands, parameter, shape, boolean, self.source)))
            self.variables.append(variables)
        if operands:
            self.log += self.site(op, parameter, shape, len(operands)), index, given[0], given[-1]
        return index

    def add_scalar(self, op: str, first: int, last: int, site: int) -> int:
        """`elementwise` for one of PLAIN_OPS, on floats that are not all constant. A Python loop makes very many."""
        nodes, operands = self.nodes, (first,) if op in UNARY else (first, last)
        if (count := len(nodes)) >= self._capacity:
            return self.elementwise(op, operands)
        if first > last and op in COMMUTATIVE:
            operands = last, first
        index = self._interned.setdefault((op, operands, None, (), False), count)
        if index == count:
            variables = self.variables
            nodes.append(_new_tuple(Node, (op, operands, None, (), False, self.source)))
            variables.append(variables[first] | variables[last])
        self.log += site, index, first, last
        return index

    def input(self, shape: Shape = (), boolean: bool = False) -> int:
        index = self.add("input", (), self._variable_count, shape, boolean)
        self.variables[index] = 1 << self._variable_count
        self._variable_count += 1
        if self._variable_count == MANY_VARIABLES:
            self.variables = PackedMasks(self.variables)
        return index

    def constant(self, value: Any) -> int:
        if isinstance(value, float):  # by far the commonest case
            key = value or value.hex()  # which tells 0.0 from -0.0
            if (index := self.floats.get(key)) is None:
                index = self.floats[key] = self.add("constant", (), FrozenArray(np.array(value)), ())
            return index
        array = np.asarray(value)
        boolean = array.dtype == bool
        return self.add("constant", (), FrozenArray(array if boolean else array.astype(float)), array.shape, boolean)

    def value(self, index: int) -> Array | None:
        """Return a constant's value, or None for any other node."""
        node = self.nodes[index]
        return node.parameter.values if node.op == "constant" else None

    def compute(self, op: str, operands: tuple[int, ...], parameter: Any = None, shape: Shape | None = None) -> int:
        """Add an operation from the table, or its value if the operands are constant.

        A caller that knows the shape gives it, which saves applying the row's rule.
        """
        row, nodes = OPS[op], self.nodes
        if shape is None:
            shape = row.shape([nodes[operand] for operand in operands], parameter)
        boolean = nodes[operands[-1]].boolean if row.types[-1] == "a" else row.types[-1] == "b"
        for operand in operands:
            if nodes[operand].op != "constant":
                return self.add(op, operands, parameter, shape, boolean)
        function = row.at_point(Node(op, operands, parameter, shape, boolean, None))
        with np.errstate(all="ignore"):
            return self.constant(function(*map(self.value, sorted(operands) if row.commutative else operands)))

    def elementwise(self, op: str, operands: tuple[int, ...], shape: Shape = ()) -> int:
        simpler = self._simplified(op, operands, shape)
        if simpler is None or self.nodes[simpler].shape != shape:
            return self.compute(op, operands, None, shape)
        if op in ("multiply", "divide") and self.nodes[simpler].op != "constant":  # a factor may be 1 at some steps
            self.log += self.site(op, None, shape, 2), simpler, *operands
        return simpler

    def _scalar(self, index: int) -> Any:
        node = self.nodes[index]
        return node.parameter.values.item() if node.op == "constant" and not node.shape else None

    def _simplified(self, op: str, operands: tuple[int, ...], shape: Shape) -> int | None:
        """Apply the identities that hold for NaN and infinity too. x * 0 and x - x are not among them."""
        first, last = operands[0], operands[-1]
        if op in ("multiply", "logical_and"):
            return first if self._scalar(last) == 1 else last if self._scalar(first) == 1 else None
        if op == "divide" and self._scalar(last) == 1:
            return first
        if op == "where" and (condition := self._scalar(first)) is not None:
            return operands[1] if condition else last
        if op == "where" and operands[1] == last:
            return last
        if op == "power" and self._scalar(first) == 10:
            return self.elementwise("exp10", (last,), shape)
        if op == "power" and (exponent := self._scalar(last)) is not None and self.value(first) is None:
            if exponent == 0.5:
                return self.elementwise("sqrt", (first,), shape)
            if exponent.is_integer() and 0 < abs(exponent) <= LARGEST_MULTIPLIED_POWER:
                return self._integer_power(first, int(exponent), shape)
        return None

    def _integer_power(self, base: int, exponent: int, shape: Shape) -> int:
        if exponent < 0:
            return self.elementwise("divide", (self.constant(1.0), self._integer_power(base, -exponent, shape)), shape)
        if exponent == 1:
            return base
        if exponent % 2:
            return self.elementwise("multiply", (base, self._integer_power(base, exponent - 1, shape)), shape)
        return self.elementwise("square", (self._integer_power(base, exponent // 2, shape),), shape)

    def extract(self, inputs: Sequence[int], outputs: Sequence[int]) -> Graph:
        """Return the graph that computes `outputs` from `inputs`, which may be any nodes. Dead code stays behind."""
        position = {index: place for place, index in enumerate(inputs)}
        needed = ancestors(self.nodes, outputs, lambda index: index not in position)
        # Inputs and constants lead, in an order of their own, so that equal computations give equal graphs.
        leading = sorted(position.keys() & needed, key=position.__getitem__)
        constants = [index for index in needed if self.nodes[index].op == "constant" and index not in position]
        leading += sorted(constants, key=lambda index: self.nodes[index].parameter.key)
        renumbered = {index: place for place, index in enumerate(dict.fromkeys(leading + needed))}
        nodes: list[Node] = []
        for index in renumbered:
            op, operands, parameter, shape, boolean, source = self.nodes[index]
            if index in position:
                op, operands, parameter = "input", (), position[index]
            operands = tuple([renumbered[operand] for operand in operands])
            if op in COMMUTATIVE and operands[0] > operands[1]:
                operands = operands[::-1]
            nodes.append(Node(op, operands, parameter, shape, boolean, source))
        return Graph(tuple(nodes), tuple(renumbered[index] for index in outputs))
