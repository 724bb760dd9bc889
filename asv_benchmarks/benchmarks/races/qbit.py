"""QBit against faiss's flat index, numpy and ClickHouse."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import planewise as pw

from ..data import Dataset, K
from .timing import Outcome, best_times

PEERS = ("faiss", "chdb", "threadpoolctl")
THREADS = [1, 2]
PRECISIONS = (1, 8, 16, 32)
TASKS = (
    "exact, one query",
    "exact, all queries",
    *(f"precision {p}" for p in PRECISIONS),
    "build",
    "the same",
)
SINGLES = 10


def races(data: Dataset, threads: int) -> Iterator[Outcome]:
    import faiss
    from threadpoolctl import threadpool_limits

    column = pw.QBit(data.base)

    def one_by_one(precision: int | None = None) -> None:
        for query in data.queries[:SINGLES]:
            column.search(query, K, precision=precision, threads=threads)

    flat = faiss.IndexFlatL2(column.dim)
    flat.add(data.base)

    def theirs(batches: np.ndarray, threads: int) -> None:
        faiss.omp_set_num_threads(threads)
        for batch in batches:
            flat.search(batch, K)

    # A second thread can slow faiss down on one query, so it gets the better of the two.
    singles = data.queries[:SINGLES, np.newaxis]
    squares = np.einsum("ij,ij->i", data.base, data.base)

    def with_numpy() -> None:
        with threadpool_limits(threads):
            for query in data.queries[:SINGLES]:
                np.argpartition(squares - 2 * (data.base @ query), K)

    faisses = (partial(theirs, singles, n) for n in {1, threads})
    ours, plain, *peer = (t / SINGLES for t in best_times(one_by_one, with_numpy, *faisses))
    yield Outcome(TASKS[0], "faiss IndexFlatL2", ours, min(peer))
    yield Outcome("the same", "numpy", ours, plain)
    times = best_times(
        partial(column.search, data.queries, K, threads=threads),
        partial(theirs, data.queries[np.newaxis], threads),
    )
    yield Outcome(TASKS[1], "faiss IndexFlatL2", *times)

    with _clickhouse(data, column.clickhouse_type, threads) as database:
        for precision in PRECISIONS:
            # The query crosses as hexadecimal, which ClickHouse parses faster than numbers.
            statements = [
                f"SELECT id FROM planes ORDER BY L2DistanceTransposed(v, "
                f"reinterpret(unhex('{query.tobytes().hex()}'), 'Array(Float32)'), {precision}) "
                f"LIMIT {K}"
                for query in data.queries[:SINGLES]
            ]
            times = best_times(partial(one_by_one, precision), partial(_ask, database, statements))
            yield Outcome(f"precision {precision}", "ClickHouse", *(t / SINGLES for t in times))

        cast = f"SELECT CAST(v, '{column.clickhouse_type}') FROM arrays FORMAT Null"
        times = best_times(
            lambda: pw.QBit(data.base, threads=threads), lambda: database.query(cast)
        )
        yield Outcome("build", "ClickHouse", *times)


def _ask(database: Any, statements: list[str]) -> None:
    for statement in statements:
        database.query(statement)


def _clickhouse(data: Dataset, qbit: str, threads: int) -> Any:
    """Return a session with the vectors in Memory tables, the fastest engine for a scan."""
    from chdb.session import Session

    database = Session()
    vectors = pa.FixedSizeListArray.from_arrays(data.base.ravel(), data.base.shape[1])
    table = pa.table({"id": np.arange(len(vectors), dtype=np.uint32), "v": vectors})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.arrow")
        with pa.ipc.new_file(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=8192)
        database.query(f"SET max_threads = {threads}, min_insert_block_size_rows = 8192")
        for name, kind in (("arrays", "Array(Float32)"), ("planes", qbit)):
            database.query(f"CREATE OR REPLACE TABLE {name} (id UInt32, v {kind}) ENGINE = Memory")
            database.query(f"INSERT INTO {name} SELECT id, v FROM file('{path}', Arrow)")
    return database
