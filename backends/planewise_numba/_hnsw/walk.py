"""`planewise.spec.hnsw.walk` and `acorn`.

The specification keeps two collections, of candidates and of results. Here the results
are one sorted array, the *beam*, in which a bit marks each node as expanded. Only nodes
that are walked through but not wanted need a heap of their own.
"""

from typing import NamedTuple

import numpy as np

from planewise.spec.hnsw.graph import Graph
from planewise_numba._hnsw.space import Scorer, measure
from planewise_numba._runtime.jit import call, frozen, helper, inlined, prefetch
from planewise_numba._runtime.routine import Routine
from planewise_numba._simd.lanes import mask_bits
from planewise_numba._simd.language import Code, Pointer, Value, Variable

EPOCH, SCORED, STEPS_LEFT, REACH = range(4)
"""A walker's counters. A walk gives up with no steps left, and steers by no more than the
first REACH nodes of its beam."""

UNLIMITED = 1 << 62

BLOCK = 16


class Links(NamedTuple):
    """A graph, for kernels."""

    entry: int
    top: int
    levels: np.ndarray
    bottom: np.ndarray
    upper: np.ndarray
    first_upper: np.ndarray


def links_of(graph: Graph) -> Links:
    """Convert a graph."""
    arrays = graph.levels, graph.bottom, graph.upper, graph.first_upper
    return Links(graph.entry, graph.top, *map(frozen, arrays))


@inlined
def list_of(links: Links, node: int, layer: int) -> np.ndarray:
    """Return a node's padded list of links."""
    return links.upper[links.first_upper[node] + layer - 1] if layer else links.bottom[node]


class Pairs(NamedTuple):
    """Distances and their tags. A tag is a node, doubled in the beam to make room for a bit."""

    distances: np.ndarray
    tags: np.ndarray


class Walker(NamedTuple):
    """One thread's scratch space. Each array can hold every node; unused pages cost nothing."""

    marks: np.ndarray
    """A node was visited by the present walk if its mark is the present epoch."""
    counters: np.ndarray
    listed: np.ndarray
    """All false, but while `two_hops` runs."""
    beam: Pairs
    bridges: Pairs
    nodes: np.ndarray
    scores: np.ndarray
    insert_sorted: int


def new_pairs(size: int) -> Pairs:
    """Return room for some pairs. Before it lies a block that nothing precedes."""
    distances, tags = np.empty(BLOCK + size), np.empty(BLOCK + size, np.int64)
    distances[:BLOCK], tags[:BLOCK] = -np.inf, -1
    return Pairs(distances[BLOCK:], tags[BLOCK:])


def new_walker(size: int) -> Walker:
    """Return scratch space for a graph of fewer than `size` nodes."""
    return Walker(
        marks=np.zeros(size, np.uint8),
        counters=np.array([0, 0, UNLIMITED, UNLIMITED]),
        listed=np.zeros(size, bool),
        beam=new_pairs(size),
        bridges=new_pairs(size),
        nodes=np.empty(size, np.int32),
        scores=np.empty(size),
        insert_sorted=insert_sorted().address,
    )


@helper
def new_epoch(walker: Walker) -> int:
    """Forget every visit, and return the mark of the next ones."""
    if walker.counters[EPOCH] == 255:
        for node in range(len(walker.marks)):
            walker.marks[node] = 0
        walker.counters[EPOCH] = 0
    walker.counters[EPOCH] += 1
    return walker.counters[EPOCH]


@helper
def before(distance: float, tag: int, other: float, other_tag: int) -> bool:
    """Order by distance, then by node."""
    return distance < other or (distance == other and tag < other_tag)


@Routine
def insert_sorted(
    code: Code, distances: Pointer, tags: Pointer, size: Value, bits: Value, tag: Value
) -> Value:
    """Move up, a block at a time, the pairs that a new one precedes. Return the gap's place."""
    distances = distances.to(np.float64)
    tags = tags.to(np.int64)
    distance = bits.view(np.float64)[0]
    gap, floor = Variable(size), Variable(code.integer(-1))
    with code.loop(size, lambda: floor.value, -BLOCK) as end:
        block = distances.load(end - BLOCK, BLOCK), tags.load(end - BLOCK, BLOCK)
        later = (block[0] > distance) | (block[0] >= distance) & (block[1] > tag)
        for array, values in zip((distances, tags), block, strict=True):
            (array + (end - BLOCK + 1)).store_where(later, values)
        moved = mask_bits(later).count_ones()
        gap.value = end - moved
        floor.value = (moved < BLOCK).choose(end, -1)
    distances[gap.value], tags[gap.value] = distance, tag
    return gap.value


@helper
def place(walker: Walker, pairs: Pairs, size: int, distance: float, tag: int) -> int:
    """Insert a pair into the first `size`, which are sorted. Return where it went."""
    # Only a forged file gives NaN, but the routine needs a total order to stay in bounds.
    bits = np.float64(distance if distance == distance else np.inf).view(np.int64)
    return call(walker.insert_sorted, pairs.distances, pairs.tags, size, bits, tag)


@helper
def _push(heap: Pairs, size: int, distance: float, tag: int) -> None:
    at, parent = size, (size - 1) >> 1
    while at and before(distance, tag, heap.distances[parent], heap.tags[parent]):
        heap.distances[at], heap.tags[at] = heap.distances[parent], heap.tags[parent]
        at, parent = parent, (parent - 1) >> 1
    heap.distances[at], heap.tags[at] = distance, tag


