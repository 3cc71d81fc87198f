"""The stages of a plan or a study, as plain data that a result can save, and as a picture."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from graphuq import drawing
from graphuq.limits import format_count
from graphuq.passes.cost import OperationCount
from graphuq.passes.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_STAGES, MOST_COLUMNS = 20, 6
COLUMN_INCHES, ROW_INCHES = 1.45, 1.0

StageGraph = dict[str, Any]


class StageUse(NamedTuple):
    variables: Sequence[int]
    evaluations: int
    cost: OperationCount  # of one evaluation
    has_solver: bool
    sources: Sequence[int]  # the places of the earlier stages that it reads


def uses_of(plan: Plan, evaluations: Sequence[int]) -> list[StageUse]:
    return [
        StageUse(plan.variables(stage), count, stage.cost, stage.opaque, [join.stage for join in stage.joins])
        for stage, count in zip(plan.stages, evaluations, strict=True)
    ]


def stage_graph(uses: Sequence[StageUse], names: Sequence[str]) -> StageGraph:
    """Keep the costliest stages. An edge may then pass through those left out."""
    working = [place for place, use in enumerate(uses) if use.cost.nodes and use.evaluations]
    shown = sorted(sorted(working, key=lambda place: -(uses[place].cost * uses[place].evaluations).work)[:MOST_STAGES])
    numbers, sources = {place: number for number, place in enumerate(shown)}, list[set[int]]()
    for use in uses:
        sources.append({s for place in use.sources for s in ([numbers[place]] if place in numbers else sources[place])})
    stages = [
        {
            "inputs": _wrapped([names[variable] for variable in use.variables]),
            "evaluations": use.evaluations,
            "operations": use.cost.operations,
            "solver": use.has_solver,
            "sources": sorted(sources[place]),
        }
        for place, use in ((place, uses[place]) for place in shown)
    ]
    return {"count": len(working), "stages": stages}


def _wrapped(names: list[str]) -> list[str]:
    return textwrap.wrap(", ".join(names[:66]) or "no input", 22, max_lines=3, placeholder=f" … ({len(names)})")


def draw_stages(found: StageGraph, title: str, ax: "Axes | None") -> "Axes":
    import networkx

    graph, stages = networkx.DiGraph(), found["stages"]
    graph.add_nodes_from(range(len(stages)))
    graph.add_edges_from((source, number) for number, stage in enumerate(stages) for source in stage["sources"])
    graph = networkx.transitive_reduction(graph)
    rows = _rows(graph, list(networkx.topological_generations(graph.reverse()))[::-1])
    columns = max(map(len, rows), default=1)
    ax = drawing.axes(ax, 0.5 + ROW_INCHES * max(len(rows), 1), max(COLUMN_INCHES * columns, drawing.FIGURE_INCHES[0]))
    boxes = {}
    for depth, row in enumerate(rows):
        for place, number in enumerate(row):
            stage = stages[number]
            counts = f"{format_count(stage['evaluations'])} × {format_count(stage['operations'])} ops"
            style = {
                "boxstyle": "round,pad=0.35",
                "fc": "#fbe8d0" if stage["solver"] else drawing.PALE,
                "ec": drawing.GREY,
            }
            text = "\n".join(map(drawing.label, [*stage["inputs"], counts]))
            x = (place + 0.5) / len(row)
            boxes[number] = ax.text(x, -depth, text, ha="center", va="center", fontsize=7.5, bbox=style, zorder=3)
    for source, target in graph.edges:
        arrow = {"arrowstyle": "-|>", "color": drawing.GREY, "lw": 0.8}
        ends = {"xycoords": boxes[target], "textcoords": boxes[source]}
        ax.annotate("", (0.5, 1), (0.5, 0), arrowprops=arrow | {"shrinkA": 3, "shrinkB": 3}, **ends)  # type: ignore[arg-type]
    if not stages:
        ax.text(0.5, 0, "The model has no operations.", ha="center")
    ax.set(xlim=(0, 1), ylim=(0.5 - max(len(rows), 1), 0.5))
    ax.set_axis_off()
    part = f"{len(stages)} of {found['count']} stages" if len(stages) < found["count"] else "evaluations × size"
    return drawing.finish(ax, f"{title}: {part}", "")


def _rows(graph: Any, generations: list[list[int]]) -> list[list[int]]:
    """Order each row by where its successors lie, from the bottom up, so that few arrows cross."""
    place: dict[int, float] = {}
    for row in reversed(generations):
        row.sort(key=lambda n: (sum(place[s] for s in graph.successors(n)) / max(graph.out_degree(n), 1), n))
        place |= {number: (position + 0.5) / len(row) for position, number in enumerate(row)}
    return [row[start : start + MOST_COLUMNS] for row in generations for start in range(0, len(row), MOST_COLUMNS)]
