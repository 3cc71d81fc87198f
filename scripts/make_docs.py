"""Writes the manual's generated pages: `python scripts/make_docs.py`. A test holds them equal to the code."""

import importlib
import inspect
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import graphuq as gq
from graphuq import vv
from graphuq.compiler.analysis import Analysis
from graphuq.frontend.surface import series
from graphuq.frontend.surface.libraries import FORM_MODULES, NAMED_FORMS
from graphuq.frontend.surface.partial_reductions import REDUCTIONS
from graphuq.frontend.surface.scipy_stats import FAMILIES
from graphuq.frontend.traced import FUNCTIONS, UFUNCS
from graphuq.ir.graph import Node
from graphuq.ir.ops import OPS
from graphuq.methods.emulation.report import Emulation
from graphuq.probability import Distribution
from graphuq.solvers.run import Solver

DOCS = Path(__file__).parents[1] / "docs"
GENERATED = "<!-- Written by scripts/make_docs.py. -->"
INTERNAL = {
    "germ",
    "note",
    "finite_moments",
    "from_germ",
    "to_germ",
    "from_normal",
    "to_normal",
}
KINDS = {
    "algebra": "Algebra",
    "eigenvalues": "Complex numbers",
    "masks": "Masks",
    "numerics": "Numerics",
    "partial_reductions": "Reductions",
    "reductions": "Reductions",
    "searching": "Indices",
    "sequences": "Numerics",
    "sorting": "Sorting",
    "structure": "Structure",
}
SHARED = """## Shared arguments

| Argument | Of | Meaning |
|---|---|---|
| `model` | Any function | A [`Model`](#model) |
| `seed` | Any function | Of every random choice. The same call gives the same result on any number of threads. |
| `backend`, `threads`, `executor`, `workers`, `store` | Any function | As for [`compile`](#compile) |
| `samples` | `Result` | The size of the sample behind [tails](results.md#tails), for a method with an expansion |
| `output` | `plot` | The output's name; by default the first that suits the plot |
| `component` | `plot` | The index of one element of an array output, such as `3` or `(0, 2)` |
| `ax` | `plot` | The Matplotlib axes to draw on, which are returned; by default those of a new figure |"""
INDEXING = """## Uncertain indices and masks

| Key | Meaning |
|---|---|
| `v[i]`, `m[i, 1:]`, `v[indices]` | As in NumPy, to read or to assign |
| `v[i : i + 2]` | A slice of constant length, which must lie within the array |
| `v[mask]`, `v[:i]`, `np.nonzero(mask)` | A selection, whose length varies from point to point |

A look-up takes constant time, and a search logarithmic time. An assignment copies the array.
An index that is out of range or not whole, and a search of a table that is not sorted, raise an `EvaluationError` that
names the points. An index may also depend on a `scan`'s step.

A selection takes elementwise operations, with numbers or with selections by the same mask, and assignment under that
mask, as in `y[m] = np.log(x[m])`. It has a `size`, takes an integer index, and reduces by
{reductions}.

## Complex numbers

A complex number or array, such as `1j * x`, `complex(x, y)` or a result of `hankel2`, takes `+`, `-`, `*`, `/`,
positive whole powers, `conj`, `sqrt`, `exp`, `log`, `sin`, `cos`, `sinh`, `cosh`, `tanh`, `np.sum` and `np.mean`, and
then `real`, `imag`, `abs` or `angle`. Any other function of it runs as a solver.

`np.roots` and `np.linalg.eigvals` give numbers that may be complex. They can be indexed, compared and sorted, and
have `real`, `imag`, `abs`, `angle`, `isreal`, `max` and `min`.

## pandas

Arithmetic and ufuncs on a Series and an uncertain value give a Series with pandas' meaning: labels align, reductions
skip NaN, and `std` and `var` divide by n - 1. It has `[]`, `loc`, `iloc`, `values` and
{methods}.
After an uncertain mask, only its reductions and `values` remain. A whole DataFrame is not traced; its columns are."""
LIBRARIES = """## Python and other libraries

A class stands for calling its objects and those of its subclasses, such as `PchipInterpolator` for `PPoly`.

| Module | Names |
|---|---|
{rows}

An interpolator of a constant table is evaluated by a binary search, with SciPy's own rules outside the table; where
SciPy would raise, the points are reported. The heights may be uncertain too in `interp1d`, `CubicSpline`,
`make_interp_spline`, and linear or nearest interpolation on a grid. So may the knots of an `interp1d` that is no
spline."""

