"""`RaBitQKernels`."""

from typing import Any

import numpy as np

from planewise.backend import TopK
from planewise.spec.hnsw.space import Space
from planewise.spec.rabitq.codes import Codec
from planewise.spec.rabitq.search import Flat
from planewise_numba._exact.best import Best, merged, new_best, offer
from planewise_numba._exact.metrics import CODES
from planewise_numba._exact.tiles import new_tile
from planewise_numba._flat.choice import in_passes
from planewise_numba._hnsw.scan import as_bytes, scan
from planewise_numba._hnsw.space import (
    Scorer,
    measure,
    query_coder,
    query_scorer,
    score_routine,
    source_of,
)
from planewise_numba._rabitq import coding, fastscan
from planewise_numba._rabitq.fastscan import BLOCK, Blocks
from planewise_numba._runtime.jit import address_of, call, kernel
from planewise_numba._runtime.threads import Chunks, share

FASTSCAN_SHARE = 16
"""FastScan takes every row, so one in this many must be allowed."""


class NumbaRaBitQ:
    """See `planewise.backend.RaBitQKernels`."""

    def encode(self, codec: Codec, vectors: np.ndarray, threads: int) -> np.ndarray:
        codes = np.empty((len(vectors), codec.code_bytes), np.uint8)
        routine, source = coding.encode(**coding.options_of(codec)), source_of(_space(codec, codes))

        def worker(chunks: Chunks) -> None:
            scratch = new_tile(1, codec.size, np.float32)
            for start, stop in chunks:
                routine(source, vectors, start, stop, scratch)

        share(worker, len(vectors), 32 * codec.size, threads)
        return codes

    def estimate(
        self, codec: Codec, codes: np.ndarray, query: np.ndarray, threads: int
    ) -> np.ndarray:
        space, out = _space(codec, codes), np.empty(len(codes))
        routine, source = score_routine(space, "rabitq", cached=True), source_of(space)
        prepared, nodes = _prepared(space, query[np.newaxis]), np.arange(len(codes), dtype=np.int32)

        def worker(chunks: Chunks) -> None:
            for start, stop in chunks:
                routine(source, prepared, nodes[start:], stop - start, out[start:])

        share(worker, len(codes), codec.size, threads)
        return out

    def search(
        self,
        flat: Flat,
        rows: np.ndarray | None,
        queries: np.ndarray,
        k: int,
        rescored: int,
        threads: int,
        memo: dict[Any, Any],
    ) -> TopK:
        codec, wanted = flat.codec, rescored or k
        dense = rows is None or FASTSCAN_SHARE * len(rows) >= len(flat.codes)

        def one_pass(queries: np.ndarray) -> TopK:
            if dense and codec.bits == 1 and codec.size <= fastscan.MAX_DIMENSION:
                found = _fastscan(flat, rows, queries, wanted, threads, memo)
            else:
                ids = np.arange(len(flat.codes)) if rows is None else rows
                found = scan(_space(codec, flat.codes), ids, ids, queries, wanted, threads)
            if not rescored or flat.originals is None:
                return found
            originals = Space("f32", codec.metric, queries.shape[1], flat.originals.view(np.uint8))
            return TopK(
                *_rescore(originals, queries, found.ids.astype(np.int32), k, threads),
                method=found.method,
            )

        return in_passes(one_pass, queries, wanted)


def _space(codec: Codec, codes: np.ndarray) -> Space:
    return Space("rabitq", codec.metric, len(codec.centroid), codes, codec)


def _prepared(space: Space, queries: np.ndarray, tables: np.ndarray | None = None) -> np.ndarray:
    """Return prepared queries, and fill their FastScan tables if there is room for them."""
    assert space.codec
    out = new_tile(len(queries), coding.query_bytes(space.codec), np.uint8)
    tabulate = 0 if tables is None else fastscan.tabulate().address
    _prepare(
        query_coder(space),
        tabulate,
        source_of(space),
        as_bytes(queries),
        out,
        out if tables is None else tables,
    )
    return out


@kernel
def _prepare(
    prepare: int,
    tabulate: int,
    source: np.ndarray,
    queries: np.ndarray,
    out: np.ndarray,
    tables: np.ndarray,
) -> None:
    for line in range(len(queries)):
        call(prepare, source, queries[line], out[line])
        if tabulate:
            call(tabulate, out[line], tables.shape[1] // 4, tables[line])


def _fastscan(
    flat: Flat,
    rows: np.ndarray | None,
    queries: np.ndarray,
    k: int,
    threads: int,
    memo: dict[Any, Any],
) -> TopK:
    codec = flat.codec
    blocks = memo.get(Blocks) or memo.setdefault(Blocks, fastscan.new_blocks(flat))
    if rows is None:
        allowed = np.full(len(blocks.codes), -1)
        allowed[-1:].view(np.uint64)[:] >>= -len(flat.codes) % BLOCK
    else:
        mask = np.zeros(len(blocks.codes) * BLOCK, bool)
        mask[rows] = True
        allowed = np.packbits(mask, bitorder="little").view(np.int64)
    tables = new_tile(len(queries), 4 * codec.size, np.uint8)
    prepared = _prepared(_space(codec, flat.codes), queries, tables)
    routine = fastscan.scan_blocks(metric=CODES[codec.metric])

    def worker(chunks: Chunks) -> Best:
        scanner = fastscan.Scanner(
            routine.address, blocks, codec.size, allowed, np.empty(BLOCK + 1)
        )
        best = new_best(len(queries), k)
        for start, stop in chunks:
            fastscan.scan(scanner, prepared, tables, start, stop, best)
        return best

    found = share(worker, len(blocks.codes), len(queries) * blocks.codes.shape[1] // 4, threads)
    return TopK(*merged(found, len(queries)), method="FastScan")


def _rescore(
    originals: Space, queries: np.ndarray, candidates: np.ndarray, k: int, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    best, scorer, octets = new_best(len(queries), k), query_scorer(originals), as_bytes(queries)

    def worker(chunks: Chunks) -> None:
        scores = np.empty(candidates.shape[1])
        for start, stop in chunks:
            _offer_candidates(scorer, octets, candidates, start, stop, scores, best)

    share(worker, len(queries), candidates.shape[1] * octets.shape[1], threads)
    return merged([best], len(queries))


@kernel
def _offer_candidates(
    scorer: Scorer,
    queries: np.ndarray,
    candidates: np.ndarray,
    start: int,
    stop: int,
    scores: np.ndarray,
    best: Best,
) -> None:
    for line in range(start, stop):
        measure(scorer, address_of(queries[line]), candidates[line], len(scores), scores)
        for at in range(len(scores)):
            offer(best.distances[line], best.ids[line], scores[at], np.int64(candidates[line, at]))
