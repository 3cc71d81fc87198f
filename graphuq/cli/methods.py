"""The methods of `graphuq run`, and their options. An option has the name of the argument that it stands for."""

import argparse
import inspect
from collections.abc import Callable
from enum import Enum, auto
from operator import attrgetter
from typing import Any

import graphuq
from graphuq.backends.code import BACKENDS
from graphuq.cli import values
from graphuq.display import listing


class Takes(Enum):
    """What a method works on."""

    MODEL = auto()
    HIERARCHY = auto()  # one model or several
    TABLE = auto()  # of runs; a model is optional, and only names the input columns
    INPUTS_AND_TABLE = auto()  # a model's distributions, and a table of its runs


METHODS = dict.fromkeys(("study", "nipc", "sparse_grid", "misc", "monte_carlo"), Takes.MODEL)
METHODS |= {"mfmc": Takes.HIERARCHY, "hdmr": Takes.MODEL, "optimize": Takes.MODEL, "reliability": Takes.MODEL}
METHODS |= {"fit_pce": Takes.INPUTS_AND_TABLE, "rank_indices": Takes.TABLE}
METHODS |= dict.fromkeys(("vv.converge", "vv.metamodel", "vv.point_collocation", "vv.integrate"), Takes.MODEL)
WITH_EXPANSION = ("nipc", "sparse_grid", "misc", "hdmr", "fit_pce", "vv.point_collocation")  # grouped afterwards
FLAG = argparse.BooleanOptionalAction

# For each option: the parser of its value or its choices, its metavar, and its help.
OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "level": (values.level, "K", "the level of the rule or grid; for nipc also NAME=K,NAME=K"),
    "rtol": (float, "R", "the relative tolerance"),
    "budget": (values.number, "B", "the most runs, or the most work in the unit of the costs"),
    "seconds": (float, "S", "about the longest that the study may take"),
    "structure": (values.structure, "S", 'auto, full, designed, sparsity, or groups as "a,b;c"'),
    "factorize": (FLAG, None, "integrate without the grid (default: when it is cheaper)"),
    "gradient": (values.names, "NAME,...", "fixed inputs by which to differentiate the mean and std"),
    "design": (values.ranges, "NAME=LOW:HIGH,...", "the fixed inputs to choose, with their bounds"),
    "minimize": (str, "FUNCTION", "a function of the statistics, by its name in the model's file"),
    "subject_to": (values.names, "FUNCTION,...", "such functions that must not be negative"),
    "max_steps": (values.whole, "N", "the most steps of the optimiser"),
    "below": (values.by_name, "Y", "failure is an output below this; also OUTPUT=Y,OUTPUT=Y, or --below=-1e-3"),
    "above": (values.by_name, "Y", "failure is an output above this; likewise"),
    "output": (str, "NAME", "the output that these concern"),
    "cov": (float, "C", "the coefficient of variation of the probability"),
    "cost": (str, "FUNCTION", "a function of the Fidelity values, by its name in the model's file"),
    "kappa": (float, "K", "the weight of the mean against the variance"),
    "samples": (values.whole, "N", "the number of points"),
    "sampling": (str, "DESIGN", "random, lhs or sobol"),
    "sensitivity": (values.name, "KIND", "pick_freeze or rank"),
    "groups": (values.groups, "G", 'Sobol indices of groups of inputs, as "wing=span,chord;a_vector"'),
    "replicates": (values.whole, "N", "independent Latin hypercubes or Sobol sets"),
    "costs": (values.costs, "C,C,...", "the cost of a run of each model, or a function as for --cost"),
    "estimator": (("mfmc", "mlblue"), None, "mlblue also uses the correlations among cheap models"),
    "pilot": (values.whole, "N", "points at which every model runs"),
    "correlations": (values.numbers, "R,R,...", "known correlations with the first model"),
    "stds": (values.numbers, "S,S,...", "known standard deviations"),
    "box": (values.ranges, "NAME=LOW:HIGH,...", "wider ranges to fit on"),
    "noise": (values.by_name, "E", "the largest error of a run; also OUTPUT=E,OUTPUT=E"),
    "validation": (values.whole, "N", "runs in the validation set"),
    "max_degree": (values.whole, "N", "the highest degree of one input"),
    "threshold": (float, "T", "the share of the spread that counts as zero"),
    "nodes": (values.whole_or_name, "N", "for hdmr, values per input in a fixed design; for a sparse grid, leja"),
    "x": (str, "TABLE", "a table of existing runs"),
    "y": (values.names, "COLUMN,...", "its outputs"),
    "inputs": (values.names, "COLUMN,...", "its inputs, where there is no model"),
    "decimal": ((".", ","), None, "its decimal mark, where the numbers leave it open"),
    "skip_failed": (FLAG, None, "leave out runs that fail, or whose output is no finite number"),
    "degree": (values.whole, "N", "the highest total degree"),
    "sparse": (FLAG, None, "choose the terms (default: unless --degree is given)"),
    "bayesian": (FLAG, None, "give every term a Gaussian prior (default: if that validates better)"),
    "kind": (values.name, "KIND", "polynomial, power_law or ls_svm"),
    "runs": (values.sizes, "N", "runs to fit; also N,N,N"),
    "gamma": (float, "G", "the regularisation of an LS-SVM"),
    "checks": (values.whole, "N", "further runs that test the fit"),
    "fit_rtol": (float, "R", "the tolerance on the fitting error"),
    "std_rtol": (float, "R", "the tolerance on the spread"),
    "cdf_tol": (float, "T", "the tolerance on the distribution function"),
    "strict": (FLAG, None, "how literally convergence is judged"),
    "start": (values.whole, "N", "the first sample's size"),
    "families": (values.names, "NAME,...", "distributions to test"),
    "points": (values.level, "N", "points per input; also NAME=N,NAME=N"),
    "rule": (str, "RULE", "gauss, trapezoidal or simpson"),
    "seed": (values.whole, "N", "of all random choices (default: 0)"),
    "backend": (BACKENDS, None, "default: auto"),
    "threads": (values.whole, "N", "default: one per core"),
    "store": (str, "FILE", "a SQLite file in which solvers' results are kept and found again"),
    "workers": (values.whole, "N", "run solvers on N local processes"),
    "scheduler": (str, "ADDRESS", "run solvers and large grids on this Dask cluster"),
}


