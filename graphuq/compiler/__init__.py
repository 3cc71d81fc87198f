"""The route from a method to a model's values. Start with `Engine`, in engine.py.

A method imports what it needs from this package, and never reaches the passes, the back ends or the tracer.

programs      a model's program, and the facts that methods ask about it
evaluation    one program on one grid; `session` has the options and the shared state, `failures` the errors
gradients     the program of a model's derivatives
runs          several models at the related points of a sample's row
draws         a random sample's points, drawn in the graph
skipping      those runs where some may fail; `asked_points` keeps a failed study's points for a fit
stage_cache   stages' values, kept across subgrids and fidelities; `solver_states` guards their reuse
probes        the cheap part of a model, for the checks of a result
strategy      the choice of structure and factorisation; `measurement` times solvers for it
snapshot      a cheap model as it was at a study, which its Result runs for tails
forecast      what a study says before long work
emulation     costly stages, the graph with emulators in their place, and the effect of their errors
evaluator, analysis   the public `compile` and `analyze`
"""

# ruff: noqa: F401
from graphuq.backends.arena import Arena
from graphuq.backends.native.reductions import column_projection, row_reduction
from graphuq.backends.native.sums import NativeSums, Sums
from graphuq.backends.native.toolchain import NativeUnavailableError
from graphuq.backends.reductions import product
from graphuq.backends.sampling.sums import POWERS, group_sums
from graphuq.backends.stream import Stream
from graphuq.backends.windows import Window, even_parts, whole_axes
from graphuq.compiler.cost import Cost
from graphuq.compiler.draws import Draws, drawable
from graphuq.compiler.engine import Engine
from graphuq.compiler.evaluation import Evaluation
from graphuq.compiler.gradients import continuous_variables
from graphuq.compiler.probes import Probe
from graphuq.compiler.programs import (
    TracedModel,
    calls_of,
    component_slices,
    counts_for_solvers,
    interactions_of,
    opaque_program,
    output_masks,
    program_for,
    rough_of,
    solver_variables,
    solvers_of,
    used_variables,
    work_of,
)
from graphuq.compiler.runs import PickFreezeSets
from graphuq.compiler.session import ExecutionOptions, StorePath
from graphuq.compiler.skipping import Marked
from graphuq.frontend.retracing import following_branches
from graphuq.passes.cost import SECONDS_PER_ADDITION, grid_points
from graphuq.passes.factorise import Factorisation, Form, Term
from graphuq.passes.hazards import Hazard, HazardKind
from graphuq.passes.structure import ANY_DESIGN, Planning
