"""The cost of derivatives: at points, beside the model and beside JAX; and of statistics, beside the study.

    python -m benchmarks.derivatives [points] [statistics] [--cpu]

With --cpu, times are those of the processor, which a busy machine disturbs less.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import robust_uav

import graphuq as gq
from benchmarks import peers
from benchmarks.timing import machine, medians, milliseconds, model, ratio, show

POINTS = {"piston": 1_000_000, "air_taxi": 5_000}


def in_jax(name: str) -> dict[str, Callable[..., Any]]:
    """Return the reference model's gradient by each mode, compiled and vectorised."""
    jax, function = peers.jax(), peers.jax_function(name)
    every = tuple(range(len(model(name).inputs)))
    modes = {"reverse": jax.grad(function, every), "forward": jax.jacfwd(function, every)}
    compiled = {mode: jax.jit(jax.vmap(derivative)) for mode, derivative in modes.items()}
    return {mode: lambda *x, run=run: jax.block_until_ready(run(*x)) for mode, run in compiled.items()}


def points() -> None:
    rows = []
    for name, count in POINTS.items():
        evaluator, modes = gq.compile(model(name), "native"), in_jax(name)
        laws = model(name)._space.variables
        columns = {key: law.sample(count, seed) for seed, (key, law) in enumerate(laws.items())}
        given = list(map(peers.jax().numpy.asarray, columns.values()))
        evaluator(**columns)
        for peer in modes.values():
            np.testing.assert_allclose(list(evaluator.gradient(**columns).values()), peer(*given), 1e-7, 1e-12)
        runs = [partial(evaluator, **columns), partial(evaluator.gradient, **columns)]
        value, gradient, *theirs = medians(*runs, *(partial(peer, *given) for peer in modes.values()))
        peer = f"{milliseconds(min(theirs))}, {list(modes)[np.argmin(theirs)]}"
        times = milliseconds(value), milliseconds(gradient), ratio(gradient / value)
        rows.append([f"{name}, {count:,} points", *times, peer, ratio(min(theirs) / gradient)])
    header = ["Model", "Value", "Gradient", "Cost", "JAX, its better mode", "Speed-up"]
    show("All first derivatives, warm", header, rows)


def with_fifty_variables() -> dict[str, tuple[gq.Model, dict[str, Any]]]:
    """One model for each place where design variables can enter: an early stage, the last one, and a product."""
    modes, unit = np.linspace(0.1, 2, 50), gq.Uniform(0.5, 1.5)

    def wing(wind: Any, altitude: Any, payload: Any, extinction: Any, design: Any) -> Any:
        return robust_uav.uav(wind, altitude, payload, extinction, 100.0, design)["power"]

    def series(x: Any, design: Any) -> Any:
        return np.log(np.sum(design * np.exp(-modes * np.sqrt(x @ x))))

    uncertain = {name: law for name, law in robust_uav.uav.inputs.items() if isinstance(law, gq.Normal)}
    product = gq.Model(lambda x, design: np.prod(1 + design * x) + design @ x, {"x": [unit] * 50, "design": modes / 9})
    return {
        "UAV, 50 chords": (gq.Model(wing, uncertain | {"design": np.full(50, 1.1)}), {"level": 5}),
        "50 terms in the last stage": (gq.Model(series, {"x": [unit] * 6, "design": modes}), {"level": 7}),
        "Factorised, 50 inputs": (product, {"level": 5, "factorize": True}),
    }


def statistics() -> None:
    rows = []
    for name, (subject, options) in with_fifty_variables().items():
        study = partial(gq.nipc, subject, structure="full", **options)
        first = []
        for run in (study, partial(study, gradient=["design"])):
            start = time.perf_counter()
            run()
            first.append(time.perf_counter() - start)
        alone, both = medians(study, partial(study, gradient=["design"]))
        rows.append([name, *map(milliseconds, (*first, alone, both)), ratio(both / alone)])
    header = ["Model", "First study", "First gradients", "Study", "With gradients", "Cost"]
    show("Gradients of the mean and std by 50 fixed inputs", header, rows)


if __name__ == "__main__":
    if "--cpu" in sys.argv:
        time.perf_counter = time.process_time
    print(machine())
    for part in [word for word in sys.argv[1:] if word != "--cpu"] or ("points", "statistics"):
        {"points": points, "statistics": statistics}[part]()
