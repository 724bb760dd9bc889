"""The `allow=` argument: which ids a search may return."""

from typing import Any

import numpy as np
from pyroaring import AbstractBitMap, AbstractBitMap64

from planewise import _arrays


def allowed_rows(allow: Any, rows: int) -> np.ndarray | None:
    """Return the allowed ids below `rows`, distinct and rising; None if all are allowed.

    An id that names no row matches nothing.
    """
    if allow is None:
        return None
    if isinstance(allow, AbstractBitMap | AbstractBitMap64):
        allow = np.asarray(allow.to_array())
    elif isinstance(allow, set | frozenset):
        allow = list(allow)
    array = _arrays.numeric("allow", allow)
    if array.ndim != 1:
        raise ValueError(f"allow must be a mask, ids or a bitmap, not of shape {array.shape}")

    if array.dtype == bool:
        if len(array) != rows:
            raise ValueError(f"allow is a mask of {len(array):,} entries for {rows:,} rows")
        ids = np.flatnonzero(array)
    elif array.dtype.kind in "iu" or not len(array):
        ids = array[(array >= 0) & (array < rows)].astype(np.int64)
        if (ids[1:] <= ids[:-1]).any():
            ids = np.unique(ids)
    else:
        raise TypeError(f"allow must hold booleans or integer ids, not {array.dtype}")
    return None if len(ids) == rows else ids
