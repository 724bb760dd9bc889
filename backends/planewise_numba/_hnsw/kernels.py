"""`HNSWKernels`: sharing out the work, and the scratch space."""

import weakref
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from planewise.backend import TopK, Work
from planewise.spec.hnsw.graph import NOBODY, Changes, Graph
from planewise.spec.hnsw.repair import without_dead
from planewise.spec.hnsw.search import Index, Matches, Request
from planewise.spec.hnsw.space import Space
from planewise_numba._flat.choice import in_passes
from planewise_numba._hnsw import build, search
from planewise_numba._hnsw.build import Builder
from planewise_numba._hnsw.scan import as_bytes, scan
from planewise_numba._hnsw.walk import links_of, new_pairs, new_walker
from planewise_numba._runtime.jit import frozen
from planewise_numba._runtime.threads import Chunks, share

STEP_COST = 1 << 13
"""One step of a walk takes about as long as streaming this many bytes, besides its codes."""

DESCENT_STEPS = 4

SORTED_BATCH = 32
CACHE_BYTES = 1 << 20
"""A smaller batch, or one for a smaller graph, gains nothing from a better order."""


class Scratch:
    """One thread's working arrays, which are kept in the index's memo between calls."""

    def __init__(self, nodes: int) -> None:
        self.size = nodes + nodes // 2 + 2
        self.walker, self.candidates = new_walker(self.size), new_pairs(self.size)
        self.index: Callable[[], Index | None] = lambda: None
        self.searcher: Any = None

    @classmethod
    def borrow(cls, memo: dict[Any, Any], nodes: int) -> "Scratch":
        """Take one that is large enough. Give it back by appending it to `memo[Scratch]`."""
        try:
            scratch = memo.setdefault(cls, []).pop()
        except IndexError:
            return cls(nodes)
        return scratch if scratch.size > nodes + 1 else cls(nodes)


