"""A study as users run it, once and whole: `python -m benchmarks.first_calls [SECTION ...]`.

Each side runs in a new process, and its clock starts after its imports. What graphuq loads later, such as LLVM, counts.
"""

import compileall
import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import reference_models
from epidemic import epidemic
from solar_year import solar_year

import graphuq as gq
from benchmarks import ode, peers, sampling
from benchmarks.timing import in_new_process, machine, medians, milliseconds, model, once, ratio, show

LEVEL, PROCESSES = 5, 3


def by_row(function: Callable[..., Any], own: gq.Model) -> peers.OnRows:
    names = peers.uncertain(own)
    return lambda rows: np.array([function(**dict(zip(names, row, strict=True))) for row in np.asarray(rows).tolist()])


def beds(**point: float) -> float:
    """`odeint` is SciPy's fastest integrator here, and this tolerance is that of `gq.ode`."""
    return ode.epidemic_in_scipy(partial(ode.in_scipy, "odeint", 1e-8), **point)[0]


def studied() -> dict[str, tuple[gq.Model, peers.OnRows]]:
    """Return each model as graphuq gets it, and as the peer does: vectorised by hand, where that is faster."""
    plain = {name: gq.Model(*pair) for name, pair in reference_models.MODELS.items()}
    return {
        "Air taxi, a Python loop": (plain["air_taxi"], partial(peers.on_rows, "air_taxi")),
        "Air taxi, with scan": (model("air_taxi"), partial(peers.on_rows, "air_taxi")),
        "UAV": (plain["uav"], partial(peers.on_rows, "uav")),
        "Piston": (plain["piston"], partial(peers.on_rows, "piston")),
        "Solar year, 8,760 hours": (solar_year, by_row(solar_year.function, solar_year)),
        "Epidemic, an ODE": (epidemic, by_row(beds, epidemic)),
    }


def whole_study(own: gq.Model) -> list[Any]:
    result = gq.nipc(own, LEVEL)
    found = [result.mean, result.std, result.sobol_first, result.sobol_total]
    if isinstance(result.mean, dict):  # the peer computes only the first output
        found = [next(iter(field.values())) for field in found]
    return [*found[:2], *(list(indices.values()) for indices in found[2:])]


def study_by(side: str, name: str) -> tuple[list[float], list[float]]:
    """Return the seconds of the first study and, for graphuq, of the second; and the answers."""
    own, on_rows = studied()[name]
    if side == "OpenTURNS":
        import openturns  # noqa: F401

    run = partial(whole_study, own) if side == "graphuq" else partial(peers.openturns_study, own, on_rows, LEVEL)
    warnings.simplefilter("ignore", gq.GraphUQWarning)  # the year's hours have kinks
    answers: list[Any] = []
    first = once(lambda: answers.extend(run()))
    return [first, once(run) if side == "graphuq" else 0.0], np.hstack(answers).tolist()


def studies() -> None:
    rows = []
    for name in studied():
        sides = [in_new_process("first_calls", "study_by", side, name) for side in ("graphuq", "OpenTURNS") * PROCESSES]
        # The peer cuts its expansion at total degree 4, and so loses a little variance.
        np.testing.assert_allclose(sides[1][1], sides[0][1], rtol=5e-3, atol=5e-3)
        (first, second), (theirs, _) = (np.median([times for times, _ in sides[k::2]], axis=0) for k in (0, 1))
        rows.append([name, *map(milliseconds, (first, second, theirs)), ratio(theirs / first)])
    header = ["Model", "First study", "Second study", "OpenTURNS, first study", "Ratio of the first"]
    show(f"nipc at level {LEVEL}, with Sobol indices", header, rows)


def indices(result: gq.Result) -> Any:
    return result.sobol_first, result.sobol_total


def monte_carlo() -> list[float]:
    first = once(partial(gq.monte_carlo, model("piston"), 10**7))
    return [first, *sampling.against_jax().values()]


def large_grid() -> list[float]:
    own = model("piston")
    first = once(study := lambda: indices(gq.nipc(own, 10, structure="full")))
    return [first, *medians(study, partial(gq.compile(own).on_grid, gq.rule(own.inputs, 10)), seconds=1.0)]


def streamed() -> list[float]:
    own = model("piston")
    return [once(lambda: indices(gq.nipc(own, 20, structure="full")))]


def surrogate() -> list[float]:
    own = model("piston")
    columns = {name: law.rvs(10**6, random_state=seed) for seed, (name, law) in enumerate(own.inputs.items())}
    first = once(evaluate := partial(gq.nipc(own).surrogate, **columns))
    np.testing.assert_allclose(evaluate(), own.function(**columns), rtol=0.05)
    return [first, *medians(evaluate, partial(own.function, **columns), seconds=1.0)]


def default_study() -> list[float]:
    study = partial(gq.nipc, model("piston"))
    return [once(study), *medians(study, seconds=0.5)]


def quantile() -> list[float]:
    """A result keeps its sample, so each call gets a new result."""
    own = model("piston")
    first, *later = (once(partial(gq.nipc(own).quantile, 0.99)) for _ in range(10))
    return [first, statistics.median(later)]


def long_vectors() -> list[float]:
    point = {name: law.mean for name, law in solar_year.inputs.items()}
    first = once(lambda: gq.compile(solar_year, "native")(**point))
    compiled = partial(gq.compile(solar_year, "native"), **point)
    np.testing.assert_allclose(compiled(), solar_year.function(**point), rtol=1e-12)
    return [first, *medians(compiled, partial(solar_year.function, **point), seconds=0.5)]


PARTS = {  # each gives the seconds of its first call, of a warm one, and of what it is set against
    monte_carlo: ("monte_carlo(piston, 10**7)", "JAX", "a NumPy loop"),
    large_grid: ("nipc(piston, level=10), full, with indices", "the grid's values"),
    streamed: ("The same at level 20, streamed",),
    surrogate: ("The default surrogate of the piston at 10⁶ points", "the NumPy model"),
    default_study: ("nipc(piston)",),
    quantile: ("One quantile of it",),
    long_vectors: ("The solar year, compiled and run at one point", "the NumPy model"),
}


def parts() -> None:
    rows = []
    for part, (title, *others) in PARTS.items():
        first, *warm = in_new_process("first_calls", part.__name__)
        beside = [f"{name}: {milliseconds(t)}, {ratio(t / warm[0])}" for name, t in zip(others, warm[1:], strict=True)]
        rows.append([title, milliseconds(first), milliseconds(warm[0]) if warm else "", "; ".join(beside)])
    show("Around the kernels", ["Work", "First call", "Warm", "Others, warm, and their time over ours"], rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (studies, parts)}
    compileall.compile_dir(Path(gq.__file__).parent, quiet=1)  # as an installer does
    print(machine())
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
