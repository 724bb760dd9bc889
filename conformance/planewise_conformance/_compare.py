"""Comparing bits. There is no tolerance here."""

import numpy as np

from planewise import Neighbors


def same_bits(what: str, actual: np.ndarray, expected: np.ndarray) -> None:
    """Raise AssertionError with the first element that differs, in hexadecimal."""
    if (actual.dtype, actual.shape) != (expected.dtype, expected.shape):
        raise AssertionError(
            f"{what} is {actual.dtype} {actual.shape}, not {expected.dtype} {expected.shape}"
        )
    ours, theirs = (array.view(f"u{array.itemsize}") for array in (actual, expected))
    differences = np.argwhere(ours != theirs)
    if len(differences):
        place, digits = tuple(differences[0].tolist()), 2 * actual.itemsize
        raise AssertionError(
            f"{what}{list(place)} is 0x{ours[place]:0{digits}x} ({actual[place]}), "
            f"not 0x{theirs[place]:0{digits}x} ({expected[place]}); "
            f"{len(differences):,} of {actual.size:,} differ"
        )


def same_neighbors(actual: Neighbors, expected: Neighbors) -> None:
    """Raise AssertionError unless two searches found the very same."""
    same_bits("ids", actual.ids, expected.ids)
    same_bits("distances", actual.distances, expected.distances)
