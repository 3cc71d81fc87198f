"""The derivatives of a study's mean and standard deviation by fixed inputs."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from graphuq.compiler import Engine, calls_of
from graphuq.compiler.adjoints import Adjoint, Axes, Region, moved_while, moving_jumps
from graphuq.compiler.gradients import HELD
from graphuq.diagnostics import Code, Diagnostic
from graphuq.display import listing
from graphuq.errors import EvaluationError, InputError
from graphuq.frontend.model import Model, varying
from graphuq.frontend.program import Output, unflatten
from graphuq.ir.graph import Array
from graphuq.methods.chaos.study import Integrator, Study
from graphuq.methods.chaos.term_gradients import pull_back
from graphuq.methods.chaos.terms import NotFactorisableError
from graphuq.methods.diagnostics import where
from graphuq.methods.screening import Screening
from graphuq.probability.space import Space, suggestion
from graphuq.quadrature.rule import parts_of
from graphuq.solvers.layout import element_labels
from graphuq.threads import serial_blas

ROUNDING = 1e-14  # a std below this share of the mean is rounding, and has the derivative 0
DIFFERENCE = 0.01  # of each fixed input: wide enough to change a loop's number of steps
MISMATCH = 0.1  # of that difference, which is itself rough where the model has steps


def fixed_values(space: Space, names: Any, argument: str) -> dict[str, Array]:
    """Check that the names are those of fixed numbers or arrays, and return their values."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument}= names some of the model's fixed inputs, such as 'chord'; not {names!r}.")
    values = {}
    for name in names:
        if name in space.position or name in space.vectors:
            raise InputError(
                f"{argument}= takes fixed inputs, and {name!r} is uncertain. To move its distribution, make its mean a "
                "fixed input, and add an uncertain deviation to that in the model."
            )
        if name not in space.fixed or name in space.fidelities:
            known = space.fixed.keys() - space.fidelities.keys()
            raise InputError(f"{argument}= names {name!r}, which is no fixed input. {suggestion(name, sorted(known))}")
        try:
            values[name] = np.asarray(space.fixed[name])
        except ValueError:
            values[name] = np.array(None)
        if values[name].dtype.kind not in "iuf" or not values[name].size:
            raise InputError(f"{argument}= takes numbers and arrays of them, but {name} is {space.fixed[name]!r:.80}.")
    return {name: value.astype(float) for name, value in values.items()}


def labels_of(values: Mapping[str, Array]) -> list[str]:
    return [label for name, value in values.items() for label in element_labels(name, value.shape)]


def by_name(like: Mapping[str, Array], flat: Array) -> dict[str, Any]:
    """Split the last axis among some fixed inputs, each in its own shape."""
    parts = np.split(flat, np.cumsum([value.size for value in like.values()])[:-1], axis=-1)
    arrays = [part.reshape(flat.shape[:-1] + value.shape) for part, value in zip(parts, like.values(), strict=True)]
    return {name: array.copy() if array.ndim else float(array) for name, array in zip(like, arrays, strict=True)}


def study_gradients(engine: Engine, study: Study, labels: Sequence[str]) -> list[Array]:
    """Return each output's derivatives by component, statistic (mean, std) and parameter, on the study's rule."""
    if held := [label for label in labels if label in engine.traced.held]:
        raise InputError(f"There is no gradient by {listing(held)}. {HELD}")
    groups, axes = parts_of(study.rule)

    def weigh(output: int, used: Axes, region: Region, values: Array) -> Array:
        found = study.statistics[output]
        weights = reduce(np.multiply.outer, [axes[axis].weights[region[axis]] for axis in used], np.ones(()))[..., None]
        both = np.empty((2, *np.broadcast_shapes(weights.shape, values.shape)))
        both[0] = weights
        np.subtract(values, found.mean, out=both[1])
        both[1] *= weights
        both[1] /= np.where(found.std > 0, found.std, np.inf)
        return np.moveaxis(both, 0, -1)

    def sweep(factorised: Sequence[int]) -> list[Array]:
        adjoint = Adjoint(engine, groups, axes, labels, factorised)
        adjoint.on_grid(weigh, partial(pull_back, axes))
        return adjoint.gradients()

    with serial_blas(), np.errstate(all="ignore"):
        try:
            slopes = sweep(study.strategy.factorised)
        except NotFactorisableError:
            slopes = sweep(())
    for part, found in zip(slopes, study.statistics, strict=True):
        part[found.std <= ROUNDING * abs(found.mean), 1] = 0.0
    return slopes