SCIPY = """## SciPy's functions, distributions and matrices

Every ufunc of `scipy.special` is traced. Native code calls SciPy's own C function, so a loop stays native; `zeta`, the
spherical Bessel functions and complex results run in NumPy. Derivatives are exact for the gamma, beta and Bessel
functions, `expi`, `exp1` and `lambertw`, except by an order or a shape; the rest are central differences, good to about
seven digits.

Every family of one variable that `scipy.stats` names is traced, frozen or not, with uncertain points or parameters. A
bad parameter gives NaN. These families' `pdf`, `logpdf`, `cdf`, `sf`, `ppf` and `isf` are native code:
{families}.
Any other method or family is one vectorised call of SciPy. Your own subclasses, and classes such as `stats.Normal`, run
as solvers.

Banded, triangular and factorised systems are native code, and a matrix is factorised once, outside any loop that does
not change it. The results of `lu_factor` serve only for `lu_solve`. `expm` and `eigh` call SciPy at each point, and a
filter is a `scan`. Where SciPy would raise for a singular or indefinite matrix, the result is NaN, which a study
reports with its points.

A sparse matrix may have uncertain values in a constant pattern. It takes `+`, `-`, `*`, `/`, `@`, `multiply`, `T`,
`sum`, `diagonal`, `toarray`, conversions and slices, and assignment if the model itself made it. A system is solved as
a band if the given order of its unknowns, or the reverse Cuthill-McKee order, makes that narrow, as for a square mesh
of up to about 70 by 70 bilinear elements. Any other goes to SuperLU at each point, and the latest factors are kept, up
to about 50 MB."""


def _code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(set(names)))


def _series_methods() -> list[str]:
    own = [name for name, member in vars(series.TracedSeries).items() if inspect.isfunction(member)]
    return [
        n for n in (*own, *series.REDUCTIONS, *series.REARRANGING, *series.OPERATORS) if n[0] != "_" and n != "as_array"
    ]


def _library_rows() -> list[str]:
    for file in FORM_MODULES.values():
        importlib.import_module(f"graphuq.frontend.surface.{file}")
    by_module = defaultdict(list)
    for name in NAMED_FORMS:
        parts = name.removesuffix(".__call__").split(".")
        depth = 2 if parts[0] == "scipy" else 1
        if parts[depth].startswith("_") or (parts[1] == "sparse" and len(parts) > 3 and parts[2] != "linalg"):
            continue  # the methods of frozen distributions and of sparse matrices, which SCIPY describes
        by_module[".".join(parts[:depth])].append(".".join(parts[depth:]))
    return [f"| `{module}` | {_code(names)} |" for module, names in sorted(by_module.items()) if module != "graphuq"]


def operations_page() -> str:
    rows = [op for op in OPS.values() if op.name in UFUNCS and op.elementwise]
    by_cost = defaultdict(list)
    for op in rows:
        by_cost[op.cost(Node(op.name, (), None, (), False, None), ())[1]].append(
            op.name if hasattr(np, op.name) or not hasattr(special, op.name) else f"special.{op.name}"
        )
    composed = [n for n in UFUNCS if n not in OPS and "." not in n and (hasattr(np, n) or hasattr(special, n))]
    by_kind = defaultdict(list)
    for function, traced in FUNCTIONS.items():
        if not function.__module__.startswith("numpy"):
            continue
        traced = inspect.unwrap(traced)
        module = getattr(getattr(traced, "func", traced), "__module__", "").rpartition(".")[2]
        name = ("linalg." if "linalg" in function.__module__ else "") + function.__name__
        by_kind[KINDS.get(module, "Structure")].append(name)
    lines = [
        GENERATED,
        "# Supported operations",
        "",
        "Names are NumPy's, or those of `scipy.special`. Python's operators and the arrays' methods of the same names",
        "work too. Anything else [runs as a solver](models.md), or raises a `TraceError` with `strict=True`.",
        "",
        "## Elementwise",
        "",
        "These are rows of the op table. Their cost, in additions, is what the compiler counts as work.",
        "",
        "| Cost | Operations |",
        "|---|---|",
        *(f"| {cost:g} | {_code(names)} |" for cost, names in sorted(by_cost.items())),
        "",
        f"Written in terms of those: {_code(n if hasattr(np, n) else f'special.{n}' for n in composed)}.",
        "",
        f"Not compiled to native code, so run in NumPy: {_code(op.name for op in rows if op.llvm is None)}.",
        f"Without a SymPy form: {_code(op.name for op in rows if op.sympy is None)}.",
        "",
        "## On arrays",
        "",
        "Shifts, axes and shapes must not depend on an uncertain input.",
        "",
        "| Kind | Functions |",
        "|---|---|",
        *(f"| {kind} | {_code(names)} |" for kind, names in sorted(by_kind.items())),
        f"| Methods of ufuncs | `at`, `outer`, `accumulate`; {_code(n for n in UFUNCS if n.endswith('.reduce'))} |",
        "",
        INDEXING.format(reductions=_code(REDUCTIONS.keys() - {"quantile"}), methods=_code(_series_methods())),
        "",
        LIBRARIES.format(rows="\n".join(_library_rows())),
        "",
        SCIPY.format(families=_code(FAMILIES)),
    ]
    return "\n".join(lines) + "\n"


