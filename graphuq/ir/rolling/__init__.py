"""Loop rerolling: finds the steps that a Python loop has repeated, and makes a `scan` of them.

`search` looks for periods in a builder's log. `steps` lays one period out as a table, and finds which of its rows can
form a loop. `copying` builds the graph with those loops, and `unrolling` undoes that. Each operand of a body is checked
at every step, so a poor search costs time, and never changes a value.
"""

from graphuq.ir.rolling.copying import LONG_GRAPH, rolled
from graphuq.ir.rolling.unrolling import unrolled, unrolled_size

__all__ = ["LONG_GRAPH", "rolled", "unrolled", "unrolled_size"]
