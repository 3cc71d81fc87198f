"""The derivatives of loops and of roots."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from graphuq.frontend.differentiation.activity import loop_activity
from graphuq.frontend.differentiation.jacobians import jacobian
from graphuq.frontend.differentiation.site import Site, Tangent, argument, chain, or_zeros, total, value_of
from graphuq.frontend.differentiation.sweeps import STRUCTURAL, Directions, Structural, forward, plain_copy, reverse
from graphuq.frontend.recording import current
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, mask_of
from graphuq.ir.loops import Carry, close_loop, results_of
from graphuq.ir.rewrite import inline

Reversed = tuple[list[Traced], Callable[[list[Tangent]], Sequence[Tangent]]]


class _NewLoop:
    """A loop under construction, with the op and the steps of another."""

    def __init__(self, at: Site) -> None:
        self.node = at.node
        self.carried: list[tuple[int, int]] = []
        self.streams: list[tuple[int, int]] = []

    def carry(self, initial: Traced) -> Traced:
        self.carried.append(((value := argument(initial.shape, initial.boolean)).node, initial.node))
        return value

    def row(self, whole: Traced) -> Traced:
        self.streams.append(((value := argument(whole.shape[1:], whole.boolean)).node, whole.node))
        return value

    def arguments(self, operands: Sequence[Tangent]) -> list[Tangent]:
        """Return what the body sees of operands that are laid out as the other loop's are."""
        initial, wholes, invariants = self.node.parameter.split(operands)
        carried = [None if value is None else self.carry(value) for value in initial]
        return [*carried, *(None if value is None else self.row(value) for value in wholes), *invariants]

    def close(self, following: Sequence[Traced], collected: Sequence[Traced]) -> tuple[list[Traced], list[Traced]]:
        carries = [Carry(*pair, value.node) for pair, value in zip(self.carried, following, strict=True)]
        steps, ys = self.node.parameter.steps, [value.node for value in collected]
        results = list(map(value_of, close_loop(current().here(), self.node.op, steps, carries, self.streams, ys)))
        return results[: len(carries)], results[len(carries) :]


def _loop_forward(at: Site, directions: Directions) -> tuple[list[Traced], Directions]:
    """One loop carries the values and all their tangents."""
    count, new = at.parameter.carries, _NewLoop(at)
    given = [mask_of(i for i, d in enumerate(directions) if d[p] is not None) for p in range(len(at.operands))]
    masks, _ = loop_activity(at.node, given)
    arguments = new.arguments(at.operands)
    seeds = [
        new.arguments([x if m >> i & 1 else None for x, m in zip(at.filled(direction), masks, strict=True)])
        for i, direction in enumerate(directions)
    ]
    outputs, tangents = forward(at.parameter.body, arguments, seeds, True)
    carried = [(i, p) for i, seed in enumerate(seeds) for p in range(count) if seed[p] is not None]
    stacked = [(i, p) for i, found in enumerate(tangents) for p in range(count, len(outputs)) if found[p] is not None]
    finals, stacks = new.close(
        [*outputs[:count], *(or_zeros(tangents[i][p], outputs[p].shape) for i, p in carried)],
        [*outputs[count:], *(tangents[i][p] for i, p in stacked)],
    )
    collected = len(outputs) - count
    changes = dict(zip(carried + stacked, finals[count:] + stacks[collected:], strict=True))
    by_direction = [[changes.get((i, p)) for p in range(len(outputs))] for i in range(len(directions))]
    return finals[:count] + stacks[:collected], by_direction


def _scan_reverse(at: Site) -> Reversed:
    """The loop keeps the state that each step starts from. A second goes back over them, and repeats each step."""
    loop, first = at.parameter, _NewLoop(at)
    count, arguments = loop.carries, first.arguments(at.operands)
    outputs = list(map(value_of, inline(current().builder, loop.body, [value.node for value in arguments])))
    finals, stacks = first.close(outputs[:count], outputs[count:] + arguments[:count])
    ys, states = stacks[: len(outputs) - count], stacks[len(outputs) - count :]
    active = list(map(bool, loop_activity(at.node, list(map(int, at.active)))[0]))
    carried, streamed, invariant = ([p for p in part if active[p]] for part in loop.split(range(len(active))))

    def pull_back(cotangents: list[Tangent]) -> list[Tangent]:
        back, (_, wholes, invariants) = _NewLoop(at), loop.split(at.operands)
        given = {p: back.carry(or_zeros(cotangents[p], finals[p].shape)) for p in carried}
        sums = [back.carry(or_zeros(None, at.operands[p].shape)) for p in invariant]
        given |= {p: back.row(c[::-1]) for p, c in enumerate(cotangents) if p >= count and c is not None}
        _, step = reverse(loop.body, [*(back.row(w[::-1]) for w in (*states, *wholes)), *invariants], active, True)
        found = step([given.get(p) for p in range(len(outputs))])
        following = [or_zeros(found[p], finals[p].shape) for p in carried]
        following += [total([so_far, found[p]]) for so_far, p in zip(sums, invariant, strict=True)]
        read = [p for p in streamed if found[p] is not None]
        last, rows = back.close(following, [found[p] for p in read])
        results = dict(zip(carried + invariant + read, last + [row[::-1] for row in rows], strict=True))
        return [results.get(p) for p in range(len(active))]

    return finals + ys, pull_back


