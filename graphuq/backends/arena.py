"""Reuses large buffers. Fresh memory costs a page fault per page, which can exceed the arithmetic that fills it."""

import math
import threading
import weakref
from collections import deque

import numpy as np

from graphuq.ir.graph import Array

SMALLEST, LARGEST = 1 << 17, 1 << 25  # elements
MOST_IDLE = 4


class Arena(threading.local):
    """A buffer comes back once nothing refers to it or to any view of it, and all go when the arena does.

    Each thread has buffers of its own. Writing to one that lies in another core's cache can take twice as long.
    """

    def __init__(self) -> None:
        self._idle: deque[Array] = deque(maxlen=MOST_IDLE)

    def empty(self, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if not SMALLEST <= size <= LARGEST:
            return np.empty(shape)
        memory = self._take(size)
        # NumPy makes every view refer to the first array over a foreign buffer, so that array lives as long as any.
        owner = np.frombuffer(memory.data, float)
        weakref.finalize(owner, _give_back, weakref.ref(self._idle), memory).atexit = False
        return owner.reshape(shape)

    def _take(self, size: int) -> Array:
        for _ in range(MOST_IDLE):
            try:
                memory = self._idle.popleft()
            except IndexError:
                break
            if memory.size == size:
                return memory
            self._idle.append(memory)
        return np.empty(size)


def _give_back(idle: "weakref.ref[deque[Array]]", memory: Array) -> None:
    if (alive := idle()) is not None:
        alive.append(memory)
