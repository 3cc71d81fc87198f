"""Makes a copy of a function whose calls, attributes, subscripts and operators pass through hooks.

The copy has the function's own globals and closure, and nothing in the process is patched. It is made from bytecode,
so it needs no source. Only instructions that every Python from 3.11 on has are added.
"""

import functools
import operator
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

Site = tuple[types.CodeType, int]  # an instruction of the original code

_CALLABLE_BELOW_SELF = sys.version_info >= (3, 13)  # before that, it lies above the slot for `self`
_COMPREHENSIONS = ("<listcomp>", "<setcomp>", "<dictcomp>", "<genexpr>")
_ARITHMETIC = {
    "ADD": "add",
    "SUBTRACT": "sub",
    "MULTIPLY": "mul",
    "TRUE_DIVIDE": "truediv",
    "FLOOR_DIVIDE": "floordiv",
    "REMAINDER": "mod",
    "POWER": "pow",
    "MATRIX_MULTIPLY": "matmul",
}
_OPERATORS = {
    **{name: getattr(operator, method) for name, method in _ARITHMETIC.items()},
    **{f"INPLACE_{name}": getattr(operator, f"i{method}") for name, method in _ARITHMETIC.items()},
    "SUBSCR": operator.getitem,
}


class Hooks(NamedTuple):
    callee: Callable[[Site, Any], Any]  # returns what is called in its place
    attribute: Callable[[Site, str, Any], Any]
    operation: Callable[[Site, Callable[[Any, Any], Any], Any, Any], Any]  # a binary operator, `is` or a subscript
    store: Callable[[Any, Any, Any], None]  # the value, the container and the key


class _Hook:
    """Instrumented code computes `operands @ hook`, since the instructions of a call differ between Pythons."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = functools.partial(function, *arguments)

    def __rmatmul__(self, operands: tuple[Any, ...]) -> Any:
        return self.function(*operands)


def instrumented(function: types.FunctionType, hooks: Hooks, code: types.CodeType | None = None) -> types.FunctionType:
    """`code` replaces the function's own."""
    code = instrumented_code(code or function.__code__, function.__code__.co_filename, hooks)
    copy = types.FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


@functools.lru_cache(maxsize=4096)
def instrumented_code(code: types.CodeType, file: str, hooks: Hooks) -> types.CodeType:
    """The file is part of the cache's key, since code objects compare equal without it."""
    try:
        return rewritten(code, hooks)
    except Exception:  # a Python newer than the bytecode package; what then fails to trace runs as a solver
        return code


def rewritten(code: types.CodeType, hooks: Hooks) -> types.CodeType:
    from bytecode import BinaryOp, Bytecode, Instr

    original: Any = Bytecode.from_code(code)
    steps: list[Any] = []
    location: Any = None
    previous_line = 0  # of the last instruction that is no part of a call's preamble

    def add(name: str, *argument: Any) -> Any:
        return Instr(name, *argument, location=location)

    def through(count: int, *hook: Any) -> list[Any]:
        return [add("BUILD_TUPLE", count), add("LOAD_CONST", _Hook(*hook)), add("BINARY_OP", BinaryOp.MATRIX_MULTIPLY)]

    def no_self() -> list[Any]:
        return [add("PUSH_NULL")] + ([] if _CALLABLE_BELOW_SELF else [add("SWAP", 2)])

    for position, step in enumerate(original):
        if type(step) is not Instr:
            steps.append(step)
            continue
        name, site, location = step.name, (code, position), step.location
        argument: Any = step.arg
        if name in ("BINARY_SLICE", "STORE_SLICE"):
            steps.append(add("BUILD_SLICE", 2))
            name = name.replace("SLICE", "SUBSCR")
        if name == "LOAD_CONST" and isinstance(argument, types.CodeType) and argument.co_name in _COMPREHENSIONS:
            steps.append(add(name, rewritten(argument, hooks)))
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            method, attribute = argument if isinstance(argument, tuple) else (name == "LOAD_METHOD", argument)
            steps += through(1, hooks.attribute, site, attribute) + (no_self() if method else [])
        elif name == "LOAD_SUPER_ATTR" and argument[0]:
            steps += [add(name, (False, *argument[1:])), *no_self()]
        elif name == "BINARY_SUBSCR":
            steps += through(2, hooks.operation, site, operator.getitem)
        elif name == "BINARY_OP" and BinaryOp(argument).name in _OPERATORS:
            steps += through(2, hooks.operation, site, _OPERATORS[BinaryOp(argument).name])
        elif name == "IS_OP":
            steps += through(2, hooks.operation, site, operator.is_not if argument else operator.is_)
        elif name == "STORE_SUBSCR":
            steps += [*through(3, hooks.store), add("POP_TOP")]
        elif (depth := _callee_depth(name, argument)) and not (
            name == "CALL" and _applies_decorator(step, previous_line)
        ):
            start = len(steps)
            while getattr(steps[start - 1], "name", "") in ("KW_NAMES", "PRECALL"):
                start -= 1
            replace = [add("COPY", depth), *through(1, hooks.callee, site), add("SWAP", depth + 1), add("POP_TOP")]
            steps[start:start] = replace
            steps.append(step)
        else:
            steps.append(step)
        previous_line = previous_line if name == "PRECALL" else step.lineno or 0
    original[:] = steps
    result: types.CodeType = original.to_code()
    # The names of attributes are kept, since `is_caught` looks for contextlib.suppress among them.
    return result.replace(co_names=tuple(dict.fromkeys(result.co_names + code.co_names)))


def _applies_decorator(call: Any, previous_line: int) -> bool:
    """Before Python 3.13, the decorated function then lies where a call's own function would.

    Only such a call ends on a line above that of its operand.
    """
    last_line = call.location and (call.location.end_lineno or call.lineno)
    return not _CALLABLE_BELOW_SELF and call.arg == 0 and (last_line or 0) < previous_line


def _callee_depth(name: str, argument: Any) -> int | None:
    """Return how far down the stack a call's function lies, or None if this is no call to intercept."""
    if name == "CALL_FUNCTION_EX":
        return 2 + (argument & 1 if sys.version_info < (3, 14) else 1) + _CALLABLE_BELOW_SELF
    if name not in ("CALL", "CALL_KW"):
        return None
    return int(argument) + 1 + _CALLABLE_BELOW_SELF + (name == "CALL_KW")
