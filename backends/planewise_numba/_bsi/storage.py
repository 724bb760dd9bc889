"""Emitters that read and write the tiles of `tiles`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from planewise.spec.bsi.fixed_point import MAX_WIDTH
from planewise_numba._bsi.circuits import Number, fetch_ahead, load, store
from planewise_numba._bsi.tiles import HEADER, MOST_ROWS, ROW_BYTES, WORDS
from planewise_numba._simd.language import Code, Value, Variable


def read_tile(header: Value, no_bits: Value, shift: Value | int = 0) -> tuple[Value, Number]:
    """Return the row of a tile's keys, and its integers times 2^shift."""
    keys, rows, low, count, negative = (
        header.code.pointer(header + offset, dtype)[0].astype(np.int64)
        for dtype, offset, *_ in HEADER.fields.values()  # type: ignore[union-attr]
    )
    return load(keys), Number(rows, low + shift, count, negative > 0, no_bits)


def write_header(header: Value, **fields: Value) -> None:
    """Write every field of a header."""
    for name, (dtype, offset, *_) in HEADER.fields.items():  # type: ignore[union-attr]
        header.code.pointer(header + offset, dtype)[0] = fields[name].astype(dtype)


def keys_address(keys: Value, stored_at: Value, no_bits: Value) -> Value:
    """Store a row of keys, and return what a header says of it."""
    store(stored_at, 0, keys)
    return keys.any().choose(stored_at, no_bits)


class Writer:
    """Stores tiles for `tiles.produce`, wrapped if `width` is not 0, and trimmed."""

    def __init__(self, code: Code, output: Value, width: Value, signed: Value) -> None:
        self._code, self._width, self._signed = code, width, signed
        self._headers, self._keys, self._rows, self._report, self._capacity = (
            code.pointer(output, np.int64)[i] for i in range(5)
        )
        self._tallies = [Variable(code.integer(0)) for _ in range(3)]
        self._used, self._bits, self._negative = self._tallies

    @contextmanager
    def each_tile(self, start: Value, stop: Value) -> Iterator[Value]:
        """Repeat a block, which calls `put`, while there is room. `end` then says how far."""
        code, self._tile = self._code, Variable(start)
        with code.repeat_while(
            lambda: (self._tile.value < stop) & (self._used.value + MOST_ROWS <= self._capacity)
        ):
            yield self._tile.value
            self._tile.value += 1
        for i, tally in enumerate(self._tallies):
            code.pointer(self._report, np.int64)[i] = tally.value
        self.end = self._tile.value

    def put(self, keys: Value, x: Number) -> None:
        """Store x at some keys. It has no bit below bit 0."""
        tile = self._tile.value
        x = self._trimmed(keys, self._wrapped(keys, x))
        negative = x.negative.astype(np.int64)
        bits = (x.negative | (x.count > 0)).choose(x.top, 0)
        self._bits.value = self._bits.value.max(bits)
        self._negative.value |= negative
        # A tile that is too tall is only reported: the caller raises.
        count = (bits <= MAX_WIDTH).choose(x.count, 0)
        rows = self._rows + self._used.value * ROW_BYTES
        with self._code.loop(0, count + negative) as row:
            fetch_ahead(rows, row)
            store(rows, row, load(x.rows, row) & keys)
        self._used.value += count + negative
        write_header(
            self._headers + tile * HEADER.itemsize,
            keys=keys_address(keys, self._keys + tile * ROW_BYTES, x.no_bits),
            rows=rows,
            low=bits - count,
            count=count,
            negative=negative,
        )

    def _wrapped(self, keys: Value, x: Number) -> Number:
        code, room = self._code, self._width - self._signed
        loses_sign = (x.sign() & keys).any() & self._signed.equals(0)
        needed = (self._width > 0) & ((x.top > room) | loses_sign)
        out, low = code.scratch(MOST_ROWS * WORDS, np.uint64).address(), x.low.min(room)
        with code.when(needed), code.loop(low, room + 1) as position:
            store(out, position - low, x.bit(position))
        return Number(
            needed.choose(out, x.rows),
            needed.choose(low, x.low),
            needed.choose(room - low, x.count),
            needed.choose(self._signed > 0, x.negative),
            x.no_bits,
        )

    def _trimmed(self, keys: Value, x: Number) -> Number:
        code, sign = self._code, x.sign()
        first, end = Variable(code.integer(0)), Variable(x.count)
        with code.repeat_while(
            lambda: (end.value > 0) & ~((x.bit(x.low + end.value - 1) ^ sign) & keys).any()
        ):
            end.value -= 1
        with code.repeat_while(
            lambda: (first.value < end.value) & ~(x.bit(x.low + first.value) & keys).any()
        ):
            first.value += 1
        rows, low = x.rows + first.value * ROW_BYTES, x.low + first.value
        return replace(
            x, rows=rows, low=low, count=end.value - first.value, negative=(sign & keys).any()
        )
