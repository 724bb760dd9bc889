"""The flat RaBitQ index alone."""

import planewise as pw

from .data import NAMES, K, load


class Flat:
    params = (NAMES, [1, 4])
    param_names = ("data", "bits")

    def setup(self, name: str, bits: int) -> None:
        self.data = load(name)
        self.index = pw.RaBitQ(self.data.base, bits=bits)
        self.time_one_query()

    def time_build(self, name: str, bits: int) -> None:
        pw.RaBitQ(self.data.base, bits=bits, threads=1)

    peakmem_build = time_build

    def time_one_query(self, *_: object) -> None:
        self.index.search(self.data.queries[0], K, threads=1)

    def time_all_queries(self, *_: object) -> None:
        self.index.search(self.data.queries, K, threads=1)

    def track_misses(self, *_: object) -> float:
        exact = pw.QBit(self.data.base).search(self.data.queries, K)
        return 1 - self.index.search(self.data.queries, K).recall(exact)

    track_misses.unit = "1 - recall"
