"""The studies whose runs are in the released store.

A Python solver's identity covers its bytecode, so any edit of the solvers here needs a new recording.
"""

import hashlib
import math
import platform
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

import graphuq as gq
from graphuq import vv

OFFSETS = np.array([0.5, 0.25])
SCRIPT = """#!/bin/sh
awk -v a="$1" -v b="$2" -v n="$3" 'BEGIN { printf "%.17g\\n", a * b * (1 + a / n) + 0.75 }'
"""
DECK_SCRIPT = """#!/bin/sh
awk '{ printf "lift = %.17g\\n", $1 * $2 * (1 + $1 / $3) + 0.75 }' deck.txt > log.txt
awk '{ print "lift"; print $3 }' log.txt > table.csv
"""


def flow(a, b, n):
    return a * b * (1 + a / n) + np.sum(OFFSETS)


@dataclass
class Mesh:
    offsets: dict

    def solve(self, a, b, n):
        return a * b * (1 + a / n) + math.fsum(self.offsets.values())


def nested_solver():
    """Its closure holds objects of graphuq, whose class names and attributes must not leak into its identity."""
    inner = gq.external(flow, version=2)
    laws = [gq.Normal(1, 2), gq.Uniform(0, 2), gq.LogNormal(mu=0, sigma=1), gq.Discrete([1, 2]), gq.Fidelity([1, 2])]
    model = gq.Model(lambda x: x, {"x": laws[0]})

    def nested(a, b, n, scale=1.0):
        return inner(a, b, n) * laws[0].mean * model(x=scale)

    return nested


def program(folder, text):
    """A command's identity covers its program's contents. The shell differs between machines; this script does not."""
    path = folder / "solver.sh"
    path.write_text(text)
    path.chmod(0o755)
    return path


def deck_command(folder, **options):
    (folder / "mesh.txt").write_text("1 2 3\n")
    files, templates = [folder / "mesh.txt"], {"deck.txt": "{{a}} {{b:.17g}} {{n}}\n"}
    return gq.Command([program(folder, DECK_SCRIPT)], templates=templates, files=files, **options)


# Each takes a folder for its files, and gives a solver of a * b * (1 + a / n) + 0.75.
SOLVERS = {
    "function": lambda folder: flow,
    "command": lambda folder: gq.Command([program(folder, SCRIPT), "{{a}}", "{{b}}", "{{n}}"]),
    "method": lambda folder: partial(Mesh({"root": 0.5, "tip": 0.25}).solve),
    "closure": lambda folder: nested_solver(),
    "command_with_pattern": lambda folder: deck_command(folder, output="log.txt", parser=r"lift = (\S+)"),
    "command_with_table": lambda folder: deck_command(folder, output="table.csv", parser=["lift"]),
}


def fed(model, first, law=None, count=1):
    """Return the model with its first input computed from `count` others, and the last two held."""
    inputs = {"x": [law or gq.Uniform(0, 1)] * count, "b": gq.Uniform(1, 2)}
    return gq.Model(lambda x, b: model.function(first(x), b, 0.5, 16), inputs)


def kinked(model):
    """Its levels differ by less than their extrapolated error. The second kink is never reached."""
    return fed(model, lambda x: abs(x[0] - 0.2) + np.maximum(x[0], -1))


def counted(model):
    return fed(model, lambda x: x[0], gq.Discrete([1, 2, 4]))


def wide(model):
    return fed(model, lambda x: np.sum(x / np.arange(1, 11) ** 3), count=10)


