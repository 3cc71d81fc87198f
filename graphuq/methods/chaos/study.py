"""One integration of a model, at given levels."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

from graphuq import progress
from graphuq.compiler import (
    ANY_DESIGN,
    SECONDS_PER_ADDITION,
    Engine,
    Evaluation,
    Planning,
    calls_of,
    counts_for_solvers,
    grid_points,
)
from graphuq.compiler.forecast import forecast
from graphuq.compiler.strategy import FactorProgram, Strategy, check_grid_size, choose, factor_program, factorisation_of
from graphuq.display import duration
from graphuq.errors import LimitError
from graphuq.ir.graph import Array
from graphuq.limits import limit
from graphuq.methods.chaos.factorised import fold_factors
from graphuq.methods.chaos.folding import LARGEST_TENSOR, fold_stream, fold_whole, is_streamed, streamed_terms
from graphuq.methods.chaos.terms import NotFactorisableError
from graphuq.quadrature.rule import Axis, Rule, Structure, group_levels, parts_of
from graphuq.results.statistics import Statistics
from graphuq.threads import serial_blas

SERIAL_WORK = 9216  # multiplications. OpenBLAS starts no threads for so few, and finding its library takes 5 ms.
NOTABLE_SAVING = 600.0  # seconds; a long rule design that would save this much, and half the time, is pointed out


def planning_for(engine: Engine, structure: Structure, refining: bool) -> Planning:
    """A study may wait for a long rule design only if its store, its level or its structure asks for that."""
    stored = engine.calls.store is not None and bool(calls_of(engine.program))
    return Planning(stored, limit("planning_seconds") if refining and structure == "auto" and not stored else None)


@dataclass(frozen=True, eq=False)
class Study:
    strategy: Strategy
    rule: Rule
    statistics: list[Statistics]
    native: bool

    @property
    def levels(self) -> dict[int, int]:
        """By variable. A group has the highest level that was asked of its variables."""
        return {position: axis.level for group, axis in zip(*parts_of(self.rule), strict=True) for position in group}


def _with_singles(engine: Engine, structure: Structure, singles: Sequence[int]) -> Structure:
    """Return a structure in which these variables have groups of their own."""
    groups = choose(engine.program, engine.space, [1] * len(engine.space.names), structure, False).groups
    parts = [*([variable for variable in group if variable not in singles] for group in groups), *zip(singles)]
    return [[engine.space.names[variable] for variable in part] for part in sorted(map(list, parts)) if part]


class Integrator:
    """Runs studies of one model, at any levels, on a running engine."""

    def __init__(
        self, engine: Engine, structure: Structure, factorize: bool | None, planning: Planning = ANY_DESIGN
    ) -> None:
        self.engine, self.structure, self.factorize, self.planning = engine, structure, factorize, planning
        self.counts = counts_for_solvers(engine.program, engine.space)  # their nodes must be their own values
        if self.counts and structure != "auto":  # which never groups a discrete input
            self.structure = _with_singles(engine, structure, self.counts)
        self.refusals: dict[int, str] = {}  # outputs whose values turned out not to factorise, and why

    def strategy(self, levels: Sequence[int], planning: Planning | None = None) -> Strategy:
        engine, options = self.engine, (self.structure, self.factorize, frozenset(self.refusals))
        return choose(engine.program, engine.space, levels, *options, planning or self.planning)

    def check_size(self, levels: Sequence[int], planning: Planning | None = None) -> None:
        refusals = None if self.factorize is False else self.refusals
        check_grid_size(self.engine.program, self.strategy(levels, planning), refusals)

    def advice(self, levels: Sequence[int]) -> str:
        """Say what a long rule design would save at these levels, if it is not allowed and would save much."""
        seconds = self.strategy(levels).work * SECONDS_PER_ADDITION
        if self.planning.search_seconds is None or seconds < NOTABLE_SAVING:
            return ""
        other = self.strategy(levels, ANY_DESIGN)
        if (shorter := other.work * SECONDS_PER_ADDITION) > min(seconds / 2, seconds - NOTABLE_SAVING):
            return ""
        return (
            f"With store=, or a higher limit planning_seconds, {duration(other.design_seconds)} of rule design would "
            f"cut {duration(seconds)} to {duration(shorter)}. study often needs far fewer runs."
        )

    def run(self, levels: Sequence[int], budget: float = math.inf) -> Study:
        """If an output's values do not factorise, try again on its grid, unless that work would exceed the budget."""
        while True:
            try:
                return self._attempt(levels)
            except NotFactorisableError as error:
                if self.strategy(levels).work > budget:
                    raise LimitError(f"an output no longer factorises: {error}") from None

    def _attempt(self, levels: Sequence[int]) -> Study:
        engine, strategy = self.engine, self.strategy(levels)
        self.check_size(levels)
        factored = factor_program(engine.program, strategy.factorised)
        if progress.is_shown():
            expected = partial(forecast, factored.program, grid_points(strategy.groups, strategy.sizes))
            what = f"nipc at level {max(levels, default=1)}"
            engine.announce(what, expected, strategy.design_seconds, self.advice(levels))
        rule = Rule(engine.space, strategy.groups, group_levels(strategy.groups, levels), self.counts)
        axes = parts_of(rule)[1]
        with engine.on_grid(strategy.groups, axes, factored.program) as evaluation:
            statistics, held = self._while_running(evaluation, factored, axes)
        threaded = (
            max((values.size for values in held.values()), default=0) * max(strategy.sizes, default=1) > SERIAL_WORK
        )
        with serial_blas() if threaded else nullcontext():
            for output in list(held):
                statistics[output] = fold_whole(evaluation, factored.plain[output], output, held.pop(output), axes)
        return Study(strategy, rule, [statistics[output] for output in sorted(statistics)], evaluation.native)

    def _while_running(
        self, evaluation: Evaluation, factored: FactorProgram, axes: Sequence[Axis]
    ) -> tuple[dict[int, Statistics], dict[int, Array]]:
        """Return, by output, the statistics of those that are streamed or factorised, and the values of the others."""
        program, groups, outputs = self.engine.program, evaluation.groups, factored.program.outputs
        streams = defaultdict[tuple[int | None, int], dict[int, int]](dict)  # outputs that share one pass, by place
        for output, place in factored.plain.items():
            if is_streamed(evaluation.size(place), outputs[place].size):
                streams[evaluation.stage(place), streamed_terms(outputs[place].size)][place] = output
        held = sorted(set(range(len(outputs))).difference(*streams.values()))
        values = dict(zip(held, evaluation.values_of(held), strict=True))

        def factor(node: int) -> tuple[tuple[int, ...], Array]:
            return evaluation.axes(factored.factors[node]), values[factored.factors[node]]

        statistics = {}
        for output in range(len(program.outputs)):
            if output not in factored.plain and (found := factorisation_of(program, output)):
                try:
                    with serial_blas():
                        statistics[output] = fold_factors(found, factor, axes, groups)
                except NotFactorisableError as error:
                    self.refusals[output] = str(error)
                    # Before falling back on a large grid, see whether the model itself fails at the suspect point.
                    if error.failed is not None and math.prod(evaluation.sizes) > LARGEST_TENSOR:
                        failure = evaluation.confirmed_failure(output, error.failed, error.axes)
                        if failure:
                            raise failure from None
                    raise
        for together in streams.values():
            statistics.update(zip(together.values(), fold_stream(evaluation, together, axes), strict=True))
        return statistics, {output: values[place] for output, place in factored.plain.items() if place in values}
