"""Reading users' files. See docs/files.md.

`_arrays` reads the formats that hold a matrix. `_csv`, `_json` and `_arrow` read tables as
a `_source.Table`, in which `_columns` finds the vectors and `_cells` reads the numbers.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from planewise.formats._container import PathLike

if TYPE_CHECKING:
    from planewise.formats._readers._source import Matrix


class Vectors(NamedTuple):
    """What a file holds."""

    vectors: np.ndarray
    """One a row, in the file's type. Text is read as float64."""

    ids: Any
    """An Arrow array with the id of each row, or None."""


@dataclass(frozen=True)
class Dialect:
    """How a text file is written. Whatever is None is worked out, or asked for."""

    encoding: str | None = None
    delimiter: str | None = None

    decimal: str | None = None
    """`.` or `,`. If it is given, the other may group thousands."""

    header: bool | None = None
    skip_lines: int = 0


class Reader:
    """The vectors in a .npy, .npz, fvecs, fbin, HDF5, Parquet, Arrow, JSON Lines or CSV file.

    Args:
        vector_column: The column of vectors, or the array in a .npz or HDF5 file. With a column
            for each dimension: a list of names, `"first:last"` or `"all"`. Columns with no
            header are called 1, 2, and so on. Letter case does not matter.
        id_column: By default the one called `id`, if there is one.
        ignore: Columns that are neither.
        queries: Prefer the array called `test` to `train`, and take a flat one as one vector.
        dialect: `encoding`, `delimiter`, `decimal`, `header` and `skip_lines`, for text.

    What cannot be read for certain raises `FormatError`, which names the line and the cure.
    """

    __module__ = "planewise"

    def __init__(
        self,
        path: PathLike,
        vector_column: str | Sequence[str] | None = None,
        id_column: str | None = None,
        ignore: Sequence[str] = (),
        *,
        queries: bool = False,
        **dialect: Any,
    ) -> None:
        from planewise.formats._readers._open import open_matrix

        self._path = os.fspath(path)
        ignore = [ignore] if isinstance(ignore, str) else ignore
        self._matrix: Matrix = open_matrix(
            self._path, vector_column, id_column, ignore, queries, Dialect(**dialect)
        )

    def __repr__(self) -> str:
        return f"<Reader of {self._path}: {self.description}>"

    @property
    def dim(self) -> int:
        """Elements in a vector."""
        return self._matrix.dim

    @property
    def most_rows(self) -> int:
        """The number of rows, or for text the number of lines."""
        return self._matrix.most_rows

    @property
    def description(self) -> str:
        """Which parts of the file are read as what."""
        return self._matrix.description

    def batches(self) -> Iterator[Vectors]:
        """Yield a few megabytes at a time. There is at least one batch."""
        return map(Vectors._make, self._matrix.batches())

    def read(self, progress: Any = None) -> Vectors:
        """Return everything. `progress` is told, now and then, how many rows are read."""
        vectors, ids, done = None, [], 0
        for batch in self.batches():
            if vectors is None:
                vectors = np.empty((self.most_rows, self.dim), batch.vectors.dtype)
            vectors = vectors.astype(np.result_type(vectors, batch.vectors), copy=False)
            vectors[done : done + len(batch.vectors)] = batch.vectors
            done += len(batch.vectors)
            ids.append(batch.ids)
            if progress:
                progress(done)
        assert vectors is not None
        return Vectors(vectors[:done], joined_ids(ids))


def joined_ids(parts: list[Any]) -> Any:
    """Join the ids of some batches."""
    if parts[0] is None:
        return None
    import pyarrow as pa

    return pa.concat_arrays(parts)


def read_table(path: PathLike, **dialect: Any) -> Any:
    """Return a Parquet, Arrow, JSON Lines, CSV or TSV file as an Arrow table.

    A column of text becomes integers, floats, booleans or dates if every cell is one, and
    empty cells become nulls. `dialect` is that of `Reader`.
    """
    from planewise.formats._readers._open import whole_table

    return whole_table(os.fspath(path), Dialect(**dialect)).table
