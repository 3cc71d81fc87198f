"""The fields, the tables and the plot of a result of `reliability`. It keeps them as plain data among its details."""

import math
from collections.abc import Mapping
from itertools import chain
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq import display, drawing
from graphuq.display import Block, Table
from graphuq.drawing import BLUE, GREY, ORANGE, PALE
from graphuq.errors import NotComputedError
from graphuq.results.fields import Interval, ResultFields
from graphuq.results.tails import RULE_OF_THREE, Probability, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DETAIL = "_reliability"
FIELDS = "failure_probability", "reliability_index"
MOST_POINTS = 4  # design points in a table
NORMAL = NormalDist()


class FailureProbability(Probability):
    _remedy = ""


def detail_of(
    event: str, probability: float, error: float, undefined: float, points: list[dict[str, Any]], plane: dict[str, Any]
) -> dict[str, Any]:
    """`undefined` is the probability that the model gives no value, or NaN if that is not known."""
    numbers = {"probability": float(probability), "error": float(error), "undefined": float(undefined)}
    return {"event": event, "design_points": points, DETAIL: numbers | {"plane": plane}}


def _detail(result: ResultFields) -> Mapping[str, Any]:
    if DETAIL not in result._details:
        raise NotComputedError(f"{result.method} has no event of failure. Use reliability, or result.probability.")
    return result._details[DETAIL]


def failure_probability(result: ResultFields) -> Any:
    """From `reliability`, with its standard error as `.error`. With no failure it is 0, and prints as a bound."""
    if DETAIL not in result._details:
        raise AttributeError  # which `__getattr__` explains
    value, error, undefined = (_detail(result)[name] for name in ("probability", "error", "undefined"))
    found = FailureProbability(value)
    found.error = error
    if undefined > error / 3:
        found.bounds = value, min(value + undefined, 1.0)
    return found


def reliability_index(result: ResultFields) -> Any:
    """The standard normal quantile that leaves `failure_probability` above it; or, of a bound, that of the bound."""
    found = failure_probability(result)
    if 0 < found < 1:
        return with_error(index := -NORMAL.inv_cdf(found), found.error / NORMAL.pdf(index))
    index = -NORMAL.inv_cdf(min(RULE_OF_THREE * found.error, 1 - 1e-9))
    return with_error(-index if found else index, math.inf)


def interval(result: ResultFields, field: str, confidence: float) -> Interval:
    """The probability's interval is symmetric in its log odds. One of 0 or 1 has a one-sided interval."""
    value, error = (_detail(result)[name] for name in ("probability", "error"))
    if 0 < value < 1:
        factor = math.exp(min(NORMAL.inv_cdf((1 + confidence) / 2) * error / (value * (1 - value)), 200))
        ends = [value / (value + (1 - value) * change) for change in (factor, 1 / factor)]
    else:
        bound = min(-math.log1p(-confidence) * error, 1.0)
        ends = [1 - bound, 1.0] if value else [0.0, bound]
    if field == "reliability_index":
        ends = [-NORMAL.inv_cdf(end) if 0 < end < 1 else math.inf * (0.5 - end) for end in reversed(ends)]
    return Interval(*ends)


def fields_of(result: ResultFields) -> dict[str, Any]:
    """Return the figures for JSON and for a table, or none for another method."""
    found: dict[str, Any] = {}
    for read in (failure_probability, reliability_index) if DETAIL in result._details else ():
        name, value = read.__name__, read(result)
        found |= {name: float(value), f"{name}_error": value.error, f"{name}_interval": interval(result, name, 0.95)}
    return found


def sentence(result: ResultFields) -> str:
    found = failure_probability(result)
    figure = display.with_error(found, found.error) if 0 < found < 1 else found._with_error()
    text = f"The probability that {result.event} is {figure}."
    if len(points := result.design_points) > 1:
        return f"{text} The limit state has {len(points)} design points."
    if points and len(shares := flattened(points[0]["importance"])) > 1:
        name = result._space.names[int(np.argmax(shares))]
        kind = "continuous input" if any(law._discrete for law in result._space.variables.values()) else "input"
        return f"{text} The {kind} that matters most is {name}, with an importance factor of {max(shares):.0%}."
    return text


