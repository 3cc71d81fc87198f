"""Where the points of a sample lie. A design is made of independent groups, whose scatter gives the errors."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.compiler import Engine, drawable
from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.methods.sampling.quantiles import WORTHWHILE, table_for
from graphuq.probability import LogNormal, Normal, Truncated, Uniform
from graphuq.probability.distribution import Distribution
from graphuq.probability.space import Space

NAMES = {"random": "random", "lhs": "Latin hypercube", "sobol": "scrambled Sobol"}
RANDOM_GROUPS = 128  # batches of a random sample, for the jackknife
MOST_ROWS, MOST_VALUES = 1 << 15, 1 << 21  # that are drawn at a time
MOST_ROWS_IN_GRAPH = 1 << 18  # a kernel that draws its own points is so fast that Python's share of a block counts
FEWEST_IN_GRAPH = 1 << 24  # uniform values; drawing them in the graph saves 2 ns on each, and takes 15 ms to compile
SOBOL_BITS = 30
INPUTS, POINTS, SKETCH, TIES, COUNTER = range(5)  # what a generator is for


@dataclass(frozen=True)
class Design:
    """`count` points in a number of `groups`. Designs with one seed and different streams are independent."""

    sampling: str
    count: int
    groups: int
    seed: int
    stream: int = 0

    @cached_property
    def edges(self) -> Array:
        """The first row of each group, and the end of the last."""
        return np.arange(self.groups + 1) * self.count // self.groups

    def generator(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(self.stream, *purpose)))


def random_design(count: int, seed: int, stream: int = 0) -> Design:
    return Design("random", count, min(count, RANDOM_GROUPS), seed, stream)


def design_of(sampling: Any, count: int, replicates: int, seed: int) -> Design:
    if not isinstance(sampling, str) or sampling not in NAMES:
        raise InputError(f"sampling is 'random', 'lhs' (Latin hypercube) or 'sobol', not {sampling!r}.")
    if sampling == "random":
        return random_design(count, seed)
    replicates = min(replicates, count)
    if sampling == "lhs":
        return Design(sampling, count, replicates, seed)
    size = 1 << min((count // replicates).bit_length() - 1, SOBOL_BITS)  # only a power of two is balanced
    return Design(sampling, count - count % size, count // size, seed)


def _effort(distribution: Distribution, count: int) -> int:
    """Return about the least time that NumPy takes to draw a column, in uniform values.

    A short one takes that of seeding its generator, so that short samples of any length are drawn alike.
    """
    weight = 1 if isinstance(distribution, Uniform) else 2 if isinstance(distribution, Normal | LogNormal) else 4
    return WORTHWHILE if count < WORTHWHILE else weight * count


class Sampler:
    """Draws a column for each variable, in one or two copies. Variables that are not `used` stay at their medians.

    With an `engine`, a large random sample is drawn in the graph, as far as its distributions allow. Give none if the
    points go to a solver: a store finds its runs by their bits, which must stay those of NumPy's generators.
    """

    def __init__(
        self, space: Space, used: Sequence[int], design: Design, copies: int, engine: Engine | None = None
    ) -> None:
        self.space, self.design, self.copies = space, design, copies
        needed = set(used)
        drawn = {p for unit in space.units.values() if not needed.isdisjoint(unit) for p in unit}
        in_graph = drawable(space, drawn) if engine and design.sampling == "random" else []
        if copies * sum(_effort(space.independent[p], design.count) for p in in_graph) < FEWEST_IN_GRAPH:
            in_graph = []
        self.draws = None
        if engine and in_graph:
            self.draws = engine.draws(in_graph, copies, design.generator(COUNTER).integers(1 << 63, size=2).tolist())
        self.drawn = sorted(drawn.difference(in_graph))  # here, by NumPy or SciPy
        self.listed = sorted(set(range(len(space.names))).difference(in_graph))  # those, and the unused ones
        self.unused = {p: d.ppf(0.5) for p, d in enumerate(space.independent) if p not in drawn}
        self.dimension = max(copies * len(self.drawn), 1)
        fitting = 1 << max(int(math.log2(MOST_VALUES / (copies * len(space.names) or 1))), 8)
        self.rows = min(MOST_ROWS_IN_GRAPH if self.draws else MOST_ROWS, fitting)

    def tasks(self) -> list[range]:
        """Return ranges of groups that can be drawn independently. They do not depend on the number of threads."""
        design = self.design
        step = max(self.rows // math.ceil(design.count / design.groups), 1)
        step = design.groups if design.count <= self.rows else step
        return [range(start, min(start + step, design.groups)) for start in range(0, design.groups, step)]

    def draw(self, groups: range, most: int | None = None) -> Iterator[tuple[int, int, Sequence[Array]]]:
        """Yield a task's pieces in order, of at `most` so many rows: the first row, their number, and the columns."""
        first, end = self.design.edges[[groups.start, groups.stop]].tolist()
        source = self._random(groups) if self.design.sampling == "random" else self._stratified(groups)
        for start in range(first, end, self.rows):
            count = min(self.rows, end - start)
            drawn, columns = iter(source(count)), list[Array]()
            for _ in range(self.copies):
                point = {
                    p: np.broadcast_to(self.unused[p], count) if p in self.unused else next(drawn) for p in self.listed
                }
                mixed_here = any(members[0] in point for members, _ in self.space.clusters)
                for position, scores in self.space.correlated_normals(point).items() if mixed_here else ():
                    marginal = self.space.variables[self.space.names[position]]
                    point[position] = (table_for(marginal, self.design.count) or marginal.from_normal)(scores)
                columns += point.values()
            for offset in range(0, count, most or count):
                row, rows = start + offset, min(most or count, count - offset)
                block = [column[offset : offset + rows] for column in columns]
                yield row, rows, self.draws.columns(row, rows, self.design.count, block) if self.draws else block

    def _random(self, groups: range) -> Callable[[int], list[Array]]:
        """Each column has its own stream, so a longer sample begins with a shorter one, whose runs a store holds."""
        streams = [
            (self.space.independent[position], self.design.generator(INPUTS, groups.start, copy, position))
            for copy in range(self.copies)
            for position in self.drawn
        ]

        def column(distribution: Distribution, generator: np.random.Generator, count: int) -> Array:
            # Other distributions have a generator that needs no quantile.
            table = table_for(distribution, self.design.count) if isinstance(distribution, Truncated) else None
            return table(generator.standard_normal(count)) if table else distribution.sample(count, generator)

        return lambda count: [column(*stream, count) for stream in streams]

    def _stratified(self, groups: range) -> Callable[[int], list[Array]]:
        from scipy.special import ndtri
        from scipy.stats import qmc

        sobol, sizes = self.design.sampling == "sobol", np.diff(self.design.edges[groups.start : groups.stop + 1])
        if sobol and self.dimension > qmc.Sobol.MAXDIM:
            raise InputError(f"Sobol points have at most {qmc.Sobol.MAXDIM} dimensions. Use sampling='lhs'.")
        kind, options = (qmc.Sobol, {"bits": SOBOL_BITS}) if sobol else (qmc.LatinHypercube, {})
        engines = [kind(self.dimension, rng=self.design.generator(POINTS, group), **options) for group in groups]
        distributions = [self.space.independent[position] for position in self.drawn] * self.copies
        tables = [table_for(distribution, self.design.count) for distribution in distributions]

        def source(count: int) -> list[Array]:
            points = [engine.random(min(size, count)) for engine, size in zip(engines, sizes.tolist(), strict=True)]
            shares = (np.concatenate(points) if points[1:] else points[0]).T.copy()
            # A quantile can be infinite at 0 and 1. Sobol points lie on a lattice, so they move to its cells' middles.
            if sobol:
                shares += 2.0 ** -(SOBOL_BITS + 1)
            else:
                shares.clip(2.0**-53, 1 - 2.0**-53, out=shares)
            rows = zip(distributions, tables, shares, strict=False)
            return [table(ndtri(row)) if table else distribution.ppf(row) for distribution, table, row in rows]

        return source
