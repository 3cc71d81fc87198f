"""Monte Carlo that leaves out the runs that fail, and keeps account of them."""

import re
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from graphuq import progress
from graphuq.compiler import POWERS, Marked, PickFreezeSets, TracedModel
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.errors import EvaluationError
from graphuq.ir.graph import Array
from graphuq.methods.sampling.designs import Design
from graphuq.methods.sampling.failure_regions import failure_regions
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.methods.sampling.ranks import FEWEST_ROWS
from graphuq.methods.sampling.segments import Keep, SampleSegment, Sums, scaling_of
from graphuq.methods.sampling.sketch import QuantileSketch
from graphuq.results.failures import causes_text, percent
from graphuq.results.tails import Sample

LISTED = 1000  # failed runs whose inputs are kept
VARYING = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+|\d{4,}|\S*[/\\]\S+")  # measurements and paths

Place = tuple[bool, int, int]  # whether a run is a mixture of A and B, its row, and its place in the row


@dataclass(frozen=True)
class Remainder(Design):
    """What is left of a design, in groups of these sizes."""

    sizes: tuple[int, ...] = field(default=(), repr=False)

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([0, *self.sizes])


def _remainder(design: Design, sizes: Array) -> Remainder:
    kept = tuple(sizes[sizes > 0].tolist())
    return Remainder(design.sampling, sum(kept), len(kept), design.seed, design.stream, kept)


