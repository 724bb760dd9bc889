"""`planewise.spec.rabitq.rotation`, `codes.encode` and `estimate.prepare` in vector IR."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planewise.spec.exact.summation import LANES
from planewise.spec.rabitq.codes import STEPS, Codec
from planewise.spec.rabitq.estimate import highest_level
from planewise.spec.rabitq.rotation import ROUNDS
from planewise_numba._exact.metrics import CODES, COSINE, IP, Length, Vector
from planewise_numba._exact.source import (
    ADDRESS,
    CENTROID,
    DIMENSION,
    PART,
    ROW_BYTES,
    SIGNS,
)
from planewise_numba._runtime.routine import Routine
from planewise_numba._simd.lanes import fold, widened
from planewise_numba._simd.language import Code, Pointer, Value, Variable

STEP, LEAST, TOTAL, CONSTANT = range(4)
"""The float64 at the start of a prepared query: its step and least value, the sum of its
integers, and ‖y‖² or ⟨q, c⟩. The integers follow, less `level_bias`, and then scratch space."""

HEAD_BYTES = 64


def level_bias(bits: int) -> int:
    """Return what is taken from a query's integers to make them signed bytes."""
    return 0 if bits == 1 else 127


def codec_fields(codec: Codec) -> list[int]:
    """Return the fields of a source from CENTROID on. The codec must outlive them."""
    addresses = (array.ctypes.data for array in (codec.centroid, codec.signs))
    return [*addresses, 1 << (codec.size.bit_length() - 1)]


def options_of(codec: Codec) -> dict[str, int]:
    """Return the options of `encode` and `prepare`."""
    return {"bits": codec.bits, "metric": CODES[codec.metric], "tail": len(codec.centroid) % LANES}


def query_bytes(codec: Codec) -> int:
    """Return the room that `prepare` needs."""
    return HEAD_BYTES + 5 * codec.size


@dataclass
class _Rotated:
    """P(x − c), in scratch space."""

    r: Pointer
    length: Length
    """D."""
    offset: Value | None
    """The inner product with the centroid, if the metric needs it."""

    def wide(self, at: Value, lanes: int = LANES) -> Value:
        return self.r.load(at, lanes).astype(np.float64)

    def sum(self, term: Callable[[Value], Value]) -> Value:
        return _sum(self.length, [self.wide], term)


def _sum(length: Length, vectors: list[Vector], term: Callable[..., Value]) -> Value:
    zeros = length.whole.code.zeros(LANES, np.float64)
    return length.reduce(vectors, lambda *x: [term(*(v.astype(np.float64) for v in x))], [zeros])[0]


def _unit(vector: Pointer, length: Length) -> Vector:
    norm = _sum(length, [vector.load], lambda x: x * x).sqrt()
    norm = (norm > 0).choose(norm, 1)
    return lambda at, lanes: (vector.load(at, lanes).astype(np.float64) / norm).astype(np.float32)


def _rotated(
    source: Pointer, vector: Pointer, r: Pointer, metric: int, tail: int, is_query: bool
) -> _Rotated:
    code, given = source.code, Length(source[DIMENSION] - tail, tail)
    centroid = code.pointer(source[CENTROID], np.float32)
    x = _unit(vector, given) if metric == COSINE else vector.load

    def centre(at: Value, lanes: int) -> None:
        r[at] = widened(x(at, lanes) - centroid.load(at, lanes), LANES)

    given.each_round(centre)
    offset = None
    if metric in (IP, COSINE):
        offset = _sum(given, [x if is_query else r.load, centroid.load], Value.__mul__)
    size = (source[DIMENSION] + 63) & -64
    _rotate(r, size, source[PART], code.pointer(source[SIGNS], np.float32))
    return _Rotated(r, Length(size), offset)


