"""Search that skips planes: skim a few planes of every row, then finish the survivors."""

import math
from typing import NamedTuple

import numpy as np

from planewise.backend import Scan, TopK, Work
from planewise_numba._exact.best import NOBODY, Best, merged, new_best, offer
from planewise_numba._exact.metrics import CODES
from planewise_numba._exact.screen import (
    BIAS,
    ERROR,
    GAIN,
    KEEP_ALL,
    OFFSET,
    SCALE,
    SIZE,
    SLOPE,
    WEIGHT,
    merit_of,
    new_probes,
    set_limit,
    survives,
)
from planewise_numba._exact.tiles import as_tile
from planewise_numba._qbit import codec
from planewise_numba._qbit.codebook import Codebook
from planewise_numba._qbit.scan import Bench, new_bench, score
from planewise_numba._qbit.sketch import BLOCK, ROW_BYTES
from planewise_numba._runtime.jit import call, helper, kernel, trailing_zeros
from planewise_numba._runtime.routine import Routine
from planewise_numba._runtime.target import host
from planewise_numba._runtime.threads import Chunks, share
from planewise_numba._simd.lanes import fold_each, mask_bits
from planewise_numba._simd.language import Code, Pointer, Value, Variable
from planewise_numba._simd.octets import add_products, look_up, transpose_bits

BYTES_AHEAD = 1024

GATHERED = 16
"""Survivors are finished when this many wait, so that their cache misses overlap."""


@Routine
def skim(
    code: Code,
    source: Pointer,
    weights: Pointer,
    bias: Value,
    probe: Pointer,
    first: Value,
    count: Value,
    scales: Pointer,
    sizes: Pointer,
    merits: Pointer,
    *,
    planes: int,
) -> None:
    """Write the merit of `count` rows, a multiple of 16, from a few planes.

    A row's bytes are loaded in whole registers and never reordered: `_weights` has put
    the query's codes in the order that results, with 0 for bytes past the row's end.
    """
    source, probe = source.to(np.int64), probe.to(np.float32)
    scales, sizes, merits = (array.to(np.float32) for array in (scales, sizes, merits))
    width, row_bytes = code.target.vector_bytes, source[codec.ROW_BYTES]
    lanes, table = width // 4, code.scratch(256, np.uint8)
    table[0] = code.pointer(source[codec.TABLE]).load(0, 256)
    offsets = [source[codec.OFFSETS + plane] for plane in range(planes)]
    unread = [code.zeros(width, np.uint8)] * (8 - planes)
    partial = code.scratch(lanes * lanes, np.int32)

    with code.loop(0, count, lanes) as start:
        partial[0] = code.zeros(lanes * lanes, np.int32)
        place = Variable(code.integer(0))
        with code.loop(0, source[codec.GROUPS]) as group, code.loop(0, row_bytes, width) as byte:
            base = code.pointer(source[codec.BASE]) + group * source[codec.GROUP_PITCH] + byte
            query = [weights.load(place.value + bit * width, width) for bit in range(8)]
            place.value += 8 * width
            with code.loop(0, lanes) as line:
                row = base + (first + start + line) * row_bytes
                for offset in offsets:
                    (row + offset + BYTES_AHEAD).prefetch()
                indices = transpose_bits([row.load(offset, width) for offset in offsets] + unread)
                sums = [partial.load(line * lanes, lanes), code.zeros(lanes, np.int32)]
                for bit in range(8):
                    codes = look_up(table, indices[bit], planes)
                    sums[bit % 2] = add_products(sums[bit % 2], codes, query[bit])
                partial[line * lanes] = sums[0] + sums[1]
        dots = fold_each([partial.load(line * lanes, lanes) for line in range(lanes)])
        scale, size = scales.load(first + start, lanes), sizes.load(first + start, lanes)
        merits[start] = merit_of(
            dots - bias.astype(np.int32), scale, size, probe[GAIN], probe[WEIGHT]
        )


@Routine
def sieve(code: Code, merits: Pointer, errors: Pointer, probe: Pointer) -> Value:
    """Return a bit for each row of a block that survives."""
    merits, errors, probe = (array.to(np.float32) for array in (merits, errors, probe))
    merit, error = merits.load(0, BLOCK), errors.load(0, BLOCK)
    return mask_bits(survives(merit, error, probe[SLOPE], probe[OFFSET]))


class Skimmer(NamedTuple):
    """What every thread needs to skim a column."""

    skim: int
    sieve: int
    source: np.ndarray
    factors: np.ndarray
    limit: int
    """Rows from here on are not skimmed, as a load would run off the end of a plane."""
    allowed: np.ndarray
    """A boolean a row, or none at all if every row is allowed."""


class Query(NamedTuple):
    """One query, in all its forms."""

    number: int
    tile: np.ndarray
    weights: np.ndarray
    bias: int
    factors: np.ndarray


