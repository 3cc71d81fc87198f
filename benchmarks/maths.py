"""Native maths on each kind of processor that this one can stand in for: `python -m benchmarks.maths [SECTION ...]`."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import mpmath
import numpy as np

import graphuq as gq
from benchmarks.timing import machine, show
from graphuq.backends.native import maths, tiers
from graphuq.backends.native.toolchain import toolchain

AVX2 = "+avx,+avx2,+fma"
PROCESSORS = {"AVX-512": ("x86-64-v4", f"{AVX2},+avx512f"), "AVX2": ("x86-64-v3", AVX2), "plain": ("x86-64", "")}
FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "exp": (np.exp, mpmath.exp),
    "exp2": (np.exp2, partial(mpmath.power, 2)),
    "exp10": (partial(np.power, 10.0), partial(mpmath.power, 10)),
    "log": (np.log, mpmath.log),
    "log2": (np.log2, lambda x: mpmath.log(x, 2)),
    "log10": (np.log10, mpmath.log10),
    "pow": (np.power, mpmath.power),
    "sin": (np.sin, mpmath.sin),
    "cos": (np.cos, mpmath.cos),
}


def available(processor: str) -> bool:
    host, wanted = toolchain().target, PROCESSORS[processor][1].replace("+", "").replace(",", " ").split()
    return host.triple.startswith("x86_64") and all(map(host.has, wanted))


@contextmanager
def compiling_for(processor: str | None, vector_library: bool) -> Iterator[None]:
    """No processor means this one. A model keeps its code, so make it inside the block."""
    target = toolchain().target
    if processor:
        target = target._replace(cpu=PROCESSORS[processor][0], features=PROCESSORS[processor][1])
    found = maths.vector_library() if vector_library else None
    with patch.object(toolchain(), "target", target), patch.object(maths, "vector_library", lambda: found):
        yield


def optimising() -> AbstractContextManager[Any]:
    """Skip quick code."""
    return patch.multiple(tiers, OPTIMISING_WORK=0, OPTIMISING_WORK_PER_NODE=0)


def compiled(name: str) -> Callable[..., Any]:
    names = "xy" if name == "pow" else "x"
    model = gq.Model(lambda **x: FUNCTIONS[name][0](*x.values()), dict.fromkeys(names, gq.Uniform(1, 2)))
    evaluator = gq.compile(model, "native", threads=1)
    return lambda *columns: evaluator(**dict(zip(names, columns, strict=True)))


def hard_arguments(name: str, count: int) -> list[Any]:
    """Return four sets of so many points: ordinary ones, the whole range, and where the reduction is at its worst."""
    uniform = partial(np.random.default_rng(0).uniform, size=count)
    small = np.sign(uniform(-1, 1)) * 2 ** uniform(-52, -1)
    if name in ("sin", "cos"):
        multiples = np.rint(2 ** uniform(0, 31)) * (np.pi / 2)
        return [np.hstack([uniform(-7, 7), 2 ** uniform(-30, 40), multiples, multiples + np.pi / 4 + small])]
    if name.startswith("exp"):
        x = np.hstack([uniform(-2, 2), uniform(-745, 709.7), small, (np.rint(uniform(-50, 50)) + 0.5) * math.log(2)])
        return [x / math.log(float(name[3:] or math.e))]
    x = np.hstack([uniform(0.5, 2), 2 ** uniform(-1074, 1023.9), 1 + small, math.sqrt(2) * uniform(0.98, 1.02)])
    logarithms = np.hstack([uniform(-5, 5), *(uniform(-745, 709.7) for _ in range(3))])
    return [x, logarithms / np.log(x)] if name == "pow" else [x]


def largest_error(name: str, count: int) -> float:
    """In units in the last place of the true value."""
    columns, errors = hard_arguments(name, count), []
    with mpmath.workprec(100):
        for found, *point in zip(compiled(name)(*columns).tolist(), *columns, strict=True):
            exact = FUNCTIONS[name][1](*map(float, point))
            errors.append(float(abs(found - exact) / math.ulp(float(exact))))
    return float(np.max(errors))


def accuracy() -> None:
    rows = [[name] for name in FUNCTIONS]
    for vector_library in (False, True):
        with compiling_for(None, vector_library):
            for row in rows:
                row.append(f"{largest_error(row[0], 25_000):.2f}")
    show("The largest error at 100,000 points, in ulp", ["Function", "Without libmvec", "With"], rows)


def speed() -> None:
    kinds = [(p, library) for p in PROCESSORS if available(p) for library in (True, False)[: 1 + (p != "plain")]]
    x, rows = np.random.default_rng(0).uniform(0.5, 5, (2, 400_000)), [[name] for name in FUNCTIONS]
    for kind in kinds:
        for row in rows:
            with compiling_for(*kind), optimising():
                function, times = partial(compiled(row[0]), *x[: 1 + (row[0] == "pow")]), []
                for _ in range(6):
                    start = time.perf_counter()
                    function()
                    times.append(time.perf_counter() - start)
            row.append(f"{min(times) / x.shape[1] * 1e9:.2f} ns, {(times[0] - min(times)) * 1e3:.1f} ms")
    header = [f"{p}, {'libm' if p == 'plain' else 'libmvec' if library else 'ours'}" for p, library in kinds]
    show("The time for a value, and to compile", ["Function", *header], rows)


if __name__ == "__main__":
    print(machine())
    for chosen in sys.argv[1:] or ("speed", "accuracy"):
        {"speed": speed, "accuracy": accuracy}[chosen]()