INPUTS = {"a": gq.Uniform(1, 2), "b": gq.Normal(2, 0.25), "c": gq.Uniform(0, 1), "n": gq.Fidelity([2, 16])}
STUDIES = {
    "nipc": lambda model, **options: gq.nipc(model, 3, structure="full", **options),
    "nipc_designed": lambda model, **options: gq.nipc(model, 3, structure=[["a", "b"], ["c"]], **options),
    "nipc_rtol": lambda model, **options: gq.nipc(model, rtol=1e-2, **options),
    "sparse_grid": lambda model, **options: gq.sparse_grid(model, level=2, **options),
    "sparse_grid_rtol": lambda model, **options: gq.sparse_grid(model, rtol=1e-2, **options),
    "misc": lambda model, **options: gq.misc(model, budget=200, cost=lambda n: n, **options),
    "monte_carlo": lambda model, **options: gq.monte_carlo(model, 16, seed=1, **options),
    "lhs": lambda model, **options: gq.monte_carlo(model, 16, sampling="lhs", replicates=4, **options),
    "sobol": lambda model, **options: gq.monte_carlo(model, 16, sampling="sobol", replicates=4, **options),
    "pick_freeze": lambda model, **options: gq.monte_carlo(model, 8, sensitivity="pick_freeze", **options),
    "mfmc": lambda model, **options: gq.mfmc(model, 20, costs=[1, 0.25], **options),
    "hdmr": lambda model, **options: gq.hdmr(model, rtol=0.05, **options),
    "converge": lambda model, **options: vv.converge(model, start=8, budget=32, **options).result,
    "point_collocation": lambda model, **options: vv.point_collocation(model, 1, **options),
    "nipc_default": gq.nipc,
    "nipc_kinked": lambda model, **options: gq.nipc(kinked(model), rtol=1e-2, **options),
    "nipc_counted": lambda model, **options: gq.nipc(counted(model), **options),
    "nipc_wide": lambda model, **options: gq.nipc(wide(model), 2, **options),
    "sparse_grid_kinked": lambda model, **options: gq.sparse_grid(kinked(model), rtol=0.05, budget=60, **options),
    "sparse_grid_counted": lambda model, **options: gq.sparse_grid(counted(model), **options),
    "sparse_grid_wide": lambda model, **options: gq.sparse_grid(wide(model), budget=40, **options),
    "hdmr_counted": lambda model, **options: gq.hdmr(counted(model), **options),
    "monte_carlo_counted": lambda model, **options: gq.monte_carlo(counted(model), 16, **options),
}
CASES = [
    *(("function", study) for study in STUDIES),
    *(("command", study) for study in ("nipc", "sparse_grid", "monte_carlo", "pick_freeze", "misc")),
    *((solver, "nipc") for solver in list(SOLVERS)[2:]),
]


def model_of(solver, inputs=INPUTS, **options):
    node = gq.external(solver, cost=1, name="flow", **options)
    return gq.Model(lambda a, b, c, n: node(a=a, b=b / 2, n=n) * (1 + c), inputs)


NATIVE_STUDIES = "nipc", "sparse_grid", "pick_freeze"
COUPLING = np.random.default_rng(0).random((13, 13))


def native_model(identity=None):
    """Its solver's arguments pass through the maths library and a linear system, whose rounding must not change."""
    node = gq.external(flow, cost=1, name="flow", identity=identity)

    def model(a, b, c, n):
        terms = np.exp(a * b), np.log(a + b), np.sin(a * b), np.cos(a - b), a**b, 10**a, np.tanh(a / b), np.log10(b)
        solution = np.linalg.solve(COUPLING + a * np.eye(13), np.ones(13))
        return node(a=math.prod(terms), b=solution[0], n=n) * np.exp(c)

    return gq.Model(model, INPUTS)


def native_rounding():
    """Differs where the release's native code may round differently."""
    from llvmlite.binding import get_host_cpu_features

    return f"{' '.join(platform.libc_ver())}, AVX2 {bool(get_host_cpu_features().get('avx2'))}, {rounding_digest()}"


def bytecode_digest():
    """Differs where Python compiles the solvers differently, as every minor version does."""
    functions = flow, Mesh.solve, Mesh.__init__, nested_solver()
    return hashlib.sha256(b"".join(function.__code__.co_code for function in functions)).hexdigest()[:16]


def rounding_digest():
    """Differs where the libraries from which points are computed round differently. It calls nothing of graphuq."""
    x = np.random.default_rng(0).uniform(0.01, 0.99, 64)
    values = [x, np.random.default_rng(0).normal(size=64), np.sin(x), np.cos(x), np.exp(x), np.log(x), special.ndtri(x)]
    values += [*linalg.eigh_tridiagonal(x[:8], x[8:15]), x.reshape(8, 8) @ x.reshape(8, 8)]
    return hashlib.sha256(b"".join(value.tobytes() for value in values)).hexdigest()[:16]
