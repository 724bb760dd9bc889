"""The plain scan: decode a few rows into a tile, measure them, go on."""

import numpy as np

from planewise.backend import TopK, Work
from planewise_numba._exact.best import Best, merged, new_best
from planewise_numba._exact.tiles import as_tile
from planewise_numba._flat.rows import Bench, Rows, read, score
from planewise_numba._runtime.jit import call, kernel
from planewise_numba._runtime.threads import Chunks, share


def distances(stored: Rows, rows: np.ndarray, query: np.ndarray, threads: int) -> np.ndarray:
    """Return the distance from each of some rows to a query."""
    query, out = as_tile(query[np.newaxis], stored.dtype)[0], np.empty(len(rows))

    def worker(chunks: Chunks) -> None:
        bench = stored.bench()
        for start, stop in chunks:
            _measure_all(bench, rows[start:stop], query, out[start:stop])

    share(worker, len(rows), query.nbytes, threads)
    return out


def top_k(
    stored: Rows, rows: np.ndarray, ids: np.ndarray, queries: np.ndarray, k: int, threads: int
) -> TopK:
    """Return the ids of the nearest of some rows, for each query."""
    queries = as_tile(queries, stored.dtype)

    def worker(chunks: Chunks) -> Best:
        bench, best = stored.bench(), new_best(len(queries), k)
        for start, stop in chunks:
            _score_all(bench, rows[start:stop], ids[start:stop], queries, best)
        return best

    found = share(worker, len(rows), queries.nbytes, threads)
    work = Work(len(rows) * len(queries), len(rows) * stored.row_bytes)
    return TopK(*merged(found, len(queries)), work)


@kernel
def _score_all(
    bench: Bench, rows: np.ndarray, ids: np.ndarray, queries: np.ndarray, best: Best
) -> None:
    score(bench, rows, ids, queries, best, 0)


@kernel
def _measure_all(bench: Bench, rows: np.ndarray, query: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(rows), len(bench.tile)):
        count = read(bench.reader, rows[start:], bench.tile)
        call(bench.measure, bench.tile, count, len(query), query, out[start:])
