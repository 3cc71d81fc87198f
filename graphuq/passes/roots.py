"""Lowers each `root` and `ode` to the loops of its iteration, with a copy of the body wherever that calls it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from graphuq.errors import ConvergenceError, InputError
from graphuq.frontend.integration.switches import time_pieces
from graphuq.frontend.iterations import Newton
from graphuq.frontend.recording import Check, Recording, current, tracing
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.arrays import as_traced
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Node, Ode, Root, nested
from graphuq.ir.rewrite import Results, Rule, copy_node, inline, rewrite
from graphuq.passes.derivatives import differentiate

LARGEST_UNROLLED_RATES = 150  # nodes; beyond this, six copies take longer to compile than they save on 10,000 points


def lower_roots(graph: Graph) -> Graph:
    if not any(isinstance(node.parameter, Root) for node in nested(graph.nodes)):
        return graph
    # A store finds a run by the exact bits of its arguments, and the counted work of every root has a say in the grid.
    # So a model with a solver keeps the steps, and the work, of differences.
    differences = any(node.call for node in nested(graph.nodes))
    return rewrite(graph, partial(_lower, differences))


def with_tighter_odes(graph: Graph, factor: float) -> Graph | None:
    """Return the graph with its ODEs' tolerances divided by a factor; None if it has no ODE."""

    def tighten(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | Results | None:
        if not isinstance(equation := node.parameter, Ode):
            return None
        tighter = replace(equation, iteration=equation.iteration.tightened(factor))
        return copy_node(builder, node._replace(parameter=tighter), operands, tighten)

    return rewrite(graph, tighten) if any(node.op == "ode" for node in nested(graph.nodes)) else None


def _lower(differences: bool, builder: Builder, node: Node, operands: tuple[int, ...]) -> int | list[int] | None:
    if not isinstance(root := node.parameter, Root):
        # The residual and all that reads the root were traced on one vector, but a few unknowns are carried as
        # scalars. Operations on them stay scalar, which is faster, and rounds as the points in stores were rounded.
        return as_traced(builder, node, operands)
    recording, rule = Recording(builder=builder), partial(_lower, differences)
    recording.source = node.source
    if isinstance(root, Ode):
        with tracing(recording):
            return _lower_ode(root, [Traced(recording, operand) for operand in operands], rule)

    def function(x: Traced) -> Traced:
        outputs = inline(builder, root.body, [lift(x).node, *operands[1:]], rule)
        for position, holds in enumerate(outputs[root.carries :]):
            recording.require(holds, Check(str(position), ConvergenceError))
        return Traced(recording, outputs[0])

    def jacobian(graph: Graph, x: Traced) -> Traced:
        return Traced(
            recording, inline(builder, graph, [lift(x).node, *operands[1:]], rule, outputs=graph.outputs[-1:])[0]
        )

    exact = []
    if isinstance(root.iteration, Newton) and not differences:
        with suppress(InputError):  # the residual has an operation with no derivative
            shapes = [builder.nodes[operand].shape for operand in operands]
            exact.append(partial(jacobian, differentiate(root.body, [0], [0], shapes, "forward")))
    with tracing(recording):
        start = [Traced(recording, operand) for operand in operands[: root.carries]]
        carries, converged = root.iteration(function, start, root.steps, *exact)
    return [*(carry.node for carry in carries), *recording.scopes[0].checks.values(), converged.node]


def _lower_ode(equation: Ode, operands: list[Traced], rule: Rule) -> list[int]:
    recording, (state, times, *invariants), body = current(), operands, equation.body

    def applied(graph: Graph, outputs: slice, *arguments: Any) -> list[Traced]:
        given = [lift(value).node for value in arguments]
        found = inline(recording.builder, graph, given, rule, outputs=graph.outputs[outputs])
        return [Traced(recording, node) for node in found]

    def function(time: Traced, state: Traced, output: int = 0) -> Traced:
        return applied(body, slice(output, output + 1), state, time, *invariants)[0]

    known: dict[str, Any] = {"rolled": sum(not node.is_leaf for node in nested(body.nodes)) > LARGEST_UNROLLED_RATES}
    if pieces := time_pieces(body):
        known["pieces"] = lambda time: applied(pieces, slice(1), state, time, *invariants)[0]
    if equation.iteration.stiff and not any(node.call for node in nested(body.nodes)):
        with suppress(InputError):  # the rates have an operation with no derivative
            slopes = _rates_jacobian(body, [state[0], times[0], *invariants], len(state))
            known["jacobian"] = lambda time, state: applied(
                slopes, slice(1, 3), state[0], time, *invariants, *state[1:]
            )
    return [lift(result).node for result in equation.iteration(function, state, times, **known)]


def _rates_jacobian(body: Graph, like: list[Traced], rows: int) -> Graph:
    """Differentiate the rates by the state's first row and by time. The other rows are further arguments."""
    recording, like = Recording(), like + like[:1] * (rows - 1)
    inputs = [recording.builder.input(value.shape, value.boolean) for value in like]
    with tracing(recording):
        state = lift(np.stack([Traced(recording, node) for node in inputs[:1] + inputs[len(like) - rows + 1 :]]))
    rates = inline(recording.builder, body, [state.node, *inputs[1:]], outputs=body.outputs[:1])
    shapes = [value.shape for value in like]
    return differentiate(recording.builder.extract(inputs, rates), [0], [0, 1], shapes, "forward")