class NumbaHNSW:
    """See `planewise.backend.HNSWKernels`."""

    def insert(
        self, graph: Graph, space: Space, batch: np.ndarray, threads: int, memo: dict[Any, Any]
    ) -> Changes:
        lists = graph.levels[batch].astype(np.int64) + 1
        firsts, nodes = np.cumsum(lists) - lists, np.repeat(batch, lists)
        chosen = np.full((len(nodes), graph.parameters.M), NOBODY, np.int32)
        crew = _Crew(graph, space, threads, memo)

        def choose(members: np.ndarray, ways: np.ndarray, steps: int) -> None:
            def task(builder: Builder, part: slice) -> None:
                build.choose(builder, batch, members[part], firsts, chosen, ways)

            crew.share(task, len(members), steps)

        # Nodes that descend the same way go in turn, and share rows in cache.
        ways = np.zeros(len(batch), np.int64)
        is_large = len(batch) >= SORTED_BATCH and space.codes.nbytes > CACHE_BYTES
        if is_large and graph.entry != NOBODY:
            choose(np.arange(len(batch)), ways, DESCENT_STEPS)
        choose(ways.argsort(), ways[:0], graph.parameters.ef_construction)
        return crew.connect(nodes, np.arange(len(nodes)) - np.repeat(firsts, lists), chosen)

    def repair(
        self, graph: Graph, space: Space, alive: np.ndarray, threads: int, memo: dict[Any, Any]
    ) -> Changes:
        dead = np.append(~alive, False)  # NOBODY, as an index, is the last.
        low = np.flatnonzero(alive & dead[graph.bottom].any(axis=1))
        owners = np.repeat(np.arange(len(alive)), graph.levels)
        high = np.flatnonzero(alive[owners] & dead[graph.upper].any(axis=1))
        nodes = np.concatenate([low, owners[high]]).astype(np.int32)
        layers = np.concatenate([0 * low, high - graph.first_upper[owners[high]] + 1])

        chosen = np.full((len(nodes), graph.parameters.M), NOBODY, np.int32)
        crew, before = _Crew(without_dead(graph, alive), space, threads, memo), links_of(graph)

        def task(builder: Builder, part: slice) -> None:
            lists = nodes[part], layers[part], chosen[part]
            build.choose_across_gaps(builder, before, frozen(alive), *lists)

        crew.share(task, len(nodes), steps=graph.parameters.ef_construction // 4 + 1)
        return crew.connect(nodes, layers, chosen)

    def search(
        self,
        index: Index,
        matches: Matches,
        queries: np.ndarray,
        request: Request,
        threads: int,
        memo: dict[Any, Any],
    ) -> TopK:
        shape, octets = (len(queries), request.k), as_bytes(queries)
        distances, ids = np.empty(shape), np.empty(shape, np.int64)
        route = request.route
        options = route.strategy == "acorn", route.guard, route.reach, route.ef, request.rescored

        def run(trips: np.ndarray, stages: int) -> tuple[int, int]:
            scratch = Scratch.borrow(memo, len(index.ids))
            if scratch.index() is not index:
                scratch.index = weakref.ref(index)
                scratch.searcher = search.new_searcher(index, scratch.walker)
            given = scratch.searcher, matches.rows, matches.wanted, matches.is_everyone, octets
            counts = search.search(*given, trips, stages, *options, distances, ids)
            memo[Scratch].append(scratch)
            return counts

        def run_all(trips: np.ndarray, stages: int, steps: int) -> np.ndarray:
            def worker(chunks: Chunks) -> list[tuple[int, int]]:
                return [run(trips[start:stop], stages) for start, stop in chunks]

            cost = steps * _step_cost(index.graph, index.space)
            return np.sum([*chain(*share(worker, len(trips), cost, threads))], axis=0)

        trips = np.zeros((len(queries), 3), np.int64)
        if len(queries) == 1:  # A walk is so short that every microsecond around it shows.
            scored, rescored = run(trips, search.DESCEND | search.FINISH)
        else:  # Queries that came down the same way go in turn, and share rows in cache.
            trips[:, search.LINE] = np.arange(len(queries))
            counts = run_all(trips, search.DESCEND, DESCENT_STEPS)
            counts += run_all(trips[trips[:, search.WAY].argsort()], search.FINISH, route.ef)
            scored, rescored = counts.tolist()
        return TopK(ids, distances, Work(scored, 0, 0, rescored), "walk")

    def scan(
        self,
        space: Space,
        nodes: np.ndarray,
        ids: np.ndarray,
        queries: np.ndarray,
        k: int,
        threads: int,
    ) -> TopK:
        return in_passes(lambda some: scan(space, nodes, ids, some, k, threads), queries, k)


def _step_cost(graph: Graph, space: Space) -> int:
    return STEP_COST + graph.parameters.M * space.codes.shape[1] // 2


class _Crew:
    """The threads that work on one graph."""

    def __init__(self, graph: Graph, space: Space, threads: int, memo: dict[Any, Any]) -> None:
        self.graph, self.space, self.threads, self.memo = graph, space, threads, memo

    def share(self, task: Callable[[Builder, slice], None], count: int, steps: int) -> None:
        """Run a task on chunks of a range. Each item costs as much as some steps of a walk."""

        def worker(chunks: Chunks) -> None:
            scratch = Scratch.borrow(self.memo, len(self.graph.levels))
            scratch.index, scratch.searcher = lambda: None, None  # It would keep old arrays alive.
            builder = build.new_builder(self.graph, self.space, scratch.walker, scratch.candidates)
            for start, stop in chunks:
                task(builder, slice(start, stop))
            self.memo[Scratch].append(scratch)

        share(worker, count, steps * _step_cost(self.graph, self.space), self.threads)

    def connect(self, nodes: np.ndarray, layers: np.ndarray, chosen: np.ndarray) -> Changes:
        """Link each node both ways with those it chose on a layer."""
        lines, places = np.nonzero(chosen != NOBODY)
        ends = nodes[lines], chosen[lines, places]
        owners, gains = np.concatenate(ends), np.concatenate(ends[::-1])
        # Group the gains by list, with sorting keys of (node, layer) and then (list, gain).
        keys, inverse = np.unique(
            owners.astype(np.int64) << 8 | np.tile(layers[lines], 2), return_inverse=True
        )
        edges = np.unique(inverse << 32 | gains)
        starts = np.searchsorted(edges, np.arange(len(keys) + 1) << 32)
        gains = edges.astype(np.int32)

        parameters = self.graph.parameters
        nodes, layers = (keys >> 8).astype(np.int32), (keys & 255).astype(np.int32)
        lists = np.full((len(keys), max(parameters.M, parameters.M0)), NOBODY, np.int32)

        def task(builder: Builder, part: slice) -> None:
            places = nodes[part], layers[part], starts[part.start :]
            build.connect(builder, *places, gains, lists[part])

        self.share(task, len(keys), steps=1)
        return Changes(nodes, layers, lists)
