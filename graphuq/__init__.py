"""A compiler for uncertainty quantification."""

import importlib
from typing import TYPE_CHECKING

from graphuq.compiler.analysis import analyze
from graphuq.compiler.evaluator import Evaluator, compile
from graphuq.errors import (
    ConvergenceError,
    EvaluationError,
    GraphUQError,
    GraphUQWarning,
    InputError,
    LimitError,
    NotComputedError,
    PendingError,
    SolverError,
    TraceError,
)
from graphuq.frontend.control import scan, while_loop
from graphuq.frontend.external import external
from graphuq.frontend.implicit import fixed_point, solve
from graphuq.frontend.model import Model, model
from graphuq.frontend.odes import ode
from graphuq.limits import limits
from graphuq.methods.chaos.nipc import nipc
from graphuq.probability import (
    Beta,
    Discrete,
    Empirical,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    Triangular,
    Truncated,
    Uniform,
    Weibull,
)
from graphuq.probability.fidelity import Fidelity
from graphuq.progress import quiet
from graphuq.quadrature.rule import Rule, rule
from graphuq.results.result import Result, load
from graphuq.solvers.command import Command
from graphuq.solvers.finished import drop_runs, export_runs
from graphuq.solvers.offline import Offline, export_pending, import_results
from graphuq.solvers.server import UMBridge
from graphuq.version import __version__ as __version__

__all__ = [
    "Beta",
    "Command",
    "ConvergenceError",
    "Discrete",
    "Empirical",
    "EvaluationError",
    "Evaluator",
    "Exponential",
    "Fidelity",
    "Gamma",
    "GraphUQError",
    "GraphUQWarning",
    "Gumbel",
    "InputError",
    "LimitError",
    "LogNormal",
    "Model",
    "Normal",
    "NotComputedError",
    "Offline",
    "PendingError",
    "Result",
    "Rule",
    "SolverError",
    "TraceError",
    "Triangular",
    "Truncated",
    "UMBridge",
    "Uniform",
    "Weibull",
    "allocate",
    "analyze",
    "compile",
    "drop_runs",
    "emulate",
    "export_pending",
    "export_runs",
    "external",
    "fit_pce",
    "fixed_point",
    "hdmr",
    "import_results",
    "limits",
    "linearize",
    "load",
    "mfmc",
    "misc",
    "model",
    "monte_carlo",
    "nipc",
    "ode",
    "optimize",
    "quiet",
    "rank_indices",
    "reliability",
    "rule",
    "scan",
    "solve",
    "sparse_grid",
    "study",
    "uncertainty_factor",
    "vv",
    "while_loop",
]

if TYPE_CHECKING:
    from graphuq import vv
    from graphuq.methods.automatic import study
    from graphuq.methods.collocation import misc, sparse_grid
    from graphuq.methods.emulation import emulate
    from graphuq.methods.optimization import optimize
    from graphuq.methods.regression import fit_pce, hdmr
    from graphuq.methods.reliability import reliability
    from graphuq.methods.sampling import allocate, linearize, mfmc, monte_carlo, rank_indices, uncertainty_factor
else:
    # These are imported when they are first used, which keeps `import graphuq` quick.
    _LAZY = {
        "methods.automatic": ("study",),
        "methods.collocation": ("misc", "sparse_grid"),
        "methods.emulation": ("emulate",),
        "methods.optimization": ("optimize",),
        "methods.regression": ("fit_pce", "hdmr"),
        "methods.reliability": ("reliability",),
        "methods.sampling": ("allocate", "linearize", "mfmc", "monte_carlo", "rank_indices", "uncertainty_factor"),
    }

    def __getattr__(name: str) -> object:
        for module, names in _LAZY.items():
            if name in names:
                return getattr(importlib.import_module(f"graphuq.{module}"), name)
        if name == "vv":
            return importlib.import_module("graphuq.vv")
        raise AttributeError(f"module 'graphuq' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
