"""`strategy="auto"` against the better of faiss's graph and its flat index, with an IDSelector."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import planewise as pw

from ..data import FILTERS, Dataset, K
from . import graphs
from .timing import Outcome, Rival, at_recall, outcome

PEERS = ("faiss",)
THREADS = [1]
QUANTIZATIONS = ("f32", "i8")
TASKS = tuple(f"{kind}, {quantization}" for kind in FILTERS for quantization in QUANTIZATIONS)
RECALL = 0.95
QUERIES = 500


def races(data: Dataset, threads: int) -> Iterator[Outcome]:
    graph, _ = graphs.built(data, "faiss")
    for kind in FILTERS:
        mask = data.mask(kind)
        teams = {name: [graphs.rival(data, name, allow=pw.Filter(mask))] for name in QUANTIZATIONS}
        truth = graphs.truth(data, mask)[:QUERIES]
        best = at_recall(
            teams | {"faiss": _faiss(graph, mask)}, data.queries[:QUERIES], truth, RECALL, 4
        )
        for name in QUANTIZATIONS:
            yield outcome(f"{kind}, {name}", best[name], best["faiss"])


def _faiss(graph: Any, mask: np.ndarray) -> list[Rival]:
    import faiss

    selector = faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little"))

    def walk(queries: np.ndarray, ef: int) -> np.ndarray:
        return graph.search(
            queries, K, params=faiss.SearchParametersHNSW(sel=selector, efSearch=ef)
        )[1]

    def scan(queries: np.ndarray, _: int) -> np.ndarray:
        return graph.storage.search(queries, K, params=faiss.SearchParameters(sel=selector))[1]

    is_narrow = mask.mean() < 0.15  # Beyond that a scan is far slower.
    flat = [Rival("faiss flat", scan, "", range(1, 2))] if is_narrow else []
    return [Rival("faiss HNSW", walk), *flat]
