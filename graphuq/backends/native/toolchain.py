"""Turns LLVM IR into callable functions."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

from graphuq.errors import GraphUQError

KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # ctypes releases the GIL during the call


class NativeUnavailableError(GraphUQError):
    """Native code cannot be built or run on this machine."""


class Target(NamedTuple):
    """A processor, in LLVM's words."""

    triple: str
    cpu: str
    features: str  # such as "+avx2,-avx512f"

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def lanes(self) -> int:
        """The doubles in a register, or in two that are short."""
        return 8 if self.has("avx512f") else 4

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or self.triple.startswith(("aarch64", "arm64"))


class Toolchain:
    def __init__(self) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        self.llvm, self.lock = binding, threading.Lock()
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system, and then goes by the processor's name
            features = ""
        self.target = Target(binding.get_process_triple(), binding.get_host_cpu_name(), features)

    def machine(self, target: Target, optimised: bool) -> Any:
        architecture = self.llvm.Target.from_triple(target.triple)
        return architecture.create_target_machine(
            cpu=target.cpu, features=target.features, opt=int(optimised), jit=True
        )


@cache
def toolchain() -> Toolchain:
    try:
        return Toolchain()
    except Exception as error:  # llvmlite is absent or broken, or the system forbids executable memory
        raise NativeUnavailableError(f"{type(error).__name__}: {error}") from error


class Library:
    """Compiled code, which lives as long as this object does."""

    def __init__(self, source: str, target: Target, optimised: bool = True) -> None:
        tools = toolchain()
        with tools.lock:
            try:
                # The IR is printed already scheduled, shared and vectorised, so it goes straight to code generation.
                module = tools.llvm.parse_assembly(source)
                module.verify()
                self.engine: Any = tools.llvm.create_mcjit_compiler(module, tools.machine(target, optimised))
                self.engine.finalize_object()
            except (RuntimeError, OSError) as error:
                raise NativeUnavailableError(f"LLVM failed: {error}") from error

    def address(self, name: str) -> int:
        return self.engine.get_function_address(name)

    def kernel(self, name: str) -> Callable[[int], None]:
        return KERNEL(self.address(name))


library = lru_cache(maxsize=256)(Library)
