"""Emitters for the arithmetic of one tile. Each matches `planewise.spec.bsi.circuits`.

The number of rows is known only at run time, so one routine serves every format.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from planewise.spec.bsi.fixed_point import MAX_WIDTH
from planewise_numba._bsi.tiles import HEADER, MOST_ROWS, ROW_BYTES, WORDS
from planewise_numba._simd.lanes import ternary
from planewise_numba._simd.language import Code, Value, Variable


AHEAD = 8192
"""Bytes. The hardware's own prefetcher does not look far enough ahead to fill the bus."""

BAND = 4
"""The rows of one factor that a pass over the other takes along, in registers."""


def fetch_ahead(address: Value, row: Value | int = 0) -> None:
    """Start to fetch a row that a later tile is likely to need."""
    address.code.pointer(address + address.code.integer(row) * ROW_BYTES + AHEAD).prefetch()


def load(address: Value, row: Value | int = 0) -> Value:
    """Read one of the rows that start at an address."""
    code = address.code
    return code.pointer(address + code.integer(row) * ROW_BYTES, np.uint64).load(0, WORDS)


def store(address: Value, row: Value | int, bits: Value) -> None:
    """Write one of the rows that start at an address."""
    code = address.code
    code.pointer(address + code.integer(row) * ROW_BYTES, np.uint64)[0] = bits


def full_adder(a: Value, b: Value, carry: Variable) -> Value:
    """Return the sum bits, and move the carry on."""
    total = ternary(lambda a, b, c: a ^ b ^ c, a, b, carry.value)
    carry.value = ternary(lambda a, b, c: a & b | c & (a | b), a, b, carry.value)
    return total


def field(header: Value, name: str) -> Value:
    """Read a field of a header, as an int64."""
    dtype, offset = HEADER.fields[name][:2]  # type: ignore[index]
    return header.code.pointer(header + offset, dtype)[0].astype(np.int64)


def write_header(header: Value, **fields: Value) -> None:
    """Write every field of a header."""
    for name, (dtype, offset, *_) in HEADER.fields.items():  # type: ignore[union-attr]
        header.code.pointer(header + offset, dtype)[0] = fields[name].astype(dtype)


def keys_address(keys: Value, stored_at: Value, no_bits: Value) -> Value:
    """Store a row of keys, and return what a header says of it."""
    store(stored_at, 0, keys)
    return keys.any().choose(stored_at, no_bits)


@dataclass(frozen=True)
class Number:
    """The integers of a tile: `count` rows from bit `low` up, and then the sign for ever."""

    rows: Value
    low: Value
    count: Value

    negative: Value
    """Whether the row of signs is there. If not, no value is negative."""

    no_bits: Value
    """The address of a row of zeros."""

    @property
    def top(self) -> Value:
        return self.low + self.count

    def sign(self) -> Value:
        return load(self._sign_address())

    def _sign_address(self) -> Value:
        return self.negative.choose(self.rows + self.count * ROW_BYTES, self.no_bits)

    def bit(self, position: Value) -> Value:
        """Return any row, stored or not, with no branch."""
        row = position - self.low
        outside = (row < 0).choose(self.no_bits, self._sign_address())
        inside = row.astype(np.uint64) < self.count.astype(np.uint64)
        return load(inside.choose(self.rows + row * ROW_BYTES, outside))


