"""A sketch: a codebook, and three numbers a row that bound how wrong it is there.

Making one reads the column once. It is kept in the column's memo and grows with it.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from planewise.backend import Scan
from planewise_numba._exact.metrics import CODES, L2SQ
from planewise_numba._exact.screen import BIAS, profile, set_row_factors
from planewise_numba._exact.tiles import new_tile
from planewise_numba._qbit.codebook import Codebook, learn
from planewise_numba._qbit.reader import Reader, code_reader, read
from planewise_numba._qbit.scan import Bench, new_bench
from planewise_numba._runtime.jit import call, kernel
from planewise_numba._runtime.threads import Chunks, share

BLOCK = 64
"""Rows that are tested at once, giving one word of survivors."""

ROW_BYTES = 12

MEMORY_SHARE = 0.035
"""Sketches may take this share of a column's size, but there is always room for two."""

PATIENCE = 8
"""With no room, a sketch replaces another only after this many plain scans without it."""


@dataclass(frozen=True)
class Sketch:
    """For one reading, prefix and kind of metric."""

    codebook: Codebook | None
    learnt_from: int
    """The rows that the column had when the codebook was chosen."""

    rows: int
    """The rows that have factors."""

    factors: np.ndarray
    """See `_exact.screen`. Zeros pad them to whole blocks."""


class Shelf:
    """A column's sketches. Threads may race here; at worst they repeat some work."""

    def __init__(self) -> None:
        self.sketches: dict[Any, Sketch] = {}
        self.misses: Counter[Any] = Counter()

    @property
    def nbytes(self) -> int:
        return sum(sketch.factors.nbytes for sketch in list(self.sketches.values()))

    def admits(self, key: Any, room: int) -> bool:
        """Tell whether to make a sketch, dropping the oldest if it is time to."""
        kept = [key for key, sketch in list(self.sketches.items()) if sketch.codebook]
        if len(kept) < room:
            return True
        self.misses[key] += 1
        if self.misses[key] < PATIENCE:
            return False
        self.misses.clear()
        self.sketches.pop(kept[0], None)
        return True


def sketch_for(scan: Scan, threads: int) -> tuple[Sketch | None, int]:
    """Return a sketch of every row, if one is worth having, and the bytes read to make it."""
    column, shelf = scan.column, scan.memo.get(Shelf) or scan.memo.setdefault(Shelf, Shelf())
    metric = L2SQ if scan.metric == "l2" else CODES[scan.metric]
    key = scan.reading, column.dimension, metric
    sketch = shelf.sketches.get(key)
    if sketch is None or column.rows >= 2 * sketch.learnt_from:
        room = max(2, int(MEMORY_SHARE * column.planes[:, :, 0].size / ROW_BYTES))
        if sketch is None and not shelf.admits(key, room):
            return None, 0
        sketch = Sketch(learn(column, scan.reading), column.rows, 0, np.empty((3, 0), np.float32))
        shelf.sketches[key] = sketch
    if sketch.codebook is None:
        return None, 0

    known = sketch.rows
    if known < column.rows:
        factors = np.zeros((3, -(-column.rows // BLOCK) * BLOCK), np.float32)
        factors[:, :known] = sketch.factors[:, :known]
        _measure_rows(scan, sketch.codebook, factors, known, threads)
        sketch = shelf.sketches[key] = replace(sketch, rows=column.rows, factors=factors)
    return sketch, max(0, column.rows - known) * scan.row_bytes


class Coder(NamedTuple):
    """One thread's tools for comparing rows with their codes."""

    reader: Reader
    codes: np.ndarray
    blanks: np.ndarray
    """The places in a row of `codes` that stand for 0: faint dimensions, and padding."""
    profile: int
    sums: np.ndarray


def _measure_rows(
    scan: Scan, codebook: Codebook, factors: np.ndarray, first: int, threads: int
) -> None:
    column = scan.column

    def worker(chunks: Chunks) -> None:
        bench = new_bench(scan)
        rows, pitch = bench.tile.shape
        coder = Coder(
            code_reader(column, codebook.planes, codebook.table),
            new_tile(rows, pitch, np.uint8),
            np.concatenate([codebook.faint, np.arange(column.dimension, pitch)]),
            profile(dtype=bench.tile.dtype.name, limit=0).address,
            np.full((rows, 4), codebook.scale, np.float32),
        )
        for start, stop in chunks:
            _set_factors(bench, coder, np.arange(first + start, first + stop), factors)

    share(worker, column.rows - first, 8 * column.dimension, threads)


@kernel
def _set_factors(bench: Bench, coder: Coder, rows: np.ndarray, factors: np.ndarray) -> None:
    step, pitch = bench.tile.shape
    for start in range(0, len(rows), step):
        count = read(bench.reader, rows[start:], bench.tile)
        read(coder.reader, rows[start:], coder.codes)
        for line in range(count):
            for place in coder.blanks:
                coder.codes[line, place] = BIAS
        call(coder.profile, bench.tile, count, pitch, coder.codes, coder.sums)
        set_row_factors(bench.ruler.metric, pitch, coder.sums[:count], factors, rows[start])
