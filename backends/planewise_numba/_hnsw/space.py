"""Distances to stored codes, for each quantization."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planewise.spec.exact.summation import LANES
from planewise.spec.hnsw.space import Space
from planewise_numba._exact.metrics import (
    CODES,
    COSINE,
    IP,
    L2,
    Length,
    Meter,
    Vector,
    canonical,
    cosine_from_sums,
)
from planewise_numba._exact.source import ADDRESS, AHEAD, DIMENSION, ROW_BYTES
from planewise_numba._exact.tiles import new_tile
from planewise_numba._flat.rows import Reader, Rows
from planewise_numba._rabitq import coding
from planewise_numba._rabitq.estimate import CodeMeter
from planewise_numba._runtime.jit import address_of, call, helper
from planewise_numba._runtime.routine import Compiled, Routine
from planewise_numba._runtime.target import host
from planewise_numba._simd.lanes import fold, widened
from planewise_numba._simd.language import Code, Pointer, Value, Variable
from planewise_numba._simd.octets import SignedProducts, from_half

FLOATS = {"f64": "float64", "f32": "float32", "f16": "float32", "bf16": "float32"}
"""The type in which each float quantization is summed."""

BYTES_AHEAD = 5120
"""How far fetching runs ahead of scoring: about what the processor can have in flight."""

NARROW_ROWS_AHEAD = 4
"""With registers under 512 bits a row takes longer, and to run further ahead only stalls."""


def _floats(row: Pointer, quantization: str) -> Vector:
    if quantization == "bf16":
        return lambda at, lanes: (row.to(np.uint16).load(at, lanes).astype(np.uint32) << 16).view(
            np.float32
        )
    if quantization == "f16":
        return lambda at, lanes: from_half(row.to(np.uint16).load(at, lanes))
    return row.to(FLOATS[quantization]).load


class _Scaled:
    """Emits reads of an `i8` or a `b1` code."""

    def __init__(self, row: Pointer, quantization: str, dimension: Value) -> None:
        self.row, self.is_bits = row, quantization == "b1"
        end = row + ((dimension + 7) >> 3 if self.is_bits else dimension)
        self.scale = end.to(np.float32)[0].astype(np.float64)
        self.squares = dimension if self.is_bits else end.to(np.int32)[1]

    def integers(self, at: Value, lanes: int) -> Value:
        """Return 64 of them, of which all but the first `lanes` are 0."""
        if not self.is_bits:
            return widened(self.row.to(np.int8).load(at, lanes), LANES)
        bits = widened(self.row.load(at >> 3, (lanes + 7) // 8), LANES // 8).view(bool)
        ones = self.row.code.constant([1] * lanes + [0] * (LANES - lanes), np.int8)
        return bits.choose(ones, ones * -1)


class _ScaledMeter:
    """Emits `scaled_distances` from one point."""

    def __init__(self, point: _Scaled, length: Length, metric: int) -> None:
        self.point, self.length, self.metric = point, length, metric
        self.qq = point.scale * point.scale * point.squares.astype(np.float64)
        self.nothing = self._products(lambda at, lanes: point.row.code.zeros(LANES, np.int8))

    def _products(self, integers: Vector) -> Value:
        products = SignedProducts(self.length.whole.code)
        self.length.each_round(
            lambda at, lanes: products.add(integers(at, lanes), self.point.integers(at, lanes))
        )
        return fold(products.sums())

    def distance(self, row: _Scaled) -> Value:
        dot = self._products(row.integers) - self.nothing
        xq = row.scale * self.point.scale * dot.astype(np.float64)
        xx = row.scale * row.scale * row.squares.astype(np.float64)
        if self.metric == IP:
            return canonical(xq * -1)
        if self.metric == COSINE:
            return cosine_from_sums(xq, xx, self.qq)
        squares = (xx + self.qq - xq * 2).max(0)
        return squares.sqrt() if self.metric == L2 else squares


def _meter(
    point: Pointer, point_as: str, quantization: str, length: Length, metric: int, bits: int
) -> Callable[[Pointer, Pointer | None], Value]:
    """Return what emits the distance from a point to the code at an address.

    If it is given a coming row too, a meter of floats fetches that as it goes.
    """
    dimension = length.whole + length.tail
    if quantization == "rabitq":
        coded = CodeMeter(point, dimension, bits, metric)
        return lambda row, _: coded.distance(row)
    if quantization in FLOATS:
        meter = Meter(_floats(point, point_as), length, FLOATS[quantization], metric)
        return lambda row, coming: meter.distance(_fetching(row, coming, quantization))
    scaled = _ScaledMeter(_Scaled(point, point_as, dimension), length, metric)
    return lambda row, _: scaled.distance(_Scaled(row, quantization, dimension))


def _fetching(row: Pointer, coming: Pointer | None, quantization: str) -> Vector:
    """Return a row's floats, whose reads also fetch the same elements of any coming row."""
    vector, element_bytes = _floats(row, quantization), np.dtype(FLOATS[quantization]).itemsize
    if coming is None:
        return vector

    def read(at: Value, lanes: int) -> Value:
        for byte in range(0, lanes * element_bytes, 64):
            (coming + at * element_bytes + byte).prefetch()
        return vector(at, lanes)

    return read


