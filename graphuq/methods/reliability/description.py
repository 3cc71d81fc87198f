"""An outcome's design points in the model's own inputs, and the plane in which it is plotted. Both are plain data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.reliability.design_points import upper_tail
from graphuq.methods.reliability.limit_state import LimitState
from graphuq.methods.reliability.outcome import Outcome
from graphuq.probability.space import Space

GRID, PLOTTED = 45, 600  # points along each side of the plane, and samples in it
EMULATED_REACH = 2.0  # beyond the first design point
OFF_AXIS = 0.5  # a design point this far from the line to the first one gives the plane its second axis


def described(found: Outcome, state: LimitState) -> list[dict[str, Any]]:
    space, points = state.engine.space, found.design_points
    if not points:
        return []
    inputs = np.array(state.inputs(np.array([p.point for p in points])))
    directions = np.zeros(inputs.shape)
    directions[state.variables] = np.array([p.direction for p in points]).T
    for members, factor in space.clusters:  # the normal by the correlated scores, which has no order among them
        directions[members] = np.linalg.solve(factor.T, directions[members])
    factors = directions**2 / np.sum(directions**2, axis=0)
    return [
        {
            "output": state.event.label(p.mode),
            "reliability_index": p.reliability_index,
            "failure_probability": upper_tail(p.reliability_index),
            "inputs": _by_input(space, values),
            "importance": _by_input(space, shares),
        }
        for p, values, shares in zip(points, inputs.T, factors.T, strict=True)
    ]


def _by_input(space: Space, values: Array) -> dict[str, Any]:
    vector_of = {label: name for name, labels in space.vectors.items() for label in labels}
    names = dict.fromkeys(vector_of.get(label, label) for label in space.names)
    return {n: values[space.positions(n)] if n in space.vectors else float(values[space.position[n]]) for n in names}


def plane_of(found: Outcome, state: LimitState) -> dict[str, Any]:
    """Return the samples' projections on a plane through the origin, and the margin on a grid in that plane."""
    step = max(len(found.sample.points) // PLOTTED, 1)
    basis, labels = _axes(found, state)
    design = np.reshape([p.point for p in found.design_points], (-1, state.dimension)) @ basis.T
    plane = {"labels": labels, "design": design, "is_whole": state.dimension <= 2}
    plane |= {"samples": found.sample.points[::step] @ basis.T, "failed": found.sample.margins[::step] < 0}
    shown = [plane["samples"], design, np.array([[-3.0, -3.0], [3.0, 3.0]])]
    if found.runs:
        plane |= {"runs": found.runs.points @ basis.T, "failed_runs": found.runs.margins < 0}
    if found.surface and (found.surface is not state or (state.room >= GRID**2 and not state.solvers)):
        lower, upper = (np.array([end(np.vstack(shown)[:, axis]) for axis in (0, 1)]) for end in (np.min, np.max))
        x, y = np.linspace(lower - 0.5, upper + 0.5, GRID).T
        margins = found.surface(grid := np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2) @ basis)
        if found.surface is not state:  # an emulator is learnt only as far out as failures are likely
            reach = np.linalg.norm(design, axis=1).min() + EMULATED_REACH if len(design) else np.inf
            margins[np.linalg.norm(grid, axis=1) > reach] = np.nan
        plane |= {"x": x, "y": y, "margins": margins.reshape(GRID, GRID)}
    if state.dimension == 1:  # the points are spread out, so that they can be told apart
        for name in plane.keys() & {"samples", "runs"}:
            plane[name][:, 1] = np.random.default_rng(0).uniform(-2.5, 2.5, len(plane[name]))
    return plane


def _axes(found: Outcome, state: LimitState) -> tuple[Array, list[str]]:
    space = state.engine.space
    if state.dimension <= 2:
        later = {member for members, _ in space.clusters for member in members[1:]}
        labels = [f"normal score of {space.names[v]}" + ", decorrelated" * (v in later) for v in state.variables]
        return np.eye(2, state.dimension), [*labels, ""][:2]
    failures, points = found.sample.points[found.sample.margins < 0], [p.point for p in found.design_points]
    seen = failures if len(failures) else found.sample.points
    lead = found.design_points[0].direction if points else seen.mean(axis=0) + 1e-9
    first = lead / np.linalg.norm(lead)
    labels = ["normal score towards " + ("design point 1" if points else "the samples"), "across it"]
    across: Sequence[Array] = [point - (point @ first) * first for point in points]
    for number, second in enumerate(across, 1):
        if np.linalg.norm(second) > OFF_AXIS:
            return np.array([first, second / np.linalg.norm(second)]), [labels[0], f"across it, towards point {number}"]
    rest = (seen - np.outer(seen @ first, first))[:PLOTTED]
    second = np.random.default_rng(0).standard_normal(state.dimension)
    for _ in range(20):  # power iteration, for the direction in which the failures spread most
        second += (rest @ second) @ rest
        second -= (second @ first) * first
        second /= np.linalg.norm(second)
    return np.array([first, second]), labels
