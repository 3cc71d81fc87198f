"""NumPy forms of the operations that need more than an expression.

Values carry any number of leading grid axes. These functions are copied into emitted modules,
so they use nothing but NumPy, each other, and what they import from SciPy themselves.
"""

from typing import Any

import numpy as np


def chain(a: Any, b: Any) -> Any:
    """Multiply, and let a zero factor outweigh NaN and infinity."""
    product = np.multiply(a, b)
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product


def gather(value: Any, rank: int, table: Any) -> Any:
    """Pick elements, by flat position, from the last `rank` axes."""
    value = np.asarray(value)
    return np.take(value.reshape(*value.shape[: value.ndim - rank], -1), table, axis=-1)


def reshape(value: Any, rank: int, shape: tuple[int, ...]) -> Any:
    """Give the last `rank` axes a new shape."""
    return np.reshape(value, np.shape(value)[: np.ndim(value) - rank] + shape)


def concatenate(values: list[Any], ranks: list[int], shape: tuple[int, ...]) -> Any:
    """Lay the values' elements end to end, in the given shape."""
    if not any(ranks) and np.ndim(values[0]) == len({np.shape(value) for value in values}) == 1:  # a vector of inputs
        return reshape(np.ascontiguousarray(np.array(values).T), 1, shape)
    flat = [reshape(value, rank, (-1,)) for value, rank in zip(values, ranks, strict=True)]
    grid = np.broadcast_shapes(*{value.shape[:-1] for value in flat})
    return reshape(np.concatenate([np.broadcast_to(v, grid + v.shape[-1:]) for v in flat], axis=-1), 1, shape)


def per_matrix(function: Any, shape: tuple[int, ...], *matrices: Any) -> Any:
    """Apply a LAPACK routine to stacks of matrices. Where it fails, that point alone becomes NaN."""
    try:
        return function(*matrices)
    except np.linalg.LinAlgError:
        grid = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
        stacks = [np.broadcast_to(matrix, grid + matrix.shape[-2:]) for matrix in matrices]
        result = np.empty(grid + shape)
        for point in np.ndindex(grid):
            try:
                result[point] = function(*(stack[point] for stack in stacks))
            except np.linalg.LinAlgError:
                result[point] = np.nan
        return result


def solve(matrix: Any, right: Any) -> Any:
    return per_matrix(np.linalg.solve, right.shape[-2:], matrix, right)


def scipy_distribution(family: str) -> Any:
    from scipy import stats

    return getattr(stats, family)


def each_point(function: Any, shape: tuple[int, ...], *matrices: Any) -> Any:
    """Apply a function of single matrices. A point at which one is not finite, or at which it fails, becomes NaN."""
    grid = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    stacks = [np.broadcast_to(matrix, grid + matrix.shape[-2:]) for matrix in matrices]
    finite = np.all([np.broadcast_to(np.isfinite(matrix).all(axis=(-2, -1)), grid) for matrix in matrices], axis=0)
    result = np.full(grid + shape, np.nan)
    for point in np.ndindex(grid):
        try:
            result[point] = function(*[stack[point] for stack in stacks]) if finite[point] else np.nan
        except np.linalg.LinAlgError:
            continue
    return result


def band_factor(band: Any, lower: int, upper: int, definite: bool) -> Any:
    """Return the LU factors of a band that has a column in each row, with its pivot's distance from the diagonal."""
    from scipy.linalg import lapack

    order, middle = band.shape[-2], lower + upper
    steps = np.arange(order)

    def pivoted(matrix: Any) -> Any:
        factors = np.zeros((order, middle + lower + 2))
        factors[:, lower:-1] = matrix
        packed, pivots, failure = lapack.dgbtrf(factors[:, :-1].T, lower, upper)
        factors[:, :-1], factors[:, -1] = packed.T, pivots - steps
        return np.nan if failure else factors

    def from_cholesky(matrix: Any) -> Any:
        root, failure = lapack.dpbtrf(matrix[:, upper:].T, lower=1)
        factors = np.zeros((order, middle + lower + 2))
        factors[:, middle + 1 : -1] = (root[1:] / root[0]).T
        for offset in range(min(lower + 1, order)):
            factors[offset:, middle - offset] = (root[offset] * root[0])[: order - offset]
        return np.nan if failure else factors

    return each_point(from_cholesky if definite else pivoted, (order, middle + lower + 2), band)


