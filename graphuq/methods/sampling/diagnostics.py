"""The diagnostics of `monte_carlo`, `mfmc` and `rank_indices`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from graphuq.compiler import TracedModel
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array
from graphuq.methods.sampling.estimators import Estimator
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.methods.sampling.ranks import FEWEST_RESOLVING, LARGEST_CLUSTER
from graphuq.probability.space import Space
from graphuq.results.diagnostics import FOR_SAMPLES, heavy_tailed_inputs

FEWEST_CARRIERS = 8  # an output is heavy-tailed if fewer points carry its variance,
ORDINARY_KURTOSIS = 20  # and its kurtosis is above this
CORRELATED = 0.2  # the rank correlation of two inputs that draws a warning
NEIGHBOUR_CORRELATION, MOST_NEIGHBOURS = 0.1, 4096  # likewise in one input, between neighbours in another
SIGNIFICANT = 4.5  # standard errors, by which either correlation must also differ from 0
REPEATED = 0.01  # the share of repeated rows that draws a warning, which is about the bias that they cause


def biased_ranks(space: Space, counts: list[int]) -> Iterator[Diagnostic]:
    """Neighbours that are far apart bias a rank index."""
    causes = [
        f"The rank index of {name!r} can be too low by more than its error, since a point has no near neighbour in so "
        "many correlated inputs."
        for name, variables in space.units.items()
        if len(variables) > LARGEST_CLUSTER
    ]
    if len(counts) > 1 and counts[0] < FEWEST_RESOLVING:
        causes.append(
            f"With only {counts[0]} high-fidelity samples, rank indices are biased towards the cheap models', which "
            "their errors may not show."
        )
    if causes:
        message = " ".join([*causes, "Pick-freeze indices have no such bias."])
        yield Diagnostic(Code.BIASED_RANK_INDICES, message, Topic.INDICES)


def heavy_tailed_output(output: Output, kurtosis: Array, varies: Array, points: int) -> Iterator[Diagnostic]:
    """points / kurtosis is about the number of points that carry the variance."""
    heavy = ~(kurtosis <= max(points / FEWEST_CARRIERS, ORDINARY_KURTOSIS)) & varies
    if heavy.any():
        yield Diagnostic(
            Code.HEAVY_TAILED_OUTPUT,
            f"A few of the {points:,} points carry most of the variance of {'part of ' * (not heavy.all())}"
            f"{output.label}. It has heavy tails or a rare event, so its errors and intervals may be much too small, "
            "and its moments may not exist. Take more samples, or use quantiles.",
        )


def diagnose_sample(
    hierarchy: Hierarchy, models: Sequence[TracedModel], estimator: Estimator, kurtosis: Array
) -> Iterator[Diagnostic]:
    yield from heavy_tailed_inputs(hierarchy.space, sorted(hierarchy.first.uses()), FOR_SAMPLES)
    points = estimator.counts[0] * estimator.copies
    unseen = min(3 / points, 1)  # the rule of three: a 95% bound on the probability of an event that never occurred
    agree = np.zeros(hierarchy.components, bool)
    if len(models) > 1 and (matched := estimator.matched()).any():
        agree = matched & hierarchy.may_differ_locally(models[1])
    for output, part in zip(hierarchy.outputs, hierarchy.slices, strict=True):
        yield from heavy_tailed_output(output, kurtosis[part], ~estimator.constant[part], points)
        if estimator.constant[part].all() and hierarchy.is_rough(hierarchy.first)[part].any():
            yield Diagnostic(
                Code.CONSTANT_OUTPUT,
                f"{output.label} has the same value at all {points:,} points, but it may have others with a "
                f"probability of up to {unseen:.2g}, which its error of 0 leaves out. Take more samples.",
            )
        if agree[part].any():
            yield Diagnostic(
                Code.MODELS_AGREE_EXACTLY,
                f"{models[1].name} follows {'part of ' * (not agree[part].all())}{output.label} exactly at all "
                f"{points:,} high-fidelity points, but the models may differ with a probability of up to "
                f"{unseen:.2g}, which the errors leave out. Raise the budget.",
            )
        if estimator.negative[part].any():
            yield Diagnostic(
                Code.NEGATIVE_VARIANCE,
                f"The multifidelity estimate of the variance of {output.label} is not positive, so its variance and "
                f"indices come from the {points:,} high-fidelity points alone. Raise the budget.",
            )


def diagnose_runs(names: Sequence[str], columns: Array) -> list[Diagnostic]:
    """Look for signs that the runs are not a random sample of independent inputs."""
    found, count = [], columns.shape[1]
    levels = [np.unique(column, return_inverse=True, return_counts=True)[1:] for column in columns]
    codes = np.array([places for places, _ in levels])
    sizes = np.unique(codes, axis=1, return_counts=True)[1]
    by_chance = count**2 / 2 * math.prod(np.sum((counts / count) ** 2) for _, counts in levels)
    if len(names) > 1 and np.sum(sizes * (sizes - 1) / 2) > 2 * by_chance + 5 and len(sizes) < (1 - REPEATED) * count:
        message = (
            f"{count - len(sizes):,} of the {count:,} runs repeat the inputs of another. Repeats are neighbours in "
            "every input, which raises every index. Remove them."
        )
        found.append(Diagnostic(Code.REPEATED_RUNS, message))
    ranks = np.array([(np.cumsum(counts) - counts / 2)[places] for places, counts in levels])
    matrix = np.triu(np.atleast_2d(np.corrcoef(ranks)), 1)
    i, j = divmod(int(abs(matrix).argmax()), len(matrix))
    if abs(matrix[i, j]) > max(CORRELATED, SIGNIFICANT / math.sqrt(count)):
        message = (
            f"{names[i]!r} and {names[j]!r} are correlated in the runs, by {matrix[i, j]:.2f}. The index of each then "
            "includes some of the other's effect, and the indices can add up to more than 1."
        )
        found.append(Diagnostic(Code.CORRELATED_RUNS, message))
    return found or _quasi_random(names, ranks)


def _quasi_random(names: Sequence[str], ranks: Array) -> list[Diagnostic]:
    """Rank indices need the neighbours in one input to be independent in the others. Quasi-random points are not."""
    scores = ((ranks - ranks.mean(axis=1, keepdims=True)) / ranks.std(axis=1, keepdims=True)).T.copy()
    for place, name in enumerate(names):
        ordered = scores[np.argsort(ranks[place])[: MOST_NEIGHBOURS + 1]]
        products = np.einsum("rv,rv->v", ordered[1:], ordered[:-1])
        # A rare value makes the products heavy-tailed, so estimate each sum's error from its terms.
        noise = np.sqrt(np.maximum(np.einsum("rv,rv->v", ordered[1:] ** 2, ordered[:-1] ** 2), len(ordered)))
        dependent = abs(products) > np.maximum(NEIGHBOUR_CORRELATION * (len(ordered) - 1), SIGNIFICANT * noise)
        dependent[place] = False
        if dependent.any():
            message = (
                f"Runs that are neighbours in {name!r} are not independent in {names[int(dependent.argmax())]!r}, so "
                "these indices can be far off. The runs seem to be Sobol, Halton or lattice points, or the inputs "
                "depend on each other. Use fit_pce on them, or a random or Latin hypercube sample."
            )
            return [Diagnostic(Code.NON_RANDOM_RUNS, message)]
    return []
