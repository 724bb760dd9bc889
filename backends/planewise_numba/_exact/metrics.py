"""`planewise.spec.exact.metrics` on tiles, bit for bit."""

import math
from typing import NamedTuple

import numpy as np

from planewise.spec.exact.metrics import FLOAT32_SAFE, FLOAT64_SAFE, Metric
from planewise.spec.exact.order import NAN
from planewise.spec.exact.summation import LANES
from planewise_numba._exact.tiles import new_tile
from planewise_numba._runtime.jit import call, helper
from planewise_numba._runtime.routine import Routine
from planewise_numba._simd.lanes import fold
from planewise_numba._simd.language import Code, Pointer, Value, Variable

L2, L2SQ, COSINE, IP = range(4)
CODES = {"l2": L2, "l2sq": L2SQ, "cosine": COSINE, "ip": IP}


@Routine
def lane_sums(
    code: Code,
    tile: Pointer,
    count: Value,
    pitch: Value,
    query: Pointer,
    out: Pointer,
    *,
    dtype: str,
    metric: int,
) -> None:
    """Write two float64 a row: Σ (x − q)² or Σ xq, and for cosine Σ x². Rule E1."""
    tile, query, out = tile.to(dtype), query.to(dtype), out.to(np.float64)
    with code.loop(0, count) as row:
        totals = [Variable(code.zeros(LANES, dtype)) for _ in range(2 if metric == COSINE else 1)]
        with code.loop(0, pitch, LANES) as start:
            x, q = tile.load(row * pitch + start, LANES), query.load(start, LANES)
            terms = [(x - q) * (x - q)] if metric == L2SQ else [x * q, x * x]
            for total, term in zip(totals, terms, strict=False):
                total.value += term
        for place, total in enumerate(totals):
            out[row * 2 + place] = fold(total.value).astype(np.float64)


class Ruler(NamedTuple):
    """What one thread needs to measure distances."""

    metric: int
    sums: int
    """The address of `lane_sums` for the tile's type."""
    wide_sums: int
    """The same for float64."""
    safe: float
    pairs: np.ndarray
    """Room for the output of `sums`."""
    wide: np.ndarray
    """Room for a row and a query in float64."""


def new_ruler(metric: Metric, tile: np.ndarray) -> Ruler:
    """Return a ruler for tiles like this one."""
    summed = L2SQ if metric == "l2" else CODES[metric]
    return Ruler(
        CODES[metric],
        lane_sums(dtype=tile.dtype.name, metric=summed).address,
        lane_sums(dtype="float64", metric=summed).address,
        FLOAT32_SAFE if tile.dtype == np.float32 else FLOAT64_SAFE,
        np.zeros((len(tile) + 1, 2)),
        new_tile(2, tile.shape[1], np.float64),
    )


@helper
def measure(ruler: Ruler, tile: np.ndarray, query: np.ndarray, out: np.ndarray) -> None:
    """Write the distance from each row of a tile to a query."""
    metric, pairs, qq = ruler.metric, ruler.pairs, 1.0
    if metric == COSINE:
        call(ruler.sums, query, 1, len(query), query, pairs)
        qq = pairs[0, 0]
    call(ruler.sums, tile, len(tile), len(query), query, pairs)
    low, high = 1 / ruler.safe, ruler.safe
    for row in range(len(tile)):
        total, xx = pairs[row, 0], pairs[row, 1]
        if low <= abs(xx if metric == COSINE else total) <= high and low <= qq <= high:
            distance = _finish(metric, total, xx, qq)
        else:
            distance = _measure_again(ruler, tile[row], query)
        out[row] = distance + 0.0 if distance == distance else NAN


@helper
def _finish(metric: int, total: float, xx: float, qq: float) -> float:
    if metric == L2:
        return math.sqrt(total)
    if metric == L2SQ:
        return total
    if metric == IP:
        return -total
    if xx * qq == 0:
        return 0.0 if xx == qq else 1.0
    distance = 1 - total / math.sqrt(xx * qq)
    return 0.0 if distance < 0 else 2.0 if distance > 2 else distance


@helper
def _measure_again(ruler: Ruler, row: np.ndarray, query: np.ndarray) -> float:
    """Measure in float64. Scaling changes no bit of a float32's result, so is left out."""
    metric, x, q, pair = ruler.metric, ruler.wide[0], ruler.wide[1], ruler.pairs[-1]
    for j in range(len(x)):
        x[j], q[j] = row[j], query[j]
    exponent, qq = 0, 1.0
    if ruler.safe == FLOAT64_SAFE and metric == L2:
        for j in range(len(x)):
            x[j], q[j] = x[j] - q[j], 0.0
        exponent = _near_one(x)
    if metric == COSINE:
        if ruler.safe == FLOAT64_SAFE:
            _near_one(x)
            _near_one(q)
        call(ruler.wide_sums, q, 1, len(q), q, pair)
        qq = pair[0]
    call(ruler.wide_sums, x, 1, len(q), q, pair)
    return math.ldexp(_finish(metric, pair[0], pair[1], qq), exponent)


@helper
def _near_one(vector: np.ndarray) -> int:
    largest = 0.0
    for value in vector:
        if not abs(value) < math.inf:
            return 0
        if abs(value) > largest:
            largest = abs(value)
    _, exponent = math.frexp(largest)
    if exponent:
        for j in range(len(vector)):
            vector[j] = math.ldexp(vector[j], -exponent)
    return exponent
