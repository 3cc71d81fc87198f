"""Chooses how hard LLVM works on a stage.

A stage starts as quick code, which compiles 2 to 4 times sooner and runs up to 4 times slower. It gets optimised code
for a run that repays it, or once its runs together would have. Both give the same bits, so this choice, unlike that
of a back end, may depend on earlier runs.
"""

import math
from collections import defaultdict
from functools import lru_cache

from graphuq.backends.native.maths import Maths
from graphuq.backends.native.stage import Variant, accesses, node_count, segments, work_per_point
from graphuq.backends.numpy_stage import largest_value
from graphuq.ir.graph import Shape
from graphuq.passes.cost import count_operations
from graphuq.passes.plan import Plan, Stage

# In additions, of which quick code loses about 5e-11 s on each. Optimising takes about 5 ms, and 0.05 ms a node.
OPTIMISING_WORK, OPTIMISING_WORK_PER_NODE = 1e8, 1e6
# Several registers of points in flight hide each operation's latency, at the price of more code and scratch.
MOST_REGISTERS = 4
LONGEST_WIDE_KERNEL, LARGEST_WIDE_ARRAY = 500, 1024  # nodes, elements
FEWEST_LANES = 4


class Tiers:
    def __init__(self, plan: Plan, stage: Stage, maths: Maths) -> None:
        graph, self.stage, self.maths = plan.graph, stage, maths
        nodes = node_count(graph, stage.nodes)
        self.threshold = OPTIMISING_WORK + OPTIMISING_WORK_PER_NODE * nodes
        # A `while` counts at its limit, so that no long run is left to quick code.
        most = count_operations(graph.nodes, stage.nodes, lambda loop: loop.parameter.steps).work
        self.per_point = work_per_point(stage) + most - stage.cost.work
        self.may_widen = nodes <= LONGEST_WIDE_KERNEL and largest_value(graph, stage.nodes) <= LARGEST_WIDE_ARRAY
        self.all_native = all(segment.native for segment in segments(graph, stage))
        self.work: dict[Variant, float] = defaultdict(float)  # so far, by the optimised code that would have suited it
        self._variants = lru_cache(maxsize=8)(self._find_variants)

    def choose(self, sizes: Shape | None, expected: float) -> Variant:
        """Return the code for a grid of these sizes, if known, that is part of a run over `expected` points."""
        points = expected if sizes is None else math.prod(sizes)
        quick, optimised = self._variants(sizes, points)
        # Only the first batch looks ahead to the whole run, or a short last one would be optimised for its own size.
        known = 0.0 if self.work else expected * self.per_point
        self.work[optimised] += points * self.per_point
        if known >= self.threshold:
            self.work[optimised] = known
        return optimised if self.work[optimised] >= self.threshold else quick

    def _find_variants(self, sizes: Shape | None, points: float) -> tuple[Variant, Variant]:
        lanes = self.maths.lanes if points > FEWEST_LANES else FEWEST_LANES
        while self.may_widen and lanes < MOST_REGISTERS * self.maths.lanes and points > 3 * (2 * lanes):
            lanes *= 2  # four vectors or more are left for the threads
        # One quick variant serves every size, unless part of the stage runs in NumPy: lanes decide the blocks, on which
        # its rounding may depend.
        quick_lanes = self.maths.lanes if self.all_native else lanes
        quick = Variant(self.maths, quick_lanes, False, accesses(self.stage))
        return quick, Variant(self.maths, lanes, True, accesses(self.stage, sizes, lanes))
