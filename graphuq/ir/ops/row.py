"""What a row of the op table holds. No field has a default, so a new op cannot be taken for free or for smooth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, Flag, IntEnum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from graphuq.ir.graph import FrozenArray, Node, Shape
from graphuq.ir.ops import array_functions

# Objects of the native back end, which lies above this package: see backends/native/emitter.py and lowering.py.
Emitter: TypeAlias = Any
Lowering: TypeAlias = Any
Value: TypeAlias = Any
# Objects of the front end, on which derivative rules are written as NumPy code: see frontend/differentiation/site.py.
Site: TypeAlias = Any
Traced: TypeAlias = Any
Index = int | str  # a number, or the name of an i64
Elements = Callable[[Index], Value]  # an array: emits the code for the element at a flat position


class ShapeError(ValueError):
    """An operation does not take operands of these shapes."""


class Smoothness(IntEnum):
    """From best to worst for polynomial methods. An operation with a body is at least as rough as its row says."""

    SMOOTH = 0
    UNKNOWN = 1  # the graph cannot see into it
    KINK = 2
    JUMP = 3


class Trait(Flag):
    """Facts that allow an optimisation, or call for care."""

    NONE = 0
    ELEMENTWISE = auto()
    COMMUTATIVE = auto()
    LINEAR = auto()  # in all its operands together
    BILINEAR = auto()  # in its first operand, and in its last
    BLAS = auto()  # its NumPy form may start threads of its own
    SELECTS = auto()  # it may ignore some of its operands' elements, which may then be NaN
    READS_ONCE = auto()  # its loops read each element of an operand once, so that operand need not be stored


class BuiltIn(Enum):
    STRUCTURAL = "part of a graph's structure, which the back ends, the interpreter and differentiation each handle"


class Printed(NamedTuple):
    """The NumPy form of an operation that its node's parameter defines."""

    # From the node, its operands, their source, and a function that names a table.
    source: Callable[[Node, Sequence[Node], Sequence[str], Callable[[FrozenArray], str]], str]
    at_point: Callable[[Node], Callable[..., Any]]


class Loops(NamedTuple):
    """The LLVM form of an array operation. Every lane runs its own copy, so choices are made by selection."""

    emit: Callable[[Lowering, Node, Sequence[Node], Sequence[Elements]], Elements]
    fits: Callable[[Node, Sequence[Node]], bool] = lambda node, operands: True  # at other sizes it runs in NumPy


class Derivative(NamedTuple):
    """The derivative of an array operation. An operand that is not being differentiated has the tangent None."""

    forward: Callable[..., Traced]  # from the site and a tangent for each operand, the result's tangent
    # From the site and the result's cotangent, one for each operand. Without it, `forward` is transposed.
    reverse: Callable[[Site, Traced], Sequence[Any]] | None = None


class Scattered(NamedTuple):
    """A cotangent that is zero but for some values, which are added at the flat positions in a table."""

    table: Any
    values: Traced


# The derivative of an operation that acts element by element. For each operand it has None for zero, or source in
# which {y} is the result. A boolean stands for 1 or 0. The source may call chain(a, b).
Partials = tuple[str | None, ...]
PIECEWISE_CONSTANT: Partials = ()


@dataclass(frozen=True)
class Op:
    """
    types       operands:result, each f(loat), b(oolean) or a(ny, all alike). `*` is any operands, `a*` alike ones.
    shape       From the operands and the parameter. It raises ShapeError for what the operation does not take.
    cost        From the node and its operands: the operations counted, and the work in additions.
    numpy       Python source in which {0}, {1} and {2} stand for the operands, which have leading grid axes.
    llvm        An instruction, an `llvm.` intrinsic, a `libm.` function, or a function that composes other rows;
                `Loops` for an array operation; None to run it in NumPy.
    sympy       Source in SymPy's namespace, or a function of the node and arrays of expressions; None if it has none.
    failure     What it means if it is the first to give NaN; None if a guard on its operands is the remedy.
    derivative  `Partials` or a `Derivative`. Where the operation has a kink, it is the derivative on one side.
    """

    name: str
    types: str
    shape: Callable[[Sequence[Node], Any], Shape]
    cost: Callable[[Node, Sequence[Node]], tuple[float, float]]
    smoothness: Smoothness
    traits: Trait
    numpy: str | Printed | BuiltIn
    llvm: str | Callable[..., Value] | Loops | BuiltIn | None
    sympy: str | Callable[[Node, Sequence[Any]], Any] | BuiltIn | None
    failure: str | None
    derivative: Derivative | Partials | BuiltIn

    @cached_property
    def elementwise(self) -> bool:
        return Trait.ELEMENTWISE in self.traits

    @cached_property
    def commutative(self) -> bool:
        return Trait.COMMUTATIVE in self.traits

    @cached_property
    def uses_blas(self) -> bool:
        return Trait.BLAS in self.traits

    @cached_property
    def structural(self) -> bool:
        return self.numpy is BuiltIn.STRUCTURAL

    @cached_property
    def arity(self) -> int:
        return self.types.index(":")

    @cached_property
    def function(self) -> Callable[..., Any]:
        """The NumPy source as a callable, so that folding and generated code cannot disagree."""
        if not isinstance(self.numpy, str):
            raise TypeError(f"{self.name} is not a function of its operands alone")
        arguments = "abcdef"[: self.arity]
        return eval(f"lambda {', '.join(arguments)}: {self.numpy.format(*arguments)}", namespace(self.numpy))

    @cached_property
    def symbolic(self) -> np.ufunc:
        """The SymPy source as a ufunc on arrays of expressions."""
        import sympy

        arguments = "abcdef"[: self.arity]
        source = f"lambda {', '.join(arguments)}: {str(self.sympy).format(*arguments)}"
        return np.frompyfunc(eval(source, dict(vars(sympy))), self.arity, 1)

    def at_point(self, node: Node) -> Callable[..., Any]:
        """Return a node of this operation as a function of its operands' values."""
        return self.numpy.at_point(node) if isinstance(self.numpy, Printed) else self.function


def namespace(source: str) -> dict[str, Any]:
    """Return the globals that NumPy forms need. SciPy is slow to import, so only where `source` uses it."""
    names = {**vars(array_functions), "np": np}
    if "special." in source:
        from scipy import special

        names["special"] = special
    return names


def calling(function: Callable[..., Any], arguments: Callable[[Any], Sequence[Any]]) -> Printed:
    """Return the form that calls an array function with the operands, and then with arguments from the parameter."""

    def source(node: Node, sources: Sequence[Node], operands: Sequence[str], name: Any) -> str:
        texts = [name(item) if isinstance(item, FrozenArray) else repr(item) for item in arguments(node.parameter)]
        return f"{function.__name__}({', '.join([*operands, *texts])})"

    def at_point(node: Node) -> Callable[..., Any]:
        fixed = [item.values if isinstance(item, FrozenArray) else item for item in arguments(node.parameter)]
        return lambda *operands: function(*operands, *fixed)

    return Printed(source, at_point)


def free(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    """The cost of an operation that only moves values."""
    return 0, 0


def expect(holds: Any, what: str) -> None:
    if not holds:
        raise ShapeError(what)