def function_of(method: str) -> Callable[..., Any]:
    return attrgetter(method)(graphuq)


def options_of(method: str) -> dict[str, bool]:
    """Return the options that a method takes, and whether each is required."""
    parameters = inspect.signature(function_of(method)).parameters
    found = {name: p.default is p.empty for name, p in parameters.items() if name in OPTIONS}
    if METHODS[method] is Takes.INPUTS_AND_TABLE:
        del found["inputs"]
        found["decimal"] = False
    found |= {"groups": False} if method in WITH_EXPANSION else {}
    return found | ({"scheduler": False} if "executor" in parameters else {})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def method_named(text: str) -> str:
    """Dashes may replace underscores, and the prefix vv may be left out."""
    name = text.replace("-", "_")
    return f"vv.{name}" if f"vv.{name}" in METHODS else name


def add_options(parser: argparse.ArgumentParser, only: str | None = None) -> None:
    """Add the options of all methods and the choice among them, or the options of `only` one."""
    if only:
        parser.set_defaults(method=only, **dict.fromkeys(OPTIONS))
    else:
        text = f"{', '.join(METHODS)} (default: nipc)"
        parser.add_argument("--method", type=method_named, choices=METHODS, default="nipc", metavar="METHOD", help=text)
    taken = {method: options_of(method) for method in METHODS}
    group = parser.add_argument_group(
        "options of the methods", "They have the names and defaults that they have in Python."
    )
    parallel = group.add_mutually_exclusive_group()
    for name, (reader, metavar, text) in OPTIONS.items():
        users = [method for method in METHODS if name in taken[method]]
        if only and only not in users:
            continue
        kind = "action" if reader is FLAG else "choices" if isinstance(reader, tuple) else "type"
        keywords: dict[str, Any] = {kind: reader, "help": text + f" [{listing(users)}]" * (len(users) < 9 and not only)}
        keywords |= {"metavar": metavar} if metavar else {}
        spellings = dict.fromkeys([flag(name), f"--{name}"])
        section = parallel if name in ("workers", "scheduler") else group
        section.add_argument(*spellings, dest=name, **keywords)


def add_groups(parser: argparse.ArgumentParser) -> None:
    reader, metavar, text = OPTIONS["groups"]
    parser.add_argument("--groups", type=reader, metavar=metavar, help=text)


def given_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the method's options that were given. One that it does not take is an error, never ignored."""
    given = {name: value for name in OPTIONS if (value := getattr(options, name)) is not None}
    taken = options_of(options.method)
    for name in given.keys() - taken.keys():
        users = [method for method in METHODS if name in options_of(method)]
        options.refuse(
            f"{options.method} does not take {flag(name)}. Drop it, or choose --method {' or '.join(users)}."
        )
    if missing := [flag(name) for name, required in taken.items() if required and name not in given]:
        options.refuse(f"{options.method} needs {' and '.join(missing)}.")
    return given
