"""SciPy's vectorised functions: those of scipy.special, and the methods of scipy.stats's distributions.

The parameter names the function. Each operand is a number, or has the shape of the result.
"""

import ctypes
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from graphuq.ir.graph import Node, Shape
from graphuq.ir.ops.row import Elements, Loops, Lowering, Op, Printed, Smoothness, Trait, Value, expect, namespace
from graphuq.ir.ops.special_derivatives import VECTORISED

# Additions for one element. Timed on moderate arguments, SciPy's functions take about 25, 150 or over 1,000 ns.
QUICK, ORDINARY, ITERATIVE = 100, 600, 5000
_QUICK = re.compile(r"r?gamma|psi|[jy][01]|erf.*|ellip[ke]|dawsn|fresnel|sici|exprel|xlog.*|.*entr|.*boxcox.*|.*dg")
_ITERATIVE = re.compile(r".*inc+inv|.*tri.*|.*struve|mathieu.*|(obl|pro)_.*|pb..|bdtr.*|nctdtr")

# fmt: off
_SYMPY = {
    "gamma": "gamma({0})", "rgamma": "1 / gamma({0})", "psi": "digamma({0})", "beta": "beta({0}, {1})",
    "betaln": "log(Abs(beta({0}, {1})))", "betainc": "betainc_regularized({0}, {1}, 0, {2})",
    "gammainc": "lowergamma({0}, {1}) / gamma({0})", "gammaincc": "uppergamma({0}, {1}) / gamma({0})",
    "jv": "besselj({0}, {1})", "yv": "bessely({0}, {1})", "yn": "bessely({0}, {1})",
    "iv": "besseli({0}, {1})", "kv": "besselk({0}, {1})", "kn": "besselk({0}, {1})",
    **{f"{kind}{order}": f"bessel{kind}({order}, {{0}})" for kind in "jyik" for order in (0, 1)},
    "expi": "Ei({0})", "exp1": "E1({0})", "expn": "expint({0}, {1})", "lambertw": "LambertW({0}, {1})",
    "erfi": "erfi({0})", "erfinv": "erfinv({0})", "erfcinv": "erfinv(1 - {0})", "erfcx": "exp({0}**2) * erfc({0})",
    "ellipk": "elliptic_k({0})", "ellipe": "elliptic_e({0})",
}
# fmt: on


class Special(NamedTuple):
    """The parameter of a `special` node."""

    name: str  # in scipy.special
    integers: tuple[int, ...] = ()  # the operands that it takes as integers, which selects another algorithm
    output: int | None = None  # of a function that has several
    part: str = ""  # "real" or "imag", of a complex result

    @property
    def label(self) -> str:
        return self.name

    def exists(self) -> bool:
        """Tell whether the name is that of a ufunc, or of a public wrapper of one."""
        from scipy import special

        wraps = re.fullmatch(r"zeta|lambertw|spherical_[jyik]n", self.name)
        return bool(wraps) or isinstance(getattr(special, self.name, None), np.ufunc)

    def source(self, operands: Sequence[str]) -> str:
        arguments = ", ".join(f"np.intp({text})" if i in self.integers else text for i, text in enumerate(operands))
        picked = "" if self.output is None else f"[{self.output}]"
        return f"special.{self.name}({arguments}){picked}" + f".{self.part}" * bool(self.part)


class Method(NamedTuple):
    """The parameter of a `distribution` node. The operands are the method's positional arguments."""

    family: str  # in scipy.stats
    name: str
    stepwise: tuple[int, ...] = ()  # the operands in which it is piecewise constant

    @property
    def label(self) -> str:
        return f"{self.family}.{self.name}"

    def exists(self) -> bool:
        from scipy import stats

        family = getattr(stats, self.family, None)
        return isinstance(family, stats.rv_continuous | stats.rv_discrete) and hasattr(family, self.name)

    def source(self, operands: Sequence[str]) -> str:
        return f"scipy_distribution({self.family!r}).{self.name}({', '.join(operands)})"


def _shape(operands: Sequence[Node], parameter: Any) -> Shape:
    shapes = {operand.shape for operand in operands} - {()}
    expect(len(shapes) <= 1, f"the operands have the different shapes {sorted(shapes)}")
    return shapes.pop() if shapes else ()


def _source(node: Node, sources: Sequence[Node], operands: Sequence[str], name: Any) -> str:
    axes = f"[...{', None' * len(node.shape)}]"
    padded = [
        f"({text}){axes}" if source.shape != node.shape and source.op != "constant" else text
        for source, text in zip(sources, operands, strict=True)
    ]
    return node.parameter.source(padded)


