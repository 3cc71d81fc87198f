"""Draws the sample for an expansion's tails: of the model itself if that is cheap, and otherwise of the surrogate."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from graphuq.compiler.snapshot import Snapshot
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.display import listing
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array
from graphuq.limits import enforce
from graphuq.probability.distribution import Distribution
from graphuq.probability.space import Space
from graphuq.results.main_effects import score_weights
from graphuq.results.misfit import NEGLIGIBLE, Misfit, beyond_the_runs
from graphuq.results.statistics import Statistics
from graphuq.results.tails import REPLICATES, Sample

SAMPLES = 2**17
BLOCK_POINTS, BLOCK_VALUES = 2**14, 2**22  # points whose columns stay in the cache; values of inputs and outputs
SOBOL_BITS = 30
CONDITIONAL_SAMPLES = 256  # for each point of a main effect's curve; six curves take about as many as the tails
POOR = 0.3  # an estimated error, as a share of the std, that draws a warning; the estimate is about threefold high

Components = Array | slice  # of one output


class Drawn(NamedTuple):
    samples: list[Sample]  # by output
    diagnostics: list[Diagnostic]


class Block(NamedTuple):
    rows: slice
    shares: dict[int, Array]  # by variable: points in the unit interval


def sample_size(count: int) -> int:
    """Each replicate has a power of two of points."""
    return REPLICATES << max(math.ceil(math.log2(count / REPLICATES)), 2)


def _pieces(variables: int, size: int, step: int, seed: int) -> Iterator[Array]:
    """Yield replicates of `size` Sobol points, `step` at a time, as whole numbers by variable and point.

    The replicates are independent digital shifts of one scrambled sequence, which is far quicker than scrambling each.
    """
    from scipy.stats import qmc

    generator, dimension = np.random.default_rng(seed), min(variables, qmc.Sobol.MAXDIM)
    sequence = qmc.Sobol(dimension, bits=SOBOL_BITS, rng=generator)

    def points() -> Array:
        beyond = generator.random((variables - dimension, step))  # the sequence has no more dimensions
        return np.ldexp(np.concatenate([sequence.random(step).T, beyond]), SOBOL_BITS).astype(np.int32, order="C")

    whole = points() if step == size else None
    for shift in generator.integers(1 << SOBOL_BITS, size=(REPLICATES, variables, 1), dtype=np.int32):
        if whole is not None:
            yield whole ^ shift
        else:
            sequence.reset()
            yield from (points() ^ shift for _ in range(size // step))


def _blocks(variables: Collection[int], width: int, count: int, seed: int) -> Iterator[Block]:
    """Yield the sample in blocks that fit in memory beside `width` outputs."""
    step = min(count, BLOCK_POINTS, 1 << max((BLOCK_VALUES // (len(variables) + width)).bit_length() - 1, 0))
    piece, dimension = min(step, count // REPLICATES), max(len(variables), 1)
    pieces = _pieces(dimension, count // REPLICATES, piece, seed)
    for start in range(0, count, step):
        # Half a step of the sequence's resolution keeps the points off 0.
        shares = np.hstack(list(islice(pieces, step // piece))) + 0.5
        shares *= 2.0**-SOBOL_BITS
        yield Block(slice(start, start + step), dict(zip(sorted(variables), shares, strict=False)))


def _quantiles(law: Distribution, shares: Array) -> Array:
    """This is `ppf` without the checks of its argument, which take longer than a cheap model does."""
    with np.errstate(all="ignore"):
        return np.clip(law._ppf(shares), *law.support)


def _inputs(space: Space, shares: Mapping[int, Array]) -> dict[str, Array]:
    columns = [_quantiles(law, shares[variable]) for variable, law in enumerate(space.independent)]
    return dict(zip(space.names, space.from_independent(columns), strict=True))


def _germs(space: Space, shares: Mapping[int, Array]) -> list[Any]:
    from scipy.special import ndtri

    germs: list[Any] = [None] * len(space.names)
    for variable, column in shares.items():
        law = space.independent[variable]
        germs[variable] = ndtri(column) if law.germ.key == "normal" else law.to_germ(_quantiles(law, column))
    return germs


def trace_default_paths(model: Snapshot, space: Space) -> None:
    """Trace now the branches that the default sample takes. When it is drawn, the model's globals may have changed."""
    if model.branches:
        for rows, shares in _blocks(range(len(space.names)), 1, SAMPLES, 0):
            model.trace_paths(space, _inputs(space, shares), rows.stop - rows.start, SAMPLES)


