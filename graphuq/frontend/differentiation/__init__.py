"""Automatic differentiation, forward and reverse. Start with `jacobians.py`, which is all that other code calls.

Each op's rule is in its row. The rules are NumPy code on traced values, which is why this package is in the front end.

site      what a rule sees of its node, and how a row's rule is applied
activity  which nodes need derivatives, and which need care about NaN
modes     the choice of sweep
sweeps    the forward and the reverse sweep over a graph
loops     the rules of `scan`, `while` and `root`
odes      the rule of `ode`: the sensitivity equations
solvers   the derivatives of an external call: declared, or by differences
"""

# Importing these fills the sweeps' table of structural rules.
from graphuq.frontend.differentiation import loops, odes, solvers  # noqa: F401