def reverse_by_jacobian(at: Site) -> Reversed:
    """The number of steps is not known, so none is stored: the loop carries its whole Jacobian forward instead."""
    builder = Builder()
    inputs = tuple(builder.input(operand.shape, operand.boolean) for operand in at.operands)
    alone = builder.extract(inputs, results_of(builder, builder.add(at.node.op, inputs, at.parameter, ())))
    of = [p for p, mask in enumerate(loop_activity(at.node, list(map(int, at.active)))[1]) if mask]
    by = [p for p, active in enumerate(at.active) if active]
    results, blocks = jacobian(alone, at.operands, of, by, "forward")

    def pull_back(cotangents: list[Tangent]) -> list[Tangent]:
        rows = [(cotangents[p], row) for p, row in zip(of, blocks, strict=True) if cotangents[p] is not None]
        found = {p: total(times_block(c, row[column]) for c, row in rows) for column, p in enumerate(by)}
        return [found.get(p) for p in range(len(at.operands))]

    return results, pull_back


def times_block(cotangent: Traced, block: Traced) -> Traced:
    """Contract a cotangent with the leading axes of a Jacobian's block."""
    terms = chain(cotangent.reshape(-1, 1), block.reshape(cotangent.size, -1))
    return lift(np.sum(terms, axis=0) if cotangent.size > 1 else terms).reshape(block.shape[cotangent.ndim :])


# At a root, F(x, p) = 0 for all p. So (∂F/∂x) dx = -(∂F/∂p) dp, however the iteration came to x. For a fixed point,
# F is the update minus x.


def _at_root(at: Site) -> tuple[list[Traced], Graph, list[Traced], Traced]:
    """Return the root's results, the graph of its function, that graph's arguments there, and ∂F/∂x."""
    root, results = at.parameter, plain_copy(at)
    function, arguments = Graph(root.body.nodes, root.body.outputs[:1]), [results[0], *at.operands[1:]]
    matrix: Any = jacobian(function, arguments, [0], [0], "forward")[1][0][0]
    return results, function, arguments, matrix - np.eye(len(matrix)) if root.iteration.is_update else matrix


def _solved(matrix: Traced, right: Any) -> Any:
    return right / matrix if matrix.size == 1 else np.linalg.solve(matrix, right)


def _root_forward(at: Site, directions: Directions) -> tuple[list[Traced], Directions]:
    (results, function, arguments, matrix), count = _at_root(at), at.parameter.carries
    _, changes = forward(function, arguments, [[None] * count + d[count:] for d in directions], True)
    moved = {number: change for number, (change,) in enumerate(changes) if change is not None}
    steps = dict(zip(moved, _solved(matrix, -np.stack(list(moved.values()), 1)).T, strict=True)) if moved else {}
    return results, [[steps.get(number)] + [None] * (len(results) - 1) for number in range(len(directions))]


def _root_reverse(at: Site) -> Reversed:
    (results, function, arguments, matrix), count = _at_root(at), at.parameter.carries
    _, through_function = reverse(function, arguments, [False] * count + at.active[count:], True)

    def pull_back(cotangents: list[Tangent]) -> list[Tangent]:
        column = cotangents[0][:, None]
        return through_function([at.where_used(_solved(matrix.T, -column), column, 0)[:, 0]])

    return results, pull_back


STRUCTURAL["scan"] = Structural(_loop_forward, _scan_reverse)
STRUCTURAL["while"] = Structural(_loop_forward, reverse_by_jacobian)
STRUCTURAL["root"] = Structural(_root_forward, _root_reverse)
