"""QBit alone: time, memory, recall and bytes read."""

import itertools
import os
import tempfile

import planewise as pw

from .data import NAMES, K, load


class Build:
    params = (NAMES, [1, 2])
    param_names = ("data", "threads")

    def setup(self, name: str, threads: int) -> None:
        self.base = load(name).base
        pw.QBit(self.base[:1])

    def time_build(self, name: str, threads: int) -> None:
        pw.QBit(self.base, threads=threads)

    def peakmem_build(self, name: str, threads: int) -> None:
        pw.QBit(self.base, threads=threads)


class Search:
    params = (NAMES, [1, 8, 16, 32])
    param_names = ("data", "precision")

    def setup(self, name: str, precision: int) -> None:
        data = load(name)
        self.column, self.queries = pw.QBit(data.base), data.queries
        self.stream = itertools.cycle(self.queries)
        for queries in (self.queries[0], self.queries[:16]):
            self.search(queries, precision)
        self.column.distances(self.queries[0], precision=precision)

    def search(self, queries: object, precision: int) -> pw.Neighbors:
        return self.column.search(queries, K, precision=precision, threads=1)

    def time_one_query(self, name: str, precision: int) -> None:
        self.search(next(self.stream), precision)

    def time_all_queries(self, name: str, precision: int) -> None:
        self.search(self.queries, precision)

    def time_distances(self, name: str, precision: int) -> None:
        self.column.distances(next(self.stream), precision=precision, threads=1)

    def track_misses(self, name: str, precision: int) -> float:
        return 1 - self.search(self.queries, precision).recall(self.column.search(self.queries, K))

    def track_bytes_read(self, name: str, precision: int) -> float:
        return (
            sum(self.search(query, precision).plan.bytes_read for query in self.queries[:50]) / 50
        )

    track_misses.unit = "1 - recall"
    track_bytes_read.unit = "bytes"


class FirstSearch:
    """The first search of a column, which also sketches it. The code is compiled already."""

    params = (NAMES,)
    param_names = ("data",)
    number, warmup_time, repeat = 1, 0, 5

    def setup(self, name: str) -> None:
        data = load(name)
        self.column, self.query = pw.QBit(data.base), data.queries[0]
        pw.QBit(data.base).search(self.query, K)

    def time_first_search(self, name: str) -> None:
        self.column.search(self.query, K, threads=1)


class Size:
    params = (NAMES,)
    param_names = ("data",)
    unit = "times the raw array"

    def setup(self, name: str) -> None:
        self.base = load(name).base
        self.column = pw.QBit(self.base)

    def track_memory(self, name: str) -> float:
        for precision in (1, 8, 16, 32):
            self.column.search(self.base[0], K, precision=precision)
        return self.column.nbytes / self.base.nbytes

    def track_file(self, name: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            self.column.save(path := os.path.join(folder, "column"))
            return os.path.getsize(path) / self.base.nbytes