@helper
def _pop(heap: Pairs, size: int) -> None:
    """Remove the first pair; `size` is the number left."""
    distance, tag, at, child = heap.distances[size], heap.tags[size], 0, 1
    while child < size:
        right = child + 1
        child += right < size and before(
            heap.distances[right], heap.tags[right], heap.distances[child], heap.tags[child]
        )
        if before(distance, tag, heap.distances[child], heap.tags[child]):
            break
        heap.distances[at], heap.tags[at] = heap.distances[child], heap.tags[child]
        at, child = child, 2 * child + 1
    heap.distances[at], heap.tags[at] = distance, tag


@helper
def two_hops(
    links: Links, walker: Walker, wanted: np.ndarray, node: int, layer: int, most: int
) -> int:
    """Put up to `most` of ACORN-1's neighbours of a node in `walker.nodes`, and count them."""
    first, count = list_of(links, node, layer), 0
    walker.listed[node] = True
    for neighbour in first:
        if neighbour < 0:
            break
        prefetch(list_of(links, neighbour, layer))
    for hop in range(-1, len(first)):
        if count >= most or (hop >= 0 and first[hop] < 0):
            break
        for other in first if hop < 0 else list_of(links, first[hop], layer):
            if other < 0:
                break
            if wanted[other] and not walker.listed[other]:
                walker.listed[other], walker.nodes[count] = True, other
                count += 1
    walker.listed[node] = False
    for other in walker.nodes[:count]:
        walker.listed[other] = False
    return min(count, most)


@helper
def search_layer(
    links: Links,
    scorer: Scorer,
    point: int,
    walker: Walker,
    entries: int,
    ef: int,
    layer: int,
    wanted: np.ndarray,
    matching: np.ndarray,
) -> int:
    """Search from the first `entries` of the beam. Return the beam's new size.

    Unless it is empty, `wanted` tells which nodes to keep, and `matching` filters two hops.
    """
    beam = walker.beam
    bridges = walker.bridges
    nodes = walker.nodes
    scores = walker.scores
    marks = walker.marks
    epoch, count = new_epoch(walker), entries
    for at in range(entries):
        nodes[at], scores[at] = beam.tags[at] >> 1, beam.distances[at]
        marks[nodes[at]] = epoch

    reach = min(ef, walker.counters[REACH])
    size = waiting = cursor = 0  # No node of the beam before the cursor is still to be expanded.
    while True:
        if size == ef:  # Most nodes fall beyond a full beam. This drops them with no branch.
            measured, count, limit = count, 0, beam.distances[ef - 1]
            for at in range(measured):
                nodes[count], scores[count] = nodes[at], scores[at]
                count += not scores[count] > limit
        for at in range(count):
            distance, tag = scores[at], 2 * np.int64(nodes[at])
            if size == ef and not before(distance, tag, beam.distances[ef - 1], beam.tags[ef - 1]):
                continue
            if len(wanted) and not wanted[nodes[at]]:
                if size >= reach and distance > beam.distances[reach - 1]:
                    continue
                _push(bridges, waiting, distance, tag)
                waiting += 1
            else:
                size += size < ef
                cursor = min(cursor, place(walker, beam, size - 1, distance, tag))
            prefetch(list_of(links, nodes[at], layer))

        steering = min(size, reach)
        while cursor < steering and beam.tags[cursor] & 1:
            cursor += 1
        rival = min(cursor, steering - 1)
        if waiting and (
            cursor == size < reach
            or before(
                bridges.distances[0], bridges.tags[0], beam.distances[rival], beam.tags[rival]
            )
        ):
            node = bridges.tags[0] >> 1
            waiting -= 1
            _pop(bridges, waiting)
        elif cursor < steering:
            node = beam.tags[cursor] >> 1
            beam.tags[cursor] |= 1
        else:
            return size
        if walker.counters[STEPS_LEFT] == 0:
            return 0
        walker.counters[STEPS_LEFT] -= 1

        count = 0
        if len(matching):
            for at in range(
                two_hops(links, walker, matching, node, layer, len(list_of(links, node, layer)))
            ):
                nodes[count] = other = nodes[at]
                count += marks[other] != epoch
                marks[other] = epoch
        else:
            for other in list_of(links, node, layer):
                if other < 0:
                    break
                nodes[count] = other
                count += marks[other] != epoch
                marks[other] = epoch
        measure(scorer, point, nodes, count, scores)
        walker.counters[SCORED] += count


@helper
def descend(
    links: Links, scorer: Scorer, point: int, walker: Walker, layer: int, matching: np.ndarray
) -> int:
    """Leave one node in the beam, after going greedily through the layers above `layer`.

    Return a number made of the last three nodes on the way, which nearby points share.
    """
    start_at(links.entry, scorer, point, walker)
    walker.counters[SCORED] += 1
    way = 0
    for above in range(links.top, layer, -1):
        search_layer(links, scorer, point, walker, 1, 1, above, matching[:0], matching)
        way = way << 21 ^ walker.beam.tags[0] >> 1
    return way


@helper
def start_at(node: int, scorer: Scorer, point: int, walker: Walker) -> None:
    """Make a node the first of the beam."""
    walker.nodes[0], walker.beam.tags[0] = node, 2 * node
    measure(scorer, point, walker.nodes, 1, walker.beam.distances)
