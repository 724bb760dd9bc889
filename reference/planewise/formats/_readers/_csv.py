"""CSV and its kin. Python's `csv` splits the lines; this finds the delimiter and the header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from planewise.formats import FormatError
from planewise.formats._readers import Dialect
from planewise.formats._readers._cells import CLOSERS, looks_like_data
from planewise.formats._readers._source import TEXT_BATCH_BYTES, Chunk, Table
from planewise.formats._readers._text import Text

Row: TypeAlias = tuple[int, list[str]]
"""The number of a line, and its cells."""

DELIMITERS = "\t;|, "
"""In order of preference: a file that has semicolons may have commas in its numbers."""

SAMPLE_ROWS = 50
LONGEST_CELL = 1 << 30
SUMMARY = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)


def table(text: Text, dialect: Dialect) -> Table:
    """Open the file."""
    path, delimiter = text.path, _delimiter(text, dialect.delimiter)
    sample = list(islice(_rows(text, delimiter), SAMPLE_ROWS))
    if not sample:
        raise FormatError(f"{path} has no rows")
    start, has_header = _table_start(path, sample, dialect.header)
    first = sample[start][1]
    used = [
        any(cells[i : i + 1] not in ([], [""]) for _, cells in sample[start:])
        for i in range(len(first))
    ]
    titles = [cell.strip() for cell in first] if has_header else [""] * len(first)
    kept = {
        i: title or f"{'unnamed ' * has_header}{i + 1}"
        for i, title in enumerate(titles)
        if any(used[: i + 1]) and any(used[i:])
    }
    if repeated := [name for name, count in Counter(kept.values()).items() if count > 1]:
        raise FormatError(f"{path} line {sample[start][0]} names the column {repeated[0]!r} twice")

    def chunks(columns: Sequence[str] | None) -> Iterator[Chunk]:
        rows: list[Row] = []
        any_yielded, ends_in_total = False, None
        for number, cells in islice(_rows(text, delimiter), start + has_header, None):
            if len(cells) < max(kept) + 1 or (len(cells) > len(kept) and _strays(cells, kept)):
                raise FormatError(
                    f"{path} line {number} has {_width(cells)} fields, and line "
                    f"{sample[start][0]} has {_width(first)}"
                )
            ends_in_total = SUMMARY.fullmatch(cells[min(kept)].strip())
            if not rows:
                most = TEXT_BATCH_BYTES // (sum(map(len, cells)) + 8 * len(cells)) + 1
            rows.append((number, cells))
            if len(rows) == most:
                yield _chunk(path, rows, kept)
                rows, any_yielded = [], True
        if ends_in_total:
            raise FormatError(f"{path} line {number} is a total, and not a row; remove it")
        if rows or not any_yielded:
            yield _chunk(path, rows, kept)

    usual = {",": ".", " ": "."}.get(delimiter)
    return Table(path, text.line_count, chunks, has_header, is_text=True, usual_decimal=usual)


def _strays(cells: list[str], kept: dict[int, str]) -> bool:
    return any(cell.strip() for i, cell in enumerate(cells) if i not in kept)


def _chunk(path: str, rows: list[Row], kept: dict[int, str]) -> Chunk:
    width = max(kept) + 1
    cells = pa.array([cell for _, cells in rows for cell in cells[:width]], pa.string())
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.equal(cells, ""), None, cells)
    columns = {name: cells.take(np.arange(i, len(cells), width)) for i, name in kept.items()}
    return Chunk(path, pa.table(columns), [number for number, _ in rows])


def _rows(text: Text, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    numbers: list[int] = []

    def lines() -> Iterable[str]:
        for number, line in text.lines():
            if not re.fullmatch(r'"?sep=."?\s*', line, re.IGNORECASE):
                numbers.append(number)
                yield line
        if numbers:  # The reader wants more of a row.
            raise csv.Error("a quote is never closed")

    if csv.field_size_limit() < LONGEST_CELL:
        csv.field_size_limit(LONGEST_CELL)
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            joined = "".join(cells)
            if joined.strip():
                yield numbers[0], _rejoined(cells, delimiter) if "[" in joined else cells
            numbers.clear()
    except csv.Error as error:
        raise FormatError(f"{text.path} line {numbers[0]} cannot be split: {error}") from None


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Mend a [1, 2, 3] that was written without quotes."""
    mended: list[str] = []
    opened = None
    for cell in cells:
        if cell.startswith("[") and not cell.rstrip().endswith(CLOSERS):
            opened = len(mended)
        mended.append(cell)
        if opened is not None and cell.rstrip().endswith("]"):
            mended[opened:], opened = [delimiter.join(mended[opened:])], None
    return mended


