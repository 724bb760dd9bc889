"""Sharing a range of work among Python threads, in chunks.

A kernel cannot be interrupted, so each call gets a bounded chunk. The calling thread
takes chunks too and sees Ctrl-C between them.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")
Chunks: TypeAlias = Iterator[tuple[int, int]]

LEAST_COST = 1 << 19
"""Less work than this, in bytes handled, is not worth waking a thread for."""

MOST_COST = 1 << 26
"""A chunk of this cost takes milliseconds with wide vectors, and under 0.1 s without."""

SHARED_COST = 1 << 23
"""Threads draw smaller chunks, so that a faster one takes more and they finish together."""

POOL_THREADS = 1024


def share(
    worker: Callable[[Chunks], Result], count: int, cost: int, threads: int, align: int = 1
) -> list[Result]:
    """Run `worker` on up to `threads` threads, and return what each returned.

    Between them the workers draw (start, stop) pairs that cover `range(count)`. `cost` is
    about the bytes handled for one item. Every start is a multiple of `align`.
    """
    threads = max(1, min(threads, count * cost // LEAST_COST, count // align))
    most = MOST_COST if threads == 1 else SHARED_COST
    rounds = max(1, -(-count * cost // (most * threads)))
    size = max(1, -(-count // (rounds * threads * align))) * align
    if threads == 1:
        return [worker((start, min(start + size, count)) for start in range(0, count, size))]
    starts = iter(range(0, count, size))
    drawing, stop = threading.Lock(), threading.Event()

    def draw() -> Chunks:
        while not stop.is_set():
            with drawing:
                start = next(starts, None)
            if start is None:
                return
            yield start, min(start + size, count)

    def work() -> Result:
        try:
            return worker(draw())
        finally:  # Either nothing is left, or this thread failed and the others should stop.
            stop.set()

    helpers: list[Future[Result]] = []
    try:
        with suppress(RuntimeError):  # No thread can start, as at exit: work alone.
            helpers.extend(_pool().submit(work) for _ in range(threads - 1))
        mine = work()
    finally:
        stop.set()
        started = [future for future in helpers if not future.cancel()]
        if started:
            wait(started)
    return [mine, *(future.result() for future in started)]


@cache
def _pool() -> ThreadPoolExecutor:
    """Return the shared pool, which starts a thread only when none is idle."""
    return ThreadPoolExecutor(POOL_THREADS, thread_name_prefix="planewise")


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
