"""What the emulators' errors do to a model's outputs, under the inputs' present distribution.

Each emulator's error is added to its value in turn, at a sample of the inputs. The changes add up without sign.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphuq.compiler.emulation.pilot import pilot_of, program_from, values_at
from graphuq.compiler.programs import work_of
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, Source
from graphuq.ir.rewrite import rewrite
from graphuq.passes.emulators import ErrorGraph, emulators_in, error_graph
from graphuq.probability.space import Space

BINS = 32
MAGNIFIED, SELDOM = 100.0, 0.02  # an output that changes at so few points is a step; a larger error finds more of them
ROUNDING = 1e-9  # a spread below this share of a value, or of its output's largest spread, is none


class Effect(NamedTuple):
    """Bounds for one output, by component, in units of its standard deviation."""

    mean: Array
    std: Array
    rms: Array  # of the output itself
    fourth: Array  # its norm in the fourth power
    levels: Array  # values of the output, in its own units, by bin and component
    local: Array  # the root mean square where the output is near each

    @property
    def worst(self) -> float:
        return float(max(self.mean.max(), self.std.max()))


class Effects(NamedTuple):
    outputs: list[Effect]
    by_emulator: dict[Source | None, float]  # its largest effect on a mean or standard deviation
    outside: dict[Source | None, float]  # the probability that it extrapolates
    hidden: list[Source | None]  # emulators whose effect is unknown


def named(source: Source | None) -> str:
    return source.file[1:-1] if source else "an emulator"


def outside_message(subject: str, emulator: str) -> str:
    return (
        f"{subject} outside the region where {emulator} was fitted, so its error there is unknown. "
        "Emulate the model with inputs that cover it, or use the original model."
    )


def has_emulators(traced: Program) -> bool:
    return traced.remember("has emulators", lambda: bool(emulators_in(traced.graph)))


def _error_graph_of(traced: Program) -> tuple[ErrorGraph, Program, Program]:
    """Return the error graph, its program, and that of its flags alone."""

    def make() -> tuple[ErrorGraph, Program, Program]:
        variables, parameters = len(traced.variables), len(traced.parameters)
        found = error_graph(traced.graph, variables + parameters, len(traced.outputs))
        flags = rewrite(found.graph, outputs=found.graph.outputs[len(found.graph.outputs) - len(found.flagged) :])
        counts = variables, parameters + len(found.emulators)
        return found, program_from(found.graph, *counts), program_from(flags, *counts)

    return traced.remember("error graph", make)


def _outside(traced: Program, space: Space, columns: Sequence[Array], count: int) -> dict[Source | None, Array]:
    found, _, flags = _error_graph_of(traced)
    parameters = [*(space.fixed[name] for name in traced.parameters), *[0.0] * len(found.emulators)]
    marked: dict[Source | None, Array] = {}
    for source, values in zip(found.flagged, values_at(flags, space, parameters, columns, count, "auto"), strict=True):
        marked[source] = np.logical_or(marked.get(source, False), values.any(axis=1))
    return marked


def extrapolation_warnings(traced: Program, space: Space, columns: Sequence[Array], count: int) -> list[str]:
    """Return a message for each emulator whose region some of these points leave."""
    marked = _outside(traced, space, columns, count) if has_emulators(traced) else {}
    return [outside_message(f"{m.sum():,} of {count:,} points lie", named(s)) for s, m in marked.items() if m.any()]


def changes_at(traced: Program, space: Space, columns: Sequence[Array]) -> tuple[Array, Array]:
    """Return the outputs at some points, and how far the emulators' errors move them; both by point and component.

    An output behind a solver is NaN.
    """
    found, program, _ = _error_graph_of(traced)
    count, fixed = len(columns[0]), [space.fixed[name] for name in traced.parameters]

    def at(gains: Array) -> Array:
        values = values_at(program, space, [*fixed, *gains], columns, count)
        parts = zip(found.observed, found.direct, traced.outputs, strict=True)
        return np.hstack([values[p[0]] if direct else np.full((count, o.size), np.nan) for p, direct, o in parts])

    with np.errstate(all="ignore"):
        base = at(np.zeros(len(found.emulators)))
        return base, np.sum([abs(at(unit) - base) for unit in np.eye(len(found.emulators))], axis=0)


def effects_of(traced: Program, space: Space) -> Effects:
    found, program, _ = _error_graph_of(traced)
    pilot, fixed = (
        pilot_of(space, sum(o.size for o in program.outputs), work_of(program)),
        [space.fixed[n] for n in traced.parameters],
    )
    observed = len(program.outputs) - len(found.flagged)

    def at(gains: Array) -> list[Array]:
        return values_at(program, space, [*fixed, *gains], pilot.columns, pilot.size)[:observed]

    base, by_emulator = at(np.zeros(len(found.emulators))), {}
    changes = [np.zeros((2, *values.shape)) for values in base]  # as they are, and as they count for the moments
    with np.errstate(all="ignore"):
        for source, unit in zip(found.emulators, np.eye(len(found.emulators)), strict=True):
            own = [np.stack([abs(moved - values)] * 2) for moved, values in zip(at(unit), base, strict=True)]
            steps = [(np.mean(c[0] > 0, axis=0) < SELDOM) & _has_atom(v) for c, v in zip(own, base, strict=True)]
            if any(step.any() for step in steps):
                for change, step, moved, values in zip(own, steps, at(MAGNIFIED * unit), base, strict=True):
                    change[1] = np.where(step, abs(moved - values) / MAGNIFIED, change[1])
            effects = (_effect(values, change, pilot.weights) for values, change in zip(base, own, strict=True))
            by_emulator[source] = max((effect.worst for effect in effects), default=0.0)
            changes = [total + change for total, change in zip(changes, own, strict=True)]
        totals = [_effect(values, change, pilot.weights) for values, change in zip(base, changes, strict=True)]
    outputs = [
        totals[places[0]] if direct else _passed_on([totals[place] for place in places], output.size)
        for places, direct, output in zip(found.observed, found.direct, traced.outputs, strict=True)
    ]
    marked = _outside(traced, space, pilot.columns, pilot.size)
    return Effects(outputs, by_emulator, {s: float(pilot.weights @ m) for s, m in marked.items()}, found.hidden)


def _has_atom(values: Array) -> Array:
    return np.mean(values == np.median(values, axis=0), axis=0) > SELDOM


def _effect(values: Array, changes: Array, weights: Array) -> Effect:
    """The standard deviation moves by no more than the root mean square change, nor than the variance allows."""
    usable = np.isfinite(values) & np.isfinite(changes).all(axis=0)
    shares = weights[:, None] * usable
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    values, changes = np.where(usable, values, 0.0), np.where(usable, changes, 0.0)
    mean = np.sum(shares * values, axis=0)
    std = np.sqrt(np.sum(shares * (values - mean) ** 2, axis=0))
    std = np.maximum(std, ROUNDING * np.maximum(abs(mean), max(std.max(), 1e-290)))
    (change, counted), deviation = changes / std, abs(values - mean) / std
    rms, fourth = (np.sum(shares * change**power, axis=0) ** (1 / power) for power in (2, 4))
    of_mean = np.sum(shares * counted, axis=0)
    of_std = np.minimum(np.sum(shares * counted * (deviation + counted / 2), axis=0), np.maximum(rms, of_mean))
    order = np.argsort(np.where(usable, values, mean), axis=0)

    def binned(array: Array) -> Array:
        return np.take_along_axis(shares * array, order, axis=0).reshape(BINS, -1, values.shape[1]).sum(axis=1)

    mass = binned(np.ones(1))
    levels = np.maximum.accumulate(np.where(mass > 0, binned(values) / mass, mean), axis=0)
    return Effect(of_mean, of_std, rms, fourth, levels, np.where(mass > 0, np.sqrt(binned(change**2) / mass), rms))


def _passed_on(effects: Sequence[Effect], size: int) -> Effect:
    """Behind a solver that has no emulator, an output is taken to err by the same share as what leads to it."""
    rms = np.full(size, max((effect.rms.max() for effect in effects), default=0.0))
    fourth = np.full(size, max((effect.fourth.max() for effect in effects), default=0.0))
    return Effect(rms, rms, rms, fourth, np.zeros((1, size)), fourth[None])
