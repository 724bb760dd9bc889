"""The one file format: an Arrow IPC table with a JSON header. See docs/file-format.md."""

import json
import mmap
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from planewise._memory import aligned_empty
from planewise.formats import FormatError

PathLike: TypeAlias = str | os.PathLike[str]

VERSION = 1
HEADER_KEY = b"planewise"
HEADER_CHECKSUM_KEY = b"planewise.crc32"
ARROW_MAGIC = b"ARROW1"


@dataclass(frozen=True)
class Saved:
    """An opened file whose header and structure are sound. Its data is not yet checked."""

    path: str
    version: int
    kind: str
    settings: dict[str, Any]
    mapped: bool

    content: np.ndarray
    """The whole file, as bytes."""

    columns: dict[str, np.ndarray]
    """Read-only views of `content`."""

    checksums: dict[str, int]

    def verify(self, name: str) -> None:
        """Read a column and compare its checksum."""
        if _checksum(self.columns[name]) != self.checksums.get(name):
            raise self.damaged(f"the checksum of column {name} does not match")

    def column(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Return a column that must have this type and shape."""
        array = self.columns.get(name)
        if array is None or array.dtype != dtype or array.shape != shape:
            raise self.damaged(f"it has no column {name} of {np.dtype(dtype)} {shape}")
        return array

    def damaged(self, reason: str) -> FormatError:
        """Return the error to raise about this file."""
        return FormatError(f"{self.path} is damaged: {reason}")

    @contextmanager
    def checking_settings(self) -> Iterator[None]:
        """Blame the file for settings that a class refuses."""
        try:
            yield
        except FormatError:
            raise
        except KeyError as error:
            raise self.damaged(f"its header lacks {error}") from None
        except (TypeError, ValueError) as error:
            raise self.damaged(str(error)) from None


def write(
    path: PathLike, kind: str, settings: dict[str, Any], columns: dict[str, np.ndarray]
) -> None:
    """Save C-contiguous arrays of one length. An earlier file is replaced whole or not at all."""
    import pyarrow as pa

    checksums = {name: _checksum(array) for name, array in columns.items()}
    header = {"version": VERSION, "kind": kind, "settings": settings, "checksums": checksums}
    text = json.dumps(header, separators=(",", ":")).encode()
    batch = pa.record_batch(
        {name: _to_arrow(array) for name, array in columns.items()},
        metadata={HEADER_KEY: text, HEADER_CHECKSUM_KEY: b"%d" % zlib.crc32(text)},
    )
    with _replacing(path) as file, pa.ipc.new_file(file, batch.schema) as writer:
        writer.write_batch(batch)


def read(path: PathLike, mapped: bool) -> Saved:
    """Open a file, in memory or mapped."""
    import pyarrow as pa

    path = os.fspath(path)
    content = _content(path, mapped)
    try:
        reader = pa.ipc.open_file(pa.py_buffer(content))
        header = _header(path, reader.schema.metadata or {})
        if reader.num_record_batches != 1:
            raise ValueError(f"it holds {reader.num_record_batches} record batches, not 1")
        batch = reader.get_batch(0)
        batch.validate()
        columns = {
            name: _from_arrow(column, content)
            for name, column in zip(batch.schema.names, batch.columns, strict=True)
        }
        return Saved(
            path,
            header["version"],
            str(header["kind"]),
            dict(header["settings"]),
            mapped,
            content,
            columns,
            dict(header["checksums"]),
        )
    except FormatError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, KeyError) as error:
        raise FormatError(f"{path} is damaged or cut short: {error}") from None


def _content(path: str, mapped: bool) -> np.ndarray:
    with open(path, "rb") as file:
        if file.read(len(ARROW_MAGIC)) != ARROW_MAGIC:
            raise FormatError(f"{path} is not a planewise file")
        if mapped:
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
        content = aligned_empty((file.seek(0, os.SEEK_END),), np.uint8)
        file.seek(0)
        content = content[: file.readinto(content.data)]
    content.flags.writeable = False
    return content


def _header(path: str, metadata: dict[bytes, bytes]) -> dict[str, Any]:
    if HEADER_KEY not in metadata:
        raise FormatError(f"{path} is an Arrow file, but not a planewise file")
    text = metadata[HEADER_KEY]
    if metadata.get(HEADER_CHECKSUM_KEY) != b"%d" % zlib.crc32(text):
        raise FormatError(f"{path} is damaged: the checksum of its header does not match")
    header = json.loads(text)
    if header["version"] not in range(1, VERSION + 1):
        raise FormatError(
            f"{path} has format version {header['version']}, and this planewise reads "
            f"versions up to {VERSION}; upgrade planewise"
        )
    return header


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.reshape(-1).view(np.uint8).data)


def _to_arrow(array: np.ndarray) -> Any:
    """Wrap a matrix of bytes without copying it."""
    import pyarrow as pa

    rows, width = array.shape
    data = pa.py_buffer(array.reshape(-1))
    return pa.Array.from_buffers(pa.binary(width), rows, [None, data])


def _from_arrow(column: Any, content: np.ndarray) -> np.ndarray:
    """Undo `_to_arrow`, as a view of the file."""
    import pyarrow as pa

    if column.null_count or not pa.types.is_fixed_size_binary(column.type):
        raise ValueError(f"a column has nulls or the unexpected type {column.type}")
    shape = (len(column), column.type.byte_width)
    if 0 in shape:
        return np.empty(shape, np.uint8)
    start = column.buffers()[-1].address - content.ctypes.data
    if not 0 <= start < len(content):
        raise ValueError("a column is compressed or misplaced")
    return np.ndarray(shape, np.uint8, content, start)


@contextmanager
def _replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write under a temporary name, sync, then rename."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".planewise-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # Some systems cannot sync a directory.
        directory = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
