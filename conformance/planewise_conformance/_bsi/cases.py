"""Vectors that reach every kind of container, and the edges between blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

from planewise.spec.bsi.fixed_point import Format, Target

BLOCK = 1 << 16

KEYS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "few": lambda rng: rng.integers(0, 12, 6),
    "none": lambda rng: np.arange(0),
    "ends": lambda rng: np.r_[0:3, 2**31 - 2 : 2**31 + 2, 2**32 - 40 : 2**32],
    "run over a block edge": lambda rng: np.arange(BLOCK - 700, BLOCK + 600),
    "scattered": lambda rng: rng.integers(0, 2**32, 1100),
    "arrays": lambda rng: rng.integers(BLOCK - 9000, BLOCK + 9000, 1000),
    "thinning": lambda rng: BLOCK - 600 + rng.exponential(1500, 1500).astype(int),
    "repeats": lambda rng: rng.integers(0, 700, 1500),
    "bitmap": lambda rng: np.flatnonzero(rng.random(9000) < 0.7),
    "full blocks": lambda rng: np.arange(3 * BLOCK + 77),
    "a tile in every block": lambda rng: (np.arange(1500)[:, None] * BLOCK + np.r_[:40]).ravel(),
}
SMALL = list(KEYS)[:-2]


def _wide(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(-(2**63), 2**63, count)


VALUES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "small": lambda rng, count: rng.integers(-3, 8, count),
    "zeros": lambda rng, count: np.zeros(count, int),
    "ones": lambda rng, count: np.ones(count, int),
    "long tail": lambda rng, count: np.minimum(1 + rng.pareto(1.2, count) * 10, 6e4).astype(int),
    "round": lambda rng, count: rng.integers(-2, 3, count) << 24,
    "all ones": lambda rng, count: (1 << rng.integers(0, 31, count)) - 1,
    "any size": lambda rng, count: _wide(rng, count) >> rng.integers(0, 64, count),
    "half width": lambda rng, count: _wide(rng, count) >> 33,
    "extremes": lambda rng, count: rng.choice([-(2**63), 2**63 - 1, -1, 0, 1], count),
}

FORMATS = [
    *(Format(width, 0, signed) for width in (32, 64, 8, 5, 1) for signed in (True, False)),
    *(Format(*bits, signed=True) for bits in ((40, 24), (20, 12), (0, 8), (1, 63))),
]


@dataclass(frozen=True)
class Rows:
    """The recipe for a vector."""

    keys: str = "few"
    values: str = "small"
    format: Format = FORMATS[0]
    seed: int = 0

    def make(self) -> tuple[np.ndarray, np.ndarray, Target]:
        """Return the arguments of `build`. The values are wrapped into the format."""
        rng = np.random.default_rng(self.seed)
        keys = KEYS[self.keys](rng).astype(np.uint32)
        return keys, VALUES[self.values](rng, len(keys)), Target(self.format, wrap=True)


ROWS = st.builds(
    Rows,
    st.sampled_from(SMALL),
    st.sampled_from(list(VALUES)),
    st.sampled_from(FORMATS),
    st.integers(0, 999),
)
SCALARS = st.one_of(
    st.integers(-9, 9),
    st.sampled_from([0.5, -2.75, 0.1, 1e-30, -1e30, 2**63, -(2**63), 2**64 - 1, 3**50]),
    st.integers(-(2**40), 2**40),
).map(Fraction)
TARGETS = st.builds(Target, st.sampled_from(FORMATS), st.booleans())

LARGE = Rows("full blocks", "long tail"), Rows("a tile in every block", "small", seed=1)
"""Enough work for several threads."""

MIXED = Rows("thinning", "half width", FORMATS[2]), Rows("arrays", "small", seed=1)
"""Dense, sparse and signed at once."""
