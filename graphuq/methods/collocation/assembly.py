"""Builds the statistics, cost and tables of a Result from an interpolant."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from graphuq.compiler import Cost
from graphuq.compiler.stage_cache import projection
from graphuq.ir.graph import Array, mask_of
from graphuq.methods.collocation.budget import Budget
from graphuq.methods.collocation.indices import combination_coefficients
from graphuq.methods.collocation.interpolant import Interpolant, norms
from graphuq.methods.screening import MOST_NODES
from graphuq.probability.distribution import Distribution
from graphuq.results.expansion import Expansion
from graphuq.results.statistics import ShapeMoments, Statistics
from graphuq.results.surrogates import shape_moments

NEGLIGIBLE = 1e-9, 1e-5  # of the std: the range of the threshold below which a term is left out of the shape
CHECKED_KURTOSIS = 6  # twice a normal's
SHAPE_POINTS, MOST_VALUES = 2**15, 2**22
# A kurtosis that is so many times a sample's is replaced, if it has settled and if not. A lognormal's with σ = 1.5 is
# about 30 times.
TAIL_FACTORS = 1e3, 2


def statistics_of(interpolant: Interpolant, errors: Array | None) -> list[Statistics]:
    nodes, degrees, found = interpolant.nodes, interpolant.degrees, []
    used = np.flatnonzero(degrees.any(axis=0)).tolist()
    germs, highest = [nodes[variable].germ for variable in used], degrees.max(axis=0)
    lower = np.ones(len(degrees), bool)  # the terms that were there before each variable's last level
    for variable in used:
        level = nodes[variable].sizes.index(highest[variable] + 1)
        if level > 1 and not nodes[variable].completes(level):
            lower &= degrees[:, variable] < nodes[variable].sizes[level - 1]
    for components in interpolant.budget.fidelities.by_output(np.arange(interpolant.width)):
        coefficients = interpolant.coefficients()[:, components]
        std = norms(coefficients[1:])
        least = np.clip(0.0 if errors is None else errors[1, components] / 10, NEGLIGIBLE[0] * std, NEGLIGIBLE[1] * std)
        # Drop terms far below the error: skewness and kurtosis cost the square of the number of terms.
        kept: Any = (abs(coefficients) > least).any(axis=1)
        now, before = (
            cache(partial(shape_moments, germs, degrees[terms].take(used, axis=1), coefficients[terms]))
            for terms in (kept, kept & lower)
        )
        expansion = interpolant.expansion(coefficients)
        now = cache(partial(_within_the_nodes, now, before, expansion, interpolant.budget.engine.space.independent))
        estimated = None if errors is None else (errors[0, components], errors[1, components])
        found.append(Statistics(expansion, now, estimated, estimated and before))
    return found


def _within_the_nodes(
    exact: ShapeMoments, earlier: ShapeMoments, expansion: Expansion, laws: Sequence[Distribution]
) -> tuple[Array, Array]:
    """Return skewness and kurtosis, from a sample of the expansion where the exact ones are ruled by its far tails.

    After a kink, small terms of a high degree grow so fast beyond the nodes that the exact kurtosis may be 1e40.
    """
    moments = np.array(exact())
    if np.any(moments[1] > CHECKED_KURTOSIS):
        generator, count = np.random.default_rng(0), min(SHAPE_POINTS, MOST_VALUES // len(expansion.mean))
        values = expansion.evaluate([law.to_germ(law.sample(count, generator)) for law in laws], count)
        with np.errstate(all="ignore"):
            scores = (values - values.mean(axis=0)) / values.std(axis=0)
        sampled = np.array([(scores**3).mean(axis=0), (scores**4).mean(axis=0)])
        settled = np.isclose(moments[1], earlier()[1], rtol=0.5)
        moments = np.where(moments[1] > np.where(settled, *TAIL_FACTORS) * sampled[1], sampled, moments)
    return moments[0], moments[1]


def nodes_of(interpolant: Interpolant, variables: list[int]) -> list[Array] | None:
    """Return the grid's points, with the other variables at the centre."""
    nodes, mask = interpolant.nodes, mask_of(variables)
    blocks = list({projection(index, mask) for index in interpolant.indices})
    return nodes.columns(blocks, range(interpolant.variables)) if sum(map(nodes.size, blocks)) <= MOST_NODES else None


def cost_of(budget: Budget, points: int) -> Cost:
    runs = [(budget.fidelities[alpha].engine.model, n * points / budget.points) for alpha, n in budget.runs.items()]
    return budget.engine.cost_of_stages(budget.stage_points, runs, points)


def fidelity_table(budget: Budget) -> list[dict[str, Any]]:
    rows = [
        {
            "name": budget.fidelities[alpha].name,
            "runs": runs,
            "work": budget.work[alpha],
            "index": tuple(budget.fidelities.levels(alpha).values()),
        }
        for alpha, runs in budget.runs.items()
    ]
    return sorted(rows, key=lambda row: row["index"])


def subgrid_table(interpolant: Interpolant) -> dict[str, Array]:
    variables, tops = interpolant.variables, interpolant.budget.fidelities.tops
    levels = np.zeros((len(interpolant.indices), variables + len(tops)), np.int16)
    for row, index in zip(levels, interpolant.indices, strict=True):
        for axis, level in index:
            row[axis] = level
    coefficients = np.array(list(combination_coefficients(interpolant.indices).values()))
    return {"fidelity": levels[:, variables:], "level": levels[:, :variables], "coefficient": coefficients}
