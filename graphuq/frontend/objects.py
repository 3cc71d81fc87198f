"""Looks into the objects that a call is given: containers, instances, closures and partial functions."""

import copy
import functools
import sys
import types
import zlib
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from typing import Any

import numpy as np

DEEPEST = 8  # levels of nesting that are looked into
ATOMS = (float, int, str, bytes, type(None), np.generic)
LONG = 32  # a longer list of numbers is a table, which a snapshot copies at once
_NUMBERS = frozenset({float, int, np.float64})
# Their functions are never instrumented, and their objects are not looked into.
OPAQUE_PACKAGES = {"graphuq", "numpy", "scipy", "pandas", "sympy", "matplotlib", *sys.stdlib_module_names}
_STANDARD_LIBRARY = str(functools.__file__).removesuffix("functools.py")


class Symbolic:
    """The base of every value that stands for something that depends on a model's inputs."""

    __slots__ = ()


@functools.lru_cache(maxsize=1024)
def is_opaque(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:  # a user's file may have such a name too
        return (getattr(sys.modules.get(package), "__file__", None) or _STANDARD_LIBRARY).startswith(_STANDARD_LIBRARY)
    return package in OPAQUE_PACKAGES


def _slots(kind: type) -> list[str]:
    members = (pair for base in kind.__mro__ for pair in vars(base).items())
    return [name for name, item in members if type(item) is types.MemberDescriptorType and name != "__dict__"]


def attributes(value: Any) -> dict[str, Any]:
    slots = {name: getattr(value, name) for name in _slots(type(value)) if hasattr(value, name)}
    return {**getattr(value, "__dict__", {}), **slots}


def cell_value(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not yet assigned
        return None


def is_plain_instance(value: Any) -> bool:
    """Tell whether an object is nothing but its attributes."""
    kind: Any = type(value)
    return kind is types.SimpleNamespace or (kind.__new__ is object.__new__ and not is_opaque(kind.__module__))


def parts_of(value: Any) -> tuple[Any, Sequence[Any]] | None:
    """Return an object's form and what it holds, or None if it is not looked into."""
    kind = type(value)
    if kind in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return (kind, len(value)), value
    if isinstance(value, dict):
        return (kind, tuple(value)), list(value.values())
    if kind is np.ndarray and value.dtype == object:
        return (kind, value.shape), list(value.flat)
    if kind is functools.partial:
        return kind, [value.func, value.args, value.keywords]
    if kind is types.MethodType:
        return kind, [value.__func__, value.__self__]
    if kind is types.FunctionType and not is_opaque(value.__globals__.get("__name__")):
        held = [value.__defaults__, value.__kwdefaults__, *map(cell_value, value.__closure__ or ())]
        return (value.__code__, id(value.__globals__)), held
    if is_plain_instance(value):
        held_by_name = attributes(value)
        return (kind, tuple(held_by_name)), list(held_by_name.values())
    return None


def rebuilt(value: Any, parts: list[Any]) -> Any:
    """Return an object like this one that holds other parts."""
    kind: Any = type(value)
    if isinstance(value, tuple | list):
        return kind(parts) if kind in (tuple, list) else kind._make(parts)
    if isinstance(value, dict):
        result = copy.copy(value)
        result.update(zip(value, parts, strict=True))
        return result
    if kind is np.ndarray:
        array = np.fromiter(parts, object, len(parts)).reshape(value.shape)
        return array.astype(float) if all(isinstance(part, float) for part in parts) else array
    if kind is functools.partial:
        return kind(parts[0], *parts[1], **parts[2])
    if kind is types.MethodType:
        return kind(*parts)
    if kind is types.FunctionType:
        function = kind(
            value.__code__, value.__globals__, value.__name__, parts[0], tuple(map(types.CellType, parts[2:]))
        )
        function.__kwdefaults__ = parts[1]
        vars(function).update(vars(value))
        return function
    instance = kind.__new__(kind)
    for name, part in zip(attributes(value), parts, strict=True):
        object.__setattr__(instance, name, part)
    return instance


def reachable(value: Any) -> Iterator[Any]:
    """Yield an object and all that it leads to, other than plain numbers and text."""
    level, seen = [value], set()
    for _ in range(DEEPEST + 1):
        deeper: list[Any] = []
        for item in level:
            if not isinstance(item, ATOMS) and id(item) not in seen:
                seen.add(id(item))
                yield item
                if not isinstance(item, Symbolic) and (found := parts_of(item)):
                    deeper += found[1]
        level = deeper


def symbols_in(value: Any) -> Iterator[Any]:
    return (item for item in reachable(value) if isinstance(item, Symbolic))


def is_symbolic(value: Any) -> bool:
    return any(True for _ in symbols_in(value))


def snapshot(value: Any, depth: int = DEEPEST, seen: dict[int, Any] | None = None) -> Any:
    """Return a value that changes if the object does. Equal objects that are made anew have equal snapshots."""
    seen = {} if seen is None else seen
    if isinstance(value, ATOMS):
        return type(value), repr(value)
    if isinstance(value, Symbolic):
        return Symbolic, value.node if hasattr(type(value), "node") else id(value)  # type: ignore[attr-defined]
    if isinstance(value, np.ndarray) and value.dtype != object:
        data = value.tobytes()
        return value.dtype, value.shape, hash(data), zlib.crc32(data)
    if isinstance(value, slice | set):
        return repr(value)
    if id(value) in seen:
        return seen[id(value)][0]
    if type(value) in (list, tuple) and len(value) > LONG and _NUMBERS.issuperset(map(type, value)):
        return type(value), tuple(value)
    found = parts_of(value) if depth else None
    if depth and found is None and isinstance(value, MutableSequence):  # such as a deque, which cannot be rebuilt
        found = (type(value), id(value)), list(value)
    if found is None:
        # An iterator changes as it is read, and that cannot be seen.
        return object() if isinstance(value, Iterator) else (type(value), id(value))
    seen[id(value)] = len(seen), value
    return found[0], *(snapshot(part, depth - 1, seen) for part in found[1])


def emptied(value: Any, hole_for: Callable[[Any], Any], depth: int = DEEPEST, done: Any = None) -> tuple[Any, Any]:
    """Return an object with a hole in the place of each symbolic value, and the route to those holes.

    A route maps the position of each part that leads to a hole to that part's route; a hole's own is True.
    Closures, containers and arrays are copied as they are now, since the model may go on to change them.
    """
    done = {} if done is None else done
    if isinstance(value, Symbolic):
        return hole_for(value), True
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.copy(), None
    if isinstance(value, ATOMS) or not depth or (found := parts_of(value)) is None:
        return value, None
    if id(value) not in done:
        done[id(value)] = (value, None), value  # for an object that leads back to itself
        pairs = [emptied(part, hole_for, depth - 1, done) for part in found[1]]
        route = {position: inner for position, (_, inner) in enumerate(pairs) if inner}
        if route or isinstance(value, tuple | list | dict) or getattr(value, "__closure__", None):
            done[id(value)] = (rebuilt(value, [part for part, _ in pairs]), route), value
    return done[id(value)][0]


def filled(value: Any, route: Any, values: Callable[[Any], Any]) -> Any:
    """Undo `emptied`, with a value for each hole. What holds no hole is shared, not copied."""
    if not route or route is True:
        return values(value) if route else value
    parts = list((parts_of(value) or ((), ()))[1])
    for position, inner in route.items():
        parts[position] = filled(parts[position], inner, values)
    return rebuilt(value, parts)