class Bench:
    """Scratch space, in stretches of `room` rows, and the circuits that work in it."""

    STRETCHES = 8

    def __init__(self, code: Code, no_bits: Value, scratch: Value, room: Value) -> None:
        self.code, self.no_bits = code, no_bits
        self._stretches = [scratch + room * (ROW_BYTES * i) for i in range(self.STRETCHES)]
        self.zeros = code.zeros(WORDS, np.uint64)
        self.true, self.false = code.constant(1, bool), code.constant(0, bool)

    def stretch(self) -> Value:
        """Return the address of space that nothing else uses."""
        return self._stretches.pop()

    def tile(self, header: Value, shift: Value | int = 0) -> tuple[Value, Number]:
        """Return the keys of a tile, and its integers times 2^shift."""
        keys, rows, low, count, negative = (field(header, name) for name in HEADER.names or ())
        fetch_ahead(keys)
        return load(keys), Number(rows, low + shift, count, negative > 0, self.no_bits)

    def add(self, x: Number, y: Number, subtract: bool) -> Number:
        """x − y is x + ~y + 1."""
        out, low, top = self.stretch(), x.low.min(y.low), x.top.max(y.top) + 1
        carry = Variable(~self.zeros if subtract else self.zeros)

        def step(row: Value, a: Value, b: Value) -> None:
            store(out, row, full_adder(a, ~b if subtract else b, carry))

        with self.code.loop(low, top - 1) as position:
            fetch_ahead(x.rows, position - low)
            fetch_ahead(y.rows, position - low)
            step(position - low, x.bit(position), y.bit(position))
        for last in (1, 0):
            step(top - low - last, x.sign(), y.sign())
        return Number(out, low, top - low, self.true, self.no_bits)

    def negated(self, x: Number, keys: Value, only_if: Value) -> Number:
        """Change the sign at some keys: flip each bit above the lowest that is set."""
        out, seen = self.stretch(), Variable(self.zeros)
        with self.code.when(only_if), self.code.loop(0, x.count + 2) as row:
            bits = x.bit(x.low + row)
            store(out, row, bits ^ seen.value & keys)
            seen.value |= bits
        count = x.count + only_if.astype(np.int64)
        return Number(only_if.choose(out, x.rows), x.low, count, only_if | x.negative, x.no_bits)

    def magnitude(self, x: Number) -> Number:
        return replace(self.negated(x, x.sign(), x.negative), negative=self.false)

    def signed(self, size: Number, signs: Value, only_if: Value) -> Number:
        """Drop the bits of a magnitude that are below bit 0, and give it signs."""
        dropped = (size.low * -1).max(0).min(size.count)
        rows, low = size.rows + dropped * ROW_BYTES, size.low.max(0)
        whole = Number(rows, low, size.count - dropped, self.false, self.no_bits)
        return self.negated(whole, signs, only_if)

    def truncated(self, x: Number) -> Number:
        """Drop the bits below bit 0, toward zero."""
        needed = x.negative & (x.low < 0)
        size = replace(self.negated(x, x.sign(), needed), negative=self.false)
        result = self.signed(size, x.sign(), needed)
        return replace(result, negative=x.negative)

    def multiply(self, x: Number, y: Number) -> Number:
        """Each pass adds the shifted copies of y that a band of the rows of x calls for."""
        code, out, a, b = self.code, self.stretch(), self.magnitude(x), self.magnitude(y)
        with code.loop(0, b.count + a.count + BAND) as j:
            fetch_ahead(x.rows, j.min(a.count))
            fetch_ahead(y.rows, j.min(b.count))
            store(out, j, self.zeros)
        with code.loop(0, a.count, BAND) as i:
            band, at = [a.bit(a.low + i + t) for t in range(BAND)], out + i * ROW_BYTES
            carries, window = ([Variable(self.zeros) for _ in band] for _ in range(2))

            def step(j: Value, next_row: Value) -> None:
                for later, earlier in zip(window[:0:-1], window[-2::-1], strict=True):
                    later.value = earlier.value
                window[0].value, total = next_row, load(at, j)
                for keys, row, carry in zip(band, window, carries, strict=True):
                    total = full_adder(total, keys & row.value, carry)
                store(at, j, total)

            with code.loop(0, b.count) as j:
                step(j, load(b.rows, j))
            for t in range(BAND):
                step(b.count + t, self.zeros)
        size = Number(out, a.low + b.low, a.count + b.count, self.false, self.no_bits)
        return self.signed(size, x.sign() ^ y.sign(), x.negative | y.negative)

    def divide(self, x: Number, y: Number) -> Number:
        """Each step tries the divisor on a window of the remainder, which then slides down."""
        code, a, b = self.code, self.magnitude(x), self.magnitude(y)
        remainder, attempt, out = self.stretch(), self.stretch(), self.stretch()
        a = replace(a, low=a.low - b.low)
        steps, divisible = a.top.max(0), Variable(self.zeros)
        with code.loop(0, steps + b.count) as position:
            store(remainder, position, a.bit(position))
        with code.loop(0, b.count) as j:
            divisible.value |= load(b.rows, j)
        with code.loop(steps - 1, -1, -1) as i:
            window, no_borrow = remainder + i * ROW_BYTES, Variable(~self.zeros)
            with code.loop(0, b.count) as j:
                r, d = load(window, j), load(b.rows, j)
                store(attempt, j, full_adder(r, ~d, no_borrow))
            goes_in = (load(window, b.count) | no_borrow.value) & divisible.value
            with code.loop(0, b.count) as j:
                store(window, j, load(attempt, j) & goes_in | load(window, j) & ~goes_in)
            store(out, i, goes_in)
        size = Number(out, code.integer(0), steps, self.false, self.no_bits)
        return self.signed(size, x.sign() ^ y.sign(), x.negative | y.negative)

    def order(self, x: Number, y: Number) -> tuple[Value, Value]:
        """Return where x < y and where they differ. Lowest first, each difference overrules."""
        less, differ = Variable(self.zeros), Variable(self.zeros)

        def step(a: Value, b: Value) -> None:
            less.value = ~a & b | less.value & ~(a ^ b)
            differ.value |= a ^ b

        with self.code.loop(x.low.min(y.low), x.top.max(y.top)) as position:
            fetch_ahead(x.rows, position - x.low)
            fetch_ahead(y.rows, position - y.low)
            step(x.bit(position), y.bit(position))
        step(y.sign(), x.sign())
        return less.value, differ.value

    def choose(self, keys: Value, x: Number, y: Number) -> Number:
        out, low, top = self.stretch(), x.low.min(y.low), x.top.max(y.top)
        with self.code.loop(low, top + 1) as position:
            store(out, position - low, x.bit(position) & keys | y.bit(position) & ~keys)
        return Number(out, low, top - low, self.true, self.no_bits)


