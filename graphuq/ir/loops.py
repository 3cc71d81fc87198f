"""Closes a loop or a root on a Builder: its body becomes a graph of its own, and its invariants stay outside."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Loop, ancestors, union

MOST_STORED = 200_000  # values per point that one loop may store for the next; a longer loop stays whole


class Carry(NamedTuple):
    argument: int  # the `input` node that stands for the value inside the body
    initial: int
    following: int


def close_loop(
    builder: Builder,
    op: str,
    steps: int,
    carries: Sequence[Carry],
    streams: Sequence[tuple[int, int]] = (),
    collected: Sequence[int] = (),
    varying: int | None = None,
    kind: Callable[[Graph, int, int, int], Loop] = Loop,
) -> list[int]:
    """Add a loop and return its results: its final carried values, then its collected ones.

    Each stream pairs the node that stands for one row inside the body with the whole array.
    `varying` has the variables that change from step to step, if they are not just those of the arguments.
    `kind` makes the node's parameter.
    """
    arguments = [carry.argument for carry in carries] + [row for row, _ in streams]
    outputs = [carry.following for carry in carries] + list(collected)
    given = set(arguments)
    if varying is None:
        varying = union(builder.variables[argument] for argument in arguments)
    reached = ancestors(builder.nodes, outputs, lambda i: i not in given and builder.variables[i] & varying)
    invariants = [i for i in reached if not builder.variables[i] & varying and builder.value(i) is None]
    read = set(reached)
    streams = [(row, whole) for row, whole in streams if row in read or op == "ode"]  # it needs its times
    body = builder.extract(arguments[: len(carries)] + [row for row, _ in streams] + invariants, outputs)
    operands = (*(carry.initial for carry in carries), *(whole for _, whole in streams), *invariants)
    loop = kind(body, len(carries), len(streams), steps)
    return results_of(builder, builder.add(op, operands, loop, ()))


def results_of(builder: Builder, index: int) -> list[int]:
    """Return a `result` node for each value of a loop or a root."""
    results = builder.nodes[index].parameter.results
    return [builder.add("result", (index,), position, *result) for position, result in enumerate(results)]
