"""Parquet and Arrow, a few rows at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from planewise.formats import FormatError
from planewise.formats._container import HEADER_KEY
from planewise.formats._readers._source import BATCH_ELEMENTS, Chunk, Table, blaming


def table(path: str, kind: str) -> Table:
    """Open a `parquet` file, an `arrow` file or an `arrows` stream."""
    with blaming(path, kind):
        if kind == "parquet":
            with pq.ParquetFile(path) as file:
                schema, rows = file.schema_arrow, file.metadata.num_rows
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        else:
            with pa.OSFile(path) as file:
                schema = _ipc(file, kind)[0]
            rows, values = sum(map(len, _batches(path, kind, None, 0))), 0
    if HEADER_KEY in (schema.metadata or {}):
        raise FormatError(f"{path} is a saved planewise object, and not a file of vectors")
    if len(set(schema.names)) < len(schema.names):
        raise FormatError(f"{path} has two columns of one name")

    def chunks(columns: Sequence[str] | None) -> Iterator[Chunk]:
        done = 0
        with blaming(path, kind):
            for batch in _batches(path, kind, columns, BATCH_ELEMENTS * rows // (values + 1) + 1):
                batch.validate(full=True)
                step = BATCH_ELEMENTS * 4 * len(batch) // (batch.nbytes + 1) + 1
                for part in (batch[start : start + step] for start in range(0, len(batch), step)):
                    yield Chunk(path, pa.table(part), range(done, done + len(part)), "row")
                    done += len(part)
        if not done:
            yield Chunk(path, schema.empty_table(), (), "row")

    return Table(path, rows, chunks)


def _ipc(file: Any, kind: str) -> tuple[Any, Iterator[Any]]:
    if kind == "arrows":
        stream = pa.ipc.open_stream(file)
        return stream.schema, iter(stream)
    reader = pa.ipc.open_file(file)
    return reader.schema, map(reader.get_batch, range(reader.num_record_batches))


def _batches(path: str, kind: str, columns: Sequence[str] | None, rows: int) -> Iterator[Any]:
    if kind == "parquet":
        with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            yield from file.iter_batches(rows, columns=columns, use_threads=False)
    else:
        with pa.OSFile(path) as file:
            yield from _ipc(file, kind)[1]
