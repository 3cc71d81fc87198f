"""The tables and the plot of a result that has gradients, or that comes from an optimisation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq import drawing
from graphuq.display import Table
from graphuq.drawing import BLUE, GREY, ORANGE
from graphuq.results.fields import ResultFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _element(name: str, index: tuple[int, ...]) -> str:
    return name + (str(list(index)) if index else "")


def design_tables(result: ResultFields, most: int) -> list[Table]:
    details, tables = result._details, []
    if "design" in details:
        rows = [
            [_element(name, i), *(f"{np.asarray(v)[i]:.6g}" for v in (value, *result.settings["bounds"][name]))]
            for name, value in details["design"].items()
            for i in np.ndindex(np.shape(value))
        ]
        tables.append(Table(["Design", "Optimum", "From", "To"], rows).cut(most))
        if rows := [[f"subject_to[{n}]", f"{np.min(v):.3g}"] for n, v in enumerate(details["constraints"])]:
            tables.append(Table(["Constraint", "Least margin"], rows).cut(most))
    elif "mean_gradient" in details:
        rows = []
        for output in result._outputs:
            fields = details["mean_gradient"], details["std_gradient"]
            means, stds = (field if output.name is None else field[output.name] for field in fields)
            rank = len(output.shape)
            for name in means:
                for _, i in zip(range(most + 1), np.ndindex(np.shape(means[name])), strict=False):
                    numbers = (f"{np.asarray(slopes[name])[i]:.6g}" for slopes in (means, stds))
                    rows.append([_element(output.label, i[:rank]), _element(name, i[rank:]), *numbers])
        shown = rows[:most] + [["…"]] * (len(rows) > most)
        tables.append(Table(["Output", "By", "Gradient of the mean", "Of the std"], shown, (0, 1)))
    return tables


def plot_optimization(history: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw the objective at each study. A design that breaks a constraint is marked, and so is each rise in level."""
    studies, objective, levels = (np.asarray(history[name]) for name in ("study", "objective", "level"))
    violation = np.asarray(history.get("violation", 0 * objective))
    broken = violation > 1e-6 * violation.max()
    ax = drawing.axes(ax)
    ax.plot(studies, objective, "o-" if len(studies) <= 40 else "-", color=BLUE, markersize=4)
    if broken.any():
        ax.plot(studies[broken], objective[broken], "x", color=ORANGE, markersize=8, label="breaks a constraint")
    for place in np.flatnonzero(np.diff(levels)):
        ax.axvline(studies[place] + 0.5, color=GREY, linestyle="--", linewidth=1, label=f"level {levels[place + 1]}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    ax.locator_params("x", integer=True, nbins=6)
    ax.grid(alpha=0.3)
    return drawing.finish(ax, "History of optimize", "study", "objective")
