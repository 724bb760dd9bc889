"""The k best rows so far, for each of several queries, in the order of rule E3."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planewise_numba._runtime.jit import helper

NOBODY = np.iinfo(np.int64).max


class Best(NamedTuple):
    """One binary heap a query, with the worst entry first.

    A heap starts full of entries that rank after every row, so it has no size to track.
    """

    distances: np.ndarray
    ids: np.ndarray


def new_best(queries: int, k: int) -> Best:
    """Return heaps that hold no row yet."""
    return Best(np.full((queries, k), np.nan), np.full((queries, k), NOBODY))


def merged(parts: Sequence[Best], k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted ids and distances of the k best that several threads found."""
    distances, ids = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    order = np.arange(len(ids))[:, np.newaxis], np.lexsort((ids, distances))[:, :k]
    return ids[order], distances[order]


@helper
def _precedes(distance: float, id_: int, other: float, other_id: int) -> bool:
    if distance == other or (distance != distance and other != other):
        return id_ < other_id
    return distance < other or other != other


@helper
def offer(distances: np.ndarray, ids: np.ndarray, distance: float, id_: int) -> None:
    """Let a row replace the worst entry of one heap, if it ranks before it."""
    if not _precedes(distance, id_, distances[0], ids[0]):
        return
    place, child = 0, 1
    while child < len(ids):
        right = child + 1
        if right < len(ids) and _precedes(
            distances[child], ids[child], distances[right], ids[right]
        ):
            child = right
        if _precedes(distances[child], ids[child], distance, id_):
            break
        distances[place], ids[place] = distances[child], ids[child]
        place, child = child, 2 * child + 1
    distances[place], ids[place] = distance, id_
