"""Why a traced value cannot be had as a plain one, each with its remedy."""

import sys
from types import FrameType

OTHERWISE = "Write it with supported NumPy operations, or wrap the call with graphuq.external."
LOOK_UP = "np.interp(i, np.arange(len(table)), table)"

BRANCH = (
    "Python needs True or False here (for if, while, and, or, max or min), but the value depends on an input.",
    "Use np.where(condition, a, b), np.maximum, np.minimum, & and |, or graphuq.while_loop. "
    "If the test is inside a library's function, wrap that with graphuq.external.",
)
NUMBER = (
    "A plain number is needed here (by float(), the math module, a plain array or a library), "
    "but the value depends on an input.",
    "Use NumPy's functions (np.sin for math.sin), build arrays with np.stack or "
    "np.zeros_like(x, shape=n, dtype=float), or wrap the call with graphuq.external.",
)
INTEGER = (
    "An index, a mask or a Python integer is needed here, but the value depends on an input or on a loop's step.",
    f"Use np.where, np.select or np.floor: for table[i], {LOOK_UP}; for a delay or a length, a mask such as "
    "np.where(years >= delay, x, 0). In a scan, pass the array as xs instead of indexing it.",
)
KEY = (
    "A value that depends on an input is used as a key, of a dict, a set or a cache.",
    "Use np.select or np.interp for a look-up, and remove caches from the model's functions.",
)
REPETITION = (
    "A list times a number repeats the list, but its length cannot depend on an input.",
    "To scale its elements, make it an np.array. For a delay or a length, use a mask: np.where(years >= delay, x, 0).",
)
CATEGORY = (
    "A discrete input is compared with text, but its values are numbers, so they would never be equal.",
    "Compare it with the number of the category, as in scenario == 2.",
)
EXTERNAL_RESULT = (
    "An external gives nothing but numbers, of the shape= that it declares. Wrap a function of your own that returns "
    "what you need, as in graphuq.external(curve, shape=100)."
)
# Their compiled code prints the traceback of an error in converting a callback's result.
PRINTING_SOLVERS = ("scipy.optimize._minpack_py", "scipy.integrate._odepack_py", "scipy.integrate._ode")
_LIBRARIES = {
    "scipy.optimize": "SciPy's solvers cannot be traced. For a root, use graphuq.solve(residual, guess). Otherwise put "
    "the call in a function of your own, and wrap that with graphuq.external.",
    "scipy.integrate": "SciPy's integrators cannot be traced. For an ODE, use graphuq.ode(rates, state, times). "
    "Otherwise put the call in a function of your own that returns an array, and wrap that: "
    "graphuq.external(curve, shape=100).",
}


def solver_remedy(module: str) -> str | None:
    return _LIBRARIES.get(".".join(module.split(".")[:2]))


def library_remedy() -> str | None:
    """Return the remedy for the library that the model is in, where there is a better one than the general."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and (module := str(frame.f_globals.get("__name__"))) != "graphuq.frontend.tracer":
        if remedy := solver_remedy(module):
            return remedy
        frame = frame.f_back
    return None
