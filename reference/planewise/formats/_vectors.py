"""Reading users' arrays from files."""

import numpy as np

from planewise.formats import FormatError


def read_array(path: str) -> np.ndarray:
    """Map a .npy file, so that only the part in use is in memory."""
    with open(path, "rb") as file:
        if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
            raise FormatError(f"{path} is not a .npy file; write one with numpy.save")
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # The header is parsed as Python, which fails in many ways.
        raise FormatError(f"{path} is damaged, cut short or holds objects: {error}") from None
