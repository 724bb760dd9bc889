"""A *source* is an int64 array that tells a routine where rows of codes are."""

ADDRESS, ROW_BYTES, DIMENSION, AHEAD = range(4)
"""AHEAD is how many rows to fetch before they are needed."""

CENTROID, SIGNS, PART = range(4, 7)
"""For RaBitQ: two addresses, and the length of the Hadamard transform."""
