"""A cut-HDMR surrogate by compressed sensing."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from graphuq.checks import tolerance, whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, calls_of, following_branches, interactions_of
from graphuq.errors import InputError
from graphuq.frontend.model import Model
from graphuq.frontend.program import Output
from graphuq.methods.off_grid import OffGridCheck
from graphuq.methods.regression.box import boxed
from graphuq.methods.regression.hdmr_result import result_of
from graphuq.methods.regression.hdmr_search import HdmrOptions, HdmrSearch
from graphuq.probability.space import suggestion
from graphuq.results.boxes import TAIL
from graphuq.results.result import Result
from graphuq.threads import serial_blas

DEFAULT_DEGREE, HIGHEST_DEGREE = 24, 60
SMALLEST_RTOL = 1e-12
TAIL_PER_RTOL, SMALLEST_TAIL = 1e-4, 1e-14


@following_branches
def hdmr(
    model: Model,
    *,
    rtol: float = 0.01,
    seed: int = 0,
    budget: int | None = None,
    box: Mapping[str, tuple[float, float]] | None = None,
    noise: float | Mapping[str, float] = 0.0,
    validation: int = 10,
    max_degree: int | None = None,
    threshold: float | None = None,
    nodes: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Build a surrogate from few runs, as a sum of sparse polynomials of single inputs and of pairs.

    rtol        The root mean square validation error to reach, over the output's standard deviation.
    budget      The most runs. By default 1,000, and 10 more for each input.
    box         Ranges wider than the distributions', for `Result.with_inputs`: {"speed": (80, 120)}. They get a second
                validation set.
    noise       The largest error of one run, in the output's units. A dict gives one per output.
    validation  The number of random runs that measure the error.
    max_degree  The highest degree of each input, by default 24.
    threshold   A coefficient or a change below this share of the standard deviation counts as zero. By default it is
                rtol / √max(inputs, 4).
    nodes       Use a fixed design: this many values per input, including the anchor, and their grid for each pair.

    The execution options are those of `compile`.
    """
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    with Engine(model, execution, independent=True).running() as engine:
        count, outputs = len(engine.space.names), engine.program.outputs
        options = _options(count, rtol, threshold, max_degree, nodes, validation, budget, seed)
        if calls_of(engine.program):
            engine.announce_points("hdmr, if it takes its whole budget", options.budget)
        tail = min(TAIL, max(options.rtol * TAIL_PER_RTOL, SMALLEST_TAIL))
        variables, sets = boxed(engine.space, box, tail), interactions_of(engine.program)
        sizes = [output.size for output in outputs]
        levels, of_odes = np.repeat(_noise(noise, outputs), sizes), OffGridCheck(engine).integration_error
        search = HdmrSearch(variables, engine.at_rows, sets, sizes, levels, options, of_odes)
        with serial_blas(scipy=True):
            search.run()
    settings = {
        "box": {name: [float(end) for end in ends] for name, ends in (box or {}).items()},
        "noise": {k: float(v) for k, v in noise.items()} if isinstance(noise, Mapping) else float(noise),
    }
    with serial_blas(scipy=True):
        return result_of(engine, search, tail, settings)


def _options(
    count: int, rtol: Any, threshold: Any, max_degree: Any, nodes: Any, validation: Any, budget: Any, seed: Any
) -> HdmrOptions:
    rtol = tolerance("rtol", rtol, SMALLEST_RTOL)
    if threshold is None:
        threshold = rtol / math.sqrt(max(count, 4))  # the cuts' errors add up in squares
    if not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise InputError(f"threshold is a share of the standard deviation, between 0 and 1; not {threshold!r}.")
    nodes = None if nodes is None else whole_number("nodes", nodes, 2)
    if max_degree is None:
        max_degree = DEFAULT_DEGREE if nodes is None else min(nodes - 1, HIGHEST_DEGREE)
    if whole_number("max_degree", max_degree, 1) > HIGHEST_DEGREE:
        raise InputError(f"max_degree can be at most {HIGHEST_DEGREE}. For such a model, use sparse_grid or nipc.")
    return HdmrOptions(
        rtol,
        float(threshold),
        int(max_degree),
        nodes,
        whole_number("validation", validation, 3),
        1000 + 10 * count if budget is None else whole_number("budget", budget, 1),
        whole_number("seed", seed, 0),
    )


def _noise(noise: Any, outputs: Sequence[Output]) -> list[float]:
    names = [output.name for output in outputs if output.name]
    for unknown in set(noise).difference(names) if isinstance(noise, Mapping) else ():
        raise InputError(f"noise names {unknown!r}, which is not an output. {suggestion(unknown, names)}")
    levels = [noise.get(output.name, 0.0) if isinstance(noise, Mapping) else noise for output in outputs]
    if not all(isinstance(level, Real) and 0 <= float(level) < math.inf for level in levels):
        raise InputError(
            f"noise is the largest error of one run: a number from 0 up, or one per output; not {noise!r}."
        )
    return [float(level) for level in levels]