def _signature(function: Any, skipped: int = 0) -> str:
    parameters = list(inspect.signature(function).parameters.values())[skipped:]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def _markdown(docstring: str) -> str:
    """Turn each line of the form `names  description` into an item of a list."""

    def item(match: re.Match[str]) -> str:
        return "- " + ", ".join(f"`{name}`" for name in match[1].split(", ")) + ": "

    text = re.sub(r"\n +", " ", docstring.partition("\n\nThe execution options are")[0])  # SHARED says that once
    return re.sub(r"^(\w[\w, ]*?) {2,}", item, text, flags=re.MULTILINE)


def _members(kind: type) -> Iterator[str]:
    plain = []
    for name in dict.fromkeys(name for base in kind.__mro__ for name in vars(base)):
        member = inspect.getattr_static(kind, name)
        function = member.fget if isinstance(member, property) else getattr(member, "func", member)
        function = getattr(function, "__func__", function)
        if name.startswith("_") or name in INTERNAL or not inspect.isfunction(function):
            continue
        call = "" if isinstance(member, property | cached_property) else _signature(function, 1)
        if text := " ".join((inspect.getdoc(function) or "").split()):
            yield f"- `{name}{call}`: {text}"
        else:
            plain.append(f"`{name}{call}`")
    if plain:
        yield f"- {', '.join(plain)}"


def _entry(name: str, item: Any, callable_by_users: bool = True) -> str:
    call = f"`{name}{_signature(item)}`" if callable_by_users else ""
    text = _markdown(inspect.getdoc(item) or "")
    text = text.partition("\n\n")[0] if item is Distribution else text  # the rest is for those who write one
    has_members = inspect.isclass(item) and not {Distribution, Solver} & set(item.__mro__[1:])
    members = "\n".join(_members(item)) if has_members else ""
    return "\n\n".join(filter(None, [f"### `{name}`", call, text, members and f"Members:\n\n{members}"]))


def api_page() -> str:
    returned = {"Analysis": Analysis, "Distribution": Distribution, "Emulation": Emulation}
    returned |= {name: getattr(gq, name) for name in ("Evaluator", "Result", "Rule")}
    sections: dict[str, list[str]] = {title: [] for title in ("Models", "Inputs", "Methods", "Solvers")}
    errors = []
    for name in sorted(set(gq.__all__) - {*returned, "vv"}, key=lambda name: (name.casefold(), name)):
        item = getattr(gq, name)
        if inspect.isclass(item) and issubclass(item, BaseException):
            errors.append(f"| `{name}` | {inspect.getdoc(item)} |")
            continue
        package = item.__module__.split(".")[1]
        title = {"probability": "Inputs", "methods": "Methods", "results": "Methods", "solvers": "Solvers"}.get(package)
        sections["Solvers" if name == "external" else title or "Models"].append(_entry(name, item))
    sections["What is returned"] = [_entry(name, item, False) for name, item in sorted(returned.items())]
    sections["graphuq.vv"] = [_entry(f"vv.{name}", getattr(vv, name)) for name in sorted(vv.__all__)]
    sections["Errors"] = ["\n".join(["| Name | Meaning |", "|---|---|", *errors])]
    introduction = (
        "These names, the fields that each method's page lists, and the [command line](cli.md) keep working in every\n"
        "later release. All else is internal."
    )
    body = [f"## {title}\n\n" + "\n\n".join(entries) for title, entries in sections.items()]
    return "\n\n".join([f"{GENERATED}\n# API reference", introduction, SHARED, *body]) + "\n"


PAGES = {"operations.md": operations_page, "api.md": api_page}

if __name__ == "__main__":
    for page, write in PAGES.items():
        (DOCS / page).write_text(write(), encoding="utf-8")
