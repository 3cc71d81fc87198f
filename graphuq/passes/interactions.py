"""Finds which inputs can act together on an output. The graph proves that no others do."""

from collections.abc import Iterable

from graphuq.ir.graph import Graph, Loop, Node, Rolled, union
from graphuq.ir.masks import mask_list
from graphuq.ir.ops import OPS
from graphuq.ir.ops.row import Trait
from graphuq.passes.dependencies import dependencies

MOST_SETS = 2000  # beyond this many, a value counts as one function of all its inputs


def interacting_sets(graph: Graph, variable_count: int) -> list[list[int]]:
    """Return, for each output, masks of variables such that it is a sum of one function of each mask.

    No mask lies inside another, and a constant has none. Inputs past the variables are fixed parameters.
    """
    inputs = 1 + max((node.parameter for node in graph.inputs), default=0)
    masks = [(position < variable_count) << position for position in range(inputs)]
    found = _sets_of(dependencies(graph, masks)[0], [[mask] for mask in masks])
    return [sorted(filter(None, sets)) for sets in found]


def _sets_of(graph: Graph, arguments: list[list[int]]) -> list[list[int]]:
    """Take the sets of each input, and return those of each output."""
    sets: list[list[int]] = []
    masks, results = mask_list(len(arguments)), dict[int, list[list[int]]]()
    for index, node in enumerate(graph.nodes):
        if node.op == "input":
            parts: list[int] | None = arguments[node.parameter]
        elif node.op == "result" and node.operands[0] in results:
            parts = results[node.operands[0]][node.parameter]
        else:
            parts = None
        masks.append(union(parts or (masks[operand] for operand in node.operands)))
        if isinstance(node.parameter, Rolled):
            results[index] = _through_loop(node.parameter, [sets[operand] for operand in node.operands])
        elif parts is None and masks[index].bit_count() > 1:
            parts = _parts(node, sets, masks)
        sets.append([masks[index]] if parts is None or len(parts) > MOST_SETS else parts)
    return [sets[output] for output in graph.outputs]


def _through_loop(loop: Loop, operands: list[list[int]]) -> list[list[int]]:
    """A carried value has the sets of all its steps. Other loops are left whole, as a solver's stored points assume."""
    while True:
        outputs, carried = _sets_of(loop.body, operands), operands[: loop.carries]
        grown = [_merged([before, after]) for before, after in zip(carried, outputs, strict=False)]
        if list(map(set, grown)) == list(map(set, carried)):
            return outputs
        operands = grown + operands[loop.carries :]


def _parts(node: Node, sets: list[list[int]], masks: list[int]) -> list[int] | None:
    operands = [sets[operand] for operand in node.operands]
    if Trait.LINEAR in OPS[node.op].traits:
        return _merged(operands)
    if Trait.BILINEAR in OPS[node.op].traits:
        return _products(operands[0], operands[-1])
    if node.op == "divide":
        return _products(operands[0], [masks[node.operands[1]]])
    if node.op == "where":
        return _products(_merged(operands[1:]), [masks[node.operands[0]]])
    return None


def _products(left: list[int], right: list[int]) -> list[int] | None:
    if [0] in (left, right):
        return right if left == [0] else left
    if len(left) * len(right) > 10 * MOST_SETS:
        return None
    unions = {a | b for a in left for b in right}
    return _maximal(unions) if len(unions) <= MOST_SETS else None


def _merged(operands: list[list[int]]) -> list[int]:
    """A long sum adds one set at a time, so only the shorter operands' sets are compared."""
    kept, *others = sorted(operands, key=len, reverse=True)
    kept, covered = list(kept), union(kept)
    for mask in {mask for other in others for mask in other}.difference(kept):
        if mask and covered and not mask & covered:  # as each element of a vector of inputs is
            kept.append(mask)
        elif not any(mask | other == other for other in kept):
            kept = [other for other in kept if mask | other != mask] + [mask]
        covered |= mask
    return kept


def _maximal(masks: Iterable[int]) -> list[int]:
    kept: list[int] = []
    for mask in sorted(masks, key=int.bit_count, reverse=True):
        if not any(mask | other == other for other in kept):
            kept.append(mask)
    return kept
