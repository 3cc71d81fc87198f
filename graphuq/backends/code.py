"""A plan's code, stage by stage, and the choice of back end for each."""

import math
import threading
from functools import cache, partial
from typing import Protocol

from graphuq import progress
from graphuq.backends.native.lowering import can_lower
from graphuq.backends.native.maths import Maths
from graphuq.backends.native.stage import NativeStage, Variant, node_count
from graphuq.backends.native.tiers import Tiers
from graphuq.backends.native.toolchain import NativeUnavailableError, toolchain
from graphuq.backends.numpy_stage import Job, NumpyStage
from graphuq.errors import warn
from graphuq.ir.graph import Array, Graph, Shape
from graphuq.passes.cost import count_operations
from graphuq.passes.plan import Plan, Stage

BACKENDS = ("auto", "numpy", "native")

# Seconds, on an ordinary x86-64 core. The choice is made from these and never from a clock or from what happens
# to be compiled already, because the back ends round differently and the same call must give the same result.
NUMPY_CALL, NUMPY_ELEMENT, NUMPY_ADDITION, NUMPY_PRINTING = 1e-6, 6e-10, 3e-10, 2e-5
NATIVE_ADDITION, LLVM_START, LLVM_NODE = 1e-10, 5e-3, 1e-4
EXPECTED_RUNS = 10  # code is seldom run just once: levels rise, and inputs are varied


class StageCode(Protocol):
    uses_blas: bool

    def fill(self, job: Job) -> None: ...


class _Folded:
    """A stage that has no input at all, such as the part of a loop that depends only on time, is a constant."""

    def __init__(self, code: StageCode) -> None:
        self.code, self.uses_blas = code, code.uses_blas
        self.values: Array | None = None

    def fill(self, job: Job) -> None:
        if self.values is None:
            self.code.fill(job)
            self.values = job.out.copy()
        job.out[...] = self.values


class PlanCode:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._stages: dict[tuple[int, Variant | Maths | None], StageCode] = {}
        self._tiers = cache(partial(Tiers, plan))
        self._break_even = cache(partial(break_even, plan.graph))
        self._lock = threading.Lock()

    def stage(
        self, number: int, backend: str, points: float, stored: bool = False, sizes: Shape | None = None
    ) -> StageCode:
        """Return a stage's code, for a run over so many points. `sizes` are those of the grid that it fills now.

        `stored` says that its values lead to a solver with a store, which finds a run by the exact bits of its
        arguments. The back ends round differently, so "auto" may then not choose by the number of points.
        """
        stage = self.plan.stages[number]
        least = math.inf if backend == "numpy" or (stored and backend == "auto") else self._break_even(stage)
        if least == math.inf or (backend == "auto" and points < least):
            return self._built(number, None)
        try:
            return self._built(number, self._tiers(stage, Maths(toolchain().target, stored)).choose(sizes, points))
        except NativeUnavailableError as error:
            if backend == "native":
                raise NativeUnavailableError(
                    f"Native code is not available ({error}). Reinstall llvmlite, or use backend='numpy'."
                ) from error
            warn(f"Native code is not available ({error}), so the slower NumPy back end is used.")
            return self._built(number, None)

    def _built(self, number: int, variant: Variant | None) -> StageCode:
        """No variant means NumPy."""
        stage = self.plan.stages[number]
        constant = not (stage.axes or stage.inputs or stage.opaque)
        key = number, variant.maths if variant and constant else variant  # a constant runs once, on its first variant
        with self._lock:
            if key not in self._stages:
                with progress.task("Compiling"):
                    code = NativeStage(self.plan, stage, variant) if variant else NumpyStage(self.plan, stage)
                self._stages[key] = _Folded(code) if constant else code
            return self._stages[key]


def break_even(graph: Graph, stage: Stage) -> float:
    """Return the number of points from which compiling a stage pays; infinite if none of it can be native."""
    lowered = tuple(i for i in stage.nodes if graph.nodes[i].op != "result" and can_lower(graph, graph.nodes[i]))
    if not lowered:
        return math.inf
    cost = stage.cost if len(lowered) == len(stage.nodes) else count_operations(graph.nodes, lowered)
    extra_start = LLVM_START + (LLVM_NODE - NUMPY_PRINTING) * node_count(graph, lowered)
    per_point = NUMPY_ELEMENT * (cost.operations + 1) + (NUMPY_ADDITION - NATIVE_ADDITION) * cost.work
    return (extra_start / EXPECTED_RUNS - NUMPY_CALL * cost.nodes) / per_point
