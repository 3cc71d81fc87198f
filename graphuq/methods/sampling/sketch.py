"""A quantile sketch, which keeps the distribution of a sample that is too long to hold.

The sorted values are cut into bins, and one value drawn at random represents each, which leaves every probability
unbiased. A bin r places from either end is about √r wide, like the sampling error there, so the extremes are all kept.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from graphuq.ir.graph import Array

BUFFERED = 1 << 18  # values that are held before they are sorted and binned
MOST_BINS = 1 << 15
MOST_PIECES = 4  # binned pieces that are held before they are merged


@lru_cache(maxsize=16)
def _bins(count: int, most: int) -> tuple[Array, Array]:
    """Return the first rank of each bin, and its size."""
    edges = np.arange(count + 1) if count <= most else count * np.sin(np.linspace(0, np.pi / 2, most + 1)) ** 2
    edges = np.rint(edges).astype(np.int64)
    edges = edges[np.diff(edges, prepend=-1) > 0]
    return edges[:-1], np.diff(edges)


class QuantileSketch:
    """Takes blocks by component and point, and may reorder them. The components share the weights.

    `order` stands in for sorting, given the values and the number of bins. Any order leaves probabilities unbiased,
    and a rough one makes them a little less precise.
    """

    def __init__(
        self, bins: int, generator: np.random.Generator, order: Callable[[Array, int], Array] | None = None
    ) -> None:
        self.bins, self.generator, self._order = min(bins, MOST_BINS), generator, order
        self._blocks: list[Array] = []
        self._pieces: list[tuple[Array, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._blocks or self._pieces)

    def add(self, block: Array) -> None:
        self._blocks.append(block)
        if sum(held.size for held in self._blocks) >= BUFFERED:
            self._flush()
            if len(self._pieces) >= MOST_PIECES:
                self._pieces = [self.finish()]

    def _picks(self, count: int) -> tuple[Array, Array]:
        """Return the rank that stands for each bin, and the bins' sizes."""
        firsts, sizes = _bins(count, self.bins)
        return firsts + (self.generator.random(len(sizes)) * sizes).astype(np.int64), sizes

    def _flush(self) -> None:
        if self._blocks:
            values, self._blocks = np.concatenate(self._blocks, axis=1) if self._blocks[1:] else self._blocks[0], []
            if self._order:
                values = self._order(values, self.bins)
            else:
                values.sort(axis=1)
            ranks, sizes = self._picks(values.shape[1])
            self._pieces.append((values.take(ranks, axis=1), sizes))

    def finish(self) -> tuple[Array, Array]:
        """Return the values, by component and bin, and the number of points that each bin stands for."""
        self._flush()
        if len(self._pieces) == 1:
            return self._pieces[0]
        values, weights = (np.concatenate(parts, axis=-1) for parts in zip(*self._pieces, strict=True))
        ranks, sizes = self._picks(int(weights.sum()))
        orders = np.argsort(values, axis=1, kind="stable")
        places = [order[np.searchsorted(np.cumsum(weights[order]), ranks, side="right")] for order in orders]
        return np.take_along_axis(values, np.array(places), axis=1), sizes
