"""`planewise.spec.rabitq.estimate.estimates` in vector IR."""

from collections.abc import Sequence

import numpy as np

from planewise.spec.exact.summation import LANES
from planewise_numba._exact.metrics import COSINE, IP, L2, canonical
from planewise_numba._rabitq.coding import CONSTANT, HEAD_BYTES, LEAST, STEP, TOTAL, level_bias
from planewise_numba._simd.lanes import fold
from planewise_numba._simd.language import Pointer, Value, Variable
from planewise_numba._simd.octets import SignedProducts


def estimate(
    query: Pointer, product: Value, z_ones: Value, factors: Sequence[Value], bits: int, metric: int
) -> Value:
    """Emit estimates from float64 ⟨u, integers⟩, ΣZ and factors: one row's, or a vector of them."""
    head, (length, rescale, *offset) = query.to(np.float64), factors
    z_integers = product * 2 - head[TOTAL] * ((1 << bits) - 1)
    t = rescale * (z_integers * head[STEP] + z_ones * head[LEAST])
    if metric in (IP, COSINE):
        negated = (t + offset[0] + head[CONSTANT]) * -1
        return negated + 1 if metric == COSINE else negated
    squares = length * length + head[CONSTANT] - t * 2
    return squares.max(0).sqrt() if metric == L2 else squares


class CodeMeter:
    """Emits the estimates from one prepared query to single codes."""

    def __init__(self, query: Pointer, dimension: Value, bits: int, metric: int) -> None:
        self.query, self.bits, self.metric = query, bits, metric
        self.size = (dimension + 63) & -64
        self.is_small = bits < 8  # Such a u needs no bias, so there is none to take away.
        self.nothing: Value | int = 0 if self.is_small else self._sums(query, 0)[0]

    def _sums(self, row: Pointer, bits: int) -> tuple[Value, Value]:
        """Return the products of u with the query's bytes, plus a constant, and Σu."""
        code, integers = self.query.code, (self.query + HEAD_BYTES).to(np.int8)
        products, total = SignedProducts(code), Variable(code.integer(0))
        with code.loop(0, self.size, LANES) as at:
            u = code.zeros(LANES, np.int8)
            for bit in range(bits):
                word = (row + ((self.size * bit + at) >> 3)).to(np.int64)[0]
                u = u | word.view(bool).astype(np.int8) * -1 & (1 << bit)
                total.value += word.count_ones() << bit
            # Less 128, a large u is a signed byte.
            products.add(u if self.is_small else u ^ -128, integers.load(at, LANES), self.is_small)
        return fold(products.sums()), total.value

    def distance(self, row: Pointer) -> Value:
        """Emit the estimate for one code."""
        products, total = self._sums(row, self.bits)
        product = (products - self.nothing).astype(np.int64) + total * level_bias(self.bits)
        z_ones = total * 2 - self.size * ((1 << self.bits) - 1)
        stored = (row + (self.size * self.bits >> 3)).to(np.float32)
        factors = [
            stored[n].astype(np.float64) for n in range(3 if self.metric in (IP, COSINE) else 2)
        ]
        product, z_ones = product.astype(np.float64), z_ones.astype(np.float64)
        return canonical(estimate(self.query, product, z_ones, factors, self.bits, self.metric))