class FailureLog:
    """The failed runs of one sample. It ends the same in whichever order threads add to it."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self._lock = hierarchy, threading.Lock()
        self.evaluator = hierarchy.engine.skipping()
        self.clear()

    def clear(self) -> None:
        self.total = self.independent = self.independent_failed = self.rows = self.incomplete_rows = 0
        self._counts: Counter[int] = Counter()
        self._listed: list[tuple[Place, int, Array]] = []
        self._first: dict[int, tuple[Place, Array]] = {}  # by code

    def add(self, found: Marked, start: int) -> None:
        runs, rows = found.codes.nonzero()
        order = np.lexsort((runs, rows, runs > 1))
        codes = found.codes[runs, rows][order]
        distinct, firsts, counts = np.unique(codes, return_index=True, return_counts=True)

        def entry(index: int) -> tuple[Place, Array]:
            return (bool(runs[index] > 1), start + int(rows[index]), int(runs[index])), found.points[index].copy()

        listed = [
            (place, int(code), point) for code, (place, point) in zip(codes[:LISTED], map(entry, order), strict=False)
        ]
        with self._lock:
            self.total, self.independent = self.total + found.codes.size, self.independent + found.codes[:2].size
            self.independent_failed += int(np.count_nonzero(found.codes[:2]))
            self.rows += found.codes.shape[1]
            self.incomplete_rows += int(found.codes.any(axis=0).sum())
            self._listed = sorted(self._listed + listed, key=lambda item: item[0])[:LISTED]
            for code, first, count in zip(distinct.tolist(), map(entry, order[firsts]), counts.tolist(), strict=True):
                self._counts[code] += count
                self._first[code] = min(self._first.get(code, first), first, key=lambda item: item[0])

    def details(self) -> dict[str, Any]:
        """Return `result.failures`. Causes that differ only in measurements or paths count as one."""
        space, firsts = self._hierarchy.space, sorted(self._first.items(), key=lambda item: item[1][0])
        causes = {code: self.evaluator.cause(code, point) for code, (_, point) in firsts}
        kinds = {code: VARYING.sub("", cause.text) if code > 0 else code for code, cause in causes.items()}
        entries: dict[Any, dict[str, Any]] = {}
        for code, (_, point) in firsts:
            new = {
                "cause": causes[code].text,
                "count": 0,
                "example": dict(zip(space.names, point.tolist(), strict=True)),
            }
            entries.setdefault(kinds[code], new)["count"] += self._counts[code]
        independent: dict[Any, list[Array]] = {kind: [] for kind in entries}
        for (mixed, _, _), code, point in self._listed:
            independent[kinds[code]] += [point] * (not mixed)
        drawn = {space.names[position]: space.variables[space.names[position]] for position in self._hierarchy.used}
        for kind, points in independent.items():
            entries[kind]["regions"] = failure_regions(drawn, self.evaluator.inputs(np.array(points))) if points else []
        runs = [
            {"inputs": dict(zip(space.names, point.tolist(), strict=True)), "cause": cause.text}
            | {"stderr": cause.stderr, "directory": cause.directory}
            for _, code, point in self._listed
            for cause in [causes[code]]
        ]
        counts = {"count": self._counts.total(), "total": self.total}
        by_count = sorted(entries.values(), key=lambda entry: -entry["count"])
        return counts | {"share": self.independent_failed / self.independent, "causes": by_count, "runs": runs}

    def too_many(self, consequence: str) -> EvaluationError:
        found = self.details()
        points = self.evaluator.inputs(np.array([point for _, _, point in self._listed]))
        message = f"{found['count']:,} of {found['total']:,} runs failed, {consequence}:\n{causes_text(found)}"
        return EvaluationError(message, found["count"], points)

    def diagnostics(self, details: dict[str, Any], sensitivity: str | None) -> Iterator[Diagnostic]:
        if not details["count"]:
            return
        yield Diagnostic(
            Code.FAILED_RUNS,
            f"{details['count']:,} of {details['total']:,} runs failed and are left out, so the statistics are those "
            f"of the runs that succeed. A probability may be off by up to {details['share']:.2g} beyond its error; "
            "probabilities and quantiles have .bounds for that, and moments have none. See result.failures.",
        )
        if sensitivity and any(entry["regions"] for entry in details["causes"]):
            left_out = percent(self.incomplete_rows / self.rows)
            yield Diagnostic(
                Code.FAILED_RUNS,
                f"The Sobol indices leave out the {left_out} of the samples that have a failed run. Failures depend on "
                "the inputs, so the indices are not quite those of the inputs' distributions.",
                Topic.INDICES,
            )


class SkippingSegment(SampleSegment):
    """`sums` are of the rows in which every run succeeded. `run_sums` and the sample have each good run of A and B."""

    def __init__(
        self,
        log: FailureLog,
        hierarchy: Hierarchy,
        models: Sequence[TracedModel],
        design: Design,
        sets: PickFreezeSets | None,
        keep: Keep,
    ) -> None:
        self._log, self._needs_ranks = log, keep == "everything"
        super().__init__(hierarchy, models, design, sets, keep)

    def _run(self) -> None:
        calls, design, groups = self._hierarchy.engine.calls, self.design, self.design.groups
        while True:
            withdrawn = calls.withdrawn
            self._row_counts, self._run_counts = np.zeros((2, groups), np.int64)
            self._run_sums = np.zeros((groups, 1, POWERS, self._hierarchy.components))
            self._kept = np.ones(self.values.shape[-1], bool)
            super()._run()
            if calls.withdrawn == withdrawn:
                break
            # A result that was already summed has turned out to be cut short. The solvers' runs are remembered.
            self._sums[...], self._scaling = 0, None
            self._sketched.clear()
            self._log.clear()
            self._hierarchy.engine.forget_cost()
        left = _remainder(design, self._row_counts)
        if left.groups < 2 or (self._needs_ranks and left.count < FEWEST_ROWS):
            raise self._log.too_many("which leaves too few samples for a result")
        if not self._kept.all():
            self.values = self.values[..., self._kept]
            self.columns = self.columns[:, self._kept] if self._needs_ranks else self.columns

    @property
    def sums(self) -> Sums:
        left = _remainder(self.design, self._row_counts)
        return super().sums._replace(design=left, by_group=self._sums[self._row_counts > 0])

    @property
    def run_sums(self) -> Sums | None:
        if not self._log.incomplete_rows:
            return None
        left = _remainder(self.design, self._run_counts)
        return super().sums._replace(design=left, copies=1, by_group=self._run_sums[self._run_counts > 0])

    def _task(self, groups: range, threads: int, advance: progress.Advance) -> None:
        super()._task(groups, threads, advance)
        if self._scaling is None:  # the first task must fix it, and further runs would most likely be wasted
            raise self._log.too_many("so the study stopped")

    def _block(
        self, block: Sequence[Array], start: int, rows: int, threads: int, sketches: dict[int, QuantileSketch]
    ) -> None:
        found = self._log.evaluator.evaluate(self._sets, block, rows, self.design.count, threads)
        self._log.add(found, start)
        values, copies = found.values, self.copies
        group_of = np.searchsorted(self.design.edges, np.arange(start, start + rows), side="right") - 1
        # Runs A and B of a row go side by side, as in the kept sample.
        runs = np.moveaxis(values[:, :copies], 1, -1).reshape(1, 1, -1, rows * copies)
        good, complete = (found.codes[:copies] == 0).T.ravel(), ~found.codes.any(axis=0)
        kept = slice(start * copies, (start + rows) * copies)
        self.values[..., kept], self._kept[kept] = runs[: len(self.values), 0], good
        if not good.any():
            return
        runs, run_groups = runs[..., good], np.repeat(group_of, copies)[good]
        self._scaling = self._scaling or scaling_of(values[..., complete] if complete.any() else runs)
        self._add(self._sums, self._row_counts, values[..., complete], group_of[complete])
        self._add(self._run_sums, self._run_counts, runs, run_groups)
        for group in sketches.keys() & set(np.unique(run_groups).tolist()):
            sketches[group].add(runs[0, 0][:, run_groups == group])

    def _add(self, sums: Array, counts: Array, values: Array, group_of: Array) -> None:
        if len(group_of):
            groups, cuts, sizes = np.unique(group_of, return_index=True, return_counts=True)
            with np.errstate(over="ignore", invalid="ignore"):
                sums[groups] += self._group_sums(values, cuts)
            counts[groups] += sizes

    def samples(self, further: Array | None = None) -> list[Sample]:
        starts = _remainder(self.design, self._run_counts).edges[:-1]
        found = super().samples(further)
        return [
            Sample(s.values, s.starts if self._sketching or s.starts is None else starts, s.weights, failed=failed)
            for s in found
            for failed in [self._log.independent_failed]
        ]
