"""The value that stands for a number or an array while a model is traced."""

import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from graphuq.errors import GraphUQError, TraceError
from graphuq.frontend import refusals
from graphuq.frontend.containers import PANDAS_PRIORITY, Container, container_kind
from graphuq.frontend.objects import Symbolic
from graphuq.frontend.recording import Recording, active, current, is_caught, mistake, tracing, untraceable
from graphuq.frontend.refusals import OTHERWISE
from graphuq.ir import arrays
from graphuq.ir.builder import PLAIN_OPS
from graphuq.ir.graph import Array, Shape
from graphuq.ir.interpreter import interpret
from graphuq.ir.ops import OPS

# A compiled library may take the element out of such an array and convert it again, until its stack overflows.
MOST_CONVERSIONS = 2  # into an array of objects, of one value

FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}  # NumPy function -> its traced form
UFUNCS: dict[str, Callable[..., Any]] = {}  # "sin" or "add.reduce" -> its traced form
LIBRARY_UFUNCS: list[Callable[[np.ufunc], Any]] = []  # each gives the traced form of another ufunc, or None


def implements(*functions: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(traced_form: Callable[..., Any]) -> Callable[..., Any]:
        FUNCTIONS.update(dict.fromkeys(functions, traced_form))
        return traced_form

    return register


class Traced(Symbolic):
    """A node of the graph being recorded, with the behaviour of a NumPy array.

    Nodes never change, so assignment points the array at a new node. A view keeps its base and
    the positions that it shows, which lets writes pass through it as they do in NumPy. Writes to a long array are
    collected until it is read whole, since a node for each would copy the array.
    """

    __slots__ = ("_base", "_base_node", "_conversions", "_node", "_positions", "_scope", "_writes", "recording")
    _collects_writes = True

    def __init__(self, recording: Recording, node: int) -> None:
        self.recording = recording
        self._node = node
        self._scope = recording.scopes[-1]
        self._base: Traced | None = None
        self._conversions = 0
        self._base_node: Any = None  # the state of the base when this view last read it
        self._writes: arrays.Assignments | None = None
        self._positions: Array | None = None

    @property
    def node(self) -> int:
        base = self._base
        if base is not None and self._base_node != base._state:
            self._node, self._base_node = base._gather(self.positions), base._state
        elif self._writes is not None:
            self._node, self._writes = self._writes.read(self.recording.here(), self.positions), None
        return self._node

    @property
    def _state(self) -> tuple[int, int]:
        return self._node, len(self._writes.pieces) if self._writes else 0

    def _gather(self, table: Array) -> int:
        if self._writes is not None and (np.ndim(table) == 0 or self.size > arrays.LARGEST_SCALAR):
            return self._writes.read(self.recording.here(), table)
        return arrays.gather(self.recording.here(), self.node, table)

    @property
    def positions(self) -> Array:
        if self._positions is None:
            self._positions = arrays.positions(self.shape)
        return self._positions

    def rearranged(self, table: Any) -> "Traced":
        """Return the elements in `table`, which NumPy made from `self.positions`."""
        base = self if self._base is None else self._base
        result = Traced(self.recording, base._gather(table))
        if isinstance(table, np.ndarray) and table.ndim and base.shape and np.may_share_memory(table, self.positions):
            result._base, result._base_node, result._positions = base, base._state, table
        return result

    @property
    def shape(self) -> Shape:
        return self.recording.builder.nodes[self._node].shape

    @property
    def boolean(self) -> bool:
        return self.recording.builder.nodes[self._node].boolean

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: np.dtype(bool if self.boolean else float))
    T = property(np.transpose)
    mT = property(np.matrix_transpose)
    real = property(lambda self: self)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a traced number has no len()")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if _is_traced_key(key):
            return FUNCTIONS[operator.getitem](self, key)
        return self.rearranged(self.positions[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        base = self if self._base is None else self._base
        if base._scope is not current().scopes[-1]:
            raise untraceable(
                "A loop's body changes an array that was made outside it, but the body is traced only once.",
                "Carry the array in the loop's state.",
            )
        if _is_traced_key(key) or isinstance(value, Container):
            FUNCTIONS[operator.setitem](self, key, value)
            return
        value = lift(value).astype(self.dtype)
        builder, places = self.recording.here(), self.positions[key]
        if base._collects_writes and arrays.Assignments.suit(builder, base._node, value.node, places):
            picks = np.empty(np.shape(places), np.int64)
            picks[...] = arrays.positions(value.shape)
            base._writes = base._writes or arrays.Assignments(builder, base._node)
            base._writes.write(builder, places, value.node, picks)
            return
        slots = np.full(self.shape, -1)
        slots[key] = arrays.positions(value.shape)
        table = base.positions.copy()
        table.flat[self.positions[slots >= 0]] = base.size + slots[slots >= 0]
        base._node = arrays.assemble(builder, [base.node, value.node], table)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if name in _SCALAR_UFUNCS and out is None and not options:
            reflected = operands[0] is not self
            if (result := _on_scalars(name, self, operands[reflected - 1], reflected)) is not None:
                return result
        selected = options.pop("where", None) if out is not None else None
        result = dispatch(UFUNCS.get(name), name, ufunc if method == "__call__" else None, operands, options)
        if out is None:
            return result
        return _store(out[0], result if selected is None else apply("where", selected, result, out[0]))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}"
        return dispatch(FUNCTIONS.get(function), name, function, arguments, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """np.array([a, b]) comes here, past both protocols above, and gets an array of objects."""
        # scipy.sparse rejects objects, and making one for each entry of a mesh would take long.
        to_sparse = self.shape and str(sys._getframe(1).f_globals.get("__name__")).startswith("scipy.sparse.")
        if (dtype is not None and dtype != np.dtype(object)) or self._conversions > MOST_CONVERSIONS or to_sparse:
            return self._number().astype(dtype or float)
        self.recording.lost_booleans |= self.boolean
        if (constant := self.recording.builder.value(self.node)) is not None:
            return constant.copy()
        objects = np.empty(self.size, object)
        for i, node in enumerate(arrays.elements(self.recording.here(), self.node).ravel().tolist()):
            objects[i] = element = Traced(self.recording, node)
            element._conversions = self._conversions + 1
        return objects.reshape(self.shape)

    def known(self, refusal: tuple[str, str]) -> Array:
        """Return the value if no input affects it, and otherwise raise with this cause and remedy."""

        def refuse(*_: Any) -> Array:
            error = self.recording.latest_refusal = untraceable(*refusal)
            # NumPy itself tries a value as an index or a key, and goes on.
            if refusal not in (refusals.INTEGER, refusals.KEY) or is_caught():
                self.recording.refusal = error
            raise error

        builder = self.recording.builder
        if builder.variables[self.node]:
            value = self._on_this_path(refusal)
            return refuse() if value is None else np.array(value)
        with tracing(None):
            return np.array(interpret(builder.extract([], [self.node]), [], refuse)[0])

    def _on_this_path(self, refusal: tuple[str, str]) -> float | None:
        """A condition, an index or a key has one value on each path. A fixed float is made plain instead."""
        recording = self.recording
        if not recording.paths or self.size != 1 or recording is not active.get() or recording.is_parameter(self.node):
            return None
        if refusal is refusals.BRANCH:
            return recording.paths.decide(self.reshape(()).astype(bool).node)
        whole = refusal in (refusals.INTEGER, refusals.KEY, refusals.REPETITION) and not self.shape
        return recording.paths.whole_value(self.astype(float).node) if whole else None

    def _number(self) -> Array:
        try:
            return self.known(refusals.NUMBER)
        except TraceError:
            if sys._getframe(2).f_globals.get("__name__") not in refusals.PRINTING_SOLVERS:
                raise
            return np.zeros(self.shape)  # which ends their work; the refusal is noted, so the trace is not used

    def __bool__(self) -> bool:
        return bool(self.known(refusals.BRANCH))

    def __float__(self) -> float:
        return float(self._number())

    def __int__(self) -> int:
        return int(self.known(refusals.INTEGER))

    def __index__(self) -> int:
        value = float(self.known(refusals.INTEGER))
        if not value.is_integer():
            raise TypeError(f"{value} is not an integer")
        return int(value)

    def __hash__(self) -> int:
        return hash(self.known(refusals.KEY).item())

    def __repr__(self) -> str:
        return f"<traced {self.dtype}{list(self.shape) or ''}>"

    def __format__(self, specification: str = "") -> str:
        return UnknownText(repr(self), self.recording)

    __str__ = __format__

    def __round__(self, digits: int | None = None) -> Any:
        return FUNCTIONS[np.round](self, digits or 0)

    def __deepcopy__(self, memo: Any = None) -> "Traced":
        return Traced(self.recording, self.node)

    copy = __copy__ = __deepcopy__

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        kind = np.dtype(dtype)
        if kind not in (np.dtype(float), np.dtype(bool), np.dtype(int), np.dtype(object)):
            raise untraceable(f"A traced value cannot become {kind}.", "Keep to float64, int and bool.")
        converted = Traced(self.recording, _as_type(self.recording, self.node, "b" if kind.kind == "b" else "f"))
        return apply("trunc", converted) if kind.kind == "i" and not self.boolean else converted

    def reshape(self, *shape: Any, **options: Any) -> "Traced":
        return self.rearranged(self.positions.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "Traced":
        return self.rearranged(self.positions.transpose(*axes))

    def flatten(self, order: Any = "C") -> "Traced":
        return self.rearranged(self.positions.flatten(order))

    def fill(self, value: Any) -> None:
        self[...] = value

    # Compiled libraries call these until they get a Python number. In instrumented code they give traced values.
    def item(self, *index: Any) -> Any:
        return self.known(refusals.NUMBER).item(*index)

    def tolist(self) -> Any:
        return self.known(refusals.NUMBER).tolist()

    def __getattr__(self, name: str) -> Any:
        # Methods such as x.sum(). NumPy also computes np.sin of an object array by calling each element's .sin().
        if name in UFUNCS:
            return lambda *others: UFUNCS[name](self, *others)
        function = vars(np).get(name) if name != "sort" and hasattr(np.ndarray, name) else None
        if callable(function) and function in FUNCTIONS:
            return lambda *arguments, **options: function(self, *arguments, **options)
        raise AttributeError(f"a traced value has no attribute {name!r}")


class UnknownText(str):
    """A traced value as text. It may be printed, but not compared."""

    _recording: Recording

    def __new__(cls, shown: str, recording: Recording) -> "UnknownText":
        text = super().__new__(cls, shown)
        text._recording = recording
        return text

    def _refuse(self, *_: Any) -> Any:
        self._recording.refusal = untraceable(
            "A value that depends on an input is compared as text.", "Compare numbers."
        )
        raise self._recording.refusal

    __eq__ = __ne__ = __hash__ = __contains__ = _refuse


_TAKE_DTYPE = ("_like", "array", "full", "astype")


def _is_traced_key(key: Any) -> bool:
    if type(key) is int:
        return False
    if isinstance(key, tuple):
        return any(map(_is_traced_key, key))
    return holds_traced([key.start, key.stop, key.step] if isinstance(key, slice) else key)


def dispatch(traced_form: Any, name: str, original: Any, arguments: Any, options: dict[str, Any]) -> Any:
    if kind := container_kind([*arguments, *options.values()]):
        return kind.call(name, original, arguments, options)
    if traced_form is None and isinstance(original, np.ufunc):
        traced_form = next(filter(None, (find(original) for find in LIBRARY_UFUNCS)), None)
    if traced_form is None:
        refusal = (f"{name} cannot be traced.", OTHERWISE)
        if original is None or not any(isinstance(argument, Traced) for argument in arguments):
            raise untraceable(*refusal)
        # Read-only, so that a function which works in place fails, instead of changing a copy.
        known = [np.broadcast_to(a.known(refusal), a.shape) if isinstance(a, Traced) else a for a in arguments]
        return original(*known, **options)
    if "dtype" in options and options["dtype"] in (None, float, np.float64) and not name.endswith(_TAKE_DTYPE):
        result = dispatch(traced_form, name, original, arguments, {k: v for k, v in options.items() if k != "dtype"})
        return result if options["dtype"] is None else lift(result).astype(float)
    try:
        return traced_form(*arguments, **options)
    except TypeError as error:
        if isinstance(error, GraphUQError) or not options or "argument" not in str(error):
            raise
        raise untraceable(f"{name} cannot be traced with the options {', '.join(options)}.", OTHERWISE) from error


def _store(target: Any, result: Traced) -> Any:
    """Carry out `out=`, which is how `target += x` arrives."""
    if isinstance(target, Traced) or target.dtype == object:
        target[...] = result
        return target
    if target.dtype != result.dtype and not result.boolean:
        raise untraceable(f"An array of {target.dtype} cannot hold the result.", "Create it with dtype=float.")
    # A plain array cannot hold the result. Python rebinds the name, and any alias of the array is now stale.
    if not result.recording.promote(target):
        result.recording.stale_buffers.append(target)
    return result.rearranged(np.broadcast_to(result.positions, target.shape).copy()).astype(target.dtype)


def writable(target: Any) -> Any:
    """Return an array that a function is about to change in place, in a form that can take traced values."""
    if isinstance(target, Traced):
        return target
    if not current().promote(target):
        raise untraceable("A plain array cannot hold traced values.", "Create it inside the model, with np.zeros.")
    return lift(target)


def holds_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(holds_traced(item) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(isinstance(item, Traced) for item in value.flat)
    return isinstance(value, Traced | Container)


def lift(value: Any) -> Traced:
    """Return a number, an array, or a nest of lists of them as a traced value."""
    recording = current()
    node = _node_of(recording, value)
    return value if isinstance(value, Traced) else Traced(recording, node)


def _node_of(recording: Recording, value: Any) -> int:
    if isinstance(value, Traced):
        if value.recording is not recording:
            raise untraceable(
                "A value from another trace was used.", "Do not keep traced values in globals, attributes or caches."
            )
        return value.node
    if isinstance(value, float):
        return recording.builder.constant(value)
    if type(value) is int:
        return recording.builder.constant(float(value))
    if isinstance(value, Container):
        value.refuse("This operation")
    if holds_traced(value):
        if isinstance(value, np.ndarray):
            return FUNCTIONS[np.stack](list(value.flat)).reshape(value.shape).node
        return FUNCTIONS[np.stack](value).node
    array = np.asarray(value)
    if array.dtype == object and array.size and all(hasattr(item, "__float__") for item in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "biuf" or isinstance(value, np.ma.MaskedArray | np.matrix):
        kind = "complex number" if array.dtype.kind == "c" else type(value).__name__
        raise untraceable(
            f"A {kind} cannot be traced.", "Use real numbers and plain NumPy arrays, or tuples and dicts of them."
        )
    if any(np.may_share_memory(array, buffer) for buffer in recording.stale_buffers):
        raise untraceable(
            "This array was updated in place under another name, and a plain array cannot hold traced values.",
            "Write `total = total + x`, and use the result.",
        )
    return recording.builder.constant(array)


def _as_type(recording: Recording, node: int, kind: str) -> int:
    builder = recording.builder
    if builder.nodes[node].boolean == (kind == "b"):
        return node
    if kind == "f":
        return arrays.elementwise(builder, "to_float", (node,))
    return arrays.elementwise(builder, "not_equal", (node, builder.constant(0.0)))


_NUMBERS = frozenset({float, int, np.float64})
_SCALAR_UFUNCS = PLAIN_OPS & vars(np).keys()


def _on_scalars(op: str, value: Traced, other: Any, reflected: bool = False) -> Traced | None:
    """The fast path of `apply`. Return None unless `value` is an uncertain float, and `other` one too or a number.

    An operation with one operand has `value` twice. The caller's caller must be the code that asks for the operation.
    """
    recording = value.recording
    builder, first = recording.builder, value._node
    node = builder.nodes[first]  # its op, shape and boolean are read by position, which is faster
    if node[3] or node[4] or node[0] == "constant" or recording is not active.get() or type(value) is not Traced:
        return None
    if type(other) is Traced:
        if other.recording is not recording:
            return None
        node = builder.nodes[last := other._node]
        if node[3] or node[4] or node[0] == "constant":
            return None
    elif type(other) in _NUMBERS and other != 1:
        last = builder.floats.get(other) or builder.constant(float(other))
    else:
        return None
    if reflected:
        first, last = last, first
    return Traced(recording, builder.add_scalar(op, first, last, recording.site_of(op, sys._getframe(2))))


def apply(op: str, *operands: Any) -> Traced:
    """Record an elementwise operation, converting its operands to the types that it takes."""
    plain = op in PLAIN_OPS and type(operands[0]) is Traced
    if plain and (result := _on_scalars(op, operands[0], operands[-1])) is not None:
        return result
    recording = current()
    nodes = [_node_of(recording, operand) for operand in operands]
    builder, kinds = recording.here(), OPS[op].types
    if kinds[-1] == "a":
        kinds = kinds.replace("a", "b" if all(builder.nodes[node].boolean for node in nodes[1:]) else "f")
    typed = tuple([_as_type(recording, node, kind) for node, kind in zip(nodes, kinds, strict=False)])
    return Traced(recording, arrays.elementwise(builder, op, typed))


def record(build: Callable[..., int], *arguments: Any) -> Traced:
    """Call a function of a Builder, with the nodes of the traced arguments."""
    recording = current()
    nodes = [argument.node if isinstance(argument, Traced) else argument for argument in arguments]
    return Traced(recording, build(recording.here(), *nodes))


def _repeated(items: Any, count: Traced) -> Any:
    count.known(refusals.REPETITION)
    return items * count.__index__()


_ORDINARY = frozenset({Traced, float, int, np.float64})  # operands that no container claims


def _define_operators() -> None:
    setattr(Traced, "__pandas_priority__", PANDAS_PRIORITY)  # noqa: B010

    def define(method: str, ufunc: str, reflect: bool) -> None:
        plain = ufunc in PLAIN_OPS

        def forward(self: Traced, *other: Any) -> Any:
            if plain and (result := _on_scalars(ufunc, self, other[0] if other else self)) is not None:
                return result
            squares = ufunc == "power" and type(other[0]) in _NUMBERS and other[0] == 2
            if squares and (result := _on_scalars("square", self, self)) is not None:
                return result
            if other and (other[0] is None or isinstance(other[0], str)):
                if other[0] is not None and self.recording.builder.variables[self.node] & self.recording.discrete:
                    raise mistake(*refusals.CATEGORY)
                return NotImplemented
            return _repeated(other[0], self) if repeats(self, *other) else compute(self, *other)

        def reflected(self: Traced, other: Any) -> Any:
            if plain and (result := _on_scalars(ufunc, self, other, True)) is not None:
                return result
            return _repeated(other, self) if repeats(self, other) else compute(other, self)

        def compute(*operands: Any) -> Any:
            kind = None if _ORDINARY.issuperset(map(type, operands)) else container_kind(operands)
            return kind.call(ufunc, getattr(np, ufunc), operands, {}) if kind else UFUNCS[ufunc](*operands)

        def repeats(self: Traced, other: Any = None) -> bool:
            return method == "mul" and isinstance(other, list | tuple) and not self.shape

        def in_place(self: Traced, other: Any) -> Any:
            # A number is rebound, as a float would be; an array changes under all its names.
            if plain and (result := _on_scalars(ufunc, self, other)) is not None:
                return result
            result = compute(self, other)
            if self.shape and isinstance(result, Container):
                return result.update(self, result)
            return _store(self, result) if self.shape else result

        setattr(Traced, f"__{method}__", forward)
        if reflect:
            setattr(Traced, f"__r{method}__", reflected)
            setattr(Traced, f"__i{method}__", in_place)

    arithmetic = "add:add sub:subtract mul:multiply truediv:divide floordiv:floor_divide mod:remainder pow:power "
    arithmetic += "matmul:matmul divmod:divmod and:bitwise_and or:bitwise_or xor:bitwise_xor"
    others = "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal neg:negative pos:positive "
    others += "abs:absolute invert:invert floor:floor ceil:ceil trunc:trunc"
    for pairs, reflect in ((arithmetic, True), (others, False)):
        for pair in pairs.split():
            method, ufunc = pair.split(":")
            define(method, ufunc, reflect)


_define_operators()
