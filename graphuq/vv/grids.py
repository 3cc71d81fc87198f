"""Grid and time-step studies on plain numbers (section 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq import drawing
from graphuq.checks import positive_number, whole_number
from graphuq.display import Block, Displayed, remarks
from graphuq.errors import InputError, warn
from graphuq.ir.graph import Array
from graphuq.results.plots import Component, chosen_component
from graphuq.vv import triplets as classes
from graphuq.vv.components import Column, OutputLayout, flattened, numbers, rows_of, tabulated
from graphuq.vv.triplets import Triplet, classified, triplet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_REFINEMENT = 1.1
HIGHEST_ORDER_RATIO = 2.0
AT_THEORETICAL_ORDER = 0.01  # so near P = 1, the trend of P says more about rounding than about the grids
MEANINGS = {
    classes.EQUAL: "is the same on the three finest grids. It is exact, or the resolution does not reach it, or it was "
    "saved with too few digits",
    classes.FINEST_EQUAL: "is the same on the two finest grids, which may be chance or rounding. There is no order, "
    "and U is half the range of the three solutions",
    classes.COARSEST_EQUAL: "changes only on the finest of three grids, so it has no estimate. Add a finer grid",
    classes.OSCILLATORY: "oscillates. U is half the range of the three solutions, which holds only if their mean does "
    "not drift",
    classes.DIVERGING: "diverges, so it has no estimate. Add a finer grid, and check that each run has converged",
    classes.OSCILLATING_APART: "oscillates and diverges, so it has no estimate. Add a finer grid, and check that each "
    "run has converged",
}


@dataclass(frozen=True, eq=False, repr=False)
class GridStudy(Displayed, Triplet):
    """The fields of the finest triplet, and the study that it belongs to. Every sequence runs from fine to coarse."""

    spacing: Array  # from counts of cells: cells^(-1/dimensions)
    cells: Array | None
    solutions: Any
    theoretical_order: float
    triplets: tuple[Triplet, ...]
    order_trend: Any  # R of P over the three finest triplets
    uncertainty_trend: Any  # R of U over them
    asymptotic: Any  # whether they establish the asymptotic range
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def plot(self, output: str | None = None, *, component: Component = None, ax: "Axes | None" = None) -> "Axes":
        """Draw an output against the spacing, with the finest solution's uncertainty and the extrapolation."""
        layout = OutputLayout.of(self.solution)
        position, flat, name = chosen_component(layout.outputs, output, component)
        place = layout.slices[position].start + flat
        solutions = rows_of(self.solutions, "solutions")[1][:, place]
        order, limit, width = (
            flattened(field)[place] for field in (self.observed_order, self.extrapolated, self.uncertainty)
        )
        ax = drawing.axes(ax)
        ax.plot(self.spacing, solutions, "o", color=drawing.BLUE, label="solutions")
        if np.isfinite(width):
            ax.errorbar(self.spacing[0], solutions[0], width, color=drawing.BLUE, capsize=4, label="95% uncertainty")
        if np.isfinite(order):
            sizes = np.linspace(0, self.spacing[2], 100)
            curve = limit + (solutions[0] - limit) * (sizes / self.spacing[0]) ** order
            ax.plot(sizes, curve, color=drawing.ORANGE, zorder=1, label=f"order {order:.2f}, limit {limit:.6g}")
        ax.set_xlim(left=0)
        ax.legend(frameon=False)
        return drawing.finish(ax, f"{name}: {flattened(self.verdict)[place]}", "spacing", name)

    def _blocks(self) -> list[Block]:
        layout = OutputLayout.of(self.solution)
        listed = [f"{h:.6g}" for h in self.spacing] if self.cells is None else [f"{n:.0f}" for n in self.cells]
        measure = "Spacing" if self.cells is None else "Cells"
        heading = (
            f"{measure} of grids 1 (finest) to {len(listed)}: {', '.join(listed)}\n"
            f"Refinement ratios: {', '.join(f'{r:.4g}' for r in self.spacing[1:] / self.spacing[:-1])}. "
            f"Theoretical order: {self.theoretical_order:g}"
        )
        sections: list[Block] = [
            heading,
            tabulated(layout, *(_columns(grids, place) for place, grids in enumerate(self.triplets))),
        ]
        if len(self.triplets) >= 3:
            trends = {"R of P": (self.order_trend, ".3g"), "R of U": (self.uncertainty_trend, ".3g")}
            sections.append(tabulated(layout, trends | {"Asymptotic range": (self.asymptotic, "")}))
        return [*sections, remarks(self.notes, self.warnings)]


def _columns(grids: Triplet, place: int) -> dict[str, Column]:
    return {
        "Grids": (f"{place + 1}-{place + 3}", ""),
        "Solution": (grids.solution, ".7g"),
        "R": (grids.ratio, ".3g"),
        "Verdict": (grids.verdict, ""),
        "Order": (grids.observed_order, ".2f"),
        "P": (grids.order_ratio, ".2f"),
        "Extrapolated": (grids.extrapolated, ".7g"),
        "U": (grids.uncertainty, ".3g"),
        "U %": (100 * flattened(grids.relative_uncertainty), ".3g"),
        "GCI %": (100 * flattened(grids.gci), ".3g"),
    }