def _delimiter(text: Text, given: str | None) -> str:
    """Return the delimiter that splits the first rows most evenly."""
    if given is not None:
        given = {"\\t": "\t", "tab": "\t"}.get(given, given)
        if not isinstance(given, str) or len(given) != 1:
            raise ValueError(f"delimiter must be one character, not {given!r}")
        return given
    best, best_score = ",", (False, False, 0.0)
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in _sample(text, delimiter)]
        widths = Counter(map(len, rows[len(rows) // 2 :]))
        if not rows or (width := widths.most_common(1)[0][0]) == 1:
            continue
        if delimiter == " " and not looks_like_data(rows[-1][-1].strip() or rows[-1][-2]):
            continue
        quotes_pair = not any(cell.count('"') % 2 for cells in rows for cell in cells)
        score = (
            delimiter != " ",
            quotes_pair,
            sum(len(cells) == width for cells in rows) / len(rows),
        )
        if score > best_score:
            best, best_score = delimiter, score
    return best


def _sample(text: Text, delimiter: str) -> list[Row]:
    """Return the first rows, as far as they can be split."""
    rows: list[Row] = []
    with suppress(FormatError):
        rows.extend(islice(_rows(text, delimiter), SAMPLE_ROWS))
    return rows


def _width(cells: list[str]) -> int:
    return max(i for i, cell in enumerate(cells) if cell.strip()) + 1


def _table_start(path: str, sample: list[Row], header: bool | None) -> tuple[int, bool]:
    """Return the first row of the table, after any titles, and whether it is a header."""
    width = max(_width(cells) for _, cells in sample[len(sample) // 2 :])

    def is_title(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.strip()]
        is_short = len(filled) < width and (len(filled) == 1 or 2 * _width(cells) <= width)
        return is_short and not any(map(looks_like_data, filled[:1]))

    start = next((i for i, (_, cells) in enumerate(sample) if not is_title(cells)), 0)
    (number, first), later = sample[start], [cells for _, cells in sample[start + 1 :]]
    if first[0] == "#" and later and len(first) > len(later[-1]):  # numpy.savetxt writes so.
        del first[0]
    first[0] = first[0].removeprefix("# ")
    if header is None:
        header = _is_header(path, number, [cell.strip() for cell in first], later)
    if start and not header and not all(cells[0].startswith("#") for _, cells in sample[:start]):
        raise FormatError(
            f"{path} line {sample[start - 1][0]} has fewer fields than the rows below; if it is a "
            f"title, give `skip_lines` {sample[start - 1][0]}"
        )
    return start, header


def _is_header(path: str, number: int, first: list[str], later: list[list[str]]) -> bool:
    if not later:
        return not any(map(looks_like_data, first))
    below = [cell.strip() for cell in later[-1]]
    above_data = [cell for cell, under in zip(first, below, strict=False) if looks_like_data(under)]
    words = [cell for cell in above_data if cell and not looks_like_data(cell)]
    numbers = [cell for cell in first if looks_like_data(cell)]
    counts = any(numbers == [str(n + i) for i in range(len(numbers))] for n in (0, 1))
    if words and (not numbers or counts or len(words) > len(numbers)):
        return True
    if words:
        raise FormatError(
            f"{path} line {number} has {words[0]!r} among numbers; "
            "mend it, or if the line is a header give `header`"
        )
    if len(numbers) < 2 or not counts:
        return False
    # pandas numbers its columns 0, 1, 2, and would have written a row of floats with points.
    if numbers[0] == "0" and all(re.search("[.,]", cell) for cell in below[-len(numbers) :]):
        return True
    if (numbers[0] == "1" and len(numbers) < 8) or later[0][0] == str(int(numbers[-1]) + 1):
        return False
    raise FormatError(
        f"{path} line {number} counts {', '.join(numbers[:3])}, as names of columns might; "
        "say which it is with `header`"
    )
