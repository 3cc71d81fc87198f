"""Streams a design through some models, and reduces their values to sums by group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from graphuq import progress
from graphuq.compiler import POWERS, SECONDS_PER_ADDITION, PickFreezeSets, TracedModel, work_of
from graphuq.errors import InputError
from graphuq.ir.graph import Array
from graphuq.limits import enforce
from graphuq.methods.sampling.designs import SKETCH, Design
from graphuq.methods.sampling.hierarchy import Hierarchy, calls_user_code
from graphuq.methods.sampling.sketch import QuantileSketch
from graphuq.methods.screening import MOST_NODES
from graphuq.results.tails import Sample
from graphuq.threads import run_blocks

BLOCK_VALUES = 1 << 21  # values that are evaluated at a time: 16 MB
KEPT_VALUES, FEWEST_BINS = 1 << 21, 64  # a larger sample is kept as a quantile sketch, with at least these bins
BINS_PER_ROOT = 16  # b bins add π²n / 6b² to the variance of a probability from n random points; this makes it 0.6%
MEDIAN_ROWS = 1024  # their median is within a few hundredths of a standard deviation of the whole sample's
MOST_TASKS = 12  # at a time, since each holds some 10 MB

Keep = Literal["sums", "sample", "everything"]


@dataclass(frozen=True, eq=False)
class Scaling:
    """Sums are of (value − centre) / scale, so a large offset causes no cancellation, and powers do not overflow."""

    centre: Array  # by model and component
    scale: Array

    def of(self, models: Sequence[int]) -> "Scaling":
        return Scaling(self.centre[list(models)], self.scale[list(models)])

    def standardised(self, values: Array) -> Array:
        """Values go by model, run, component and row. They may leave out the leading models."""
        centre, scale = (part[-len(values) :, None, :, None] for part in (self.centre, self.scale))
        deviations = values - centre
        deviations /= scale
        return deviations


def scaling_of(values: Array) -> Scaling:
    """The spread is taken over all the values, since a few may miss a narrow peak, whose powers would then overflow."""
    first = values[:, 0, :, :MEDIAN_ROWS]
    with np.errstate(over="ignore"):
        if np.isinf(centre := np.median(first, axis=-1)).any():  # the sum of the middle two overflows
            centre = 2 * np.median(first / 2, axis=-1)
        spread = np.maximum(values.max(axis=(1, 3)) - centre, centre - values.min(axis=(1, 3)))
    if np.isinf(spread).any():
        raise InputError("An output's values differ by more than the largest float. Return it in larger units.")
    scale = np.where(spread > 0, spread, np.where(centre != 0, abs(centre), 1.0))
    return Scaling(centre, np.maximum(scale, np.finfo(float).tiny))  # whose reciprocal is finite


class Sums(NamedTuple):
    """All that the estimators need of a segment."""

    design: Design
    copies: int  # of the inputs: two for pick-freeze
    scaling: Scaling
    by_group: Array


class SampleSegment:
    """The rows on which the same models run. The first model's `sample` is kept unless only sums are asked for.

    With "everything", `values` has them by model, component and row, and `columns` has the inputs.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        models: Sequence[TracedModel],
        design: Design,
        sets: PickFreezeSets | None,
        keep: Keep,
        scaling: Scaling | None = None,
    ) -> None:
        self.design, self.copies = design, 1 if sets is None else 2
        self._hierarchy, self._models, self._sets, self._scaling = hierarchy, models, sets, scaling
        self._sampler = hierarchy.sampler(design, self.copies)
        components, runs = hierarchy.components, self.copies + len(sets or ())
        self._step = max(BLOCK_VALUES // (runs * hierarchy.engine.values_per_run(models, sets)), 16)
        shape = (design.groups, len(models), POWERS + (0 if sets is None else 1 + 3 * len(sets)), components)
        enforce("memory", 32 * np.prod(shape, dtype=float), "The sums take {} bytes", "Return fewer values")
        self._sums = np.zeros(shape)
        points = design.count * self.copies
        self._bins = max(KEPT_VALUES // (components * design.groups), FEWEST_BINS)
        self._sketched: dict[int, tuple[Array, Array]] = {}
        self._sketching = keep == "sample" and points > self._bins * design.groups
        if design.sampling == "random":
            self._bins = min(self._bins, int(BINS_PER_ROOT * math.sqrt(points / design.groups)))
        kept = {"sums": 0, "sample": int(not self._sketching), "everything": len(models)}[keep]
        self.values = np.empty((kept, components, points))
        self.columns = np.empty((len(hierarchy.space.names) * (keep == "everything"), design.count))
        self._run()

    @property
    def sums(self) -> Sums:
        assert self._scaling is not None
        return Sums(self.design, self.copies, self._scaling, self._sums)

    @property
    def run_sums(self) -> Sums | None:
        """The sums for the moments, if they are of more runs than `sums`."""
        return None

    def _run(self) -> None:
        tasks, threads = self._sampler.tasks(), self._hierarchy.engine.threads
        # A function of the user's must not be entered from several threads.
        opaque = calls_user_code(self._models)
        # Tasks that run side by side also draw their points in parallel, but they use at most MOST_TASKS threads.
        together, drawing = min(threads, MOST_TASKS, len(tasks) - 1), self._hierarchy.overhead
        run = SECONDS_PER_ADDITION * sum(work_of(model.program) for model in self._models)
        # The first task runs alone in any case, since it fixes the scaling and builds the code.
        alone = len(tasks) if opaque or together * (drawing + run / threads) < drawing + run else 1
        self._hierarchy.engine.announce_rows(self._models, self._sets, self.design.count, drawing)
        with progress.task("Sampling", self.design.count) as advance:
            for task in tasks[:alone]:
                self._task(task, threads, advance)
            run_blocks(lambda task: self._task(task, 1, advance), tasks[alone:], together)

    def _task(self, groups: range, threads: int, advance: progress.Advance) -> None:
        design, order = self.design, None
        if design.sampling == "random":  # a stratified sample's tails are so precise that a rough order would show
            order = partial(self._hierarchy.engine.roughly_sorted, total=design.count * self.copies)
        generator = design.generator(SKETCH, groups.start)
        sketches = {group: QuantileSketch(self._bins, generator, order) for group in groups if self._sketching}
        for start, rows, columns in self._sampler.draw(groups, self._step):
            for kept, column in zip(self.columns, columns, strict=False):
                kept[start : start + rows] = column
            self._block(columns, start, rows, threads, sketches)
            advance(rows)
        self._sketched.update({group: sketch.finish() for group, sketch in sketches.items() if sketch})

    def _block(
        self, block: Sequence[Array], start: int, rows: int, threads: int, sketches: dict[int, QuantileSketch]
    ) -> None:
        values = self._hierarchy.engine.at_runs(self._models, self._sets, block, rows, self.design.count, threads)
        edges, stop, copies = self.design.edges, start + values.shape[-1], self.copies
        groups = range(int(np.searchsorted(edges, start, side="right")) - 1, int(np.searchsorted(edges, stop)))
        cuts = np.maximum(edges[groups.start : groups.stop] - start, 0)
        self._scaling = self._scaling or scaling_of(values)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums[groups.start : groups.stop] += self._group_sums(values, cuts)
        for copy in range(copies):
            self.values[..., start * copies + copy : stop * copies : copies] = values[: len(self.values), copy]
            if sketches:
                for group, part in zip(groups, np.split(values[0, copy], cuts[1:], axis=1), strict=True):
                    # Unless it is all that the block holds, a view would keep the rest in memory.
                    sketches[group].add(part if values.shape[:2] == (1, 1) else part.copy())

    def _group_sums(self, values: Array, cuts: Array) -> Array:
        assert self._scaling is not None
        centre, scale = self._scaling.centre, self._scaling.scale
        return self._hierarchy.engine.group_sums(values, centre, scale, cuts, self.design.count)

    def nodes(self, variables: list[int]) -> list[Array] | None:
        """Draw the points again, if they are few."""
        if self.design.count * self.copies > MOST_NODES:
            return None
        pieces = [columns for task in self._sampler.tasks() for _, _, columns in self._sampler.draw(task)]
        return list(np.hstack([copy for columns in pieces for copy in np.split(np.array(list(columns)), self.copies)]))

    def samples(self, further: Array | None = None) -> list[Sample]:
        """Return the first model's sample of each output. `further` has more independent values, by component."""
        starts = weights = None
        if self._sketching:
            parts = [self._sketched[group] for group in sorted(self._sketched)]
            values, weights = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
            starts = np.cumsum([0, *(len(sizes) for _, sizes in parts[:-1])])
        elif self.design.sampling == "random":
            values = self.values[0] if further is None else np.concatenate([self.values[0], further], axis=1)
        else:
            values, starts = self.values[0], self.design.edges[:-1] * self.copies
        return [Sample(values[part].T, starts, weights) for part in self._hierarchy.slices]
