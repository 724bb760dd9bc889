"""Walking under a filter (rules A1 to A3).

Patel, Kraft, Guestrin and Zaharia, "ACORN: Performant and Predicate-Agnostic Search Over
Vector Embeddings and Structured Data", arXiv 2403.04871, section 5.3.
"""

from functools import partial
from itertools import chain
from typing import Literal, TypeAlias

import numpy as np

from planewise.spec.hnsw.graph import Found, Graph
from planewise.spec.hnsw.walk import Target, descend, search_layer

Strategy: TypeAlias = Literal["postfilter", "acorn", "guarded acorn", "exact"]

POSTFILTER_ABOVE = 0.6
EXACT_BELOW = 0.01


def two_hops(graph: Graph, wanted: np.ndarray, node: int, layer: int) -> list[int]:
    """List the neighbours, then theirs; drop those that fail the filter; keep the first few."""
    first = graph.links(node, layer)
    reached = chain(first, *(graph.links(neighbour, layer) for neighbour in first))
    matching = dict.fromkeys(other for other in reached if wanted[other] and other != node)
    return list(matching)[: graph.parameters.cap(layer)]


def acorn(graph: Graph, target: Target, ef: int, wanted: np.ndarray) -> list[Found]:
    """ACORN-1: search by `two_hops`. The entry point is the only failing node ever scored."""
    neighbours = partial(two_hops, graph, wanted)
    return search_layer(neighbours, target, descend(graph, neighbours, target, 0), ef, 0, wanted)


def guarded_acorn(graph: Graph, target: Target, ef: int, wanted: np.ndarray) -> list[Found]:
    """ACORN-1 where it works; elsewhere return nothing, which leads to an exact scan.

    ACORN-1 gets lost where matches are sparse, as they are around the query if the filter
    is narrow or lies elsewhere. So go to the query's own neighbourhood, ignoring the
    filter, and see whether two hops reach enough matches there.
    """
    neighbours = partial(two_hops, graph, wanted)
    ((_, home),) = entries = descend(graph, graph.links, target, -1)
    if 2 * len(neighbours(home, 0)) < graph.parameters.M0:
        return []
    return search_layer(neighbours, target, entries, ef, 0, wanted)


def by_selectivity(selectivity: float, postfilter_above: float, exact_below: float) -> Strategy:
    """The published rule, which looks only at the share of rows that match."""
    if selectivity > postfilter_above:
        return "postfilter"
    return "exact" if selectivity < exact_below else "acorn"


def by_cost(matching: int, rows: int, ef: int, M0: int) -> Strategy:
    """The rule of `auto`. A filtered walk takes about ef steps and scores up to M0 at each."""
    if matching == rows:
        return "postfilter"
    if matching <= ef * M0:
        return "exact"
    return "postfilter" if matching > POSTFILTER_ABOVE * rows else "guarded acorn"
