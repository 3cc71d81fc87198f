"""graphuq beside JAX, NumPy broadcasting, OpenTURNS and chaospy: `python -m benchmarks.speed [SECTION ...]`."""

import compileall
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import graphuq as gq
from benchmarks import peers
from benchmarks.timing import in_new_process, machine, medians, milliseconds, model, ratio, show

GRIDS = {"air_taxi": 5, "piston": 10, "wing_weight": 5, "uav": 5}  # and their levels
STUDIES = ("uav", "air_taxi", "piston")


def axes_of(name: str) -> list[Any]:
    return [gq.rule({"x": d}, GRIDS[name]).nodes["x"] for d in model(name).inputs.values()]


def finished(function: Any, *arguments: Any) -> Any:
    return function(*arguments).block_until_ready()


def grids() -> None:
    rows = []
    for name, level in GRIDS.items():
        axes, rule = axes_of(name), gq.rule(model(name).inputs, level)
        jitted = peers.jax_on_grid(peers.jax_function(name), len(axes))
        contenders = [
            partial(gq.compile(model(name), "native").on_grid, rule),
            partial(gq.compile(model(name)).on_grid, rule),
            partial(finished, jitted, *map(peers.jax().numpy.asarray, axes)),
            partial(peers.on_arrays(name), *np.ix_(*axes)),
        ]
        for contender in contenders[1:]:
            np.testing.assert_allclose(contender(), contenders[0](), rtol=1e-9)
        times = medians(*contenders)
        rows.append([f"{name}, level {level}", *map(milliseconds, times), ratio(min(times[2:]) / times[0])])
    show("Grid values, warm", ["Model", "native", "auto", "JAX", "NumPy", "Native against the faster"], rows)


def first_call(name: str, contender: str) -> float:
    """Both sides have their libraries imported and started, by compiling something trivial."""
    if contender == "jax":
        peers.jax().jit(lambda x: x + 1)(1.0).block_until_ready()
        function, axes = peers.jax_function(name), axes_of(name)
        start = time.perf_counter()
        finished(peers.jax_on_grid(function, len(axes)), *axes)
    else:
        gq.compile(gq.Model(lambda x: x + 1, {"x": gq.Normal(0, 1)}), "native")(x=1.0)
        own = model(name)
        start = time.perf_counter()
        gq.compile(own, contender).on_grid(gq.rule(own.inputs, GRIDS[name]))
    return time.perf_counter() - start


def first_grids() -> None:
    rows = []
    for name in GRIDS:
        runs = [
            [in_new_process("speed", "first_call", name, who) for who in ("auto", "native", "jax")] for _ in range(3)
        ]
        times = [statistics.median(column) for column in zip(*runs, strict=True)]
        rows.append([name, *map(milliseconds, times), ratio(times[2] / times[0])])
    show(
        "Grid values, first call: trace, compile and run", ["Model", "auto", "native", "JAX", "Auto against JAX"], rows
    )


def scattered() -> None:
    rows = []
    for name in ("piston", "wing_weight"):
        columns = {key: d.rvs(10**6, random_state=i) for i, (key, d) in enumerate(model(name).inputs.items())}
        jitted = peers.jax().jit(peers.jax().vmap(peers.jax_function(name)))
        contenders = [
            partial(gq.compile(model(name)), **columns),
            partial(finished, jitted, *map(peers.jax().numpy.asarray, columns.values())),
        ]
        np.testing.assert_allclose(contenders[0](), contenders[1](), rtol=1e-9)
        adding = gq.compile(gq.Model(lambda **inputs: sum(inputs.values()), model(name).inputs), "native")
        times = medians(*contenders, partial(adding, **columns))
        rows.append([name, *map(milliseconds, times), ratio(times[1] / times[0])])
    show("A million scattered points", ["Model", "graphuq", "JAX", "Just adding the columns", "Ratio"], rows)


def study(own: gq.Model, structure: str) -> list[Any]:
    result = gq.nipc(own, 5, structure=structure)
    return [result.mean, result.std, list(result.sobol_first.values()), list(result.sobol_total.values())]


def studies() -> None:
    rows = []
    for name in STUDIES:
        on_rows = partial(peers.on_rows, name)
        contenders = [partial(study, model(name), structure) for structure in ("full", "auto")]
        contenders += [partial(peer, model(name), on_rows, 5) for peer in (peers.openturns_study, peers.chaospy_study)]
        ours, *others = (np.hstack(contender()) for contender in contenders[:-1])
        start = time.perf_counter()
        others.append(np.hstack(contenders[-1]()))  # where chaospy takes very long, this is its only timing
        once = time.perf_counter() - start
        for other in others:  # the peers cut their expansions at total degree 4, and so lose a little variance
            np.testing.assert_allclose(other, ours, rtol=5e-3, atol=5e-3)
        np.testing.assert_allclose([other[0] for other in others[1:]], ours[0], rtol=1e-9)
        times = [*medians(*contenders[:-1]), *(medians(contenders[-1]) if once < 10 else [once])]
        rows.append([name, *map(milliseconds, times), ratio(times[2] / times[0])])
    header = ["Model", "Full grid", "Auto structure", "OpenTURNS", "chaospy", "Full against OpenTURNS"]
    show("A whole study at level 5, with Sobol indices, warm", header, rows)


def threads() -> None:
    rows = []
    for name, level in GRIDS.items():
        rule = gq.rule(model(name).inputs, level)
        contenders = [partial(gq.compile(model(name), "native", threads=count).on_grid, rule) for count in (1, 2)]
        np.testing.assert_array_equal(contenders[0](), contenders[1]())
        times = medians(*contenders)
        rows.append([name, *map(milliseconds, times), f"{times[0] / times[1]:.2f}×"])
    show("Threads, on the same grids", ["Model", "One", "Two", "Ratio"], rows)


def importing() -> None:
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("numpy", "graphuq")]
    compileall.compile_dir(Path(gq.__file__).parent, quiet=1)  # as an installer does
    times = medians(*(partial(subprocess.run, command, check=True) for command in commands))
    show("Import", ["NumPy", "graphuq", "Beyond NumPy"], [list(map(milliseconds, [*times, times[1] - times[0]]))])


if __name__ == "__main__":
    sections = {section.__name__: section for section in (grids, first_grids, scattered, studies, threads, importing)}
    print(machine())
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