def _fetch(row: Pointer, size: Value) -> None:
    code, first = row.code, row.address()
    with code.loop(first & -64, first + size, 64) as line:
        code.pointer(line).prefetch()


@Routine
def score(
    code: Code,
    source: Pointer,
    point: Pointer,
    nodes: Pointer,
    count: Value,
    out: Pointer,
    *,
    quantization: str,
    point_as: str,
    metric: int,
    tail: int,
    cached: bool,
    bits: int,
) -> None:
    """Write the float64 distance from a point, coded `point_as`, to each of some int32 nodes."""
    source, nodes, out = source.to(np.int64), nodes.to(np.int32), out.to(np.float64)
    codes, size, dimension = code.pointer(source[ADDRESS]), source[ROW_BYTES], source[DIMENSION]
    length, ahead = Length(dimension - tail, tail), source[AHEAD]

    def row(place: Value) -> Pointer:
        return codes + nodes[place].astype(np.int64) * size

    if not cached:
        with code.loop(0, count) as place:  # Start every address translation at once.
            row(place).prefetch()
        with code.loop(0, ahead.min(count)) as place:
            _fetch(row(place), size)
    # With narrow registers a burst of fetches is over long before a long row is, and the bus idles.
    spread = not cached and quantization in ("f32", "f64") and code.target.vector_bytes < 64
    distance = _meter(point, point_as, quantization, length, metric, bits)
    with code.loop(0, count) as place:
        coming = None
        if spread:
            coming = row((place + ahead).min(count - 1))
            (coming + (size - 1)).prefetch()
        elif not cached:
            with code.when(place + ahead < count):
                _fetch(row(place + ahead), size)
        out[place] = distance(row(place), coming)


@Routine
def to_bytes(code: Code, source: Pointer, query: Pointer, out: Pointer, *, tail: int) -> None:
    """Write the `i8` code of a float32 query."""
    dimension, query = source.to(np.int64)[DIMENSION], query.to(np.float32)
    length, zeros = Length(dimension - tail, tail), code.zeros(LANES, np.float32)
    (largest,) = length.reduce([query.load], lambda x: [abs(x)], [zeros], Value.max)
    scale, squares = largest / 127, Variable(code.zeros(LANES, np.int32))

    def write(at: Value, lanes: int) -> None:
        steps = widened(query.load(at, lanes), LANES) / (scale > 0).choose(scale, 1)
        # Adding and taking away 1.5 · 2²³ rounds to the nearest integer, ties to even.
        integers = (steps.max(-127).min(127) + 1.5 * 2**23 - 1.5 * 2**23).astype(np.int32)
        squares.value += integers * integers
        out.to(np.int8)[at] = integers.astype(np.int8)[:lanes]

    length.each_round(write)
    (out + dimension).to(np.float32)[0] = scale
    (out + dimension).to(np.int32)[1] = fold(squares.value)


