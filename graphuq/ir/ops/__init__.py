"""The op table: one row for each operation, with all that the passes and back ends know about it.

`row.py` defines a row; start there. The rows are in the modules that `_MODULES` lists.
"""

from graphuq.ir.ops import (
    array,
    banded,
    control,
    elementwise,
    linear_algebra,
    lookup,
    per_point,
    random,
    sorting,
    special,
)
from graphuq.ir.ops.row import Op

_MODULES = (elementwise, special, array, lookup, sorting, linear_algebra, banded, per_point, random, control)
OPS: dict[str, Op] = {op.name: op for module in _MODULES for op in module.ROWS}