def band_solve(factors: Any, right: Any, lower: int, upper: int) -> Any:
    from scipy.linalg import lapack

    steps = np.arange(right.shape[-2])

    def substitute(packed: Any, sides: Any) -> Any:
        return lapack.dgbtrs(packed[:, :-1].T, lower, upper, sides, (packed[:, -1] + steps).astype(np.int32))[0]

    return each_point(substitute, right.shape[-2:], factors, right)


def sparse_solve(entries: Any, right: Any, rows: Any, starts: Any) -> Any:
    """Solve by SuperLU, given the matrix by compressed columns.

    The factors have no fixed pattern, so they cannot be a value of the graph. The latest are kept here instead, up to
    about 50 MB, for a loop that solves with one matrix at every step.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    order, pattern = right.shape[-2], rows.tobytes() + starts.tobytes()

    def solve_one(values: Any, sides: Any) -> Any:
        kept, key = vars(sparse_solve).get("kept", {}), (pattern, values.tobytes())
        if (factors := kept.get(key)) is None:
            try:
                factors = splu(sparse.csc_array((values[0].copy(), rows.copy(), starts.copy()), (order, order)))
            except RuntimeError:  # it is singular
                return np.nan
            latest = list(kept.items())[-max(1, min(64, 4_000_000 // factors.nnz)) :]
            vars(sparse_solve)["kept"] = dict([*latest, (key, factors)])  # a new dict, since other threads read the old
        return factors.solve(sides)

    return each_point(solve_one, right.shape[-2:], entries[..., None, :], right)


def expm(matrix: Any) -> Any:
    from scipy import linalg

    return each_point(linalg.expm, matrix.shape[-2:], matrix)


def modes(matrices: Any, wanted: tuple[int, int], options: Any) -> Any:
    """Return the eigenvalues from scipy.linalg.eigh as the first row, above the matrix of eigenvectors."""
    from scipy import linalg

    shape = matrices[0].shape[-1] + 1, wanted[1] + 1 - wanted[0]
    return each_point(lambda *pair: np.vstack(linalg.eigh(*pair, **dict(options))), shape, *matrices)


def cholesky(matrix: Any) -> Any:
    return per_matrix(np.linalg.cholesky, matrix.shape[-2:], matrix)


def eigh(matrix: Any) -> Any:
    """Return the eigenvalues as the first row, above the matrix of eigenvectors."""

    def stacked(finite: Any) -> Any:
        values, vectors = np.linalg.eigh(finite)
        return np.concatenate([values[..., None, :], vectors], axis=-2)

    size = matrix.shape[-1]
    # LAPACK can return finite eigenvalues for a matrix that holds NaN.
    failed = ~np.isfinite(np.tril(matrix)).all(axis=(-2, -1), keepdims=True)
    return np.where(failed, np.nan, per_matrix(stacked, (size + 1, size), np.where(failed, 0.0, matrix)))


def eigvals(matrix: Any) -> Any:
    """Return the eigenvalues' real parts as the first row, and their imaginary parts as the second."""

    def parts(stack: Any) -> Any:
        values = np.linalg.eigvals(stack)
        return np.stack([values.real, values.imag], axis=-2)

    return per_matrix(parts, (2, matrix.shape[-1]), matrix)


def eigenvectors(matrix: Any) -> Any:
    """Return the real and imaginary parts of the eigenvectors and then of their inverse, in the order of eigvals."""

    def parts(stack: Any) -> Any:
        values, right = np.linalg.eig(stack)
        gaps = abs(np.linalg.eigvals(stack)[..., None] - values[..., None, :])
        order = np.argmin(gaps + 1e-12 * abs(values).max(axis=-1)[..., None, None] * (1 - np.eye(size)), axis=-1)
        left = np.take_along_axis(np.linalg.inv(right), order[..., None], axis=-2)
        right = np.take_along_axis(right, order[..., None, :], axis=-1)
        return np.stack([right.real, right.imag, left.real, left.imag], axis=-3)

    size = matrix.shape[-1]
    return per_matrix(parts, (4, size, size), matrix)


