"""A result in a sentence or two, with which its report opens."""

from contextlib import suppress
from typing import Any

import numpy as np

from graphuq import display
from graphuq.errors import LimitError, NotComputedError
from graphuq.results import reliability, summary, tails
from graphuq.results.tail_queries import TailQueries

MOST_OUTPUTS = 3
TAIL = 0.05


def answer(result: TailQueries) -> list[str]:
    """Return a paragraph for any optimum, and one for each of the first outputs."""
    if not result._has_moments:
        return [reliability.sentence(result)]
    paragraphs = [_optimum(result._details)] if "design" in result._details else []
    for position in range(len(result._outputs))[:MOST_OUTPUTS]:
        paragraphs.append(f"{_spread(result, position)} {_cause(result, position)}".strip())
    rest = len(result._outputs) - MOST_OUTPUTS
    return paragraphs + [f"The tables have {rest} more output{'s' * (rest > 1)}."] * (rest > 0)


def _optimum(details: dict[str, Any]) -> str:
    values = [
        f"{name} = {value:.4g}" if np.ndim(value) == 0 else f"{name} from {np.min(value):.4g} to {np.max(value):.4g}"
        for name, value in details["design"].items()
    ]
    return f"The best design found has {display.listing(values)}. Its objective is {details['objective']:.6g}."


def _spread(result: TailQueries, position: int) -> str:
    output, found = result._outputs[position], result._statistics[position]
    name, std = "The output" if output.name is None else output.label, float(found.std.max())
    # Three digits of the std are enough for a sentence, unless its error leaves fewer.
    resolution = max(std / 10, 0.0 if found.errors is None else float(np.nan_to_num(found.errors, posinf=0).max()))

    def text(value: Any, error: float = 0.0) -> str:
        return display.rounded(float(value) if abs(value) > resolution / 10 else 0.0, max(resolution, error), 12)

    if output.size > 1:
        return (
            f"{name} has {output.size:,} components, with means from {text(found.mean.min())} to "
            f"{text(found.mean.max())} and standard deviations of up to {text(std)}."
        )
    if found.constant.all():
        return f"{name} is {found.mean.item():.9g} at every point that was run."
    moments = f"{name} has a mean of {text(found.mean.item())} and a standard deviation of {text(std)}"
    with suppress(NotComputedError, LimitError):
        if (sample := result._overview(position, np.arange(1))).count * TAIL >= tails.FEWEST_IN_TAIL:
            values, errors = tails.quantile(sample, np.array([TAIL, 1 - TAIL]))
            lower, upper = map(text, values.ravel(), errors.ravel())
            moments += f", and lies between {lower} and {upper} with a probability of {1 - 2 * TAIL:.0%}"
    return f"{moments}."


def _cause(result: TailQueries, position: int) -> str:
    for kind, verb in (("total", "takes part in"), ("first", "alone explains")):
        indices = summary.by_output(result, f"sobol_{kind}_aggregated")
        if indices and len(shares := indices[position]) > 1 and not np.isnan(list(shares.values())).any():
            name = max(shares, key=lambda name: round(shares[name], 9))
            return f"The input that matters most is {name}, which {verb} {min(shares[name], 1):.0%} of the variance."
    return ""
