"""Bit-sliced vectors alone, on one thread."""

import os
import tempfile
from functools import cache

import numpy as np

import planewise as pw

from .data import POSITIONS, metric_rows

SCATTERED = 1_000_000


@cache
def built(keys: str) -> list:
    """Return two vectors, and then the rows of the first."""
    rng = np.random.default_rng(2)
    rows = [metric_rows(seed) for seed in (0, 1)]
    if keys == "1,024 buckets":
        ids, encoding = rng.integers(0, 2**64, POSITIONS, np.uint64), pw.PositionEncoding("uint64")
        rows = [(ids[places], values) for places, values in rows]
        return [*(pw.BucketedVector(*each, encoding, threads=1) for each in rows), rows[0]]
    if keys == "scattered":
        rows = [(rng.integers(0, 2**32, SCATTERED, np.uint32), v[:SCATTERED]) for _, v in rows]
    return [*(pw.NumericIndexedVector(*each, threads=1) for each in rows), rows[0]]


class Operations:
    """`positions` is 10 million. `scattered` is a million keys from all 32 bits."""

    params = (["positions", "1,024 buckets", "scattered"],)
    param_names = ("keys",)

    def setup(self, keys: str) -> None:
        self.a, self.b, _ = built(keys)

    def time_sum(self, keys: str) -> None:
        self.a.sum()

    def time_add(self, keys: str) -> None:
        (self.a + self.b).sum()

    def time_multiply(self, keys: str) -> None:
        (self.a * self.b).sum()

    peakmem_multiply = time_multiply

    def time_divide(self, keys: str) -> None:
        (self.a / self.b).sum()

    def time_conditional_sum(self, keys: str) -> None:
        ((self.a < 100) * self.b).sum()

    def time_dot(self, keys: str) -> None:
        self.a.dot(self.b)

    def time_median(self, keys: str) -> None:
        self.a.quantile(0.5)

    def track_bytes_a_key(self, keys: str) -> float:
        return self.a.info()["memory"]["total"] / len(self.a)

    track_bytes_a_key.unit = "bytes"


class Build:
    def setup(self) -> None:
        self.vector, _, self.rows = built("positions")
        order = np.random.default_rng(0).permutation(len(self.vector))
        self.shuffled = [column[order] for column in self.rows]

    def time_rising_keys(self) -> None:
        pw.NumericIndexedVector(*self.rows, threads=1)

    def time_shuffled_keys(self) -> None:
        pw.NumericIndexedVector(*self.shuffled, threads=1)

    def track_file(self) -> float:
        with tempfile.TemporaryDirectory() as folder:
            self.vector.save(path := os.path.join(folder, "vector"))
            return os.path.getsize(path) / sum(column.nbytes for column in self.rows)

    track_file.unit = "times the rows"


class Buckets:
    def setup(self) -> None:
        self.vector, _, self.rows = built("1,024 buckets")

    def time_encode_and_build(self) -> None:
        pw.BucketedVector(*self.rows, pw.PositionEncoding("uint64"), threads=1)

    def time_bucket_sums(self) -> None:
        self.vector.bucket_sums()