def blocks(result: ResultFields, most: int) -> list[Block]:
    probability, index, points = failure_probability(result), reliability_index(result), result.design_points
    lower, upper = interval(result, "failure_probability", 0.95)
    if 0 < probability < 1:
        figures = [display.with_error(value, value.error) for value in (probability, index)]
        figures[0] += f" (95% interval: {lower:.3g} to {upper:.3g})"
    else:
        figures = [probability._with_error(), f"{'<' if probability else '>'} {index:.2f}"]
    lines = [
        f"Failure: {display.printable(result.event)}",
        "Probability: " + figures[0],
        "Reliability index: " + figures[1],
    ]
    if hasattr(probability, "bounds"):
        lines.insert(2, f"With the runs that give no value: up to {probability.bounds[1]:.2g}")
    if not points:
        return [
            "\n".join(lines),
            "No design point was found: the limit state has no gradient that leads to one." * (0 < probability < 1),
        ]
    shown = points[:MOST_POINTS]
    rows = [
        [str(n), p["output"], f"{p['reliability_index']:.4f}", f"{p['failure_probability']:.3g}"]
        for n, p in enumerate(points, 1)
    ]
    summary = Table(["Design point", "Output", "FORM index", "FORM probability"], rows, (0, 1)).cut(2 * MOST_POINTS)
    values, shares = (np.array([flattened(p[field]) for p in shown]) for field in ("inputs", "importance"))
    rows = []
    for v in np.argsort(-shares.max(axis=0).round(4), kind="stable"):
        name = result._space.names[v]
        # A factor comes from a slope. A discrete input has none, however much it matters.
        factors = ["n/a" if result._space.variables[name]._discrete else f"{share:.1%}" for share in shares[:, v]]
        pairs = ((f"{x:.5g}", factor) for x, factor in zip(values[:, v], factors, strict=True))
        rows.append([name, *chain.from_iterable(pairs)])
    header = ["Input", *(title for n in range(1, len(shown) + 1) for title in (f"At point {n}", "Importance"))]
    return ["\n".join(lines), summary, Table(header, rows).cut(most)]


def flattened(by_input: Mapping[str, Any]) -> list[float]:
    return np.hstack(list(by_input.values())).tolist()


def statistics_table(result: ResultFields) -> tuple[list[str], list[list[Any]]]:
    figures = {name: value for name, value in fields_of(result).items() if not name.endswith("interval")}
    return ["event", *figures], [[result.event, *figures.values()]]


def design_points_table(result: ResultFields) -> tuple[list[str], list[list[Any]]]:
    _detail(result)
    return ["point", "output", "reliability_index", "input", "value", "importance"], [
        [number, p["output"], p["reliability_index"], *row]
        for number, p in enumerate(result.design_points, 1)
        for row in zip(result._space.names, flattened(p["inputs"]), flattened(p["importance"]), strict=True)
    ]


def plot_limit_state(result: ResultFields, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the limit state, the samples and the design points in standard normal space.

    With more than two inputs, a plane through the origin cuts the limit state, and the points are projected onto it.
    """
    plane = _detail(result)["plane"]
    ax = drawing.axes(ax, 4.6)
    if "margins" in plane and (failing := plane["margins"] < 0).any() and not failing.all():
        # Compressed, so that a steep or an infinite margin does not displace the line between two grid points
        heights = np.where(failing, -1, 1) * np.clip(abs(plane["margins"]), 1e-9, 1e9)
        ax.contourf(plane["x"], plane["y"], heights, [-2e9, 0], colors=[PALE])
        ax.contour(plane["x"], plane["y"], heights, [0], colors=["black"], linewidths=1.2)
        ax.plot([], [], color="black", linewidth=1.2, label="limit state" + ", emulated" * ("runs" in plane))
    name, failed = ("runs", plane["failed_runs"]) if "runs" in plane else ("samples", plane["failed"])
    if "runs" in plane:
        ax.plot(*plane["samples"].T, ".", color=GREY, alpha=0.25, markersize=2, label="samples of the emulator")
    for chosen, color, kind in ((~failed, BLUE, "safe"), (failed, ORANGE, "failing")):
        if chosen.any():
            ax.plot(
                *plane[name][chosen].T, ".", color=color, markersize=5 if name == "runs" else 3, label=f"{kind} {name}"
            )
    if len(plane["design"]):
        ax.plot(*plane["design"].T, "*", color="black", markeredgecolor="white", markersize=12, label="design points")
    ax.plot(0, 0, "+", color="black")
    if not plane["labels"][1]:
        ax.set_yticks([])
    ax.legend(
        frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.14), columnspacing=1
    )
    return drawing.finish(
        ax, "Limit state" + ", in a plane" * (not plane["is_whole"]) + f": {result.event}", *plane["labels"]
    )
