"""One self-contained HTML page about a Result."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphuq import display, drawing
from graphuq.compiler.stage_graph import draw_stages
from graphuq.diagnostics import Topic
from graphuq.display import Block, Table, printable
from graphuq.errors import GraphUQWarning, LimitError, NotComputedError
from graphuq.files import FilePath, check_writable, replacing
from graphuq.limits import format_count
from graphuq.probability.description import input_tables
from graphuq.results import failures, plots, reliability, summary, tails
from graphuq.results.answer import answer
from graphuq.results.designs import design_tables
from graphuq.results.export import table_of
from graphuq.results.statistics import Statistics
from graphuq.results.summary import component_labels
from graphuq.results.tail_queries import MOST_LISTED, TailQueries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHARES = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
MOST_PLOTTED, MOST_ROWS, MOST_INPUTS = 12, 50, 500  # outputs; components or indices of one output; inputs
STAGES = (
    "Each box below is a stage: the operations that depend on the same inputs. It ran only at the distinct values of "
    "those inputs. An orange stage calls a solver. If the study used several tensor grids, this is the largest."
)


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block] = ()
    plots: Sequence[str] = ()
    level: int = 2


def report(result: TailQueries, path: FilePath) -> None:
    """Write one self-contained HTML page to `path`, with the answer, warnings, tables, plots, cost and settings."""
    import jinja2
    from markupsafe import Markup

    check_writable(path)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["html"] = lambda block: Markup(display.html(block))
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    with warnings.catch_warnings(action="ignore", category=GraphUQWarning):  # the page lists them
        opening, sections = answer(result), _sections(result)
    page = template.render(
        name=printable(result._name),
        answer=list(map(printable, opening)),
        headline=list(map(printable, result._headline or [result.method])),
        warnings=list(map(printable, dict.fromkeys([*summary.warnings_of(result), *result._messages(Topic.TAILS)]))),
        sections=sections,
    )
    with replacing(path, "utf-8") as file:
        file.write(page)


def _sections(result: TailQueries) -> list[Section]:
    numbers = itertools.count()

    def drawn(*functions: Callable[..., Any], **options: Any) -> list[str]:
        """Return those of the plots that this result has."""
        found = []
        for function in functions:
            with suppress(NotComputedError, LimitError):
                found.append(drawing.svg(partial(function, result, **options), f"plot{next(numbers)}-"))
        return found

    indices, outputs = summary.indices_tables(result, MOST_ROWS), []
    for output in result._outputs[:MOST_PLOTTED]:
        shapes = (plots.plot_band,) if output.size > 1 else (plots.plot_density, plots.plot_cdf)
        effects = (plots.plot_main_effects,) * (output.size == 1)
        by_group = partial(plots.plot_sobol, groups=True)
        if figures := drawn(*shapes, plots.plot_sobol, by_group, *effects, output=output.label):
            outputs.append(Section(printable(output.label), plots=figures, level=3))
    rest = f"The first {MOST_PLOTTED} of {len(result._outputs)} outputs." * (len(result._outputs) > MOST_PLOTTED)
    versions = Table(["Software", "Version"], list(result.versions.items()), (0, 1))
    settings = [["method", result.method], *([name, repr(value)] for name, value in result.settings.items())]
    notes = [_about_errors(result), *map(printable, summary.notes(result))]
    statistics = [*design_tables(result, MOST_ROWS), *summary.statistics_blocks(result, MOST_ROWS)]
    savings, stages = _savings(result), drawn(_plot_stages)
    sections = [
        Section("Statistics", [*statistics, *notes], drawn(reliability.plot_limit_state)),
        Section("Failed runs", failures.report_blocks(result, MOST_ROWS)),
        Section("Quantiles", _quantiles(result)),
        Section("Sensitivity", [*indices, *_groups(result)]),
        *([Section("Plots", [rest]), *outputs] if outputs else []),
        Section("Inputs", input_tables(result._space, MOST_INPUTS)),
        Section("The run", _fidelities(result), drawn(plots.plot_convergence, plots.plot_fidelities)),
        Section("What the compiler saved", [*savings, STAGES] if stages else savings, stages),
        Section("To repeat the run", [Table(["Setting", "Value"], settings, (0, 1)), versions]),
    ]
    return [section for section in sections if section.blocks or section.plots]


def _groups(result: TailQueries) -> list[Block]:
    rows = [[name, display.listing(members)] for name, members in result._details.get("groups", {}).items()]
    return [Table(["Group", "Inputs"], rows, (0, 1)).cut(MOST_ROWS)] if rows else []


def _about_errors(result: TailQueries) -> str:
    if not result._has_moments:
        return "Each error is a standard error. FORM's figures are those of a plane, and do not enter the probability."
    if summary.by_output(result, "mean_error") is None:
        return "This study did not estimate the errors of these figures. A study with a tolerance (rtol) does."
    if summary.by_output(result, "mean", interval=True) is None:
        return "Each error is the method's own estimate of the absolute error of the figure before it."
    return "Each error is a standard error of sampling. A 95% interval is about twice as wide on each side."


def _quantiles(result: TailQueries) -> list[Block]:
    try:
        samples = [result._overview(i, np.arange(min(o.size, MOST_LISTED))) for i, o in enumerate(result._outputs)]
    except (NotComputedError, LimitError):
        return []
    shares = SHARES[np.minimum(SHARES, 1 - SHARES) * samples[0].count >= tails.FEWEST_IN_TAIL]
    if not len(shares):
        return [f"{samples[0].count} samples are too few for quantiles."]
    rows = []
    for output, sample in zip(result._outputs, samples, strict=True):
        values, errors = tails.quantile(sample, shares)
        for (_, label), quantiles, error in zip(component_labels(output), values.T, errors.T, strict=False):
            rows.append([label, *map(display.with_error, quantiles, error)])
        if sample.failed and (bounds := failures.quantile_bounds(sample, shares)) is not None:
            for (_, label), ends in zip(component_labels(output), bounds.T, strict=False):
                rows.append([f"{label}, with the failed runs", *(f"{low:.4g} to {high:.4g}" for low, high in ends)])
        rows += [[f"… {output.size - MOST_LISTED} more"]] * (output.size > MOST_LISTED)
    of_surrogate = isinstance(result._statistics[0], Statistics) and result._model is None
    source = "samples of the surrogate" if of_surrogate else "samples" + " of the model" * bool(result._model)
    added = ", with the surrogate's own error added" * any(sample.misfit is not None for sample in samples)
    return [
        Table(["Output", *(f"{share:.0%}" for share in shares)], rows),
        f"From {samples[0].count:,} {source}. The errors are standard errors of sampling{added}.",
    ]


def _cell(value: Any) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}" if isinstance(value, float) else value or ""


def _fidelities(result: TailQueries) -> list[Block]:
    if len(result._details.get("fidelities", ())) < 2:
        return []
    names, rows = table_of(result, "fidelities")
    cells = [list(map(_cell, row)) for row in rows]
    texts = [column for column, name in enumerate(names) if name in ("name", "dropped")]
    return [Table([name.capitalize() for name in names], cells, texts).cut(MOST_ROWS)]


def _ratio(ours: float, naive: float) -> str:
    """A factorised grid can have more points than a float can count."""
    if not ours:
        return ""
    return f"{format_count(round(naive) // round(ours))}×" if 1000 * ours < naive < np.inf else f"{naive / ours:.3g}×"


def _plot_stages(result: TailQueries, ax: "Axes") -> "Axes":
    if not (graph := result.cost._stages) or graph["count"] < 2:
        raise NotComputedError("The study ran the model as one stage.")
    return draw_stages(graph, "Stages", ax)


def _savings(result: TailQueries) -> list[Block]:
    cost = result.cost
    pairs = {"Operations": (cost.operations, cost.naive_operations), "Work, in additions": (cost.work, cost.naive_work)}
    rows = [[name, *map(format_count, pair), _ratio(*pair)] for name, pair in pairs.items() if all(pair)]
    runs = [
        [name, f"{cost.external_calls.get(name, 0):,}", f"{cost.reused_calls.get(name, 0):,}"]
        for name in cost.external_calls | cost.reused_calls
    ]
    shared: list[Block] = [
        f"The study covers {format_count(cost.points)} points. A value that several of them share is computed once.",
        Table(["", "This study", "Point by point", "Ratio"], rows),
    ]
    saved = cost.work < cost.naive_work  # scattered points share nothing
    return [*(shared if saved else []), *([Table(["Solver", "Runs", "Found in the store"], runs)] if runs else [])]