def sampled_main_effect(model: Snapshot, space: Space, output: int, variable: int, values: Array) -> Array:
    """Return the mean of an output, by value and component, over one sample of the other inputs.

    A correlated input's normal score is l·u for a unit vector l, so the independent normals u move along l.
    """
    shares = (next(_pieces(len(space.names), CONDITIONAL_SAMPLES, CONDITIONAL_SAMPLES, 0)) + 0.5) * 2.0**-SOBOL_BITS
    sample = np.array([_quantiles(law, row) for law, row in zip(space.independent, shares, strict=True)])
    direction, targets = np.eye(1, len(sample), variable)[0], values
    if score := score_weights(space, variable):
        direction[list(score)], targets = list(score.values()), space.variables[space.names[variable]].to_normal(values)
    others, means = sample - np.outer(direction, direction @ sample), []
    width = len(sample) + sum(model.data.graph.nodes[node].size for node in model.data.graph.outputs)
    step = max(BLOCK_VALUES // (CONDITIONAL_SAMPLES * width), 1)
    for part in np.split(targets, range(step, len(values), step)):
        columns = (others[:, None] + np.outer(direction, part)[..., None]).reshape(len(sample), -1)
        inputs = dict(zip(space.names, space.from_independent(list(columns)), strict=True))
        found = model.evaluate(space, inputs, columns.shape[1], SAMPLES)
        known = np.where((found.failed | found.untraced)[:, None], np.nan, found.outputs[output])
        means.append(known.reshape(len(part), CONDITIONAL_SAMPLES, -1).mean(axis=1))
    return np.concatenate(means)


class TailSampler:
    """Samples the `model` if there is one. The surrogates then stand in only where it gives no value."""

    def __init__(
        self,
        space: Space,
        outputs: Sequence[Output],
        surrogates: Sequence[Statistics],
        model: Snapshot | None,
        runs: int,
    ) -> None:
        """`runs` is the number on which the surrogates' errors were measured; 0 if they were not."""
        self._runs = runs
        self._space, self._outputs, self._surrogates, self._model = space, outputs, surrogates, model
        used = {v for found in surrogates for basis in found.expansion.bases for v in basis.variables}
        self.variables = range(len(space.names)) if model else used  # a branch that is not yet traced can read any

    @cached_property
    def _misfits(self) -> list[Misfit]:
        return [Misfit(found) for found in self._surrogates]

    def draw(self, count: int, seed: int, components: Sequence[Components]) -> Drawn:
        """Keep only some `components` of each output."""
        count, pairs = sample_size(count), zip(self._outputs, components, strict=True)
        shapes = [(count, np.arange(output.size)[kept].size) for output, kept in pairs]
        copies = 2 if self._model else 7  # the values and their order; for a surrogate also its errors and two bounds
        enforce(
            "memory", 8 * copies * sum(map(math.prod, shapes)), "The sample takes {} bytes", "Ask for fewer samples"
        )
        blocks = _blocks(self.variables, sum(output.size for output in self._outputs), count, seed)
        values, starts = [np.empty(shape) for shape in shapes], np.arange(REPLICATES) * (count // REPLICATES)
        if self._model:
            diagnostics = self._fill_from_model(self._model, blocks, components, values)
            return Drawn([Sample(filled, starts) for filled in values], diagnostics)
        misfits = [np.empty(shape) if m.rms.any() else None for shape, m in zip(shapes, self._misfits, strict=True)]
        for rows, shares in blocks:
            germs, points = _germs(self._space, shares), rows.stop - rows.start
            for place, (kept, misfit) in enumerate(zip(components, misfits, strict=True)):
                values[place][rows] = self._surrogate(place, germs, points, count)[:, kept]
                if misfit is not None:
                    misfit[rows] = self._misfits[place].at(germs, values[place][rows], kept)
        for filled, misfit in zip(values, misfits, strict=True):
            if misfit is not None and self._runs:
                misfit *= beyond_the_runs(filled, self._runs)
        samples = [Sample(filled, starts, misfit=misfit) for filled, misfit in zip(values, misfits, strict=True)]
        return Drawn(samples, list(self._surrogate_diagnostics()))

    def _surrogate(self, place: int, germs: Sequence[Array], points: int, total: int = 0) -> Array:
        found = self._surrogates[place]
        return found.expansion.evaluate(germs, points, max(found.negligible, NEGLIGIBLE**2), total)

    def _fill_from_model(
        self, model: Snapshot, blocks: Iterator[Block], components: Sequence[Components], values: Sequence[Array]
    ) -> list[Diagnostic]:
        missing: dict[tuple[Code, int], tuple[int, str]] = {}  # by cause and output: the count, and the first point
        for rows, shares in blocks:
            inputs = _inputs(self._space, shares)
            found = model.evaluate(self._space, inputs, rows.stop - rows.start, len(values[0]))
            for place, (output, kept) in enumerate(zip(found.outputs, components, strict=True)):
                values[place][rows] = output[:, kept]
                absent = ~np.isfinite(values[place][rows]) | (found.failed | found.untraced)[:, None]
                if not absent.any():
                    continue
                points = absent.any(axis=1)
                germs = _germs(self._space, {variable: column[points] for variable, column in shares.items()})
                values[place][rows][absent] = self._surrogate(place, germs, points.sum())[:, kept][absent[points]]
                causes = {Code.FAILED_OFF_GRID: points & ~found.untraced, Code.UNTRACED_BRANCH: found.untraced}
                for code, marked in causes.items():
                    if marked.any():
                        point = listing([f"{name}={column[marked][0]:.6g}" for name, column in inputs.items()])
                        earlier, point = missing.get((code, place), (0, point))
                        missing[code, place] = earlier + int(marked.sum()), point
        return [self._missing(*cause, *seen, len(values[0])) for cause, seen in missing.items()]

    def _missing(self, code: Code, place: int, count: int, point: str, total: int) -> Diagnostic:
        what, remedy = "fails", "Guard the model there, or bound the input with .truncated(lower, upper)"
        if code is Code.UNTRACED_BRANCH:
            what = "takes a branch that can no longer be traced"
            remedy = "Drop samples= and seed=, or run the study again and ask before you save it or change the model"
        message = (
            f"The model {what} at {count:,} of {total:,} samples, such as {point}. The surrogate of "
            f"{self._outputs[place].label} stands in there, so a probability may be off by {count / total:.2g}. "
            f"{remedy}."
        )
        return Diagnostic(code, message, Topic.TAILS, place)

    def _surrogate_diagnostics(self) -> Iterator[Diagnostic]:
        for place, (output, misfit) in enumerate(zip(self._outputs, self._misfits, strict=True)):
            if not misfit.known:
                state = "whose error is unknown, so their errors may be far too small. Raise the level or add runs"
            elif misfit.rms.max() > POOR:
                state = f"that may err by {misfit.rms.max():.0%} of its standard deviation. Refine the study"
            else:
                continue
            message = f"The tails of {output.label} are those of a surrogate {state}, or use monte_carlo."
            yield Diagnostic(Code.INACCURATE_SURROGATE, message, Topic.TAILS, place)