class Writer:
    """Stores tiles where `tiles.Output` says, wrapped if `width` is not 0, and trimmed."""

    def __init__(self, bench: Bench, output: Value, width: Value, signed: Value) -> None:
        code = bench.code
        self._bench, self._width, self._signed = bench, width, signed
        self._headers, self._keys, self._rows, self._report, self._capacity = (
            code.pointer(output, np.int64)[i] for i in range(5)
        )
        self._used, self._bits, self._negative = (Variable(code.integer(0)) for _ in range(3))

    @contextmanager
    def each_tile(self, start: Value, stop: Value) -> Iterator[Value]:
        """Repeat a block, which calls `put`, while there is room. `end` then says how far."""
        code, self._tile = self._bench.code, Variable(start)
        with code.repeat_while(
            lambda: (self._tile.value < stop) & (self._used.value + MOST_ROWS <= self._capacity)
        ):
            yield self._tile.value
            self._tile.value += 1
        for i, variable in enumerate((self._used, self._bits, self._negative)):
            code.pointer(self._report, np.int64)[i] = variable.value
        self.end = self._tile.value

    def put(self, keys: Value, x: Number) -> None:
        """Store x at some keys. It has no bit below bit 0."""
        bench, code, tile = self._bench, self._bench.code, self._tile.value
        wraps, room = self._width > 0, self._width - self._signed
        wrapped_sign = (self._signed > 0).choose(x.bit(room), bench.zeros)
        sign = wraps.choose(wrapped_sign, x.sign()) & keys
        # Wrapping to no sign makes the copies of the old one into bits.
        reach = (x.sign() & keys).any().choose(room, x.top.min(room))
        low, top = Variable(x.low), Variable(wraps.choose(reach, x.top).max(x.low))
        with code.repeat_while(
            lambda: (top.value > x.low) & ~(x.bit(top.value - 1) & keys ^ sign).any()
        ):
            top.value -= 1
        with code.repeat_while(lambda: (low.value < top.value) & ~(x.bit(low.value) & keys).any()):
            low.value += 1

        negative = sign.any()
        bits = (negative | (low.value < top.value)).choose(top.value, 0)
        self._bits.value = self._bits.value.max(bits)
        self._negative.value |= negative.astype(np.int64)
        # A tile that is too tall is only reported: the caller raises.
        count = (bits <= MAX_WIDTH).choose(top.value - low.value, 0)
        out = self._rows + self._used.value * ROW_BYTES
        with code.loop(0, count) as row:
            fetch_ahead(out, row)
            store(out, row, x.bit(low.value + row) & keys)
        store(out, count, sign)
        self._used.value += count + negative.astype(np.int64)
        write_header(
            self._headers + tile * HEADER.itemsize,
            keys=keys_address(keys, self._keys + tile * ROW_BYTES, bench.no_bits),
            rows=out,
            low=bits - count,
            count=count,
            negative=negative,
        )
