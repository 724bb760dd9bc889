"""`QBitKernels`, and the choice of a way to search."""

from dataclasses import replace

import numpy as np

from planewise.backend import Scan, TopK, Work
from planewise.spec.qbit.planes import Column
from planewise_numba._exact.screen import MAX_DIMENSION
from planewise_numba._qbit import batch, skim
from planewise_numba._qbit import scan as plain
from planewise_numba._qbit.codec import decode, encode, new_source
from planewise_numba._qbit.reader import tile_for
from planewise_numba._qbit.shelf import Summary, Uniform, summary_for
from planewise_numba._qbit.sketch import Sketch
from planewise_numba._runtime.threads import Chunks, share

SCREEN_ROWS = 512
"""With fewer rows a screen cannot repay its setting up."""

SCREEN_SHARE = 16
"""A screen needs this many rows for each result, and a skim one allowed row in this many."""

SKIM_STRIDE = 32
"""In narrower groups a register holds too little of a row."""

BATCH_QUERIES = 16
"""From here on, decoding every row once is cheaper than skimming for each query."""

PASS_BYTES = 1 << 22
"""Queries and their heaps are taken in passes of about this size."""


class NumbaQBit:
    """See `planewise.backend.QBitKernels`."""

    def transpose(self, vectors: np.ndarray, out: Column, threads: int) -> None:
        routine = encode(word_bytes=vectors.itemsize)
        source = new_source(out, [0, 1])

        def worker(chunks: Chunks) -> None:
            for start, stop in chunks:
                routine(source, vectors, start, stop)

        share(worker, out.rows, vectors[:1].nbytes, threads)

    def untranspose(self, column: Column, rows: np.ndarray, threads: int) -> np.ndarray:
        element = column.element
        routine = decode(planes=element.width, dtype=element.word.name, output="words")
        source = new_source(column, list(range(element.width)))
        words = np.empty((len(rows), column.dimension), element.word)

        def worker(chunks: Chunks) -> None:
            tile = tile_for(column, element.word.name, 1 << 18)
            for first, last in chunks:
                for start in range(first, last, len(tile)):
                    stop = min(start + len(tile), last)
                    routine(source, rows[start:], stop - start, tile, tile.shape[1])
                    words[start:stop] = tile[: stop - start, : column.dimension]

        share(worker, len(rows), words[:1].nbytes, threads)
        return words.view(element.dtype)

    def distances(self, scan: Scan, query: np.ndarray, threads: int) -> np.ndarray:
        return plain.distances(scan, query, threads)

    def top_k(self, scan: Scan, queries: np.ndarray, k: int, threads: int) -> TopK:
        step = max(1, PASS_BYTES // (queries.shape[1] * queries.itemsize + 16 * k))
        if len(queries) <= step:
            return _top_k(scan, queries, k, threads)
        passes = [
            _top_k(scan, queries[start : start + step], k, threads)
            for start in range(0, len(queries), step)
        ]
        return TopK(
            np.vstack([found.ids for found in passes]),
            np.vstack([found.distances for found in passes]),
            sum((found.work for found in passes), Work()),
            passes[0].method,
        )


def _top_k(scan: Scan, queries: np.ndarray, k: int, threads: int) -> TopK:
    column, count = scan.column, scan.count
    if count < max(SCREEN_ROWS, SCREEN_SHARE * k) or column.dimension > MAX_DIMENSION:
        return plain.top_k(scan, queries, k, threads)
    if not queries.flags.writeable:  # To numba, a read-only array is another type to compile.
        queries = queries.copy()
    if len(queries) >= BATCH_QUERIES:
        summary: Summary = Uniform().extended(scan, threads)
        if summary is None:
            return batch.top_k(scan, queries, k, threads)
        prepared = column.rows * scan.row_bytes
    elif column.stride >= SKIM_STRIDE and SCREEN_SHARE * count >= column.rows:
        summary, prepared = summary_for(scan, threads)
    else:
        summary, prepared = None, 0

    if isinstance(summary, Sketch):
        found = skim.top_k(scan, summary, queries, k, threads)
    elif isinstance(summary, Uniform):
        first = np.arange(k) if scan.rows is None else scan.rows[:k]
        found = plain.top_k(replace(scan, rows=first), queries, k, 1)
        found = replace(found, method="every row is the same in these planes")
    else:
        found = plain.top_k(scan, queries, k, threads)
    return replace(found, work=found.work + Work(bytes_prepared=prepared)) if prepared else found
