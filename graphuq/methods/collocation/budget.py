"""Evaluates subgrids within a budget. A stage is charged once for each point of the variables that it depends on."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphuq.compiler.stage_cache import CachedStage, Piece, projection
from graphuq.errors import EvaluationError
from graphuq.ir.graph import Array
from graphuq.limits import format_count, limit
from graphuq.methods.collocation.blocks import Block, Nodes
from graphuq.methods.collocation.cost_models import CostInSeconds, CostModel
from graphuq.methods.collocation.fidelities import Fidelities, StagedModel
from graphuq.methods.collocation.indices import Index, corners, parents
from graphuq.results.diagnostics import Stop, StopReason

# Rules of thumb. docs/collocation.md states their effects under "Budgets" and "Departures from the paper".
FORECAST_MARGIN = 2  # the factor of safety on a cost that is known only after the run
UNTRIED_GROWTH = 10  # a fidelity that has never run is assumed to cost this many times the one below
LEAST_SHARE = 1e-3  # of a whole run: the work that the indicator assigns to a point that reuses every stage
LEAST_SECONDS = 1e-5  # the same floor, for a budget in seconds
MOST_UNBUDGETED = 100_000  # points in a study that has no budget, or whose points are nearly free
POINT_BYTES, VALUE_COPIES = 500, 5  # rough figures: the bookkeeping of a point, and the copies kept of each value
BATCH_VALUES = 1 << 24  # of the inputs, at the points that are evaluated together: 134 MB

Request = tuple[Index, Block]  # a fidelity, and the points to evaluate at it


class CostedRequest(NamedTuple):
    """A request, with the stages that it still needs and their cost."""

    alpha: Index
    block: Block
    size: int
    pieces: dict[Piece, int]  # those not yet charged, with their numbers of points
    cost: float
    forecast: bool  # whether the true cost is known only after the run


class StudyStopped(Exception):
    """The next evaluation would pass the budget or a limit. `Budget.refusal` says which."""


class Budget:
    """The sequence of evaluations never depends on the total, which only decides where it ends."""

    def __init__(self, fidelities: Fidelities, nodes: Nodes, cost_model: CostModel, total: float | None) -> None:
        self.fidelities, self.engine, self.nodes, self.cost_model = fidelities, fidelities.engine, nodes, cost_model
        self.total = math.inf if total is None else total
        self.most_unbudgeted: float = MOST_UNBUDGETED
        self.spent, self.points, self.measured = 0.0, 0, False
        self.refusal = Stop(StopReason.BUDGET, "")  # why the last request that was refused could not be afforded
        self.added_work: dict[Request, float] = {}  # the ΔW of the indicator, for each request that has been evaluated
        self.runs: Counter[Index] = Counter()
        self.work: dict[Index, float] = {}
        self.stage_points: Counter[CachedStage] = Counter()
        self._charged: set[Piece] = set()
        self._unbudgeted = self._bytes = 0

    def require(self, requests: Sequence[Request]) -> None:
        if self.evaluate(requests) < len(requests):
            raise StudyStopped

    def evaluate(self, requests: Sequence[Request]) -> int:
        """Evaluate requests in order, and return how many of them could be afforded."""
        done = 0
        while done < len(requests):
            batch, taken = self._affordable(requests[done:])
            if not taken:
                break
            self.engine.compute([piece for costed in batch for piece in costed.pieces], self.nodes)
            for alpha in dict.fromkeys(costed.alpha for costed in batch):
                self._check(self.fidelities[alpha], [costed.block for costed in batch if costed.alpha == alpha])
            for costed in batch:
                self._charge(costed)
            done += taken
        return done

    def _affordable(self, requests: Sequence[Request]) -> tuple[list[CostedRequest], int]:
        batch: dict[Request, CostedRequest] = {}
        committed, values = self.spent, 0
        for place, request in enumerate(requests):
            if request in self.added_work or request in batch:
                continue
            costed = self._costed(*request)
            committed += costed.cost * (FORECAST_MARGIN if costed.forecast else 1)
            # Until a run's cost has been measured, commit at most half of the remaining budget.
            cautious = batch and costed.forecast and (committed > (self.spent + self.total) / 2 or not self.points)
            # A solver's batches stay whole, since a product before it may round differently in another.
            values += 0 if any(stage.solvers for stage, _ in costed.pieces) else costed.size * self.fidelities.variables
            if cautious or (batch and values > BATCH_VALUES) or not self._allows(costed, committed):
                return list(batch.values()), place
            batch[request] = costed
            self._charged.update(costed.pieces)
        return list(batch.values()), len(requests)

    def _allows(self, costed: CostedRequest, committed: float) -> bool:
        nearly_free = self.total == math.inf or costed.cost < self._least_work(costed)
        unbudgeted = self._unbudgeted + costed.size * nearly_free
        kept = sum(stage.width * size for (stage, _), size in costed.pieces.items())
        held = self._bytes + 8 * kept + costed.size * point_bytes(self.fidelities)
        if committed > self.total:
            message = f"the next subgrid would take the work to {committed:.6g}, past the budget of {self.total:g}"
        elif unbudgeted > self.most_unbudgeted:
            kind = "without a budget" if self.total == math.inf else "that cost next to nothing"
            message = f"a study takes at most {format_count(MOST_UNBUDGETED)} points {kind}"
        elif held > limit("memory"):
            message = f"its values would pass the limit on memory, of {format_count(limit('memory'))} bytes"
        else:
            self._unbudgeted, self._bytes = unbudgeted, held
            return True
        self.refusal = Stop(StopReason.BUDGET if committed > self.total else StopReason.LIMIT, message)
        return False

    def expected_work(self, alpha: Index, block: Block) -> float:
        """Return the ΔW that the indicator would assign to a request."""
        costed = self._costed(alpha, block)
        return max(costed.cost, self._least_work(costed))

    def _costed(self, alpha: Index, block: Block) -> CostedRequest:
        model, pieces = self.fidelities[alpha], {}
        pending = [model.last]
        while pending:
            stage = pending.pop()
            piece = stage, projection(block, stage.mask)
            if piece not in self._charged and piece not in pieces:
                pieces[piece] = self.nodes.size(piece[1])
                pending += stage.earlier
        size = self.nodes.size(block)
        cost = self.cost_model.expected_cost(model, {stage: count for (stage, _), count in pieces.items()})
        if math.isnan(cost):
            cost = self.run_cost(alpha) * size
        forecast = any(self.cost_model.is_forecast(stage) for stage, _ in pieces)
        return CostedRequest(alpha, block, size, pieces, cost, forecast)

    def run_cost(self, alpha: Index) -> float:
        """Return the cost of one run that reuses no stage."""
        model = self.fidelities[alpha]
        cost = self.cost_model.expected_cost(model, dict.fromkeys(model.stages, 1))
        if math.isnan(cost):
            return UNTRIED_GROWTH / FORECAST_MARGIN * max(map(self.run_cost, parents(alpha)), default=0.0)
        return cost

    def _least_work(self, costed: CostedRequest) -> float:
        floor = LEAST_SECONDS if isinstance(self.cost_model, CostInSeconds) else np.finfo(float).tiny
        return costed.size * max(LEAST_SHARE * self.run_cost(costed.alpha), floor)

    def _charge(self, costed: CostedRequest) -> None:
        cost, model, cost_model = costed.cost, self.fidelities[costed.alpha], self.cost_model
        if costed.forecast:
            self.measured = True
            cost = sum(
                cost_model.measured_cost(model, stage, size, self.engine.cache.usage[stage, block])
                if cost_model.is_forecast(stage)
                else cost_model.expected_cost(model, {stage: size})
                for (stage, block), size in costed.pieces.items()
            )
        self.spent += cost
        self.points += costed.size
        self.runs[costed.alpha] += costed.size
        self.work[costed.alpha] = self.work.get(costed.alpha, 0.0) + cost
        self.added_work[costed.alpha, costed.block] = max(cost, self._least_work(costed))
        for (stage, _), size in costed.pieces.items():
            self.stage_points[stage] += size

    def difference(self, alpha: Index, block: Block) -> Array:
        """Return the mixed difference of the outputs over the fidelities, by point and component."""
        cache, width = self.engine.cache, self.fidelities.width
        terms = [cache.rows(self.fidelities[corner].last, block, self.nodes)[:, :width] for corner, _ in corners(alpha)]
        while len(terms) > 1:  # subtract neighbouring fidelities first, so that equal values give exactly 0
            terms = [upper - lower for upper, lower in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    def _check(self, model: StagedModel, blocks: Sequence[Block]) -> None:
        """Raise an error if a point has failed, with what is particular to a sparse grid."""
        try:
            model.engine.check_blocks(model.last, blocks, self.nodes)
        except EvaluationError as error:
            variables = self.engine.space.variables
            ends = [name for name, at in error.points.items() if np.isclose(at[0], variables[name].support).any()]
            notes = [f"\nThe fidelity is {model.name}."] * bool(model.values)
            if any(variables[name].germ.key == "uniform" for name in ends):
                notes.append("\nA sparse grid has nodes at the ends of a uniform input's range, and nipc has none.")
            error.args = (str(error) + "".join(notes),)
            raise


def point_bytes(fidelities: Fidelities) -> int:
    """Return roughly the memory that a study holds for each point."""
    return POINT_BYTES + 12 * fidelities.variables + 8 * VALUE_COPIES * fidelities.width
