"""The bit-sliced vectors: they check input, hold a vector and call a backend."""

from planewise._bsi._bucketed import BucketedVector
from planewise._bsi._encoding import PositionEncoding
from planewise._bsi._plain import NumericIndexedVector

__all__ = ["BucketedVector", "NumericIndexedVector", "PositionEncoding"]
