"""Graphs for the races, all with M 16 and ef_construction 200, built on two threads."""

from typing import Any

import numpy as np

import planewise as pw

from ..data import Dataset, K
from .timing import Rival

M, EF_CONSTRUCTION, BUILD_THREADS = 16, 200, 2


def truth(data: Dataset, allow: np.ndarray | None = None) -> np.ndarray:
    """Return the ids of the exact neighbours."""
    return pw.QBit(data.base).search(data.queries, K, allow=allow).ids


def build_ours(base: np.ndarray, quantization: str = "f32", **settings: Any) -> pw.HNSW:
    index = pw.HNSW(
        base.shape[1], "l2sq", quantization, M, ef_construction=EF_CONSTRUCTION, **settings
    )
    index.add(base, threads=BUILD_THREADS)
    return index


def build_faiss(base: np.ndarray) -> Any:
    import faiss

    faiss.omp_set_num_threads(BUILD_THREADS)
    index = faiss.IndexHNSWFlat(base.shape[1], M)
    index.hnsw.efConstruction = EF_CONSTRUCTION
    index.add(base)
    faiss.omp_set_num_threads(1)
    return index


def build_hnswlib(base: np.ndarray) -> Any:
    import hnswlib

    index = hnswlib.Index("l2", base.shape[1])
    index.init_index(len(base), M, EF_CONSTRUCTION)
    index.add_items(base, num_threads=BUILD_THREADS)
    return index


def ours(name: str, index: pw.HNSW, **options: Any) -> Rival:
    return Rival(name, lambda queries, ef: index.search(queries, K, ef, threads=1, **options).ids)