@Routine
def gather(
    code: Code,
    source: Pointer,
    rows: Pointer,
    count: Value,
    tile: Pointer,
    pitch: Value,
    *,
    quantization: str,
    tail: int,
) -> None:
    """Fill a tile with the listed rows of a float space."""
    source, rows, tile = source.to(np.int64), rows.to(np.int64), tile.to(FLOATS[quantization])
    codes, size, ahead = code.pointer(source[ADDRESS]), source[ROW_BYTES], source[AHEAD]
    with code.loop(0, count) as line:
        _fetch(codes + rows[(line + ahead).min(count - 1)] * size, size)
        vector = _floats(codes + rows[line] * size, quantization)

        def write(at: Value, lanes: int) -> None:
            tile[line * pitch + at] = widened(vector(at, lanes), LANES)

        Length(source[DIMENSION] - tail, tail).each_round(write)


class Scorer(NamedTuple):
    """A compiled `score` and its source. The space must outlive it."""

    address: int
    source: np.ndarray


@helper
def measure(scorer: Scorer, point: int, nodes: np.ndarray, count: int, out: np.ndarray) -> None:
    """Score the first `count` nodes from the point at an address."""
    call(scorer.address, scorer.source, point, nodes, count, out)


@helper
def point_of(scorer: Scorer, node: int) -> int:
    """Return the address of a node's code."""
    return scorer.source[ADDRESS] + node * scorer.source[ROW_BYTES]


def source_of(space: Space) -> np.ndarray:
    """Describe where a space's codes are."""
    size, codec = space.codes.shape[1], coding.codec_fields(space.codec) if space.codec else []
    ahead = max(2, BYTES_AHEAD // size)
    if host().vector_bytes < 64:
        ahead = min(ahead, NARROW_ROWS_AHEAD)
    return np.array([space.codes.ctypes.data, size, space.dimension, ahead, *codec])


def node_scorer(space: Space, cached: bool = False) -> Scorer:
    """Return a scorer from a node's code. `cached` is for nodes that were scored just now."""
    return Scorer(score_routine(space, space.quantization, cached).address, source_of(space))


def query_scorer(space: Space) -> Scorer:
    """Return a scorer from a query: as it is, or as `query_coder` leaves it."""
    forms = {"f64": "f64", "i8": "i8", "b1": "i8", "rabitq": "rabitq"}
    routine = score_routine(space, forms.get(space.quantization, "f32"), cached=False)
    return Scorer(routine.address, source_of(space))


def query_coder(space: Space) -> int:
    """Return the address of the routine that codes a query, or 0 if it needs none."""
    if space.codec:
        return coding.prepare(**coding.options_of(space.codec)).address
    return 0 if space.quantization in FLOATS else to_bytes(tail=space.dimension % LANES).address


class Prober(NamedTuple):
    """One thread's means of scoring a query."""

    scorer: Scorer
    coder: int
    coded: np.ndarray


def new_prober(space: Space) -> Prober:
    """Return a prober for a space."""
    room = coding.query_bytes(space.codec) if space.codec else space.dimension + 8
    return Prober(query_scorer(space), query_coder(space), new_tile(1, room, np.uint8)[0])


@helper
def point_for(prober: Prober, query: int) -> int:
    """Return the address of the point to measure from, given that of a query."""
    if not prober.coder:
        return query
    call(prober.coder, prober.scorer.source, query, prober.coded)
    return address_of(prober.coded)


def float_rows(space: Space) -> Rows:
    """Present a float space for an exact scan."""
    routine = gather(quantization=space.quantization, tail=space.dimension % LANES)
    reader, dtype = Reader(routine.address, source_of(space)), FLOATS[space.quantization]
    return Rows(reader, dtype, space.dimension, space.metric, space.codes.shape[1])


def score_routine(space: Space, point_as: str, cached: bool) -> Compiled:
    """Return `score` for a space."""
    return score(
        quantization=space.quantization,
        point_as=point_as,
        metric=CODES[space.metric],
        tail=0 if space.codec else space.dimension % LANES,
        cached=cached,
        bits=space.codec.bits if space.codec else 0,
    )
