"""The part of a Result that answers questions about the outputs' distributions."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from graphuq.checks import by_keyword, whole_number
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.errors import InputError
from graphuq.frontend.program import Output, unflatten
from graphuq.ir.graph import Array
from graphuq.results import emulation, failures, tails
from graphuq.results.expansion import ROUNDING
from graphuq.results.fields import ResultFields
from graphuq.results.statistics import SampledStatistics
from graphuq.results.tail_samples import SAMPLES, Components, Drawn, TailSampler

OVERVIEW_VALUES, FEWEST_IN_OVERVIEW = 2**22, 2**10
INPUTS_PER_VALUE = 4  # drawing an input takes about a quarter of the time of sorting and summarising an output
MOST_LISTED, MOST_SPACED = 50, 1000  # components of an array in an overview: its first ones, and evenly spaced ones
TIE = 1e-9  # of the spread
OF_SURROGATE = (Code.INACCURATE_SURROGATE, Code.OSCILLATING_SURROGATE)


def spaced_components(output: Output) -> Array:
    return np.linspace(0, output.size - 1, min(output.size, MOST_SPACED)).round().astype(int)


class TailQueries(ResultFields):
    _latest: tuple[Any, Drawn] | None = None  # the sample that was last drawn, with its size, seed and components

    @cached_property
    def _sampler(self) -> TailSampler:
        measured = any(found.misfit is not None for found in self._surrogates)
        runs = self.cost.points if measured else 0  # the cost is counted only when it is read
        return TailSampler(self._space, self._outputs, self._surrogates, self._model, runs)

    @property
    def _kept(self) -> list[tails.Sample]:
        """The sample that the method made, if it made one."""
        return [s.sample for s in self._statistics if isinstance(s, SampledStatistics) and s.sample]

    def _diagnostics_on(self, topic: Topic) -> list[Diagnostic]:
        found = super()._diagnostics_on(topic)
        if topic is not Topic.TAILS:
            return found
        found = [diagnostic for diagnostic in found if not (self._model and diagnostic.code in OF_SURROGATE)]
        # A method that has warned of its surrogate has also named the cause.
        warned = {diagnostic.output for diagnostic in found if diagnostic.code in OF_SURROGATE}
        drawn = self._latest[1].diagnostics if self._latest else []
        return found + [diagnostic for diagnostic in drawn if warned.isdisjoint((None, diagnostic.output))]

    def _drawn(self, samples: int, seed: int, components: Sequence[Components]) -> list[tails.Sample]:
        key = samples, seed, [kept if isinstance(kept, slice) else kept.tolist() for kept in components]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._sampler.draw(samples, seed, components)
        return self._latest[1].samples

    def _sample(self, samples: int, seed: int, asked: Collection[Any] = ()) -> list[tails.Sample]:
        """Return the method's own sample if it kept one, and otherwise a new one of the model or its surrogate."""
        samples, seed = whole_number("samples", samples, 1), whole_number("seed", seed, 0)
        if self._kept and (samples, seed) != (SAMPLES, 0):
            raise InputError(f"These tails come from the runs that {self.method} made. Drop samples= and seed=.")
        found = self._kept or self._drawn(samples, seed, [slice(None)] * len(self._outputs))
        self._warn_about(Topic.TAILS, asked)
        return [error.of_sample(s) for error, s in zip(self._emulation_errors, found, strict=False)] or found

    def _overview(self, position: int, components: Array) -> tails.Sample:
        """Return a sample of some components of one output, for a plot or a table.

        It is smaller if there are many inputs or components. All that a report shows come from one draw.
        """
        if kept := self._kept:
            sample = kept[position].select(components)
        else:
            shown = [np.union1d(np.arange(min(o.size, MOST_LISTED)), spaced_components(o)) for o in self._outputs]
            shown[position] = np.union1d(shown[position], components)
            chosen = [kept if len(kept) < o.size else slice(None) for kept, o in zip(shown, self._outputs, strict=True)]
            width = sum(output.size for output in self._outputs) + len(self._sampler.variables) // INPUTS_PER_VALUE
            samples = min(1 << max(OVERVIEW_VALUES // width, FEWEST_IN_OVERVIEW).bit_length() - 1, SAMPLES)
            sample = self._drawn(samples, 0, chosen)[position].select(np.searchsorted(shown[position], components))
        self._warn_about(Topic.TAILS, [self._outputs[position].name])
        return sample

    def _estimates(self, pairs: Sequence[Sequence[Array | None]]) -> Any:
        shaped = [
            [part.reshape(part.shape[:-1] + o.shape) for part in pair if part is not None]
            for pair, o in zip(pairs, self._outputs, strict=True)
        ]
        return unflatten(self._outputs, [tails.with_error(*pair) for pair in shaped])

    def quantile(self, p: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the quantiles at probabilities `p`. Each has its error as `.error`."""
        shares, drawn = tails.probabilities(p), self._sample(samples, seed)
        tails.warn_of_thin_tail(shares, drawn[0])
        emulation.warn_of_far_tail(self._details, shares)
        return self._estimates([(*tails.quantile(s, shares), failures.quantile_bounds(s, shares)) for s in drawn])

    def cvar(self, p: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the conditional value at risk: the mean of the output above its quantile at probability `p`."""
        shares, drawn = tails.probabilities(p), self._sample(samples, seed)
        tails.warn_of_thin_tail(shares, drawn[0])
        emulation.warn_of_far_tail(self._details, shares)
        return self._estimates([tails.cvar(sample, shares) for sample in drawn])

    def density(self, x: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the output's probability density at `x`, by a kernel estimate. `.error` leaves out its smoothing."""
        if (points := tails.as_numbers(x)) is None:
            raise InputError(f"density takes numbers, not {x!r}.")
        return self._estimates([tails.density(sample, points) for sample in self._sample(samples, seed)])

    @by_keyword("probability(above=...) or probability(below=...)")
    def probability(self, *, above: Any = None, below: Any = None, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the probability that the output is `above` one threshold and `below` another. Either may be omitted.

        A dict gives thresholds for just the outputs that it names.
        """
        if all(bound is None or (isinstance(bound, Mapping) and not bound) for bound in (above, below)):
            raise InputError("probability needs a threshold: above=, below= or both.")
        named = {name for bound in (above, below) if isinstance(bound, Mapping) for name in bound}
        if unknown := named - {output.name for output in self._outputs}:
            raise InputError(f"There is no output {unknown.pop()!r}; there are: {[o.label for o in self._outputs]}.")
        found, drawn = {}, self._sample(samples, seed, named)
        for output, statistics, sample in zip(self._outputs, self._statistics, drawn, strict=True):
            if output.name in named or not named:
                lower, upper = tails.threshold(above, output, -math.inf), tails.threshold(below, output, math.inf)
                if np.any(lower >= upper):
                    raise InputError("above= must be less than below=: the probability is of lying between them.")
                # A discrete output meets a threshold only to rounding, which is coarser in a surrogate.
                of_surrogate = (self._model is None and not self._kept) or sample.misfit is not None
                tie = (TIE * statistics.std + ROUNDING * abs(statistics.mean)) * of_surrogate
                lower, upper = lower * (1 + ROUNDING * np.sign(lower)), upper * (1 - ROUNDING * np.sign(upper))
                value, error = (
                    part.reshape(output.shape) for part in tails.probability(sample, lower + tie, upper - tie)
                )
                emulation.warn_of_far_tail(self._details, value)
                bounds = failures.probability_bounds(sample, value)
                found[output] = tails.with_error(value, error, bounds, kind=tails.Probabilities)
        return unflatten(list(found), list(found.values()))
