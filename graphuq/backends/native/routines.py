"""Native functions that belong to no model. Each takes an array of 64-bit words: sizes, and arrays' addresses."""

import array
from collections.abc import Callable
from functools import cache

from graphuq.backends.native.emitter import Emitter, Index
from graphuq.backends.native.toolchain import NativeUnavailableError, Target, library, toolchain
from graphuq.ir.graph import Array

ARGUMENTS = "%words"


class Routine:
    def __init__(self, body: Callable[..., None], constants: tuple[int, ...], lanes: int, target: Target) -> None:
        body(emit := Emitter(lanes, {}), *constants)
        lines = [f"define void @routine(ptr noalias {ARGUMENTS}) nounwind {{", "entry:", *emit.lines, "  ret void", "}"]
        self._library = library("\n".join([*lines, *emit.declarations.values()]), target)
        self._function, self.lanes = self._library.kernel("routine"), lanes

    def __call__(self, *arguments: int | Array) -> None:
        packed = array.array("q", words(*arguments))
        self._function(packed.buffer_info()[0])


_compiled = cache(Routine)


def routine(body: Callable[..., None], *constants: int, registers: int = 1) -> Routine:
    """Compile `body(emitter, *constants)` once, with vectors of so many registers."""
    target = toolchain().target
    return _compiled(body, constants, registers * target.lanes, target)


def routine_if_available(body: Callable[..., None], *constants: int) -> Routine | None:
    """Return None if native code is not available. A model's stages report that."""
    try:
        return routine(body, *constants)
    except NativeUnavailableError:
        return None


def words(*given: int | Array) -> list[int]:
    return [word if isinstance(word, int) else word.__array_interface__["data"][0] for word in given]


def load_words(emit: Emitter, address: str, names: str) -> list[str]:
    """Load consecutive words. A name that begins with * is of an address."""
    kinds = ["ptr" if name.startswith("*") else "i64" for name in names.split()]
    return [emit.assign(f"load {kind}, ptr {emit.address(address, n, 'i64')}") for n, kind in enumerate(kinds)]


def row_address(emit: Emitter, base: str, row: Index, pitch: Index) -> str:
    return emit.address(base, emit.integer("mul", row, pitch))
