"""The flat index (rule R7): estimate every distance, then rescore the most promising rows."""

from dataclasses import dataclass

import numpy as np

from planewise.spec.exact import metrics
from planewise.spec.exact.order import nearest
from planewise.spec.rabitq.codes import Codec
from planewise.spec.rabitq.estimate import estimates, prepare


@dataclass(frozen=True)
class Flat:
    """Codes, and the float32 vectors that they were made from, if those are kept."""

    codec: Codec
    codes: np.ndarray
    originals: np.ndarray | None


def search(
    flat: Flat, rows: np.ndarray, query: np.ndarray, k: int, rescored: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the k nearest of some rows: exactly among the first `rescored`, or by estimate."""
    estimated = estimates(flat.codec, flat.codes[rows], prepare(flat.codec, query))
    if not rescored or flat.originals is None:
        return nearest(rows, estimated, k)
    candidates, _ = nearest(rows, estimated, rescored)
    exact = metrics.distances(flat.originals[candidates], query, flat.codec.metric)
    return nearest(candidates, exact, k)