def top_k(
    scan: Scan, codebook: Codebook, factors: np.ndarray, queries: np.ndarray, k: int, threads: int
) -> TopK:
    """Return the nearest rows to a tile of queries, given a sketch."""
    column, planes = scan.column, len(codebook.planes)
    groups, _, rows, row_bytes = column.planes.shape
    source = codec.new_source(column, codebook.planes)
    source[codec.TABLE] = codebook.table.ctypes.data
    allowed = np.zeros(0 if scan.rows is None else rows, bool)
    if scan.rows is not None:
        allowed[scan.rows] = True
    overrun = -(-host().vector_bytes // row_bytes)
    limit = max(0, rows - overrun) // 16 * 16
    skimmer = Skimmer(skim(planes=planes).address, sieve().address, source, factors, limit, allowed)

    probes = new_probes(CODES[scan.metric], queries)
    probes.codes[:, codebook.faint] = 0
    biases = (BIAS * probes.codes.sum(axis=1)).tolist()
    weights = _weights(probes.codes, groups, column.stride)

    def worker(chunks: Chunks) -> tuple[Best, int]:
        bench, best, scored = new_bench(scan), new_best(len(queries), k), 0
        seeds, waiting = new_best(1, k), np.empty(GATHERED + BLOCK, np.int64)
        for start, stop in chunks:
            merits = np.empty(-(-(stop - start) // BLOCK) * BLOCK, np.float32)
            for n in range(len(queries)):
                own = probes.factors[:, n : n + 1].copy()
                query = Query(n, queries[n : n + 1], weights[n], biases[n], own)
                scored += _search(skimmer, bench, query, start, stop, merits, seeds, waiting, best)
        return best, scored

    skimmed = groups * planes * row_bytes + ROW_BYTES
    found, counts = zip(*share(worker, rows, skimmed * len(queries), threads, BLOCK), strict=True)
    work = Work(sum(counts), rows * skimmed * len(queries) + sum(counts) * scan.row_bytes)
    names = ", ".join(str(plane + 1) for plane in sorted(codebook.planes))
    return TopK(*merged(found, k), work, f"screened on plane{'s' * (planes > 1)} {names}")


def _weights(codes: np.ndarray, groups: int, stride: int) -> np.ndarray:
    """Order each query's codes by group, register of a plane's row, bit, and byte."""
    count, row_bytes, width = len(codes), (stride + 7) // 8, host().vector_bytes
    padded = np.zeros((count, groups, -(-row_bytes // width) * width, 8), np.int8)
    by_byte = codes[:, : groups * row_bytes * 8].reshape(count, groups, row_bytes, 8)
    padded[:, :, :row_bytes] = by_byte[:, :, ::-1]
    return as_tile(padded.reshape(count, -1, width, 8).swapaxes(2, 3).reshape(count, -1), np.int8)


@kernel
def _search(
    skimmer: Skimmer,
    bench: Bench,
    query: Query,
    start: int,
    stop: int,
    merits: np.ndarray,
    seeds: Best,
    waiting: np.ndarray,
    best: Best,
) -> int:
    """Offer a query's heap every row of a chunk that could enter it. Return how many."""
    _set_merits(skimmer, query, start, stop, merits)

    # Finish the most promising rows first: they make the bound nearly as tight as it gets.
    scored = _choose_seeds(skimmer, query.factors, merits, seeds)
    for seed in range(scored):
        merits[seeds.ids[0, seed]] = -math.inf
        seeds.ids[0, seed] += start
    _finish(bench, query, seeds.ids[0, :scored], best)

    count = 0
    for block in range(0, stop - start, BLOCK):
        errors = skimmer.factors[ERROR, start + block :]
        survivors = call(skimmer.sieve, merits[block:], errors, query.factors)
        while survivors:
            line = block + trailing_zeros(survivors)
            survivors &= survivors - 1
            waiting[count] = start + line
            count += merits[line] != -math.inf
        if count >= GATHERED or block + BLOCK >= stop - start:
            _finish(bench, query, waiting[:count], best)
            scored, count = scored + count, 0
    return scored


@helper
def _set_merits(skimmer: Skimmer, query: Query, start: int, stop: int, merits: np.ndarray) -> None:
    """Skim a chunk. A row that must be finished gets NaN, and one that must not gets −∞."""
    count = max(0, min(stop, skimmer.limit) - start)
    scales, sizes = skimmer.factors[SCALE], skimmer.factors[SIZE]
    source, weights, probe = skimmer.source, query.weights, query.factors
    call(skimmer.skim, source, weights, query.bias, probe, start, count, scales, sizes, merits)
    for line in range(count, len(merits)):
        merits[line] = math.nan if start + line < stop else -math.inf
    allowed = skimmer.allowed[start:stop]
    for line in range(len(allowed)):
        merits[line] = merits[line] if allowed[line] else np.float32(-math.inf)


@helper
def _choose_seeds(skimmer: Skimmer, probe: np.ndarray, merits: np.ndarray, seeds: Best) -> int:
    """Put the places of up to k of the highest merits first in `seeds.ids`; count them."""
    lowest, places = seeds.distances[0], seeds.ids[0]
    for seed in range(len(places)):
        lowest[seed], places[seed] = math.inf, NOBODY
    probe[SLOPE, 0] = 0
    for block in range(0, len(merits), BLOCK):
        probe[OFFSET, 0] = min(lowest[0], KEEP_ALL)
        higher = call(skimmer.sieve, merits[block:], skimmer.factors[ERROR], probe)
        while higher:
            line = block + trailing_zeros(higher)
            higher &= higher - 1
            if -merits[line] < lowest[0]:
                offer(lowest, places, -float(merits[line]), line)
    count = 0
    for place in places:
        if place != NOBODY:
            places[count] = place
            count += 1
    return count


@helper
def _finish(bench: Bench, query: Query, rows: np.ndarray, best: Best) -> None:
    """Measure rows in full, and tighten the bound."""
    score(bench, rows, query.tile, best, query.number)
    worst = best.distances[query.number, 0]
    set_limit(bench.ruler.metric, query.tile.shape[1], query.factors, 0, worst)
