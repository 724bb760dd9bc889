"""Moving data between lanes, and adding across them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from planewise_numba._simd.language import Value, concatenate


def fold(vector: Value, combine: Callable[[Value, Value], Value] = Value.__add__) -> Value:
    """Combine the upper half with the lower until one lane is left, as rule E1 does."""
    while vector.lanes > 1:
        vector = combine(*vector.split(vector.lanes // 2))
    return vector[0]


def fold_each(vectors: Sequence[Value]) -> Value:
    """Return the sum of each of n vectors of n lanes, in n − 1 vector additions.

    Each sum is made in the same order as `fold` makes it. A longer vector counts as several.
    """
    lanes, run = vectors[0].lanes, len(vectors)
    while run > 1:
        halves = np.arange(2 * lanes).reshape(-1, 2, run // 2)
        pairs = [concatenate(vectors[i : i + 2]) for i in range(0, len(vectors), 2)]
        vectors = [pair[halves[:, 0]] + pair[halves[:, 1]] for pair in pairs]
        run //= 2
    return vectors[0]


def interleave(vectors: Sequence[Value]) -> Value:
    """Return the first byte of each vector, then the second of each, and so on.

    There are 1, 2, 4 or 8 vectors. Zipping them in pairs, at doubling widths, maps onto
    instructions that every processor has.
    """
    width = 1
    while len(vectors) > 1:
        pairs = [
            concatenate(vectors[i : i + 2]).view(f"u{width}") for i in range(0, len(vectors), 2)
        ]
        vectors = [pair[np.arange(pair.lanes).reshape(2, -1).T] for pair in pairs]
        width *= 2
    return vectors[0].view(np.uint8)


def deinterleave(vector: Value, count: int) -> list[Value]:
    """Undo `interleave` of `count` vectors."""
    vectors, width = [vector], count // 2
    while width:
        vectors = [whole.view(f"u{width}")[odd::2] for whole in vectors for odd in (0, 1)]
        width //= 2
    return [part.view(np.uint8) for part in vectors]


def widened(vector: Value, lanes: int) -> Value:
    """Pad a vector with zeros."""
    if vector.lanes == lanes:
        return vector
    both = concatenate([vector, vector.code.zeros(vector.lanes, vector.dtype)])
    return both[np.arange(lanes).clip(max=vector.lanes)]


def mask_bits(mask: Value) -> Value:
    """Return up to 64 booleans as the low bits of an int64."""
    return widened(mask, 64).view(np.int64)[0]


def ternary(function: Callable[[Any, Any, Any], Any], a: Value, b: Value, c: Value) -> Value:
    """Apply a bitwise function to 512 bits of uint64: one instruction, where there is one."""
    if not a.code.target.has("avx512f"):
        return function(a, b, c)
    table = a.code.constant(function(0xF0, 0xCC, 0xAA) & 0xFF, np.int32)
    return a.code.intrinsic("llvm.x86.avx512.pternlog.q.512", np.uint64, 8, a, b, c, table)
