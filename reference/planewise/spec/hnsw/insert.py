"""Adding nodes, a batch at a time (rule H6).

Algorithm 1 alters the graph as it goes, so threads that ran it side by side would build
a different graph each time. Here a batch only *reads* the graph, in two steps whose
items are independent: each new node chooses its neighbours, then each list that gains
links is rewritten. This follows ParlayANN (Manohar et al., arXiv 2305.04359), but a new
node also considers the earlier nodes of its batch. Without that, rows that arrive sorted
would miss their true neighbours. A batch of one is Algorithm 1.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from planewise.spec.hnsw.graph import NOBODY, Changes, Graph
from planewise.spec.hnsw.select import measured_from, select_neighbours
from planewise.spec.hnsw.space import Space, decode
from planewise.spec.hnsw.walk import Target, descend, search_layer

Choice: TypeAlias = tuple[int, int, list[int]]
"""A node, a layer, and the neighbours that the node chose there."""


def insert(graph: Graph, space: Space, batch: np.ndarray) -> Changes:
    """Return the lists that change when some nodes, which have no links yet, join."""
    nodes = batch.tolist()
    choices = [c for n, node in enumerate(nodes) for c in choose(graph, space, node, nodes[:n])]
    return connect(graph, space, choices)


def choose(graph: Graph, space: Space, node: int, earlier: list[int]) -> Iterator[Choice]:
    """Algorithm 1, lines 5 to 10: find and select a new node's neighbours on each layer."""
    target, level = Target(space, decode(space, node)), int(graph.levels[node])
    ef = graph.parameters.ef_construction
    found = [] if graph.entry == NOBODY else descend(graph, graph.links, target, level)
    for layer in range(level, -1, -1):
        candidates = target.score(other for other in earlier if graph.levels[other] >= layer)
        if layer <= graph.top:
            found = search_layer(graph.links, target, found, ef, layer)
            candidates += found
        candidates = sorted(candidates)[:ef]
        yield (
            node,
            layer,
            select_neighbours(graph, space, node, candidates, graph.parameters.M, layer),
        )


def connect(graph: Graph, space: Space, choices: list[Choice]) -> Changes:
    """Algorithm 1, lines 11 to 16: link both ways, and shrink the lists that overflow."""
    gains: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
    for node, layer, neighbours in choices:
        for neighbour in neighbours:
            gains[node, layer].add(neighbour)
            gains[neighbour, layer].add(node)

    places = sorted(gains)
    lists = np.full((len(places), max(graph.parameters.M, graph.parameters.M0)), NOBODY, np.int32)
    for line, (node, layer) in enumerate(places):
        links, cap = graph.links(node, layer), graph.parameters.cap(layer)
        links += sorted(gains[node, layer].difference(links))
        if len(links) > cap:
            links = select_neighbours(
                graph, space, node, measured_from(space, node, links), cap, layer
            )
        lists[line, : len(links)] = links
    nodes, layers = np.array(places, np.int32).reshape(-1, 2).T
    return Changes(nodes, layers, lists)


def entry_after(graph: Graph, batch: np.ndarray) -> int:
    """Algorithm 1, lines 18 and 19: a node that rises above all others becomes the entry."""
    if len(batch) and graph.levels[batch].max() > graph.top:
        return int(batch[graph.levels[batch].argmax()])
    return graph.entry
