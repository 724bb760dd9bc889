"""RaBitQ against rabitqlib's HNSW and faiss's flat indexes, at recall 0.95 on one thread."""

from collections.abc import Iterator

import numpy as np

import planewise as pw

from ..data import Dataset, K
from . import graphs
from .timing import Outcome, Rival, at_recall, outcome

PEERS = ("faiss", "rabitqlib")
THREADS = [1]
TASKS = ("flat", "graph on 4 bits")
RECALL = 0.95
CANDIDATES = range(K, 20 * K)


def races(data: Dataset, threads: int) -> Iterator[Outcome]:
    flat, truth = pw.RaBitQ(data.base), graphs.truth(data)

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

    teams = {name: [graphs.rival(data, name)] for name in ("rabitq", "HnswIndex")}
    yield outcome(TASKS[1], *at_recall(teams, data.queries, truth, RECALL).values())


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
