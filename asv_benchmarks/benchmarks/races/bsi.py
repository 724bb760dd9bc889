"""NumericIndexedVector against ClickHouse's, against dense arrays and against rows in DuckDB."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import planewise as pw

from ..data import POSITIONS, Rows, metric_rows
from .timing import Outcome, best_times

PEERS = ("chdb", "duckdb")
THREADS = [1]
DATA = "metrics"
CALLS = 5

FORMULAS: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "(a+b).sum()": (lambda a, b: a + b, "{0}Add(a, b)"),
    "(a*b).sum()": (lambda a, b: a * b, "{0}Multiply(a, b)"),
    "((a<100)*b).sum()": (lambda a, b: (a < 100) * b, "{0}Multiply({0}Less(a, 100), b)"),
}
TASKS = (
    *(f"{formula}, {peer}" for formula in FORMULAS for peer in ("sliced", "dense")),
    "a.dot(b)",
    "a.sum()",
    "build",
)


def races(data: object, threads: int) -> Iterator[Outcome]:
    import duckdb

    rows = {"a": metric_rows(0), "b": metric_rows(1)}
    tables = {name: pa.table({"k": keys, "v": values}) for name, (keys, values) in rows.items()}
    a, b = (pw.NumericIndexedVector(*each, threads=threads) for each in rows.values())
    dense = [[_dense(each, dtype) for each in rows.values()] for dtype in (np.uint32, np.uint64)]

    with _clickhouse(tables, threads) as clickhouse:
        for task, (formula, sql) in FORMULAS.items():
            call = sql.format("numericIndexedVectorPointwise")
            query = f"SELECT numericIndexedVectorAllValueSum({call}) FROM states"
            ours, sliced, *plain = best_times(
                lambda formula=formula: formula(a, b).sum(),
                partial(clickhouse.query, query),
                *(lambda f=formula, pair=pair: f(*pair).sum() for pair in dense),
                calls=CALLS,
            )
            yield Outcome(f"{task}, sliced", "ClickHouse", ours, sliced)
            yield Outcome(f"{task}, dense", "numpy", ours, min(plain))
        build = "SELECT groupNumericIndexedVectorState(k, v) FROM a FORMAT Null"
        building = best_times(
            lambda: pw.NumericIndexedVector(*rows["a"], threads=threads),
            partial(clickhouse.query, build),
        )

    with duckdb.connect(config={"threads": threads}) as database:
        for table_name, table in tables.items():
            database.from_arrow(table).create(table_name)
        for task, ours, query in (
            ("a.dot(b)", partial(a.dot, b), "SELECT sum(a.v * b.v) FROM a JOIN b USING (k)"),
            ("a.sum()", a.sum, "SELECT sum(v) FROM a"),
        ):
            if database.execute(query).fetchone() != (ours(),):
                raise AssertionError(f"DuckDB has another answer to {task}")
            times = best_times(
                ours, lambda query=query: database.execute(query).fetchall(), calls=CALLS
            )
            yield Outcome(task, "DuckDB", *times)
    yield Outcome("build", "ClickHouse", *building)


def _dense(rows: Rows, dtype: type) -> np.ndarray:
    array = np.zeros(POSITIONS, dtype)
    array[rows[0]] = rows[1]
    return array


def _clickhouse(tables: dict[str, pa.Table], threads: int) -> Any:
    """Return a session with the rows, and their states, in Memory tables."""
    from chdb.session import Session

    database = Session()
    database.query(f"SET max_threads = {threads}")
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            with pa.ipc.new_file(path := Path(folder, name), table.schema) as writer:
                writer.write_table(table, max_chunksize=65536)
            database.query(f"CREATE OR REPLACE TABLE {name} (k UInt32, v UInt32) ENGINE = Memory")
            database.query(f"INSERT INTO {name} SELECT k, v FROM file('{path}', Arrow)")
    states = (
        f"(SELECT groupNumericIndexedVectorState(k, v) AS {n} FROM {n}) AS s{n}" for n in "ab"
    )
    database.query(
        f"CREATE OR REPLACE TABLE states ENGINE = Memory AS SELECT * FROM {', '.join(states)}"
    )
    return database
