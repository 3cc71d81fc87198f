"""Draws a random sample's points in the graph, so that a kernel goes from a row's number to the model's outputs.

The variates come from the op `philox`. Variables of one family are transformed together, as an array, so the graph
does not grow with the length of a vector input. A value depends only on the seed, the variables and the row.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.session import Session
from graphuq.frontend.program import Output, Program
from graphuq.frontend.recording import Recording, tracing
from graphuq.frontend.traced import Traced, apply, lift, record
from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Array, FrozenArray, Node
from graphuq.ir.rewrite import inline
from graphuq.probability import LogNormal, Normal, Uniform
from graphuq.probability.distribution import Distribution
from graphuq.probability.space import Space

KEY = 0, 0  # the seed is in the counter, so that the keys of the rounds are constants and code serves every seed
FIRST_ROWS = 1 << 52  # a sample starts at a random one of these, and a float holds the number of each later row


class _Transform(NamedTuple):
    """A distribution as function(location + scale × variate), of a standard uniform or normal variate."""

    normal: bool
    function: Callable[[Any], Any] | None
    location: float = 0.0
    scale: float = 1.0


@lru_cache(maxsize=256)
def _quantile_transform(law: Distribution) -> _Transform:
    """Equal distributions get one function, and so are transformed together."""
    return _Transform(True, law.from_normal) if isinstance(law, LogNormal) else _Transform(False, law._ppf)


def _transform(law: Distribution) -> _Transform:
    if isinstance(law, Uniform):
        return _Transform(False, None, law.lower, law.upper - law.lower)
    if isinstance(law, Normal):
        return _Transform(True, None, law.mean, law.std)
    if type(law) is LogNormal:
        return _Transform(True, np.exp, law.mu, law.sigma)
    return _quantile_transform(law)


def drawable(space: Space, variables: Iterable[int]) -> list[int]:
    """Return those of the variables whose transforms are formulas. Correlated ones count only if all of them do."""
    laws = list(space.variables.values())
    found = {position for position in variables if laws[position].traceable}
    correlated = {position for members, _ in space.clusters for position in members}
    return sorted(found if correlated <= found else found - correlated)


def _variates(row: Any, seed: Traced, uniforms: int, normals: int) -> tuple[Any, Any]:
    """Return a vector of standard uniform variates, and one of normal ones. Either may have one more than is asked."""
    first, high = -(-uniforms // 2), np.floor(row * 2.0**-32)
    counter = row - high * 2.0**32, high, lift(np.arange(first - (-normals // 2), dtype=float)), seed
    pairs = record(Builder.compute, "philox", tuple(word.node for word in counter), KEY)
    if not normals:
        return pairs.ravel(), None
    # Box and Muller's transform. The cosine and sine come from the tangent of half the angle, which is one function.
    radius, tangent = np.sqrt(-2 * np.log(pairs[first:, 0])), np.tan(math.pi * pairs[first:, 1])
    share = radius / (1 + tangent**2)
    return pairs[:first].ravel(), np.concatenate([share * (1 - tangent**2), share * (2 * tangent)])


def _regathered(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | None:
    """A rewriting rule: a vector of drawn variables is read straight from the arrays in which they were drawn."""
    picks = [builder.nodes[operand] for operand in operands] if node.op == "concat" else []
    if not picks or any(pick.op != "gather" or pick.shape for pick in picks):
        return None
    sources = list(dict.fromkeys(pick.operands[0] for pick in picks))
    starts = dict(zip(sources, np.cumsum([0, *(builder.nodes[source].size for source in sources)]), strict=False))
    table = [starts[pick.operands[0]] + pick.parameter.values for pick in picks]
    return arrays.assemble(builder, sources, np.reshape(table, node.shape))


class Draws:
    """Draws some `drawable` variables, in one or two `copies`. The columns of the others are given, in order."""

    def __init__(self, session: Session, first: Program, variables: Sequence[int], copies: int, seeds: Sequence[int]):
        self.session, self.variables, self.copies, space = session, variables, copies, session.space
        self.width = copies * len(space.names)
        self._first_row, self._seed = seeds[0] % FIRST_ROWS, float(seeds[1] % 2**32)
        # The programs for the latest distributions are kept with the model's own.
        laws = {position: space.variables[space.names[position]] for position in variables}, space.correlation
        latest, programs = first.derived.get(("draws", copies), (None, {}))
        self._programs: dict[Program | None, Program] = programs if latest == laws else {}
        first.derived["draws", copies] = laws, self._programs

    def columns(self, start: int, rows: int, total: int, given: Sequence[Array]) -> "DrawnColumns":
        """Return some rows, which are one batch of a `total`."""
        return DrawnColumns(self, [float(self._first_row + start), self._seed], rows, total, given)

    def program(self, model: Program | None) -> Program:
        """Return a program of the row within a batch and the given columns. Two parameters come before the model's.

        Its outputs are the model's, whose variables are all the columns. With no model, it has those as one vector.
        """
        if model not in self._programs:
            self._programs[model] = self._build(model)
        return self._programs[model]

    def _build(self, model: Program | None) -> Program:
        recording, given = Recording(), self.width - self.copies * len(self.variables)
        variables, parameters = ("row", *["given"] * given), ("first row", "seed", *(model.parameters if model else ()))
        builder = recording.builder
        inputs = [builder.input() for _ in (*variables, *parameters)]
        with tracing(recording):
            row, first_row, seed = (Traced(recording, inputs[place]) for place in (0, given + 1, given + 2))
            drawn, others = self._drawn(builder, apply("add", row, first_row), seed), iter(inputs[1:])
        columns = [drawn[column] if column in drawn else next(others) for column in range(self.width)]
        if model:
            outputs = inline(builder, model.graph, [*columns, *inputs[given + 3 :]], _regathered)
            return Program(builder.extract(inputs, outputs), variables, parameters, model.outputs, ())
        scalars, shape = tuple(drawn[column] for column in sorted(drawn)), (len(drawn),)
        vector = _regathered(builder, builder.nodes[stack := builder.add("concat", scalars, shape, shape)], scalars)
        graph = builder.extract(inputs, [stack if vector is None else vector])
        return Program(graph, variables, parameters, (Output(None, shape),), ())

    def _drawn(self, builder: Builder, row: Traced, seed: Traced) -> dict[int, int]:
        """Return the node of each column that is drawn."""
        space = self.session.space
        offsets = [copy * len(space.names) for copy in range(self.copies)]
        families = defaultdict[tuple[bool, Any], dict[int, _Transform]](dict)
        for position in self.variables:
            transform = _transform(space.independent[position])
            families[transform[:2]].update({offset + position: transform for offset in offsets})
        counts = [sum(len(f) for (normal, _), f in families.items() if normal == kind) for kind in (False, True)]
        variates, taken, nodes = _variates(row, seed, *counts), [0, 0], dict[int, int]()
        for (normal, function), family in families.items():
            _, _, locations, scales = zip(*family.values(), strict=True)
            values = variates[normal][taken[normal] : taken[normal] + len(family)] * _compact(scales)
            values = values + _compact(locations) if any(locations) else values
            taken[normal] += len(family)
            drawn = (function(values) if function else values).node
            picks = (builder.add("gather", (drawn,), FrozenArray(np.array(i)), ()) for i in range(len(family)))
            nodes.update(zip(family, picks, strict=True))
        for members, factor in space.clusters:
            for offset in offsets if members[0] in nodes else ():
                scores = factor @ record(arrays.stack, [nodes[offset + p] for p in members], (len(members),))
                for position, score in zip(members, scores, strict=True):
                    nodes[offset + position] = space.variables[space.names[position]].from_normal(score).node
        return nodes


def _compact(numbers: Sequence[float]) -> Any:
    return numbers[0] if len(set(numbers)) == 1 else np.array(numbers)


@lru_cache(maxsize=4)
def _counting(length: int) -> Array:
    return np.arange(float(length))


class DrawnColumns(Sequence[Array]):
    """The columns of some rows. A model's program draws them for itself, unless they have been read."""

    def __init__(self, draws: Draws, parameters: list[float], rows: int, total: int, given: Sequence[Array]) -> None:
        self._draws, self._parameters, self._rows, self._total, self._given = draws, parameters, rows, total, given

    @property
    def are_read(self) -> bool:
        return "_columns" in vars(self)

    def values_of(self, model: Program | None, parameters: Sequence[float], threads: int | None) -> list[Array]:
        """Return a program's outputs at these points. The study's cost does not count them."""
        numbers = _counting(1 << (self._rows - 1).bit_length())[: self._rows]
        points, program = scattered([numbers, *self._given], self._rows), self._draws.program(model)
        options: dict[str, Any] = {"threads": threads, "total": self._total, "counted": False}
        return Evaluation(self._draws.session, program, [*self._parameters, *parameters], *points, **options).values()

    @cached_property
    def _columns(self) -> list[Array]:
        draws = self._draws
        drawn, given, chosen = iter(self.values_of(None, (), 1)[0].T), iter(self._given), set(draws.variables)
        return [next(drawn if p in chosen else given) for p in list(range(draws.width // draws.copies)) * draws.copies]

    def __len__(self) -> int:
        return self._draws.width

    def __getitem__(self, index: Any) -> Any:
        return self._columns[index]
