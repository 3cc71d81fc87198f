"""A plan's code, stage by stage, and the choice of back end for each."""

import threading
from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple, Protocol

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
LLVM_LOAD = 5e-2  # to import llvmlite, start it and compile a first kernel, once in a process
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
        self._gain = cache(partial(native_gain, plan.graph))
        self._lock = threading.Lock()

    def repays_loading(self, stages: Iterable[tuple[Stage, float]]) -> bool:
        """Tell whether these stages, each at so many points, together save more than it takes to load LLVM."""
        gains = (gain.at(points) for stage, points in stages if (gain := self._gain(stage)))
        return sum(gain for gain in gains if gain > 0) > LLVM_LOAD

    def stage(
        self, number: int, backend: str, points: float, stored: bool = False, sizes: Shape | None = None
    ) -> StageCode:
        """Return a stage's code, for a run over so many points. `sizes` are those of the grid that it fills now.

        `stored` says that its values lead to a solver with a store, which finds a run by the exact bits of its
        arguments. The back ends round differently, so "auto" may then not choose by the number of points.
        """
        stage = self.plan.stages[number]
        gain = None if backend == "numpy" or (stored and backend == "auto") else self._gain(stage)
        if gain is None or (backend == "auto" and gain.at(points) < 0):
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


class Gain(NamedTuple):
    """The seconds that compiling a stage saves over all its expected runs, if LLVM is loaded."""

    fixed: float
    per_point: float

    def at(self, points: float) -> float:
        return self.fixed + self.per_point * min(points, 1e300)  # a grid's size can exceed the range of a float


def native_gain(graph: Graph, stage: Stage) -> Gain | None:
    """Return None if no part of the stage can be native."""
    lowered = tuple(i for i in stage.nodes if graph.nodes[i].op != "result" and can_lower(graph, graph.nodes[i]))
    if not lowered:
        return None
    cost = stage.cost if len(lowered) == len(stage.nodes) else count_operations(graph.nodes, lowered)
    extra_start = LLVM_START + (LLVM_NODE - NUMPY_PRINTING) * node_count(graph, lowered)
    per_point = NUMPY_ELEMENT * (cost.operations + 1) + (NUMPY_ADDITION - NATIVE_ADDITION) * cost.work
    return Gain(EXPECTED_RUNS * NUMPY_CALL * cost.nodes - extra_start, EXPECTED_RUNS * per_point)
