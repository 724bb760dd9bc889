"""`planewise.spec.hnsw.search`."""

import math
from typing import NamedTuple

import numpy as np

from planewise.spec.exact.order import NO_ID
from planewise.spec.hnsw.search import Index
from planewise.spec.hnsw.space import Space
from planewise_numba._exact.best import NOBODY, Best, offer, sort_heap
from planewise_numba._hnsw.space import Scorer, measure, query_coder, query_scorer
from planewise_numba._hnsw.walk import (
    SCORED,
    Links,
    Walker,
    descend,
    links_of,
    search_layer,
    start_at,
    two_hops,
)
from planewise_numba._runtime.jit import address_of, call, frozen, helper, kernel, unchecked

POSTFILTER, ACORN, GUARDED_ACORN = range(3)
STRATEGIES = {"postfilter": POSTFILTER, "acorn": ACORN, "guarded acorn": GUARDED_ACORN}

DESCEND, FINISH = 1, 2
"""The two stages of a search, as bits."""

LINE, HOME, WAY = range(3)
"""The columns of a *trip*: a query's number, where its descent ended, and by what way."""

SCANNED = 256
"""Nodes that a scan scores at a time."""


class Prober(NamedTuple):
    """One thread's means of scoring a query."""

    scorer: Scorer
    coder: int
    coded: np.ndarray


def new_prober(space: Space) -> Prober:
    """Return a prober for a space."""
    return Prober(query_scorer(space), query_coder(space), np.empty(space.dimension + 8, np.uint8))


@helper
def _point(prober: Prober, query: int) -> int:
    """Return the address of the point to measure from, given that of a query."""
    if not prober.coder:
        return query
    call(prober.coder, prober.scorer.source, query, prober.coded)
    return address_of(prober.coded)


class Searcher(NamedTuple):
    """An index, and one thread's scratch space for it."""

    links: Links
    prober: Prober
    rescorer: Scorer
    ids: np.ndarray
    next_copy: np.ndarray
    walker: Walker


def new_searcher(index: Index, walker: Walker) -> Searcher:
    """Convert an index."""
    prober, rescorer = new_prober(index.space), query_scorer(index.originals or index.space)
    return Searcher(
        links_of(index.graph), prober, rescorer, frozen(index.ids), frozen(index.next_copy), walker
    )


@unchecked
@kernel
def search(
    searcher: Searcher,
    rows: np.ndarray,
    wanted: np.ndarray,
    queries: np.ndarray,
    trips: np.ndarray,
    stages: int,
    strategy: int,
    ef: int,
    rescored: int,
    distances: np.ndarray,
    ids: np.ndarray,
) -> tuple[int, int]:
    """Answer queries, given as rows of bytes. Return the counts scored and rescored."""
    links, scorer, walker = searcher.links, searcher.prober.scorer, searcher.walker
    walker.counters[SCORED] = again = 0
    for trip in trips:
        line = trip[LINE]
        query = address_of(queries[line])
        point = _point(searcher.prober, query)
        if stages & DESCEND:
            bottom, matching = (
                -1 if strategy == GUARDED_ACORN else 0,
                wanted if strategy == ACORN else wanted[:0],
            )
            trip[WAY] = descend(links, scorer, point, walker, bottom, matching)
            trip[HOME] = walker.beam.tags[0] >> 1
        else:
            start_at(trip[HOME], scorer, point, walker)
        if not stages & FINISH:
            continue

        size = 0
        if (
            strategy != GUARDED_ACORN
            or 2 * two_hops(links, walker, wanted, trip[HOME], 0) >= links.bottom.shape[1]
        ):
            matching = wanted[:0] if strategy == POSTFILTER else wanted
            size = search_layer(links, scorer, point, walker, 1, ef, 0, wanted, matching)

        count = _with_copies(
            searcher,
            rows,
            min(size, rescored) if rescored else size,
            0 if rescored else ids.shape[1],
        )
        if rescored:
            measure(searcher.rescorer, query, walker.nodes, count, walker.scores)
            again += count
        _nearest(searcher, count, distances[line], ids[line])
    return walker.counters[SCORED], again


@helper
def _with_copies(searcher: Searcher, rows: np.ndarray, size: int, enough: int) -> int:
    """List the matching rows behind the beam's nodes: all, or `enough` and their ties."""
    walker, count = searcher.walker, 0
    for at in range(size):
        node, distance = walker.beam.tags[at] >> 1, walker.beam.distances[at]
        if 0 < enough <= count and distance > walker.scores[count - 1]:
            break
        while node >= 0:
            walker.nodes[count], walker.scores[count] = node, distance
            count += rows[node]
            node = searcher.next_copy[node]
    return count


@helper
def _nearest(searcher: Searcher, count: int, distances: np.ndarray, ids: np.ndarray) -> None:
    for at in range(len(ids)):
        distances[at], ids[at] = math.inf, NOBODY
    for at in range(count):
        offer(distances, ids, searcher.walker.scores[at], searcher.ids[searcher.walker.nodes[at]])
    sort_heap(distances, ids)
    for at in range(count, len(ids)):
        ids[at] = NO_ID


@kernel
def scan(
    prober: Prober,
    nodes: np.ndarray,
    ids: np.ndarray,
    queries: np.ndarray,
    scores: np.ndarray,
    best: Best,
) -> None:
    """Offer some int32 nodes to each query's heap."""
    for line in range(len(queries)):
        point = _point(prober, address_of(queries[line]))
        distances, kept = best.distances[line], best.ids[line]
        for start in range(0, len(nodes), len(scores)):
            count = min(len(scores), len(nodes) - start)
            measure(prober.scorer, point, nodes[start:], count, scores)
            for at in range(count):
                if not scores[at] > distances[0]:
                    offer(distances, kept, scores[at], ids[start + at])
