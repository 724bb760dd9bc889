"""What the readers of each format return."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from planewise.formats import FormatError

BATCH_ELEMENTS = 1 << 21
TEXT_BATCH_BYTES = 1 << 22


@dataclass(frozen=True)
class Matrix:
    """Vectors, and perhaps their ids, that have not been read yet."""

    dim: int
    most_rows: int
    description: str
    batches: Callable[[], Iterator[tuple[np.ndarray, Any]]]

    is_flat: bool = False
    """Whether the file has one axis, which is read as one vector."""


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table."""

    path: str

    table: Any
    """An Arrow table. Cells of CSV are strings, trimmed, with null for an empty one."""

    places: Sequence[int]
    """The number of each row, or of its line."""

    unit: str = "line"

    def error(self, row: int, column: str, problem: str) -> FormatError:
        """Return the error to raise about a cell."""
        return FormatError(
            f"{self.path} {self.unit} {self.places[row]}, column {column!r}: {problem}"
        )


@dataclass(frozen=True)
class Table:
    """A table that has not been read yet."""

    path: str
    most_rows: int

    chunks: Callable[[Sequence[str] | None], Iterator[Chunk]]
    """Yields at least one chunk, with at least these columns; None means all."""

    has_header: bool = True

    is_text: bool = False
    """Whether the file leaves the types of its columns unsaid."""

    decimal: str | None = None
    """The decimal mark, if the user named it."""

    usual_decimal: str | None = "."
    """The mark that the format makes likely."""


@contextmanager
def blaming(path: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises about a bad file into a `FormatError`."""
    try:
        yield
    except (FormatError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise FormatError(f"{path} is damaged, or is no {kind} file: {error}") from None


def listed(names: Sequence[str]) -> str:
    """Return some names for a message."""
    quoted = list(map(repr, names))
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:4], "…", *quoted[-2:]])


def named(path: str, wanted: object, names: Sequence[str], what: str = "column") -> str:
    """Return the name that a user means, whatever its letter case."""
    if wanted in names:
        return str(wanted)
    alike = [name for name in names if name.casefold() == str(wanted).strip().casefold()]
    if len(alike) != 1:
        raise FormatError(f"{path} has no single {what} {wanted!r}; it has {listed(names)}")
    return alike[0]
