"""The plain scan: decode a few rows into a tile, measure them, go on."""

from typing import NamedTuple

import numpy as np

from planewise.backend import Scan, TopK, Work
from planewise_numba._exact.best import Best, merged, new_best, offer
from planewise_numba._exact.metrics import Ruler, measure, new_ruler
from planewise_numba._exact.tiles import as_tile
from planewise_numba._qbit.reader import Reader, read, tile_for, value_reader, value_type
from planewise_numba._runtime.jit import helper, kernel
from planewise_numba._runtime.threads import Chunks, share

TILE_BYTES = 1 << 16


class Bench(NamedTuple):
    """One thread's tools for measuring rows."""

    reader: Reader
    ruler: Ruler
    tile: np.ndarray
    distances: np.ndarray


def new_bench(scan: Scan, tile_bytes: int = TILE_BYTES, multiple: int = 1) -> Bench:
    """Return the tools for a scan."""
    dtype = value_type(scan.column.element, scan.reading)
    tile = tile_for(scan.column, dtype, tile_bytes, multiple)
    reader = value_reader(scan.column, scan.reading)
    return Bench(reader, new_ruler(scan.metric, tile), tile, np.empty(len(tile)))


@helper
def score(bench: Bench, rows: np.ndarray, queries: np.ndarray, best: Best, first: int) -> None:
    """Measure rows and offer them to each query's heap. The first query has heap `first`."""
    for start in range(0, len(rows), len(bench.tile)):
        tile = bench.tile[: read(bench.reader, rows[start:], bench.tile)]
        for query in range(len(queries)):
            measure(bench.ruler, tile, queries[query], bench.distances)
            distances, ids = best.distances[first + query], best.ids[first + query]
            for line in range(len(tile)):
                if not bench.distances[line] > distances[0]:
                    offer(distances, ids, bench.distances[line], rows[start + line])


@kernel
def _score_all(bench: Bench, rows: np.ndarray, queries: np.ndarray, best: Best) -> None:
    score(bench, rows, queries, best, 0)


@kernel
def _measure_all(bench: Bench, rows: np.ndarray, query: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(rows), len(bench.tile)):
        tile = bench.tile[: read(bench.reader, rows[start:], bench.tile)]
        measure(bench.ruler, tile, query, out[start:])


def distances(scan: Scan, query: np.ndarray, threads: int) -> np.ndarray:
    """Return the distance from each row to a query."""
    rows, out = scan.row_numbers(), np.empty(scan.count)
    query = as_tile(query[np.newaxis], value_type(scan.column.element, scan.reading))[0]

    def worker(chunks: Chunks) -> None:
        bench = new_bench(scan)
        for start, stop in chunks:
            _measure_all(bench, rows[start:stop], query, out[start:stop])

    share(worker, len(rows), query.nbytes, threads)
    return out


def top_k(scan: Scan, queries: np.ndarray, k: int, threads: int) -> TopK:
    """Return the nearest rows to each query."""
    rows = scan.row_numbers()
    queries = as_tile(queries, value_type(scan.column.element, scan.reading))

    def worker(chunks: Chunks) -> Best:
        bench, best = new_bench(scan), new_best(len(queries), k)
        for start, stop in chunks:
            _score_all(bench, rows[start:stop], queries, best)
        return best

    found = share(worker, len(rows), queries.nbytes, threads)
    return TopK(
        *merged(found, len(queries)), Work(len(rows) * len(queries), len(rows) * scan.row_bytes)
    )