def stack_steps(steps: list[Any], rank: int) -> Any:
    """Stack a loop's values, one per step, between the grid axes and their own."""
    return np.stack(np.broadcast_arrays(*steps), axis=-rank - 1)


def checked_index(index: Any, length: Any) -> Any:
    """Count a negative index from the end. One that is out of range, or not whole, becomes NaN."""
    valid = (index >= -length) & (index < length) & (np.floor(index) == index)
    return np.where(valid, np.where(index < 0, index + length, index), np.nan)


def take_at(vector: Any, places: Any, rank: int) -> Any:
    """Read a vector at places that have `rank` axes of their own. A place outside it, or NaN, gives NaN."""
    inside = (places >= 0) & (places < vector.shape[-1])
    rows = np.indices(vector.shape[:-1] + (1,) * rank, sparse=True)[: vector.ndim - 1]
    return np.where(inside, vector[(*rows, np.where(inside, places, 0).astype(int))], np.nan)


def put_at(vector: Any, places: Any, values: Any) -> Any:
    """Return a copy with the values written at the places, in order. A place outside it, or NaN, is skipped."""
    length, grid = vector.shape[-1], np.broadcast_shapes(vector.shape[:-1], places.shape[:-1], values.shape[:-1])
    padded = np.empty((*grid, length + 1))
    padded[..., :length] = vector
    slots = np.where((places >= 0) & (places < length), places, length).astype(int)
    np.put_along_axis(padded, np.broadcast_to(slots, grid + slots.shape[-1:]), values, axis=-1)
    return padded[..., :length]


def add_at(places: Any, values: Any, length: int) -> Any:
    """Return a vector of the sums of the values at each place. A place outside it, or NaN, is skipped."""
    places, values = np.broadcast_arrays(places, values)
    grid, slots = places.shape[:-1], np.where((places >= 0) & (places < length), places, length).astype(int)
    starts = (length + 1) * np.arange(slots[..., 0].size).reshape(*grid, 1)
    sums = np.bincount((starts + slots).ravel(), values.ravel(), starts.size * (length + 1))
    return sums.reshape(*grid, length + 1)[..., :length]


def search_sorted(table: Any, x: Any, rank: int, side: Any) -> Any:
    """np.searchsorted, for a table that may differ from point to point. x has `rank` axes of its own."""
    if table.ndim == 1:
        return 1.0 * np.searchsorted(table, x, side)
    length, count = table.shape[-1], np.zeros(())
    for bit in reversed(range(length.bit_length())):
        entry = take_at(table, count + (2**bit - 1), rank)
        before = (entry < x) | (np.isnan(x) & ~np.isnan(entry)) if side == "left" else (entry <= x) | np.isnan(x)
        count = np.where(before & (count + 2**bit <= length), count + 2**bit, count)
    return count


def philox(a: Any, b: Any, c: Any, d: Any, multipliers: Any, round_keys: Any) -> Any:
    """Return two uniform variates for each element of c's last axis. See random.py."""
    grid = np.broadcast_shapes(np.shape(a), np.shape(b), c.shape[:-1], np.shape(d))
    # The grid's axes go last in memory, so that NumPy's loops are long, here and in what reads the result.
    c = np.moveaxis(c.reshape((1,) * (len(grid) + 1 - c.ndim) + c.shape), -1, 0)
    multiplied, other, product = np.empty((3, 2, len(c), *grid), np.uint64)
    multiplied[0], other[0], multiplied[1], other[1] = (np.asarray(word, np.int64) for word in (a, b, c, d))
    for key in round_keys:
        for half in range(2):
            np.multiply(multiplied[1 - half], multipliers[1 - half], out=product[half])
        np.right_shift(product, 32, out=multiplied)
        multiplied ^= other
        for half in range(2):
            multiplied[half] ^= key[half]
        multiplied &= 0xFFFFFFFF
        other, product = product, other  # only the low word of `other` counts
    multiplied <<= 32
    other &= 0xFFFFFFFF
    multiplied |= other
    multiplied >>= 12
    multiplied |= 0x3FF << 52
    return np.moveaxis(np.subtract(multiplied.view(float).swapaxes(0, 1), 1 - 2.0**-53, order="C"), (0, 1), (-2, -1))