def engine_with(engine: Engine, model: Model, values: Mapping[str, Array]) -> Engine:
    """Return an engine within the same study, whose program has these fixed inputs as parameters."""
    return engine.share_with(Engine(varying(model, values), engine.options, independent=True))


def gradient_fields(outputs: Sequence[Output], values: Mapping[str, Array], slopes: Sequence[Array]) -> dict[str, Any]:
    pairs = list(zip(outputs, slopes, strict=True))
    return {
        field: unflatten(outputs, [by_name(values, part[:, n].reshape(*o.shape, -1)) for o, part in pairs])
        for n, field in enumerate(("mean_gradient", "std_gradient"))
    }


def diagnose_gradients(engine: Engine, labels: Sequence[str], slopes: Sequence[Array]) -> list[Diagnostic]:
    found = []
    if jumps := moving_jumps(engine.traced, labels, Screening(engine).is_continuous):
        message = (
            f"{listing(list(jumps))} can move {where(next(iter(jumps.values())))} across the uncertain inputs. If the "
            "output jumps there, the gradients lack the effect of moving the jump. Smooth it, as with np.tanh; a "
            "continuous switch that is written with np.maximum or np.minimum draws no warning."
        )
        found.append(Diagnostic(Code.MOVING_JUMP, message))
    finite = np.isfinite(np.concatenate(slopes)).all(axis=(0, 1))
    if failed := [label for label, holds in zip(labels, finite, strict=True) if not holds]:
        message = (
            f"The gradient by {listing(failed)} is NaN or infinite: at some node the model has no finite slope, as "
            "sqrt has none at 0. Move that input a little, or guard the operation with np.maximum."
        )
        found.append(Diagnostic(Code.INFINITE_SLOPE, message))
    return found


def check_through_loops(
    integrator: Integrator,
    engine: Engine,
    model: Model,
    values: Mapping[str, Any],
    study: Study,
    slopes: Sequence[Array],
) -> list[Diagnostic]:
    """Compare the gradients of the means with a difference of two studies, if a `while_loop` lies on the way.

    Its derivative holds the number of steps fixed. That suits Newton's method, but not a flight to the ground.
    """
    values = {name: np.asarray(value, float) for name, value in values.items()}
    if not (loop := moved_while(engine.traced, labels_of(values))) or calls_of(engine.program):
        return []
    flat = np.concatenate(list(values.values()), axis=None)
    step = DIFFERENCE * np.where(flat == 0, 1.0, flat) * np.random.default_rng(0).uniform(0.5, 1, flat.size)

    def means(move: Array) -> Array:
        moved = copy.copy(integrator)
        moved.engine = engine.with_parameters(varying(model, by_name(values, flat + move)))
        return np.hstack([found.mean for found in moved.run([n for _, n in sorted(study.levels.items())]).statistics])

    try:
        up, down = means(step), means(-step)
    except EvaluationError:
        return []
    mean, std = np.hstack([[found.mean, found.std] for found in study.statistics])
    measured, predicted = (up - down) / 2, np.concatenate(slopes)[:, 0] @ step
    allowed = MISMATCH * abs(measured) + abs(up + down - 2 * mean) + DIFFERENCE**2 * (abs(mean) + std)
    if not np.any(abs(measured - predicted) > allowed):
        return []
    message = (
        f"The gradients disagree with a difference of two studies. They hold the number of steps of the loop at "
        f"{loop.source} fixed, and see no change through its comparisons. Use graphuq.solve for a root, or interpolate "
        "within the last step."
    )
    return [Diagnostic(Code.MOVING_JUMP, message)]


def gradients_of(
    integrator: Integrator, study: Study, values: Mapping[str, Array]
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """Return the fields that `nipc(gradient=...)` adds to its result, and their diagnostics."""
    engine, labels, model = integrator.engine, labels_of(values), integrator.engine.source
    if not set(labels) <= set(engine.program.parameters):
        engine = engine_with(engine, engine.source, values)
    slopes = study_gradients(engine, study, labels)
    found = diagnose_gradients(engine, labels, slopes) + check_through_loops(
        integrator, engine, model, values, study, slopes
    )
    return gradient_fields(engine.program.outputs, values, slopes), found
