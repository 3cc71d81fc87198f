"""The sums from which a sample's moments and pick-freeze indices follow."""

from collections.abc import Callable, Sequence

import numpy as np

from graphuq.backends.native.emitter import Emitter, Index, Value
from graphuq.backends.native.routines import ARGUMENTS, load_words, routine_if_available
from graphuq.ir.graph import Array

POWERS = 4  # for the kurtosis
BREAK_EVEN = 1 << 23  # values of a study: the kernel saves about 2 ns on each, and takes some 10 ms to compile


def group_sums(values: Array, centre: Array, scale: Array, cuts: Array, native: bool = False) -> Array:
    """Sum (value − centre) / scale from each cut to the next, by group, model, feature and component.

    `values` go by model, run, component and row, and `centre` and `scale` by model and component. The features are
    the first four powers, over runs A and B. For pick-freeze there follow a, and then for each set d = c − b, a·d
    and d².
    """
    models, runs, components, rows = values.shape
    ends = np.append(cuts, rows).astype(np.int64)
    sums = np.empty((models, runs, components, len(cuts), POWERS))
    if kernel := native and routine_if_available(_sums, runs > 1):
        for arrays in zip(sums, values, centre, 1 / scale, strict=True):
            kernel(*map(np.ascontiguousarray, arrays), ends, len(cuts), runs, components, rows)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            _in_numpy(sums, values, centre[:, None, :, None], 1 / scale[:, None, :, None], cuts)
    sums = sums.transpose(3, 0, 4, 1, 2)
    features = [sums[:, :, :, :2].sum(axis=3)]
    if runs > 1:
        features += [sums[:, :, 0, :1], *(sums[:, :, feature, 2:] for feature in range(3))]
    return np.concatenate(features, axis=2)


def _in_numpy(sums: Array, values: Array, centre: Array, factor: Array, cuts: Array) -> None:
    def add(runs: slice, feature: int, terms: Array) -> None:
        sums[:, runs, ..., feature] = np.add.reduceat(terms, cuts, axis=-1)

    scaled, base, mixed = values - centre, slice(2), slice(2, None)
    scaled *= factor
    if values.shape[1] > 2:
        changes = scaled[:, mixed]
        changes -= scaled[:, 1:2]
        add(mixed, 0, changes)
        add(mixed, 1, scaled[:, :1] * changes)
        add(mixed, 2, np.square(changes, out=changes))
    powers = scaled[:, base]
    squares = np.square(powers)
    add(base, 0, powers)
    add(base, 1, squares)
    add(base, 2, np.multiply(powers, squares, out=powers))
    add(base, 3, np.square(squares, out=squares))


def _sums(emit: Emitter, pick_freeze: bool) -> None:
    """One model's sums, by run, component, group and feature."""
    names = "*sums *values *centres *factors *ends groups runs components rows"
    sums, values, centres, factors, ends, groups, runs, components, rows = load_words(emit, ARGUMENTS, names)

    def of_group(component: Index, group: Index) -> None:
        centre, factor = (emit.load_uniform(emit.address(table, component), False) for table in (centres, factors))
        start, stop = (emit.load_integer(ends, emit.integer("add", group, side)) for side in range(2))

        def add_up(run: Index, count: int, terms: Callable[[Callable[[Index], Value]], Sequence[Value]]) -> None:
            def step(row: Index, *totals: Value) -> list[Value]:
                # Lanes past the end of the group read the centre, and so add nothing.
                name, left = f"llvm.get.active.lane.mask.v{emit.lanes}i1.i64", f"i64 {row}, i64 {stop}"
                inside = emit.call(name, emit.booleans, left, ("i64", "i64"))

                def scaled(source: Index) -> Value:
                    address = emit.address(values, emit.offset(emit.offset(source, components, component), rows, row))
                    arguments = f"ptr {address}, i32 8, {emit.booleans} {inside}, {emit.typed(centre)}"
                    types = "ptr", "i32", emit.booleans, emit.floats
                    value = emit.call(f"llvm.masked.load.v{emit.lanes}f64.p0", emit.floats, arguments, types)
                    return emit("multiply", emit("subtract", Value(value), centre), factor)

                return [emit("add", total, term) for total, term in zip(totals, terms(scaled), strict=True)]

            first = emit.offset(emit.offset(run, components, component), groups, group)
            for feature, total in enumerate(emit.loop(start, stop, step, [emit.literal(0.0)] * count, emit.lanes)):
                name, types = f"llvm.vector.reduce.fadd.v{emit.lanes}f64", ("double", emit.floats)
                whole = emit.call(name, "double", f"double 0.0, {emit.typed(total)}", types)
                address = emit.address(sums, emit.offset(first, POWERS, feature))
                emit.lines.append(f"  store double {whole}, ptr {address}")

        def powers(x: Value) -> list[Value]:
            square = emit("square", x)
            return [x, square, emit("multiply", x, square), emit("square", square)]

        def changes(a: Value, b: Value, c: Value) -> list[Value]:
            change = emit("subtract", c, b)
            return [change, emit("multiply", a, change), emit("square", change)]

        emit.loop(0, 1 + pick_freeze, lambda run: add_up(run, POWERS, lambda scaled: powers(scaled(run))))
        if pick_freeze:
            emit.loop(2, runs, lambda run: add_up(run, 3, lambda scaled: changes(*map(scaled, (0, 1, run)))))

    def of_component(component: Index) -> None:
        emit.loop(0, groups, lambda group: of_group(component, group))

    emit.loop(0, components, of_component)
