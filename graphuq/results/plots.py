"""The plots of a Result. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq import drawing
from graphuq.diagnostics import Topic
from graphuq.drawing import BLUE, GREY, ORANGE, label
from graphuq.errors import InputError, NotComputedError
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array
from graphuq.limits import format_count
from graphuq.probability.space import suggestion
from graphuq.results import tails
from graphuq.results.designs import plot_optimization
from graphuq.results.expansion import UNSEEN_SHARE
from graphuq.results.main_effects import main_effect
from graphuq.results.tail_queries import TailQueries, spaced_components
from graphuq.results.tail_samples import sampled_main_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Component = int | tuple[int, ...] | None

MOST_ATOMS, MOST_BARS, MOST_CURVES = 40, 15, 6
HIDDEN_TAIL = 0.001  # a heavy tail would otherwise squeeze the body into one bar


def plot_density(
    result: TailQueries, output: str | None = None, *, component: Component = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an output's distribution as a histogram, or as probabilities if it takes few values."""
    name, sample, mean = _column(result, output, component)
    values, weights = sample.values[:, 0], sample.weights
    lower, upper = (float(sample.at(p)[0]) for p in (HIDDEN_TAIL, 1 - HIDDEN_TAIL))
    step = max(1e-6 * np.ptp(values), 1e-13 * abs(mean)) or 1.0  # a surrogate meets its atoms only to rounding
    _, first, which = np.unique(np.rint((values - lower) / step), return_index=True, return_inverse=True)
    ax = drawing.axes(ax)
    if few := len(first) <= min(MOST_ATOMS, max(sample.count // 4, 1)) or lower == upper:
        shares = np.bincount(which, weights) / sample.count
        ax.vlines(values[first], 0, shares, color=BLUE, linewidth=3)
        ax.plot(values[first], shares, "o", color=BLUE, clip_on=False)
        ax.margins(0.12)
        for top in zip(values[first], shares, strict=True) if len(first) <= 8 else ():  # a rare value has no height
            ax.annotate(f"{top[1]:.3g}", top, (0, 6), textcoords="offset points", ha="center", fontsize="small")
    else:
        bins = int(np.clip(math.sqrt(sample.count) / 2, 6, 70))
        counts, edges = np.histogram(values - lower, bins, (0, upper - lower), weights=weights)
        ax.stairs(counts / (sample.count * np.diff(edges)), edges + lower, fill=True, color=BLUE, alpha=0.55)
    ax.legend([ax.axvline(mean, color=ORANGE, linewidth=1.2)], [f"mean {mean:.5g}"], frameon=False)
    ax.set_ylim(bottom=0)
    ax.locator_params("x", nbins=6)
    return drawing.finish(ax, f"Distribution of {name}", name, ("probability" if few else "density") + _size(sample))


def plot_cdf(
    result: TailQueries, output: str | None = None, *, component: Component = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an output's cumulative distribution function."""
    name, sample, _ = _column(result, output, component)
    shares = np.linspace(HIDDEN_TAIL, 1 - HIDDEN_TAIL, 500)
    ax = drawing.axes(ax)
    ax.plot([sample.at(share)[0] for share in shares], shares, color=BLUE)
    ax.set_ylim(0, 1)
    ax.grid(alpha=0.3)
    ax.locator_params("x", nbins=6)
    return drawing.finish(ax, f"Cumulative distribution of {name}", name, f"probability{_size(sample)}")


def plot_sobol(
    result: TailQueries,
    output: str | None = None,
    *,
    component: Component = None,
    groups: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the largest Sobol indices of inputs or `groups`, with any 95% intervals. An array's are aggregated."""
    chosen = result._outputs[_position(result._outputs, output)]
    aggregated = component is None and bool(chosen.shape)
    flat, name = (0, chosen.label) if aggregated else chosen_component(result._outputs, output, component)[1:]

    def of_output(value: Any) -> Any:
        return value if chosen.name is None else value[chosen.name]

    bars: dict[str, tuple[Array, Array | None]] = {}
    for kind in ("first", "total"):
        field = f"sobol_{'group_' if groups else ''}{kind}" + "_aggregated" * aggregated
        try:
            shares = np.array([np.ravel(share)[flat] for share in of_output(getattr(result, field)).values()])
        except NotComputedError:
            if bars:
                break
            raise
        try:
            margins = [np.ravel(ends.upper)[flat] for ends in of_output(result.interval(field)).values()] - shares
        except NotComputedError:
            margins = None
        bars[kind] = shares, margins
    if np.isnan(shares).all():
        raise NotComputedError(f"{name} is constant, so it has no Sobol indices to draw.")
    units, order = list(result._units(field)), np.argsort(-shares.round(9), kind="stable")[:MOST_BARS]
    ax, height = drawing.axes(ax, max(2.6, 1.5 + 0.3 * len(order))), 0.8 / len(bars)
    for place, (kind, (shares, margins)) in enumerate(bars.items()):
        rows = np.arange(len(order)) - 0.4 + (place + 0.5) * height
        errors = None if margins is None else np.nan_to_num(margins[order], posinf=1.0)
        style: dict[str, Any] = {"color": (BLUE, ORANGE)[place], "error_kw": {"ecolor": "black", "elinewidth": 0.9}}
        ax.barh(rows, shares[order], height, xerr=errors, label=kind, **style)
    ax.set_yticks(range(len(order)), [label(units[unit], 24) for unit in order])
    ax.set_ylim(len(order) + 0.5, -0.6)  # a spare row for the legend
    ax.legend(frameon=False, ncols=2, loc="lower right")
    part = f", top {len(order)} of {len(units)}" * (len(order) < len(units))
    caption = "share of the variance" + ", with 95% intervals" * (margins is not None)
    return drawing.finish(ax, f"Sobol indices of {name}{', by group' if groups else ''}{part}", caption)


def plot_main_effects(
    result: TailQueries,
    output: str | None = None,
    *,
    inputs: str | Sequence[str] | None = None,
    component: Component = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean output given each input, against that input's percentile; for a single one, against its value.

    The default `inputs` are the six with the largest first-order indices.
    """
    position, flat, name = chosen_component(result._outputs, output, component)
    space, statistics = result._space, result._statistics[position]
    if result._kept and result._model:
        effect = partial(sampled_main_effect, result._model, space, position)
    else:
        effect = partial(main_effect, result._expansions[position], space)
    if inputs is None:
        units = list(space.units.values())
        shares = zip(statistics.indices("sobol_first", units)[0][:, flat], units, strict=True)
        ranked = sorted((pair for pair in shares if pair[0] > UNSEEN_SHARE), key=lambda pair: -round(pair[0], 9))
        if not (variables := [variable for _, unit in ranked for variable in unit][:MOST_CURVES]):
            raise NotComputedError(f"No input has a main effect on {name}, so there is none to draw.")
    elif isinstance(inputs, str | list | tuple) and inputs:
        variables = [v for given in ([inputs] if isinstance(inputs, str) else inputs) for v in space.positions(given)]
    else:
        raise InputError(f"inputs is a name or a list of names, not {inputs!r}.")
    result._warn_about(Topic.INDICES, [result._outputs[position].name])
    ax, percentiles, lines = drawing.axes(ax), np.linspace(1, 99, 99), []
    for variable in variables:
        law = space.variables[space.names[variable]]
        values = law.ppf(percentiles / 100)
        curve = effect(variable, values)[:, flat]
        style = "." if law.germ.discrete else "-"
        lines += ax.plot(percentiles if len(variables) > 1 else values, curve, style)
    ax.axhline(statistics.mean[flat], color=GREY, linestyle="--", linewidth=1)
    if len(variables) > 1:
        ax.legend(lines, [label(space.names[v], 24) for v in variables], frameon=False, fontsize="small", ncols=2)
    caption = "percentile of the input" if len(variables) > 1 else space.names[variables[0]]
    return drawing.finish(ax, f"Main effects on {name}", caption, "mean, given the input")


def plot_band(result: TailQueries, output: str | None = None, *, x: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a vector output's mean against `x`, with the bands that hold half and 90% of it."""
    vectors = [o.name for o in result._outputs if o.size > 1]
    position = _position(result._outputs, vectors[0] if output is None and vectors else output)
    chosen, statistics = result._outputs[position], result._statistics[position]
    if not chosen.shape:
        raise InputError(f"{chosen.label} is a single number, and a band needs a vector. Use plot_density.")
    places = np.arange(chosen.size) if x is None else np.asarray(x)
    if places.shape != (chosen.size,):
        raise InputError(f"x needs one value for each of the {chosen.size} components, not the shape {places.shape}.")
    shown = spaced_components(chosen)
    places, mean, std = places[shown], statistics.mean[shown], statistics.std[shown]
    try:
        sample = result._overview(position, shown)
        bands = {"5% to 95%": (sample.at(0.05), sample.at(0.95)), "25% to 75%": (sample.at(0.25), sample.at(0.75))}
    except NotComputedError:
        bands = {"mean ± std": (mean - std, mean + std)}
    ax = drawing.axes(ax)
    for alpha, (text, (lower, upper)) in zip((0.2, 0.4), bands.items(), strict=False):
        ax.fill_between(places, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=text)
    ax.plot(places, mean, "o-" if chosen.size <= 12 else "-", color=ORANGE, label="mean")
    if x is None:
        ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    caption = "" if x is not None else "component" + ", flattened" * (len(chosen.shape) > 1)
    part = f", at {len(shown):,} of {chosen.size:,}" * (len(shown) < chosen.size)
    return drawing.finish(ax, f"Band of {chosen.label}{part}", caption, chosen.label)


def plot_convergence(result: TailQueries, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the method's own estimate of its error against the work that it had done, or an optimiser's progress."""
    history = result._history
    if "objective" in history:
        return plot_optimization(history, ax)
    spent = next((name for name in ("work", "runs", "points", "degree") if name in history), "work")
    if not len(history.get(spent, ())):
        raise NotComputedError(f"This study by {result.method} stopped before it could estimate its error.")
    work, errors = np.asarray(history[spent], float), np.asarray(history["error"], float)
    known = np.isfinite(errors) & ((work > 0) | (spent == "degree"))
    if not known.any():
        raise NotComputedError(f"This study by {result.method} stopped before it could estimate its error.")
    ax = drawing.axes(ax)
    floor = np.finfo(float).eps  # an exact result has no place on a logarithmic axis
    ax.plot(work[known], np.maximum(errors[known], floor), "o-" if known.sum() <= 40 else "-", color=BLUE)
    ax.set_yscale("log")
    if spent != "degree" and work[known].max() > 20 * work[known].min():
        ax.set_xscale("log")
    else:
        ax.locator_params("x", integer=spent != "work", nbins=6)
    if rtol := result.settings.get("rtol"):
        ax.legend([ax.axhline(rtol, color=GREY, linestyle="--", linewidth=1)], [f"rtol {rtol:g}"], frameon=False)
    ax.grid(alpha=0.3)
    return drawing.finish(ax, f"Convergence of {result.method}", spent, "estimated error")


def plot_fidelities(result: TailQueries, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the runs at each fidelity, or of each model, with its share of the work."""
    entries = result._details.get("fidelities", ())
    if len(entries) < 2:
        raise NotComputedError("This study ran at a single fidelity. Use misc or mfmc.")
    total = sum(entry["work"] for entry in entries) or 1.0
    shown = [entries[i] for i in sorted(np.argsort([-e["work"] for e in entries], kind="stable")[: 2 * MOST_BARS])]
    ax, runs = drawing.axes(ax, max(2.2, 1.1 + 0.24 * len(shown))), [entry["runs"] for entry in shown]
    ax.barh(range(len(shown)), runs, 0.7, color=[GREY if entry.get("dropped") else BLUE for entry in shown])
    for row, entry in enumerate(shown):
        text, end = f"{format_count(entry['runs'])} ({entry['work'] / total:.0%})", (max(entry["runs"], 0.5), row)
        text += ", pilot only" * bool(entry.get("dropped"))
        ax.annotate(text, end, (4, 0), textcoords="offset points", va="center", fontsize="small")
    ax.set_yticks(range(len(shown)), [label(entry["name"]) for entry in shown], fontsize="small")
    ax.set(xscale="log", xlim=(0.5, 0.5 * (2 * max(*runs, 5)) ** 1.45), ylim=(len(shown) - 0.4, -0.6))
    part = f", top {len(shown)} of {len(entries)}" * (len(shown) < len(entries))
    return drawing.finish(ax, f"Runs per fidelity{part}", "runs (and share of the work)")


def _size(sample: tails.Sample) -> str:
    return f", from {sample.count:,} runs" * (sample.count < 1000)


def _position(outputs: Sequence[Output], output: str | None) -> int:
    """The first output is the default, and each plot names the one that it shows."""
    labels = [o.label for o in outputs]
    if output is not None and not (isinstance(output, str) and output in labels):
        remedy = suggestion(output, labels) if isinstance(output, str) else "Give a name, and pass axes as ax=."
        raise InputError(f"There is no output {output!r}. {remedy}")
    return 0 if output is None else labels.index(output)


def chosen_component(outputs: Sequence[Output], output: str | None, component: Component) -> tuple[int, int, str]:
    """Return the output's position, the component's flat position in it, and its name."""
    position = _position(outputs, output)
    name, shape = outputs[position].label, outputs[position].shape
    if component is None:
        index = (0,) * len(shape) if math.prod(shape) == 1 else ()
    else:
        index = component if isinstance(component, tuple) else (component,)
    pairs = list(zip(index, shape, strict=False))
    if len(index) != len(shape) or not all(isinstance(i, Integral) and -n <= i < n for i, n in pairs):
        remedy = "Choose one of its elements with component=, or use plot_band" if shape else "Drop component="
        raise InputError(f"{name} has the shape {shape}, and component is {component!r}. {remedy}.")
    index = tuple(int(i) % n for i, n in pairs)
    return (position, int(np.ravel_multi_index(index, shape)), f"{name}{list(index)}") if index else (position, 0, name)


def _column(result: TailQueries, output: str | None, component: Component) -> tuple[str, tails.Sample, float]:
    """Return one component's name, sample and mean."""
    position, flat, name = chosen_component(result._outputs, output, component)
    return name, result._overview(position, np.array([flat])), float(result._statistics[position].mean[flat])
