"""RaBitQ against rabitqlib's graphs and faiss's flat indexes, at recall 0.95 on one thread."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import planewise as pw

from ..data import Dataset, K
from . import graphs
from .timing import Outcome, Rival, at_recall, outcome

PEERS = ("faiss", "rabitqlib")
THREADS = [1]
TASKS = ("flat", "graph against HnswIndex", "graph against SymqgIndex")
RECALL = 0.95
CANDIDATES = range(K, 20 * K)


def races(data: Dataset, threads: int) -> Iterator[Outcome]:
    import rabitqlib

    flat, truth, dimension = pw.RaBitQ(data.base), graphs.truth(data), data.base.shape[1]

    def scan(queries: np.ndarray, candidates: int) -> np.ndarray:
        return flat.search(queries, K, oversample=candidates / K, threads=1).ids

    teams = {
        "ours": [Rival("1 bit", scan, "candidates", CANDIDATES)],
        "faiss": [
            _faiss(data, codes, bits) for codes in ("RaBitQfs", "IVF1,RaBitQfs") for bits in (4, 8)
        ],
    }
    best = at_recall(teams, data.queries, truth, RECALL, 3)
    yield outcome(TASKS[0], best["ours"], best["faiss"])

    shape = {"M": graphs.M, "ef_construction": graphs.EF_CONSTRUCTION}
    teams = {
        "ours": [
            graphs.ours("4 bits", graphs.build_ours(data.base, "rabitq", bits=4), oversample=1.4)
        ],
        "hnsw": [_rabitqlib("HnswIndex", rabitqlib.HnswIndex(dimension, seed=0, **shape), data)],
        "symqg": [_rabitqlib("SymqgIndex", rabitqlib.SymqgIndex(dimension, seed=0), data)],
    }
    best = at_recall(teams, data.queries, truth, RECALL)
    yield outcome(TASKS[1], best["ours"], best["hnsw"])
    yield outcome(TASKS[2], best["ours"], best["symqg"])


def _faiss(data: Dataset, codes: str, query_bits: int) -> Rival:
    import faiss

    faiss.omp_set_num_threads(1)
    index = faiss.index_factory(data.base.shape[1], f"RR,{codes},RFlat")
    faiss.downcast_index(faiss.downcast_index(index.base_index).index).qb = query_bits
    index.train(data.base)
    index.add(data.base)

    def search(queries: np.ndarray, candidates: int) -> np.ndarray:
        index.k_factor = (candidates + 0.5) / K
        return index.search(queries, K)[1]

    return Rival(f"faiss {codes}, {query_bits}-bit query", search, "candidates", CANDIDATES)


def _rabitqlib(name: str, index: Any, data: Dataset) -> Rival:
    index.add(data.base, num_threads=graphs.BUILD_THREADS)
    return Rival(name, lambda queries, ef: index.search(queries, K, ef, num_threads=1)[0])
