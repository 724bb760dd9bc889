"""The specification, dressed as a backend. It uses one thread."""

import numpy as np

from planewise.backend._protocols import Scan, TopK, Work
from planewise.spec.qbit import planes, search
from planewise.spec.qbit.planes import Column


class ReferenceQBit:
    """`QBitKernels` on the specification."""

    def transpose(self, vectors: np.ndarray, out: Column, threads: int) -> None:
        out.planes[...] = planes.transpose(vectors, out.element, out.stride)

    def untranspose(self, column: Column, rows: np.ndarray, threads: int) -> np.ndarray:
        return planes.untranspose(column, rows)

    def distances(self, scan: Scan, query: np.ndarray, threads: int) -> np.ndarray:
        return search.distances(scan.column, scan.reading, scan.metric, query, scan.row_numbers())

    def top_k(self, scan: Scan, queries: np.ndarray, k: int, threads: int) -> TopK:
        rows = scan.row_numbers()
        ids, distances = search.top_k(scan.column, scan.reading, scan.metric, queries, k, rows)
        return TopK(ids, distances, Work(len(queries) * len(rows), len(rows) * scan.row_bytes))


class Reference:
    """The backend that every other is compared with."""

    name = "reference"
    priority = 0
    qbit = ReferenceQBit()

    def describe(self) -> str:
        return "the specification, on numpy"


REFERENCE = Reference()
