"""The HNSW class."""

from planewise._hnsw._index import HNSW

__all__ = ["HNSW"]
