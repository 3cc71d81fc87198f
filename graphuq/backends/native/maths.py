"""Chooses the code behind each function of the C library.

In order of preference: glibc's vector library, `elementary`, and the C library lane by lane. The first two are about
as fast, but the second must be compiled, at 2 to 4 ms a function (`python -m benchmarks.maths`).
The choice never depends on a kernel's width, so a point's value does not depend on how many points there are.
"""

import ctypes
import sys
import threading
from functools import cache
from typing import Any, NamedTuple

from graphuq.backends.native.elementary import FUNCTIONS, definition
from graphuq.backends.native.toolchain import Library, Target, toolchain

VECTOR_ABI = {4: "d", 8: "e"}  # the letters of AVX2 and AVX-512 in the names of x86-64's vector functions

_compiled: dict[tuple[str, Target, bool], Library] = {}  # kernels hold their addresses, so these are never dropped
_lock = threading.Lock()


def _load(name: str | None) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(name) if name else None
    except OSError:
        return None


@cache
def scalar_library() -> ctypes.CDLL:
    from ctypes.util import find_library

    return _load({"linux": "libm.so.6", "win32": "ucrtbase"}.get(sys.platform)) or ctypes.CDLL(find_library("m"))


@cache
def vector_library() -> ctypes.CDLL | None:
    return _load("libmvec.so.1")


class Maths(NamedTuple):
    """With `stored`, the values go on to a store's keys, and must round as in release 0.1.0.

    That release had only the vector library's functions of 4 lanes, and the C library's.
    """

    target: Target
    stored: bool

    @property
    def lanes(self) -> int:
        return 4 if self.stored else self.target.lanes

    def find(self, function: str, arity: int, optimised: bool) -> tuple[str, int] | None:
        """Return the symbol of a function and how many lanes it takes at once, if the C library has it."""
        target, lanes = self.target, self.lanes
        name = f"_ZGV{VECTOR_ABI[lanes]}N{lanes}{'v' * arity}_{function}"
        if target.has("avx2") and target.has_fma and (found := getattr(vector_library(), name, None)):
            return _linked(f"libmvec.{function}.{lanes}", found), lanes
        if not hasattr(scalar_library(), function):
            return None
        scalar = _linked(f"libm.{function}", getattr(scalar_library(), function))
        if self.stored or function not in FUNCTIONS or not target.has_fma:
            return scalar, 1
        name, key = f"graphuq.{function}.{lanes}", (function, target, optimised)
        with _lock:
            if key not in _compiled:
                _compiled[key] = Library(definition(name, function, arity, lanes, scalar), target, optimised)
        return _linked(name, _compiled[key].address(name)), lanes


def _linked(name: str, function: Any) -> str:
    toolchain().llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return name
