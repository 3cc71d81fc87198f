"""The statistics of a factorised output, from its factors' values and without its grid."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from graphuq.compiler import Factorisation
from graphuq.errors import NotComputedError
from graphuq.ir.graph import Array
from graphuq.methods.chaos import train as trains
from graphuq.methods.chaos.terms import NotFactorisableError, TrainAlgebra
from graphuq.methods.chaos.train import Train
from graphuq.quadrature.basis import basis_of, projection
from graphuq.quadrature.rule import Axis, Groups
from graphuq.results.coefficients import Trains
from graphuq.results.expansion import Expansion
from graphuq.results.statistics import Statistics

AGREEMENT = 1e-11  # of the std: how closely the results in the two orders of axes must agree
LARGEST_FOURTH_POWER = 3e7  # elements in the partial contraction

Factor = Callable[[int], tuple[tuple[int, ...], Array]]  # a node's axes, and its values on them


def fold_factors(found: Factorisation, factor: Factor, axes: Sequence[Axis], groups: Groups) -> Statistics:
    order = axis_order([factor(term.operands[0])[0] for term in found.terms.values() if term.op == "factor"])
    algebra, means, norms, standardised = _contract(found, factor, axes, order)
    if algebra.magnified:  # the reverse order rounds differently, which shows whether rounding mattered
        _, other_means, other_norms, _ = _contract(found, factor, axes, order[::-1])
        disagreement = np.maximum(abs(means - other_means), abs(norms - other_norms))
        if np.any(disagreement > AGREEMENT * norms + 1e-15 * abs(means)):
            raise NotFactorisableError("its terms cancel, so that rounding would spoil the result")
    matrices = [projection(axes[axis]) for axis in order]
    cores = [[matrix @ core for matrix, core in zip(matrices, train.cores, strict=True)] for train in standardised]
    bases = [basis_of(axes[axis], groups[axis]) for axis in order]
    expansion = Expansion(bases, Trains(cores), means, norms, 1.0 * (norms > 0))
    return Statistics(expansion, cache(partial(_shape_moments, standardised, algebra.weights)))


def _contract(
    found: Factorisation, factor: Factor, axes: Sequence[Axis], order: list[int]
) -> tuple[TrainAlgebra, Array, Array, list[Train]]:
    """Return each component's mean, standard deviation, and standardised train over all the axes."""
    algebra = TrainAlgebra([axes[axis].weights for axis in order])
    position = {axis: place for place, axis in enumerate(order, 1)}
    uses = Counter([*found.roots, *(i for term in found.terms.values() if term.op != "factor" for i in term.operands)])
    values: dict[int, Any] = {}

    def take(index: int) -> tuple[Any, Any]:
        uses[index] -= 1
        return found.terms[index].form, values[index] if uses[index] else values.pop(index)

    means, norms, standardised = [], [], []
    try:
        with np.errstate(all="ignore"):
            for index, term in found.terms.items():
                if term.op == "factor":
                    spanned, table = factor(term.operands[0])
                    element = table.reshape(*table.shape[: len(spanned)], -1)[..., term.operands[1]]
                    values[index] = algebra.table([position[axis] for axis in spanned], element)
                else:
                    values[index] = algebra.apply(term, [take(operand) for operand in term.operands])
            for root in found.roots:
                mean, deviation = trains.centred(algebra.train(*take(root)), algebra.weights)
                norm, train = algebra.normalised(deviation)
                if not np.isfinite(mean):
                    raise NotFactorisableError("its values overflow")
                means.append(mean)
                norms.append(norm)
                standardised.append(_over_all_axes(train, algebra.sizes))
    except NotFactorisableError as error:
        if error.failed is not None:
            error.failed = error.failed[0] if error.axes[0] == 0 else error.failed
        error.axes = tuple(order[place - 1] for place in error.axes if place)
        raise
    return algebra, np.array(means), np.array(norms), standardised


def _over_all_axes(train: Train, sizes: Sequence[int]) -> Train:
    """Extend a train to every axis, and fold the axis of constants into the first real one."""
    ones = [np.ones((1, size, 1)) for size in sizes]
    constants, first, *rest = ones[: train.start] + train.cores + ones[train.stop :]
    return Train(1, [np.tensordot(constants[:, 0], first, 1), *rest])


def axis_order(factors: Sequence[tuple[int, ...]]) -> list[int]:
    """Put axes that share a factor near each other, since a factor raises the rank at every axis between its own."""
    appearance = list(dict.fromkeys(axis for spanned in factors for axis in spanned))
    shared = {spanned for spanned in factors if len(spanned) > 1}
    neighbours: dict[int, list[int]] = defaultdict(list)
    for spanned in sorted(shared):
        for axis in spanned:
            neighbours[axis] += spanned
    linked: dict[int, None] = {}
    for start in appearance:
        pending = [start]
        while pending:
            if (axis := pending.pop()) not in linked:
                linked[axis] = None
                pending += reversed(neighbours[axis])

    def length(order: list[int]) -> int:
        place = {axis: i for i, axis in enumerate(order)}
        return sum(max(map(place.__getitem__, spanned)) - min(map(place.__getitem__, spanned)) for spanned in shared)

    return min(appearance, list(linked), sorted(appearance), key=length)


def _shape_moments(standardised: list[Train], weights: Sequence[Array]) -> tuple[Array, Array]:
    rank = max(train.rank for train in standardised)
    if rank**4 * max(map(len, weights)) > LARGEST_FOURTH_POWER:
        raise NotComputedError(
            f"Skewness and kurtosis are too expensive for a factorised output of rank {rank}. Pass factorize=False."
        )
    third, fourth = ([trains.power_mean(train, weights, power) for train in standardised] for power in (3, 4))
    return np.array(third), np.array(fourth)
