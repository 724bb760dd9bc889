"""`planewise.spec.hnsw.search`."""

import math
from typing import NamedTuple

import numpy as np

from planewise.spec.exact.order import NO_ID
from planewise.spec.hnsw.acorn import SCOUTS
from planewise.spec.hnsw.search import Index
from planewise_numba._exact.best import NOBODY, offer, sort_heap
from planewise_numba._hnsw.space import Prober, Scorer, measure, new_prober, point_for, query_scorer
from planewise_numba._hnsw.walk import (
    REACH,
    SCORED,
    STEPS_LEFT,
    UNLIMITED,
    Links,
    Walker,
    descend,
    links_of,
    search_layer,
    start_at,
    two_hops,
)
from planewise_numba._runtime.jit import address_of, frozen, helper, kernel, unchecked

DESCEND, FINISH = 1, 2
"""The two stages of a search, as bits."""

LINE, HOME, WAY = range(3)
"""The columns of a *trip*: a query's number, where its descent ended, and by what way."""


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
    everyone: bool,
    queries: np.ndarray,
    trips: np.ndarray,
    stages: int,
    acorn: bool,
    guard: int,
    reach: int,
    ef: int,
    rescored: int,
    distances: np.ndarray,
    ids: np.ndarray,
) -> tuple[int, int]:
    """Answer queries, given as rows of bytes. Return the counts scored and rescored."""
    links, scorer, walker = searcher.links, searcher.prober.scorer, searcher.walker
    walker.counters[SCORED] = again = 0
    kept = wanted[:0] if everyone else wanted
    for trip in trips:
        line = trip[LINE]
        query = address_of(queries[line])
        point = point_for(searcher.prober, query)
        if stages & DESCEND:
            filtered = wanted if acorn and not guard else wanted[:0]
            trip[WAY] = descend(links, scorer, point, walker, 0, filtered)
            trip[HOME] = walker.beam.tags[0] >> 1
        else:
            start_at(trip[HOME], scorer, point, walker)
        if not stages & FINISH:
            continue

        size = _scout(links, scorer, point, walker, wanted, guard) if acorn and guard else 1
        matching = wanted if acorn else wanted[:0]
        if guard and not acorn:
            walker.counters[STEPS_LEFT], walker.counters[REACH] = guard, reach
        size = search_layer(links, scorer, point, walker, size, ef, 0, kept, matching)
        walker.counters[STEPS_LEFT] = walker.counters[REACH] = UNLIMITED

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
def _scout(
    links: Links, scorer: Scorer, point: int, walker: Walker, wanted: np.ndarray, guard: int
) -> int:
    """Fill the beam with the nodes to start from and count them; 0 if the guard refuses."""
    size = search_layer(links, scorer, point, walker, 1, SCOUTS, 0, wanted[:0], wanted[:0])
    for at in range(size):
        if two_hops(links, walker, wanted, walker.beam.tags[at] >> 1, 0, guard) < guard:
            return 0
    return size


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
        distances[at], ids[at] = math.nan, NOBODY
    for at in range(count):
        offer(distances, ids, searcher.walker.scores[at], searcher.ids[searcher.walker.nodes[at]])
    sort_heap(distances, ids)
    for at in range(count, len(ids)):
        distances[at], ids[at] = math.inf, NO_ID
