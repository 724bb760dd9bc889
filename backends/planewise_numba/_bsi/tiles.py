"""How a vector lies in memory.

A *row* is 512 bits, one for each slot of a tile. A tile has a row for the keys that are
present and a row for each slice that it needs: none for the low bits that are all zero, and
none for the copies of the sign. So time and memory follow the values, not the format.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from planewise.spec.bsi.fixed_point import MAX_WIDTH, Format
from planewise_numba._runtime.memory import aligned_empty
from planewise_numba._runtime.threads import Chunks, share

SLOT_BITS = 9
SLOTS = 1 << SLOT_BITS
WORDS = SLOTS // 64
ROW_BYTES = SLOTS // 8
MOST_ROWS = MAX_WIDTH + 1

HEADER = np.dtype(
    [("keys", "i8"), ("rows", "i8"), ("low", "i2"), ("count", "i2"), ("negative", "i4")]
)
"""The address of the row of keys, and that of `count` rows for the bits from `low` up.

If `negative`, the row of signs follows them. A slot with no key has no bit set.
"""


def new_rows(count: int) -> np.ndarray:
    """Return uninitialised rows."""
    return aligned_empty((count, WORDS), np.uint64)


NO_BITS = new_rows(1)
NO_BITS[:] = 0
EMPTY = np.array((NO_BITS.ctypes.data, NO_BITS.ctypes.data, 0, 0, 0), HEADER)
"""The header of a tile with no key. Every such tile has this address for its keys."""


@dataclass(frozen=True)
class Tiles:
    """Headers, and the arrays that they point into."""

    headers: np.ndarray
    buffers: tuple[np.ndarray, ...]

    bits: int
    """The most bits that a value has below its sign."""

    negative: bool

    rows: int
    """About how many rows of slices there are."""

    @property
    def height(self) -> float:
        """The rows of an average tile."""
        return self.rows / max(len(self.headers), 1)


@dataclass(frozen=True)
class Layout:
    """Which key has which slot.

    A run of 512 keys that starts at a multiple of 512 has a tile of its own if enough of
    them are present. The other keys are loose: they fill further tiles, side by side.
    """

    dense: np.ndarray
    """The first key of each such run, divided by 512. Rising uint32."""

    loose: np.ndarray
    """Rising uint32. None of them lies in a dense run."""

    @property
    def tiles(self) -> int:
        return len(self.dense) + -(-len(self.loose) // SLOTS)


@dataclass(frozen=True)
class Tiled:
    """This backend's `Held`."""

    format: Format
    layout: Layout
    tiles: Tiles

    @property
    def nbytes(self) -> int:
        arrays = self.layout.dense, self.layout.loose, self.tiles.headers, *self.tiles.buffers
        return sum(array.nbytes for array in arrays)


def constant(number: Fraction) -> Tiles:
    """Return one tile that has a scalar's numerator in every slot, and no key."""
    low = max((number.numerator & -number.numerator).bit_length() - 1, 0)
    odd = number.numerator >> low
    rows = new_rows(odd.bit_length() + 1)
    rows.view(np.int64)[:] = [[-(odd >> i & 1)] for i in range(len(rows))]
    header = np.array([(EMPTY["keys"], rows.ctypes.data, low, len(rows) - 1, odd < 0)], HEADER)
    return Tiles(header, (rows,), low + len(rows) - 1, odd < 0, len(rows))


@dataclass(frozen=True)
class Output:
    """Where a routine that makes tiles is to put them. See `storage.Writer`."""

    headers: np.ndarray
    keys: np.ndarray
    rows: np.ndarray

    report: np.ndarray
    """It writes the rows that it used, the most bits, and whether a value is negative."""

    def arguments(self) -> np.ndarray:
        """Return all this as the integers that the routine reads."""
        arrays = self.headers, self.keys, self.rows, self.report
        return np.array([*(array.ctypes.data for array in arrays), len(self.rows)], np.int64)


def produce(
    run: Callable[[int, int, np.ndarray], int], count: int, height: float, cost: int, threads: int
) -> Tiles:
    """Make tiles by `run(start, stop, output)`, which returns where it ran out of room.

    `height` is a guess at the rows of a tile. A buffer that stays half empty is cut down.
    """
    headers, keys = np.empty(count, HEADER), new_rows(count)

    def worker(chunks: Chunks) -> list[tuple[np.ndarray, list[int]]]:
        pieces = []
        for start, stop in chunks:
            guess = height
            while start < stop:
                rows = new_rows(int((stop - start) * min(guess, MOST_ROWS)) + MOST_ROWS)
                output = Output(headers, keys, rows, np.zeros(3, np.int64))
                end, used = run(start, stop, output.arguments()), int(output.report[0])
                if used < len(rows) // 2:
                    rows = new_rows(used)
                    rows[:] = output.rows[:used]
                    headers["rows"][start:end] += rows.ctypes.data - output.rows.ctypes.data
                pieces.append((rows, output.report.tolist()))
                start, guess = end, guess + 4
        return pieces

    pieces = [piece for part in share(worker, count, cost, threads) for piece in part]
    used, bits, negative = zip([0, 0, 0], *(report for _, report in pieces), strict=True)
    return Tiles(
        headers, (keys, *(rows for rows, _ in pieces)), max(bits), any(negative), sum(used)
    )
