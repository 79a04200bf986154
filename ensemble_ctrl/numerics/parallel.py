"""Run batched kernels in cache-sized chunks on our own threads, with BLAS held to one."""

from __future__ import annotations

import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from .settings import single_threaded_blas

T = TypeVar("T")

#: Numbers in one array of a chunk: a kernel's dozen work arrays then stay in the cache.
CHUNK_ENTRIES = 2**16
#: Fewer chunks than this do not repay starting threads.
THREADED_CHUNKS = 4
#: The kernels hold the interpreter lock between NumPy calls, so more threads only queue.
MAX_THREADS = 4


def map_chunks(kernel: Callable[[slice], T], members: int, entries: int) -> list[T]:
    """Apply ``kernel`` to consecutive slices of the members, each of ``entries`` numbers."""
    step = max(1, CHUNK_ENTRIES // max(1, entries))
    chunks = [slice(start, start + step) for start in range(0, max(1, members), step)]
    if len(chunks) < THREADED_CHUNKS:
        return list(map(kernel, chunks))
    context = contextvars.copy_context()  # it holds NumPy's error settings

    def run(chunk: slice) -> T:
        return context.copy().run(kernel, chunk)

    threads = min(MAX_THREADS, os.cpu_count() or 1)
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, chunks))


def by_chunks(kernel: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    """Return ``kernel(*stacks)``, computed on a chunk of members at a time."""
    parts = map_chunks(
        lambda chunk: kernel(*(stack[chunk] for stack in stacks)),
        len(stacks[0]),
        max(stack[:1].size for stack in stacks),
    )
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
