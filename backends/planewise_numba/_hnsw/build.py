"""`planewise.spec.hnsw.select`, `insert` and `repair`."""

from typing import NamedTuple

import numpy as np

from planewise.spec.hnsw.graph import NOBODY, Graph
from planewise.spec.hnsw.space import Space
from planewise_numba._exact.best import sort_pairs
from planewise_numba._hnsw.space import Scorer, measure, node_scorer, point_of
from planewise_numba._hnsw.walk import (
    Links,
    Pairs,
    Walker,
    before,
    descend,
    links_of,
    list_of,
    new_epoch,
    place,
    search_layer,
)
from planewise_numba._runtime.jit import helper, kernel


class Builder(NamedTuple):
    """A graph, and one thread's scratch space for choosing links in it."""

    links: Links
    scorer: Scorer
    cached: Scorer
    ef: int
    extend_candidates: bool
    keep_pruned: bool
    walker: Walker
    candidates: Pairs
    """Their tags are nodes."""


def new_builder(graph: Graph, space: Space, walker: Walker, candidates: Pairs) -> Builder:
    """Convert a graph."""
    parameters = graph.parameters
    return Builder(
        links_of(graph),
        node_scorer(space),
        node_scorer(space, cached=True),
        parameters.ef_construction,
        parameters.extend_candidates,
        parameters.keep_pruned,
        walker,
        candidates,
    )


@helper
def _consider(builder: Builder, base: int, size: int, count: int) -> int:
    """Measure the first `count` of `walker.nodes`, and sort them into `size` candidates."""
    candidates, nodes = builder.candidates, builder.walker.nodes
    measure(
        builder.scorer, point_of(builder.scorer, base), nodes, count, candidates.distances[size:]
    )
    for at in range(count):
        candidates.tags[size + at] = nodes[at]
    sort_pairs(candidates.distances[: size + count], candidates.tags[: size + count])
    return size + count


@helper
def _extend(builder: Builder, base: int, size: int, layer: int) -> int:
    walker, count = builder.walker, 0
    epoch = walker.marks[base] = new_epoch(walker)
    for node in builder.candidates.tags[:size]:
        walker.marks[node] = epoch
    for node in builder.candidates.tags[:size]:
        for other in list_of(builder.links, node, layer):
            if other >= 0 and walker.marks[other] != epoch:
                walker.marks[other], walker.nodes[count] = epoch, other
                count += 1
    return _consider(builder, base, size, count)


@helper
def _select(builder: Builder, base: int, size: int, layer: int, chosen: np.ndarray) -> None:
    """Fill `chosen`, which is all padding, from the sorted candidates."""
    if builder.extend_candidates:
        size = _extend(builder, base, size, layer)
    candidates, walker = builder.candidates, builder.walker
    nodes, gaps, places = walker.nodes, walker.scores, walker.bridges.tags
    for at in range(size):
        nodes[at], places[at] = candidates.tags[at], at

    waiting, count = size, 0
    while waiting and count < len(chosen):
        chosen[count], candidates.tags[places[0]] = nodes[0], NOBODY
        count += 1
        rest, waiting = waiting - 1 if count < len(chosen) else 0, 0
        measure(builder.cached, point_of(builder.scorer, nodes[0]), nodes[1:], rest, gaps)
        for at in range(rest):
            nodes[waiting], places[waiting] = nodes[at + 1], places[at + 1]
            waiting += not gaps[at] < candidates.distances[places[waiting]]

    for node in candidates.tags[: size if builder.keep_pruned else 0]:
        if node != NOBODY and count < len(chosen):
            chosen[count] = node
            count += 1


@kernel
def choose(
    builder: Builder,
    batch: np.ndarray,
    members: np.ndarray,
    firsts: np.ndarray,
    chosen: np.ndarray,
    ways: np.ndarray,
) -> None:
    """Choose for some members of a batch: member n's list for a layer is `firsts[n] + layer`.

    If `ways` is not empty, only note there how each member descends.
    """
    links, walker, candidates, ef = builder.links, builder.walker, builder.candidates, builder.ef
    everyone = walker.listed[:0]
    for member in members:
        node, found = batch[member], 1
        point, level = point_of(builder.scorer, node), np.int64(links.levels[node])
        if len(ways):
            ways[member] = descend(links, builder.scorer, point, walker, 0, everyone)
            continue
        if links.entry != NOBODY:
            descend(links, builder.scorer, point, walker, level, everyone)
        for layer in range(level, -1, -1):
            size = count = 0
            if layer <= links.top:
                size = found = search_layer(
                    links, builder.scorer, point, walker, found, ef, layer, everyone, everyone
                )
            for at in range(size):
                candidates.distances[at] = walker.beam.distances[at]
                candidates.tags[at] = walker.beam.tags[at] >> 1

            for other in batch[:member]:
                walker.nodes[count] = other
                count += links.levels[other] >= layer
            measure(builder.cached, point, walker.nodes, count, walker.scores)
            for at in range(count):
                distance, other = walker.scores[at], np.int64(walker.nodes[at])
                if size < ef or before(
                    distance, other, candidates.distances[ef - 1], candidates.tags[ef - 1]
                ):
                    size += size < ef
                    place(walker, candidates, size - 1, distance, other)
            _select(builder, node, size, layer, chosen[firsts[member] + layer])


@kernel
def choose_across_gaps(
    builder: Builder,
    former: Links,
    alive: np.ndarray,
    nodes: np.ndarray,
    layers: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Choose among the shores of some nodes. `former` still has its links to dead nodes."""
    walker, queue = builder.walker, builder.walker.bridges.tags
    for line in range(len(nodes)):
        node, layer = nodes[line], layers[line]
        epoch = walker.marks[node] = new_epoch(walker)
        queue[0], front, back, count = node, 0, 1, 0
        while front < back and count < builder.ef:
            for other in list_of(former, queue[front], layer):
                if other >= 0 and walker.marks[other] != epoch:
                    walker.marks[other], walker.nodes[count], queue[back] = epoch, other, other
                    count += alive[other]
                    back += not alive[other]
            front += 1
        _select(builder, node, _consider(builder, node, 0, count), layer, chosen[line])


@kernel
def connect(
    builder: Builder,
    nodes: np.ndarray,
    layers: np.ndarray,
    starts: np.ndarray,
    gains: np.ndarray,
    lists: np.ndarray,
) -> None:
    """Fill `lists`, which is all padding. List n gains `gains[starts[n] : starts[n + 1]]`."""
    merged = builder.walker.nodes
    for line in range(len(nodes)):
        node, layer = nodes[line], layers[line]
        old, kept = list_of(builder.links, node, layer), 0
        while kept < len(old) and old[kept] >= 0:
            merged[kept] = old[kept]
            kept += 1
        count = kept
        for other in gains[starts[line] : starts[line + 1]]:
            merged[count], repeats = other, 0
            for at in range(kept):
                repeats += merged[at] == other
            count += not repeats
        if count > len(old):
            _select(
                builder, node, _consider(builder, node, 0, count), layer, lists[line, : len(old)]
            )
        else:
            for at in range(count):
                lists[line, at] = merged[at]
