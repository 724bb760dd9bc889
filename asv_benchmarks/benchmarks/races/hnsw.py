"""HNSW against the faster of hnswlib and faiss, searching on one thread."""

import time
from collections.abc import Iterator

import numpy as np

from ..data import Dataset, K
from . import graphs
from .timing import Outcome, Rival, at_recall, one_by_one, outcome

PEERS = ("faiss", "hnswlib")
THREADS = [1]
RECALLS = (0.95, 0.99)
TASKS = (
    "build on two threads",
    *(
        f"{kind} at recall {r}"
        for r in RECALLS
        for kind in ("f32", "quantized", "one call a query")
    ),
)


def races(data: Dataset, threads: int) -> Iterator[Outcome]:
    graphs.build_ours(data.base[:300])  # Compile.
    built, seconds = {}, {}
    for name, build in {
        "ours": graphs.build_ours,
        "faiss": graphs.build_faiss,
        "hnswlib": graphs.build_hnswlib,
    }.items():
        start = time.perf_counter()
        built[name] = build(data.base)
        seconds[name] = time.perf_counter() - start
    faster = min(PEERS, key=seconds.__getitem__)
    size = built["ours"].info()["memory"]["total"] / built["hnswlib"].index_file_size()
    note = f"memory {size:.2f} of hnswlib's file"
    yield Outcome(TASKS[0], faster, seconds["ours"], seconds[faster], note)

    def faiss(queries: np.ndarray, ef: int) -> np.ndarray:
        built["faiss"].hnsw.efSearch = ef
        return built["faiss"].search(queries, K)[1]

    def hnswlib(queries: np.ndarray, ef: int) -> np.ndarray:
        built["hnswlib"].set_ef(ef)
        return built["hnswlib"].knn_query(queries, K, num_threads=1)[0]

    peers = [Rival("faiss", faiss), Rival("hnswlib", hnswlib)]
    plain = graphs.ours("f32", built["ours"])
    teams = {
        "peers": peers,
        "f32": [plain],
        "quantized": [graphs.ours("i8", graphs.build_ours(data.base, "i8"), oversample=1.2)],
        "peers singly": [one_by_one(peer) for peer in peers],
        "singly": [one_by_one(plain)],
    }
    truth = graphs.truth(data)
    for target in RECALLS:
        best = at_recall(teams, data.queries, truth, target)
        for kind in ("f32", "quantized"):
            yield outcome(f"{kind} at recall {target}", best[kind], best["peers"])
        yield outcome(f"one call a query at recall {target}", best["singly"], best["peers singly"])
