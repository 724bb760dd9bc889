"""JSON Lines: an object or an array on each line. A file of one array of those will do too."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from planewise.formats import FormatError
from planewise.formats._readers._source import TEXT_BATCH_BYTES, Chunk, Table
from planewise.formats._readers._text import Text

ENDINGS = (".json", ".jsonl", ".ndjson")


def is_json(text: Text) -> bool:
    """Tell JSON from CSV."""
    first = next((line.lstrip() for _, line in text.lines() if line.strip()), "")
    return text.path.lower().removesuffix(".gz").endswith(ENDINGS) or first.startswith('{"')


def table(text: Text) -> Table:
    """Open the file."""
    if (records := _one_array(text)) is not None:
        chunk = _chunk(text.path, records, range(len(records)), "row")
        return Table(text.path, len(records), lambda columns: iter([chunk]))

    def chunks(columns: Sequence[str] | None) -> Iterator[Chunk]:
        records, places, size, any_yielded = [], [], 0, False
        for number, line in text.lines():
            if line.strip():
                records.append(_parsed(text.path, line, number))
                places.append(number)
                size += len(line)
            if size > TEXT_BATCH_BYTES:
                yield _chunk(text.path, records, places, "line", columns)
                records, places, size, any_yielded = [], [], 0, True
        if records or not any_yielded:
            yield _chunk(text.path, records, places, "line", columns)

    return Table(text.path, text.line_count, chunks)


def _one_array(text: Text) -> list[Any] | None:
    """Return the records of a file that is a single array of objects or arrays."""
    start = ""
    for _, line in text.lines():
        if len(start := start + "".join(line[:200].split())) > 1:
            break
    if not start.startswith(("[{", "[[")):
        return None
    return _parsed(text.path, "".join(line for _, line in text.lines()), 1)


def _parsed(path: str, text: str, line: int) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_record)
    except json.JSONDecodeError as error:
        place = line + min(error.lineno - 1, text.rstrip().count("\n"))
        raise FormatError(f"{path} line {place} is not JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} line {line} cannot be read: {error}") from None


def _record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError("an object names a field twice")
    return record


def _chunk(
    path: str,
    records: list[Any],
    places: Sequence[int],
    unit: str,
    names: Sequence[str] | None = None,
) -> Chunk:
    if not records:
        raise FormatError(f"{path} has no rows")
    records = [record if isinstance(record, dict) else {"vector": record} for record in records]
    names = names or list(dict.fromkeys(name for record in records for name in record))
    columns = {name: _column([record.get(name) for record in records]) for name in names}
    return Chunk(path, pa.table(columns), places, unit)


def _column(values: list[Any]) -> Any:
    """Values of mixed types become text, in which `_cells` can point at the odd one."""
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):
        texts = (v if v is None or isinstance(v, str) else json.dumps(v) for v in values)
        return pa.array([text and text.encode(errors="replace").decode() for text in texts])
