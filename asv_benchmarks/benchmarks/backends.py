"""Each system on each backend, at a size that the reference can manage."""

import planewise as pw

from .data import K, metric_rows, nouns

ROWS, QUERIES, POSITIONS = 400, 20, 300_000


def _graph(rows: object, backend: str) -> pw.HNSW:
    (index := pw.HNSW(384, M=8, ef_construction=40, ef_search=16, backend=backend)).add(
        rows, threads=1
    )
    return index


BUILDERS = {
    "qbit": lambda rows, backend: pw.QBit(rows, backend=backend, threads=1),
    "hnsw": _graph,
    "rabitq": lambda rows, backend: pw.RaBitQ(rows, backend=backend, threads=1),
}


class Indexes:
    params = (list(BUILDERS), pw.backends())
    param_names = ("system", "backend")

    def setup(self, system: str, backend: str) -> None:
        self.rows, self.queries = nouns().base[:ROWS], nouns().queries[:QUERIES]
        self.index = BUILDERS[system](self.rows, backend)
        self.found = self.index.search(self.queries, K, threads=1)

    def time_build(self, system: str, backend: str) -> None:
        BUILDERS[system](self.rows, backend)

    def time_search(self, *_: object) -> None:
        self.index.search(self.queries, K, threads=1)

    peakmem_search = time_search

    def track_misses(self, *_: object) -> float:
        return 1 - self.found.recall(
            pw.QBit(self.rows, backend="reference").search(self.queries, K)
        )

    def track_bytes_read(self, *_: object) -> float:
        """A graph and a scan of codes count vectors rather than bytes."""
        plan, size = self.found.plan, self.index.info()["bytes_per_vector"]
        return (
            plan.bytes_read or plan.scored * size + plan.rescored * self.rows[0].nbytes
        ) / QUERIES

    track_misses.unit = "1 - recall"
    track_bytes_read.unit = "bytes"


class Vectors:
    params = (pw.backends(),)
    param_names = ("backend",)

    def setup(self, backend: str) -> None:
        self.rows = metric_rows(0, POSITIONS), metric_rows(1, POSITIONS)
        self.a, self.b = (
            pw.NumericIndexedVector(*r, backend=backend, threads=1) for r in self.rows
        )
        self.time_formula()

    def time_build(self, backend: str) -> None:
        pw.NumericIndexedVector(*self.rows[0], backend=backend, threads=1)

    def time_formula(self, *_: object) -> None:
        ((self.a < 100) * self.b + self.a).sum()

    peakmem_formula = time_formula

    def track_bytes_held(self, backend: str) -> float:
        return self.a.info()["memory"]["total"]

    track_bytes_held.unit = "bytes"
