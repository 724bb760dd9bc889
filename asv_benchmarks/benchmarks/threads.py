"""Two threads against one."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import planewise as pw

from .data import NAMES, K, load, metric_rows
from .races.timing import best_times


def _hash(threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: hashlib.pbkdf2_hmac("sha512", b"", b"", 100_000), range(2)))


def _jobs() -> dict[str, Callable[[int], object]]:
    data = load(NAMES[0])
    column, codes, some = pw.QBit(data.base), pw.RaBitQ(data.base), data.base[:8000]
    graph = pw.HNSW(data.base.shape[1], quantization="i8")
    graph.add(some)
    a, b = (pw.NumericIndexedVector(*metric_rows(seed), fraction_bits=24) for seed in (0, 1))

    def divide(threads: int) -> None:
        a.threads = threads
        a / b

    return {
        "hashing with no planewise: what the machine allows": _hash,
        "QBit, exact, all queries": lambda n: column.search(data.queries, K, threads=n),
        "QBit, exact, one query": lambda n: column.search(data.queries[0], K, threads=n),
        "RaBitQ, all queries": lambda n: codes.search(data.queries, K, threads=n),
        "HNSW, building from 8,000 rows": lambda n: pw.HNSW(graph.dim).add(some, threads=n),
        "HNSW, all queries on those": lambda n: graph.search(data.queries, K, 200, threads=n),
        "Bit slices, a / b in fixed point": divide,
    }


def table() -> list[tuple[object, ...]]:
    lines = [("job", "one thread, ms:", "two, ms:", "gain:")]
    for name, job in _jobs().items():
        one, two = best_times(
            partial(job, 1), partial(job, 2), rounds=12, calls=1 + 9 * ("one query" in name)
        )
        lines.append(
            (name, *(f"{float(f'{1e3 * t:.3g}'):,g}" for t in (one, two)), f"{one / two:.2f}×")
        )
    return lines
