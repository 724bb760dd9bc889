"""`planewise.spec.hnsw.search.scan`."""

import numpy as np

from planewise.backend import TopK, Work
from planewise.spec.hnsw.space import Space
from planewise_numba._exact.best import Best, merged, new_best, offer
from planewise_numba._flat import batch
from planewise_numba._flat.choice import BATCH_QUERIES, can_screen
from planewise_numba._hnsw.space import FLOATS, Prober, float_rows, measure, new_prober, point_for
from planewise_numba._runtime.jit import address_of, kernel, writable
from planewise_numba._runtime.threads import Chunks, share

SCORED = 256
"""Nodes that are scored in one call."""

TILE_BYTES = 1 << 19
"""Codes are taken this many bytes at a time, and stay in cache for every query."""


def scan(
    space: Space, nodes: np.ndarray, ids: np.ndarray, queries: np.ndarray, k: int, threads: int
) -> TopK:
    """Return the ids of the nearest of some nodes, for each query."""
    many = len(queries) >= BATCH_QUERIES and space.quantization in FLOATS
    if many and can_screen(len(nodes), space.dimension, k):
        return batch.top_k(float_rows(space), nodes, ids, queries, k, threads)
    nodes, octets, row_bytes = nodes.astype(np.int32), as_bytes(queries), space.codes.shape[1]
    step = max(SCORED, TILE_BYTES // row_bytes)

    def worker(chunks: Chunks) -> Best:
        prober, best, scores = new_prober(space), new_best(len(queries), k), np.empty(SCORED)
        for first, last in chunks:
            for start in range(first, last, step):
                part = slice(start, min(start + step, last))
                _offer_all(prober, nodes[part], ids[part], octets, scores, best)
        return best

    found = share(worker, len(nodes), len(queries) * (row_bytes + 256), threads)
    return TopK(*merged(found, len(queries)), Work(len(nodes) * len(queries)))


def as_bytes(queries: np.ndarray) -> np.ndarray:
    """Give queries of every type one type, so that a kernel is compiled once."""
    return writable(queries).view(np.uint8)


@kernel
def _offer_all(
    prober: Prober,
    nodes: np.ndarray,
    ids: np.ndarray,
    queries: np.ndarray,
    scores: np.ndarray,
    best: Best,
) -> None:
    for line in range(len(queries)):
        point = point_for(prober, address_of(queries[line]))
        distances, kept = best.distances[line], best.ids[line]
        for start in range(0, len(nodes), len(scores)):
            count = min(len(scores), len(nodes) - start)
            measure(prober.scorer, point, nodes[start:], count, scores)
            for at in range(count):
                if not scores[at] > distances[0]:
                    offer(distances, kept, scores[at], ids[start + at])
