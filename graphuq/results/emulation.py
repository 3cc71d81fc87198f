"""Adds the error of a model's emulators to the errors of a Result's statistics.

A Result keeps it as plain data among its details, so that it is saved with them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from graphuq.compiler.emulation.effects import Effect, Effects, named, outside_message
from graphuq.diagnostics import Code, Diagnostic, issue
from graphuq.ir.graph import Array
from graphuq.results.statistics import AnyStatistics, Estimated, Statistics
from graphuq.results.tails import Sample

DETAIL = "_emulation"
MOST_OUTSIDE = 1e-3  # the probability of extrapolating that draws a warning; under the fitted inputs it is about 1e-6
ATOM = 1e-3  # a value that so large a share of a sample takes is a step or a bound, which an emulator does not move
TAIL_SHARE = 0.1  # the share of a tail that may lie outside the fitted region


class EmulationError:
    """The emulators' effect on one output. All bounds come from the norms of the output's change."""

    def __init__(self, effect: Effect, statistics: AnyStatistics) -> None:
        self.effect, self.statistics = effect, statistics

    def of_sample(self, sample: Sample) -> Sample:
        """Return the sample with the error of each value, by what the error is near that value."""
        levels, local = self.effect.levels, self.effect.local * self.statistics.std
        misfit = np.empty(sample.values.shape)
        for place, values in enumerate(sample.values.T):
            distinct, counts = np.unique(values, return_counts=True)
            is_atom = np.isin(values, distinct[counts > max(ATOM * len(values), 1)])
            misfit[:, place] = np.where(is_atom, 0.0, np.interp(values, levels[:, place], local[:, place]))
        return replace(sample, misfit=misfit if sample.misfit is None else sample.misfit + misfit)

    def of_index(self, name: str, shares: Array) -> Array:
        """An index is the squared cosine of the output's angle to a subspace, and this bounds the angle's error."""
        angle, found = self.effect.rms, self.statistics
        if isinstance(found, Statistics):
            own = 0.0 if found.errors is None else found.errors[1] / np.where(found.std > 0, found.std, np.inf)
            angle = angle + own + np.nan_to_num(found.expansion.unexplained())
        if name.endswith("aggregated"):
            angle = np.sqrt(np.sum((angle * found.std) ** 2) / max(np.sum(found.std**2), 1e-300))
        return 2 * np.sqrt(np.clip(shares * (1 - shares), 0, None)) * angle + angle**2

    def with_indices(self, name: str, shares: Array, error: Array | None) -> tuple[Array, Array | None]:
        """A sample's indices have this error in theirs already. A study that has no error of its own states none."""
        if not isinstance(self.statistics, Statistics) or self.statistics.errors is None:
            return shares, error
        return shares, self.of_index(name, shares) + (0.0 if error is None else error)

    def of_shape(self, moments: Array) -> Array | None:
        """Return the errors of skewness and kurtosis, if the study has its own from the level before.

        The emulators' part is by Hölder's inequality, to first order.
        """
        if (earlier := self.statistics.earlier_shape_moments) is None:
            return None
        (skewness, kurtosis), effect = moments, self.effect
        third = 3 * kurtosis**0.5 * effect.rms + 3 * effect.mean + 3 * abs(skewness) * effect.std
        fourth = 4 * kurtosis**0.75 * effect.fourth + 4 * abs(skewness) * effect.mean + 4 * kurtosis * effect.std
        return np.array([third, fourth]) + abs(moments - earlier())

    def joined(self) -> AnyStatistics:
        """Return the statistics with this error in theirs: added to a bound, and in quadrature to a standard error."""
        found = self.statistics
        mean, std = self.effect.mean * found.std, self.effect.std * found.std
        if isinstance(found, Statistics):
            return replace(found, errors=found.errors and (found.errors[0] + mean, found.errors[1] + std))
        added = {"mean": mean, "std": std, "mean_plus_std": np.hypot(mean, std)}

        def widened(name: str, estimated: Estimated) -> Estimated:
            error = added[name] if name in added else self.of_index(name, estimated.value)
            return replace(estimated, error=np.hypot(estimated.error, error))

        return replace(found, estimates={name: widened(name, e) for name, e in found.estimates.items()})


def detail_of(effects: Effects) -> dict[str, Any]:
    outside = [{"emulator": named(source), "probability": share} for source, share in effects.outside.items()]
    return {DETAIL: {"outputs": [effect._asdict() for effect in effects.outputs], "outside": outside}}


def errors_in(details: Mapping[str, Any], statistics: Sequence[AnyStatistics]) -> list[EmulationError]:
    """Return one for each output, or none if the model had no emulator."""
    outputs = details[DETAIL]["outputs"] if DETAIL in details else ()
    return [EmulationError(Effect(**effect), found) for effect, found in zip(outputs, statistics, strict=False)]


def diagnostics_of(effects: Effects) -> list[Diagnostic]:
    found = [
        Diagnostic(Code.EXTRAPOLATION, outside_message(f"With probability {share:.2g}, the inputs lead", named(source)))
        for source, share in effects.outside.items()
        if share > MOST_OUTSIDE
    ]
    message = "The stated errors omit the error of {}, as a solver gives its arguments. Emulate the whole model."
    return found + [Diagnostic(Code.NO_ERROR_ESTIMATE, message.format(named(source))) for source in effects.hidden]


def warn_of_far_tail(details: Mapping[str, Any], probabilities: Array) -> list[Diagnostic]:
    """Warn if much of the smallest of these tails may lie where an emulator extrapolates, and return the warnings."""
    tails = np.minimum(probabilities, 1 - probabilities)
    tail = float(np.min(tails, where=tails > 0, initial=1.0))
    found = [
        Diagnostic(Code.EXTRAPOLATION, outside_message(f"Much of a tail of {tail:.2g} may lie", entry["emulator"]))
        for entry in (details[DETAIL]["outside"] if DETAIL in details else ())
        if TAIL_SHARE * tail < entry["probability"] <= MOST_OUTSIDE
    ]
    issue(found)
    return found