def _at_point(node: Node) -> Callable[..., Any]:
    return _function(node.parameter, len(node.operands))


@cache
def _function(parameter: Special | Method, arity: int) -> Callable[..., Any]:
    names = [f"x{position}" for position in range(arity)]
    source = f"lambda {', '.join(names)}: {parameter.source(names)}"
    return eval(source, namespace(source))


def _cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    name = node.parameter.name
    work = QUICK if _QUICK.fullmatch(name) else ITERATIVE if _ITERATIVE.fullmatch(name) else ORDINARY
    return node.size, node.size * work


def _method_cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    return node.size, node.size * (ITERATIVE if node.parameter.name in ("ppf", "isf", "median") else ORDINARY)


def _sympy(node: Node, operands: Sequence[Any]) -> Any:
    import sympy

    if (form := _SYMPY.get(node.parameter.name)) is None:
        return None
    names = "abc"[: len(operands)]
    wrapper = {"": "", "real": "re", "imag": "im"}[node.parameter.part]
    function = eval(f"lambda {', '.join(names)}: {wrapper}({form.format(*names)})", dict(vars(sympy)))
    return np.frompyfunc(function, len(names), 1)(*operands)


class _EntryPoint(NamedTuple):
    """A C function of scipy.special.cython_special, SciPy's public interface for compiled code."""

    address: int
    outputs: int  # the results that it writes through pointers; 0 if it returns one


@cache
def _entry_point(function: Special, arity: int) -> _EntryPoint | None:
    """Find the function by its C signature, which Cython stores as the name of its capsule."""
    from scipy.special import cython_special

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    arguments = ", ".join("Py_ssize_t" if i in function.integers else "double" for i in range(arity))
    wanted = re.compile(rf"double \({arguments}, int __pyx_skip_dispatch\)|void \({arguments}(, double \*)+\)")
    for symbol, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{function.name}", symbol) and not function.part:
            signature = name_of(capsule)
            if wanted.fullmatch(signature.decode()):
                address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
                return _EntryPoint(address, signature.count(b"*"))
    return None


def _wrapper(name: str, function: Special, arity: int, outputs: int) -> str:
    """Return an LLVM function of doubles that calls the entry point, whose symbol is `name` and ".c"."""
    size_type = f"i{8 * ctypes.sizeof(ctypes.c_ssize_t)}"
    lines = [f"%n{i} = fptosi double %x{i} to {size_type}" for i in function.integers]
    lines += [f"%out{i} = alloca double" for i in range(outputs)]
    arguments = [f"{size_type} %n{i}" if i in function.integers else f"double %x{i}" for i in range(arity)]
    arguments += [f"ptr %out{i}" for i in range(outputs)] or ["i32 0"]
    callee = f"{'void' if outputs else 'double'} @{name}.c"
    call = f"call {callee}({', '.join(arguments)})"
    lines += [call, f"%y = load double, ptr %out{function.output}"] if outputs else [f"%y = {call}"]
    return "\n".join(
        [
            f"declare {callee}({', '.join(argument.split()[0] for argument in arguments)}) nounwind",
            f"define internal double @{name}({', '.join(f'double %x{i}' for i in range(arity))}) nounwind {{",
            *(f"  {line}" for line in (*lines, "ret double %y")),
            "}",
        ]
    )


def _loops(code: Lowering, node: Node, sources: Sequence[Node], operands: Sequence[Elements]) -> Elements:
    emit, function, arity = code.emit, node.parameter, len(operands)
    entry = _entry_point(function, arity)
    assert entry is not None
    name = ".".join(map(str, ["special", function.name, *function.integers, f"out{function.output or 0}"]))
    emit.link(f"{name}.c", entry.address)
    emit.declarations[name] = _wrapper(name, function, arity, entry.outputs)

    def call(lane: list[str]) -> str:
        return emit.call(name, "double", ", ".join(f"double {scalar}" for scalar in lane), ())

    def element(index: Any) -> Value:
        return emit.lane_by_lane(call, [operand(index) for operand in operands])

    return element


# fmt: off
ROWS = [
    Op("special", "*:f", _shape, _cost, Smoothness.SMOOTH, Trait.NONE, numpy=Printed(_source, _at_point),
       llvm=Loops(_loops, lambda node, operands: _entry_point(node.parameter, len(operands)) is not None),
       sympy=_sympy, failure=None, derivative=VECTORISED),
    Op("distribution", "*:f", _shape, _method_cost, Smoothness.UNKNOWN, Trait.NONE, numpy=Printed(_source, _at_point),
       llvm=None, sympy=None, derivative=VECTORISED,
       failure="Check the distribution's parameters there, and that a probability is in [0, 1]."),
]
# fmt: on