def grid_study(
    solutions: Any, *, spacing: Any = None, cells: Any = None, dimensions: int | None = None, order: float = 2
) -> GridStudy:
    """Estimate the discretisation error from solutions on three or more grids or time steps, in any order.

    solutions   A number, an array or a dict for each grid; or a dict of such lists.
    spacing     Each grid's cell size or time step.
    cells       Instead, each grid's number of cells.
    dimensions  The refined directions that `cells` covers: 3 for all cells of a 3-D grid, 1 for those along an edge.
    order       The scheme's theoretical order of accuracy.
    """
    return study_of(*rows_of(solutions, "solutions"), spacing, cells, dimensions, order)


def spacing_of(spacing: Any, cells: Any, dimensions: int | None) -> Array:
    if (spacing is None) == (cells is None):
        raise InputError(
            "Give each grid's resolution in one way: as spacing= (cell sizes or time steps, smaller is finer), or as "
            "cells= with dimensions= (counts, larger is finer)."
        )
    name = "spacing" if cells is None else "cells"
    given = numbers(spacing if cells is None else cells, name)
    if given.ndim != 1 or len(given) < 3:
        raise InputError(
            f"A study needs three or more grids, and {name} has {given.tolist()}. List one value for each."
        )
    if np.any(given <= 0):
        raise InputError(f"{name} must be positive, and has {given.min():g}.")
    ordered = np.sort(given)
    if (repeated := np.isclose(ordered[1:], ordered[:-1], rtol=1e-9, atol=0)).any():
        raise InputError(f"Two grids have the same {name}, {ordered[1:][repeated][0]:g}. Keep one of them.")
    if cells is None:
        if dimensions is not None:
            raise InputError("dimensions goes with cells. A spacing is a length or a time already: leave it out.")
        return given
    if (fractional := abs(given - np.rint(given)) > 1e-9 * given).any():
        raise InputError(f"cells are whole numbers, not {given[fractional][0]:g}. If these are sizes, give spacing.")
    if dimensions is None:
        raise InputError(
            "cells needs dimensions, the number of directions that the count covers and that are refined: 3 for all "
            "the cells of a 3-D grid, 1 for the cells along one edge or a number of time steps."
        )
    if whole_number("dimensions", dimensions, 1) > 4:
        raise InputError(f"dimensions is at most 4, for space and time; not {dimensions}.")
    return given ** (-1 / dimensions)


def study_of(
    layout: OutputLayout,
    values: Array,
    spacing: Any,
    cells: Any,
    dimensions: int | None,
    order: float,
    notes: Sequence[str] = (),
) -> GridStudy:
    sizes, order = spacing_of(spacing, cells, dimensions), positive_number("order", order)
    if len(sizes) != len(values):
        raise InputError(f"There are {len(values)} solutions for {len(sizes)} grids. Their first axis is the grid.")
    ranks = np.argsort(sizes)
    sizes, values = sizes[ranks], values[ranks]
    found = tuple(triplet(layout, values[i : i + 3], sizes[i : i + 3], order) for i in range(len(sizes) - 2))
    verdict = flattened(found[0].verdict)
    notes = [*notes]
    notes += [f"{layout.named(verdict == kind)} {meaning}." for kind, meaning in MEANINGS.items() if kind in verdict]
    if cells is None and classes.DIVERGING in verdict and np.all(sizes % 1 == 0):
        notes.append("The smallest spacing was taken as the finest. If those numbers are counts, give them as cells.")
    warnings = _warnings(layout, found[0])
    for message in warnings:
        warn(message)
    order_trend, uncertainty_trend, asymptotic = map(layout.unflatten, _trends(found, layout.size))
    return GridStudy(
        **vars(found[0]),
        spacing=sizes,
        cells=None if cells is None else np.asarray(cells, float)[ranks],
        solutions=layout.unflatten(values),
        theoretical_order=order,
        triplets=found,
        order_trend=order_trend,
        uncertainty_trend=uncertainty_trend,
        asymptotic=asymptotic,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _trends(found: Sequence[Triplet], size: int) -> tuple[Array, Array, Array]:
    """The paper's test of the asymptotic range: over three triplets S, P and U converge monotonically, P towards 1."""
    if len(found) < 3:
        return np.full(size, np.nan), np.full(size, np.nan), np.zeros(size, bool)
    orders = np.array([flattened(grids.order_ratio) for grids in found[:3]])
    order_trend, order_class = classified(orders)
    uncertainty_trend, uncertainty_class = classified(np.array([flattened(grids.uncertainty) for grids in found[:3]]))
    distance = abs(orders - 1)  # NaN unless the solutions converge monotonically
    approaches = (order_class == classes.MONOTONIC) & (distance[0] < distance[1]) & (distance[1] < distance[2])
    arrived = distance.max(axis=0) < AT_THEORETICAL_ORDER
    return order_trend, uncertainty_trend, arrived | (approaches & (uncertainty_class == classes.MONOTONIC))


def _warnings(layout: OutputLayout, finest: Triplet) -> list[str]:
    messages = []
    if (steep := flattened(finest.order_ratio) > HIGHEST_ORDER_RATIO * (1 + 1e-9)).any():
        messages.append(
            f"The observed order of {layout.named(steep)} is over twice the theoretical one, so U may be too small. "
            "Check the order and the spacing, or add a finer grid."
        )
    if min(finest.refinement) < LEAST_REFINEMENT * (1 - 1e-9):
        messages.append(
            f"A refinement ratio of {min(finest.refinement):.3g} is so near 1 that iterative errors can hide the "
            "changes. Use grids that differ by √2 or more."
        )
    return messages
