"""From a vector to its code (rules R2 and R3).

With c the centroid and P the rotation, r = P(x − c) is rounded to a grid point Z whose
elements are odd: ±1 with one bit, ±1 or ±3 with two, and so on. A code is a row of bytes:

    planes    the bits of u = (Z + 2^bits − 1) / 2, lowest plane and lowest dimension first
    length    ρ = ‖r‖, as a little-endian float32
    rescale   ρ² / ⟨Z, r⟩, likewise
    offset    ⟨x − c, c⟩, likewise; only under `ip` and `cosine`
"""

from dataclasses import dataclass, field

import numpy as np

from planewise.spec.exact.metrics import Metric, wide
from planewise.spec.exact.summation import dot, lane_sum
from planewise.spec.rabitq.rotation import padded_dimension, random_signs, rotate
from planewise.spec.trace import Encoded, report

STEPS = {1: 1.5958, 2: 0.9957, 3: 0.5860, 4: 0.3352, 5: 0.1881, 6: 0.1041, 7: 0.0569, 8: 0.0308}
"""By bits, the even spacing of levels that best fits a standard normal distribution.

The extension's authors search for each vector's best spacing, or else use its average.
Rotated vectors are all so nearly normal that one spacing serves.
"""


@dataclass(frozen=True)
class Codec:
    """All that codes and queries must agree on."""

    metric: Metric
    bits: int
    seed: int

    centroid: np.ndarray
    """float32."""

    signs: np.ndarray = field(init=False)
    """The rotation, which follows from the seed."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "signs", random_signs(self.seed, self.size))

    @property
    def size(self) -> int:
        """D, the padded dimension."""
        return padded_dimension(len(self.centroid))

    @property
    def has_offset(self) -> bool:
        """Whether distances are made from inner products."""
        return self.metric in ("ip", "cosine")

    @property
    def code_bytes(self) -> int:
        """The size of one code."""
        return self.bits * self.size // 8 + (12 if self.has_offset else 8)


def comparable(vectors: np.ndarray, metric: Metric) -> np.ndarray:
    """Under cosine, scale float32 vectors to length 1; a zero vector stays zero."""
    if metric != "cosine":
        return vectors
    lengths = np.sqrt(dot(wide(vectors), wide(vectors)))[..., np.newaxis]
    return (vectors / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def centroid_of(vectors: np.ndarray, metric: Metric) -> np.ndarray:
    """Return the mean of float32 vectors, adding them up 4,096 at a time; 0 if there are none."""
    total = np.zeros(vectors.shape[1])
    for start in range(0, len(vectors), 4096):
        total += lane_sum(wide(comparable(vectors[start : start + 4096], metric)).T)
    return (total / max(len(vectors), 1)).astype(np.float32)


def encode(codec: Codec, vectors: np.ndarray) -> np.ndarray:
    """Return the codes of float32 vectors."""
    residuals = comparable(vectors, codec.metric) - codec.centroid
    r = wide(rotate(residuals, codec.signs))
    squares = dot(r, r)

    half, spacing = 1 << (codec.bits - 1), STEPS[codec.bits] * np.sqrt(squares / codec.size)
    steps = np.floor(abs(r) / np.where(spacing > 0, spacing, 1)[:, np.newaxis]).clip(max=half - 1)
    u = np.where(r > 0, half + steps, half - 1 - steps).astype(np.uint8)
    report(Encoded, r, u)

    alignment = dot(wide(grid_point(u, codec.bits)), r)
    factors = [np.sqrt(squares), squares / np.where(alignment > 0, alignment, 1)]
    if codec.has_offset:
        factors.append(dot(wide(residuals), wide(codec.centroid)))
    planes = [np.packbits(u >> bit & 1, axis=1, bitorder="little") for bit in range(codec.bits)]
    return np.hstack([*planes, np.column_stack(factors).astype("<f4").view(np.uint8)])


def grid_point(u: np.ndarray, bits: int) -> np.ndarray:
    """Return Z."""
    return 2 * u.astype(np.int64) - ((1 << bits) - 1)


def planes_of(codec: Codec, codes: np.ndarray) -> np.ndarray:
    """Return the planes of codes as 64-bit words, by row, plane and word."""
    words = codes[:, : codec.bits * codec.size // 8].copy().view("<u8")
    return words.reshape(len(codes), codec.bits, codec.size // 64)


def factors_of(codec: Codec, codes: np.ndarray) -> np.ndarray:
    """Return the lengths, the rescales and any offsets of codes, as lines of float64."""
    return wide(codes[:, codec.bits * codec.size // 8 :].copy().view("<f4")).T