def _rotate(x: Pointer, size: Value, part: Value, signs: Pointer) -> None:
    code = x.code
    scale = (code.constant(1, np.float64) / part.astype(np.float64).sqrt()).astype(np.float32)

    def multiply(start: Value | int, stop: Value, factor: Callable[[Value], Value | float]) -> None:
        with code.loop(start, stop, LANES) as at:
            x[at] = x.load(at, LANES) * factor(at)

    def butterflies(start: Value | int, stop: Value, span: Value) -> None:
        with code.loop(start, stop, span * 2) as run, code.loop(run, run + span, 32) as at:
            u, v = x.load(at, 32), x.load(at + span, 32)
            x[at], x[at + span] = u + v, u - v

    with code.loop(0, code.integer(ROUNDS) << (part < size).astype(np.int64)) as number:
        multiply(0, size, lambda at: signs.load(number * size + at, LANES))
        first = (size - part) * (number & 1)
        with code.loop(first, first + part, LANES) as at:
            block, lanes = x.load(at, LANES), np.arange(LANES)
            for span in (1, 2, 4, 8, 16, 32):  # u − v is u + (−v), to the bit.
                flips = code.constant(np.where(lanes & span, -1, 1), np.float32)
                block = block[lanes ^ span] + block * flips
            x[at] = block
        with code.loop(6, (part - 1).count_ones()) as power:
            butterflies(first, first + part, code.integer(1) << power)
        multiply(first, first + part, lambda at: scale)
        with code.when(first > 0):
            butterflies(0, size, size >> 1)
    with code.when(part < size):
        multiply(0, size, lambda at: 0.25)


@Routine
def encode(
    code: Code,
    source: Pointer,
    vectors: Pointer,
    first: Value,
    stop: Value,
    scratch: Pointer,
    *,
    bits: int,
    metric: int,
    tail: int,
) -> None:
    """Write the codes of some rows. `scratch` has room for D float32."""
    source, half = source.to(np.int64), 1 << (bits - 1)
    with code.loop(first, stop) as row:
        vector = vectors.to(np.float32) + row * source[DIMENSION]
        rotated = _rotated(source, vector, scratch.to(np.float32), metric, tail, is_query=False)
        size, out = rotated.length.whole, code.pointer(source[ADDRESS]) + row * source[ROW_BYTES]
        squares = rotated.sum(lambda r: r * r)
        spacing = (squares / size.astype(np.float64)).sqrt() * STEPS[bits]
        alignment = Variable(code.zeros(LANES, np.float64))
        with code.loop(0, size, LANES) as at:
            r = rotated.wide(at)
            steps = (abs(r) / (spacing > 0).choose(spacing, 1)).min(half - 1).astype(np.int32)
            u = (r > 0).choose(steps + half, steps * -1 + (half - 1))
            alignment.value += (u * 2 - (2 * half - 1)).astype(np.float64) * r
            for bit in range(bits):
                out[(size * bit + at) >> 3] = (u & 1 << bit > 0).view(np.uint8)
        total = fold(alignment.value)
        factors = squares.sqrt(), squares / (total > 0).choose(total, 1), rotated.offset
        for place, factor in enumerate(factors):
            if factor is not None:
                (out + (size * bits >> 3)).to(np.float32)[place] = factor.astype(np.float32)


@Routine
def prepare(
    code: Code, source: Pointer, query: Pointer, out: Pointer, *, bits: int, metric: int, tail: int
) -> None:
    """Write a prepared query."""
    source, top, integers = source.to(np.int64), highest_level(bits), (out + HEAD_BYTES).to(np.int8)
    scratch = (integers + ((source[DIMENSION] + 63) & -64)).to(np.float32)
    rotated = _rotated(source, query.to(np.float32), scratch, metric, tail, is_query=True)
    length = rotated.length

    start = code.constant([math.inf] * LANES, np.float32)
    extremes = length.reduce([scratch.load], lambda y: [y, y * -1], [start, start], Value.min)
    least, most = extremes[0].astype(np.float64), extremes[1].astype(np.float64) * -1
    step, total = (most - least) / top, Variable(code.zeros(LANES, np.int32))
    with code.loop(0, length.whole, LANES) as at:
        levels = (rotated.wide(at) - least) / (step > 0).choose(step, 1) + 0.5
        whole = levels.astype(np.int32)
        total.value += whole
        integers[at] = (whole - level_bias(bits)).astype(np.int8)

    head = out.to(np.float64)
    head[STEP], head[LEAST], head[TOTAL] = step, least, fold(total.value).astype(np.float64)
    head[CONSTANT] = rotated.sum(lambda y: y * y) if rotated.offset is None else rotated.offset
