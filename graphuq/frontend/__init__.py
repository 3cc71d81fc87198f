"""Models, and the tracer that turns them into graphs. Start with `model.py`, then `program.py` and `traced.py`.

`control`, `implicit`, `odes` and `external` are the loops, equations and solvers that a model may call.
"""

# Importing these fills the tracer's tables of NumPy functions.
from graphuq.frontend.surface import (  # noqa: F401
    algebra,
    complex_numbers,
    eigenvalues,
    indexing,
    masks,
    numerics,
    reductions,
    searching,
    sequences,
    series,
    sorting,
    special,
    structure,
    ufuncs,
)
